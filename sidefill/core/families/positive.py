"""Positive amounts: t = log(y + shift), and g is learned.

Above the largest observed value, t continues along its tangent. Y's tail there is Gaussian, since
a lognormal tail would let a few huge draws dominate the mean.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import AT_LEAST, EXACT, Observations
from sidefill.core.families.interface import Family, Plausibility
from sidefill.core.families.link_transform import LinkTransform
from sidefill.core.families.profile import ValueProfile

_MIN_VALUES_FOR_4_SEGMENTS, _MIN_VALUES_FOR_6_SEGMENTS = 20, 200
_MIN_SEGMENT_FRACTION = 0.04  # of the range of t


@dataclass(frozen=True, kw_only=True)
class Positive(Family):
    name = "positive"
    support_description = "numbers above 0, and zeros if bounds start at 0"
    selection_reason = "The values are non-negative, and skewed or near 0."
    support = (0.0, np.inf)
    has_log_link = True

    shift: float
    top: float  # the value of Y above which t is linear

    @staticmethod
    def assess_plausibility(profile: ValueProfile) -> Plausibility:
        """It is likely where a Gaussian would impute negative values."""
        y = profile.observations.values
        is_near_zero = bool((profile.observations.relations < EXACT).any())
        min_range_ratio = 0 if is_near_zero else thresholds.MIN_RANGE_RATIO_FOR_LOG_LINK
        if y.min() < 0 or y.max() <= min_range_ratio * y.min() or profile.is_skewed_integer:
            return Plausibility.IMPLAUSIBLE
        if profile.has_spike:  # g would steepen there without limit, and the noise would vanish
            return Plausibility.IMPLAUSIBLE
        if len(y) >= thresholds.MIN_VALUES_FOR_SHAPE:
            relative = y / y.max()
            is_near_zero |= profile.skewness > 0 and relative.mean() < 2 * relative.std()
            is_near_zero |= profile.skewness > thresholds.MIN_SKEWNESS + 2 * (6 / len(y)) ** 0.5
        return Plausibility.LIKELY if is_near_zero else Plausibility.POSSIBLE

    @staticmethod
    def mask_supported(observations: Observations) -> Array:
        return (observations.values > 0) | (observations.relations >= AT_LEAST)

    @classmethod
    def from_observations(cls, observations: Observations, floor: float, ceiling: float) -> Self:
        """With a floor at 0, a zero stands for any amount below `shift`."""
        y = observations.values.clip(floor, ceiling)
        amounts = y[y > 0] if (y > 0).any() else np.ones(1)
        shift = float(np.quantile(amounts, 0.1)) if floor == 0 == y.min() else 0.0
        family = cls(floor=floor, ceiling=ceiling, shift=shift, top=float(amounts.max()))
        return family._add_knots(observations)

    def drop_link_transform(self) -> Self:
        return replace(self, transform=LinkTransform.create_identity())

    def extend_tail(self) -> Self:
        return replace(self, top=1e300)

    def map_to_base(self, y: Array, inclusive: bool) -> Array:
        shifted = np.minimum(y, self.top) + self.shift
        logs = np.log(shifted, out=np.full(shifted.shape, -np.inf), where=shifted > 0)
        return logs + np.maximum(y - self.top, 0) / (self.top + self.shift)

    def map_from_base(self, t: Array) -> Array:
        excess = t - np.log(self.top + self.shift)
        ratio = np.exp(np.minimum(excess, 0)) + np.maximum(excess, 0)
        return (self.top + self.shift) * ratio - self.shift

    def _add_knots(self, observations: Observations) -> Self:
        """Put the knots of g at the extremes of t, and at quantiles between them."""
        low, high = self._compute_base_intervals(observations)
        t = np.where(np.isfinite(low), low, high)
        t = t[np.isfinite(t)]
        if not len(t):
            return self
        first, last = t.min(), t.max()
        interior = t[(first < t) & (t < last)]
        knots, min_spacing = [first], _MIN_SEGMENT_FRACTION * (last - first)
        if len(interior) >= _MIN_VALUES_FOR_4_SEGMENTS:
            max_score = 2 if len(interior) >= _MIN_VALUES_FOR_6_SEGMENTS else 1
            probabilities = special.ndtr(np.arange(-max_score, max_score + 1))
            for knot in np.quantile(interior, probabilities, method="nearest"):
                if knots[-1] + min_spacing <= knot <= last - min_spacing:
                    knots.append(knot)
        return replace(self, transform=LinkTransform.create_identity(np.unique([*knots, last])))
