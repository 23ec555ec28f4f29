"""The prior of the entities' noise weights. An entity's noise precision is its weight over σ².

Weights are Gamma(κ, rate κ − 1), so their inverses have mean 1. κ is uniform on a grid, whose
maximum gives nearly equal noise, and whose minimum keeps any entity from dominating the fit. The
grid extends lower for columns on separate scales, and for entities with enough observations to
estimate their noise. Otherwise the model would use a factor to fit a single noisy entity.
"""

import numpy as np
from scipy import special

from sidefill.core.arrays import Array

SHAPES = np.array([8.0, 12, 20, 40, 80, 200, 1000])
_EXTENDED_SHAPES = np.append([2.0, 3, 5], SHAPES)
_MIN_OBSERVATIONS_PER_FACTOR = 3  # for the extended grid


def are_weights_identified(counts: Array, rank: int) -> bool:
    """Whether entities with these observation `counts` can separate their noise from their signal.

    They cannot if the factors can interpolate them, or if they hardly outnumber the factors
    (Ledermann's bound).
    """
    has_enough_observations = np.average(counts, weights=counts) > rank
    return bool(has_enough_observations and len(counts) - (2 * len(counts)) ** 0.5 > rank)


class NoisePrior:
    def __init__(
        self, counts: Array, is_fixed: Array, rank: int, has_separate_scales: bool
    ) -> None:
        """`is_fixed` marks the entities whose noise is known."""
        self.entities = np.flatnonzero(~is_fixed).astype(np.int32)
        self.counts = counts[self.entities].astype(float)
        # On a shared scale, an entity that is not fitted yet would look noisy, so the weights are
        # not sampled in early warmup. On separate scales they must be, or the cleanest column would
        # set σ, and the factors would absorb the other columns' noise for thousands of sweeps.
        self.is_delayed = not has_separate_scales
        self.shapes = np.zeros(0)  # so that all weights stay 1
        if len(self.entities) and (has_separate_scales or are_weights_identified(counts, rank)):
            is_informed = np.median(self.counts) > _MIN_OBSERVATIONS_PER_FACTOR * rank
            self.shapes = _EXTENDED_SHAPES if has_separate_scales or is_informed else SHAPES

        # For each κ, the log normalizing constants given the weights, and with them integrated out.
        log_constants = self.shapes * np.log(self.shapes - 1) - special.gammaln(self.shapes)
        self.log_prior_constants = len(self.entities) * log_constants
        log_gammas = special.gammaln(self.shapes[:, None] + self.counts / 2)
        self.log_marginal_constants = self.log_prior_constants + log_gammas.sum(axis=1)
