"""The real data sets, their splits, and default fits of them.

A data set's directory holds y.csv, holdout.csv (row, column) and any x.csv and z.csv.
"""

from argparse import Namespace
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.regression.support.environments import select_names
from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.preprocessing.column_scaler import ColumnScaler
from sidefill.fitting.run import fit_dataset
from sidefill.ingest.dataset import Dataset
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.options import FitOptions
from sidefill.stored_fit import StoredFit

HOLDOUT_FRACTION = 0.2
MIXED_UNIT_DATASETS = ("kola", "lapaloma", "mice_traits")  # whose errors are in each column's sd


def select_datasets(arguments: Namespace, *groups: str, names: Container[str] = ()) -> list[Path]:
    """Return the data sets in `groups` that match `--only`, and `names` unless it is empty."""
    candidates = [
        f"{group}/{path.parent.name}"
        for group in groups
        for path in sorted(arguments.data.glob(f"{group}/*/y.csv"))
        if not names or path.parent.name in names
    ]
    return [arguments.data / name for name in select_names(candidates, arguments.only)]


def load_dataset(directory: Path) -> Dataset:
    return read_dataset(
        *(path if (path := directory / f"{n}.csv").exists() else None for n in "yxz")
    )


def build_holdout_mask(directory: Path, dataset: Dataset, kind: str, split_index: int) -> Array:
    """Return the mask of held-out observations. `kind` is `holdout`, `random` or `rows`.

    Split 0 of `rows` is read from holdout_rows.csv.
    """
    observations, labels = dataset.problem.observations, dataset.description
    if kind == "holdout":
        holdout = pd.read_csv(directory / "holdout.csv", dtype=str, keep_default_na=False)
        cells = holdout["row"].map(labels.rows.position) * observations.shape[1]
        cells += holdout["column"].map(labels.columns.position)
        return np.isin(observations.rows * observations.shape[1] + observations.columns, cells)
    if (kind, split_index) == ("rows", 0):
        holdout = pd.read_csv(directory / "holdout_rows.csv", dtype=str)
        return np.isin(observations.rows, labels.rows.locate_ids(list(holdout["row"])))
    rng, size = (
        np.random.default_rng(1000 + split_index),
        len(observations) if kind == "random" else observations.shape[0],
    )
    is_held_out = rng.permutation(size) < HOLDOUT_FRACTION * size
    return is_held_out if kind == "random" else is_held_out[observations.rows]


def compute_error_scales(directory: Path, training: Observations) -> Array:
    """Return the divisor of each column's errors."""
    return (
        ColumnScaler.from_observations(training)[1]
        if directory.name in MIXED_UNIT_DATASETS
        else np.ones(training.shape[1])
    )


def fit_observations(dataset: Dataset, training: Observations, **options: Any) -> StoredFit:
    problem = replace(dataset.problem, observations=training)
    return fit_dataset(replace(dataset, problem=problem), FitOptions(**options), lambda _: None)


def impute_column_means(covariates: Array) -> Array:
    return np.where(np.isnan(covariates), np.nanmean(covariates, axis=0), covariates)


def compute_rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))
