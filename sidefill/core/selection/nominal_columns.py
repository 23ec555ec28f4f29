"""Find the columns of integers that are codes with no order."""

import numpy as np
import scipy  # It loads scipy.optimize, which is slow to import, on first use.

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Problem

_MAX_LEVELS, _MAX_ROWS = 12, 5000
_MIN_LEVELS_FOR_QUADRATIC = 5


def find_nominal_columns(problem: Problem) -> list[int]:
    """Find columns of a few integers, among continuous ones, that fit badly as ordered.

    The other columns predict each scoring of a column's levels with some R². The column is nominal
    if the best scoring is far better than any that is monotone or quadratic in the levels.
    """
    observations = problem.observations
    rows = observations.select_observed_entities(0, _MAX_ROWS)
    matrix = observations.select_block(rows, np.arange(observations.shape[1])).to_matrix()
    is_observed = ~np.isnan(matrix)
    column_levels = [np.unique(values[~np.isnan(values)]) for values in matrix.T]
    if max(map(len, column_levels)) <= _MAX_LEVELS:
        return []
    means = np.nansum(matrix, axis=0) / np.maximum(is_observed.sum(axis=0), 1)
    standardized = np.nan_to_num(matrix - means)
    standardized /= standardized.std(axis=0) + 1e-300
    nominal_columns = []
    for column, levels in enumerate(column_levels):
        is_censored = observations.relations[observations.columns == column].any()
        is_ordinal = problem.is_ordinal is not None and problem.is_ordinal[column]
        if not 3 <= len(levels) <= _MAX_LEVELS or (levels % 1).any() or is_censored or is_ordinal:
            continue
        has_value = is_observed[:, column]
        indicators = 1.0 * (matrix[has_value, column, None] == levels)
        predictors = np.delete(standardized[has_value], column, axis=1)
        # Noise alone gives a gain of about (columns + levels) / rows.
        noise_gain = (matrix.shape[1] + len(levels)) / has_value.sum()
        min_gain = thresholds.MIN_NOMINAL_GAIN + 2 * noise_gain
        if _compute_nominal_gain(predictors, indicators) > min_gain:
            nominal_columns.append(column)
    return nominal_columns


def _compute_nominal_gain(predictors: Array, indicators: Array) -> float:
    """Return the R² of the best scoring of the levels, less that of the best ordered one."""
    counts, centered = indicators.sum(axis=0), predictors - predictors.mean(axis=0)
    fitted = centered @ np.linalg.lstsq(centered, indicators)[0]
    scatter = fitted.T @ fitted
    eigenvalues, eigenvectors = np.linalg.eigh(scatter / np.sqrt(np.outer(counts, counts)))
    best = eigenvectors[:, -1] / np.sqrt(counts)
    ordered = [
        scipy.optimize.isotonic_regression(sign * best, weights=counts).x for sign in (1, -1)
    ]
    ranks = np.arange(len(counts))
    if len(counts) >= _MIN_LEVELS_FOR_QUADRATIC:  # Doses or months can have a peak.
        ordered.append(np.polyval(np.polyfit(ranks, best, 2, w=counts**0.5), ranks))
    scores = np.array([*ordered, ranks])
    scores -= (scores @ counts / counts.sum())[:, None]
    r_squared = np.vecdot(scores @ scatter, scores) / np.maximum(scores**2 @ counts, 1e-12)
    return float(eigenvalues[-1] - r_squared.max())
