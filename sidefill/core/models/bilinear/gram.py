"""The Gram operator G of the map from B to the observed cells of U B Vᵀ, in several forms.

U and V are the orthonormal bases of the two axes. `signal` is B, as chains × a × b.
"""

from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy import sparse

from sidefill.core.arrays import Array, iterate_slices
from sidefill.core.preprocessing.axis import Axis

_CHUNK_NUMBERS = 2**16  # which fit in the CPU cache


class Gram(Protocol):
    def apply_to(self, signal: Array) -> Array: ...

    def draw_noise(self, rng: Generator, chains: int) -> Array:
        """Draw from N(0, G)."""


class SparseGram:
    """Computes with the observed cells only. `counts` holds each cell's replicate count."""

    def __init__(self, counts: sparse.csr_array, means: Array, rows: Axis, v: Array) -> None:
        self._pattern, self._rows, self._v = counts, rows, v
        self._row_indices = counts.tocoo().row
        self.counts, self.means = counts.data, means

    def compute_cells(self, signal: Array) -> Array:
        """Return U B Vᵀ in the layout of `self.counts`."""
        cells = np.empty((len(signal), len(self.counts)))
        for matrix, output in zip(signal, cells, strict=True):
            row_factors = self._rows.expand_coordinates(matrix)
            for chunk in iterate_slices(len(output), _CHUNK_NUMBERS // self._v.shape[1]):
                left = row_factors.take(self._row_indices[chunk], 0)
                right = self._v.take(self._pattern.indices[chunk], 0)
                np.einsum("ij,ij->i", left, right, out=output[chunk])
        return cells

    def project_cells(self, cells: Array) -> Array:
        """The adjoint of `compute_cells`."""
        matrices = map(self._to_matrix, cells)
        return np.array([self._rows.project_onto_basis(matrix @ self._v) for matrix in matrices])

    def apply_to(self, signal: Array) -> Array:
        return self.project_cells(self.counts * self.compute_cells(signal))

    def draw_noise(self, rng: Generator, chains: int) -> Array:
        normals = rng.standard_normal((chains, *self.counts.shape))
        return self.project_cells(np.sqrt(self.counts) * normals)

    def _to_matrix(self, values: Array) -> sparse.csr_array:
        pattern = self._pattern
        return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


class DenseGram(SparseGram):
    """Computes with n×q arrays, in which a missing cell has a count of 0."""

    def __init__(self, counts: sparse.csr_array, means: Array, rows: Axis, v: Array) -> None:
        super().__init__(counts, means, rows, v)
        self.counts, self.means = counts.toarray(), self._to_matrix(means).toarray()

    def compute_cells(self, signal: Array) -> Array:
        return self._rows.expand_coordinates(signal) @ self._v.T

    def project_cells(self, cells: Array) -> Array:
        return self._rows.project_onto_basis(cells @ self._v)


class ColumnGram:
    """One a×a Gram matrix per column of Y, which is fastest if X is tall and Y is narrow."""

    def __init__(self, counts: sparse.csr_array, u: Array, v: Array) -> None:
        columns, blocks = counts.tocsc(), []
        for start, stop in zip(columns.indptr[:-1], columns.indptr[1:], strict=True):
            rows = u[columns.indices[start:stop]]
            blocks.append(rows.T @ (columns.data[start:stop, None] * rows))
        self._v, self._grams = v, np.array(blocks)
        self._factors = _factor_gram(self._grams)

    def apply_to(self, signal: Array) -> Array:
        by_column = (self._v @ signal.mT).transpose(1, 0, 2)
        return (by_column @ self._grams).transpose(1, 2, 0) @ self._v

    def draw_noise(self, rng: Generator, chains: int) -> Array:
        normals = rng.standard_normal((len(self._v), chains, self._grams.shape[1]))
        return (normals @ self._factors).transpose(1, 2, 0) @ self._v


class FullGram:
    """G as an ab×ab matrix, which makes a sweep's cost independent of Y's size."""

    def __init__(self, counts: sparse.csr_array, u: Array, v: Array) -> None:
        self._shape = a, b = u.shape[1], v.shape[1]
        (i, j), (k, m) = np.triu_indices(a), np.triu_indices(b)
        v_products = v[:, k] * v[:, m]
        packed = np.zeros((len(i), len(k)))
        for chunk in iterate_slices(len(u), 2**21 // max(len(i), len(k))):
            packed += (u[chunk][:, i] * u[chunk][:, j]).T @ (counts[chunk] @ v_products)
        gram = packed[_index_triangle(a)[:, None, :, None], _index_triangle(b)[None, :, None, :]]
        self._gram = gram.reshape(a * b, a * b)
        self._factor = _factor_gram(self._gram)

    def apply_to(self, signal: Array) -> Array:
        return (signal.reshape(len(signal), -1) @ self._gram).reshape(signal.shape)

    def draw_noise(self, rng: Generator, chains: int) -> Array:
        normals = rng.standard_normal((chains, len(self._factor)))
        return (normals @ self._factor).reshape(chains, *self._shape)


class BalancedGram:
    """Every cell is observed `count` times, so G is a multiple of the identity."""

    def __init__(self, count: float, shape: tuple[int, int]) -> None:
        self._count, self._shape = count, shape

    def apply_to(self, signal: Array) -> Array:
        return self._count * signal

    def draw_noise(self, rng: Generator, chains: int) -> Array:
        return self._count**0.5 * rng.standard_normal((chains, *self._shape))


def _factor_gram(grams: Array) -> Array:
    """Return R with RᵀR = G, which may be singular."""
    values, vectors = np.linalg.eigh(grams)
    return np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT


def _index_triangle(size: int) -> Array:
    """Map each entry of a symmetric matrix to its index in `np.triu_indices` order."""
    indices = np.zeros((size, size), np.intp)
    indices[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(indices, indices.T)
