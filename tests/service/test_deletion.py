"""Stored data are private, and deletion leaves no copy in the data directory."""

import json
import secrets
import stat

import pytest

from harness.jobs import (
    ENDLESS,
    QUICK,
    expect_json,
    make_dataset_body,
    run_job,
    submit_job,
    wait_for_success,
)
from harness.processes import Service, wait_until

TABLE = b"1.5,2\n3,4\n"
HOUR, DAY = 3600, 86_400


@pytest.fixture(scope="module")
def module_service(tmp_path_factory):
    """Its data directory already exists, with the modes that the release gave it."""
    directory = tmp_path_factory.mktemp("deletion")
    for name in ("", "datasets", "results", "broker"):
        (directory / "data" / name).mkdir()
        (directory / "data" / name).chmod(0o755)
    launcher = ["sh", "-c", 'umask 022; exec "$@"', "launcher"]
    with Service(directory, launcher=launcher, sweep_seconds=20, retention_days=7) as service:
        yield service


@pytest.fixture
def served(module_service):
    module_service.restart_if_stopped()
    return module_service


@pytest.fixture
def http(served):
    return served.http


def upload_table(http, **params):
    return expect_json(http.post("/v1/datasets", files={"y": TABLE}, params=params), 201)["id"]


def fit_dataset(http, dataset_id, **fields):
    body = {"dataset_id": dataset_id, "options": QUICK, **fields}
    return wait_for_success(http, http.post("/v1/jobs", json=body).headers["location"])


def has_dataset(service, dataset_id):
    has_record = service.http.get(f"/v1/datasets/{dataset_id}").status_code == 200
    assert has_record == (service.data_dir / "datasets" / f"{dataset_id}.npz").exists()
    return has_record


def backdate_entries(service, index, ages):
    with service.connect_redis() as client:
        for entry, age in ages.items():
            client.zadd(f"sidefill:{index}", {entry: -age}, xx=True, incr=True)


def is_on_disk(service, text):
    try:
        paths = filter(lambda path: path.is_file(), service.data_dir.rglob("*"))
        return any(text.encode() in path.read_bytes() for path in paths)
    except FileNotFoundError:
        return is_on_disk(service, text)


def submit_private_form(service):
    """Return the job, and a string that is in its name, its file's name and an ignored column."""
    marker = secrets.token_hex(12)
    table = f"id,a,b,note\nr,1.5,2,{marker}\ns,3,4.5,x\nt,2.5,1,y\n".encode()
    form = {"name": marker, "options": json.dumps(QUICK)}
    form["reading"] = json.dumps({"roles": {"note": "ignore"}})
    response = service.http.post("/v1/jobs", files={"y": (f"{marker}.csv", table)}, data=form)
    expect_json(response, 202)
    assert is_on_disk(service, marker)
    return wait_for_success(service.http, response.headers["location"]), marker


def test_existing_data_directory_has_private_contents(served, http):
    run_job(http, make_dataset_body(), **QUICK)
    paths = [path for path in served.data_dir.iterdir() if path.suffix != ".lock"]
    paths += [*served.data_dir.glob("*/*.npz"), served.data_dir / "broker" / "appendonlydir"]
    assert {"datasets", "results", "broker"} <= {path.parent.name for path in paths}
    assert [path for path in paths if path.stat().st_mode & 0o077] == []
    assert stat.S_IMODE(served.data_dir.stat().st_mode) == 0o755


def test_deleting_form_job_leaves_no_copy(served, http):
    job, marker = submit_private_form(served)
    dataset_id = expect_json(http.get(job))["dataset_id"]
    assert http.delete(job).status_code == 204
    assert not has_dataset(served, dataset_id)
    wait_until(lambda: not is_on_disk(served, marker), interval=0.5)


@pytest.mark.parametrize(
    ("params", "first_fields", "is_kept"),
    [({}, {}, True), ({}, {"owns_dataset": True}, False), ({"temporary": True}, {}, False)],
)
def test_only_temporary_dataset_is_deleted_with_last_job(
    served, http, params, first_fields, is_kept
):
    dataset_id = upload_table(http, **params)
    first, second = fit_dataset(http, dataset_id, **first_fields), fit_dataset(http, dataset_id)
    assert http.delete(first).status_code == 204
    assert has_dataset(served, dataset_id)
    assert http.delete(second).status_code == 204
    assert has_dataset(served, dataset_id) == is_kept


def test_idempotency_key_distinguishes_temporary_upload(http):
    upload = {"files": {"y": TABLE}, "headers": {"Idempotency-Key": secrets.token_hex(8)}}
    expect_json(http.post("/v1/datasets", params={"temporary": True}, **upload), 201)
    assert http.post("/v1/datasets", **upload).status_code == 422


def test_unused_temporary_dataset_expires_after_one_day(served, http):
    expired, recent, fitted = (upload_table(http, temporary=True) for _ in range(3))
    permanent = upload_table(http)
    fit_dataset(http, fitted)
    ages = {recent: 23 * HOUR} | dict.fromkeys((fitted, permanent, expired), 25 * HOUR)
    backdate_entries(served, "unused-uploads", ages)
    wait_until(lambda: not list(served.data_dir.rglob(f"{expired}*")))
    assert not has_dataset(served, expired)
    assert all(has_dataset(served, dataset_id) for dataset_id in (recent, fitted, permanent))


def test_retention_deletes_old_records_unless_in_use(served, http):
    old_job, recent_job = (run_job(http, make_dataset_body(), **QUICK) for _ in range(2))
    running_job = submit_job(http, make_dataset_body(), **ENDLESS)
    old, recent, running = (
        expect_json(http.get(job)) for job in (old_job, recent_job, running_job)
    )
    ages = {f"job:{recent['id']}": 6 * DAY, f"dataset:{running['dataset_id']}": 8 * DAY}
    ages |= {f"dataset:{old['dataset_id']}": 8 * DAY, f"job:{old['id']}": 8 * DAY}
    backdate_entries(served, "idle", ages)
    wait_until(lambda: not list(served.data_dir.rglob(f"{old['id']}*")))
    assert http.get(old_job).status_code == 404 and not has_dataset(served, old["dataset_id"])
    assert http.get(recent_job).status_code == 200 and has_dataset(served, running["dataset_id"])
    http.delete(running_job)


def test_shutdown_compacts_broker_log(served, http):
    job, marker = submit_private_form(served)
    assert http.delete(job).status_code == 204
    served.popen.terminate()
    assert served.popen.wait(120) == 0
    assert not is_on_disk(served, marker)
