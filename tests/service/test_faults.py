"""The processes of `sidefill serve` are killed, and every job has the baseline's numbers."""

import shutil
import subprocess

import numpy as np
import pytest

from harness.jobs import (
    ENDLESS,
    QUICK,
    expect_json,
    expect_problem,
    get_matrices,
    run_job,
    submit_job,
    wait_for_job,
)
from harness.leases import (
    LONG_LEASE_SECONDS,
    expire_lease,
)
from harness.processes import (
    SIDEFILL,
    Service,
    build_environment,
    has_exited,
    is_responding,
    wait_until,
)
from tests.support.baseline import DATASET, LONG
from tests.support.faults import assert_recovers, find_fitting_process, start_sampling, try_get_job
from tests.support.receiver import SECRET


@pytest.fixture(scope="module")
def module_service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("faults"), lease_seconds=LONG_LEASE_SECONDS) as service:
        yield service


@pytest.fixture
def served(module_service):
    module_service.restart_if_stopped()
    return module_service


@pytest.fixture
def broker(served):
    with served.connect_redis() as client:
        yield client


@pytest.mark.parametrize(
    ("component", "attempts"), [("pool", 2), ("worker", 2), ("api", 1), ("-server", 1)]
)
def test_job_survives_sigkill_of_one_component(served, broker, component, attempts):
    job = start_sampling(served.http)
    _, process = find_fitting_process([served], job)
    (process if component == "pool" else served.get_component(component)).kill()
    if component in ("pool", "worker"):
        wait_until(lambda: has_exited(process))
        expire_lease(broker, job)
    assert_recovers(served.http, job, attempts)
    run_job(served.http, DATASET, **QUICK)


def test_job_fails_after_max_attempts_of_dead_workers(served, broker):
    http = served.http
    job = start_sampling(http, ENDLESS)
    for attempt in (1, 2, 3):
        wait_until(lambda n=attempt: len(served.read_log_entries("job started", job)) == n)
        find_fitting_process([served], job)[1].kill()
        expire_lease(broker, job, attempt)
    info = wait_for_job(http, job)
    assert (info["status"], info["attempts"], info["error_code"]) == ("failed", 3, "worker_lost")
    run_job(http, DATASET, **QUICK)


def test_second_serve_on_same_directory_exits(served):
    command = [SIDEFILL, "serve", "--port", "0", "--data-dir", served.data_dir]
    process = subprocess.run(
        command, env=build_environment(), capture_output=True, text=True, timeout=120
    )
    assert process.returncode == 1 and "Another `sidefill serve`" in process.stderr
    wait_until(lambda: is_responding(f"{served.url}/readyz"))


def test_jobs_and_webhooks_survive_sigkill_of_all_processes(tmp_path, receiver):
    """The lease has the default duration, and expires by itself."""
    with Service(tmp_path, webhook_hosts="127.0.0.1", webhook_secret=SECRET) as service:
        http = service.http
        running_job = start_sampling(http)
        queued_job = submit_job(http, DATASET, **LONG | QUICK)
        body = {
            "dataset_id": expect_json(http.get(queued_job))["dataset_id"],
            "webhook": receiver.build_url("restart", 500, 500, 200),
        }
        cancelled_job = http.post("/v1/jobs", json=body).headers["location"]
        expect_json(http.post(f"{cancelled_job}/cancel"))
        wait_until(lambda: try_get_job(http, cancelled_job)["webhook"]["last_status"] == 500)
        service.kill_tree()
        service.start()
        assert_recovers(http, running_job, attempts=2)
        assert_recovers(http, queued_job, attempts=1)
        wait_until(lambda: try_get_job(http, cancelled_job)["webhook"]["status"] == "delivered")
        assert SECRET not in service.log.read_text()

        processes = service.list_processes()
        service.popen.kill()  # Killing only the launcher must leave no orphan.
        wait_until(lambda: all(map(has_exited, processes)))


def test_sigterm_releases_job_and_copy_of_directory_resumes(served, tmp_path):
    job, processes = start_sampling(served.http), served.list_processes()
    served.popen.terminate()
    assert served.popen.wait(120) == 0
    wait_until(lambda: all(map(has_exited, processes)))
    shutil.copytree(served.data_dir, tmp_path / "data")
    with Service(tmp_path) as restored:
        assert_recovers(restored.http, job, attempts=1)


def test_full_disk_returns_507_and_delays_jobs(tmp_path):
    disk = tmp_path / "data"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", disk]).returncode:
        pytest.skip("Mounting a small disk requires root")
    try:
        with Service(tmp_path) as service:
            http = service.http
            fitted_path = f"{run_job(http, DATASET, model='bilinear', draws=250)}/fitted"
            expected, job = get_matrices(http, fitted_path), start_sampling(http)
            (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - 100_000))
            wait_until(lambda: "No space left" in http.get("/readyz").text)
            wait_until(lambda: service.read_log_entries("job released"))
            assert expect_json(http.get(job, params={"wait": 1}))["attempts"] == 0
            assert "disk is full" in expect_problem(http.post("/v1/datasets", json=DATASET), 507)
            assert np.array_equal(get_matrices(http, fitted_path)["sd"], expected["sd"])
            assert not list((disk / "scratch").iterdir())
            (disk / "filler").unlink()
            assert_recovers(http, job, attempts=1)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
