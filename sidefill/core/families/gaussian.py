"""Any real number: t = y, and g is the identity."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array
from sidefill.core.config import DEFAULT_FAMILY
from sidefill.core.data import Observations
from sidefill.core.families.interface import Family, Plausibility
from sidefill.core.families.link_transform import LinkTransform
from sidefill.core.families.profile import ValueProfile

_KNOT_PROBABILITIES = special.ndtr(np.linspace(-3.5, 3.5, 29))


@dataclass(frozen=True, kw_only=True)
class Gaussian(Family):
    name = DEFAULT_FAMILY
    support_description = "any number"
    selection_reason = "The values are treated as continuous measurements."
    keeps_units = True

    @staticmethod
    def assess_plausibility(profile: ValueProfile) -> Plausibility:
        return Plausibility.DEFAULT

    @property
    def is_identity(self) -> bool:
        return self.floor == -np.inf and self.ceiling == np.inf and not self.transform.is_nonlinear

    def fit_normal_scores(self, observations: Observations) -> Self:
        """Set g to the average of the values' normal scores and their z-scores."""
        y = np.sort(observations.values.clip(self.floor, self.ceiling))
        knots = np.unique(np.quantile(y, _KNOT_PROBABILITIES, method="nearest"))
        if len(knots) < 3:
            return self
        midranks = (np.searchsorted(y, knots) + np.searchsorted(y, knots, "right")) / (2 * len(y))
        heights = special.ndtri(midranks) + knots / y.std()
        return replace(self, transform=LinkTransform.from_shape(knots, heights))

    def map_to_base(self, y: Array, inclusive: bool) -> Array:
        return y

    def map_from_base(self, t: Array) -> Array:
        return t
