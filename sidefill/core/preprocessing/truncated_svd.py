"""The leading singular vectors of a matrix that may be large or sparse."""

import numpy as np

from sidefill.core.arrays import Array, Matrix

_OVERSAMPLING = 10
_POWER_ITERATIONS = 2
_RELATIVE_TOLERANCE = 1e-10  # on squared singular values


def compute_truncated_svd(matrix: Matrix, center: Array, max_rank: int) -> tuple[Array, Array]:
    """Return up to `max_rank` right singular vectors of `matrix` − `center`, and their values.

    Exact if one dimension is small, and otherwise by a randomized range finder (Halko et al.).
    """
    n, p = matrix.shape
    sketch_size = max_rank + _OVERSAMPLING
    if isinstance(matrix, np.ndarray) and min(n, p) <= 3 * sketch_size:
        centered = matrix - center
        if p <= n:
            return _decompose_gram(centered, max_rank)
        left, singular_values = _decompose_gram(centered.T, max_rank)
        return centered.T @ (left / singular_values), singular_values

    def multiply_right(right: Array) -> Array:
        return matrix @ right - center @ right

    def multiply_left(left: Array) -> Array:
        return matrix.T @ left - np.outer(center, left.sum(axis=0))

    right = multiply_left(np.random.default_rng(0).standard_normal((n, min(sketch_size, n, p))))
    for _ in range(_POWER_ITERATIONS):
        right = multiply_left(_orthonormalize_columns(multiply_right(right)))
    right = _orthonormalize_columns(right)
    rotation, singular_values = _decompose_gram(multiply_right(right), max_rank)
    return right @ rotation, singular_values


def _orthonormalize_columns(matrix: Array) -> Array:
    rotation, singular_values = _decompose_gram(matrix, matrix.shape[1])
    return matrix @ (rotation / singular_values)


def _decompose_gram(matrix: Array, max_rank: int) -> tuple[Array, Array]:
    """Return the right singular vectors and values of `matrix`, from its Gram matrix."""
    eigenvalues, vectors = np.linalg.eigh(matrix.T @ matrix)
    is_nonzero = eigenvalues > _RELATIVE_TOLERANCE * eigenvalues.max(initial=0)
    leading = np.flatnonzero(is_nonzero)[::-1][:max_rank]
    return vectors[:, leading], np.sqrt(eigenvalues[leading])
