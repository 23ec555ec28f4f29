"""A warm-started fit is as accurate as a cold one, or else repeats model selection."""

import json
import pickle
import subprocess

import numpy as np
import pandas as pd
import pytest

import sidefill
from harness.jobs import (
    ENDLESS,
    ROOT,
    expect_json,
    expect_problem,
    get_problem_type,
    make_dataset_body,
    submit_job,
)
from harness.processes import SIDEFILL
from tests.core.frames import mask_at_random, simulate_birds
from tests.support.issues import list_codes, raises_code

RNG = np.random.default_rng(0)
ROWS, COLUMNS = [f"r{k}" for k in range(100)], [f"c{k}" for k in range(20)]
X = pd.DataFrame({"dose": RNG.normal(size=100), "kind": [*"ab" * 48, *"cccc"]}, ROWS)
SCORES = np.column_stack([np.sin(2 * X.dose), RNG.normal(size=100)])
TRUTH = pd.DataFrame(SCORES @ RNG.normal(size=(2, 20)), ROWS, COLUMNS)
NOISY = (TRUTH + RNG.normal(0, 0.3, TRUTH.shape)).round(4)
UNIFORM = RNG.random(TRUTH.shape)
ALL_VALUES, OLD_VALUES = NOISY.where(UNIFORM < 0.55), NOISY.where(UNIFORM < 0.52).iloc[:96, :19]
NEW_VALUES = ALL_VALUES.where(OLD_VALUES.reindex_like(ALL_VALUES).isna())


@pytest.fixture(scope="module")
def previous(tmp_path_factory):
    sidefill.fit(OLD_VALUES, X[:96], seed=1).save(
        path := tmp_path_factory.mktemp("first") / "result.npz"
    )
    return sidefill.Result.load(path)


@pytest.mark.slow
def test_update_reuses_selection_and_matches_cold_fit(previous):
    updated, cold_result = (
        previous.update(NEW_VALUES, X[96:], seed=2),
        sidefill.fit(ALL_VALUES, X, seed=3),
    )
    assert updated.summary().continued and updated.diagnostics.converged
    assert updated.summary().covariates == "kernel" and updated.verdict.trust == "good"
    warm, cold = updated.fitted(), cold_result.fitted()
    errors = [np.sqrt(((fitted.mean - TRUTH) ** 2).to_numpy().mean()) for fitted in (warm, cold)]
    assert errors[0] < 1.04 * errors[1]
    assert np.median(warm.sd / cold.sd) == pytest.approx(1, abs=0.05)
    assert previous.completed().mean.shape == (96, 19)
    shuffled = sidefill.fit(ALL_VALUES[::-1].iloc[:, ::-1], X, start_from=previous, seed=2)
    assert shuffled.summary().continued
    assert ((shuffled.fitted().mean - warm.mean).abs() / warm.sd).to_numpy().mean() < 0.2
    updated_twice = pickle.loads(pickle.dumps(updated)).update(
        [("r0", "c0", NOISY.iloc[0, 0] + 0.1)]
    )
    assert (
        updated_twice.summary().continued and list_codes(updated_twice).count("warm_started") == 1
    )
    assert updated_twice.notes == [
        str(issue) for issue in updated_twice.issues if issue.severity == "info"
    ]


@pytest.mark.parametrize("row", ["r3", "r98"])
@pytest.mark.slow
def test_update_excludes_outlier_among_new_values(previous, row):
    new_values = NEW_VALUES.copy()
    new_values.loc[row, column := ALL_VALUES.columns[UNIFORM[ROWS.index(row)] >= 0.52][0]] = 30
    updated = previous.update(new_values, X[96:], seed=2)
    assert updated.summary().continued
    assert updated.suspects()[["rows", "columns"]].to_numpy().tolist() == [[row, column]]
    later = updated.update([("r0", "c0", NOISY.iloc[0, 0] + 0.1)])
    assert later.suspects().observed.tolist() == [30]


@pytest.mark.parametrize(
    ("new_values", "options", "code"),
    [
        (NEW_VALUES + RNG.normal(0, 1.5, NEW_VALUES.shape), {}, "warm_start_drift"),
        (
            NOISY.where(OLD_VALUES.reindex_like(ALL_VALUES).isna()),
            {},
            "warm_start_too_much_new_data",
        ),
        (NEW_VALUES, {"covariates": "linear"}, "warm_start_options_changed"),
        (NEW_VALUES.assign(c19=1000 * NEW_VALUES.c19), {}, "warm_start_drift"),
    ],
)
@pytest.mark.slow
def test_update_repeats_selection_when_not_reusable(previous, new_values, options, code):
    updated = previous.update(new_values, X[96:], seed=2, draws=20, **options)
    assert not updated.summary().continued and code in list_codes(updated)


@pytest.mark.slow
def test_update_with_new_ordinal_level_finds_no_outlier():
    ratings = (3 + NOISY).round().clip(1, 5).where(UNIFORM < 0.55)
    sixes = [(ROWS[i], COLUMNS[j], 6) for i, j in np.argwhere((UNIFORM > 0.9) & (TRUTH > 2.5))[:5]]
    updated = sidefill.fit(ratings, seed=1, draws=20).update(sixes)
    assert not updated.summary().continued and updated.suspects().empty


@pytest.mark.slow
def test_update_of_categorical_frame_keeps_options():
    frame = mask_at_random(RNG, simulate_birds(RNG, 220))
    updated = sidefill.fit(frame[:200], seed=1, draws=20).update(frame[200:])
    assert updated.summary().continued and updated.options["draws"] == 20
    assert updated.completed().mean.notna().to_numpy().all() and updated.options["seed"] != 1


@pytest.mark.slow
def test_update_of_format_1_result_raises():
    old = sidefill.Result.load(next((ROOT / "tests/compatibility/format1/data/results").iterdir()))
    with raises_code("source_data_missing"):
        old.update(NEW_VALUES)
    assert "warm_start_unavailable" in list_codes(
        sidefill.fit(ALL_VALUES, start_from=old, bounds=None, draws=20)
    )


def test_service_and_cli_updates_match_library(service, previous, tmp_path):
    expected = previous.update(NEW_VALUES, X[96:], seed=2).completed().mean
    with sidefill.Client(service.url) as client:
        job = client.submit(OLD_VALUES, X[:96], seed=1, name="trial")
        dataset_id = job.wait().dataset_id
        later = job.update(NEW_VALUES, X[96:], seed=2)
        assert later.result().completed().mean.equals(expected)
        assert (later.info().start_from, later.info().name) == (job.id, "trial")
        extended = client.add_observations(dataset_id, NEW_VALUES, X[96:].to_dict("index"))
        assert client.fit(extended, start_from=job.id, seed=2).completed().mean.equals(expected)
        assert (
            expect_json(service.http.get(f"/v1/datasets/{dataset_id}"))["n_rows"]
            == 96
            < extended.n_rows
        )
    previous.save(tmp_path / "result.npz")
    NEW_VALUES.to_csv(tmp_path / "y.csv")
    X.to_csv(tmp_path / "x.csv")
    command = [SIDEFILL, "update", ".", "y.csv", "--x", "x.csv", "--seed", "2", "--out", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert json.loads((tmp_path / "out/result.json").read_text())["continued"]
    assert np.allclose(pd.read_csv(tmp_path / "out/completed.csv", index_col=0), expected, atol=0.3)


def test_start_from_job_must_be_finished_and_is_kept_while_needed(service):
    http = service.http
    first = expect_json(
        http.get(submit_job(http, make_dataset_body(), model="bilinear", draws=20) + "?wait=100")
    )
    route, observation = (
        f"/v1/datasets/{first['dataset_id']}/observations",
        {"rows": 0, "columns": 0, "values": 5},
    )
    datasets = [
        expect_json(http.post(route, json=observation, headers={"Idempotency-Key": "once"}), 201)
        for _ in range(2)
    ]
    assert datasets[0] == datasets[1]
    body = {
        "dataset_id": datasets[0]["id"],
        "start_from": first["id"],
        "options": {"draws": ENDLESS["draws"]},
    }
    second = expect_json(http.post("/v1/jobs", json=body), 202)
    assert second["options"]["model"] == "bilinear"
    assert get_problem_type(http.delete(f"/v1/jobs/{first['id']}")) == "in-use"
    assert "start from" in expect_problem(
        http.post("/v1/jobs", json=body | {"start_from": second["id"]}), 409
    )
    assert get_problem_type(http.post("/v1/jobs", json=body | {"start_from": "none"})) == "no-job"
    expect_json(http.post(f"/v1/jobs/{second['id']}/cancel"))
    assert http.delete(f"/v1/jobs/{first['id']}").status_code == 204
