"""The wall time of `sidefill fit` with all its files, and of the workbook, beside --revision."""

import json
import subprocess
import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import compute_geometric_mean, report_table
from benchmarks.regression.support.environments import (
    Environment,
    get_working_tree,
    prepare_revision,
    select_names,
)
from benchmarks.regression.support.queries_tables import TABLES

LARGE_TABLES = "ratings", "amounts", "binary", "bilinear", "frame", "counts"
SMALL_TABLE = """variety,dry,mild,wet,soaked
ada,4.0,5.1,6.0,
bea,3.1,,5.0,6.0
cyd,6.0,7.0,,9.1
dot,,3.0,4.1,5.0
eve,5.0,6.1,6.9,8.0
fay,1.0,2.0,2.9,4.0
"""
SMALL_TABLE_RUNS = 5
MIN_COMMAND_SPEEDUP, MIN_WORKBOOK_SPEEDUP, MIN_SMALL_TABLE_SPEEDUP = 2.5, 4, 2.2 / 1.2
# Each script prints the seconds of one step last.
_COMMAND_SCRIPT = """
import atexit, time, sidefill
from sidefill_cli.main import main
def time_fit(*arguments, **options):
    del sidefill.fit
    fit = sidefill.fit  # which the package imports on first use
    start = time.perf_counter()
    result = fit(*arguments, **options)
    atexit.register(print, time.perf_counter() - start)
    return result
sidefill.fit = time_fit
main()
"""
_WORKBOOK_SCRIPT = """
import sys, time, sidefill
result = sidefill.Result.load(sys.argv[1])
start = time.perf_counter()
result.write_workbook(sys.argv[2])
print(time.perf_counter() - start)
"""


def write_table(name: str, directory: Path) -> list[str]:
    """Return the arguments of `sidefill fit` for a simulated table."""
    arguments = []
    for key, value in TABLES[name](np.random.default_rng(0)).items():
        if not isinstance(value, pd.DataFrame):
            arguments += ["--option", f"{key}={json.dumps(value)}"]
            continue
        table = value.round(4).add_prefix("c" if key == "z" else "r", axis=0)
        if pd.api.types.is_integer_dtype(table.columns):
            table = table.add_prefix("c" if key == "y" else key)
        table.to_csv(path := directory / f"{key}.csv", index_label="id")
        arguments += [str(path)] if key == "y" else [f"--{key}", str(path)]
    return arguments


def run_script(
    environment: Environment, script: str, *arguments: str | Path
) -> tuple[float, float]:
    """Return the seconds of the process, and those that it prints. Bytecode is cached."""
    cache = f"pycache_prefix={environment.cache_directory / 'bytecode'}"
    start = time.perf_counter()
    output = subprocess.check_output([environment.python, "-IX", cache, "-c", script, *arguments])
    return time.perf_counter() - start, float(output.split()[-1])


def time_command(
    environment: Environment, arguments: list[str], directory: Path
) -> tuple[float, float]:
    options = "--seed", "0", "--out", str(directory)
    return run_script(environment, _COMMAND_SCRIPT, "fit", *arguments, *options)


def measure_outputs(
    environment: Environment, arguments: list[str], is_baseline: bool
) -> dict[str, float]:
    """The baseline's workbook is timed within its command, from the file before it.

    That saves a slow run, and omits any query that the report shares, which favors the baseline.
    """
    with TemporaryDirectory() as directory:
        result, workbook = Path(directory, "result.npz"), Path(directory, "sidefill.xlsx")
        command_seconds, fit_seconds = time_command(environment, arguments, Path(directory))
        workbook_seconds = np.nan
        if workbook.exists() and is_baseline:
            ages = [
                workbook.stat().st_mtime - path.stat().st_mtime for path in result.parent.iterdir()
            ]
            workbook_seconds = min(age for age in ages if age > 0)
        elif workbook.exists():  # A loaded result has no cached query, so this times them too.
            workbook_seconds = run_script(environment, _WORKBOOK_SCRIPT, result, workbook)[1]
        return {
            "command": command_seconds,
            "fit": fit_seconds,
            "workbook": workbook_seconds,
            "megabytes": result.stat().st_size / 1e6,
        }


def time_small_table(environments: list[Environment]) -> list[float]:
    with TemporaryDirectory() as directory:
        (path := Path(directory, "y.csv")).write_text(SMALL_TABLE)
        return [time_command(item, [str(path)], path.parent)[0] for item in environments]


def compare_small_table(environments: list[Environment], output_directory: Path) -> bool:
    timings = [time_small_table(environments) for _ in range(SMALL_TABLE_RUNS)]
    seconds, baseline = np.median(timings, axis=0)
    row = {"seconds": seconds, "baseline": baseline, "speedup": baseline / seconds}
    report_table(pd.DataFrame([row]), output_directory, "outputs-small")
    return bool(row["speedup"] >= MIN_SMALL_TABLE_SPEEDUP)


def compare_large_tables(
    environments: list[Environment], names: list[str], output_directory: Path
) -> bool:
    rows: list[dict[str, Any]] = []
    for name in names:
        with TemporaryDirectory() as directory:
            arguments = write_table(name, Path(directory))
            measures = measure_outputs(environments[0], arguments, is_baseline=False)
            baseline = measure_outputs(environments[1], arguments, is_baseline=True)
        rows.append({"table": name} | measures | {f"baseline_{k}": v for k, v in baseline.items()})
    table = pd.DataFrame(rows)
    report_table(table, output_directory, "outputs")
    ratios = {
        name: compute_geometric_mean(table[f"baseline_{name}"] / table[name])
        for name in ("command", "workbook", "megabytes")
    }
    report_table(pd.DataFrame([ratios]), output_directory, "outputs-ratios")
    is_workbook_slow = ratios["workbook"] < MIN_WORKBOOK_SPEEDUP or any(table.workbook > table.fit)
    return ratios["command"] >= MIN_COMMAND_SPEEDUP and not is_workbook_slow


def run(arguments: Namespace) -> bool:
    names = select_names(["small", *LARGE_TABLES], arguments.only)
    baseline = prepare_revision(arguments.revision, arguments.out)
    environments = [get_working_tree(arguments.out), baseline]
    time_small_table(environments)  # to compile the bytecode
    has_passed = "small" not in names or compare_small_table(environments, arguments.out)
    if large_names := [name for name in names if name != "small"]:
        has_passed &= compare_large_tables(environments, large_names, arguments.out)
    return has_passed
