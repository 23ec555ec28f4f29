"""Hosts that share only a bucket, through a proxy that injects network faults."""

import shutil
from datetime import timedelta

import numpy as np
import obstore
import pytest

import sidefill
from harness.cluster import Cluster
from harness.jobs import (
    QUICK,
    ROOT,
    expect_json,
    expect_problem,
    get_matrices,
    get_problem_type,
    is_sampling,
    make_dataset_body,
    run_job,
    submit_job,
    wait_for_job,
    wait_for_success,
)
from harness.leases import (
    LONG_LEASE_SECONDS,
    expire_lease,
    wait_for_renewal,
)
from harness.object_store import BUCKET, CREDENTIALS, FaultProxy, build_aws_variables
from harness.processes import signal_all, wait_until
from sidefill.errors import DamagedError, InputError
from sidefill.jobs.settings import ServiceSettings
from sidefill.serialization import archive
from sidefill.storage.backend import TransientObjectStoreError
from sidefill.storage.file_store import FileStore
from sidefill.storage.migration import CopySummary, copy_to_bucket
from sidefill.storage.s3_client import get_s3_client
from tests.support.baseline import DATASET, LONG, assert_matches_baseline

STORAGE_TIMEOUT = 3
RESULT_UPLOAD = f"PUT /{BUCKET}/hosts/results"


@pytest.fixture(scope="module")
def proxy(store):
    with FaultProxy(store.port) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, proxy):
    settings = {"storage_url": f"s3://{BUCKET}/hosts", "storage_timeout_seconds": STORAGE_TIMEOUT}
    settings |= {"lease_seconds": LONG_LEASE_SECONDS, "checkpoint_seconds": 0.2, "max_attempts": 2}
    with Cluster(tmp_path_factory.mktemp("hosts"), **settings) as cluster:
        cluster.env |= build_aws_variables(proxy.endpoint)
        cluster.start_service()
        yield cluster


@pytest.fixture
def http(cluster, proxy):
    yield cluster.apis[0].http
    proxy.clear_faults()
    cluster.wait_until_ready()


@pytest.fixture
def files(proxy, tmp_path, monkeypatch):
    """A `FileStore` in this process, with its own prefix."""
    for name, value in build_aws_variables(proxy.endpoint).items():
        monkeypatch.setenv(name, value)
    settings = ServiceSettings(
        data_dir=tmp_path / "data",
        storage_url=f"s3://{BUCKET}/{tmp_path.name}",
        storage_timeout_seconds=STORAGE_TIMEOUT,
        cache_mb=1,
    )
    yield settings.create_file_store(retry_timeout=0.2)
    proxy.clear_faults()


def put_array(files, key, byte_count):
    array = np.random.default_rng(byte_count).random(byte_count // 8)
    files.backend.put_object(key, lambda file: archive.write(file, "result", {}, {"a": array}))
    return array


def read_array(files, key):
    with files.open_verified(key) as file:
        return archive.read(file, "result")[1]["a"]


def get_file_keys(http, job):
    """Return the keys of the data set and of the first attempt's result."""
    info = expect_json(http.get(job))
    return f"datasets/{info['dataset_id']}.npz", f"results/{info['id']}.1.npz"


def test_job_files_are_stored_only_in_bucket(cluster, http, store, tmp_path):
    job = run_job(http, DATASET, **QUICK)
    info, keys = expect_json(http.get(job)), set(get_file_keys(http, job))
    assert keys <= store.list_keys("hosts")
    assert not list(cluster.directory.glob("*/datasets"))
    content = http.get(f"{job}/archive").content
    assert http.get(f"{job}/archive", headers={"Range": "bytes=5-9"}).content == content[5:10]
    (tmp_path / "result.npz").write_bytes(content)
    expected = sidefill.Result.load(tmp_path / "result.npz").completed().mean
    assert np.array_equal(get_matrices(http, f"{job}/completed")["mean"], expected)
    dataset = f"/v1/datasets/{info['dataset_id']}"
    assert expect_json(http.get(f"{dataset}/preview"))["y"]["n_rows"] == 24
    for path in (job, dataset):
        assert http.delete(path).status_code == 204
    assert not keys & store.list_keys("hosts")
    assert not list(cluster.directory.rglob(f"{info['id']}*"))


def test_deletion_by_other_api_purges_cache_and_unreferenced_files(cluster, http, store):
    job = run_job(http, DATASET, **QUICK)
    cached_result = cluster.directory / "api0" / "cache" / get_file_keys(http, job)[1]
    get_matrices(http, f"{job}/fitted")
    assert cached_result.exists()
    store.create_client("hosts").put("results/ab.1.npz", b"unreferenced")
    with cluster.add_api(sweep_seconds=2) as other_api:
        cluster.wait_until_ready()
        cluster.apis.remove(other_api)
        assert other_api.http.delete(job).status_code == 204
        wait_until(lambda: "results/ab.1.npz" not in store.list_keys("hosts"), interval=0.5)
    wait_until(lambda: not cached_result.exists())


def test_killed_job_resumes_from_checkpoint_in_bucket(cluster, http, store):
    job = submit_job(http, DATASET, **LONG)
    key = f"checkpoints/{job.rpartition('/')[2]}.npz"
    wait_until(lambda: cluster.workers[0].read_log_entries("checkpoint saved", job))
    signal_all(cluster.workers[0].list_processes()[1:], "kill")
    assert key in store.list_keys("hosts")
    expire_lease(cluster.redis, job)
    assert_matches_baseline(http, wait_for_success(http, job), attempts=2)
    assert cluster.workers[0].read_log_entries("job resumed", job)
    wait_until(lambda: key not in store.list_keys("hosts"))


def test_store_outage_returns_503_and_delays_jobs(cluster, http, proxy):
    cached_job, uncached_job = (run_job(http, DATASET, **QUICK) for _ in range(2))
    expected = http.get(f"{cached_job}/fitted").content
    running_job, queued_job = (submit_job(http, DATASET, **options) for options in (LONG, QUICK))
    wait_until(lambda: is_sampling(http, running_job))
    proxy.is_down = True
    for response in (http.post("/v1/datasets", json=DATASET), http.get(f"{uncached_job}/fitted")):
        assert "object store" in expect_problem(response, 503)
        assert get_problem_type(response) == "no-store"
    assert http.get(f"{cached_job}/fitted").content == expected
    wait_until(lambda: "object store" in http.get("/readyz").text)
    wait_until(lambda: cluster.workers[0].read_log_entries("worker unhealthy"))
    proxy.clear_faults()
    cluster.wait_until_ready()
    assert_matches_baseline(http, wait_for_success(http, running_job), attempts=1)
    assert wait_for_job(http, wait_for_success(http, queued_job))["attempts"] == 1


def test_slow_uplink_completes_dataset_and_result_uploads(cluster, http, proxy, store):
    proxy.uplink_bytes_per_second = 50_000
    job = run_job(http, make_dataset_body(n=400, q=40), **QUICK)
    for key in get_file_keys(http, job):
        size = store.create_client("hosts").head(key)["size"]
        assert size / proxy.uplink_bytes_per_second > STORAGE_TIMEOUT
    assert not cluster.workers[0].read_log_entries("retrying result upload", job)


def test_interrupted_result_upload_is_retried_without_refit(cluster, http, proxy):
    def count_retries():
        return len(cluster.workers[0].read_log_entries("retrying result upload"))

    def get_byte_limit(request_line):
        is_interrupted = request_line.startswith(RESULT_UPLOAD) and count_retries() == initial_count
        return 2000 if is_interrupted else None

    initial_count, proxy.get_byte_limit = count_retries(), get_byte_limit
    job = run_job(http, DATASET, **QUICK)
    assert count_retries() > initial_count
    assert len(cluster.workers[0].read_log_entries("job started", job)) == 1


def test_store_that_rejects_all_writes_delays_job_without_refits(cluster, http, proxy):
    worker, rejected_probes = cluster.workers[0], set()

    def get_byte_limit(request_line):
        if not request_line.startswith("PUT") or "/datasets/" in request_line:
            return None
        rejected_probes.add(request_line)  # Each probe has a new key.
        return 0

    proxy.get_byte_limit = get_byte_limit
    job = submit_job(http, DATASET, **QUICK)
    wait_until(lambda: worker.read_log_entries("job released", job))
    rejected_probes.clear()
    wait_until(lambda: len(rejected_probes) >= 2)
    assert len(worker.read_log_entries("job started", job)) == 1
    proxy.clear_faults()
    assert wait_for_job(http, wait_for_success(http, job))["attempts"] == 1


def test_store_that_rejects_only_results_fails_job(http, proxy):
    proxy.get_byte_limit = lambda line: 2000 if line.startswith(RESULT_UPLOAD) else None
    job = submit_job(http, DATASET, **QUICK)
    assert wait_for_job(http, job)["error_code"] == "storage_failed"


def test_lease_is_renewed_during_storage_requests(cluster, http, proxy):
    def delay_until_renewal(request_line):
        if wait_for_renewal(cluster.redis, job):
            delayed_requests.append(request_line)

    processes, delayed_requests = cluster.workers[0].list_processes(), []
    signal_all(processes, "suspend")
    job = submit_job(http, DATASET, **QUICK)
    proxy.get_byte_limit = delay_until_renewal
    signal_all(processes, "resume")
    assert wait_for_job(http, wait_for_success(http, job))["attempts"] == 1
    for key in get_file_keys(http, job):
        assert any(key in request_line for request_line in delayed_requests)


def test_missing_or_damaged_dataset_fails_job(cluster, http, store):
    processes = cluster.workers[0].list_processes()
    signal_all(processes, "suspend")
    missing_job, damaged_job = (submit_job(http, DATASET, **QUICK) for _ in range(2))
    store.create_client("hosts").delete(get_file_keys(http, missing_job)[0])
    store.create_client("hosts").put(get_file_keys(http, damaged_job)[0], b"damaged")
    signal_all(processes, "resume")
    assert wait_for_job(http, missing_job)["error_code"] == "file_missing"
    assert wait_for_job(http, damaged_job)["error_code"] == "file_damaged"


def test_wrong_credentials_abort_startup(cluster):
    process = cluster.run_command("api", "--port", 0, env={"AWS_SECRET_ACCESS_KEY": "wrong-secret"})
    assert "rejects the credentials" in process.stderr and "wrong-secret" not in process.stderr


def test_missing_credentials_raise_without_metadata_request(files, monkeypatch, proxy):
    """The metadata endpoint is set to the proxy, so that a bug would reach no other host."""
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", proxy.endpoint)
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(InputError, match="SIDEFILL_STORAGE_USES_ROLE"):
        files.initialize_storage()


def test_empty_aws_variables_are_ignored(monkeypatch):
    """Presigning shows the URL that a request would have, and sends nothing."""
    names = ("REGION", "DEFAULT_REGION", "ENDPOINT_URL", "ENDPOINT_URL_S3", "SESSION_TOKEN")
    for name, value in (CREDENTIALS | {f"AWS_{name}": "" for name in names}).items():
        monkeypatch.setenv(name, value)
    client = get_s3_client("s3://empty-variables", False, 1, 1)
    url = obstore.sign(client, "GET", "key", timedelta(seconds=1))
    assert url.startswith("https://s3.us-east-1.amazonaws.com/empty-variables/key?")
    assert "Security-Token" not in url


def test_multipart_upload_is_atomic(files, proxy):
    files.initialize_storage()
    expected = put_array(files, "datasets/a.npz", 20_000_000)
    proxy.get_byte_limit = lambda line: 3_000_000 if line.startswith("PUT") else None
    for key in ("datasets/a.npz", "datasets/b.npz"):
        with pytest.raises(TransientObjectStoreError):
            put_array(files, key, 18_000_000)
    assert np.array_equal(read_array(files, "datasets/a.npz"), expected)
    assert not files.backend.has_object("datasets/b.npz")
    assert not list(files.local.list_objects("scratch"))


def test_upload_to_frozen_store_fails_by_liveness_probe(files, proxy):
    files.initialize_storage()
    proxy.is_frozen = True
    with pytest.raises(TransientObjectStoreError) as error:
        put_array(files, "datasets/a.npz", 2_000_000)
    assert "HEAD" in str(error.value.__cause__)


def test_uninitialized_bucket_is_not_reported_as_missing_file(files):
    files.attach_storage()
    with pytest.raises(TransientObjectStoreError):
        files.backend.has_object("datasets/a.npz")


def test_cache_is_bounded_and_replaces_damaged_copy(files):
    files.initialize_storage()
    keys = [f"results/{index}.1.npz" for index in range(4)]
    arrays = {key: put_array(files, key, 400_000 + 8 * index) for index, key in enumerate(keys)}
    for key in keys * 2:
        assert np.array_equal(read_array(files, key), arrays[key])
        assert 0 < sum(item.size for item in files.cache.list_objects("results")) <= 1e6
    cached_copy = files.cache.root / keys[-1]
    cached_copy.write_bytes(cached_copy.read_bytes()[:-900])
    assert np.array_equal(read_array(files, keys[-1]), arrays[keys[-1]])
    files.backend.put_object("results/9.1.npz", lambda file: file.write(b"damaged"))
    with pytest.raises(DamagedError):
        read_array(files, "results/9.1.npz")


def test_copy_to_bucket_skips_existing_and_damaged_files(files):
    shutil.copytree(ROOT / "tests/compatibility/format2_released/data", files.root)
    FileStore(files.root).initialize_storage()
    assert FileStore(files.root).pair_with_database("first")
    keys = [str(path.relative_to(files.root)) for path in files.root.rglob("*.npz")]
    (files.root / "results/bad.1.npz").write_bytes(b"damaged")
    assert copy_to_bucket(files) == CopySummary(len(keys), 0, ["results/bad.1.npz"])
    assert copy_to_bucket(files) == CopySummary(0, len(keys), ["results/bad.1.npz"])
    for key in (*keys, "directory-id", "store-id"):
        with files.backend.open_object(key) as file:
            assert file.read() == (files.root / key).read_bytes()
    (files.root / "store-id").write_text("second")
    with pytest.raises(InputError, match="another Redis"):
        copy_to_bucket(files)
