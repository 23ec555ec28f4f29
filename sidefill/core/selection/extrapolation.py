"""Detect missing cells whose imputation must continue a trend in x or in another column of Y.

If income is missing for everyone over 60, its observed values stop short of the missing ones.
Held-out cells lie within the observed range, so validation cannot show that a model fails there.
"""

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem


def exceeds_covariate_ranges(problem: Problem) -> bool:
    """Whether many missing cells lie beyond the range of x over their column's observed rows."""
    assert problem.x is not None
    missing_count = extrapolated_count = 0
    for column in problem.observations.split_by_column().values():
        missing_x = np.delete(problem.x, column.rows, axis=0)
        is_outside = _mask_beyond_range(missing_x, problem.x[column.rows])
        extrapolated_count += is_outside.any(axis=1).sum()
        missing_count += len(missing_x)
    return extrapolated_count > thresholds.MAX_EXTRAPOLATED_FRACTION * missing_count


def exceeds_column_ranges(observations: Observations) -> bool:
    """Whether many missing cells of a narrow Y lie beyond the range of a correlated column."""
    rows, columns = (np.unique(indices, return_inverse=True)[1] for indices in observations.indices)
    table = np.full((columns.max() + 1, rows.max() + 1), np.nan)  # columns × rows
    table[columns, rows] = observations.values
    is_missing = np.isnan(table)
    alpha = thresholds.EXTRAPOLATION_TEST_ALPHA / len(table) ** 2
    extrapolated_count = 0
    for target in table[is_missing.any(axis=1)]:
        is_known = ~np.isnan(target)
        missing, known = (table.compress(mask, axis=1).T for mask in (~is_known, is_known))
        predictors = table[_mask_beyond_range(missing, known).any(axis=0)]
        counts = (_count_extrapolated(target, predictor, alpha) for predictor in predictors)
        extrapolated_count += max(counts, default=0)
    return bool(extrapolated_count > thresholds.MAX_EXTRAPOLATED_FRACTION * is_missing.sum())


def _mask_beyond_range(values: Array, known: Array) -> Array:
    """Mask the `values` that are outside the range of `known` along axis 0, ignoring NaN."""
    low, high = np.fmin.reduce(known), np.fmax.reduce(known)
    margin = thresholds.INTERPOLATION_MARGIN * (high - low)
    return (values < low - margin) | (values > high + margin)


def _count_extrapolated(target: Array, predictor: Array, alpha: float) -> int:
    """Count `target`'s missing values beyond the range of `predictor` over its observed ones.

    Return 0 if random missingness could explain them, or if the two columns are unrelated.
    """
    has_predictor = ~np.isnan(predictor)
    target, predictor = target[has_predictor], predictor[has_predictor]
    is_missing = np.isnan(target)
    known_target, known_predictor = target[~is_missing], predictor[~is_missing]
    if not len(known_target) or not np.ptp(known_target) or not np.ptp(known_predictor):
        return 0
    count = np.count_nonzero(_mask_beyond_range(predictor, known_predictor))
    p_value = (count + 1) * is_missing.mean() ** count  # for any split between the two tails
    if p_value > alpha:
        return 0
    correlation = np.corrcoef(known_target, known_predictor)[0, 1]
    return int(count) if abs(correlation) > thresholds.MIN_TREND_CORRELATION else 0
