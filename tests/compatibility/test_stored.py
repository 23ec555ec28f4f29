"""The stored records and files of every format give the responses that were recorded."""

import hashlib
import json
import shutil
from contextlib import closing

import pytest
import redis

import sidefill
from harness.jobs import expect_json, wait_for_success
from harness.processes import Service
from sidefill.assessment.verdict import build_verdict
from sidefill.serialization.dataset_codec import load_dataset
from tests.compatibility.archives import read_members
from tests.compatibility.fixtures import FIXTURE_ROOT, assert_contains, find_files, find_fixtures
from tests.support.issues import list_codes, raises_code

NEW_OBSERVATIONS = [("line13", "a", 6.5)]
CLAMPED_JOB = "/v1/jobs/eb3f033fc9b2f226b2ee961c"
CLAMPED_COMPLETION = f"{CLAMPED_JOB}/completed?row_limit=3"
CLAMPED_PAGE = f"{CLAMPED_JOB}/fitted?row_offset=12"
CLAMPED_CELL_RANKING = f"{CLAMPED_JOB}/ranking?over=b"


@pytest.fixture(scope="module")
def upgraded_service(tmp_path_factory):
    """One service holds every format at once, as it would after several upgrades."""
    with Service(tmp_path_factory.mktemp("upgraded")) as service, closing(service.http):
        yield service


def load_results(fixture):
    return [sidefill.Result.load(path) for path in find_files(fixture, "results")]


@pytest.mark.slow
@pytest.mark.parametrize("fixture", find_fixtures("answers.json"))
def test_service_returns_recorded_responses(upgraded_service, fixture):
    service = upgraded_service
    directory, http = FIXTURE_ROOT / fixture, service.http
    answers = json.loads((directory / "answers.json").read_text())
    # Copy without timestamps, or garbage collection may delete the files before the records exist.
    shutil.copytree(
        directory / "data", service.data_dir, copy_function=shutil.copy, dirs_exist_ok=True
    )
    client = redis.Redis.from_url(service.get_component("worker").environ()["SIDEFILL_REDIS_URL"])
    with client.pipeline() as pipeline:
        for command in json.loads((directory / "records.json").read_text()):
            pipeline.execute_command(*command)
        pipeline.execute()
    for method, path, body, expected in answers["requests"]:
        actual = expect_json(http.request(method, path, json=body))
        if path == CLAMPED_PAGE:
            replace_clamped_cell(expected, expect_json(http.get(CLAMPED_CELL_RANKING)))
        # The wording of notes may change. Only the fit with a clamped cell gains one.
        if isinstance(expected, dict) and "notes" in expected and "issues" in actual:
            added_count = path == CLAMPED_COMPLETION
            assert len(actual["notes"]) == len(expected.pop("notes")) + added_count, path
        assert_contains(actual, expected)
    job_path = wait_for_success(http, answers["queued"])
    assert expect_json(http.get(f"{job_path}/completed"))["row_ids"][0] == "line01"
    if fixture == "format1":
        assert_idempotency_key_replays(http, client, job_path)


def replace_clamped_cell(page, ranking):
    """The release's ranking was not clamped, so it gives the right values of this one cell."""
    index = ranking["ids"].index("line13")
    assert page["mean"][0][1] == 4.25 != ranking["mean"][index]
    for statistic in ("mean", "lower", "upper"):
        page[statistic][0][1] = ranking[statistic][index]
    page["median"][0][1] = ranking["mean"][index]


def assert_idempotency_key_replays(http, client, job_path):
    job, digest = expect_json(http.get(job_path)), hashlib.sha256(b"jobearlier").hexdigest()
    client.set(f"sidefill:request:local:{digest}", f"{job['id']} of-format-1")
    body, headers = {"dataset_id": job["dataset_id"]}, {"Idempotency-Key": "earlier"}
    assert expect_json(http.post("/v1/jobs", json=body, headers=headers), 202)["id"] == job["id"]


def test_format_1_files_load_without_service(tmp_path):
    [dataset_path] = find_files("format1", "datasets")
    assert "family=winter" in load_dataset(dataset_path).summarize_shape().x_names
    results = load_results("format1")
    assert sorted(result.model for result in results) == ["bilinear", "latent"]
    for result in results:
        result.write_report(tmp_path / "report.html")
        assert "line01" in (tmp_path / "report.html").read_text()
        assert (result.family, result.column_scales) == ("gaussian", "shared")
        result.save(tmp_path / "copy.npz")
        reloaded = sidefill.Result.load(tmp_path / "copy.npz")
        assert list_codes(reloaded.suspects()) == ["outliers_not_checked"]
        assert reloaded.completed().upper.equals(result.completed().upper)


@pytest.mark.parametrize("fixture", ["format3_updates", "format3_released"])
def test_update_ignores_warm_start_of_another_build(fixture):
    [result] = (result for result in load_results(fixture) if result.model == "bilinear")
    updated = result.update(NEW_OBSERVATIONS)
    assert updated.completed().mean.loc["line13", "a"] == 6.5
    assert not updated.summary().continued
    assert "warm_start_unavailable" in list_codes(updated)


@pytest.mark.parametrize("fixture", ["format2_released", "format3_released"])
def test_stored_sentences_become_unclassified_issues(fixture):
    for path in find_files(fixture, "results"):
        metadata, _ = read_members(path.read_bytes())
        result = sidefill.Result.load(path)
        sentences = metadata["verdict"]["reasons"] + metadata["description"]["notes"]
        assert [str(issue) for issue in result.issues] == sentences
        assert set(list_codes(result)) <= {"unclassified"}
        assert build_verdict(result.issues, None).trust == metadata["verdict"]["trust"]


def test_update_of_format_2_result_suggests_start_from():
    with raises_code("source_data_missing"):
        load_results("format2_released")[0].update(NEW_OBSERVATIONS)
