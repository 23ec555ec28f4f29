"""CPU pinning, timing and result tables, for all benchmarks."""

import os
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from sidefill import TrustWarning
from sidefill.core.data import Problem
from sidefill.ingest.dataset import Dataset, Description, Labels
from sidefill.ingest.text.formatting import create_default_ids
from sidefill.schemas.datasets import Covariate


def build_dataset(problem: Problem) -> Dataset:
    rows, columns = (
        Labels(
            ids=create_default_ids(size),
            encoding=[
                Covariate(name=name, kind="number")
                for name in create_default_ids(0 if covariates is None else covariates.shape[1])
            ],
        )
        for size, covariates in zip(problem.observations.shape, (problem.x, problem.z), strict=True)
    )
    return Dataset(problem, Description(rows=rows, columns=columns, notes=[]))


@contextmanager
def pin_to_one_core() -> Iterator[None]:
    """Restrict this process to one core. It requires Linux."""
    os.sched_setaffinity(0, {max(cores := os.sched_getaffinity(0))})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def ignore_trust_warnings() -> None:
    """Fits with fixed options are not validated, and their warnings would bury the tables."""
    warnings.simplefilter("ignore", TrustWarning)


def measure_cpu_seconds[T](function: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return function(), time.process_time() - started


def get_peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def compute_geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def report_table(table: pd.DataFrame, output_directory: Path, name: str) -> None:
    table.to_csv(output_directory / f"{name}.csv", index=False)
    print(f"\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
