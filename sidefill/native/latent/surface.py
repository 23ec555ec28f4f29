"""A term whose blocks are grids, each with an AR1 × AR1 prior.

An AR1 with reflecting ends has the precision (1 − ρ)²I + ρL, where L is a path's Laplacian. So L's
eigenvectors, which are cosines, diagonalize it for every length ℓ, where ℓ² = ρ / (1 − ρ)².
"""

from typing import Any

import cython
import numpy as np
from cython import address, bint, void
from cython.cimports.libc.math import exp
from cython.cimports.simd import Index, Indices, Matrix, Product, Vector, sum_range

if not cython.compiled:
    from sidefill.native.linalg import run_gemm

CONSTANT_VARIANCE = cython.declare(cython.double, 1e-8)  # relative, so that a surface is centered


@cython.cclass
class Surface:
    starts: Indices
    heights: Indices
    widths: Indices
    cosines: Matrix  # row n holds the n × n eigenvectors of a path of n vertices
    eigenvalues: Matrix
    scratch: Vector
    spectra: Matrix

    def __init__(self, starts: Indices, grids: Any) -> None:
        self.starts = starts
        self.heights, self.widths = np.ascontiguousarray(grids.T, np.int32)
        max_size = grids.max()
        cosines = np.zeros((max_size + 1, max_size**2))
        eigenvalues = np.zeros((max_size + 1, max_size))
        for size in np.unique(grids):
            angles = np.pi * np.arange(size) / size
            vectors = np.cos(np.outer(angles, np.arange(size) + 0.5))
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            cosines[size, : size**2] = vectors.ravel()
            eigenvalues[size, :size] = 2 - 2 * np.cos(angles)
        self.cosines, self.eigenvalues = cosines, eigenvalues
        self.scratch, self.spectra = np.empty(max_size**2), np.empty((2, max_size))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def transform_blocks(self, by_level: Vector, is_inverse: bint) -> void:
        """Apply the two-dimensional cosine transform, or its inverse, to each block in place."""
        scratch = address(self.scratch[0])
        for block in range(len(self.heights)):
            height, width = self.heights[block], self.widths[block]
            grid = address(by_level[self.starts[block]])
            vertical, horizontal = address(self.cosines[height, 0]), address(self.cosines[width, 0])
            run_gemm(Product(vertical, grid, scratch, height, height, width, is_inverse, False), 0)
            run_gemm(
                Product(scratch, horizontal, grid, height, width, width, False, not is_inverse), 0
            )

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_spectrum(self, log_lengths: Matrix, out: Vector) -> void:
        """Each cosine's prior variance is Π 1 / (1 + ℓ² eigenvalue), scaled to a mean of 1."""
        for block in range(len(self.heights)):
            height, width = self.heights[block], self.widths[block]
            total = self.compute_marginal_spectrum(0, height, log_lengths[block, 0])
            total *= self.compute_marginal_spectrum(1, width, log_lengths[block, 1])
            scale = height * width / max(total - 1, 1e-12)
            grid = address(out[self.starts[block]])
            for i in range(height):
                for j in range(width):
                    grid[i * width + j] = scale * self.spectra[0, i] * self.spectra[1, j]
            grid[0] = CONSTANT_VARIANCE

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_marginal_spectrum(self, axis: Index, size: Index, log_length: float) -> float:
        """Set spectra[axis], and return its sum."""
        squared_length = exp(2 * log_length)
        for k in range(size):
            self.spectra[axis, k] = 1 / (1 + squared_length * self.eigenvalues[size, k])
        return sum_range(address(self.spectra[axis, 0]), 0, size)
