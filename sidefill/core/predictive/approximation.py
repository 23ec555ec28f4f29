"""Summaries of many cells from the cumulants of their signal, which need no sort of the draws.

z, the signal plus the noise, is nearly normal in most cells. The others are called irregular.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, iterate_batches, iterate_groups
from sidefill.core.families.interface import Family
from sidefill.core.posterior.entities import Entities
from sidefill.core.predictive.cells import (
    Summary,
    add_student_noise,
    compute_stratum_sizes,
    estimate_sd_from_strata,
    get_probabilities,
    interpolate_quantile,
)
from sidefill.core.predictive.cumulants import (
    Cumulants,
    compute_conditional_means,
    compute_value_moments,
)
from sidefill.core.predictive.deviations import compute_offsets, compute_units, iterate_deviations
from sidefill.core.predictive.predictive import Predictive

_TOLERANCE = 0.05  # in predictive sds
# Within these limits on z, the error is under that tolerance, up to this level and from this
# many draws.
_REFERENCE_LEVEL, _REFERENCE_DRAWS = 0.95, 240
_MAX_SKEWNESS, _MAX_KURTOSIS = 0.2, 0.3
_MAX_SIGNAL_FRACTION = 0.6  # of the variance
# The variance of a rare event rests on the few most extreme draws.
_MAX_SHAPE_EFFECT = 0.25  # as a fraction of that variance
_MAX_LOG_SLOPE = 1.5  # of that variance, per sd of the signal
_MAX_LINKED_LEVEL = 0.99  # beyond which a convex link magnifies the error of a quantile
_BATCH_CELLS = 2**15


class _Signal(NamedTuple):
    """Arrays of cells, in multiples of `compute_units`."""

    cumulants: Cumulants
    noise: Array  # the variance
    points: Array  # cells × (lower, upper, and any strata's means). NaN where not sorted

    def select_cells(self, indices: Array) -> _Signal:
        cumulants = Cumulants(*(values[indices] for values in self.cumulants))
        return _Signal(cumulants, self.noise[indices], self.points.take(indices, axis=0))


def approximate_summaries(
    predictive: Predictive, rows: Entities, columns: Entities, is_credible: bool, level: float
) -> Array:
    """Return the fields of `Summary` × pairs, with NaN where the approximation is not valid."""
    units = compute_units(predictive, columns)
    signal = _summarize_signal(predictive, rows, columns, is_credible, level)
    statistics = np.empty((len(Summary._fields), len(rows)))
    for index, members in iterate_groups(columns.family):
        family, unit = predictive.links.families[index], units[members[0]]
        for batch in iterate_batches(len(members), _BATCH_CELLS):
            indices = members[batch]
            cells = signal.select_cells(indices)
            if predictive.has_student_cells(index):
                summary = _summarize_student_cells(predictive, cells, unit, is_credible, level)
            else:
                summary = _summarize_linked_cells(
                    family, cells, unit, predictive.draw_count, is_credible, level
                )
            for values, batch_values in zip(statistics, summary, strict=True):
                values[indices] = batch_values
    return statistics


def _summarize_signal(
    predictive: Predictive, rows: Entities, columns: Entities, is_credible: bool, level: float
) -> _Signal:
    """A credible interval needs sorted draws, as does a Student t that may not contain it."""
    units = compute_units(predictive, columns)
    noise = predictive.compute_noise(rows, columns).variance / units**2
    is_student = predictive.has_student_cells(columns.family)
    sizes, tails = compute_stratum_sizes(predictive.draw_count), get_probabilities(level)[:2]
    averaging = np.repeat(np.diag(1 / sizes), sizes, axis=0)  # sorted draws × strata
    if not is_credible or is_student.all():
        averaging = averaging[:, :0]
    strictness = _compute_strictness(predictive.draw_count, level)
    cumulants = np.empty((4, len(rows)))
    points = np.full((len(rows), 2 + averaging.shape[1]), np.nan)
    for batch in iterate_deviations(predictive, rows, columns):
        batch = batch.store_draws() if is_credible else batch
        signal = Cumulants.from_batch(batch)
        for values, batch_values in zip(cumulants, signal, strict=True):
            values[batch.indices] = batch_values
        if not is_credible:
            if not is_student[batch.indices].any():
                continue
            is_irregular = _mask_irregular(signal, noise[batch.indices], strictness)
            batch = batch.select_pairs(is_irregular & is_student[batch.indices])
        if len(batch.indices):
            draws = batch.to_array()
            draws.sort()
            interval = (interpolate_quantile(draws, tail) for tail in tails)
            strata = draws @ averaging.astype(draws.dtype)
            points[batch.indices] = np.column_stack([*interval, strata])
    offsets = compute_offsets(predictive, rows, columns) / units
    cumulants[0] += offsets
    return _Signal(Cumulants(*cumulants), noise, points + offsets[:, None])


def _compute_strictness(draw_count: int, level: float = _REFERENCE_LEVEL) -> float:
    """Return the divisor of the limits. Fewer draws, or fewer in the tails, are less regular."""
    reference, score = special.ndtri((1 + np.array([_REFERENCE_LEVEL, level])) / 2)
    return max(_REFERENCE_DRAWS / draw_count, 1) ** 0.25 * max(score / reference, 1) ** 2


def _mask_non_normal(z: Cumulants, strictness: float) -> Array:
    skewness, kurtosis = (strictness * np.abs(values) for values in z.compute_shape())
    return (skewness > _MAX_SKEWNESS) | (kurtosis > _MAX_KURTOSIS)


def _mask_irregular(signal: Cumulants, noise: Array, strictness: float) -> Array:
    """Mask the cells whose quantiles need sorted draws."""
    z = signal.add_normal(noise)
    is_noiseless = strictness * signal.variance > _MAX_SIGNAL_FRACTION * z.variance
    return is_noiseless | _mask_non_normal(z, strictness)


def _estimate_quantile_errors(signal: Cumulants, z: Cumulants) -> Array:
    """Return about the largest error of a regular z's quantile, which a steep link magnifies."""
    return np.sqrt(z.variance) * (0.004 + 0.16 * (signal.variance / z.variance) ** 2)


def _summarize_student_cells(
    predictive: Predictive, cells: _Signal, unit: float, is_credible: bool, level: float
) -> Summary:
    mean, sd = cells.cumulants.mean, _compute_sample_sd(cells.cumulants, predictive.draw_count)
    summary = Summary._make(unit * values for values in (mean, sd, *cells.points[:, :2].T, mean))
    if is_credible:
        return summary
    return add_student_noise(summary, unit**2 * cells.noise, predictive.degrees_of_freedom, level)


def _compute_sample_sd(cumulants: Cumulants, draw_count: int) -> Array:
    return np.sqrt(cumulants.variance * (draw_count / max(draw_count - 1, 1)))


def _summarize_linked_cells(
    family: Family, cells: _Signal, unit: float, draw_count: int, is_credible: bool, level: float
) -> Summary:
    signal, z = cells.cumulants, cells.cumulants.add_normal(cells.noise)
    mean, variance, log_slope, shape_effect = compute_value_moments(family, z, unit)
    strictness = _compute_strictness(draw_count)
    is_irregular = _mask_irregular(signal, cells.noise, strictness)
    # Without noise to smooth them, a discrete family's steps make the moments depend on every draw.
    needs_draws = is_irregular.copy() if family.is_discrete else _mask_non_normal(z, strictness)
    needs_draws |= strictness * shape_effect > _MAX_SHAPE_EFFECT * variance
    needs_draws |= strictness * np.abs(log_slope) * np.sqrt(signal.variance) > _MAX_LOG_SLOPE
    quantiles = z.compute_quantiles(get_probabilities(level))
    lower, upper, median = values = family.invert_link(unit * quantiles)
    sd = np.sqrt(np.maximum(variance, 0))
    if is_credible:
        means = compute_conditional_means(family, cells.points, cells.noise[:, None], unit)
        lower, upper = means[:, :2].T.clip(*family.compute_range())
        signal_sd = _compute_sample_sd(signal, draw_count)
        weights = compute_stratum_sizes(draw_count) / draw_count
        sd = estimate_sd_from_strata(means[:, 2:], cells.points[:, 2:], signal_sd, weights)
    else:  # These depend on `level`, so they must not change the other statistics.
        is_inexact = is_irregular | (level > _MAX_LINKED_LEVEL)
        if level > _REFERENCE_LEVEL:
            tail_strictness = _compute_strictness(draw_count, level)
            is_inexact |= _mask_irregular(signal, cells.noise, tail_strictness)
        if not family.is_discrete:
            margins = _estimate_quantile_errors(signal, z) * strictness**2 * np.array([[-1], [1]])
            changes = family.invert_link(unit * (quantiles[:2] + margins)) - values[:2]
            is_inexact |= np.abs(changes).max(axis=0) > _TOLERANCE * sd
        lower[is_inexact] = upper[is_inexact] = np.nan
    median[is_irregular] = np.nan
    summary = Summary(mean.clip(*family.compute_range()), sd, lower, upper, median)
    for statistic in summary:
        statistic[needs_draws] = np.nan
    return summary
