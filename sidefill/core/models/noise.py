"""The update of the noise sd σ given the residuals."""

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array

PRIOR_POWER = 2
SIGMA_FLOOR = 1e-3


def draw_sigma(
    rng: Generator, sigma: Array, squared_error: Array, count: int, magnitude: float
) -> Array:
    """One Metropolis step per chain, whose proposal is nearly the conditional itself.

    With s = σ / magnitude, log σ has the prior density s² exp(−s²/2 − floor²/2s²). The power
    keeps σ from 0 where the model could interpolate, and the floor does so for noiseless data.
    """
    total = np.maximum(squared_error, 0) + (SIGMA_FLOOR * magnitude) ** 2
    # Without the power in the proposal, a chain that starts far too high would reject every step.
    degrees = max(count - PRIOR_POWER, 1)
    proposal = np.sqrt(total / rng.chisquare(degrees, total.shape))
    log_ratio = (degrees + PRIOR_POWER - count) * np.log(proposal / sigma)
    log_ratio -= (proposal**2 - sigma**2) / (2 * magnitude**2)
    return np.where(-rng.standard_exponential(len(total)) < log_ratio, proposal, sigma)
