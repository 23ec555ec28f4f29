"""The API's process pool: fair scheduling, cancellation, and use of memory and disk."""

import asyncio
import json
import socket
import sys
import tracemalloc
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import sidefill
from harness.jobs import (
    KEYS,
    expect_json,
    expect_problem,
    get_problem_type,
    make_dataset_body,
    run_job,
)
from harness.processes import Service, build_auth_header, wait_until
from sidefill_service.fair_semaphore import FairSemaphore

MB = 1e6


@pytest.fixture(scope="module")
def pool_service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("pool"), api_keys=",".join(KEYS.values())) as service:
        service.http.headers.update(build_auth_header(KEYS["ada"]))
        yield service


def run_large_job(http, row_count=900):
    """Its draws take about 50 MB as floats, and several times less in its result file."""
    y = np.random.default_rng(0).normal(size=(row_count, 30)).tolist()
    return run_job(
        http, {"y": y}, rank=12, family="gaussian", outliers="keep", draws=250, warmup=20
    )


@pytest.fixture(scope="module")
def job(pool_service):
    return run_large_job(pool_service.http)


@contextmanager
def send_without_reading(service, path, body=b""):
    head = [f"{'POST' if body else 'GET'} {path} HTTP/1.1", "Host: localhost"]
    head += [f"Authorization: Bearer {KEYS['ada']}", "Content-Type: application/json"]
    with socket.create_connection(("127.0.0.1", service.http.base_url.port)) as client:
        client.sendall("\r\n".join([*head, f"Content-Length: {len(body)}", "", ""]).encode() + body)
        yield client


def inspect_pool(service, measure):
    values = []
    for process in service.get_component("api").children():
        with suppress(psutil.Error):
            values.append(measure(process))
    return values


def test_stalled_downloads_are_spooled_to_disk(pool_service, job):
    api = pool_service.get_component("api")
    before = api.memory_info().rss
    with ExitStack() as stack:
        for client in [
            stack.enter_context(send_without_reading(pool_service, f"{job}/draws"))
            for _ in range(3)
        ]:
            head = client.recv(300).decode(errors="replace")
            assert int(head.partition("content-length: ")[2].split()[0]) > 50 * MB
        assert api.memory_info().rss - before < 25 * MB
    wait_until(lambda: not any("scratch" in file.path for file in api.open_files()))
    assert not list((pool_service.data_dir / "scratch").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_large_form_upload_is_spooled_inside_data_directory(pool_service):
    def list_spool_files():
        links = Path(f"/proc/{api.pid}/fd").iterdir()  # psutil omits unlinked files.
        with suppress(FileNotFoundError):
            return [link.readlink() for link in links if link.stat().st_size > MB]

    def iter_body():
        yield b'--boundary\r\nContent-Disposition: form-data; name="y"; filename="y.csv"\r\n\r\n'
        yield b"1.5,2.5\n" * 250_000
        paths.extend(wait_until(list_spool_files))
        yield b"\r\n--boundary--\r\n"

    api, paths = pool_service.get_component("api"), []
    headers = {"Content-Type": "multipart/form-data; boundary=boundary"}
    expect_json(pool_service.http.post("/v1/datasets", content=iter_body(), headers=headers), 201)
    assert {path.parent for path in paths} == {pool_service.data_dir / "scratch"}
    directories = inspect_pool(pool_service, lambda process: process.environ().get("TMPDIR"))
    assert str(pool_service.data_dir / "scratch") in directories


def test_sdk_holds_result_in_memory_once(pool_service, job):
    size = int(pool_service.http.head(f"{job}/archive").headers["content-length"])
    with sidefill.Client(pool_service.url, api_key=KEYS["ada"]) as client:
        tracemalloc.start()
        client.job(job.rpartition("/")[2]).result()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert size < peak < 1.3 * size


def test_damaged_result_returns_500_and_is_logged(pool_service, job):
    http, cell = pool_service.http, {"rows": 450, "columns": 0}
    [path] = (pool_service.data_dir / "results").glob(f"{job.rpartition('/')[2]}*")
    before, content = expect_json(http.post(f"{job}/predictions", json=cell)), path.read_bytes()
    with path.open("r+b") as file:
        file.seek(len(content) // 2)
        file.write(bytes(4096))
    for response in (http.post(f"{job}/predictions", json=cell), http.get(f"{job}/archive")):
        assert (
            "Submit the job again" in expect_problem(response, 500)
            and get_problem_type(response) == "damaged-file"
        )
    assert path.name in pool_service.read_log_entries("stored file damaged")[-1]["detail"]
    path.write_bytes(content)
    assert expect_json(http.post(f"{job}/predictions", json=cell)) == before


def test_deleted_result_is_unmapped(pool_service):
    def is_mapped():
        maps = inspect_pool(pool_service, lambda process: str(process.memory_maps()))
        return job.rpartition("/")[2] in "".join(maps)

    job = run_large_job(pool_service.http, row_count=4000)  # A small result is read, not mapped.
    expect_json(pool_service.http.get(f"{job}/result"))
    assert is_mapped()
    pool_service.http.delete(job)
    wait_until(lambda: not is_mapped())


def test_tasks_do_not_block_other_owner_and_stop_on_disconnect(pool_service, job):
    def list_responses():
        entries = pool_service.read_log_entries("request")[previous_count:]
        return [entry for entry in entries if entry["route"] == "/v1/jobs/{job_id}/predictions"]

    previous_count = len(pool_service.read_log_entries("request"))
    other_key = build_auth_header(KEYS["bea"])
    cells = json.dumps({"rows": [1] * 1_000_000, "columns": [2] * 1_000_000}).encode()
    with ExitStack() as stack:
        for _ in range(10):
            stack.enter_context(send_without_reading(pool_service, f"{job}/predictions", cells))
        wait_until(lambda: len(pool_service.get_component("api").children()) > 4)
        expect_json(
            pool_service.http.post("/v1/datasets", json=make_dataset_body(), headers=other_key), 201
        )
        assert not list_responses()
    wait_until(lambda: len(list_responses()) == 10)
    assert {entry["status"] for entry in list_responses()} == {400}
    wait_until(
        lambda: psutil.STATUS_RUNNING not in inspect_pool(pool_service, psutil.Process.status)
    )
    expect_json(pool_service.http.get(f"{job}/result"))


def test_fair_semaphore_reserves_permits_and_prefers_owner_with_lowest_count():
    async def hold_permit(owner):
        async with semaphore.acquire_permit(owner):
            owners.append(owner)
            await asyncio.Event().wait()

    async def run_ready_tasks():
        for _ in range(5):
            await asyncio.sleep(0)

    async def main():
        tasks = [asyncio.create_task(hold_permit(owner)) for owner in "aaaabbcd"]
        await run_ready_tasks()
        assert "".join(owners) == "aabc"
        tasks[0].cancel()
        await run_ready_tasks()
        assert "".join(owners) == "aabcd"

    semaphore, owners = FairSemaphore(4), []
    asyncio.run(main())
