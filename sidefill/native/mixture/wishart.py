"""A batch of Wishart draws, by Bartlett's decomposition. The last axis of a tensor is the batch."""

import cython
import numpy as np
from cython import address, void
from cython.cimports import simd
from cython.cimports.libc.math import log, sqrt
from cython.cimports.simd import Index, Matrix, Tensor, Vector

if not cython.compiled:
    from sidefill.native.linalg import allocate_aligned
    from sidefill.native.rng import Random


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def sum_log_diagonal(matrices: Tensor, index: Index, size: Index) -> float:
    """Over the first `size` entries. After `factorize_batch`, this is −½ log determinant."""
    total: float = 0
    product: float = 1
    for i in range(size):
        product *= matrices[i, i, index]
        if i % 16 == 15:  # one logarithm per 16 factors, which cannot overflow
            total += log(product)
            product = 1
    return total + log(product)


@cython.cclass
class WishartBatch:
    rng: Random
    degrees: Vector
    draws: Tensor
    half_log_determinants: Vector
    roots: Tensor  # Rᵀ
    normals: Matrix

    def __init__(self, rng: Random, dim: int, count: int) -> None:
        shape = dim, dim, (count + simd.BATCH_BLOCK - 1) // simd.BATCH_BLOCK * simd.BATCH_BLOCK
        self.rng, self.draws, self.roots = rng, allocate_aligned(shape), allocate_aligned(shape)
        self.degrees, self.half_log_determinants = np.empty((2, count))
        self.normals = np.empty((dim, count))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, factors: Tensor) -> void:
        """Set `draws` to Wishart(degrees, (LLᵀ)⁻¹), for the Cholesky `factors` L.

        A draw is RRᵀ with R = L⁻ᵀU. The Bartlett factor U is upper triangular, so that R is too.
        """
        dim, size, count = len(factors), factors.shape[2], len(self.degrees)
        lower, draws = address(factors[0, 0, 0]), address(self.draws[0, 0, 0])
        for j in range(dim):
            self.rng.fill_normal_matrix(self.normals[:j])
            for i in range(j):
                for k in range(count):
                    self.roots[j, i, k] = self.normals[i, k]
            for k in range(count):
                degrees = self.degrees[k] - dim + 1 + j
                self.roots[j, j, k] = sqrt(2 * self.rng.draw_gamma(degrees / 2))
            simd.solve_transposed_batch(dim, size, lower, address(self.roots[j, 0, 0]), j + 1)
        simd.compute_gram_batch(dim, size, address(self.roots[0, 0, 0]), draws)
        for k in range(count):
            self.half_log_determinants[k] = sum_log_diagonal(self.roots, k, dim)
