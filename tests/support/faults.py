"""Start a job that a test interrupts, and check that it recovers."""

import httpx
import psutil

from harness.jobs import (
    expect_json,
    is_sampling,
    submit_job,
)
from harness.processes import (
    wait_until,
)
from tests.support.baseline import DATASET, LONG, assert_matches_baseline


def try_get_job(http, job):
    """Return {} while the service is unavailable."""
    try:
        response = http.get(job)
    except httpx.TransportError:
        return {}
    return {} if response.status_code == 503 else expect_json(response)


def start_sampling(http, options=LONG):
    job = submit_job(http, DATASET, **options)
    wait_until(lambda: is_sampling(http, job))
    return job


def assert_recovers(http, job, attempts):
    wait_until(lambda: try_get_job(http, job).get("finished_at"), interval=0.2)
    assert_matches_baseline(http, job, attempts)


def find_fitting_process(workers, job):
    """Return the worker, and its pool process, that last started this job."""
    starts = [
        (entry["attempt"], entry["process"], worker)
        for worker in workers
        for entry in worker.read_log_entries("job started", job)
    ]
    _, pid, worker = max(starts)
    return worker, psutil.Process(pid)
