"""Compare the accuracy, coverage and speed of default fits of real data with the baseline's."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import compute_geometric_mean, report_table
from benchmarks.real_sets import MIXED_UNIT_DATASETS
from benchmarks.regression.support.environments import (
    get_working_tree,
    hash_files,
    prepare_revision,
    select_names,
)

DATA_GROUPS = ("data", "hard", "frames", "trials")
SLOW_DATASETS = ("series/metro",)
ERROR_METRICS = ("rmse", "crps", "brier")
SPEED_METRICS = ("cpu_seconds", "wall_seconds", "ess_per_second")
MAX_ERROR_RATIO = 1.03
MAX_MEAN_ERROR_RATIO = 1.01
NOMINAL_COVERAGE = 0.95
MAX_COVERAGE_LOSS = 0.02
MAX_MEAN_SLOWDOWN = 1.05  # CPU time varies by a few percent between identical runs.


def list_cases(arguments: Namespace) -> dict[str, dict[str, Any]]:
    data_directory = arguments.data.resolve()
    names = [
        f"{group}/{path.parent.name}"
        for group in DATA_GROUPS
        for path in sorted(data_directory.glob(f"{group}/*/holdout.csv"))
    ]
    names += [name for name in SLOW_DATASETS if name in (arguments.only or [])]
    return {
        f"{name} seed={seed}": {
            "name": name,
            "seed": seed,
            "directory": str(data_directory / name),
            "has_mixed_units": name.startswith("frames/")
            or Path(name).name in (*MIXED_UNIT_DATASETS, "boys"),
            "digest": hash_files((data_directory / name).glob("*.csv")),  # Invalidates the cache.
        }
        for name in select_names(names, arguments.only)
        for seed in arguments.seeds
    }


def average_seeds(cases: Mapping[str, Any], outputs: Mapping[str, Any]) -> pd.DataFrame:
    """Return a row for each data set, with the mean of each metric over the seeds."""
    metrics = [*ERROR_METRICS, *SPEED_METRICS, "coverage", "converged"]
    runs = pd.DataFrame([cases[key] | outputs[key] for key in cases])
    runs = runs.reindex(columns=["name", "model", *metrics]).astype(dict.fromkeys(metrics, float))
    groups = runs.groupby("name")
    models = groups["model"].agg(lambda names: "+".join(sorted(set(names))))
    return groups[metrics].mean().assign(model=models)


def compute_ratios(baseline: pd.DataFrame, candidate: pd.DataFrame) -> pd.DataFrame:
    metrics = [*ERROR_METRICS, *SPEED_METRICS]
    return candidate[metrics] / baseline[metrics]


def find_violations(baseline: pd.DataFrame, candidate: pd.DataFrame) -> Iterator[str]:
    ratios = compute_ratios(baseline, candidate)
    mean_ratios = ratios.apply(compute_geometric_mean)
    for metric in ERROR_METRICS:
        for name, ratio in ratios[metric][baseline[metric].notna()].items():
            if not ratio <= MAX_ERROR_RATIO:  # A NaN fails too.
                yield f"{name}: the {metric} ratio is {ratio:.3f}, above {MAX_ERROR_RATIO}"
        if (ratio := mean_ratios[metric]) > MAX_MEAN_ERROR_RATIO:
            yield f"geometric mean: the {metric} ratio is {ratio:.3f}, above {MAX_MEAN_ERROR_RATIO}"
    min_coverage = baseline["coverage"].clip(upper=NOMINAL_COVERAGE) - MAX_COVERAGE_LOSS
    for name, coverage in candidate["coverage"][min_coverage.notna()].items():
        if not coverage >= min_coverage[name]:
            yield f"{name}: coverage is {coverage:.3f}, below {min_coverage[name]:.3f}"
    slowdowns = {
        "cpu_seconds": mean_ratios["cpu_seconds"],
        "ess_per_second": 1 / mean_ratios["ess_per_second"],
    }
    for metric, slowdown in slowdowns.items():
        if slowdown > MAX_MEAN_SLOWDOWN:
            yield f"geometric mean: {metric} is {slowdown:.3f} times worse"


def report_comparison(baseline: pd.DataFrame, candidate: pd.DataFrame, directory: Path) -> None:
    ratios = compute_ratios(baseline, candidate)
    ratios.loc["geometric mean"] = ratios.apply(compute_geometric_mean)
    for title, metrics, other_columns in (
        ("accuracy", ERROR_METRICS, ["coverage"]),
        ("speed", SPEED_METRICS, ["model", "converged"]),
    ):
        table = pd.DataFrame(index=ratios.index)
        for metric in metrics:
            table[metric], table[f"{metric}_ratio"] = candidate[metric], ratios[metric]
        for column in other_columns:
            table[column], table[f"baseline_{column}"] = candidate[column], baseline[column]
        report_table(table.reset_index(), directory, f"regression-{title}")


def run(arguments: Namespace) -> bool:
    cases = list_cases(arguments)
    environments = (
        prepare_revision(arguments.revision, arguments.out),
        get_working_tree(arguments.out),
    )
    outputs = [environment.run_cases("fits_cases", cases) for environment in environments]
    crashes = {
        key: f"{key} crashed in {environment.name}:\n{output['crash']}"
        for environment, outputs_by_key in zip(environments, outputs, strict=True)
        for key, output in outputs_by_key.items()
        if "crash" in output
    }
    violations = list(crashes.values())
    if finished_cases := {key: case for key, case in cases.items() if key not in crashes}:
        baseline, candidate = (average_seeds(finished_cases, output) for output in outputs)
        report_comparison(baseline, candidate, arguments.out)
        violations += find_violations(baseline, candidate)
    print(*violations, sep="\n")
    print(f"fits: {len(violations)} failures in {len(cases)} runs beside {arguments.revision}")
    return not violations
