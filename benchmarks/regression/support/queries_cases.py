"""Time every query on one simulated table, through Python, the command line and HTTP.

Python is measured in CPU time, and the other two, which use other processes, in wall time.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sidefill
from benchmarks.regression.support.queries_tables import TABLES
from benchmarks.regression.support.reading_service import get_service

SAMPLED_CELLS = 500_000  # The time of a larger matrix is extrapolated from its first rows.
PAIR_COUNT, NEW_ROW_COUNT, NEW_ROW_VALUES = 10_000, 20, 8
MAX_IMPUTED_CELLS = 4e6
REPEATED_SECONDS = 0.2  # A faster query takes the minimum of three runs.
REMOTE_TABLES = "counts", "small_gaussian"  # also queried by the command line and HTTP
REMOTE_QUERIES = "ranking", "effects", "next", "patterns", "imputations"


def measure_seconds(
    function: Callable[[], object], clock: Callable[[], float] = time.process_time
) -> float:
    timings: list[float] = []
    while len(timings) < 3 and min(timings, default=0) < REPEATED_SECONDS:
        start = clock()
        function()
        timings.append(clock() - start)
    return min(timings)


def measure_matrix_seconds(query: Callable[..., object], shape: tuple[int, int]) -> float:
    row_count = min(SAMPLED_CELLS // shape[1], shape[0])
    return measure_seconds(partial(query, rows=slice(row_count))) * shape[0] / row_count


def time_python_queries(
    result: sidefill.Result, x: pd.DataFrame | None, is_baseline: bool
) -> dict[str, float]:
    rng, first_row = np.random.default_rng(0), result.completed(rows=slice(1)).median
    rows = result.patterns(1).rows.mean.index.tolist()
    columns, shape = first_row.select_dtypes("number").columns.tolist(), (len(rows), first_row.size)
    over = columns[:1] if result.column_scales == "separate" else None
    blocks = [{"rows": rows[start::2], "columns": over} for start in (0, 1)]
    pairs = [rng.choice(ids, min(PAIR_COUNT, np.prod(shape))).tolist() for ids in (rows, columns)]
    values = first_row[columns[:NEW_ROW_VALUES]]
    observed = pd.concat([values.set_axis([f"new{index}"]) for index in range(NEW_ROW_COUNT)])
    new = {"observed": observed}
    if x is not None:
        new["new_rows"] = x[:NEW_ROW_COUNT].set_axis(observed.index)
    imputation_count = int(np.clip(MAX_IMPUTED_CELLS / np.prod(shape), 1, 20))
    queries = {
        "ranking": partial(result.ranking, over=over),
        "contrasts": partial(result.contrasts, *blocks),
        "effects": result.effects,
        "next": result.next,
        "patterns": result.patterns,
        "imputations": partial(result.imputations, imputation_count),
        "top": partial(result.top, column=columns[0]),
        "predict": partial(result.predict, *pairs),
        "new rows": partial(result.predict, observed.index, columns, every_pair=True, **new),
    }
    seconds = {}
    for name, query in queries.items():
        # The release fails an assertion in `effects` of a field book with a plot covariate.
        with suppress(AssertionError) if is_baseline else nullcontext():
            seconds[name] = measure_seconds(query)
    seconds["fitted"] = measure_matrix_seconds(result.fitted, shape)
    if is_baseline:
        return seconds | {"completed": measure_matrix_seconds(result.completed, shape)}
    return seconds | {"completed": measure_seconds(result.completed)}


def time_commands(result_path: Path) -> dict[str, float]:
    program = Path(sys.executable).with_name("sidefill")
    run_command = partial(subprocess.run, env={}, capture_output=True, check=True)
    return {
        name: measure_seconds(partial(run_command, [program, name, result_path]), time.perf_counter)
        for name in REMOTE_QUERIES
    }


def time_requests(y: pd.DataFrame) -> dict[str, float]:
    http = get_service().http
    body = {"y": y.astype(object).where(y.notna(), None).to_numpy().tolist()}
    dataset_id = http.post("/v1/datasets", json=body).raise_for_status().json()["id"]
    response = http.post("/v1/jobs", json={"dataset_id": dataset_id, "options": {"seed": 0}})
    job_path = response.raise_for_status().headers["location"]
    while http.get(job_path).json()["status"] in ("queued", "running"):
        time.sleep(0.1)

    def request_query(name: str) -> None:
        http.get(f"{job_path}/{name}").raise_for_status()

    request_query("result")  # It starts the process pool.
    names = *REMOTE_QUERIES, "fitted", "completed"
    return {
        name: measure_seconds(partial(request_query, name), time.perf_counter) for name in names
    }


def run_case(case: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Return seconds by interface and query. The baseline's fit is not timed, and so is reused."""
    arguments = TABLES[case["table"]](np.random.default_rng(0))
    result_path, fit_seconds = Path(case["result_path"]), {}
    if not (case["is_baseline"] and result_path.exists()):
        start = time.process_time()
        result = sidefill.fit(**arguments, seed=0)
        fit_seconds = {"fit": time.process_time() - start}
        result_path.parent.mkdir(parents=True, exist_ok=True)
        result.save(result_path)
    result = sidefill.Result.load(result_path)
    seconds = {
        "Python": fit_seconds | time_python_queries(result, arguments.get("x"), case["is_baseline"])
    }
    if case["table"] in REMOTE_TABLES:
        seconds |= {"command": time_commands(result_path), "HTTP": time_requests(arguments["y"])}
    return seconds
