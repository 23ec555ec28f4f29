"""The fraction of measurements that `next` saves.

A fit starts from a fifth of a real table's observed cells, and five batches of 6% each are added:
at random, by the largest sds, or by `next`. For `accuracy`, the score is the RMSE on a held-out
fifth. For `best`, it is the regret of the top tenth of the ranking, relative to a fit of all cells.
"""

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import report_table
from benchmarks.real_sets import compute_error_scales, compute_rms, fit_observations, load_dataset
from sidefill.queries.matrices import build_matrix
from sidefill.queries.next_cells import select_next_cells
from sidefill.queries.ranking import RankingDraws
from sidefill.schemas.queries import NextRequest

SEED_COUNT = 4
DATASETS = {
    "accuracy": ("george_wheat", "yeast_cell_cycle", "pm10_germany", "verbagg"),
    # The yeast's rows all average about 0, and the top stations for PM10 are never uncertain.
    "best": ("george_wheat", "wheat599", "kenward_cattle", "verbagg"),
}
INITIAL_FRACTION, BATCH_FRACTION, BATCH_COUNT, TEST_FRACTION = 0.2, 0.06, 5, 0.2
SHORT_RUN_OPTIONS = {
    "chains": 2,
    "draws": 250,
    "outliers": "keep",
    "pattern": False,
    "column_scales": "shared",
}


def compute_row_means(fit):
    return RankingDraws.from_request(fit, NextRequest(goal="best"), []).means.mean(axis=1)


def compute_learning_curves(task: tuple[Path, int]) -> list[dict]:
    warnings.simplefilter("ignore")
    directory, seed = task
    dataset, rng = load_dataset(directory), np.random.default_rng(seed)
    observations = dataset.problem.observations
    full_fit = fit_observations(dataset, observations, seed=seed, **SHORT_RUN_OPTIONS)
    options = SHORT_RUN_OPTIONS | {"model": "latent", "family": full_fit.facts.family, "seed": seed}
    truth, top = compute_row_means(full_fit), max(observations.shape[0] // 10, 1)
    quantiles = rng.permutation(len(observations)) / len(observations)
    test, size = (
        observations.select_subset(quantiles >= 1 - TEST_FRACTION),
        int(BATCH_FRACTION * len(observations)),
    )
    initial_fit, records = (
        fit_observations(
            dataset, observations.select_subset(quantiles < INITIAL_FRACTION), **options
        ),
        [],
    )
    for strategy in (
        "random",
        "largest sd",
        *(goal for goal in DATASETS if directory.name in DATASETS[goal]),
    ):
        is_measured, fit = quantiles < INITIAL_FRACTION, initial_fit
        for batch in range(BATCH_COUNT + 1):
            fit = (
                fit_observations(dataset, observations.select_subset(is_measured), **options)
                if batch
                else fit
            )
            cells = build_matrix(fit, "fitted").summarize_rows(slice(None))
            errors = (cells.mean[test.indices] - test.values) / compute_error_scales(
                directory, observations
            )[test.columns]
            regret = (
                np.sort(truth)[-top:].mean()
                - truth[np.argsort(compute_row_means(fit))[-top:]].mean()
            )
            scores = {"accuracy": compute_rms(errors), "best": regret / truth.std()}
            records.append(
                {"data": directory.name, "seed": seed, "strategy": strategy, "batch": batch}
                | scores
            )
            candidates = np.flatnonzero(~is_measured & (quantiles < 1 - TEST_FRACTION))
            if strategy == "random":
                is_measured[rng.choice(candidates, size, replace=False)] = True
            elif strategy == "largest sd":
                is_measured[
                    candidates[np.argsort(-cells.sd[observations.indices][candidates])[:size]]
                ] = True
            elif batch < BATCH_COUNT:
                is_candidate = np.zeros(observations.shape, bool)
                is_candidate[observations.select_subset(candidates).indices] = True
                request = NextRequest(
                    goal=strategy, limit=size, top=top if strategy == "best" else None
                )
                selected, labels = select_next_cells(fit, request, is_candidate), fit.description
                rows = [labels.rows.position[id_] for id_ in selected.rows]
                is_candidate[rows, [labels.columns.position[id_] for id_ in selected.columns]] = (
                    False
                )
                is_measured[candidates[~is_candidate[observations.indices][candidates]]] = True
    return records


def summarize_savings(records: pd.DataFrame, goal: str) -> pd.DataFrame:
    """`saved` is the fraction of additions that `next` saves at random sampling's final score."""
    curves = records.pivot_table(goal, ["data", "strategy"], "batch")
    rows = []
    for name in DATASETS[goal]:
        scores, target = curves.loc[name, goal].cummin(), curves.loc[name, "random"].iloc[-1]
        needed = np.interp(-target, -scores, scores.index, right=np.nan)
        final_scores = {
            strategy: curves.loc[name, strategy].iloc[-1]
            for strategy in ("random", "largest sd", goal)
        }
        rows.append(
            {
                "data": name,
                "start": scores.iloc[0],
                **final_scores,
                "saved": 1 - needed / BATCH_COUNT,
            }
        )
    return pd.DataFrame(rows)


def run(arguments: Namespace) -> None:
    tasks = product(
        (arguments.data / "data" / name for name in sorted(set().union(*DATASETS.values()))),
        range(SEED_COUNT),
    )
    with ProcessPoolExecutor(2) as pool:
        records = pd.DataFrame(
            [record for curve in pool.map(compute_learning_curves, tasks) for record in curve]
        )
    records.to_csv(arguments.out / "next_curves.csv", index=False)
    for goal in DATASETS:
        report_table(summarize_savings(records, goal), arguments.out, f"next_{goal}")
