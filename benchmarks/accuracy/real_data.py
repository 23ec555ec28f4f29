"""Held-out RMSE, CRPS and calibration with default options, against the best tuned peer.

Each finished run is cached in the output directory, so the command resumes.
"""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from itertools import product
from operator import or_
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import measure_cpu_seconds, report_table
from benchmarks.peers import iterate_peer_predictions
from benchmarks.real_sets import (
    build_holdout_mask,
    compute_error_scales,
    compute_rms,
    fit_observations,
    load_dataset,
    select_datasets,
)
from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.predictive import Predictive
from sidefill.core.selection.scoring import HoldoutPredictions

MIN_COLUMN_TEST_CELLS = 50
SPLITS = ("holdout", 0), ("random", 1)
Split = tuple[Path, tuple[str, int]]


def score_sidefill(directory: Path, kind: str, split_index: int, **options: Any) -> dict[str, Any]:
    dataset = load_dataset(directory)
    observations, is_held_out = (
        dataset.problem.observations,
        build_holdout_mask(directory, dataset, kind, split_index),
    )
    training, test = (
        observations.select_subset(~is_held_out),
        observations.select_subset(is_held_out),
    )
    fit, seconds = measure_cpu_seconds(
        lambda: fit_observations(dataset, training, seed=split_index, **options)
    )
    predictions, scales, facts = (
        HoldoutPredictions.from_predictive(fit.predictive, test),
        compute_error_scales(directory, training),
        fit.facts,
    )
    counts, pit = np.bincount(test.columns), compute_randomized_pit(fit.predictive, test)
    by_column = np.bincount(test.columns, predictions.is_covered) / np.maximum(counts, 1)
    is_binary = facts.family == "binary"
    return {
        "model": facts.model,
        "family": facts.family if isinstance(facts.family, str) else "mixed",
        "scales": facts.column_scales,
        "covariates": facts.covariates,
        "pattern": facts.pattern,
        "aupr": average_precision_score(test.values, predictions.mean) if is_binary else np.nan,
        "auc": roc_auc_score(test.values, predictions.mean) if is_binary else np.nan,
        "rmse": compute_rms((predictions.observed - predictions.mean) / scales[test.columns]),
        "crps": float(np.mean(predictions.crps / scales[test.columns])),
        "coverage": predictions.coverage,
        "worst_column": min(by_column[counts >= MIN_COLUMN_TEST_CELLS], default=np.nan),
        "pit_coverage": float(np.mean(np.abs(pit - 0.5) < 0.475)),
        "pit_distance": float(np.abs(np.sort(pit) - np.linspace(0, 1, len(pit))).max()),
        "outlier_count": facts.n_suspects,
        "converged": facts.diagnostics.converged,
        "cpu_s": seconds,
    }


def score_linear(directory: Path, kind: str, split_index: int) -> dict[str, Any]:
    scores = score_sidefill(directory, kind, split_index, covariates="linear")
    return {f"linear_{name}": scores[name] for name in ("rmse", "crps", "converged", "cpu_s")}


def compute_randomized_pit(predictive: Predictive, test: Observations) -> Array:
    """Draw between P(Y < y) and P(Y ≤ y), which is uniform on 0 to 1 under calibration."""
    bounds = np.empty((2, len(test)))
    for indices, cells in predictive.iterate_observations(test):
        bounds[:, indices] = [
            cells.compute_cdf(test.values[indices], inclusive) for inclusive in (False, True)
        ]
    return bounds[0] + np.random.default_rng(0).random(len(test)) * (bounds[1] - bounds[0])


def score_peers(directory: Path, kind: str, split_index: int) -> dict[str, Any]:
    """Select each peer's best setting on the test cells, which favors the peer.

    For CRPS, the best peer's predictive distribution is normal, with its test RMSE as the sd.
    """
    dataset = load_dataset(directory)
    is_held_out = build_holdout_mask(directory, dataset, kind, split_index)
    problem, test = (
        dataset.problem.select_subset(~is_held_out),
        dataset.problem.observations.select_subset(is_held_out),
    )
    scales = compute_error_scales(directory, problem.observations)
    scores, best = dict[str, float](), (np.inf, "", test.values)
    for name, mean in iterate_peer_predictions(problem, test, scale_by_column=np.ptp(scales) > 0):
        if np.isfinite(rmse := compute_rms((mean - test.values) / scales[test.columns])):
            scores[name] = min(rmse, scores.get(name, np.inf))
            if name == "smurff" and set(test.values) == {0, 1}:
                area = roc_auc_score(test.values, mean)
                scores["smurff_auc"] = max(area, scores.get("smurff_auc", 0))
            best = min(best, (rmse, name, mean), key=lambda entry: entry[0])
    rmse, name, mean = best
    crps = (
        HoldoutPredictions.from_normal(mean, rmse * scales[test.columns], test, None).crps
        / scales[test.columns]
    )
    return scores | {"peer": name, "peer_rmse": rmse, "peer_crps": float(crps.mean())}


def load_or_score(
    score: Callable[..., dict[str, Any]], split: Split, output_directory: Path
) -> dict[str, Any]:
    directory, (kind, split_index) = split
    path = output_directory / score.__name__ / f"{directory.name}-{kind}-{split_index}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(score(directory, kind, split_index)))
    return {"data": directory.name, "split": kind} | json.loads(path.read_text())


def run(arguments: Namespace) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    directories = [
        path for path in select_datasets(arguments, "data") if (path / "holdout.csv").exists()
    ]
    splits = list(product(directories, SPLITS))
    with ProcessPoolExecutor(2) as pool:
        scores = score_sidefill, score_peers, score_linear
        futures = [
            [pool.submit(load_or_score, score, s, arguments.out) for score in scores]
            for s in splits
        ]
        runs = pd.DataFrame([reduce(or_, (part.result() for part in parts)) for parts in futures])
    runs = runs.assign(
        rmse_ratio=runs["rmse"] / runs["peer_rmse"], crps_ratio=runs["crps"] / runs["peer_crps"]
    )
    report_table(runs, arguments.out, "real-data-runs")
    groups = runs.groupby(["split", "data"])
    summary = groups.mean(numeric_only=True).assign(worst_column=groups["worst_column"].min())
    report_table(summary.reset_index(), arguments.out, "real-data")
    ratios = np.log(summary[["rmse_ratio", "crps_ratio"]]).groupby("split").mean()
    print("\nGeometric means", np.exp(ratios).to_string(), sep="\n")
