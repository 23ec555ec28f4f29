"""API keys, the checks of Host and Origin, and the request log."""

import subprocess

import httpx
import pytest

import sidefill
from harness.cluster import fetch_metrics
from harness.jobs import (
    KEYS,
    QUICK,
    expect_json,
    expect_problem,
    iter_operations,
    make_dataset_body,
    run_job,
)
from harness.processes import SIDEFILL, build_auth_header, build_environment, wait_until


@pytest.fixture(scope="module")
def job(guarded):
    return run_job(guarded.http, make_dataset_body(), **QUICK)


def test_only_probes_respond_without_valid_key(guarded, job):
    with httpx.Client(base_url=guarded.url) as anonymous:
        for method, _, url in iter_operations(guarded.http, job):
            for headers in (
                {},
                build_auth_header("wrong"),
                build_auth_header("ada"),
                build_auth_header(KEYS["ada"][:-1]),
            ):
                response = anonymous.request(method, url, headers=headers)
                if url in ("/healthz", "/readyz"):
                    expect_json(response)
                else:
                    expect_problem(response, 401)
                    assert response.headers["www-authenticate"] == "Bearer"


def test_resources_of_other_owner_are_not_found(guarded, job):
    http, other_key, info = (
        guarded.http,
        build_auth_header(KEYS["bea"]),
        expect_json(guarded.http.get(job)),
    )
    for method, template, url in iter_operations(http, job):
        if url != template:
            expect_problem(http.request(method, url, headers=other_key), 404)
    reference = {"dataset_id": info["dataset_id"]}
    expect_problem(http.post("/v1/jobs", json=reference, headers=other_key), 404)
    for params in ({}, reference):
        page = expect_json(http.get("/v1/jobs", params=params, headers=other_key))
        assert info["id"] not in [item["id"] for item in page["items"]]


def test_idempotency_keys_are_scoped_by_owner(guarded):
    header = {"Idempotency-Key": "shared"}
    first, second = (
        expect_json(
            guarded.http.post("/v1/datasets", json=make_dataset_body(), headers=headers), 201
        )
        for headers in (header, header | build_auth_header(KEYS["bea"]))
    )
    assert first["id"] != second["id"]


def test_sdk_and_cli_send_key(guarded, job):
    with sidefill.Client(guarded.url, api_key=KEYS["ada"]) as client:
        assert client.jobs()
    with (
        sidefill.Client(guarded.url, api_key="wrong") as client,
        pytest.raises(sidefill.AuthenticationError),
    ):
        client.jobs()
    output = subprocess.check_output(
        [SIDEFILL, "jobs"], env=build_environment(url=guarded.url, api_key=KEYS["ada"]), text=True
    )
    assert job.rpartition("/")[2] in output


def test_log_has_request_id_and_job_id_but_no_key(guarded, job):
    def find_entries():
        entries = guarded.read_log_entries("request")
        return [entry for entry in entries if entry["request_id"] == "trace-1"]

    guarded.http.get(f"/{KEYS['bea']}?key={KEYS['bea']}")
    response = guarded.http.get(job, headers={"X-Request-ID": "trace-1"})
    assert response.headers["x-request-id"] == "trace-1"
    [entry] = wait_until(find_entries)
    assert (entry["status"], entry["route"]) == (200, "/v1/jobs/{job_id}")
    assert entry["job_id"] in [
        other["job_id"] for other in guarded.read_log_entries("job succeeded")
    ]
    assert not any(key in guarded.log.read_text() for key in KEYS.values())


def test_metrics_count_jobs_and_workers(guarded, job):
    before = fetch_metrics(guarded.http)
    run_job(guarded.http, make_dataset_body(), **QUICK)
    after = fetch_metrics(guarded.http)
    for name in (
        'sidefill_jobs_ended_total{status="succeeded"}',
        'sidefill_job_duration_seconds_bucket{le="8.0"}',
    ):
        assert after[name] == before[name] + 1
    assert (after["sidefill_queue_depth"], after["sidefill_live_workers"]) == (0, 1)


@pytest.mark.parametrize(
    "header",
    [
        {"Host": "other.example"},
        {"Host": "localhost.other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
    ],
)
def test_foreign_host_or_origin_without_keys_returns_403(service, header):
    expect_problem(service.http.get("/v1/jobs", headers=header), 403)
    expect_json(service.http.get("/v1/jobs", headers={"Origin": service.url}))


def test_serve_on_all_interfaces_without_keys_fails(tmp_path):
    command = [SIDEFILL, "serve", "--host", "0.0.0.0", "--port", "0", "--data-dir", tmp_path]
    process = subprocess.run(
        command, env=build_environment(), capture_output=True, text=True, timeout=60
    )
    assert process.returncode == 1 and "SIDEFILL_API_KEYS" in process.stderr


def test_filenames_and_ids_are_not_used_as_paths(service):
    files = {"y": ("../../escaped.csv", b"id,../a\n../../r,1\ns,2\n")}
    expect_json(service.http.post("/v1/datasets", files=files), 201)
    assert not list(service.data_dir.parent.parent.rglob("escaped*"))
    expect_problem(service.http.delete("/v1/datasets/..%2Fstore-id"), 404)
