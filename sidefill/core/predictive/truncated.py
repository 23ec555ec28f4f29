"""Cells whose z is known to lie in an interval: by censoring, a soft limit or an order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, compute_thinning_step
from sidefill.core.data import Observations
from sidefill.core.families import truncated_normal
from sidefill.core.families.links import generate_golden_sequence
from sidefill.core.predictive.cells import CellDistribution, Summary, summarize_draws

MAX_TRUNCATED_DRAWS = 500
# Fibonacci numbers, which suit the golden-ratio sequence.
_QUADRATURE_NODES, _RESAMPLED_DRAWS = 34, 377


def draw_truncated_values(
    intervals: tuple[Array, Array],
    sharpness: Array | None,
    signal: Array,
    sd: Array,
    uniforms: Array,
    normals: Array,
) -> Array:
    """Draw z as cells × draws, by inverting the truncated normal's CDF.

    A soft limit of sharpness ρ censors w = z + extra noise. Given w, z has the mean μ + ρ(w − μ),
    and ρ(1 − ρ) times the variance of w.
    """
    low, high = ((end[:, None] - signal) / sd for end in intervals)
    scores = truncated_normal.compute_quantile(low, high, uniforms)
    if sharpness is not None:
        sharpness = sharpness[:, None]
        scores = sharpness * scores + np.sqrt(sharpness * (1 - sharpness)) * normals
    return signal + sd * scores


@dataclass(frozen=True)
class TruncatedCells:
    """Has the summaries of a `CellDistribution`, computed from quasi-random values."""

    cells: CellDistribution
    draws: Array  # of the signal, given the intervals
    intervals: tuple[Array, Array]
    sharpness: Array | None = None
    step: int = 1  # between the draws that get a value

    @classmethod
    def from_limits(cls, cells: CellDistribution, limits: Observations) -> Self:
        """The fit included `limits`, so the signal is already conditioned on them."""
        intervals, sharpness = cells.family.compute_intervals(limits), limits.limit_sharpness
        step = compute_thinning_step(cells.draws.shape[1], MAX_TRUNCATED_DRAWS)
        return cls(cells, cells.draws, intervals, sharpness, 1 if sharpness is None else step)

    @classmethod
    def from_ranges(cls, cells: CellDistribution, low: Array, high: Array) -> Self:
        """Condition on low ≤ Y ≤ high, by resampling the signal by the probability of that."""
        low = cells.family.compute_cutpoint(low, inclusive=False)
        high = cells.family.compute_cutpoint(high, inclusive=True)
        low, high = np.where(low < high, [low, high], [[-np.inf], [np.inf]])
        draws, sd = np.sort(cells.draws), np.sqrt(cells.variance)[:, None]
        below, above = (special.ndtr((end[:, None] - draws) / sd) for end in (low, high))
        cdf = np.cumsum(above - below + 1e-300, axis=1)
        points = (np.arange(_RESAMPLED_DRAWS) + 0.5) / _RESAMPLED_DRAWS
        indices = np.array([np.searchsorted(row, points * row[-1]) for row in cdf])
        return cls(cells, np.take_along_axis(draws, indices, axis=1), (low, high))

    @cached_property
    def values(self) -> Array:
        """Cells × draws of Y."""
        return self._draw_values(self.draws[:, :: self.step])

    def summarize_observation(self, level: float) -> Summary:
        return summarize_draws(self.values, level)

    def summarize_mean(self, level: float) -> Summary:
        summary, signal = self.summarize_observation(level), summarize_draws(self.draws, level)
        points = signal.lower, signal.upper, signal.mean - signal.sd, signal.mean + signal.sd
        lower, upper, minus_sd, plus_sd = (
            self._draw_values(point[:, None].repeat(_QUADRATURE_NODES, axis=1)).mean(axis=1)
            for point in points
        )
        return summary._replace(
            sd=np.abs(plus_sd - minus_sd) / 2,
            lower=np.minimum(lower, summary.mean),
            upper=np.maximum(upper, summary.mean),
        )

    def compute_cdf(self, y: Array, inclusive: bool) -> Array:
        return (np.less_equal if inclusive else np.less)(self.values, y[:, None]).mean(axis=1)

    def _draw_values(self, signal: Array) -> Array:
        count, sd = signal.shape[1], np.sqrt(self.cells.variance)[:, None]
        uniforms = (np.argsort(np.argsort(generate_golden_sequence(count))) + 0.5) / count
        normals = special.ndtri((np.arange(count) + 0.5) / count)
        z = draw_truncated_values(self.intervals, self.sharpness, signal, sd, uniforms, normals)
        return self.cells.family.invert_link(z).clip(*self.cells.bounds)
