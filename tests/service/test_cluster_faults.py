"""Several APIs and workers are killed and frozen, and every job has the baseline's numbers."""

import re
import time

import pytest

from harness.cluster import Cluster, fetch_metrics
from harness.jobs import (
    ENDLESS,
    QUICK,
    expect_json,
    expect_problem,
    run_job,
    submit_job,
    wait_for_success,
)
from harness.leases import (
    LONG_LEASE_SECONDS,
    expire_lease,
    simulate_long_outage,
    wait_for_renewal,
)
from harness.processes import (
    signal_all,
    wait_until,
)
from sidefill.jobs.connection import SCRIPT
from tests.support.baseline import DATASET, LONG
from tests.support.faults import assert_recovers, find_fitting_process, start_sampling, try_get_job


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), lease_seconds=LONG_LEASE_SECONDS) as cluster:
        for _ in range(2):
            cluster.add_api()
            cluster.add_worker()
        cluster.wait_until_ready()
        yield cluster


def test_workers_share_jobs_and_every_api_serves_them(cluster):
    first, second = (api.http for api in cluster.apis)
    blocking_job = start_sampling(first, ENDLESS)
    job = wait_for_success(first, submit_job(second, DATASET, **QUICK))
    assert first.get(f"{job}/completed").content == second.get(f"{job}/completed").content
    workers = {find_fitting_process(cluster.workers, path)[0] for path in (blocking_job, job)}
    assert workers == set(cluster.workers)
    expect_json(second.post(f"{blocking_job}/cancel"))


def test_lease_is_renewed_until_job_is_cancelled(cluster):
    http = cluster.apis[0].http
    job = start_sampling(http, ENDLESS)
    # The message is already acknowledged, so no broker timeout can redeliver it.
    assert not cluster.redis.keys("*unacked*")
    expiries = [wait_for_renewal(cluster.redis, job) for _ in range(3)]
    assert expiries == sorted(set(expiries))
    assert expiries[0] == pytest.approx(time.time() + LONG_LEASE_SECONDS, abs=120)
    assert expect_json(http.get(job))["attempts"] == 1
    worker, _ = find_fitting_process(cluster.workers, job)
    expect_json(http.post(f"{job}/cancel"))
    wait_until(lambda: worker.read_log_entries("lease lost", job))


def test_stale_result_of_frozen_worker_is_rejected(cluster):
    http = cluster.apis[0].http
    job = start_sampling(http)
    worker, _ = find_fitting_process(cluster.workers, job)
    signal_all(worker.list_processes(), "suspend")
    expire_lease(cluster.redis, job)
    assert_recovers(http, job, attempts=2)
    info, metrics = expect_json(http.get(job)), fetch_metrics(http)
    signal_all(worker.list_processes(), "resume")
    messages = ("lease lost", "stale result rejected")
    wait_until(lambda: any(worker.read_log_entries(message, job) for message in messages))
    # A failed renewal may have stopped the attempt first, so its result is also sent directly.
    assert cluster.redis.eval(SCRIPT, 0, "finish_job", info["id"], 1, "succeeded", "") == 0
    assert expect_json(http.get(job)) == info
    counter = 'sidefill_jobs_ended_total{status="succeeded"}'
    assert fetch_metrics(http)[counter] == metrics[counter]
    filenames = [path.name for path in cluster.data_dir.rglob(f"{info['id']}*")]
    assert filenames == [f"{info['id']}.2.npz"]


@pytest.mark.parametrize("fault", ["suspend", "kill"])
def test_redis_outage_returns_503_and_fit_continues(cluster, fault):
    http = cluster.apis[0].http
    job = start_sampling(http)
    signal_all(cluster.broker.list_processes(), fault)
    for response in (http.get(job), http.post("/v1/datasets", json=DATASET)):
        assert "Redis" in expect_problem(response, 503)
        assert response.headers["retry-after"]
    if fault == "suspend":
        signal_all(cluster.broker.list_processes(), "resume")
    else:
        cluster.broker.popen.wait()
        _, process = find_fitting_process(cluster.workers, job)
        process.suspend()  # The reaper must find the lease expired, and grant a grace period.
        cluster.broker.start()
        wait_until(lambda: try_get_job(http, job))
        simulate_long_outage(cluster.redis, job)
        process.resume()
    assert_recovers(http, job, attempts=1)
    run_job(http, DATASET, **QUICK)


@pytest.mark.parametrize("includes_children", [False, True])
def test_sigterm_releases_job_without_counting_attempt(cluster, includes_children):
    http = cluster.apis[0].http
    job = start_sampling(http)
    worker, _ = find_fitting_process(cluster.workers, job)
    signal_all(worker.list_processes()[: None if includes_children else 1], "terminate")
    assert_recovers(http, job, attempts=1)
    assert worker.read_log_entries("job released", job)
    worker.popen.wait(120)
    worker.start()


def test_workers_requeue_and_finish_job_without_any_api(cluster):
    http = cluster.apis[0].http
    # Suspend the workers until the APIs are dead, or the job might end too early.
    processes = [process for worker in cluster.workers for process in worker.list_processes()]
    signal_all(processes, "suspend")
    job = submit_job(http, DATASET, **LONG)
    for api in cluster.apis:
        api.kill_tree()
    signal_all(processes, "resume")
    key = f"sidefill:job:{job.rpartition('/')[2]}"
    wait_until(lambda: re.search("warm-up|sampling", cluster.redis.hget(key, "progress") or ""))
    find_fitting_process(cluster.workers, job)[1].kill()
    expire_lease(cluster.redis, job)
    wait_until(lambda: cluster.redis.hget(key, "status") == "succeeded")
    cluster.apis[0].start()
    assert_recovers(http, job, attempts=2)
