"""The error caused by detection limits and typos, which are added to real tables."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sidefill
from benchmarks.common import report_table
from benchmarks.real_sets import (
    build_holdout_mask,
    compute_error_scales,
    compute_rms,
    fit_observations,
    load_dataset,
    select_datasets,
)
from sidefill.core.data import BELOW, Observations
from sidefill.core.selection.scoring import HoldoutPredictions
from sidefill.ingest.dataset import Dataset
from sidefill.queries.matrices import build_matrix

CENSORED_DATASETS, CENSORED_FRACTIONS = ("yeast_cell_cycle", "george_wheat"), (0.3, 0.7)
CONTINUOUS_DATASETS = (
    "berkeley_growth",
    "george_wheat",
    "kenward_cattle",
    "kola",
    "lapaloma",
    "lettuce_mildew",
    "mice_traits",
    "pm10_germany",
    "wheat599",
    "yeast_cell_cycle",
)
TYPO_COUNT, CLEAN_TABLE_COUNT = 3, 5
SHORT_RUN_OPTIONS = {"chains": 2, "warmup": 150, "draws": 150}  # enough for a posterior mean


def split_holdout(directory: Path, dataset: Dataset) -> tuple[Observations, Observations]:
    """Return the training and the test observations."""
    observations = dataset.problem.observations
    is_held_out = build_holdout_mask(directory, dataset, "holdout", 0)
    return observations.select_subset(~is_held_out), observations.select_subset(is_held_out)


def score_censoring(directory: Path, fraction: float) -> dict[str, Any]:
    """Return the RMSE against the true values, of the censored cells and of the holdout.

    The baselines substitute the limit or half of it, and fit that as an uncensored value.
    """
    dataset = load_dataset(directory)
    training, test = split_holdout(directory, dataset)
    limit = float(np.quantile(training.values, fraction))
    is_low, values = training.values < limit, training.values
    censoring_flags = np.where(is_low, BELOW, 0).astype(np.int8)
    fit = fit_observations(
        dataset,
        replace(training, values=values.clip(limit), censored=censoring_flags),
        seed=0,
        **SHORT_RUN_OPTIONS,
    )
    imputed = build_matrix(fit, "completed").compute_statistic(slice(None), "mean")[
        training.rows, training.columns
    ]
    scores = {
        "data": directory.name,
        "censored_fraction": fraction,
        "family": str(fit.facts.family)[:20],
    }
    scores["cells"] = compute_rms((imputed - values)[is_low])
    scores["holdout"] = HoldoutPredictions.from_predictive(fit.predictive, test).rmse
    for name, substitute in (("limit", limit), ("half", limit / 2)):
        substituted = replace(training, values=np.where(is_low, substitute, values))
        fit = fit_observations(
            dataset,
            substituted,
            seed=0,
            model="latent",
            family="gaussian",
            censoring="none",
            **SHORT_RUN_OPTIONS,
        )
        scores[f"cells_{name}"] = compute_rms((substitute - values)[is_low])
        scores[f"holdout_{name}"] = HoldoutPredictions.from_predictive(fit.predictive, test).rmse
    return scores


def score_typos(directory: Path) -> list[dict[str, Any]]:
    """Each fit has one value, drawn at random, multiplied by 10."""
    dataset = load_dataset(directory)
    training, test = split_holdout(directory, dataset)
    scales = compute_error_scales(directory, training)[test.columns]

    def fit_and_score(values: Observations) -> tuple[float, list[tuple[int, int]]]:
        fit = fit_observations(dataset, values, seed=0, **SHORT_RUN_OPTIONS)
        assert fit.outliers is not None
        errors = (
            HoldoutPredictions.from_predictive(fit.predictive, test).mean - test.values
        ) / scales
        return compute_rms(errors), list(zip(*fit.outliers[:2], strict=True))

    (clean_error, clean_outliers), records = fit_and_score(training), []
    for index in np.random.default_rng(0).choice(len(training), TYPO_COUNT):
        values, cell = training.values.copy(), (training.rows[index], training.columns[index])
        values[index] *= 10
        error, outliers = fit_and_score(replace(training, values=values))
        records.append(
            {
                "data": directory.name,
                "value": training.values[index],
                "rmse_ratio": error / clean_error,
                "outlier_rank": outliers.index(cell) + 1 if cell in outliers else np.nan,
                "clean_outlier_count": len(clean_outliers),
            }
        )
    return records


def generate_clean_tables(seed: int) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(seed)
    signal = (
        rng.normal(size=(100, 3)) @ rng.normal(size=(3, 20)) / 2 + rng.normal(size=(100, 1)) / 2
    )
    z = signal + 0.5 * rng.normal(size=signal.shape)
    yield "gaussian", z
    yield "gaussian, little noise", signal + 0.03 * rng.normal(size=signal.shape)
    yield "lognormal", np.exp(z)
    yield "negative binomial", rng.poisson(rng.gamma(1, np.exp(signal + rng.normal(size=20))))


def count_false_positives(seed: int) -> list[dict[str, Any]]:
    return [
        {
            "table": name,
            "cells": y.size,
            "outlier_count": len(sidefill.fit(y, seed=0, **SHORT_RUN_OPTIONS).suspects()),
        }
        for name, y in generate_clean_tables(seed)
    ]


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(2) as pool:
        cases = [
            (arguments.data / "data" / name, fraction)
            for name in CENSORED_DATASETS
            for fraction in CENSORED_FRACTIONS
        ]
        report_table(
            pd.DataFrame(pool.map(score_censoring, *zip(*cases, strict=True))),
            arguments.out,
            "censored",
        )
        false_positives = pd.concat(
            map(pd.DataFrame, pool.map(count_false_positives, range(CLEAN_TABLE_COUNT)))
        )
        report_table(
            false_positives.groupby("table").sum().reset_index(), arguments.out, "false-positives"
        )
        directories = select_datasets(arguments, "data", names=CONTINUOUS_DATASETS)
        report_table(
            pd.concat(map(pd.DataFrame, pool.map(score_typos, directories))), arguments.out, "typos"
        )
