"""A family that the package does not have: proportions, with a logit link."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sidefill.core.families.interface import Family, Plausibility


@dataclass(frozen=True, kw_only=True)
class Logit(Family):
    name = "logit"
    support_description = "numbers between 0 and 1"
    selection_reason = "The values are proportions."
    support = (0.0, 1.0)

    shift: float  # which keeps the logits of 0 and 1 finite

    @staticmethod
    def assess_plausibility(profile):
        is_supported = Logit.mask_supported(profile.observations).all()
        return Plausibility.POSSIBLE if is_supported else Plausibility.IMPLAUSIBLE

    @staticmethod
    def mask_supported(observations):
        return (observations.values > 0) & (observations.values < 1)

    @classmethod
    def from_observations(cls, observations, floor, ceiling):
        y = observations.values
        distances = np.minimum(y, 1 - y)
        return cls(floor=floor, ceiling=ceiling, shift=distances[distances > 0].min() / 10)

    def map_to_base(self, y, inclusive):
        return special.logit((np.clip(y, 0, 1) + self.shift) / (1 + 2 * self.shift))

    def map_from_base(self, t):
        return np.clip((1 + 2 * self.shift) * special.expit(t) - self.shift, 0, 1)
