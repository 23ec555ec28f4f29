"""Run each result route's request at the extremes of its parameters, and measure its cost.

As a program, it takes a data directory and the limits, and prints estimates and costs as CSV.
"""

import io
import json
import os
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy import sparse

import sidefill
from harness.jobs import ROOT
from harness.processes import read_peak_mb
from sidefill.errors import InputError, TooLargeError
from sidefill.ingest.limits import Limits
from sidefill.schemas.report import FindingsRequest
from sidefill.storage.file_store import FileStore, StoredFile
from sidefill.storage.local import LocalStorage
from sidefill_service import downloads, result_bodies
from sidefill_service.open_results import ResultSource
from sidefill_service.result_bodies import run_query
from sidefill_service.result_parameters import (
    CompletedParameters,
    FilledParameters,
    ImputationsParameters,
    MatrixParameters,
)

# Row count, column count and family, at full size.
SHAPES = {
    "square": (6000, 3700, "count"),
    "tall": (200_000, 10, "gaussian"),
    "wide": (30, 100_000, "gaussian"),
}
RESULT_KEY = "results/edges.1.npz"


def fit_simulated_table(shape, cell_fraction):
    rng, (n, q, family) = np.random.default_rng(0), SHAPES[shape]
    row_exponent = {"square": 0.5, "tall": 1, "wide": 0}[shape]
    n, q = int(n * cell_fraction**row_exponent), int(q * cell_fraction ** (1 - row_exponent))
    x, count = rng.normal(size=(n, 3)), 2 * (n + q)
    i, j = np.divmod(rng.choice(n * q, count, replace=False), q)
    signal = x[i, 0] * rng.normal(0, 0.4, q)[j] + rng.normal(0, 0.4, n)[i]
    values = rng.poisson(np.exp(1 + signal)) if family == "count" else rng.normal(signal, 0.3)
    options = {"family": family, "column_scales": "shared", "covariates": "linear", "rank": 4}
    options |= {"outliers": "keep", "chains": 2, "warmup": 10, "draws": 110, "seed": 0}
    with warnings.catch_warnings(action="ignore"):
        return sidefill.fit(sparse.coo_array((values, (i, j)), (n, q)), x, **options)


def build_edge_cases(rows, columns, covariates, directory):
    """Map each case's name to a task, and its arguments after the source.

    A callable argument is replaced by its return value, so that large bodies are built lazily.
    """

    def write_body(build_body):
        path = directory / "body.json"
        path.write_text(json.dumps(build_body()))
        return path

    def build_new_rows(count):
        return {f"new{index}": [0.1] * len(covariates) for index in range(count)}

    def build_observations():
        return {row: dict.fromkeys(columns[:50], 1) for row in build_new_rows(2000)}

    def write_table():
        path = directory / "y.csv"
        path.write_text("1,2\n3,\n")
        return path

    one_cell = {"rows": "new0", "columns": columns[0]}
    all_pairs = {"rows": rows[:2000], "columns": columns[:1000], "every_pair": True, "above": 1}
    first_block = slice(0, min(max(1_000_000 // len(columns), 1), len(rows)))
    signs = [-1] + [1] * (len(columns) - 1)
    workbook_rows = max(500_000 // len(columns), 1)
    cases = {
        "result": (result_bodies.build_summary, 0.9999),
        "report": (downloads.build_report, FindingsRequest(purpose="choose", against=rows[:50])),
        "findings explain": (downloads.build_overview, FindingsRequest(purpose="explain")),
        "findings fill": (downloads.build_overview, FindingsRequest(purpose="fill")),
        "draws": (downloads.export_draws, directory / "draws.nc"),
        "filled": (
            downloads.build_filled_file,
            write_table,
            FilledParameters(statistic="median"),
            LocalStorage(directory),
            directory / "filled",
        ),
        "completed xlsx": (downloads.build_workbook, CompletedParameters(row_limit=workbook_rows)),
        "completed xlsx, one row": (downloads.build_workbook, CompletedParameters(row_limit=1)),
        "completed csv": (
            result_bodies.build_matrix_block,
            "completed",
            MatrixParameters(format="csv", statistic="all", with_median=True),
            first_block,
            True,
        ),
    }
    for kind in ("completed", "fitted", "coefficients"):
        cases[kind] = result_bodies.build_matrix_page, kind, MatrixParameters(level=0.9999)
    for count in (1, 200):
        parameters = ImputationsParameters(count=count)
        cases[f"imputations {count}"] = result_bodies.build_imputations_page, parameters
        cases[f"imputations {count}, mice"] = downloads.build_mice_csv, parameters
    # Each case's name starts with that of its query.
    for name, build_body in {
        "predictions pairs": lambda: all_pairs,
        "predictions new": lambda: one_cell | {"new_rows": build_new_rows(100_000)},
        "predictions observed": lambda: (
            one_cell | {"new_rows": build_new_rows(2000), "observed": build_observations()}
        ),
        "contrasts all": lambda: {"first": {}, "second": {"rows": rows[1:]}},
        "contrasts new": lambda: {
            "first": {"rows": [*build_new_rows(10_000)]},
            "second": {},
            "new_rows": build_new_rows(10_000),
        },
    }.items():
        cases[name] = run_query, name.split()[0], {}, partial(write_body, build_body)
    for name, fields in {
        "suspects": {},
        "ranking": {"limit": 2**31, "top": 2**31, "against": rows[0]},
        "ranking negative": {"weights": signs},
        "ranking future": {"side": "columns", "future": True},
        "effects": {"limit": 100},
        "means": {},
        "comparisons": {},
        "variances": {},
        "next": {"limit": 2000},
        "next best": {"goal": "best", "weights": signs},
        "patterns": {"count": 20, "centre": "both"},
        "top row": {"row": rows[0], "limit": 10_000},
        "top column": {"column": columns[0], "limit": 10_000},
    }.items():
        cases[name] = run_query, name.split()[0], fields
    return cases


@dataclass(frozen=True)
class RecordingLimits(Limits):
    estimates: list | None = None

    def check_cost(self, seconds, byte_count, advice):
        self.estimates.append((seconds, byte_count / 1e6))
        super().check_cost(seconds, byte_count, advice)


def measure_cases(directory, max_seconds, max_mb):
    limits = RecordingLimits(request_seconds=max_seconds, request_bytes=1e6 * max_mb, estimates=[])
    source = ResultSource(StoredFile(FileStore(directory), RESULT_KEY), limits)
    labels = source.open_fit(lambda _: (0, 0)).description
    cases = build_edge_cases(labels.rows.ids, labels.columns.ids, labels.rows.encoding, directory)
    for name, (task, *arguments) in cases.items():
        arguments = [argument() if callable(argument) else argument for argument in arguments]
        limits.estimates.clear()
        Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
        start_seconds, start_mb = time.process_time(), psutil.Process().memory_info().rss / 1e6
        is_refused = False
        try:
            task(source, *arguments)
        except InputError as error:
            is_refused = isinstance(error, TooLargeError)
        assert limits.estimates, name
        usage = time.process_time() - start_seconds, read_peak_mb(os.getpid()) - start_mb
        yield name, is_refused, *np.max(limits.estimates, axis=0), *usage


def measure_in_subprocess(directory, shape, cell_fraction, max_seconds, max_mb, preexec_fn=None):
    (directory / "results").mkdir()
    fit_simulated_table(shape, cell_fraction).save(directory / RESULT_KEY)
    command = map(str, [sys.executable, "-m", __name__, directory, max_seconds, max_mb])
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
    process = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, preexec_fn=preexec_fn)
    assert process.returncode == 0, process.stderr.decode()
    return pd.read_csv(io.BytesIO(process.stdout))


if __name__ == "__main__":
    measurements = measure_cases(Path(sys.argv[1]), *map(float, sys.argv[2:]))
    names = ["request", "refused", "seconds", "mb", "used_seconds", "used_mb"]
    pd.DataFrame(measurements, columns=names).round(2).to_csv(sys.stdout, index=False)
