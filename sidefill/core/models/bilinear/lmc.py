"""Unadjusted Langevin Monte Carlo (LMC): the paper's Algorithm 1."""

from typing import NamedTuple

from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.models.bilinear import langevin
from sidefill.core.models.bilinear.langevin import LangevinState, Target

_DIVERGENCE_THRESHOLD = -1000.0  # of the log Metropolis–Hastings ratio per coordinate


class LMCInfo(NamedTuple):
    acceptance_probability: Array  # (chains,): under MALA's test, so near 1 if the bias is small
    is_divergent: Array  # (chains,)


def step(
    rng: Generator, state: LangevinState, target: Target, step_size: float, crank_nicolson: bool
) -> tuple[LangevinState, LMCInfo]:
    """Move to a Langevin proposal without a test. The bias grows with `step_size`."""
    proposal, log_ratio = langevin.draw_proposal(rng, state, target, step_size, crank_nicolson)
    is_stable = log_ratio > _DIVERGENCE_THRESHOLD * state.position[0].size  # False for NaN
    return proposal, LMCInfo(langevin.compute_acceptance_probability(log_ratio), ~is_stable)
