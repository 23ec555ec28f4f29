"""A worker claims only jobs that it can complete, and API keys share the workers fairly."""

import shutil
import signal
import subprocess

import psutil
import pytest

from harness.cluster import Cluster
from harness.jobs import (
    ENDLESS,
    KEYS,
    QUICK,
    expect_json,
    expect_problem,
    get_problem_type,
    make_dataset_body,
    run_job,
    submit_job,
    wait_for_job,
    wait_for_success,
)
from harness.processes import (
    SIDEFILL,
    build_auth_header,
    is_responding,
    signal_all,
    wait_until,
)
from sidefill.storage.file_store import FileStore

DATASET = make_dataset_body()


@pytest.fixture(scope="module")
def api_cluster(tmp_path_factory):
    keys = {"api_key": KEYS["ada"], "api_keys": KEYS["bea"]}
    with Cluster(tmp_path_factory.mktemp("workers"), **keys) as cluster:
        url = cluster.add_api().url
        wait_until(lambda: is_responding(f"{url}/healthz"))
        yield cluster


@pytest.fixture(scope="module")
def shared_worker(api_cluster):
    """It is suspended, except from a test's call of `resume_worker` to that test's end."""
    worker = api_cluster.add_worker(max_attempts=2)
    api_cluster.wait_until_ready()
    api_cluster.workers.remove(worker)
    signal_all(worker.list_processes(), "suspend")
    api_cluster.redis.delete("sidefill:reports")
    return worker


@pytest.fixture
def resume_worker(cluster, shared_worker):
    yield lambda: signal_all(shared_worker.list_processes(), "resume")
    signal_all(shared_worker.list_processes(), "suspend")


@pytest.fixture
def cluster(api_cluster):
    """It has an API, and no running worker yet."""
    yield api_cluster
    while api_cluster.workers:
        api_cluster.workers.pop().kill_tree()
    api_cluster.redis.delete("sidefill:reports")


@pytest.fixture
def http(cluster):
    return cluster.apis[0].http


def get_states(http, jobs):
    infos = (expect_json(http.get(job)) for job in jobs)
    return [(info["status"], info["attempts"]) for info in infos]


def get_dataset_path(cluster, job):
    dataset_id = expect_json(cluster.apis[0].http.get(job))["dataset_id"]
    return cluster.data_dir / "datasets" / f"{dataset_id}.npz"


def test_worker_on_other_directory_is_unhealthy_until_mounted(cluster, http, tmp_path):
    jobs = [submit_job(http, DATASET, **QUICK) for _ in range(5)]
    worker = cluster.add_worker(data_dir=tmp_path / "unmounted")
    [entry] = wait_until(lambda: worker.read_log_entries("worker unhealthy"))
    assert "not the one that the API uses" in entry["cause"]
    wait_until(lambda: "SIDEFILL_DATA_DIR" in expect_problem(http.get("/readyz"), 503))
    assert "takes no jobs" in cluster.run_command("worker", "--check").stderr
    assert get_states(http, jobs) == [("queued", 0)] * 5
    (tmp_path / "unmounted").symlink_to(cluster.data_dir)
    assert get_states(http, [wait_for_success(http, job) for job in jobs]) == [("succeeded", 1)] * 5


def test_stale_copy_fails_no_job_but_deleted_file_does(cluster, http, resume_worker, tmp_path):
    shutil.copytree(cluster.data_dir, tmp_path / "stale")
    intact_job, missing_job = (submit_job(http, DATASET, **QUICK) for _ in range(2))
    stale_worker = cluster.add_worker(data_dir=tmp_path / "stale")
    wait_until(lambda: stale_worker.read_log_entries("job released"))
    path = get_dataset_path(cluster, missing_job)
    path.unlink()
    resume_worker()
    assert get_states(http, [wait_for_success(http, intact_job)]) == [("succeeded", 1)]
    assert wait_for_job(http, missing_job)["error_code"] == "file_missing"
    assert get_problem_type(http.post("/v1/jobs", json={"dataset_id": path.stem})) == "no-file"


def test_job_with_unreadable_file_is_deferred_and_then_fails(cluster, http, resume_worker):
    unreadable_job, intact_job = (submit_job(http, DATASET, **QUICK) for _ in range(2))
    path = get_dataset_path(cluster, unreadable_job)
    path.unlink()
    path.mkdir()
    resume_worker()
    failed, succeeded = wait_for_job(http, unreadable_job), wait_for_job(http, intact_job)
    assert (failed["error_code"], succeeded["status"]) == ("storage_failed", "succeeded")
    assert succeeded["finished_at"] < failed["finished_at"]


def test_job_waits_for_unmounted_directory(cluster, http, resume_worker, tmp_path):
    job = submit_job(http, DATASET, **QUICK)
    cluster.data_dir.rename(tmp_path / "unmounted")
    assert get_problem_type(http.post("/v1/datasets", json=DATASET)) == "no-directory"
    FileStore(cluster.data_dir).initialize_storage()  # An API does this if it starts meanwhile.
    wait_until(lambda: "data directory" in expect_json(http.get(job))["progress"]["stage"])
    shutil.rmtree(cluster.data_dir)
    (tmp_path / "unmounted").rename(cluster.data_dir)
    resume_worker()
    wait_for_success(http, job)


def test_keys_are_served_round_robin(http, resume_worker):
    form = {"files": {"y": b"1.5,2\n3,4\n"}, "data": {"options": '{"draws": 20}'}}
    headers = {name: build_auth_header(key) for name, key in KEYS.items()}
    owners = {
        http.post("/v1/jobs", **form, headers=headers[name]).headers["location"]: name
        for name in ["ada"] * 6 + ["bea"] * 2
    }
    resume_worker()

    def get_start_time(job):
        return expect_json(http.get(f"{job}?wait=110", headers=headers[owners[job]]))["started_at"]

    order = "".join(owners[job][0] for job in sorted(owners, key=get_start_time))
    assert order in ("ababaaaa", "babaaaaa")


def test_concurrent_jobs_are_limited_by_memory(cluster, http):
    jobs = [submit_job(http, DATASET, **ENDLESS) for _ in range(3)]
    job_bytes = int(cluster.redis.hget(f"sidefill:job:{jobs[0].rpartition('/')[2]}", "memory"))
    cluster.add_worker(3, worker_memory_mb=2.5 * job_bytes / 1e6)
    wait_until(lambda: cluster.redis.hlen("sidefill:reports") == 3)
    wait_until(lambda: get_states(http, jobs[:2]) == [("running", 1)] * 2)
    assert expect_json(http.get(jobs[2], params={"wait": 2}))["status"] == "queued"
    expect_json(http.post(f"{jobs[0]}/cancel"))
    wait_until(lambda: get_states(http, jobs[2:]) == [("running", 1)])
    for job in jobs[1:]:
        expect_json(http.post(f"{job}/cancel"))


def test_pool_is_respawned_and_readyz_detects_frozen_parent(http, shared_worker, resume_worker):
    resume_worker()
    [entry] = shared_worker.read_log_entries("job started", run_job(http, DATASET, **QUICK))
    assert "spawn_main" in " ".join(psutil.Process(entry["process"]).cmdline())
    parent, *children = shared_worker.list_processes()
    signal_all(children, "kill")  # They include billiard's semaphore tracker.
    run_job(http, DATASET, **QUICK)
    parent.suspend()
    job = submit_job(http, DATASET, **QUICK)
    wait_until(lambda: "has not responded" in http.get("/readyz").text, interval=0.5)
    parent.resume()
    wait_for_success(http, job)
    expect_json(http.get("/readyz"))


@pytest.mark.parametrize("command", ["api", "worker"])
def test_sigint_during_child_startup_prints_no_traceback(cluster, command):
    env = cluster.env | {"SIDEFILL_PORT": "0", "SIDEFILL_WORKERS": "1"}
    with psutil.Popen([SIDEFILL, command], env=env, stderr=subprocess.PIPE, text=True) as parent:
        try:
            wait_until(lambda: any(sum(child.cpu_times()[:2]) > 0.1 for child in parent.children()))
            for process in (parent, *parent.children()):
                process.send_signal(signal.SIGINT)
            assert "Traceback" not in parent.communicate(timeout=120)[1]
        finally:
            signal_all([parent], "kill")
