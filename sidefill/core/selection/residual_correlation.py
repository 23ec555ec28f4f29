"""Test whether residuals are correlated within rows or within columns.

A small random effect is lost in the noise of single cells, so holdout scores barely detect it. It
does not average out, so it can dominate the error of an entity's mean and of its rank.
"""

import math

import numpy as np
from scipy import special

from sidefill.core import thresholds
from sidefill.core.arrays import Array, compute_group_means
from sidefill.core.data import Observations
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.column_scaler import ColumnScaler

_MAX_CELLS = 100_000
_MAX_DRAWS = 64


def find_correlated_axes(predictive: Predictive, observations: Observations) -> list[int]:
    """Return the axes with correlated residuals. A model with random effects is not tested."""
    if predictive.has_residuals:
        return []
    thinned = predictive.limit_draws(_MAX_DRAWS)
    stride = math.ceil(len(observations) / _MAX_CELLS)
    axes, min_z = [], thresholds.RESIDUAL_CORRELATION_WARN_Z
    for axis in (0, 1):
        # Subsample whole entities, because the statistic sums over pairs within an entity.
        _, entity_indices = np.unique(observations.indices[axis], return_inverse=True)
        sample = observations.select_subset(entity_indices % stride == 0)
        residuals = _compute_scaled_residuals(thinned, sample)
        if are_residuals_correlated(residuals, sample.indices[axis], min_z):
            axes.append(axis)
    return axes


def are_residuals_correlated(residuals: Array, entity_indices: Array, min_z: float) -> bool:
    """Test Σ rⱼrₖ over pairs j ≠ k in an entity.

    For independent residuals that sum has mean 0 and variance 2 Σ rⱼ²rₖ².
    """
    sums, squares, fourth_powers = (
        np.bincount(entity_indices, residuals**power) for power in (1, 2, 4)
    )
    cross_products = (sums**2 - squares).sum()
    standard_error = max(2 * (squares**2 - fourth_powers).sum(), 0) ** 0.5
    min_effect = thresholds.MIN_EXCESS_RESIDUAL_VARIANCE * squares.sum()
    return bool(cross_products > max(min_z * standard_error, min_effect))


def do_rows_differ(observations: Observations, has_separate_scales: bool) -> bool:
    """Test the row means by a two-way ANOVA, which has far more power than a small holdout.

    Replicates are pooled, so that the error includes the interaction, unless there is one column.
    """
    cells = observations.pool_replicates()[0] if np.ptp(observations.columns) else observations
    scaler = ColumnScaler.from_observations(cells)
    residuals = cells.values - scaler.mean[cells.columns]
    if has_separate_scales:
        residuals /= scaler.sd[cells.columns]
    row_means = compute_group_means(cells.rows, residuals)
    row_degrees = len(np.unique(cells.rows)) - 1
    error_degrees = len(cells) - row_degrees - len(np.unique(cells.columns))
    error_squares = np.sum((residuals - row_means) ** 2)
    if min(row_degrees, error_degrees, error_squares) <= 0:
        return False
    ratio = row_means @ row_means / row_degrees / (error_squares / error_degrees)
    p_value = special.fdtrc(row_degrees, error_degrees, ratio)
    return bool(ratio > thresholds.MIN_ROW_F_RATIO and p_value < thresholds.ROW_TEST_ALPHA)


def _compute_scaled_residuals(predictive: Predictive, observations: Observations) -> Array:
    """Return residuals scaled into [-1, 1], so that their fourth powers cannot overflow."""
    residuals = observations.values.astype(float)
    for indices, cells in predictive.iterate_observations(observations):
        residuals[indices] -= cells.draw_means().mean(axis=-1).ravel()
    return residuals / (np.abs(residuals).max() or 1)
