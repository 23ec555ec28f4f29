"""The prior of one axis's factors, as in Macau (Simm and others, 2015): U = 1μᵀ + XA + E + H.

E's rows are N(0, Σ), μ is N(0, cΣ) and A's rows are N(0, Ω). Σ and Ω are separate, since covariates
may explain some factors well and others not at all.

H inflates the variance of some entities: its rows are N(0, ρhΣ). If a fraction h of an entity's
covariates is missing, all entities share one ρ. If instead a few entities may depart from the rest,
h = 1 and each has its own ρ.
"""

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.models.latent.state import CovarianceState, PriorState
from sidefill.core.preprocessing.axis import Axis
from sidefill.native.loader import load_extension

# The grids of ρ, and their unnormalized prior probabilities.
_SHARED_INFLATION_PRIOR = np.geomspace(0.25, 1000, 25), np.ones(25)
_SPARSE_INFLATION_PRIOR = np.array([0.01, 1, 4, 16, 64, 256]), np.array([90, 2, 2, 2, 2, 2])


class FactorPrior:
    """It is expressed in the design's orthonormal basis Q, whose first vector is any constant."""

    def __init__(
        self,
        axis: Axis,
        has_intercept: bool,
        scale: float,
        has_sparse_departures: bool,
        is_treatment: bool,
    ) -> None:
        entity_count, self.constant_count = len(axis.observed), int(has_intercept)
        if axis.basis is not None:
            self.basis = np.ascontiguousarray(axis.basis)
            self.singular_values = axis.singular_values
        else:
            self.basis = np.full((entity_count, self.constant_count), entity_count**-0.5)
            self.singular_values = np.full(self.constant_count, entity_count**0.5)
        self.packed_basis = load_extension().pack_basis(self.basis)
        covariate_values = self.singular_values[self.constant_count :]
        # In this unit, a typical entity's covariates have norm 1.
        self._unit = float(np.sqrt((covariate_values**2).sum() / entity_count)) or 1.0
        self.covariate_scales = covariate_values / self._unit
        self.tau_scales = np.array([scale, scale**2][: 1 + has_intercept])
        self.tau_degrees = np.ones(len(self.tau_scales))
        if is_treatment and not len(covariate_values):
            # The main effects keep a prior sd of about twice Y's, so they are hardly shrunk.
            self.tau_degrees[1:] = 5 * (entity_count + 2)

        weights, self._inflation_count = np.zeros(entity_count), 1
        self.inflation_grid, probabilities = _SHARED_INFLATION_PRIOR
        if axis.imputation_variance is not None:
            weights = axis.imputation_variance / self._unit**2
            # The variance that nearly every entity has is part of E.
            weights = np.minimum(weights - np.quantile(weights, 0.25), 1)
        elif has_sparse_departures:
            weights, self._inflation_count = np.ones(entity_count), entity_count
            self.inflation_grid, probabilities = _SPARSE_INFLATION_PRIOR
        self.inflation_log_prior = np.log(probabilities)
        self.inflated_entities = np.flatnonzero(weights > 1e-3).astype(np.int32)
        self.inflation_weights = weights[self.inflated_entities]  # h

    def init_state(self, rng: Generator, factors: Array) -> PriorState:
        chain_count, unset = len(factors), np.zeros(0)
        fractions = rng.uniform(0.1, 0.5, (2, chain_count, len(self.tau_scales)))
        taus = self.tau_scales * np.sqrt(self.tau_degrees) * fractions
        state = PriorState(
            residual=CovarianceState(taus[0], unset, unset),
            loading=CovarianceState(taus[1], unset, unset),
            log_mean_ratio=rng.normal(0, 0.5, chain_count),
            inflations=np.ones((chain_count, self._inflation_count)),
            mean_coordinates=unset,
        )
        return self.match_factors(state, factors)

    def match_factors(self, state: PriorState, factors: Array) -> PriorState:
        """Reset the parts of `state` that depend on the rank, to suit `factors`."""
        sds, identity = np.sqrt(np.mean(factors**2, axis=1))[:, None], np.eye(factors.shape[2])
        return state._replace(
            residual=CovarianceState(state.residual.taus, identity * sds, identity / sds),
            loading=CovarianceState(state.loading.taus, identity * sds, identity / sds),
            mean_coordinates=self.basis.T @ factors / 2,
        )

    def compute_loadings(self, state: PriorState) -> Array:
        """Return [μ; A], in the design's coordinates."""
        return state.mean_coordinates / self.singular_values[:, None]

    def compute_roots(self, state: PriorState) -> tuple[Array, Array]:
        """Return R for the loading of a direction that no observed entity spans, and R for a new
        entity's residual, where gR is a draw for standard normal g. The first may have no rows."""
        null_space_root = state.loading.cholesky.mT / self._unit
        if not len(self.covariate_scales):
            null_space_root = null_space_root[:, :0]
        return null_space_root, state.residual.cholesky.mT
