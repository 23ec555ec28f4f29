"""Send each route its most expensive request, on Linux, and compare estimated and actual costs."""

import tempfile
from argparse import Namespace
from pathlib import Path

import pandas as pd

from benchmarks.common import report_table
from benchmarks.regression.support.environments import select_names
from harness import edges
from sidefill.jobs.settings import ServiceSettings


def measure_shape(shape: str) -> pd.DataFrame:
    limits = ServiceSettings()
    with tempfile.TemporaryDirectory() as directory:
        costs = edges.measure_in_subprocess(
            Path(directory), shape, 1, limits.max_request_seconds, limits.max_request_memory_mb
        )
    return costs.assign(shape=shape)


def run(arguments: Namespace) -> None:
    report_table(
        pd.concat(map(measure_shape, select_names(edges.SHAPES, arguments.only))),
        arguments.out,
        "edges",
    )
