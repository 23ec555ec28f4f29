"""Data frames with default options: against a forest imputer, and by row count."""

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

import sidefill
from benchmarks.common import get_peak_megabytes, measure_cpu_seconds, report_table
from benchmarks.real_sets import select_datasets

_ROUND_COUNT, _TREE_COUNT, _HOLDOUT_FRACTION, _SPLIT_COUNT = 4, 60, 0.2, 3
Probabilities = dict[str, pd.DataFrame]
"""A table of rows × levels for each categorical column."""


def impute_with_forest(frame: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, Probabilities]:
    """Run missForest's loop (Stekhoven and Bühlmann, 2012) over extra trees."""
    categorical, probabilities = set(frame.select_dtypes(exclude="number")), {}
    imputed = frame.fillna(
        {
            column: frame[column].mode()[0] if column in categorical else frame[column].mean()
            for column in frame
        }
    )
    for _, name in product(
        range(_ROUND_COUNT), frame.isna().sum().sort_values(kind="stable").index
    ):
        if (is_missing := frame[name].isna()).any():
            others = pd.get_dummies(imputed.drop(columns=name)).to_numpy(float)
            forest_class = ExtraTreesClassifier if name in categorical else ExtraTreesRegressor
            forest = forest_class(_TREE_COUNT, random_state=seed).fit(
                others[~is_missing], frame[name][~is_missing]
            )
            imputed.loc[is_missing, name] = forest.predict(others[is_missing])
            if name in categorical:
                predicted = forest.predict_proba(others[is_missing])
                probabilities[name] = pd.DataFrame(
                    predicted, frame.index[is_missing], forest.classes_
                )
    return imputed, probabilities


def _build_holdout_mask(directory: Path, complete: pd.DataFrame, split: int) -> pd.DataFrame:
    if split:
        return complete.notna() & (
            np.random.default_rng(split).random(complete.shape) < _HOLDOUT_FRACTION
        )
    cells, mask = (
        pd.read_csv(directory / "holdout.csv").to_numpy().T,
        np.zeros(complete.shape, bool),
    )
    mask[complete.index.get_indexer(cells[0]), complete.columns.get_indexer(cells[1])] = True
    return pd.DataFrame(mask, complete.index, complete.columns)


def _score_probabilities(
    probabilities: Probabilities, truth: pd.DataFrame
) -> tuple[float, pd.DataFrame]:
    """Return the Brier score, and each predicted probability with its outcome."""
    parts = []
    for name, predicted in probabilities.items():
        true = pd.get_dummies(truth[name].dropna())
        predicted, true = predicted.loc[true.index].align(true, axis=1)
        parts.append(
            [table.astype(float).fillna(0).to_numpy().ravel() for table in (predicted, true)]
        )
    pairs = pd.DataFrame(
        np.hstack(parts).T if parts else np.zeros((0, 2)), columns=["probability", "true"]
    )
    return ((pairs.probability - pairs.true) ** 2).sum() / (
        truth[list(probabilities)].count().sum() or np.nan
    ), pairs


def compare_with_forest(case: tuple[Path, int]) -> tuple[dict[str, Any], pd.DataFrame]:
    directory, split = case
    complete = pd.read_csv(directory / "y.csv", index_col=0)
    complete = complete.astype(dict.fromkeys(complete.select_dtypes("number"), float))
    is_held_out, numeric = (
        _build_holdout_mask(directory, complete, split),
        list(complete.select_dtypes("number")),
    )
    frame, truth = complete.mask(is_held_out), complete.where(is_held_out)

    def fit_and_complete() -> tuple[sidefill.Result, Any]:
        with warnings.catch_warnings(action="ignore"):
            return (result := sidefill.fit(frame, seed=split)), result.completed()

    (result, completed), seconds = measure_cpu_seconds(fit_and_complete)
    (forest_imputed, forest_probabilities), forest_seconds = measure_cpu_seconds(
        lambda: impute_with_forest(frame, split)
    )
    probabilities = {}
    for name in forest_probabilities:
        rows = frame.index[frame[name].isna()]
        probabilities[name] = pd.DataFrame(
            result.predict(rows, [name] * len(rows)).chances.tolist(), rows
        )
    y, (brier, pairs) = truth[numeric], _score_probabilities(probabilities, truth)
    errors = [
        (((imputed[numeric] - y) / frame[numeric].std()) ** 2).stack().mean() ** 0.5
        for imputed in (completed.mean, forest_imputed)
    ]
    is_covered = (completed.lower[numeric] <= y + 1e-9) & (y - 1e-9 <= completed.upper[numeric])
    scores = {
        "data": directory.name,
        "mixture": result.model == "mixture",
        "good": result.verdict.trust == "good",
    }
    scores |= {
        "rmse": errors[0],
        "rmse_ratio": errors[0] / errors[1],
        "covered": is_covered.sum().sum() / (y.count().sum() or np.nan),
    }
    scores |= {
        "brier": brier,
        "brier_ratio": brier / _score_probabilities(forest_probabilities, truth)[0],
    }
    return scores | {"cpu_seconds": seconds, "time_ratio": seconds / forest_seconds}, pairs


def measure_scaling(row_count: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    base, group = rng.normal(size=(row_count, 3)), rng.integers(4, size=row_count)
    values = np.tanh(base @ rng.normal(size=(3, 19)) + rng.normal(size=(4, 19))[group])
    frame = pd.DataFrame(
        (values + rng.normal(0, 0.2, values.shape)) * np.geomspace(1, 1000, 19)
    ).add_prefix("v")
    frame = frame.assign(group=np.array(list("abcd"))[group]).mask(
        rng.random((row_count, 20)) < _HOLDOUT_FRACTION
    )
    result, seconds = measure_cpu_seconds(lambda: sidefill.fit(frame, seed=1))
    megabytes = get_peak_megabytes()
    return {
        "rows": row_count,
        "mixture": result.model == "mixture",
        "cpu_seconds": seconds,
        "peak_mb": megabytes,
    }


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(2) as pool:
        runs = list(
            pool.map(
                compare_with_forest,
                product(select_datasets(arguments, "frames"), range(_SPLIT_COUNT)),
            )
        )
    table = pd.DataFrame([scores for scores, _ in runs]).groupby("data").mean()
    table.loc["geometric mean"] = np.exp(np.log(table.filter(like="ratio")).mean())
    report_table(table.reset_index(), arguments.out, "frames")
    pairs = pd.concat([pairs for _, pairs in runs])
    bins = pairs.groupby(
        pd.cut(pairs.probability, [-1, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 2]), observed=True
    )
    report_table(bins.mean().assign(count=bins.size()), arguments.out, "frames-calibration")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        report_table(
            pd.DataFrame(pool.map(measure_scaling, (10_000, 100_000))),
            arguments.out,
            "frames-growth",
        )
