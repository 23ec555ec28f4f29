"""Coordinates in which the prior, given its mixing precision P, is independent and Gaussian.

With the singular values sx and sz of the two designs, the signal is B = diag(sx) A diag(sz).
Arrays are batched over chains. `factor` is W, with WWᵀ = P.

Both axes need an update, or the singular vectors mix slowly. An axis costs its dimension cubed, so
a long one gets a shear: in a basis fixed during warm-up, A's trailing columns are regressed on its
leading ones, and the regression's coefficients are redrawn.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.models.bilinear.likelihood import Likelihood


class Subspace(NamedTuple):
    """The directions left · C · rightᵀ along which one update moves B."""

    left: Array | None  # chains × a × r: orthonormal columns, or None for the identity
    right: Array | None  # chains × b × s: likewise
    position: Array  # chains × r × s: the current C
    prior_precision: Array  # chains × r × s: of each entry of C

    @classmethod
    def rotate_columns(cls, coefficients: Array, factor: Array, sx: Array, sz: Array) -> Self:
        """Rotate the columns of all of B, given that P is the precision of A's rows."""
        rotation, scales, _ = np.linalg.svd(factor / sz[:, None])
        position = (sx[:, None] * coefficients * sz) @ rotation
        return cls(None, rotation, position, (scales[:, None, :] / sx[:, None]) ** 2)

    @classmethod
    def rotate_rows(cls, coefficients: Array, factor: Array, sx: Array, sz: Array) -> Self:
        """Rotate the rows of all of B, given that P is the precision of A's columns."""
        transposed = cls.rotate_columns(coefficients.mT, factor, sz, sx)
        return cls(transposed.right, None, transposed.position.mT, transposed.prior_precision.mT)

    def embed_coordinates(self, coordinates: Array) -> Array:
        if self.left is not None:
            coordinates = self.left @ coordinates
        return coordinates if self.right is None else coordinates @ self.right.mT

    def project_signal(self, signal: Array) -> Array:
        if self.left is not None:
            signal = self.left.mT @ signal
        return signal if self.right is None else signal @ self.right

    def approximate_precision(self, likelihood: Likelihood, variance: Array) -> Array:
        """Return the diagonal of C's posterior precision, which is exact if Y is balanced."""
        rows, columns = likelihood.row_weights, likelihood.column_weights
        rows = rows if self.left is None else rows @ self.left**2
        columns = columns if self.right is None else columns @ self.right**2
        return rows[..., :, None] * columns[..., None, :] / variance + self.prior_precision


class Shear(NamedTuple):
    """Rotates A's right singular vectors at a cost linear in a, where the row subspace costs a³.

    In a fixed basis A = [A₁ A₂], and given P, A₂ = A₁K + E. Under the prior, K's rows are
    N(0, (τ²P₂₂)⁻¹) independently of A₁ and E, so the update moves K and holds those fixed.
    Any basis and split are valid. The best are A's singular vectors and a gap in its spectrum.
    """

    basis: Array  # b × b
    split_cdf: Array  # (b − 2,): the distribution of A₁'s column count

    @classmethod
    def from_coefficients(cls, coefficients: Array) -> Self:
        eigenvalues, vectors = np.linalg.eigh((coefficients.mT @ coefficients).mean(axis=0))
        eigenvalues = np.maximum(eigenvalues[::-1], 1e-14 * eigenvalues[-1] + 1e-300)
        weights = np.log(eigenvalues[:-1] / eigenvalues[1:]) ** 2 + 1e-6
        return cls(np.ascontiguousarray(vectors[:, ::-1]), np.cumsum(weights / weights.sum())[:-1])

    def split_coefficients(
        self, split: int, coefficients: Array, factor: Array
    ) -> tuple[Array, Array]:
        """Return A₁, and E in A's original basis."""
        trailing = self.basis[:, split:]
        rows = trailing.T @ factor
        projection = factor @ np.linalg.solve(rows @ rows.mT, rows).mT @ trailing.T
        return coefficients @ self.basis[:, :split], coefficients @ projection

    def draw_subspace(
        self, rng: Generator, coefficients: Array, factor: Array, tau: Array, sx: Array, sz: Array
    ) -> Subspace:
        split = 1 + int(np.searchsorted(self.split_cdf, rng.random()))
        leading, trailing = self.basis[:, :split], self.basis[:, split:]
        right, triangular = np.linalg.qr(sz[:, None] * trailing)
        left, values, vt = np.linalg.svd(sx[:, None] * (coefficients @ leading), False)
        rotated_factor = np.linalg.solve(triangular.T, trailing.T) @ factor
        rotation, scales, factor_vt = np.linalg.svd(rotated_factor, full_matrices=False)
        ratio = values[:, :, None] / scales[:, None, :]
        position = -ratio * (vt @ leading.T @ factor @ factor_vt.mT)
        return Subspace(left, right @ rotation, position, (tau[:, None, None] / ratio) ** 2)
