"""The state of a batch of the latent model's chains. The first axis of every array is the chain.

`dim` is the rank, plus 1 for the main effect if the model has an intercept.
"""

from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.models.states import list_leaves, map_leaves


class CovarianceState(NamedTuple):
    taus: Array  # τ of the factors, and that of any main effect
    cholesky: Array  # dim × dim: the lower triangular L, where LLᵀ is the covariance
    whitener: Array  # L⁻ᵀ


class PriorState(NamedTuple):
    """The symbols are those of `factor_prior`."""

    residual: CovarianceState  # Σ
    loading: CovarianceState  # Ω
    log_mean_ratio: Array  # log c
    inflations: Array  # ρ: one for the axis, or one for each entity
    mean_coordinates: Array  # basis vectors × dim: Qᵀ(1μᵀ + XA)


class AxisState(NamedTuple):
    factors: Array  # entities × dim
    noise_weights: Array  # entities
    prior: PriorState


class TermState(NamedTuple):
    log_common_sd: Array
    log_sds: Array  # blocks
    log_lengths: Array  # blocks × 2 for a surface, and otherwise blocks × 0
    effects: Array  # levels


class LatentState(NamedTuple):
    sigma: Array
    axes: tuple[AxisState, ...]  # the rows' and the columns'
    terms: tuple[TermState, ...]
    latent_values: Array  # z of each observation that is an interval, unless they are too many


def flatten_state(state: LatentState) -> Array:
    """Return chains × parameters. It leaves out `latent_values`, which are not recorded."""
    leaves = list_leaves(state[:-1])
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def view_state(parameters: Array, template: LatentState) -> LatentState:
    """Invert `flatten_state` without copying. `parameters` may have any leading axes."""
    stop = 0

    def view_leaf(leaf: Array) -> Array:
        nonlocal stop
        start, stop = stop, stop + leaf[0].size
        return parameters[..., start:stop].reshape(parameters.shape[:-1] + leaf.shape[1:])

    return map_leaves(view_leaf, template._replace(latent_values=template.latent_values[:, :0]))
