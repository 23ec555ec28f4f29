"""The effect of side information: on held-out rows, and when noisy, incomplete or sparse."""

import multiprocessing
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import sidefill
from benchmarks.common import build_dataset, get_peak_megabytes, report_table
from benchmarks.real_sets import (
    build_holdout_mask,
    compute_error_scales,
    compute_rms,
    fit_observations,
    impute_column_means,
    load_dataset,
)
from sidefill.core.arrays import Array
from sidefill.core.selection.scoring import HoldoutPredictions
from sidefill.ingest.dataset import Dataset

# The continuous sets with an X. Those with few rows are split more often.
ROW_SPLIT_COUNTS = {
    "mice_traits": 1,
    "kola": 1,
    "wheat599": 2,
    "yeast_cell_cycle": 2,
    "pm10_germany": 4,
}
ROW_SPLIT_COUNTS |= {"berkeley_growth": 4, "kenward_cattle": 8, "lettuce_mildew": 8}
MANY_COVARIATE_DATASETS = ("wheat599", "yeast_cell_cycle", "lettuce_mildew")
SMALL_DATASETS = (
    "george_wheat",
    "yeast_cell_cycle",
    "kenward_cattle",
    "lettuce_mildew",
    "lapaloma",
    "ants",
)
SPLIT_COUNT = 3
SHORT_RUN_OPTIONS = {"chains": 2, "draws": 300}
Case = tuple[Any, ...]


def predict_holdout(dataset: Dataset, is_held_out: Array, **options: Any) -> HoldoutPredictions:
    observations = dataset.problem.observations
    fit = fit_observations(dataset, observations.select_subset(~is_held_out), **options)
    return HoldoutPredictions.from_predictive(
        fit.predictive, observations.select_subset(is_held_out)
    )


def compute_errors(
    directory: Path, dataset: Dataset, is_held_out: Array, predictions: HoldoutPredictions
) -> dict[str, Any]:
    scales = compute_error_scales(
        directory, dataset.problem.observations.select_subset(~is_held_out)
    )[predictions.columns]
    rmse = compute_rms((predictions.observed - predictions.mean) / scales)
    return {"data": directory.name, "rmse": rmse, "crps": float(np.mean(predictions.crps / scales))}


def score_held_out_rows(directory: Path, split_index: int) -> dict[str, Any]:
    dataset = load_dataset(directory)
    is_held_out = build_holdout_mask(directory, dataset, "rows", split_index)
    predictions = predict_holdout(dataset, is_held_out, seed=split_index)
    split = {"split": "random" if split_index else "fixed", "coverage": predictions.coverage}
    return compute_errors(directory, dataset, is_held_out, predictions) | split


def score_fold(directory: Path, split_index: int) -> dict[str, Any]:
    """Return each column's correlation of predicted and observed values."""
    dataset, folds = (
        load_dataset(directory),
        pd.read_csv(directory / "folds.csv", dtype={"id": str}),
    )
    row_indices = dataset.description.rows.locate_ids(
        list(folds["id"][folds["fold"] == split_index])
    )
    predictions = predict_holdout(
        dataset,
        np.isin(dataset.problem.observations.rows, row_indices),
        seed=0,
        **SHORT_RUN_OPTIONS,
    )
    pairs = pd.DataFrame({"observed": predictions.observed, "mean": predictions.mean}).groupby(
        predictions.columns
    )
    ids = dataset.description.columns.ids
    return {"data": directory.name} | {ids[j]: part.corr().iloc[0, 1] for j, part in pairs}


def score_noise_covariates(directory: Path, count: int, split_index: int) -> dict[str, Any]:
    """Replace X and Z by `count` covariates of pure noise each."""
    dataset, rng = load_dataset(directory), np.random.default_rng(split_index)
    is_held_out, shape = (
        build_holdout_mask(directory, dataset, "random", split_index),
        dataset.problem.observations.shape,
    )
    x, z = (rng.standard_normal((size, count)) if count else None for size in shape)
    predictions = predict_holdout(
        build_dataset(replace(dataset.problem, x=x, z=z)),
        is_held_out,
        seed=split_index,
        **SHORT_RUN_OPTIONS,
    )
    return compute_errors(directory, dataset, is_held_out, predictions) | {"covariates": count}


def score_missing_covariates(directory: Path, method: str, split_index: int) -> dict[str, Any]:
    """Score held-out rows, with a fifth of X missing."""
    dataset, rng = load_dataset(directory), np.random.default_rng(split_index)
    is_held_out, x = build_holdout_mask(directory, dataset, "rows", split_index), dataset.problem.x
    x = np.where(rng.random(x.shape) < 0.2, np.nan, x)
    incomplete = replace(dataset.problem, x=x if method == "default" else impute_column_means(x))
    options = {"covariates": "linear"} if method == "means, linear" else {}
    predictions = predict_holdout(
        replace(dataset, problem=incomplete),
        is_held_out,
        seed=split_index,
        **SHORT_RUN_OPTIONS,
        **options,
    )
    return compute_errors(directory, dataset, is_held_out, predictions) | {
        "method": method,
        "coverage": predictions.coverage,
    }


def score_sparse_covariates(n: int, p: int = 100_000, q: int = 20) -> dict[str, Any]:
    """Rows are in 200 series, and share 50 of their 100 features. A tenth are unobserved."""
    rng = np.random.default_rng(0)
    series, series_features = rng.integers(200, size=n), rng.integers(p, size=(200, 50))
    feature_indices = np.hstack([series_features[series], rng.integers(p, size=(n, 50))])
    x = sparse.csr_array(
        (np.ones(feature_indices.size), (np.arange(n).repeat(100), feature_indices.ravel())), (n, p)
    ).sign()
    signal = x @ rng.normal(0, 0.1, (p, 3)) @ rng.normal(0, 3**-0.5, (3, q))
    y = np.where(rng.random((n, q)) < 0.25, signal + rng.normal(0, 0.5, (n, q)), np.nan)
    y[: (unobserved_count := n // 10)] = np.nan
    started = time.process_time()
    result = sidefill.fit(y, x, seed=0, progress=False)
    seconds, fitted = time.process_time() - started, result.fitted(rows=slice(unobserved_count))
    return {
        "rows": n,
        "cpu_s": seconds,
        "peak_mb": get_peak_megabytes(),
        "unexplained": np.mean((fitted.mean.to_numpy() - signal[:unobserved_count]) ** 2)
        / signal.var(),
        "coverage": np.mean(
            (fitted.lower < signal[:unobserved_count]) & (signal[:unobserved_count] < fitted.upper)
        ),
        "converged": result.diagnostics.converged,
    }


def iterate_measurements(
    data_directory: Path, split_count: int
) -> Iterator[tuple[Callable[..., Any], list[Case], list[str]]]:
    """Yield each scoring function, its cases, and the columns to group by."""
    split_indices, wheat = range(1, split_count + 1), data_directory / "wheat599"
    rows = [
        (data_directory / name, n + 1)
        for name, count in ROW_SPLIT_COUNTS.items()
        for n in range(count)
    ]
    yield score_held_out_rows, [*rows, (wheat, 0)], ["data", "split"]
    yield score_fold, [(wheat, n) for n in range(1, 11)], ["data"]
    noisy = [
        (data_directory / name, count, n)
        for name in SMALL_DATASETS
        for count in (0, 5, 50)
        for n in split_indices
    ]
    yield score_noise_covariates, noisy, ["data", "covariates"]
    methods = ("default", "means", "means, linear")
    yield (
        score_missing_covariates,
        [
            (data_directory / name, method, n)
            for name in MANY_COVARIATE_DATASETS
            for method in methods
            for n in split_indices
        ],
        ["data", "method"],
    )
    yield score_sparse_covariates, [(50_000,)], ["rows"]


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        futures = [
            (
                measure.__name__.removeprefix("score_"),
                [pool.submit(measure, *case) for case in cases],
                keys,
            )
            for measure, cases, keys in iterate_measurements(arguments.data / "data", SPLIT_COUNT)
        ]
        for name, runs, keys in futures:
            table = pd.DataFrame([run.result() for run in runs])
            report_table(
                table.groupby(keys).mean().reset_index(), arguments.out, name.replace("_", "-")
            )
