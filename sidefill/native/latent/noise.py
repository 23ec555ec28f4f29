"""The noise: each entity's weight on the precision, and σ, given the squared errors.

`core.models.latent.noise_prior` defines the weights' prior, and `core.models.noise` σ's.
"""

from typing import Any

import cython
from cython import bint, void
from cython.cimports.libc.math import INFINITY, log, sqrt
from cython.cimports.simd import Indices, Vector

if not cython.compiled:
    from sidefill.native.overrelaxation import RelaxedRandom

# Weights can be over-relaxed only given κ, which they then hold nearly constant. So in this
# fraction of the sweeps, κ is sampled with the weights integrated out, and they are drawn anew.
COLLAPSED_FRACTION = cython.declare(cython.double, 0.1)


@cython.cclass
class Noise:
    """The noise of one axis. `entities` are those whose noise is learned."""

    rng: RelaxedRandom
    entities: Indices
    counts: Vector  # of the observations of each of `entities`
    shapes: Vector  # κ's grid, which is empty if the weights are all 1
    log_prior_constants: Vector
    log_marginal_constants: Vector
    is_delayed: bint
    sigma_scale: float
    sigma_floor: float
    sigma_power: float
    sigma: Vector
    weights: Vector

    def __init__(self, rng: RelaxedRandom, model: Any, state: Any, axis: int) -> None:
        prior = model.axes[axis].noise_prior
        self.rng = rng
        self.entities, self.counts, self.shapes = prior.entities, prior.counts, prior.shapes
        self.log_prior_constants = prior.log_prior_constants
        self.log_marginal_constants = prior.log_marginal_constants
        self.is_delayed = prior.is_delayed
        self.sigma_scale, self.sigma_floor, self.sigma_power = model.sigma_prior
        self.sigma, self.weights = state.sigma.reshape(1), state.axes[axis].noise_weights

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_weights(self, squared_errors: Vector, is_early: bint) -> void:
        if not len(self.shapes) or (is_early and self.is_delayed):
            return
        alpha, variance = self.rng.square_alpha, self.sigma[0] ** 2
        if alpha and self.rng.draw_uniform() < COLLAPSED_FRACTION:
            alpha = 0
        shape = self.sample_shape(squared_errors, not alpha)
        for i in range(len(self.entities)):
            entity = self.entities[i]
            degrees = 2 * shape + self.counts[i]
            rate = 2 * (shape - 1) + squared_errors[entity] / variance
            current = self.weights[entity] * rate
            self.weights[entity] = self.rng.update_chi_square(degrees, current, alpha) / rate

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_shape(self, squared_errors: Vector, is_collapsed: bint) -> float:
        """Sample κ given the weights, or with them integrated out if `is_collapsed`."""
        statistic, variance = 0.0, self.sigma[0] ** 2
        if not is_collapsed:
            for i in range(len(self.entities)):
                statistic += log(self.weights[self.entities[i]]) - self.weights[self.entities[i]]
        best_shape, max_key = self.shapes[0], -INFINITY
        for point in range(len(self.shapes)):
            shape, key = self.shapes[point], self.rng.draw_gumbel()
            if is_collapsed:
                key += self.log_marginal_constants[point]
                for i in range(len(self.entities)):
                    rate = shape - 1 + squared_errors[self.entities[i]] / variance / 2
                    key -= (shape + self.counts[i] / 2) * log(rate)
            else:
                key += self.log_prior_constants[point] + shape * statistic
            if key > max_key:
                best_shape, max_key = shape, key
        return best_shape

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_sigma(self, squared_errors: Vector) -> void:
        """A Metropolis step whose proposal is σ's conditional without the prior's upper tail."""
        if not len(self.entities):
            return
        total, count = (self.sigma_floor * self.sigma_scale) ** 2, 0.0
        for i in range(len(self.entities)):
            total += squared_errors[self.entities[i]] * self.weights[self.entities[i]]
            count += self.counts[i]
        sigma, degrees = self.sigma[0], max(count - self.sigma_power, 1.0)
        chi_square = self.rng.update_chi_square(degrees, total / sigma**2, self.rng.square_alpha)
        proposal = sqrt(total / chi_square)
        log_ratio = (degrees + self.sigma_power - count) * log(proposal / sigma)
        log_ratio -= (proposal**2 - sigma**2) / (2 * self.sigma_scale**2)
        if self.rng.accept_proposal(log_ratio):
            self.sigma[0] = proposal
