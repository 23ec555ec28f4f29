"""Detect a fit whose imputations have diverged, by comparison with its pilot and column means."""

from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.column_scaler import ColumnScaler
from sidefill.core.preprocessing.ordering import compute_canonical_order
from sidefill.core.selection.scoring import HoldoutPredictions, fit_additive_baseline

_MIN_CELLS, _MAX_CELLS = 100, 1000
_CANDIDATE_CELLS = 20_000
_MAX_DRAWS = 200


class ImputationSample(NamedTuple):
    cells: Observations
    mean: Array  # predictive, for each cell
    sd: Array  # predictive, for each cell

    @classmethod
    def from_predictive(cls, predictive: Predictive, cells: Observations) -> Self:
        mean, sd = np.empty((2, len(cells)))
        for indices, batch in predictive.limit_draws(_MAX_DRAWS).iterate_observations(cells):
            mean[indices] = batch.compute_mean()
            sd[indices] = batch.approximate_variance() ** 0.5
        return cls(cells, mean, sd)


def sample_missing_cells(rng: Generator, problem: Problem) -> Observations:
    """Sample missing cells whose row and column have observations.

    Observed cells pad the sample to `_MIN_CELLS`, so that no single cell decides the check.
    """
    observations, shape = problem.observations, problem.observations.shape
    sampled = []
    for axis, ranks in enumerate(compute_canonical_order(problem)):
        entities = observations.list_observed_entities(axis)
        sampled.append(rng.choice(entities[np.argsort(ranks[entities])], _CANDIDATE_CELLS))
    keys = np.ravel_multi_index(sampled, shape)
    keys = keys[np.sort(np.unique(keys, return_index=True)[1])]
    is_missing = np.isnan(observations.get_values_at(*np.divmod(keys, shape[1])))
    count = np.clip(is_missing.sum(), _MIN_CELLS, _MAX_CELLS)
    rows, columns = np.divmod(keys[np.argsort(~is_missing, kind="stable")][:count], shape[1])
    return Observations(rows, columns, np.zeros(len(rows)), shape)


def fails_sanity_check(
    rng: Generator,
    predictive: Predictive,
    problem: Problem,
    pilot: ImputationSample | None,
    holdout: HoldoutPredictions | None,
) -> bool:
    """Return whether `holdout` is far worse than column means, or the imputations have diverged.

    Without a `pilot`, the additive baseline is the reference, with a wider tolerance.
    """
    observations, is_separate = problem.observations, predictive.has_separate_scales
    scaler = ColumnScaler.from_observations(observations)
    if not is_separate:
        scaler = scaler._replace(sd=np.full_like(scaler.sd, np.std(observations.values) or 1))
    if holdout is not None and _is_worse_than_column_means(holdout, scaler):
        return True
    if pilot is None:
        cells = sample_missing_cells(rng, problem)
        mean, sd = fit_additive_baseline(observations, cells, is_separate)
        reference = ImputationSample(cells, mean, sd)
        tolerance = thresholds.MAX_BASELINE_DISTANCE_SDS
    else:
        reference, tolerance = pilot, thresholds.MAX_PILOT_DISTANCE_SDS
    return _compute_distance(predictive, reference, observations, scaler) > tolerance


def _is_worse_than_column_means(holdout: HoldoutPredictions, scaler: ColumnScaler) -> bool:
    rmse, baseline_rmse = (
        _compute_rms((holdout.observed - mean) * holdout.weights**0.5 / scaler.sd[holdout.columns])
        for mean in (holdout.mean, scaler.mean[holdout.columns])
    )
    return rmse > thresholds.MAX_ERROR_RATIO_TO_MEANS * baseline_rmse > 0


def _compute_distance(
    predictive: Predictive,
    reference: ImputationSample,
    observations: Observations,
    scaler: ColumnScaler,
) -> float:
    """Return the RMS distance of the imputations outside their plausible intervals, in value sds.

    A cell's interval spans the reference, the column mean and any observed value. Where the data
    identify little, a short chain is overconfident, and the full posterior rightly lies nearer to
    the column mean. The reference's predictive sd would be too small a unit for the same reason.
    """
    cells = reference.cells
    anchors = reference.mean, scaler.mean[cells.columns], observations.get_values_at(*cells.indices)
    imputed = ImputationSample.from_predictive(predictive, cells).mean
    excess = imputed - imputed.clip(np.nanmin(anchors, axis=0), np.nanmax(anchors, axis=0))
    sds = scaler.sd[cells.columns]
    return _compute_rms(excess / sds) / max(_compute_rms(reference.sd / sds), 1)


def _compute_rms(values: Array) -> float:
    """Return the root mean square, which is infinite if `values` contains NaN."""
    return float(np.sqrt(np.mean(np.nan_to_num(values, nan=np.inf) ** 2)))
