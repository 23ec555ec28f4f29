"""The components' normal distributions and their hyperparameters, given the rows and their labels.

    Σₖ ~ inverse Wishart(ν, νΨ),   μₖ ~ N(0, B⁻¹),   Ψ and B ~ Wishart,   log(ν − dim − 1) uniform

The last axis of a working array is the component.
"""

from typing import Any

import cython
from cython import address, bint, void
from cython.cimports import simd
from cython.cimports.libc.math import exp, log
from cython.cimports.simd import COMPONENT_COUNT, Index, Indices, Matrix, Tensor, Vector

if not cython.compiled:
    from sidefill.native.linalg import allocate_aligned
    from sidefill.native.mixture.wishart import WishartBatch, sum_log_diagonal
    from sidefill.native.rng import Random

MIN_EXCESS_DEGREES = cython.declare(cython.double, 0.5)  # the range of ν − dim − 1
MAX_EXCESS_DEGREES = cython.declare(cython.double, 1000.0)
LOG_DEGREES_STEP = cython.declare(cython.double, 0.35)


@cython.cclass
class Gaussians:
    rng: Random
    ridges: Vector  # added to the diagonal of a scatter matrix, per row
    numeric_count: Index  # columns, before the indicators of categories
    counts: Vector  # rows in each component

    # Views of the state.
    values: Matrix
    labels: Indices
    means: Matrix
    precisions: Tensor
    degrees: Vector  # ν
    covariance_scale: Matrix  # Ψ
    mean_precision: Matrix  # B

    component_wisharts: WishartBatch
    prior_wisharts: WishartBatch
    sums: Matrix
    scatters_by_component: Tensor
    scatters: Tensor
    factors: Tensor
    proposed_factors: Tensor
    prior_factors: Tensor
    solutions: Matrix
    deviations: Vector

    def __init__(self, rng: Random, model: Any, state: Any, counts: Vector) -> None:
        self.rng, self.counts, self.degrees = rng, counts, state.degrees.reshape(1)
        self.ridges, self.numeric_count = model.ridges, model.table.numeric_count
        self.values, self.labels = state.values, state.labels
        _, self.means, self.precisions, _ = state.components
        self.covariance_scale, self.mean_precision = state.covariance_scale, state.mean_precision
        dim = len(self.ridges)
        self.component_wisharts = WishartBatch(rng, dim, COMPONENT_COUNT)
        self.prior_wisharts = WishartBatch(rng, dim, 2)
        tensors = allocate_aligned((3, dim, dim, COMPONENT_COUNT))
        self.scatters, self.factors, self.proposed_factors = tensors
        self.prior_factors = allocate_aligned((dim, dim, simd.BATCH_BLOCK))
        self.sums, self.solutions = allocate_aligned((2, dim, COMPONENT_COUNT))
        width = (dim + simd.DOUBLE_LANES - 1) // simd.DOUBLE_LANES * simd.DOUBLE_LANES
        self.scatters_by_component = allocate_aligned((COMPONENT_COUNT, dim, width))
        self.deviations = allocate_aligned((width,))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self) -> void:
        self.compute_scatters()
        self.sample_degrees()
        self.sample_precisions()
        self.sample_means()
        self.sample_hyperparameters()

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_scatters(self) -> void:
        dim, deviations = len(self.ridges), address(self.deviations[0])
        self.sums[:, :] = 0
        self.scatters_by_component[:, :, :] = 0
        for row in range(len(self.values)):
            k = self.labels[row]
            for i in range(dim):
                self.sums[i, k] += self.values[row, i]
            for i in range(dim):
                deviations[i] = self.values[row, i] - self.means[k, i]
            simd.add_outer_product(dim, deviations, address(self.scatters_by_component[k, 0, 0]))
        for k in range(COMPONENT_COUNT):
            for i in range(dim):
                for j in range(i + 1):
                    self.scatters[i, j, k] = self.scatters_by_component[k, i, j]
                self.scatters[i, i, k] += self.counts[k] * self.ridges[i]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_degrees(self) -> void:
        """A Metropolis step for ν with the Σₖ integrated out. Sets `factors` for the new ν."""
        dim = len(self.ridges)
        excess = (self.degrees[0] - dim - 1) * exp(LOG_DEGREES_STEP * self.rng.draw_normal())
        is_in_range: bint = MIN_EXCESS_DEGREES < excess < MAX_EXCESS_DEGREES
        proposal = dim + 1 + excess if is_in_range else self.degrees[0]
        for i in range(dim):
            for j in range(i + 1):
                for k in range(simd.BATCH_BLOCK):
                    self.prior_factors[i, j, k] = self.covariance_scale[i, j]
        simd.factorize_batch(dim, simd.BATCH_BLOCK, address(self.prior_factors[0, 0, 0]))
        log_ratio = self.compute_log_evidence(proposal, self.proposed_factors)
        log_ratio -= self.compute_log_evidence(self.degrees[0], self.factors)
        if self.rng.accept_proposal(log_ratio):
            self.degrees[0] = proposal
            self.factors, self.proposed_factors = self.proposed_factors, self.factors

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_log_evidence(self, degrees: float, factors: Tensor) -> float:
        """Set `factors` to the Cholesky factors of νΨ + Sₖ, and return the log evidence for ν.

        It uses only the p numeric columns, since the indicators' ridge makes components look alike.
        Their block has m = ν − (dim − p) degrees of freedom, and the evidence is
        Πₖ |νΨ|^(m/2) Γ_p((m + nₖ) / 2) / (|νΨ + Sₖ|^((m + nₖ) / 2) Γ_p(m / 2)).
        """
        dim, p = len(self.ridges), self.numeric_count
        for i in range(dim):
            for j in range(i + 1):
                prior_scale = degrees * self.covariance_scale[i, j]
                for k in range(COMPONENT_COUNT):
                    factors[i, j, k] = prior_scale + self.scatters[i, j, k]
        simd.factorize_batch(dim, COMPONENT_COUNT, address(factors[0, 0, 0]))
        m = degrees - (dim - p)
        log_prior_constant = m * (sum_log_diagonal(self.prior_factors, 0, p) - p * log(degrees) / 2)
        log_prior_constant += sum_log_gammas(m, p)
        log_evidence = 0.0
        for k in range(COMPONENT_COUNT):
            if self.counts[k]:
                log_evidence += (m + self.counts[k]) * sum_log_diagonal(factors, k, p)
                log_evidence += sum_log_gammas(m + self.counts[k], p) - log_prior_constant
        return log_evidence

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_precisions(self) -> void:
        for k in range(COMPONENT_COUNT):
            self.component_wisharts.degrees[k] = self.degrees[0] + self.counts[k]
        self.component_wisharts.sample(self.factors)
        draws = self.component_wisharts.draws
        for i in range(len(draws)):
            for j in range(len(draws)):
                for k in range(COMPONENT_COUNT):
                    self.precisions[k, i, j] = draws[i, j, k]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_means(self) -> void:
        """With LLᵀ = nₖPₖ + B, μₖ = L⁻ᵀ(L⁻¹Pₖ sumₖ + ε)."""
        dim, precisions = len(self.ridges), self.component_wisharts.draws
        lower, solutions = address(self.factors[0, 0, 0]), address(self.solutions[0, 0])
        self.solutions[:, :] = 0
        for i in range(dim):
            for j in range(dim):
                prior_precision = self.mean_precision[i, j]
                for k in range(COMPONENT_COUNT):
                    self.factors[i, j, k] = self.counts[k] * precisions[i, j, k] + prior_precision
                for k in range(COMPONENT_COUNT):
                    self.solutions[i, k] += precisions[i, j, k] * self.sums[j, k]
        simd.factorize_batch(dim, COMPONENT_COUNT, lower)
        simd.solve_batch(dim, COMPONENT_COUNT, lower, solutions)
        for k in range(COMPONENT_COUNT):
            for i in range(dim):
                self.solutions[i, k] += self.rng.draw_normal()
        simd.solve_transposed_batch(dim, COMPONENT_COUNT, lower, solutions, dim)
        for k in range(COMPONENT_COUNT):
            for i in range(dim):
                self.means[k, i] = self.solutions[i, k]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_hyperparameters(self) -> void:
        """Sample B and Ψ, as entries 0 and 1 of a batch. Its other entries are padding."""
        dim, degrees, precisions = len(self.ridges), self.degrees[0], self.component_wisharts.draws
        for i in range(dim):
            for j in range(i + 1):
                for k in range(simd.BATCH_BLOCK):
                    self.prior_factors[i, j, k] = i == j
                means, other_means = address(self.solutions[i, 0]), address(self.solutions[j, 0])
                total = simd.sum_range(address(precisions[i, j, 0]), 0, COMPONENT_COUNT)
                self.prior_factors[i, j, 0] += simd.dot(COMPONENT_COUNT, means, other_means)
                self.prior_factors[i, j, 1] = (i == j) * (dim + 1) + degrees * total
        simd.factorize_batch(dim, simd.BATCH_BLOCK, address(self.prior_factors[0, 0, 0]))
        self.prior_wisharts.degrees[0] = dim + 1 + COMPONENT_COUNT
        self.prior_wisharts.degrees[1] = dim + 1 + COMPONENT_COUNT * degrees
        self.prior_wisharts.sample(self.prior_factors)
        for i in range(dim):
            for j in range(dim):
                self.mean_precision[i, j] = self.prior_wisharts.draws[i, j, 0]
                self.covariance_scale[i, j] = self.prior_wisharts.draws[i, j, 1]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def sum_log_gammas(degrees: float, dim: Index) -> float:
    """The log of the multivariate gamma function Γ_dim(degrees / 2), up to a constant."""
    total = 0.0
    for i in range(dim):
        total += simd.log_gamma((degrees - i) / 2)
    return total
