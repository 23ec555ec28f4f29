"""Over-relaxed draws, which lie on the other side of their distribution from the current value.

Adler's (1981) update of a normal x is αx + √(1 − α²)ε. It keeps x² nearly unchanged, so variances
would mix more slowly than under plain Gibbs sampling. Therefore squares are over-relaxed too:
chi-squares, Wishart matrices, and the scatter matrix of many normals. At α = 0 a draw is
independent of the current value.
"""

import cython
import numpy as np
from cython import address, void
from cython.cimports.libc.math import cbrt, fabs, log, sqrt
from cython.cimports.simd import Index, Matrix, Tensor, Vector

if not cython.compiled:
    from sidefill.native.linalg import (
        copy_matrix,
        cross_multiply,
        factorize_cholesky,
        multiply_matrices,
        solve_transposed,
    )
    from sidefill.native.rng import Random

# A larger normal score means that the chain is far from its posterior. It is reset to 0.
MAX_NORMAL_SCORE = cython.declare(cython.double, 7.0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def reset_extreme_score(score: float) -> float:
    return score if fabs(score) < MAX_NORMAL_SCORE else 0.0


@cython.final
@cython.cclass
class RelaxedRandom(Random):
    """Its matrices have `dim` columns and up to `max_rows` rows."""

    normal_alpha = cython.declare(cython.double, visibility="public")
    square_alpha = cython.declare(cython.double, visibility="public")
    relaxed_rows: Matrix
    scratch: Tensor
    no_ridge: Vector

    def __init__(self, dim: int, max_rows: int) -> None:
        self.relaxed_rows = np.empty((max_rows, dim))
        self.scratch, self.no_ridge = np.empty((3, dim, dim)), np.zeros(dim)

    @cython.ccall
    @cython.nogil
    @cython.exceptval(check=False)
    def update_chi_square(self, degrees: float, current: float, alpha: float) -> float:
        """χ² = 2a(1 + s / √(9a))³ with a = degrees/2 − ⅓, where s is nearly a standard normal
        (Marsaglia and Tsang, 2000). So s is over-relaxed, and a Metropolis test makes it exact."""
        if not alpha:
            return 2 * self.draw_gamma(degrees / 2)
        a = degrees / 2 - 1.0 / 3
        width = sqrt(9 * a)
        score = reset_extreme_score((cbrt(current / 2 / a) - 1) * width)
        proposed_score = alpha * score + sqrt(1 - alpha * alpha) * self.draw_normal()
        root = max(1 + score / width, 1e-100)
        proposed_root = max(1 + proposed_score / width, 1e-100)
        cube, proposed_cube = root * root * root, proposed_root * proposed_root * proposed_root
        log_ratio = (proposed_score**2 - score**2) / 2
        log_ratio += a * (cube - proposed_cube + 3 * log(proposed_root / root))
        return 2 * a * (proposed_cube if self.accept_proposal(log_ratio) else cube)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def update_bartlett(self, lower: Matrix, first_degrees: Index, degrees_step: Index) -> void:
        """Update the Bartlett factor of a Wishart matrix. It has standard normals below its
        diagonal, and entry (i, i) is χ on first_degrees + i · degrees_step degrees of freedom."""
        alpha = self.square_alpha
        noise_sd = sqrt(1 - alpha * alpha)
        for i in range(len(lower)):
            for j in range(i):
                score = reset_extreme_score(lower[i, j])
                lower[i, j] = alpha * score + noise_sd * self.draw_normal()
        for i in range(len(lower)):
            degrees = first_degrees + i * degrees_step
            lower[i, i] = sqrt(self.update_chi_square(degrees, lower[i, i] ** 2, alpha))

    @cython.ccall
    @cython.nogil
    @cython.exceptval(check=False)
    def update_rows(self, scores: Matrix) -> void:
        """Update a matrix of standard normals, and then its scatter matrix.

        The matrix is QTᵀ, where Q is orthonormal and independent of the Bartlett factor T. So T
        may be replaced. That is exact only if the basis of `scores` does not depend on them.
        """
        count, dim = scores.shape[0], scores.shape[1]
        relaxed: Matrix = self.relaxed_rows[:count]
        alpha, noise_sd = self.normal_alpha, sqrt(1 - self.normal_alpha**2)
        self.fill_normal_matrix(relaxed)
        if alpha:
            noise, current = address(relaxed[0, 0]), address(scores[0, 0])
            for i in range(count * dim):
                noise[i] = alpha * current[i] + noise_sd * noise[i]
        if not self.square_alpha or count < 2 * dim:
            copy_matrix(relaxed, scores)
            return
        target_factor, factor, transform = self.scratch[0], self.scratch[1], self.scratch[2]
        cross_multiply(scores, scores, target_factor)
        factorize_cholesky(target_factor, self.no_ridge)
        self.update_bartlett(target_factor, count, -1)
        cross_multiply(relaxed, relaxed, factor)
        factorize_cholesky(factor, self.no_ridge)
        solve_transposed(factor, target_factor, transform)
        multiply_matrices(relaxed, transform, scores)
