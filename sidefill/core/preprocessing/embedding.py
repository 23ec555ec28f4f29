"""Convert any side information to complete dense covariates, with their imputation variances."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, Matrix
from sidefill.core.data import CovariateLayout, Problem
from sidefill.core.preprocessing.covariate_imputer import CovariateImputer
from sidefill.core.preprocessing.truncated_svd import compute_truncated_svd

_MAX_ELEMENTS = 3e7  # in the projection of a sparse matrix, and in its output
_MIN_COMPONENTS, _MAX_COMPONENTS = 50, 2000


class Projection(NamedTuple):
    """The covariates are raw @ matrix, in a common unit. An unknown entity takes their mean.

    A new entity's similarities omit its self-similarity. Its residual variance is therefore taken
    as kernel_norm² minus what they explain, and at least `min_residual_variance`.
    """

    matrix: Array  # (raw columns, components)
    mean: Array  # (components,)
    variance: Array  # scalar, averaged over the components
    kernel_norm: Array  # scalar
    min_residual_variance: Array  # scalar
    is_kernel: Array  # scalar: the raw matrix holds similarities

    @classmethod
    def from_similarities(cls, raw: Array, anchors: Array) -> Self:
        """With K = VΛVᵀ, the covariates KVΛ^(−½) have the Gram matrix K.

        A large K is approximated from a subset of its columns (Nyström).
        """
        count = min(len(anchors), _MAX_COMPONENTS)
        is_exact = count == len(anchors)
        subset = np.linspace(0, len(anchors) - 1, count).astype(int)
        kernel = raw[np.ix_(anchors[subset], subset)]
        eigenvalues, vectors = np.linalg.eigh(kernel)
        jitter = 1e-9 * eigenvalues[-1]
        # Positive eigenvalues that are no larger than the negative ones are equally likely noise.
        is_retained = eigenvalues > max(-eigenvalues[0], jitter)
        vectors, scales = vectors[:, is_retained], np.sqrt(eigenvalues[is_retained])
        matrix = np.zeros((len(anchors), len(scales)))
        matrix[subset] = vectors / scales
        if not is_exact:
            return cls._from_matrix(raw, matrix)
        diagonal, factor = np.diag(kernel), vectors * scales
        if np.ptp(diagonal) <= 1e-6 * diagonal.max():
            return cls._from_matrix(raw, matrix, float(np.median(np.vecdot(factor, factor))))
        # The last Cholesky pivots are residual sds, conditional on nearly all other entities.
        pivots = np.diag(np.linalg.cholesky(factor @ factor.T + jitter * np.eye(count)))
        return cls._from_matrix(raw, matrix, 0, np.median(pivots[-max(count // 10, 3) :]) ** 2)

    @classmethod
    def from_sparse(cls, raw: sparse.csr_array) -> Self:
        """Project onto the leading principal components, after scaling each column's range to 1."""
        known = raw[~_mask_incomplete(raw)]
        ranges = (known.max(axis=0) - known.min(axis=0)).toarray().ravel()
        weight = np.divide(1, ranges, out=np.zeros(len(ranges)), where=ranges > 0)
        known = known @ sparse.diags_array(weight)
        max_rank = count_sparse_components(*raw.shape)
        directions, _ = compute_truncated_svd(known, known.mean(axis=0), max_rank)
        directions *= weight[:, None]
        return cls._from_matrix(raw, directions)

    @classmethod
    def _from_matrix(
        cls, raw: Matrix, matrix: Array, self_similarity: float = 0, min_variance: float = 0
    ) -> Self:
        if not matrix.size:  # all entities are identical
            matrix = np.zeros((len(matrix), 1))
        known = raw[~_mask_incomplete(raw)] @ matrix
        is_kernel = isinstance(raw, np.ndarray)
        scalars = known.var(axis=0).mean(), self_similarity**0.5, min_variance, is_kernel
        return cls(matrix, known.mean(axis=0), *map(np.array, scalars))

    def embed_covariates(self, raw: Matrix) -> tuple[Array, Array]:
        values, is_incomplete = raw @ self.matrix, _mask_incomplete(raw)
        values[is_incomplete] = self.mean
        missing_fraction = is_incomplete.astype(float)
        for entity in np.flatnonzero(is_incomplete & self.is_kernel):
            is_known = ~np.isnan(raw[entity])
            if is_known.any():
                # The minimum-norm covariates that reproduce the known similarities.
                factor = self.matrix[is_known] / (np.vecdot(self.matrix.T, self.matrix.T) + 1e-300)
                values[entity] = np.linalg.lstsq(factor, raw[entity, is_known])[0]
                missing_fraction[entity] = 1 - is_known.mean()
        residual = self.kernel_norm**2 - np.vecdot(values, values)
        residual = np.maximum(residual, self.min_residual_variance) * (missing_fraction < 1)
        variance = np.maximum(missing_fraction * self.variance, residual / len(self.mean))
        return values, variance[:, None]


Embedding = CovariateImputer | Projection
"""`embed_covariates` returns (entities, p) covariates and their (entities, p or 1) variances."""


def count_sparse_components(n: int, p: int) -> int:
    """Return the number of principal components that are kept of a sparse n×p matrix."""
    return min(int(np.clip(_MAX_ELEMENTS / max(n, p), _MIN_COMPONENTS, _MAX_COMPONENTS)), n, p)


def embed_side_information(problem: Problem) -> tuple[Problem, list[Embedding | None]]:
    x, x_layout, x_embedding = _embed_axis(problem.x, problem.layouts[0])
    z, z_layout, z_embedding = _embed_axis(problem.z, problem.layouts[1])
    return replace(problem, x=x, z=z, layouts=(x_layout, z_layout)), [x_embedding, z_embedding]


def _embed_axis(
    raw: Matrix | None, layout: CovariateLayout
) -> tuple[Array | None, CovariateLayout, Embedding | None]:
    if raw is None:
        return None, layout, None
    if layout.anchors is not None:
        projection = Projection.from_similarities(raw, layout.anchors)
    elif not isinstance(raw, np.ndarray):
        projection = Projection.from_sparse(raw)
    else:
        imputer = CovariateImputer.from_covariates(raw)
        if not np.isnan(raw).any():
            return raw, layout, imputer
        values, variance = imputer.embed_covariates(raw)
        return values, layout._replace(imputation_variance=variance), imputer
    values, variance = projection.embed_covariates(raw)
    is_incomplete = _mask_incomplete(raw)[:, None]
    imputation_variance = variance * is_incomplete if is_incomplete.any() else None
    return values, CovariateLayout(None, layout.anchors, imputation_variance, True), projection


def _mask_incomplete(raw: Matrix) -> Array:
    return np.isnan(raw @ np.ones(raw.shape[1]))
