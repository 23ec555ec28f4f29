"""Products with the orthonormal basis Q of an axis's covariates, which is entities × vectors."""

from typing import Any

import cython
import numpy as np
from cython import address, bint, void
from cython.cimports import simd
from cython.cimports.libc.math import fabs
from cython.cimports.simd import FloatMatrix, Index, Matrix, PanelProduct, Vector
from numpy.typing import NDArray

if not cython.compiled:
    from sidefill.native.linalg import cross_multiply, multiply_matrices

# From this many vectors, Q is held in single precision. Its products are then three times as fast,
# and their error is far below the floor on σ.
MIN_PACKED_VECTORS = 32


def pack_basis(basis: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Return the panels of Q and of Qᵀ, or None for a narrow basis."""
    if basis.shape[1] < MIN_PACKED_VECTORS:
        return None
    return _pack_panels(basis), _pack_panels(basis.T)


def _pack_panels(matrix: NDArray[Any]) -> NDArray[Any]:
    """Stack the blocks of PANEL_WIDTH columns vertically. The last is padded with zeros."""
    width = simd.PANEL_WIDTH
    panels = np.zeros(((matrix.shape[1] + width - 1) // width, len(matrix), width), np.float32)
    for index, panel in enumerate(panels):
        block = matrix[:, index * width : (index + 1) * width]
        panel[:, : block.shape[1]] = block
    return panels.reshape(-1, width)


@cython.cclass
class Basis:
    vectors: Matrix
    is_packed: bint
    panels: FloatMatrix
    transposed_panels: FloatMatrix
    operand: FloatMatrix  # with each column divided by its scale, so that any units are in range
    scales: Vector
    inverse_scales: Vector

    def __init__(self, vectors: Matrix, packed: Any, dim: int) -> None:
        self.vectors, self.is_packed = vectors, packed is not None
        if self.is_packed:
            self.panels, self.transposed_panels = packed
            self.operand = np.empty((max(vectors.shape[0], vectors.shape[1]), dim), np.float32)
            self.scales, self.inverse_scales = np.empty((2, dim))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def project_factors(self, factors: Matrix, out: Matrix, cores: Index) -> void:
        """out = Qᵀ factors."""
        if self.is_packed:
            self.multiply_packed(self.panels, factors, out, cores)
        elif len(out):
            cross_multiply(self.vectors, factors, out)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def expand_coordinates(self, coordinates: Matrix, out: Matrix, cores: Index) -> void:
        """out = Q coordinates. An empty basis leaves `out` unchanged."""
        if self.is_packed:
            self.multiply_packed(self.transposed_panels, coordinates, out, cores)
        elif len(coordinates):
            multiply_matrices(self.vectors, coordinates, out, False, cores)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def multiply_packed(self, panels: FloatMatrix, b: Matrix, out: Matrix, cores: Index) -> void:
        rows, inner, dim = len(out), len(b), b.shape[1]
        self.scales[:] = 1e-300
        for i in range(inner):
            for k in range(dim):
                self.scales[k] = max(self.scales[k], fabs(b[i, k]))
        for k in range(dim):
            self.inverse_scales[k] = 1 / self.scales[k]
        for i in range(inner):
            for k in range(dim):
                self.operand[i, k] = b[i, k] * self.inverse_scales[k]
        a, operand = address(panels[0, 0]), address(self.operand[0, 0])
        scales, output = address(self.scales[0]), address(out[0, 0])
        job = PanelProduct(rows, inner, dim, a, operand, scales, output)
        thread_count = simd.choose_thread_count(cores, 2e-11 * rows * inner * dim)
        simd.parallel_for(simd.multiply_panel, address(job), len(panels) // inner, thread_count)
