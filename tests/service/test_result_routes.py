"""The routes of a result's matrices, predictions and downloads, under two models."""

import io

import arviz
import numpy as np
import pandas as pd
import pytest

import sidefill
from harness.jobs import (
    expect_json,
    expect_problem,
    get_matrices,
    make_dataset_body,
    run_job,
    to_json_rows,
)

DATASET = make_dataset_body()
Y, X, Z = (np.array(DATASET[name], float) for name in "yxz")


@pytest.fixture(scope="module", params=["bilinear", "latent"])
def model(request):
    return request.param


@pytest.fixture(scope="module")
def job(http, model):
    return run_job(http, DATASET, model=model, draws=400, seed=3)


def test_same_seed_gives_same_numbers_on_server_and_locally(http, job, model):
    remote = get_matrices(http, f"{job}/fitted")
    repeated = get_matrices(
        http, run_job(http, DATASET, model=model, draws=400, seed=3) + "/fitted"
    )
    local = sidefill.fit(Y, X, Z, model=model, draws=400, seed=3).fitted()
    for name, values in remote.items():
        assert np.array_equal(values, repeated[name])
        assert np.array_equal(values, getattr(local, name))
    other = sidefill.fit(Y, X, Z, model=model, draws=400, seed=4).fitted()
    assert not np.array_equal(other.mean, local.mean)


def test_findings_and_workbook_take_ranking_criteria(http, job):
    criteria = {"order": "lowest", "over": ["0", "1"]}
    ids = expect_json(http.get(f"{job}/ranking", params=criteria))["ids"]
    findings = expect_json(http.get(f"{job}/findings", params=criteria | {"purpose": "choose"}))
    assert f"{ids[0]} has the lowest" in findings["sentences"][0]
    workbook = http.get(f"{job}/completed", params=criteria | {"format": "xlsx"}).content
    assert list(pd.read_excel(io.BytesIO(workbook), "ranking", dtype=str)["id"]) == ids
    assert http.get(f"{job}/completed", params=criteria).status_code == 422


def test_rescaled_data_give_equivalent_predictions(http, job, model):
    rescaled = {
        "y": to_json_rows(1000 * Y + 7),
        "x": (X * [1000, 1, 1]).tolist(),
        "z": (Z + 50).tolist(),
    }
    before = get_matrices(http, f"{job}/fitted")
    other = run_job(http, rescaled, model=model, draws=400, seed=3)
    after = get_matrices(http, f"{other}/fitted")
    sizes = [
        expect_json(http.get(f"{j}/result"))["diagnostics"]["ess_bulk_min"] for j in (job, other)
    ]
    monte_carlo_sd = before["sd"] * np.sqrt(sum(1 / size for size in sizes))
    assert (np.abs((after["mean"] - 7) / 1000 - before["mean"]) < 4 * monte_carlo_sd).all()
    assert np.allclose(after["sd"] / 1000, before["sd"], rtol=0.25)


def test_completed_keeps_observations_and_has_predictive_intervals(http, job):
    fitted, completed = get_matrices(http, f"{job}/fitted"), get_matrices(http, f"{job}/completed")
    is_missing = np.isnan(Y)
    for name in ("mean", "lower", "upper"):
        assert np.array_equal(completed[name][~is_missing], Y[~is_missing])
    assert np.array_equal(completed["mean"][is_missing], fitted["mean"][is_missing])
    assert (completed["lower"] < fitted["lower"])[is_missing].all()


def test_pages_and_csv_match_full_matrix(http, job):
    full = get_matrices(http, f"{job}/completed")
    page = expect_json(http.get(f"{job}/completed", params={"row_offset": 5, "row_limit": 3}))
    assert (page["row_ids"], page["next_row_offset"]) == (["5", "6", "7"], 8)
    assert np.allclose(page["upper"], full["upper"][5:8], rtol=1e-12)
    assert (get_matrices(http, f"{job}/completed", level=0.5)["upper"] <= full["upper"]).all()
    wide = pd.read_csv(io.StringIO(http.get(f"{job}/completed?format=csv").text), index_col=0)
    assert np.allclose(wide, full["mean"], rtol=1e-12)
    long = pd.read_csv(io.StringIO(http.get(f"{job}/completed?format=csv&statistic=all").text))
    assert np.allclose(long.pivot(index="row", columns="column", values="sd"), full["sd"])
    assert "levle" in expect_problem(http.get(f"{job}/fitted?levle=0.9"), 422)
    assert "row_offset" in expect_problem(http.get(f"{job}/fitted?row_offset=24"), 422)


def test_predictions_match_matrices(http, job):
    row, column = np.argwhere(np.isnan(Y))[0]
    cells = {"rows": [str(row), "3"], "columns": [str(column), "1"]}
    for interval, route in (("credible", "fitted"), ("predictive", "completed")):
        reply = expect_json(http.post(f"{job}/predictions", json=cells | {"interval": interval}))
        for name, values in get_matrices(http, f"{job}/{route}").items():
            assert reply[name][0] == pytest.approx(values[row, column])
    text = http.post(f"{job}/predictions?format=csv", json=cells).text
    assert text.splitlines()[2].startswith("3,1,")
    unknown = http.post(f"{job}/predictions", json={"rows": ["absent"], "columns": ["1"]})
    assert "'absent'" in expect_problem(unknown, 422)


def test_top_ranks_missing_cells_of_row_or_column(http, job):
    mean = np.where(np.isnan(Y), get_matrices(http, f"{job}/fitted")["mean"], np.nan)
    best = expect_json(http.get(f"{job}/top", params={"column": "2", "limit": 3}))
    assert best["rows"] == [str(row) for row in np.argsort(-mean[:, 2])[:3]]
    row = np.isnan(Y).sum(axis=1).argmax()
    worst = expect_json(http.get(f"{job}/top", params={"row": row, "order": "lowest"}))
    assert worst["mean"] == pytest.approx(np.sort(mean[row])[: np.isnan(Y[row]).sum()])
    assert "exactly one of row and column" in expect_problem(http.get(f"{job}/top"), 422)
    assert "'absent'" in expect_problem(http.get(f"{job}/top?row=absent"), 422)


def test_new_rows_and_columns_are_predicted_from_covariates(http, job):
    request = {
        "rows": ["new", "new", "0"],
        "columns": ["1", "new_column", "new_column"],
        "new_rows": {"new": {"x1": X[0, 0], "x2": X[0, 1], "x3": X[0, 2]}},
        "new_columns": {"new_column": Z[:, 1].tolist()},
    }
    expected = get_matrices(http, f"{job}/fitted")["mean"][0, 1]
    assert expect_json(http.post(f"{job}/predictions", json=request))["mean"] == pytest.approx(
        [expected] * 3, abs=0.3
    )
    for covariates, expected_text in (
        ([1, 2], "2 values"),
        ({"x1": 1, "x9": 2}, "'x9'"),
        ([1, "tall", 2], "'tall'"),
    ):
        invalid = request | {"new_rows": {"new": covariates}}
        assert expected_text in expect_problem(http.post(f"{job}/predictions", json=invalid), 422)


def test_draws_open_in_arviz(http, job, tmp_path):
    (tmp_path / "draws.nc").write_bytes(http.get(f"{job}/draws").content)
    draws = arviz.from_netcdf(tmp_path / "draws.nc").posterior["coefficients"]
    assert list(draws["x"]) == ["intercept", "x1", "x2", "x3"]
    assert np.allclose(
        draws.mean(["chain", "draw"]), get_matrices(http, f"{job}/coefficients")["mean"]
    )


def test_scalars_are_accepted_as_lists(http):
    one_cell = {"y": {"rows": "a", "columns": "b", "values": 1.5, "weights": 2}, "row_ids": "a"}
    assert expect_json(http.post("/v1/datasets", json=one_cell), 201)["n_observed"] == 1
    one_column = {
        "y": [1.5, None, 2.5, 3.0],
        "x": [1, 2, 3, 4],
        "x_names": "dose",
        "column_ids": "c",
    }
    dataset_id = expect_json(http.post("/v1/datasets", json=one_column), 201)["id"]
    job = http.post("/v1/jobs", json={"dataset_id": dataset_id, "options": []}).headers["location"]
    expect_json(http.get(f"{job}?wait=100"))
    scalars = {"rows": "new", "columns": "c", "new_rows": {"new": 5}, "context": [], "observed": []}
    lists = {"rows": ["new"], "columns": ["c"], "new_rows": {"new": [5]}}
    assert expect_json(http.post(f"{job}/predictions", json=scalars)) == expect_json(
        http.post(f"{job}/predictions", json=lists)
    )
    expect_json(http.post(f"{job}/contrasts", json={"first": {"rows": 0}, "second": {"rows": 3}}))


def test_every_pair_predicts_cartesian_product(http, job):
    route = f"{job}/predictions"
    product = expect_json(
        http.post(route, json={"rows": [3, 1], "columns": [0, 2, 5], "every_pair": True})
    )
    assert product == expect_json(
        http.post(route, json={"rows": [3, 3, 3, 1, 1, 1], "columns": [0, 2, 5] * 2})
    )
    assert "every_pair" in http.post(route, json={"rows": 3, "columns": [0, 2]}).text
