"""Counts, as rounded positive values: the count y is the interval log y ≤ t < log(y + 1)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import BELOW, EXACT, Observations
from sidefill.core.families.interface import Plausibility
from sidefill.core.families.positive import Positive
from sidefill.core.families.profile import ValueProfile

_EXACTLY_SUMMED_COUNTS = 8


@dataclass(frozen=True, kw_only=True)
class Count(Positive):
    name = "count"
    support_description = "integers from 0"
    selection_reason = "The values are integers from about 0, with a long right tail."
    is_discrete = True
    is_count = True

    @staticmethod
    def assess_plausibility(profile: ValueProfile) -> Plausibility:
        if profile.is_ordinal or not profile.is_nonnegative_integer:
            return Plausibility.IMPLAUSIBLE
        if profile.is_rating_scale:
            if profile.levels[:2].tolist() != [0, 1]:
                return Plausibility.IMPLAUSIBLE
            return Plausibility.VERY_STRONG if profile.has_upper_tail else Plausibility.STRONG
        if profile.levels[0] == 0:
            return Plausibility.STRONG
        return Plausibility.LIKELY if profile.is_skewed_integer else Plausibility.IMPLAUSIBLE

    @staticmethod
    def mask_supported(observations: Observations) -> Array:
        y, relations = observations.values, observations.relations
        return np.where(relations == BELOW, y > 0, y >= 0) & ((y % 1 == 0) | (relations != EXACT))

    @classmethod
    def from_observations(cls, observations: Observations, floor: float, ceiling: float) -> Self:
        top = max(float(observations.values.clip(floor, ceiling).max()), 1) + 0.5
        return cls(floor=floor, ceiling=ceiling, shift=0.5, top=top)._add_knots(observations)

    @property
    def discrete_values(self) -> Array:
        return np.floor(max(self.floor, 0)) + np.arange(_EXACTLY_SUMMED_COUNTS + 1.0)

    def select_summed_values(self, lowest_z: Array) -> Array:
        """A distribution that extends past these is wide enough for rounding to average out."""
        return np.floor(self.invert_link(lowest_z)) + np.arange(_EXACTLY_SUMMED_COUNTS + 1.0)

    def interpolate_from_base(self, t: Array) -> Array:
        return super().map_from_base(t)

    def map_to_base(self, y: Array, inclusive: bool) -> Array:
        return super().map_to_base(np.floor(y) + 0.5 if inclusive else np.ceil(y) - 0.5, inclusive)

    def map_from_base(self, t: Array) -> Array:
        return np.maximum(np.floor(super().map_from_base(t) + 0.5), 0)
