"""The Metropolis-adjusted Langevin algorithm (MALA): the paper's Algorithm 2."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.models.bilinear import langevin
from sidefill.core.models.bilinear.langevin import LangevinState, Target


class MALAInfo(NamedTuple):
    acceptance_probability: Array  # (chains,)
    is_accepted: Array  # (chains,)


def step(
    rng: Generator, state: LangevinState, target: Target, step_size: float, crank_nicolson: bool
) -> tuple[LangevinState, MALAInfo]:
    """Draw a Langevin proposal, and accept or reject it in each chain."""
    proposal, log_ratio = langevin.draw_proposal(rng, state, target, step_size, crank_nicolson)
    is_accepted = -rng.standard_exponential(len(log_ratio)) < log_ratio
    info = MALAInfo(langevin.compute_acceptance_probability(log_ratio), is_accepted)
    if is_accepted.all():
        return proposal, info
    mask = is_accepted[:, None, None]
    return LangevinState(
        np.where(mask, proposal.position, state.position),
        np.where(is_accepted, proposal.log_density, state.log_density),
        np.where(mask, proposal.gradient, state.gradient),
    ), info
