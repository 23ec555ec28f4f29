"""Ordered levels: t = 0, 1, 2, … are the cutpoints between them, which g moves."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array
from sidefill.core.data import ABOVE, BELOW, EXACT, Observations
from sidefill.core.families.interface import Family, Plausibility
from sidefill.core.families.link_transform import LinkTransform
from sidefill.core.families.profile import ValueProfile

_MAX_EXACT_LEVELS = 32  # with more, cutpoints are interpolated and moments are by quadrature


@dataclass(frozen=True, kw_only=True)
class Ordinal(Family):
    name = "ordinal"
    support_description = "the levels that were observed in the fit"
    selection_reason = "The values take a few ordered levels."
    is_discrete = True
    has_levels = True

    levels: Array  # the values of Y, ascending

    @staticmethod
    def assess_plausibility(profile: ValueProfile) -> Plausibility:
        if not (profile.is_ordinal or profile.is_rating_scale):
            return Plausibility.IMPLAUSIBLE
        return Plausibility.STRONG if profile.has_upper_tail else Plausibility.VERY_STRONG

    @classmethod
    def from_observations(cls, observations: Observations, floor: float, ceiling: float) -> Self:
        """Take the observed levels, with cutpoints at the probits of their cumulative frequency."""
        y, relations = observations.values.clip(floor, ceiling), observations.relations
        # A strictly censored value implies a level beyond its limit.
        step = np.diff(np.unique(y)).min(initial=1)
        offsets = step * ((relations == ABOVE) * 1.0 - (relations == BELOW))
        levels, counts = np.unique((y + offsets).clip(floor, ceiling), return_counts=True)
        if len(levels) <= 2:
            return cls(floor=floor, ceiling=ceiling, levels=levels)
        knots = np.unique(np.linspace(0, len(levels) - 2, _MAX_EXACT_LEVELS).round())
        heights = special.ndtri(np.cumsum(counts)[knots.astype(int)] / len(y))
        transform = LinkTransform.from_shape(knots, heights)
        return cls(floor=floor, ceiling=ceiling, levels=levels, transform=transform)

    @property
    def has_unit_noise(self) -> bool:
        return len(self.levels) <= 2

    @property
    def discrete_values(self) -> Array:
        return self.levels if len(self.levels) <= _MAX_EXACT_LEVELS else np.zeros(0)

    def mask_unknown_levels(self, observations: Observations) -> Array:
        return (observations.relations == EXACT) & ~np.isin(observations.values, self.levels)

    def map_to_base(self, y: Array, inclusive: bool) -> Array:
        cutpoints = np.concatenate([[-np.inf], np.arange(len(self.levels) - 1), [np.inf]])
        return cutpoints[np.searchsorted(self.levels, y, side="right" if inclusive else "left")]

    def map_from_base(self, t: Array) -> Array:
        return self.levels[np.ceil(t).clip(0, len(self.levels) - 1).astype(np.intp)]

    def interpolate_from_base(self, t: Array) -> Array:
        return np.interp(t + 0.5, np.arange(len(self.levels)), self.levels)
