"""The pointwise log likelihood, on the scale of Y."""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.families.interface import Family
from sidefill.core.families.truncated_normal import compute_log_mass
from sidefill.core.predictive.predictive import Predictive


def compute_log_likelihood(predictive: Predictive, observations: Observations) -> Array:
    """Return draws × observations.

    With z = g(y) ~ N(signal, sd²), an exact value has the density φ((z − signal) / sd) g′(y) / sd.
    A discrete or censored value has the probability of its interval of z.
    """
    out = np.empty((predictive.draw_count, len(observations)), np.float32)
    for indices, cells in predictive.iterate_observations(observations):
        batch, sd = observations.select_subset(indices), cells.noise.sd_draws
        low, high = cells.family.compute_intervals(batch)
        lower, upper = ((end[:, None] - cells.draws) / sd for end in (low, high))
        is_interval, is_exact = low < high, low == high
        logs = np.empty(sd.shape)
        logs[is_interval] = compute_log_mass(lower[is_interval], upper[is_interval])
        slope = _differentiate_link(cells.family, batch.values[is_exact])[:, None]
        logs[is_exact] = np.log(slope / sd[is_exact] / (2 * np.pi) ** 0.5)
        logs[is_exact] -= lower[is_exact] ** 2 / 2
        out[:, indices] = logs.T
    return out


def _differentiate_link(family: Family, y: Array) -> Array:
    """Return g′(y), by a central difference within the family's support."""
    if family.is_identity or not len(y):
        return np.ones(len(y))
    step = 1e-6 * np.where(y == 0, np.abs(y).max() or 1, np.abs(y))
    step = np.minimum(step, np.minimum(y - family.floor, family.ceiling - y) / 2)
    difference = family.compute_cutpoint(y + step, True) - family.compute_cutpoint(y - step, True)
    return difference / (2 * step)
