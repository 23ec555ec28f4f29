"""0 or 1, by a probit link: Y is 1 where z > 0."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import EXACT, Observations
from sidefill.core.families.interface import Plausibility
from sidefill.core.families.ordinal import Ordinal
from sidefill.core.families.profile import ValueProfile


@dataclass(frozen=True, kw_only=True)
class Binary(Ordinal):
    name = "binary"
    support_description = "0 and 1"
    selection_reason = "Every value is 0 or 1."
    is_binary = True

    @staticmethod
    def assess_plausibility(profile: ValueProfile) -> Plausibility:
        is_supported = Binary.mask_supported(profile.observations).all()
        return Plausibility.CERTAIN if is_supported else Plausibility.IMPLAUSIBLE

    @staticmethod
    def mask_supported(observations: Observations) -> Array:
        y = observations.values
        return ((y == 0) | (y == 1)) & (observations.relations == EXACT)

    @classmethod
    def from_observations(cls, observations: Observations, floor: float, ceiling: float) -> Self:
        return cls(floor=floor, ceiling=ceiling, levels=np.array([0.0, 1.0]))
