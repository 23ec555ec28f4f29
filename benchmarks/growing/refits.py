"""Adding values, against a refit: `update` in wall time, and `observed` in CPU time."""

import time
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import compute_geometric_mean, measure_cpu_seconds, report_table
from benchmarks.real_sets import (
    build_holdout_mask,
    compute_error_scales,
    compute_rms,
    fit_observations,
    load_dataset,
    select_datasets,
)
from sidefill.core.arrays import Array
from sidefill.core.selection.scoring import HoldoutPredictions
from sidefill.fitting.run import fit_dataset
from sidefill.queries.predictions import predict_cells
from sidefill.schemas.options import FitOptions
from sidefill.schemas.predictions import PredictionRequest
from sidefill.stored_fit import StoredFit

DATASETS = (
    *("george_wheat", "wheat599", "yeast_cell_cycle", "pm10_germany", "bfi", "verbagg"),
    *("ants", "kola", "lapaloma", "kenward_cattle"),
)
_MIN_PREDICTION_COUNT = 600  # Splits are added until it is reached.


def score_update(directory: Path, seed: int, by_rows: bool) -> dict[str, Any]:
    """Add a tenth more values, as single cells or whole rows, and score a held-out fifth."""
    dataset, rng = load_dataset(directory), np.random.default_rng(seed)
    observations, is_held_out = (
        dataset.problem.observations,
        build_holdout_mask(directory, dataset, "random", seed + 1),
    )
    uniforms = (
        rng.random(observations.shape[0])[observations.rows]
        if by_rows
        else rng.random(len(observations))
    )

    def time_fit(mask: Array, previous_fit: StoredFit | None = None) -> tuple[StoredFit, float]:
        part, started = (
            replace(dataset, problem=dataset.problem.select_subset(mask)),
            time.perf_counter(),
        )
        fit = fit_dataset(part, FitOptions(seed=seed), lambda _: None, previous_fit=previous_fit)
        return fit, time.perf_counter() - started

    previous_fit = time_fit(~is_held_out & (uniforms > 1 / 11))[0]
    (updated_fit, seconds), (refit, refit_seconds) = (
        time_fit(~is_held_out, previous_fit),
        time_fit(~is_held_out),
    )
    test = observations.select_subset(
        is_held_out & np.isin(observations.columns, refit.numeric_columns)
    )
    test = test.select_subset(np.sort(rng.permutation(len(test))[:8000]))
    scales = refit.column_scaler.sd[test.columns]
    predictions = [
        HoldoutPredictions.from_predictive(item.predictive, test) for item in (updated_fit, refit)
    ]
    errors = [np.sqrt(np.mean(((item.mean - item.observed) / scales) ** 2)) for item in predictions]
    scores = {
        "data": directory.name,
        "continued": updated_fit.facts.continued,
        "converged": updated_fit.facts.diagnostics.converged,
        "refit_s": refit_seconds,
        "speedup": refit_seconds / seconds,
        "rmse_ratio": errors[0] / errors[1],
        "crps_ratio": np.mean(predictions[0].crps / scales) / np.mean(predictions[1].crps / scales),
        "coverage": predictions[0].coverage,
    }
    print(
        *(f"{item:.3f}" if isinstance(item, float) else item for item in scores.values()),
        flush=True,
    )
    return scores


def read_raw_covariates(directory: Path, names: list[str]) -> dict:
    if not (path := directory / "x.csv").exists():
        return {}
    frame = pd.read_csv(path, index_col=0, dtype=str, keep_default_na=False)
    return frame[names].to_dict("index")


def score_new_rows(directory: Path, seed: int) -> pd.DataFrame:
    """Hold out a tenth of the rows. Condition on half of each row, and predict the rest."""
    dataset, rng = load_dataset(directory), np.random.default_rng(seed)
    observations, labels = dataset.problem.observations, dataset.description
    is_new = (rng.permutation(observations.shape[0]) < observations.shape[0] / 10)[
        observations.rows
    ]
    is_held_out = is_new & (rng.random(len(observations)) < 0.5)
    before = fit_observations(dataset, observations.select_subset(~is_new), seed=seed)
    after, refit_seconds = measure_cpu_seconds(
        lambda: fit_observations(dataset, observations.select_subset(~is_held_out), seed=seed)
    )
    covariates = read_raw_covariates(
        directory, [covariate.name for covariate in labels.rows.encoding]
    )
    records = []
    for row in np.unique(observations.rows[is_held_out]):
        measured, test = (
            observations.select_subset(is_new & (observations.rows == row) & mask)
            for mask in (~is_held_out, is_held_out)
        )
        if not len(measured):
            continue
        id_, ids = labels.rows.ids[row], np.array(labels.columns.ids)
        cells = {"rows": [id_] * len(test), "columns": ids[test.columns].tolist()}
        request = PredictionRequest(
            **cells,
            interval="predictive",
            new_rows={id_: covariates.get(id_, {})},
            observed={id_: dict(zip(ids[measured.columns], measured.values.tolist(), strict=True))},
        )
        conditional, seconds = measure_cpu_seconds(
            lambda request=request: predict_cells(before, request)
        )
        refitted, scales = (
            predict_cells(after, PredictionRequest(**cells)),
            compute_error_scales(directory, observations)[test.columns],
        )
        scores = {
            "conditional": (conditional.mean - test.values) / scales,
            "refit": (refitted.mean - test.values) / scales,
        }
        scores["covered"] = (conditional.lower <= test.values) & (test.values <= conditional.upper)
        records.append(pd.DataFrame(scores | {"seconds": seconds, "refit seconds": refit_seconds}))
    return pd.concat(records)


def compare_with_refit(directory: Path) -> dict[str, Any]:
    updates = pd.DataFrame(score_update(directory, k, by_rows=k == 1) for k in range(2))
    splits = [score_new_rows(directory, 0)]
    while sum(map(len, splits)) < _MIN_PREDICTION_COUNT and len(splits) < 8:
        splits.append(score_new_rows(directory, len(splits)))
    new_rows = pd.concat(splits)
    return {"data": directory.name, **updates.mean(numeric_only=True)} | {
        "new_rows_rmse_ratio": compute_rms(new_rows["conditional"])
        / compute_rms(new_rows["refit"]),
        "new_rows_coverage": new_rows["covered"].mean(),
        "new_rows_speedup": new_rows["refit seconds"].mean() / new_rows["seconds"].median(),
    }


def run(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1, "blas"):  # as in a fit and in the service. More would only spin.
        table = pd.DataFrame(
            map(compare_with_refit, select_datasets(arguments, "data", names=DATASETS))
        )
    report_table(table, arguments.out, "refits")
    print(table.filter(regex="ratio|speedup").apply(compute_geometric_mean).to_string())
