"""The query routes and commands return the same values as `Result`."""

import html
import io
import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import sidefill
from harness.jobs import (
    ROOT,
    expect_json,
    expect_problem,
    make_dataset_body,
    run_job,
    submit_files,
    wait_for_success,
)
from tests.support.commands import run_command

FORMULA_ID = "=HYPERLINK(1)"
NEW_ROW = {"new_rows": {"new": [0, 1, None]}, "observed": {"new": {"0": 9}}}


class FinishedJob(NamedTuple):
    url: str
    result: sidefill.Result
    result_path: Path


@pytest.fixture(scope="module")
def job(http, tmp_path_factory):
    dataset = make_dataset_body() | {"row_ids": [FORMULA_ID, *(f"r{i}" for i in range(1, 24))]}
    url = run_job(http, dataset, model="latent", seed=1)
    path = tmp_path_factory.mktemp("job") / "result.npz"
    path.write_bytes(http.get(f"{url}/archive").content)
    return FinishedJob(url, sidefill.Result.load(path), path)


def parse_csv(response):
    assert response.headers["content-type"].startswith("text/csv"), response.text
    return pd.read_csv(io.BytesIO(response.content), engine="pyarrow")


def run_json_command(*arguments, env=None):
    return json.loads(run_command(*arguments, "--format", "json", env=env).stdout)


def test_ranking_pages_and_csv_match_result(http, job):
    url, criteria = f"{job.url}/ranking", {"top": 3, "over": ["1", "2"], "weights": [1, 3]}
    criteria["against"] = "r5"
    expected = job.result.ranking(**criteria)
    first = expect_json(http.get(url, params=criteria | {"limit": 20}))
    last = expect_json(http.get(url, params=criteria | {"offset": first["next_offset"]}))
    assert first["ids"] + last["ids"] == list(expected.index) and last["next_offset"] is None
    for name in expected:
        assert first[name] + last[name] == list(expected[name])
    table = parse_csv(http.get(url, params=criteria | {"format": "csv"}))
    assert table.drop(columns="id").equals(expected.reset_index(drop=True))
    assert f"'{FORMULA_ID}" in set(table.id)
    assert expect_json(http.get(f"{url}?offset=99"))["ids"] == []
    assert "'absent'" in expect_problem(http.get(f"{url}?over=absent"), 422)


def test_contrast_matches_result(http, job):
    url, blocks = f"{job.url}/contrasts", {"first": {"rows": ["r1", "r2"], "columns": [0]}}
    expected = job.result.contrasts(**blocks, second={}).model_dump()
    assert expect_json(http.post(url, json=blocks | {"second": {}})) == expected
    assert "empty" in expect_problem(http.post(url, json=blocks | {"second": {"rows": []}}), 422)


def test_effects_match_result(http, job):
    expected = job.result.effects()
    table = parse_csv(http.get(f"{job.url}/effects?format=csv"))
    assert list(table["mean"]) == list(expected["mean"])
    assert expect_json(http.get(f"{job.url}/effects"))["shares"] == expected.attrs["shares"]


def test_next_cells_match_result(http, job):
    reply = expect_json(http.get(f"{job.url}/next?limit=7&goal=best"))
    assert reply["rows"] == list(job.result.next(7, "best").row)


def test_patterns_match_result(http, job):
    expected = job.result.patterns().columns.upper
    reply = expect_json(http.get(f"{job.url}/patterns"))
    assert reply["columns"]["upper"] == expected.to_numpy().tolist()
    table = parse_csv(http.get(f"{job.url}/patterns?format=csv"))
    assert list(table.upper_2[24:]) == list(expected[2])


def test_predictions_match_result_and_body_overrides_query_string(http, job):
    url, cells = f"{job.url}/predictions", {"rows": ["new"], "columns": [1]} | NEW_ROW
    expected = list(job.result.predict(**cells, level=0.5).upper)
    assert expect_json(http.post(f"{url}?level=0.5", json=cells))["upper"] == expected
    reply = expect_json(http.post(f"{url}?level=0.9", json=cells | {"level": 0.5}))
    assert reply["upper"] == expected


def test_imputations_do_not_depend_on_paging(http, job):
    url, expected = f"{job.url}/imputations?count=3&seed=2", job.result.imputations(3, seed=2)
    page = expect_json(http.get(f"{url}&row_offset=5&row_limit=4"))
    assert page["next_row_offset"] == 9
    assert np.allclose(page["imputations"], np.array(expected)[:, 5:9])
    table = parse_csv(http.get(f"{url}&format=csv"))
    assert np.allclose(table[table.imputation == 2].iloc[:, 2:], expected[1])


def test_command_queries_job_by_id(service, job):
    job_id, env = job.url.rpartition("/")[2], {"SIDEFILL_URL": service.url}
    reply = run_json_command("ranking", job_id, "--over", 1, "--over", 2, env=env)
    assert reply["mean"] == list(job.result.ranking(over=[1, 2])["mean"])


@pytest.mark.parametrize(
    ("arguments", "url"),
    [
        (["ranking", "--side=columns", "--future"], "ranking?side=columns&future=true"),
        (["next", "--limit=4"], "next?limit=4"),
        (["patterns", "--centre=both"], "patterns?centre=both"),
        (["top", "--column=1"], "top?column=1"),
        (["suspects"], "suspects?"),
        (["imputations", "--count=2"], "imputations?count=2"),
    ],
)
def test_command_prints_same_csv_as_route(http, job, arguments, url):
    output = run_command(*arguments, job.result_path, "--format=csv").stdout
    assert output == http.get(f"{job.url}/{url}&format=csv").text


def test_commands_print_tables(job):
    expected = job.result.contrasts({"rows": "r1"}, {"columns": 2}).mean
    contrast = run_command("contrasts", job.result_path, "--rows", "r1", "--minus-columns", 2)
    assert f"{expected:.5g}" in contrast.stdout
    assert "covariates explain" in run_command("effects", job.result_path.parent).stdout
    ranking = run_command("ranking", job.result_path)
    assert len(ranking.stdout.strip().splitlines()) == 21 and "20 of 24" in ranking.stderr


def test_commands_read_new_rows_from_files(job, tmp_path):
    (x := tmp_path / "x.csv").write_text("id,x1,x2,x3\nnew,0,1,\n")
    (y := tmp_path / "y.csv").write_text("id,0\nnew,9\n")
    arguments = job.result_path, "--new-rows", x, "--observed", y
    reply = run_json_command("predict", *arguments, "--above", 1)
    expected = job.result.predict(["new"] * 8, range(8), above=1, **NEW_ROW)
    assert reply["probability"] == list(expected.probability)
    reply = run_json_command("contrasts", *arguments, "--rows", "new")
    assert reply["mean"] == job.result.contrasts({"rows": "new"}, {}, **NEW_ROW).mean


def test_verdict_warning_appears_in_every_interface(service, http):
    case = ROOT / "tests/cases/disconnected-design"
    url = wait_for_success(http, submit_files(http, case, seed=1, draws=100))
    info = expect_json(http.get(url))
    assert info["verdict"] == expect_json(http.get(f"{url}/result"))["verdict"]
    messages = {issue["code"]: issue["message"] for issue in info["verdict"]["issues"]}
    message = messages["disconnected_design"]
    listing = run_command("jobs", "--url", service.url).stdout.splitlines()
    [entry] = [entry for entry in listing if info["id"] in entry]
    assert info["verdict"]["trust"] in entry.split()
    assert message in run_command("suspects", info["id"], "--url", service.url).stderr
    assert message in html.unescape(http.get(f"{url}/report").text)
    with (
        sidefill.Client(service.url) as client,
        pytest.warns(sidefill.TrustWarning, match=re.escape(message)),
    ):
        client.job(info["id"]).result()
