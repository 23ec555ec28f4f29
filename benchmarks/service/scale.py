"""Time, memory and accuracy of large fits through a service with default settings.

A case with over 10 million observations runs only if `--only` names it.
"""

import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, suppress
from fnmatch import fnmatch
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import psutil

from benchmarks.common import report_table
from benchmarks.large_tables import LargeTable
from harness.jobs import expect_json
from harness.processes import Service
from sidefill.system.machine import count_usable_cores

CASES = {
    "covariates-1m": LargeTable((20_000, 5000), 1_000_000, "gaussian", "parquet", 20),
    "covariates-10m": LargeTable((70_000, 10_000), 10_000_000, "gaussian", "parquet", 20),
    "ratings-10m": LargeTable((48_000, 18_000), 10_000_000, "ratings", "parquet"),
    "dense-10m": LargeTable((5000, 2000), 9_990_000, "gaussian", "npy"),
    "ratings-30m": LargeTable((480_000, 18_000), 30_000_000, "ratings", "csv"),
    "ratings-100m": LargeTable((480_000, 18_000), 100_000_000, "ratings", "parquet"),
    "ratings-csv-100m": LargeTable((480_000, 18_000), 100_000_000, "ratings", "csv"),
    "gaussian-100m": LargeTable((480_000, 18_000), 100_000_000, "gaussian", "parquet"),
    "dense-100m": LargeTable((20_000, 5000), 99_990_000, "gaussian", "npy"),
}
_MAX_DEFAULT_OBSERVATIONS = 10_000_000
_MAX_OBSERVATIONS_FOR_ALL_QUERIES = 1_000_000
_MAX_SECONDS, _MAX_MEGABYTES = 20 * 60, 12_000
_POLL_SECONDS = 0.2


class StageLog:
    """Prints each stage's time, and the peak of the processes' summed resident memory."""

    def __init__(self, service: Service) -> None:
        self.rows: list[dict] = []
        self._service, self._name, self._peak_bytes = service, "", 0
        self._start_time = time.perf_counter()
        self._is_stopped = threading.Event()
        self._thread = threading.Thread(target=self._sample_memory)

    def __enter__(self) -> StageLog:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.start_stage("")
        self._is_stopped.set()
        self._thread.join()

    def start_stage(self, name: str) -> None:
        if name == self._name:
            return
        seconds = time.perf_counter() - self._start_time
        if self._name:
            megabytes = max(self._peak_bytes, self._read_memory()) / 1e6
            self.rows.append({"stage": self._name, "seconds": seconds, "peak_mb": megabytes})
            print(f"{self._name}: {seconds:.1f} s, {megabytes:,.0f} MB", flush=True)
        self._name, self._peak_bytes, self._start_time = name, 0, self._start_time + seconds

    def _read_memory(self) -> int:
        byte_count = 0
        for process in self._service.list_processes():
            with suppress(psutil.Error):
                byte_count += process.memory_info().rss
        return byte_count

    def _sample_memory(self) -> None:
        while not self._is_stopped.wait(_POLL_SECONDS):
            byte_count = self._read_memory()
            self._peak_bytes = max(self._peak_bytes, byte_count)


def upload_and_fit(http: httpx.Client, directory: Path, log: StageLog) -> str:
    """Return the job's path."""
    log.start_stage("upload and reading")
    with ExitStack() as stack:
        paths = directory.glob("[xyz].*")
        files = {path.stem: stack.enter_context(path.open("rb")) for path in paths}
        dataset = expect_json(http.post("/v1/datasets", files=files), 201)
    log.start_stage("submission")
    response = http.post("/v1/jobs", json={"dataset_id": dataset["id"]})
    info, job = expect_json(response, 202), response.headers["location"]
    while info["status"] in ("queued", "running"):
        log.start_stage((info.get("progress") or {}).get("stage", "queued"))
        info = expect_json(http.get(f"{job}?wait=1"))
    assert info["status"] == "succeeded", info
    return job


def score_fit(http: httpx.Client, job: str, test: pd.DataFrame, log: StageLog) -> dict[str, object]:
    """`rmse` is against held-out values, and `oracle_rmse` is that of their true means."""
    log.start_stage("summary")
    summary = expect_json(http.get(f"{job}/result"))
    print(summary["diagnostics"], summary["verdict"]["reasons"], sep="\n", flush=True)
    scores = {}
    cells = {"rows": test["user"].tolist(), "columns": test["item"].tolist()}
    for interval, truth in (("credible", test["mean"]), ("predictive", test["value"])):
        log.start_stage(f"{len(test):,} predictions, {interval}")
        reply = expect_json(http.post(f"{job}/predictions", json=cells | {"interval": interval}))
        scores[f"{interval}_coverage"] = truth.between(reply["lower"], reply["upper"]).mean()
    return scores | {
        "rmse": np.sqrt(np.mean((test["value"] - reply["mean"]) ** 2)),
        "oracle_rmse": np.sqrt(np.mean((test["value"] - test["mean"]) ** 2)),
        "converged": summary["diagnostics"]["converged"],
        "verdict": summary["verdict"]["trust"],
    }


def build_queries(http: httpx.Client, job: str, table: LargeTable) -> dict[str, Callable]:
    def stream_csv() -> httpx.Response:
        with http.stream("GET", f"{job}/completed?format=csv") as response:
            assert sum(chunk.count(b"\n") for chunk in response.iter_bytes()) == table.shape[0] + 1
        return response

    routes, queries = ["top?column=7", "top?row=7", "completed"], {}
    if table.observation_count <= _MAX_OBSERVATIONS_FOR_ALL_QUERIES:
        routes += ["ranking", "effects", "next", "next?goal=best", "patterns", "imputations"]
        routes += ["report"]
        blocks = {"first": {"rows": ["7"]}, "second": {}}
        queries["contrasts"] = lambda: http.post(f"{job}/contrasts", json=blocks)
        queries["the whole CSV"] = stream_csv
    return {route: lambda route=route: http.get(f"{job}/{route}") for route in routes} | queries


def measure_case(name: str, output_directory: Path) -> dict[str, object]:
    table, directory = CASES[name], output_directory / "large-tables" / name
    table.write_files(directory)
    print(f"\n{name}", flush=True)
    with (
        tempfile.TemporaryDirectory() as service_directory,
        Service(Path(service_directory), workers=count_usable_cores()) as service,
        StageLog(service) as log,
    ):
        service.http.timeout, start_time = httpx.Timeout(None), time.perf_counter()
        job = upload_and_fit(service.http, directory, log)
        row = {"case": name, "fit_seconds": time.perf_counter() - start_time}
        print(f"From the upload to the result: {row['fit_seconds']:.0f} s", flush=True)
        row |= score_fit(service.http, job, pd.read_csv(directory / "test.csv"), log)
        print(row, flush=True)
        for query, send_request in build_queries(service.http, job, table).items():
            log.start_stage(query)
            if (response := send_request()).is_error:
                row["failed_query"] = query
                print(f"{query} failed: {response.text}", flush=True)
    report_table(stages := pd.DataFrame(log.rows), output_directory, f"scale-{name}")
    return row | {"peak_mb": stages["peak_mb"].max()}


def run(arguments: Namespace) -> bool:
    defaults = [key for key in CASES if CASES[key].observation_count <= _MAX_DEFAULT_OBSERVATIONS]
    globs = arguments.only or defaults
    if not (names := [name for name in CASES if any(fnmatch(name, glob) for glob in globs)]):
        raise SystemExit(f"--only matches no case. The cases are {', '.join(CASES)}.")
    table = pd.DataFrame([measure_case(name, arguments.out) for name in names])
    report_table(table, arguments.out, "scale")
    is_within_limits = (table["fit_seconds"] <= _MAX_SECONDS) & (table["peak_mb"] <= _MAX_MEGABYTES)
    return bool(is_within_limits.all()) and "failed_query" not in table
