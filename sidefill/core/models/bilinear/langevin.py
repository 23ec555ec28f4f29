"""The state and the proposal that LMC and MALA share, for a batch of chains.

The paper's proposal is x' = x + h∇ + √(2h) N. The Crank–Nicolson form divides both increments by
1 + h/2. It preserves a standard normal at any step size h, and draws independently at h = 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array


class LangevinState(NamedTuple):
    position: Array  # chains × rows × columns
    log_density: Array  # (chains,): of the target at `position`, up to a constant
    gradient: Array  # chains × rows × columns: of `log_density`


Target = Callable[[Array], LangevinState]
"""Evaluates the log density and its gradient at a position."""


def draw_proposal(
    rng: Generator, state: LangevinState, target: Target, step_size: float, crank_nicolson: bool
) -> tuple[LangevinState, Array]:
    """Return the proposal, and each chain's log Metropolis–Hastings ratio."""
    damping = 1 + step_size / 2 if crank_nicolson else 1.0
    drift, sd = step_size / damping, (2 * step_size) ** 0.5 / damping
    noise = rng.standard_normal(state.position.shape)
    proposal = target(state.position + drift * state.gradient + sd * noise)
    reverse_noise = noise + (drift / sd) * (state.gradient + proposal.gradient)
    log_proposal_ratio = (dot_chains(noise, noise) - dot_chains(reverse_noise, reverse_noise)) / 2
    return proposal, proposal.log_density - state.log_density + log_proposal_ratio


def compute_acceptance_probability(log_ratio: Array) -> Array:
    """A NaN ratio has probability 0."""
    return np.exp(np.minimum(np.fmax(log_ratio, -np.inf), 0))


def dot_chains(left: Array, right: Array) -> Array:
    """Return the inner product within each chain."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))
