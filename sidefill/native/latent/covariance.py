"""A covariance of the factors: inverse Wishart(dim + 2, diag τ²), with half-normal τ.

The first `rank` dimensions share one τ. A main effect has its own, so that it can shrink to 0 while
the factors do not. A rescaling therefore has two multipliers, `factor_scale` and `effect_scale`.
"""

from typing import Any

import cython
import numpy as np
from cython import address, void
from cython.cimports.libc.math import log, sqrt
from cython.cimports.simd import Index, Matrix, Tensor, Vector, dot

if not cython.compiled:
    from sidefill.native.linalg import cross_multiply, factorize_cholesky, solve_transposed
    from sidefill.native.overrelaxation import RelaxedRandom


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def rescale_columns(matrix: Matrix, rank: Index, factor_scale: float, effect_scale: float) -> void:
    for i in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            matrix[i, k] *= factor_scale if k < rank else effect_scale


@cython.cclass
class Covariance:
    rng: RelaxedRandom
    rank: Index
    tau_scales: Vector
    tau_degrees: Vector  # τ / tau_scale is χ with these degrees of freedom, so half-normal at 1
    taus: Vector  # these three are views of a `CovarianceState`
    cholesky: Matrix
    whitener: Matrix
    ridge: Vector
    scratch: Tensor

    def __init__(self, rng: RelaxedRandom, state: Any, prior: Any) -> None:
        self.rng, self.tau_scales, self.tau_degrees = rng, prior.tau_scales, prior.tau_degrees
        self.taus, self.cholesky, self.whitener = state
        dim = len(self.cholesky)
        self.rank = dim + 1 - len(self.tau_scales)
        self.ridge, self.scratch = np.empty(dim), np.empty((3, dim, dim))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, rows: Matrix) -> void:
        """Sample the covariance and then τ, given `rows` that are normal with this covariance.

        With LLᵀ = diag τ² + rowsᵀ rows, B = whitenerᵀ L is a Bartlett factor of
        Wishart(len(rows) + dim + 2, I). After B's update, whitener = L⁻ᵀBᵀ and cholesky = LB⁻¹.
        """
        lower, bartlett, transposed = self.scratch[0], self.scratch[1], self.scratch[2]
        dim = len(lower)
        for k in range(dim):
            self.ridge[k] = self.taus[0 if k < self.rank else 1] ** 2
        cross_multiply(rows, rows, lower)
        factorize_cholesky(lower, self.ridge)
        cross_multiply(self.whitener, lower, bartlett)
        self.rng.update_bartlett(bartlett, len(rows) + 3, 1)
        solve_transposed(lower, bartlett, self.whitener)
        solve_transposed(bartlett, lower, transposed)
        for i in range(dim):
            for j in range(dim):
                self.cholesky[i, j] = transposed[j, i]
        self.sample_tau(0, 0, self.rank)
        if self.rank < dim:
            self.sample_tau(1, self.rank, dim)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_tau(self, group: Index, start: Index, stop: Index) -> void:
        """τ² (Σ whitener² + 1 / tau_scale²) is χ², summing over the rows `start` to `stop`."""
        dim, entries = len(self.whitener), address(self.whitener[start, 0])
        rate = dot((stop - start) * dim, entries, entries) + 1 / self.tau_scales[group] ** 2
        degrees = self.tau_degrees[group] + (stop - start) * (dim + 2)
        current = rate * self.taus[group] ** 2
        chi_square = self.rng.update_chi_square(degrees, current, self.rng.square_alpha)
        self.taus[group] = sqrt(chi_square / rate)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_prior_log_ratio(self, factor_scale: float, effect_scale: float) -> float:
        """The log prior ratio of `apply_scales`, with its Jacobian. Only τ's density changes."""
        log_ratio = 0.0
        for group in range(len(self.taus)):
            scale = effect_scale if group else factor_scale
            relative_tau = self.taus[group] / self.tau_scales[group]
            log_ratio += self.tau_degrees[group] * log(scale) - (scale**2 - 1) * relative_tau**2 / 2
        return log_ratio

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def apply_scales(self, factor_scale: float, effect_scale: float) -> void:
        for group in range(len(self.taus)):
            self.taus[group] *= effect_scale if group else factor_scale
        for i in range(len(self.cholesky)):
            scale = factor_scale if i < self.rank else effect_scale
            for j in range(len(self.cholesky)):
                self.cholesky[i, j] *= scale
                self.whitener[i, j] /= scale
