"""Estimate Monte Carlo errors by batch means.

The draws are split into H segments: the halves of a few groups of chains. An estimate from one
segment deviates from the pooled one by about √(H − 1) times the pooled estimate's error. Over
many quantities of one kind, those deviations give a quantile of that kind's errors.
"""

from typing import NamedTuple, Self

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array, iterate_groups

_MAX_GROUPS = 4
_QUANTILE = 0.95  # of the errors over quantities
_MIN_DRIFT_RATIO = 1.4  # of the error between halves to the other estimates


class MonteCarloError(NamedTuple):
    ratio: float = 0  # of the error to its limit, so at most 1 at convergence
    is_drift: bool = False  # whether it is mostly between the chains' first and second halves

    @classmethod
    def from_segments(cls, estimates: Array, limit: float) -> Self:
        """`estimates` has the shape quantities × groups × 2 halves, in the units of `limit`."""
        if not estimates.size:
            return cls()
        if not np.isfinite(estimates).all():
            return cls(np.inf)
        group_count, ratios = estimates.shape[1], estimates / limit
        deviations = ratios - ratios.mean(axis=(1, 2), keepdims=True)
        between_segments = _compute_quantile(deviations / (2 * group_count - 1) ** 0.5)
        between_groups = _compute_quantile(deviations.mean(axis=2) / (group_count - 1) ** 0.5)
        between_halves = _compute_quantile(deviations[..., 0].mean(axis=1))
        stationary = max(between_segments, between_groups)
        return cls(max(stationary, between_halves), between_halves > _MIN_DRIFT_RATIO * stationary)


class ChainSegments:
    """The segments of every `stride`th of `draw_count` draws, which are ordered by chain."""

    def __init__(self, draw_count: int, chains: int, stride: int) -> None:
        chains = max(chains, 2)  # a single chain is split in two
        self.stride = stride
        self.shape = min(chains, _MAX_GROUPS), 2
        chain, half = np.divmod(np.arange(0, draw_count, stride) * 2 * chains // draw_count, 2)
        self._weights = np.zeros((len(half), 2 * self.shape[0]))
        for segment, indices in iterate_groups(chain % _MAX_GROUPS * 2 + half):
            self._weights[indices, segment] = 1 / len(indices)

    def compute_means(self, draws: Array) -> Array:
        """Reduce quantities × draws to quantities × groups × halves."""
        return (draws @ self._weights).reshape(len(draws), *self.shape)

    def compute_error(self, draws: Array, min_sd: Array | float = 0) -> MonteCarloError:
        """Return the larger error of the quantities' means and sds, relative to max(sd, min_sd)."""
        mean, sd = draws.mean(axis=1, keepdims=True), draws.std(axis=1, keepdims=True)
        if not np.isfinite(sd).all():
            return MonteCarloError(np.inf)
        scores = (draws - mean) / (np.maximum(sd, min_sd) + 1e-6 * np.abs(mean) + 1e-300)
        # An sd's relative error is half its variance's.
        sds = self.compute_means(scores**2) / 2
        # A trend in the sds that all chains share is extrapolated to twice its size.
        trends = np.diff(sds).mean(axis=(0, 2)) if len(sds) > 1 else np.zeros(1)
        drift = 2 * float(max(trends.min(), -trends.max(), 0)) / thresholds.MAX_SD_ERROR
        return max(
            MonteCarloError.from_segments(self.compute_means(scores), thresholds.MAX_MEAN_ERROR),
            MonteCarloError.from_segments(sds, thresholds.MAX_SD_ERROR),
            MonteCarloError(drift, is_drift=True),
        )


def _compute_quantile(errors: Array) -> float:
    return float(np.quantile(np.abs(errors), _QUANTILE))
