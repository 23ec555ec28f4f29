"""The time of every query on simulated tables, beside that of --revision."""

import time
from argparse import Namespace
from pathlib import Path

import pandas as pd

from benchmarks.common import compute_geometric_mean, report_table
from benchmarks.regression.support import queries_tables
from benchmarks.regression.support.environments import (
    Environment,
    get_working_tree,
    hash_files,
    prepare_revision,
    select_names,
)

MIN_COMPLETED_SPEEDUP = 4


def time_queries(environment: Environment, tables: list[str], is_baseline: bool) -> pd.Series:
    """Return seconds by table, interface and query. `started` keeps them out of the cache."""
    digest = hash_files([Path(queries_tables.__file__)])[:8]
    cases = {
        table: {
            "table": table,
            "result_path": str(environment.cache_directory / "queries" / f"{table}-{digest}.npz"),
            "is_baseline": is_baseline,
            "started": time.time(),
        }
        for table in tables
    }
    seconds = {}
    for table, output in environment.run_cases("queries_cases", cases).items():
        if "crash" in output:
            raise SystemExit(f"{environment.name} failed on {table}:\n{output['crash']}")
        for interface, timings in output.items():
            seconds |= {(table, interface, query): value for query, value in timings.items()}
    return pd.Series(seconds).rename_axis(["table", "interface", "query"])


def run(arguments: Namespace) -> bool:
    tables = select_names(queries_tables.TABLES, arguments.only)
    baseline = time_queries(prepare_revision(arguments.revision, arguments.out), tables, True)
    seconds = time_queries(get_working_tree(arguments.out), tables, False)
    timings = seconds.drop("fit", level="query").to_frame("seconds").assign(baseline=baseline)
    timings = timings.assign(speedup=timings.baseline / timings.seconds).reset_index()
    report_table(timings, arguments.out, "queries")

    by_query = timings.groupby(["interface", "query"], sort=False).agg(
        speedup=("speedup", compute_geometric_mean),
        min_speedup=("speedup", "min"),
        max_seconds=("seconds", "max"),
    )
    report_table(by_query.reset_index(), arguments.out, "queries-summary")

    completed = timings.query("interface == 'Python' and query == 'completed'")
    fit_seconds = seconds.xs("fit", level="query").to_numpy()
    completed = completed.assign(fit=fit_seconds, fraction_of_fit=completed.seconds / fit_seconds)
    report_table(completed, arguments.out, "queries-completed")
    is_fast = compute_geometric_mean(completed.speedup) >= MIN_COMPLETED_SPEEDUP
    return is_fast and bool(completed.fraction_of_fit.max() <= 1)
