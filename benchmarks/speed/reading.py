"""The time to read 2 million cells of CSV as a data set, beside pyarrow's time to parse them."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv

from benchmarks.common import report_table
from benchmarks.regression.support.environments import select_names
from sidefill.ingest.pipeline import read_dataset

CELL_COUNT = 2_000_000
REPEAT_COUNT = 7
TITLE = "Yield trial, north, 2024\n"


def simulate_wide_table(column_count: int) -> pd.DataFrame:
    rng, row_count = np.random.default_rng(0), CELL_COUNT // column_count
    table = pd.DataFrame(rng.normal(5, 1, (row_count, column_count)))
    table = table.mask(rng.random(table.shape) < 0.2).add_prefix("site")
    return table.add_prefix("line", axis=0).rename_axis("line")


def generate_files() -> Iterator[tuple[str, str]]:
    tall = simulate_wide_table(100)
    rounded = tall.round(3)
    yield "wide, 100 columns", rounded.to_csv()
    yield "wide, 1,000 columns", simulate_wide_table(1000).round(3).to_csv()
    yield "wide, with a title", TITLE + rounded.to_csv()
    yield "wide, with censored values", rounded.astype(object).mask(rounded < 3.5, "<3.5").to_csv()
    yield "wide, 16 digits", tall.to_csv()
    rng, sizes = np.random.default_rng(0), {"user": 20_000, "item": 5000, "rating": 5}
    ratings = {name: 1 + rng.integers(size, size=CELL_COUNT // 3) for name, size in sizes.items()}
    yield "long", pd.DataFrame(ratings).to_csv(index=False)


def measure_seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def parse_with_pyarrow(content: bytes) -> None:
    options = csv.ReadOptions(skip_rows=int(content.startswith(TITLE.encode())))
    csv.read_csv(pyarrow.BufferReader(content), options)


def run(arguments: Namespace) -> None:
    rows = []
    files = dict(generate_files())
    for name in select_names(files, arguments.only):
        readers = [
            partial(read, files[name].encode()) for read in (parse_with_pyarrow, read_dataset)
        ]
        timings = [list(map(measure_seconds, readers)) for _ in range(REPEAT_COUNT)]
        baseline, seconds = np.median(timings, axis=0)
        rows.append(
            {"file": name, "pyarrow": baseline, "sidefill": seconds, "ratio": seconds / baseline}
        )
    report_table(pd.DataFrame(rows), arguments.out, "reading")
