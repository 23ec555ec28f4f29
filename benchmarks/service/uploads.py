"""Time and peak memory of large uploads and downloads, on Linux, with memory capped."""

import json
import socket
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow
from pyarrow import csv

from benchmarks.common import report_table
from harness.jobs import run_job
from harness.processes import Service, read_peak_mb, signal_all

MEMORY_LIMIT_WRAPPER = ["sh", "-c", 'ulimit -v 4000000; exec "$@"', "capped"]
STALLED_CLIENT_COUNT = 60
JSON = {"Content-Type": "application/json"}
DOWNLOAD = """
import os, sys, sidefill
from harness.processes import read_peak_mb
job, before = sidefill.Client(sys.argv[1]).job(sys.argv[2]), read_peak_mb(os.getpid())
job.result()
print(before, read_peak_mb(os.getpid()))
"""
READ = """
import os, sys, time, pyarrow.csv
from harness.processes import read_peak_mb
from sidefill.ingest.pipeline import read_dataset
read = read_dataset if sys.argv[1] == "sidefill" else pyarrow.csv.read_csv
before, started = read_peak_mb(os.getpid()), time.perf_counter()
read(sys.argv[2])
print(time.perf_counter() - started, read_peak_mb(os.getpid()) - before)
"""
RUN_COUNT = 3
Row = tuple[str, float, int, float, float]


def generate_json_bodies(mb: int) -> Iterator[tuple[str, bytes]]:
    def build_matrix(row: str) -> bytes:
        return f'{{"y":[{",".join([row] * (mb * 10**6 // len(row)))}]}}'.encode()

    rng = np.random.default_rng(0)
    yield "measurements", build_matrix(json.dumps(rng.normal(size=1000).round(3).tolist()))
    yield "a tenth observed", build_matrix(json.dumps(([None] * 9 + [4]) * 100).replace(" ", ""))
    yield "digits", build_matrix(f"[{','.join('1234567890' * 100)}]")
    rows, columns, values = rng.integers([[70_000], [10_000], [5]], size=(3, mb * 10**6 // 13))
    triplets = {"rows": rows.tolist(), "columns": columns.tolist(), "values": values.tolist()}
    yield "triplets", json.dumps({"y": triplets}, separators=(",", ":")).encode()


def measure_post(service: Service, name: str, path: str, body: bytes) -> Row:
    """Use a new pool process, whose peak memory is then this request's."""

    def list_pool_processes() -> list[psutil.Process]:
        return [
            child
            for child in service.get_component("api").children()
            if "anyio" in " ".join(child.cmdline())
        ]

    signal_all(old := list_pool_processes(), "kill")
    psutil.wait_procs(old, 5)
    service.http.post("/v1/datasets", json={"y": [[1]]})
    [process] = list_pool_processes()
    before, status = read_peak_mb(process.pid), service.http.post(path, content=body, headers=JSON)
    return name, len(body) / 1e6, status.status_code, before, read_peak_mb(process.pid)


def measure_stalled_clients(service: Service, path: str) -> Row:
    api, address = service.get_component("api"), ("127.0.0.1", service.http.base_url.port)
    before = read_peak_mb(api.pid)
    with ExitStack() as stack:
        clients = [
            stack.enter_context(socket.create_connection(address))
            for _ in range(STALLED_CLIENT_COUNT)
        ]
        for client in clients:
            client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        head = max(client.recv(400) for client in clients).decode(errors="replace")
    size = int(head.partition("content-length: ")[2].split()[0]) / 1e6
    return (
        f"{STALLED_CLIENT_COUNT} stalled draws",
        size,
        int(head.split()[1]),
        before,
        read_peak_mb(api.pid),
    )


def measure_download(service: Service, job: str) -> Row:
    size = int(service.http.head(f"{job}/archive").headers["content-length"]) / 1e6
    command = [
        *MEMORY_LIMIT_WRAPPER,
        sys.executable,
        "-c",
        DOWNLOAD,
        service.url,
        job.rpartition("/")[2],
    ]
    before, peak = map(float, subprocess.check_output(command).split())
    return "the SDK's download", size, 200, before, peak


def simulate_table(layout: str, count: int) -> pyarrow.Table:
    rng = np.random.default_rng(0)
    if layout == "wide":
        values = rng.normal(5, 1, (1100, count // 1000)).round(3)
        ids = {"id": [f"g{number}" for number in range(values.shape[1])]}
        is_missing = rng.random(values.shape) < 1 / 11
        return pyarrow.table(
            ids
            | {
                f"e{j}": pyarrow.array(column, mask=is_missing[j])
                for j, column in enumerate(values)
            }
        )
    users, items = np.divmod(rng.choice(70_000 * 10_000, count, replace=False), 10_000)
    return pyarrow.table({"user": users, "item": items, "value": rng.normal(5, 1, count).round(3)})


def measure_reader(reader: str, path: Path) -> list[float]:
    command = [sys.executable, "-c", READ, reader, str(path)]
    return min(list(map(float, subprocess.check_output(command).split())) for _ in range(RUN_COUNT))


def measure_reading() -> pd.DataFrame:
    """Read large CSV files beside pyarrow's own reader, each in a fresh process."""
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for layout, count in (("long", 10**6), ("long", 10**7), ("wide", 10**7)):
            csv.write_csv(simulate_table(layout, count), path := Path(directory, "y.csv"))
            (seconds, peak), (pyarrow_seconds, _) = (
                measure_reader("sidefill", path),
                measure_reader("pyarrow", path),
            )
            rows.append(
                (
                    layout,
                    count,
                    path.stat().st_size / 1e6,
                    seconds,
                    pyarrow_seconds,
                    seconds / pyarrow_seconds,
                    peak,
                )
            )
    columns = ["layout", "observations", "file_mb", "seconds", "pyarrow_s", "ratio", "peak_mb"]
    return pd.DataFrame(rows, columns=columns)


def run(arguments: Namespace) -> None:
    report_table(measure_reading(), arguments.out, "reading")
    y = np.random.default_rng(0).normal(size=(7000, 20))
    with (
        tempfile.TemporaryDirectory() as directory,
        Service(Path(directory), launcher=MEMORY_LIMIT_WRAPPER) as service,
    ):
        job = run_job(
            service.http, {"y": y.tolist()}, rank=12, family="gaussian", draws=250, warmup=20
        )
        rows = [measure_stalled_clients(service, f"{job}/draws"), measure_download(service, job)]
        job = run_job(
            service.http, {"y": y.tolist()}, rank=2, family="gaussian", draws=25, warmup=20
        )
        cells = json.dumps({"rows": [1234] * 2_000_000, "columns": [12] * 2_000_000}).encode()
        rows.append(measure_post(service, "2,000,000 predictions", f"{job}/predictions", cells))
        for mb in (10, 100):
            for name, body in generate_json_bodies(mb):
                rows.append(measure_post(service, f"JSON of {name}", "/v1/datasets", body))
    columns = ["request", "size_mb", "status", "before_mb", "peak_mb"]
    report_table(pd.DataFrame(rows, columns=columns), arguments.out, "memory")
