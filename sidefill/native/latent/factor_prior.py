"""The parameters of one axis's prior U = 1μᵀ + XA + E + H, given its factors U.

`core.models.latent.factor_prior` defines the prior. The mean 1μᵀ + XA is held as its coordinates in
the basis Q, whose first vector is the constant if the model has an intercept.
"""

from typing import Any

import cython
import numpy as np
from cython import address, void
from cython.cimports.libc.math import INFINITY, exp, log, sqrt
from cython.cimports.simd import Index, Indices, Matrix, Tensor, Vector, dot, sum_range

if not cython.compiled:
    from sidefill.native.latent.basis import Basis
    from sidefill.native.latent.covariance import Covariance, rescale_columns
    from sidefill.native.linalg import LeftSVD, copy_matrix, cross_multiply, multiply_matrices
    from sidefill.native.overrelaxation import RelaxedRandom

LOG_MEAN_RATIO_SD = cython.declare(cython.double, 3.0)  # of the normal prior on log c


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def sample_normal_means(rng: RelaxedRandom, scores: Matrix, row: Index, variance: float) -> void:
    """Replace scores[row] ~ N(mean, I) by a draw of the mean, whose prior is N(0, variance I)."""
    shrinkage = variance / (1 + variance)
    for k in range(scores.shape[1]):
        scores[row, k] = shrinkage * scores[row, k] + sqrt(shrinkage) * rng.draw_normal()


@cython.cclass
class FactorPrior:
    rng: RelaxedRandom
    basis: Basis
    svd: LeftSVD
    constant_count: Index
    covariate_scales: Vector
    inflated_entities: Indices
    inflation_weights: Vector
    inflation_grid: Vector
    inflation_log_prior: Vector

    # Views of the state.
    factors: Matrix
    residual_covariance: Covariance
    loading_covariance: Covariance
    log_mean_ratio: Vector
    inflations: Vector
    mean_coordinates: Matrix

    means: Matrix  # Q mean_coordinates
    sds: Vector  # √(1 + ρh), by which H widens each entity's prior
    residuals: Matrix  # E, followed by H / √(ρh), whose rows have the same distribution
    projections: Matrix  # Qᵀ(U − H)
    scratch: Tensor
    squared_norms: Vector
    accumulators: Matrix

    def __init__(self, rng: RelaxedRandom, prior: Any, state: Any) -> None:
        entity_count, dim = state.factors.shape
        self.rng = rng
        self.basis, self.svd = Basis(prior.basis, prior.packed_basis, dim), LeftSVD(dim)
        self.constant_count, self.covariate_scales = prior.constant_count, prior.covariate_scales
        self.inflated_entities = prior.inflated_entities
        self.inflation_weights = prior.inflation_weights
        self.inflation_grid = prior.inflation_grid
        self.inflation_log_prior = prior.inflation_log_prior

        self.factors, self.mean_coordinates = state.factors, state.prior.mean_coordinates
        self.residual_covariance = Covariance(rng, state.prior.residual, prior)
        self.loading_covariance = Covariance(rng, state.prior.loading, prior)
        self.log_mean_ratio = state.prior.log_mean_ratio.reshape(1)
        self.inflations = state.prior.inflations

        inflated_count, vector_count = len(self.inflated_entities), len(self.mean_coordinates)
        self.means, self.sds = np.zeros((entity_count, dim)), np.ones(entity_count)
        self.residuals = np.empty((entity_count + inflated_count, dim))
        self.projections = np.empty((vector_count, dim))
        self.scratch = np.empty((4, max(inflated_count, vector_count, dim), dim))
        self.squared_norms, self.accumulators = np.empty(inflated_count), np.empty((2, dim))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def update_means(self, cores: Index) -> void:
        self.basis.expand_coordinates(self.mean_coordinates, self.means, cores)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, cores: Index) -> void:
        entity_count, dim = self.factors.shape[0], self.factors.shape[1]
        residuals: Matrix = self.residuals[:entity_count]
        copy_matrix(self.factors, residuals)
        if len(self.inflated_entities):
            self.sample_inflation_effects()
        self.basis.project_factors(residuals, self.projections, cores)

        # With μ integrated out, the constant's coordinate is N(0, (1 + nc) Σ). Divided by
        # √(1 + nc), it has the distribution of E's other coordinates.
        shift = self.accumulators[0]
        shift[:] = 0
        if self.constant_count:
            removed = 1 - 1 / sqrt(1 + exp(self.log_mean_ratio[0]) * entity_count)
            for k in range(dim):
                coordinate = self.mean_coordinates[0, k] - removed * self.projections[0, k]
                shift[k] = self.basis.vectors[0, 0] * coordinate
        for i in range(entity_count):
            for k in range(dim):
                residuals[i, k] += shift[k] - self.means[i, k]
        self.residual_covariance.sample(self.residuals)

        if self.constant_count:
            self.sample_intercept()
        if len(self.covariate_scales):
            self.sample_loadings()
        self.update_means(cores)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_inflation_effects(self) -> void:
        """Sample ρ with H integrated out, and then H, which is subtracted from `residuals`."""
        count, dim = len(self.inflated_entities), self.factors.shape[1]
        effects: Matrix = self.residuals[len(self.factors) :]
        scores: Matrix = self.scratch[0, :count]
        for i in range(count):
            entity = self.inflated_entities[i]
            for k in range(dim):
                effects[i, k] = self.factors[entity, k] - self.means[entity, k]
        multiply_matrices(effects, self.residual_covariance.whitener, scores)
        for i in range(count):
            self.squared_norms[i] = dot(dim, address(scores[i, 0]), address(scores[i, 0]))

        group_size = count // len(self.inflations)  # entities that share one ρ
        for group in range(len(self.inflations)):
            start = group * group_size
            self.inflations[group] = self.sample_inflation(start, start + group_size)
        for i in range(count):
            variance = self.inflations[i // group_size] * self.inflation_weights[i]
            sample_normal_means(self.rng, scores, i, variance)
        multiply_matrices(scores, self.residual_covariance.cholesky, effects, True)
        for i in range(count):
            entity = self.inflated_entities[i]
            variance = self.inflations[i // group_size] * self.inflation_weights[i]
            self.sds[entity] = sqrt(1 + variance)
            for k in range(dim):
                self.residuals[entity, k] -= effects[i, k]
                effects[i, k] /= sqrt(variance)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_inflation(self, start: Index, stop: Index) -> float:
        """Sample from its grid the ρ of the inflated entities `start` to `stop`."""
        dim, inflation, max_key = self.factors.shape[1], self.inflation_grid[0], -INFINITY
        for point in range(len(self.inflation_grid)):
            key = self.inflation_log_prior[point] + self.rng.draw_gumbel()
            for i in range(start, stop):
                variance = 1 + self.inflation_grid[point] * self.inflation_weights[i]
                key -= (dim * log(variance) + self.squared_norms[i] / variance) / 2
            if key > max_key:
                inflation, max_key = self.inflation_grid[point], key
        return inflation

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_intercept(self) -> void:
        """A Metropolis step for log c with μ integrated out, and then a draw of √n μ."""
        scores = self.scratch[0, :1]
        multiply_matrices(self.projections[:1], self.residual_covariance.whitener, scores)
        squared_norm = dot(scores.shape[1], address(scores[0, 0]), address(scores[0, 0]))
        proposal = self.log_mean_ratio[0] + self.rng.draw_normal()
        log_ratio = self.compute_mean_ratio_density(proposal, squared_norm)
        log_ratio -= self.compute_mean_ratio_density(self.log_mean_ratio[0], squared_norm)
        if self.rng.accept_proposal(log_ratio):
            self.log_mean_ratio[0] = proposal
        sample_normal_means(self.rng, scores, 0, exp(self.log_mean_ratio[0]) * len(self.factors))
        cholesky = self.residual_covariance.cholesky
        multiply_matrices(scores, cholesky, self.mean_coordinates[:1], True)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_mean_ratio_density(self, log_mean_ratio: float, squared_norm: float) -> float:
        """The log posterior density of log c, up to a constant."""
        variance = 1 + exp(log_mean_ratio) * len(self.factors)
        deviance = self.factors.shape[1] * log(variance) + squared_norm / variance
        return -(deviance + (log_mean_ratio / LOG_MEAN_RATIO_SD) ** 2) / 2

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_loadings(self) -> void:
        """Sample Ω, and then A. With Σ^(−½) Ω^½ = W diag(s) Vᵀ, the transform Σ^(−½) W makes Σ = I
        and Ω diagonal. Each coordinate of XA is then a normal mean with a prior sd of its own."""
        count, dim = len(self.covariate_scales), self.factors.shape[1]
        coordinates: Matrix = self.mean_coordinates[self.constant_count :]
        scores, draws = self.scratch[0, :count], self.scratch[1, :count]
        prior_sds, transform = self.scratch[2, :count], self.scratch[3, :dim]
        for i in range(count):
            for k in range(dim):
                draws[i, k] = coordinates[i, k] / self.covariate_scales[i]
        self.loading_covariance.sample(draws)

        whitener = self.residual_covariance.whitener
        cross_multiply(whitener, self.loading_covariance.cholesky, transform)
        self.svd.decompose_matrix(transform)
        multiply_matrices(whitener, self.svd.vectors, transform)
        multiply_matrices(self.projections[self.constant_count :], transform, scores)
        multiply_matrices(coordinates, transform, draws)
        for i in range(count):
            for k in range(dim):
                prior_sds[i, k] = self.covariate_scales[i] * self.svd.values[k]
        scale = self.sample_loading_scale(scores, prior_sds)

        # The normal scores of the draws do not depend on Ω, so they carry over its rescaling.
        for i in range(count):
            for k in range(dim):
                shrinkage = prior_sds[i, k] ** 2 / (1 + prior_sds[i, k] ** 2)
                draws[i, k] = (draws[i, k] - shrinkage * scores[i, k]) / sqrt(shrinkage)
        self.rng.update_rows(draws)
        for i in range(count):
            for k in range(dim):
                variance = (scale * prior_sds[i, k]) ** 2
                shrinkage = variance / (1 + variance)
                draws[i, k] = shrinkage * scores[i, k] + sqrt(shrinkage) * draws[i, k]
        multiply_matrices(self.residual_covariance.cholesky, self.svd.vectors, transform)
        multiply_matrices(draws, transform, coordinates, True)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_loading_scale(self, scores: Matrix, prior_sds: Matrix) -> float:
        """Rescale Ω by a Metropolis step with A integrated out, since given A it hardly moves.
        Return the multiplier of its Cholesky factor."""
        count, dim = scores.shape[0], scores.shape[1]
        step_size = 0.03 + 0.37 * self.rng.draw_uniform()
        scale = exp(step_size * self.rng.draw_normal())
        variance_ratios, deviances = self.accumulators[0], self.accumulators[1]
        variance_ratios[:] = 1
        deviances[:] = 0
        for i in range(count):
            for k in range(dim):
                variance, proposed = 1 + prior_sds[i, k] ** 2, 1 + (scale * prior_sds[i, k]) ** 2
                variance_ratios[k] *= proposed / variance
                deviances[k] += scores[i, k] ** 2 * (variance - proposed) / (variance * proposed)
            if i % 64 == 63 or i == count - 1:  # one logarithm per 64 ratios, which cannot overflow
                for k in range(dim):
                    deviances[k] += log(variance_ratios[k])
                    variance_ratios[k] = 1
        log_ratio = self.loading_covariance.compute_prior_log_ratio(scale, scale)
        if not self.rng.accept_proposal(log_ratio - sum_range(address(deviances[0]), 0, dim) / 2):
            return 1
        self.loading_covariance.apply_scales(scale, scale)
        return scale

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_prior_log_ratio(self, factor_scale: float, effect_scale: float) -> float:
        log_ratio = self.residual_covariance.compute_prior_log_ratio(factor_scale, effect_scale)
        if len(self.covariate_scales):
            log_ratio += self.loading_covariance.compute_prior_log_ratio(factor_scale, effect_scale)
        return log_ratio

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def apply_scales(self, factor_scale: float, effect_scale: float) -> void:
        """Rescale the factors and the main effects, together with their prior."""
        rank = self.residual_covariance.rank
        self.residual_covariance.apply_scales(factor_scale, effect_scale)
        if len(self.covariate_scales):
            self.loading_covariance.apply_scales(factor_scale, effect_scale)
        rescale_columns(self.mean_coordinates, rank, factor_scale, effect_scale)
        rescale_columns(self.means, rank, factor_scale, effect_scale)
        rescale_columns(self.factors, rank, factor_scale, effect_scale)
