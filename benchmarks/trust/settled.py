"""The Monte Carlo error of converged default fits, against much longer runs from another seed.

A fifth of each table is held out. Each figure is the 95th percentile of the differences: in
predictive sds for imputations, in posterior sds for row means, and otherwise relative.
"""

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import report_table
from benchmarks.real_sets import (
    build_holdout_mask,
    fit_observations,
    load_dataset,
    select_datasets,
)
from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.queries.matrices import build_matrix, drop_categorical_columns
from sidefill.stored_fit import StoredFit

_MAX_CELLS, _MAX_ROWS, _MAX_DRAWS, _LENGTH_RATIO = 8000, 200, 2000, 20


def compute_estimates(fit: StoredFit) -> list[Array]:
    """A discrete interval's width is a step function, so the sd replaces it."""
    (n, q), columns = fit.observed.shape, np.intersect1d(fit.numeric_columns, fit.observed.columns)
    rows = select_evenly_spaced(n, max(_MAX_CELLS // q, 8))
    matrix = drop_categorical_columns(build_matrix(fit, "completed"), fit)
    matrix = matrix.select_block(rows, np.searchsorted(fit.numeric_columns, columns))
    cells, links = matrix.summarize_rows(slice(None)), fit.predictive.links
    is_discrete = np.array([len(family.discrete_values) > 0 for family in links.families])[
        links.get_family_indices(columns)
    ]
    widths = np.where(is_discrete, np.maximum(cells.sd, 0.5), cells.upper - cells.lower)
    is_missing = np.isnan(fit.observed.select_block(rows, columns).to_matrix())
    thinned, weights = fit.predictive.limit_draws(_MAX_DRAWS), 1 / fit.column_scaler.sd[columns]
    entities = thinned.get_entities(0, jointly=True), thinned.get_entities(1, jointly=True)[columns]
    blocks = np.array_split(select_evenly_spaced(n, _MAX_ROWS), max(len(columns) // 100, 1))
    means = np.vstack(
        [weights @ thinned.draw_means(entities[0][block], entities[1]) for block in blocks]
    )
    return [
        cells.mean[is_missing],
        cells.sd[is_missing],
        widths[is_missing],
        means.mean(1),
        means.std(1),
    ]


def compare_with_long_run(directory: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    dataset = load_dataset(directory)
    training = dataset.problem.observations.select_subset(
        ~build_holdout_mask(directory, dataset, "random", 1)
    )
    short = fit_observations(dataset, training, seed=1)
    diagnostics, record = short.facts.diagnostics, dict[str, Any](data=directory.name)
    record |= {"converged": diagnostics.converged, "draws": diagnostics.draws}
    if diagnostics.converged and len(short.observed):
        length = {
            "chains": diagnostics.chains,
            "warmup": 5 * diagnostics.warmup,
            "draws": _LENGTH_RATIO * diagnostics.draws,
        }
        long = fit_observations(dataset, training, seed=2, **length)
        estimates, (imputations, sds, widths, means, mean_sds) = (
            compute_estimates(short),
            compute_estimates(long),
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            differences = {
                "imputations": (estimates[0] - imputations) / sds,
                "widths": estimates[2] / widths - 1,
                "means": (estimates[3] - means) / mean_sds,
                "mean_sds": estimates[4] / mean_sds - 1,
            }
        record |= {
            name: float(np.nanquantile(np.abs(values), 0.95))
            for name, values in differences.items()
        }
    print(record, flush=True)
    return record


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(compare_with_long_run, select_datasets(arguments, "data")))
    report_table(pd.DataFrame(rows), arguments.out, "settled")
