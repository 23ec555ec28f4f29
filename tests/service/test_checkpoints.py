"""A job whose worker is killed resumes from its checkpoint."""

import psutil
import pytest

from harness.jobs import ENDLESS, submit_job, wait_for_job
from harness.leases import (
    LONG_LEASE_SECONDS,
    expire_lease,
    wait_for_renewal,
)
from harness.processes import Service, wait_until
from sidefill.storage.keys import get_checkpoint_key
from tests.support.baseline import DATASET, LONG, assert_matches_baseline


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    settings = {"lease_seconds": LONG_LEASE_SECONDS, "checkpoint_seconds": 0.2, "max_attempts": 1}
    with Service(tmp_path_factory.mktemp("checkpoints"), **settings) as service:
        yield service


def kill_after_checkpoint(service, job, attempt, is_damaged=False):
    def find_checkpoint_entry():
        entries = service.read_log_entries("checkpoint saved", job)
        return next((entry for entry in entries if entry["attempt"] == attempt), None)

    pid = wait_until(find_checkpoint_entry)["process"]
    with service.connect_redis() as client:
        for _ in range(2):  # The next whole renewal records the checkpoint.
            wait_for_renewal(client, job)
        psutil.Process(pid).kill()
        if is_damaged:
            wait_until(lambda: not psutil.pid_exists(pid))
            (service.data_dir / get_checkpoint_key(job.rpartition("/")[2])).write_bytes(b"damaged")
        expire_lease(client, job, attempt)


def list_checkpoints(service):
    return list((service.data_dir / "checkpoints").iterdir())


def test_attempts_with_checkpoint_resume_and_are_exempt_from_max_attempts(served):
    job = submit_job(served.http, DATASET, **LONG | {"draws": 5000})
    for attempt in (1, 2):
        kill_after_checkpoint(served, job, attempt)
    wait_for_job(served.http, job)
    assert_matches_baseline(served.http, job, attempts=3)
    first, second = (entry["seconds"] for entry in served.read_log_entries("job resumed", job))
    assert 0 < first < second
    wait_until(lambda: not list_checkpoints(served))


def test_damaged_checkpoint_restarts_fit(served):
    job = submit_job(served.http, DATASET, **ENDLESS)
    kill_after_checkpoint(served, job, 1, is_damaged=True)
    wait_until(lambda: served.read_log_entries("checkpoint damaged or from another build", job))
    wait_until(lambda: served.http.get(job).json()["progress"]["stage"] == "sampling")
    assert not served.read_log_entries("job resumed", job)
    served.http.delete(job)


@pytest.mark.parametrize(("method", "route"), [("POST", "/cancel"), ("DELETE", "")])
def test_stopping_job_deletes_checkpoint(served, method, route):
    job = submit_job(served.http, DATASET, **ENDLESS)
    wait_until(lambda: served.read_log_entries("checkpoint saved", job))
    assert served.http.request(method, job + route).is_success
    wait_until(lambda: served.read_log_entries("lease lost", job) and not list_checkpoints(served))
