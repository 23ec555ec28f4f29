"""Fit a real data set with default options, and score it on its held-out cells."""

import io
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sidefill import Result, fit

# The ends of these intervals are the quantiles at the midpoints of 20 equal steps of probability.
INTERVAL_LEVELS = np.linspace(0.95, 0.05, 10).round(2)
# For each field book, the columns that identify an environment, and those that locate a plot.
FIELD_BOOKS = {
    "corn_lattice": (["county"], ["rep", "block", "row", "col"]),
    "oats": (["loc", "year"], ["block"]),
    "soy": (["loc", "year"], ["rep"]),
}


@dataclass(frozen=True)
class Split:
    training: Any
    """Y without the held-out values, as `fit` takes it."""
    held_out: pd.DataFrame
    """`row`, `column` and `value`, with `scale` in a wide table and any context in a long one."""
    is_long: bool = False


def read_text_table(path: Path, **options: Any) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False, **options)


def split_wide_table(directory: Path, is_frame: bool) -> Split:
    table = read_text_table(directory / "y.csv")
    table = table.set_index(table.columns[0])
    if (directory / "holdout.csv").exists():
        cells = read_text_table(directory / "holdout.csv")
        rows = np.array([table.index.get_loc(row_id) for row_id in cells["row"]])
        columns = np.array([table.columns.get_loc(column_id) for column_id in cells["column"]])
    else:
        rows, columns = np.nonzero(np.loadtxt(directory / "holdout_cells.csv", delimiter=","))
    is_held_out = np.zeros(table.shape, bool)
    is_held_out[rows, columns] = True
    text = table.mask(is_held_out, "").to_csv()
    frame = pd.read_csv(io.StringIO(text), index_col=0)
    held_out = pd.DataFrame({"row": table.index[rows], "column": table.columns[columns]})
    held_out["value"] = table.to_numpy()[rows, columns]
    held_out["scale"] = held_out["column"].map(frame.std(numeric_only=True))  # NaN for categories
    return Split(frame if is_frame else io.StringIO(text), held_out[held_out["value"] != ""])


def split_long_table(directory: Path) -> Split:
    table, cells = (read_text_table(directory / name) for name in ("y.csv", "holdout.csv"))
    is_held_out = pd.MultiIndex.from_frame(table[["row", "column"]]).isin(
        pd.MultiIndex.from_frame(cells)
    )
    text = table.assign(value=table["value"].mask(is_held_out, "")).to_csv(index=False)
    return Split(io.StringIO(text), table[is_held_out], is_long=True)


def split_field_book(directory: Path) -> Split:
    environment, context = FIELD_BOOKS[directory.name]
    book = pd.read_csv(directory / "y.csv")
    is_held_out = pd.read_csv(directory / "holdout.csv")["plots"] == 1
    plots = book[is_held_out & book["yield"].notna()]
    column_ids = plots[environment].astype(str).agg("/".join, axis=1)
    if book.columns[-1] != "yield":  # With several traits, a column id ends in the trait.
        column_ids += "/yield"
    held_out = pd.DataFrame({"row": plots["gen"], "column": column_ids, "value": plots["yield"]})
    held_out = held_out.join(plots[context].add_prefix("context:"))
    return Split(book[~is_held_out], held_out, is_long=True)


def split_dataset(directory: Path) -> Split:
    if directory.parent.name == "trials":
        return split_field_book(directory)
    if list(read_text_table(directory / "y.csv", nrows=0)) == ["row", "column", "value"]:
        return split_long_table(directory)
    return split_wide_table(directory, is_frame=directory.parent.name == "frames")


def predict_cells(result: Result, cells: pd.DataFrame, is_long: bool, level: float) -> np.ndarray:
    """Return the cells' means, and the lower and upper ends of their predictive intervals."""
    if is_long:
        context = cells.filter(like="context:").rename(columns=lambda name: name.partition(":")[2])
        predictions = result.predict(
            cells["row"], cells["column"], context=context, interval="predictive", level=level
        )
        return predictions[["mean", "lower", "upper"]].to_numpy(float).T
    completed = result.completed(level)
    rows = completed.mean.index.astype(str).get_indexer(cells["row"])
    columns = completed.mean.columns.astype(str).get_indexer(cells["column"])
    if min(rows.min(), columns.min()) < 0:
        raise ValueError("The completed table lacks the row or column of a held-out cell.")
    frames = completed.mean, completed.lower, completed.upper
    return np.array([frame.to_numpy()[rows, columns] for frame in frames], float)


def compute_crps(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Integrate twice the pinball loss. `lower` and `upper` are INTERVAL_LEVELS × values."""
    probabilities = np.concatenate([1 - INTERVAL_LEVELS, 1 + INTERVAL_LEVELS])[:, None] / 2
    errors = values - np.concatenate([lower, upper])
    return 2 * np.mean(errors * (probabilities - (errors < 0)), axis=0)


def score_numbers(result: Result, cells: pd.DataFrame, is_long: bool, scales: Any) -> dict:
    values = cells["value"].to_numpy(float)
    predictions = [predict_cells(result, cells, is_long, level) for level in INTERVAL_LEVELS]
    means, lower, upper = np.stack(predictions, axis=1)
    tolerance = 1e-9 * np.abs(values)  # The ends of a discrete interval are possible values.
    return {
        "rmse": np.sqrt(np.mean(((means[0] - values) / scales) ** 2)),
        "crps": np.mean(compute_crps(values, lower, upper) / scales),
        "coverage": np.mean((lower[0] <= values + tolerance) & (values - tolerance <= upper[0])),
    }


def score_categories(result: Result, cells: pd.DataFrame) -> dict:
    distributions = result.predict(cells["row"], cells["column"])["chances"]
    scores = [
        1 - 2 * distribution.get(value, 0) + np.sum(np.square(list(distribution.values())))
        for distribution, value in zip(distributions, cells["value"], strict=True)
    ]
    return {"brier": np.mean(scores)}


def run_case(case: Mapping[str, Any]) -> dict[str, Any]:
    directory = Path(case["directory"])
    split = split_dataset(directory)
    x, z = (path if (path := directory / f"{name}.csv").exists() else None for name in "xz")
    cpu_start, wall_start = time.process_time(), time.perf_counter()
    result = fit(split.training, x, z, seed=case["seed"], progress=False)
    cpu_seconds, wall_seconds = time.process_time() - cpu_start, time.perf_counter() - wall_start
    output = {
        "model": result.model,
        "converged": result.diagnostics.converged,
        "cpu_seconds": cpu_seconds,
        "wall_seconds": wall_seconds,
        "ess_per_second": result.diagnostics.ess_bulk_median / cpu_seconds,
    }
    cells = split.held_out if "scale" in split.held_out else split.held_out.assign(scale=1.0)
    numbers, categories = cells[cells["scale"].notna()], cells[cells["scale"].isna()]
    if len(numbers):
        scales = numbers["scale"].to_numpy() if case["has_mixed_units"] else 1.0
        output |= score_numbers(result, numbers, split.is_long, scales)
    if len(categories):
        output |= score_categories(result, categories)
    return output
