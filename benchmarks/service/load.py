"""What the service adds to a fit's time, its jobs per second, and its latency under load."""

import asyncio
import os
import tempfile
import time
from argparse import Namespace
from collections.abc import Coroutine
from itertools import product
from typing import Any

import httpx
import numpy as np
import pandas as pd
import psutil

import sidefill
from benchmarks.common import report_table
from benchmarks.paper_models import simulate_paper_model
from harness.cluster import Cluster
from harness.jobs import ENDLESS, expect_json, make_dataset_body, submit_job, wait_for_success

JOB_COUNT, WAITER_COUNT, DURATION_SECONDS, REPEAT_COUNT = 40, 200, 20, 5
DRAWS = {"bilinear": 600, "latent": 2000}


def measure_throughput(cluster: Cluster, model: str) -> float:
    apis = [api.http for api in cluster.apis]
    dataset_id = expect_json(apis[0].post("/v1/datasets", json=make_dataset_body()), 201)["id"]
    body = {"dataset_id": dataset_id, "options": {"model": model, "draws": DRAWS[model], "seed": 0}}
    started = time.perf_counter()
    jobs = [apis[n % 2].post("/v1/jobs", json=body).headers["location"] for n in range(JOB_COUNT)]
    for index, job in enumerate(jobs):
        wait_for_success(apis[1 - index % 2], job)
    return JOB_COUNT / (time.perf_counter() - started)


def measure_overhead(client: sidefill.Client) -> pd.DataFrame:
    """Time upload to result, and the same fit in this process."""
    rows = []
    for (n, p), seed in product(((100, 10), (100, 100), (1000, 100)), range(REPEAT_COUNT)):
        simulation, times = (
            simulate_paper_model(np.random.default_rng(0), 1, n, p, 0.3),
            [time.perf_counter()],
        )
        for fit in (sidefill.fit, client.fit):
            fit(simulation.y, simulation.x, simulation.z, model="bilinear", seed=seed)
            times.append(time.perf_counter())
        local, remote = np.diff(times)
        rows.append({"n": n, "p": p, "in_process": local, "overhead": remote - local})
    return pd.DataFrame(rows).groupby(["n", "p"]).median().reset_index()


def pin_to_cores(processes: list[psutil.Process], cores: list[int]) -> None:
    for process in processes:
        process.cpu_affinity(cores)


async def measure_latency(url: str, jobs: list[str], upload: bytes | None) -> dict[str, Any]:
    """One client polls a job's status, while the others hold long polls."""
    statuses: list[int] = []
    seconds: list[float] = []
    tls = httpx.create_ssl_context()  # It is shared, since it is slow to create.
    # A client each, since one pool of 200 connections would itself be the bottleneck.
    clients = [
        httpx.AsyncClient(base_url=url, timeout=120, verify=tls) for _ in range(WAITER_COUNT + 2)
    ]
    deadline = time.monotonic() + DURATION_SECONDS

    async def long_poll(http: httpx.AsyncClient, index: int) -> None:
        await asyncio.sleep(index / WAITER_COUNT)
        while time.monotonic() < deadline:
            response = await http.get(jobs[index % len(jobs)], params={"wait": 3 + index / 100})
            statuses.append(response.status_code)

    async def poll_status(http: httpx.AsyncClient) -> None:
        while time.monotonic() < deadline:
            response = await http.get(jobs[0])
            statuses.append(response.status_code)
            seconds.append(response.elapsed.total_seconds())
            await asyncio.sleep(0.02)

    async def upload_repeatedly(http: httpx.AsyncClient) -> None:
        while upload and time.monotonic() < deadline:
            statuses.append((await http.post("/v1/datasets", files={"y": upload})).status_code)

    tasks: list[Coroutine[Any, Any, None]] = [
        poll_status(clients[-1]),
        upload_repeatedly(clients[-2]),
    ]
    await asyncio.gather(
        *tasks, *(long_poll(http, n) for n, http in enumerate(clients[:WAITER_COUNT]))
    )
    await asyncio.gather(*(http.aclose() for http in clients))
    p50, p99 = 1e3 * np.quantile(seconds, [0.5, 0.99])
    failed = sum(status >= 400 for status in statuses)
    return {
        "uploading": bool(upload),
        "requests": len(statuses),
        "failed": failed,
        "p50_ms": p50,
        "p99_ms": p99,
    }


def run(arguments: Namespace) -> None:
    rates = []
    with tempfile.TemporaryDirectory() as directory, Cluster(directory) as cluster:
        api, _ = cluster.add_api(), cluster.add_api()
        for _ in range(2):
            cluster.add_worker()
            cluster.wait_until_ready()
            rates.append([measure_throughput(cluster, model) for model in DRAWS])
        report_table(measure_overhead(sidefill.Client(api.url)), arguments.out, "overhead")
        # The same two workers, with no idle core for a job's threads.
        workers = [worker.list_processes() for worker in cluster.workers]
        for processes, core in zip(workers, cores := sorted(os.sched_getaffinity(0)), strict=False):
            pin_to_cores(processes, [core])
        rates.append([measure_throughput(cluster, model) for model in DRAWS])
        pin_to_cores([process for processes in workers for process in processes], cores)
        table = pd.DataFrame(rates, ["one", "two", "two, on a core each"], list(DRAWS))
        report_table(table.reset_index(names="workers"), arguments.out, "throughput")
        jobs = [submit_job(api.http, make_dataset_body(), **ENDLESS) for _ in range(10)]
        large = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 400))).to_csv().encode()
        rows = [asyncio.run(measure_latency(api.url, jobs, upload)) for upload in (None, large)]
    report_table(pd.DataFrame(rows), arguments.out, "latency")
