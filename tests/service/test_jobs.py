"""Create, watch, list, cancel and delete jobs."""

import json

import pytest

from harness.jobs import (
    ENDLESS,
    QUICK,
    expect_field_errors,
    expect_json,
    expect_problem,
    get_matrices,
    is_sampling,
    make_dataset_body,
    run_job,
    submit_job,
    upload_dataset,
    wait_for_job,
    wait_for_success,
)
from harness.processes import wait_until

CSV = b"id,a,b\nr,1,2\ns,2,\nt,4,4\n"
FORM = {"files": {"y": CSV}, "data": {"options": json.dumps(QUICK)}}


def create_job(http, **request):
    response = http.post("/v1/jobs", **request)
    expect_json(response, 202)
    return response.headers["location"]


def list_jobs(http, **params):
    page = expect_json(http.get("/v1/jobs", params=params))
    return [f"/v1/jobs/{item['id']}" for item in page["items"]], page["next_cursor"]


def iter_events(response):
    """Yield the id and the data of each server-sent event."""
    fields = {}
    for line in response.iter_lines():
        if line:
            name, _, fields[name] = line.partition(": ")
        elif "data" in fields:
            yield fields.pop("id"), json.loads(fields.pop("data"))


def test_running_job_reports_progress_and_can_be_cancelled(http):
    job = submit_job(http, make_dataset_body(), **ENDLESS)
    wait_until(lambda: is_sampling(http, job))
    info = expect_json(http.get(job, params={"wait": 0.2}))
    assert (info["status"], info["attempts"]) == ("running", 1)
    assert isinstance(info["options"]["seed"], int)
    assert "running" in expect_problem(http.get(f"{job}/result"), 409)
    expect_problem(http.delete(f"/v1/datasets/{info['dataset_id']}"), 409)
    assert expect_json(http.post(f"{job}/cancel"))["status"] == "cancelled"
    assert "cancelled" in expect_problem(http.get(f"{job}/completed"), 409)
    assert http.delete(f"/v1/datasets/{info['dataset_id']}").status_code == 204


def test_cancel_and_delete_release_workers(http):
    first, second, queued = (submit_job(http, make_dataset_body(), **ENDLESS) for _ in range(3))
    wait_until(lambda: is_sampling(http, first) and is_sampling(http, second))
    assert expect_json(http.post(f"{queued}/cancel"))["attempts"] == 0
    assert http.delete(first).status_code == 204
    run_job(http, make_dataset_body(), **QUICK)
    expect_json(http.post(f"{second}/cancel"))
    expect_problem(http.get(first), 404)


def test_result_survives_dataset_deletion_and_is_deleted_with_job(http, service):
    job = run_job(http, make_dataset_body(), **QUICK)
    info = expect_json(http.get(job))
    assert "already succeeded" in expect_problem(http.post(f"{job}/cancel"), 409)
    assert http.delete(f"/v1/datasets/{info['dataset_id']}").status_code == 204
    assert expect_json(http.get(f"{job}/completed"))["row_ids"][0] == "0"
    assert http.delete(job).status_code == 204
    for id_ in (info["id"], info["dataset_id"]):
        assert not list(service.data_dir.rglob(f"{id_}*"))


@pytest.mark.parametrize(("method", "reason"), [("lmc", "diverged"), ("mala", "every proposal")])
def test_failed_job_has_error_and_code(http, method, reason):
    options = {"method": method, "precondition": False, "step_size": 1e6, "draws": 100}
    job = submit_job(http, make_dataset_body(), **options)
    info = wait_for_job(http, job)
    assert (info["status"], info["error_code"]) == ("failed", "chain_failed")
    assert reason in info["error"]
    assert reason in expect_problem(http.get(f"{job}/fitted"), 409)


def test_inline_dataset_fits_like_uploaded_dataset_and_is_deleted_with_job(http):
    dataset, options = make_dataset_body(), QUICK | {"seed": 1}
    body = {"dataset": dataset | {"metadata": {"of": "data"}}, "metadata": {"of": "job"}}
    job = wait_for_success(http, create_job(http, json=body | {"options": options}))
    actual, expected = (
        get_matrices(http, f"{path}/fitted")["mean"]
        for path in (job, run_job(http, dataset, **options))
    )
    assert (actual == expected).all()
    info = expect_json(http.get(job))
    dataset_path = f"/v1/datasets/{info['dataset_id']}"
    assert (info["metadata"], info["error_code"]) == ({"of": "job"}, None)
    assert expect_json(http.get(dataset_path))["metadata"] == {"of": "data"}
    assert http.delete(job).status_code == 204
    expect_problem(http.get(dataset_path), 404)


def test_inline_dataset_may_exceed_one_megabyte(http):
    body = {"dataset": make_dataset_body(n=8000), "options": ENDLESS}
    assert len(json.dumps(body)) > 2**20
    assert http.delete(create_job(http, json=body)).status_code == 204


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"model": "mixture"}, "unsupported_by_model"),
        ({"family": "binary"}, "value_outside_support"),
    ],
)
def test_job_that_cannot_start_is_rejected_and_stores_nothing(service, options, code):
    replicated = {"y": {"rows": [0, 0, 1], "columns": [0, 0, 1], "values": [1.5, 2.5, 3.5]}}
    before = set(service.data_dir.glob("datasets/*"))
    response = service.http.post("/v1/jobs", json={"dataset": replicated, "options": options})
    assert expect_field_errors(response) == {"/options": code}
    assert set(service.data_dir.glob("datasets/*")) <= before


def test_idempotency_key_creates_once_and_rejects_other_request(http):
    dataset = make_dataset_body()
    inline = {"dataset": dataset, "options": QUICK}
    cases = [
        ("/v1/datasets", {"files": {"y": CSV}}, {"files": {"y": CSV + b"u,5,5\n"}}),
        ("/v1/datasets", {"json": dataset}, {"json": dataset | {"metadata": {"a": "b"}}}),
        ("/v1/jobs", FORM, FORM | {"files": {"y": CSV + b"u,5,5\n"}}),
        ("/v1/jobs", {"json": inline}, {"json": inline | {"metadata": {"a": "b"}}}),
    ]
    for index, (route, request, other_request) in enumerate(cases):
        headers = {"Idempotency-Key": f"once-{index}"}
        first, second = (http.post(route, **request, headers=headers) for _ in range(2))
        assert first.is_success and first.json()["id"] == second.json()["id"]
        response = http.post(route, **other_request, headers=headers)
        assert "different request" in expect_problem(response, 422)


def test_idempotent_replay_works_after_dataset_deletion(http):
    by_id = {"json": {"dataset_id": upload_dataset(http, make_dataset_body())}}
    for index, request in enumerate((by_id, FORM)):
        headers = {"Idempotency-Key": f"after-deletion-{index}"}
        job = create_job(http, **request, headers=headers)
        http.post(f"{job}/cancel")
        dataset_id = expect_json(http.get(job))["dataset_id"]
        assert http.delete(f"/v1/datasets/{dataset_id}").status_code == 204
        before = expect_json(http.get("/v1/datasets"))
        assert create_job(http, **request, headers=headers) == job
        assert expect_json(http.get("/v1/datasets")) == before


def test_events_stream_until_job_ends_and_reconnect_returns_204(http):
    job = submit_job(http, make_dataset_body(), **ENDLESS)
    statuses = []
    with http.stream("GET", f"{job}/events", headers={"Last-Event-ID": "running"}) as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        for event_id, info in iter_events(response):
            statuses.append(info["status"])
            headers = {"Last-Event-ID": event_id}
            if statuses.count("running") == 2:
                http.post(f"{job}/cancel")
    assert statuses[-2:] == ["running", "cancelled"]
    assert http.get(f"{job}/events", headers=headers).status_code == 204
    for headers in ({}, {"Last-Event-ID": "running"}):  # These clients lack the final event.
        [(_, info)] = iter_events(http.get(f"{job}/events", headers=headers))
        assert info["status"] == "cancelled"


def test_form_job_has_name_metadata_filenames_and_links(http):
    name = '[<b>="Spring" ☀' + "[" * 30
    data = {"name": name, "metadata": '{"user": "7"}'}
    response = http.post("/v1/jobs", files={"y": ("C:\\me\\Erträge.csv", CSV)}, data=data)
    assert expect_json(response, 202)["links"] == {}
    info = wait_for_job(http, response.headers["location"])
    assert (info["name"], info["metadata"]) == (name, {"user": "7"})
    assert info["files"] == {"y": "Erträge.csv"}
    assert expect_json(http.get(f"/v1/datasets/{info['dataset_id']}"))["files"] == info["files"]
    assert {"result", "completed", "report", "archive"} <= info["links"].keys()
    assert all(http.get(path).status_code == 200 for path in info["links"].values())
    assert expect_json(http.get("/v1/jobs"))["items"][0] == info


def test_list_jobs_filters_by_status_and_dataset(http):
    dataset_ids = [upload_dataset(http, make_dataset_body()) for _ in range(2)]
    cancelled, succeeded = [], []
    for dataset_id in dataset_ids:
        cancelled.append(create_job(http, json={"dataset_id": dataset_id, "options": ENDLESS}))
        expect_json(http.post(f"{cancelled[-1]}/cancel"))
        succeeded.append(create_job(http, json={"dataset_id": dataset_id, "options": QUICK}))
        wait_for_success(http, succeeded[-1])
    for filters, expected in (
        ({"status": "cancelled"}, [cancelled[1], cancelled[0]]),
        ({"status": ["succeeded", "cancelled"]}, [succeeded[1], cancelled[1]]),
        ({"dataset_id": dataset_ids[0]}, [succeeded[0], cancelled[0]]),
    ):
        first, cursor = list_jobs(http, **filters, limit=1)
        assert first + list_jobs(http, **filters, limit=1, cursor=cursor)[0] == expected
    assert list_jobs(http, dataset_id=dataset_ids[0], status="cancelled") == ([cancelled[0]], None)
    assert list_jobs(http, dataset_id="unknown") == ([], None)
