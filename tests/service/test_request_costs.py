"""Every route estimates its cost first, and stays within the limits at extreme parameters."""

import io
import resource

import numpy as np
import openpyxl
import pytest

import sidefill
from harness.edges import SHAPES, build_edge_cases, measure_in_subprocess
from harness.jobs import (
    QUICK,
    ROOT,
    expect_json,
    expect_problem,
    get_problem_type,
    make_dataset_body,
    run_job,
)
from sidefill.jobs.settings import ServiceSettings
from sidefill_service.app import create_app

MAX_SECONDS, MAX_MB = 4, 700


def set_resource_limits():
    resource.setrlimit(resource.RLIMIT_AS, (int(2.5e9),) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (150, 150))


@pytest.mark.parametrize("shape", SHAPES)
def test_extreme_request_is_refused_or_within_limits(shape, tmp_path):
    """The limits are on CPU time and memory, so they do not depend on the machine's load."""
    costs = measure_in_subprocess(tmp_path, shape, 0.05, MAX_SECONDS, MAX_MB, set_resource_limits)
    exceeds_limit = (costs["seconds"] > MAX_SECONDS) | (costs["mb"] > MAX_MB)
    assert costs["refused"].any() and not costs["refused"].all()
    assert costs["refused"][exceeds_limit].all()
    assert (costs["used_seconds"] < 3 * MAX_SECONDS).all(), costs
    assert (costs["used_mb"] < MAX_MB).all(), costs


def test_edge_cases_cover_every_result_route():
    paths = create_app(ServiceSettings()).openapi()["paths"]
    routes = {path.rpartition("/")[2] for path in paths if path.startswith("/v1/jobs/{job_id}/")}
    covered_routes = {name.split()[0] for name in build_edge_cases(["a"], ["b"], [], ROOT)}
    assert routes - covered_routes == {"events", "cancel", "archive"}


def test_expensive_request_returns_413(http):
    values = np.random.default_rng(0).random(60).tolist()
    wide = {"rows": [0, 1, 2] * 20, "columns": [*range(59), 99_999], "values": values}
    job = run_job(http, {"y": wide}, rank=1, draws=100, chains=2, warmup=5, family="gaussian")
    for output_format in ("json", "csv", "mice"):
        parameters = {"count": 200, "row_limit": 1, "format": output_format}
        response = http.get(f"{job}/imputations", params=parameters)
        assert "smaller count" in expect_problem(response, 413)
        assert get_problem_type(response) == "too-much-work"
    assert "10 at a time" in expect_problem(http.get(f"{job}/imputations?count=20"), 413)
    assert len(expect_json(http.get(f"{job}/imputations?count=2&row_limit=1"))["imputations"]) == 2
    pairs = {"rows": [0] * 2000, "columns": [0] * 2000, "every_pair": True}
    assert "4,000,000 cells" in expect_problem(http.post(f"{job}/predictions", json=pairs), 413)
    assert http.delete(job).status_code == 204  # Other tests list this service's jobs.


def test_workbook_respects_row_limit_and_round_trips_ids(http):
    ids = ["a_x1024_b", "_x005F_", "bell\x07", "x005F_y", *(f"r{index}" for index in range(20))]
    job = run_job(http, make_dataset_body() | {"row_ids": ids}, **QUICK)
    content = http.get(f"{job}/completed", params={"format": "xlsx", "row_limit": 4}).content
    workbook = openpyxl.load_workbook(io.BytesIO(content))
    for name in ("completed", "ranking"):
        escaped_ids = [row[0] for row in workbook[name].values][1:]
        assert sorted(map(openpyxl.utils.escape.unescape, escaped_ids)) == sorted(ids[:4])
    refit = sidefill.fit(io.BytesIO(content), reading={"sheet": "completed"}, draws=20)
    assert list(refit.completed().mean.index) == ids[:4]
