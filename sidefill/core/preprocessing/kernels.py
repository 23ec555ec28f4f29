"""A basis for a kernel on the entities, at a cost that is linear in their number.

Each component of the kernel is an inner product of features: the design's, Nyström features for
the nonlinear components, and those of the observation pattern. The basis is the leading singular
vectors of their concatenation.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from sidefill.core.arrays import Array, iterate_slices
from sidefill.core.config import LINEAR, PATTERN, ROUGH, SMOOTH, Kernel
from sidefill.core.preprocessing.design import Features, factorize_residual_gram
from sidefill.core.preprocessing.truncated_svd import compute_truncated_svd

_TARGET_ELEMENTS, _MAX_ELEMENTS = 4e6, 1.5e7  # in a basis
_MIN_RANK, _MIN_TARGET_RANK, _MAX_RANK = 10, 300, 1000
_LANDMARKS_PER_RANK = 2
_MAX_PATTERN_FEATURES = 100
_BATCH_SIZE = 2000
_MIN_PIVOT = 1e-8


class KernelInputs(NamedTuple):
    """The entities' inputs to a kernel. Without covariates, the arrays have no columns."""

    values: Array  # (entities, p) covariates
    imputation_variance: Array | None  # (entities, p or 1)
    linear: Array  # (entities, dimension) the design's coordinates, without the constant
    residual_norm: Array  # (entities,) of the design's features

    @classmethod
    def from_features(
        cls, values: Array, variance: Array | None, linear: Features, intercept: bool
    ) -> Self:
        return cls(values, variance, linear.coordinates[:, int(intercept) :], linear.residual_norm)

    @classmethod
    def create_empty(cls, entity_count: int) -> Self:
        empty = np.zeros((entity_count, 0))
        return cls(empty, None, empty, np.zeros(entity_count))

    def select_entities(self, selector: Array | slice) -> KernelInputs:
        variance = None if self.imputation_variance is None else self.imputation_variance[selector]
        return KernelInputs(
            self.values[selector], variance, self.linear[selector], self.residual_norm[selector]
        )


class KernelBasis(NamedTuple):
    """Maps an entity's covariates to its coordinates along the basis of a kernel."""

    kernel: Kernel
    linear_weight: Array  # scalar multiplier of the design's coordinates
    landmarks: Array  # (m, p). Kernel values at these, times `whitener`, are the Nyström features
    whitener: Array  # (m, m)
    center: Array  # (features,)
    directions: Array  # (features, rank)
    absorbed_variance: Array  # scalar: the typical residual, which the random effects absorb

    @classmethod
    def from_inputs(
        cls, kernel: Kernel, inputs: KernelInputs, observed: Array, pattern: Array, intercept: bool
    ) -> tuple[Self, Features]:
        """Also return the features of all entities. `pattern` has those of the observed ones."""
        linear_norm = np.sqrt((inputs.linear[observed] ** 2).sum() / len(observed)) or 1.0
        linear_weight = kernel.weights[LINEAR] ** 0.5 / linear_norm
        landmarks, whitener = _select_landmarks(kernel, inputs.values, observed)
        unset = np.zeros(0)
        basis = cls(kernel, linear_weight, landmarks, whitener, unset, unset, np.array(0.0))

        stacked, residual_variance = basis._stack_features(inputs, pattern.shape[1])
        pattern_start = stacked.shape[1] - pattern.shape[1]
        stacked[observed, pattern_start:] = kernel.weights[PATTERN] ** 0.5 * pattern
        residual_variance[observed] -= kernel.weights[PATTERN]

        training = stacked[observed]
        center = training.mean(axis=0) * intercept
        max_rank = max(_compute_max_rank(len(stacked)), inputs.linear.shape[1])
        directions, _ = compute_truncated_svd(training, center, max_rank)
        del training
        basis = basis._replace(center=center, directions=directions)

        features = basis._project_features(stacked, residual_variance)
        absorbed = np.quantile(features.residual_norm[observed] ** 2, 0.25)
        residual_norm = np.sqrt(np.maximum(features.residual_norm**2 - absorbed, 0))
        features = replace(features, residual_norm=residual_norm)
        return basis._replace(absorbed_variance=absorbed), features

    def compute_features(
        self, inputs: KernelInputs, linear_factor: Array | None = None
    ) -> Features:
        """Compute the features of new entities, which have no observation pattern.

        They have a `residual_factor` if `linear_factor`, that of the design, is passed.
        """
        nystrom = slice(inputs.linear.shape[1], inputs.linear.shape[1] + len(self.landmarks))
        stacked, residual_variance = self._stack_features(inputs, len(self.center) - nystrom.stop)
        features = self._project_features(stacked, residual_variance)
        if linear_factor is None:
            return features

        def compute_gram(pivots: Array) -> Array:
            """Add the truncation error of the basis to the Nyström error of the features."""
            coordinates = features.coordinates
            gram = stacked @ stacked[pivots].T - coordinates @ coordinates[pivots].T
            gram += self.linear_weight**2 * linear_factor @ linear_factor[pivots].T
            if len(self.landmarks):
                uncentered = stacked[:, nystrom] + self.center[nystrom]
                gram += evaluate_nonlinear_kernel(self.kernel, inputs.values, inputs.values[pivots])
                gram -= uncentered @ uncentered[pivots].T
            return gram

        shared_norm = features.residual_norm
        if inputs.imputation_variance is not None:
            shared_norm = shared_norm * ~inputs.imputation_variance.any(axis=1)
        return replace(features, residual_factor=factorize_residual_gram(compute_gram, shared_norm))

    def _stack_features(self, inputs: KernelInputs, pattern_count: int) -> tuple[Array, Array]:
        """Return [linear, Nyström, zeros for the pattern], and the unexplained variance."""
        count, start = inputs.linear.shape
        stop = start + len(self.landmarks)
        stacked = np.zeros((count, stop + pattern_count))
        stacked[:, :start] = self.linear_weight * inputs.linear
        for batch in iterate_slices(count, _BATCH_SIZE) if len(self.landmarks) else ():
            values, variance, *_ = inputs.select_entities(batch)
            similarities = evaluate_nonlinear_kernel(self.kernel, values, self.landmarks, variance)
            stacked[batch, start:stop] = similarities @ self.whitener
        explained = np.vecdot(stacked[:, start:], stacked[:, start:])
        unexplained = self.kernel.weights[[SMOOTH, ROUGH, PATTERN]].sum() - explained
        return stacked, unexplained + (self.linear_weight * inputs.residual_norm) ** 2

    def _project_features(self, stacked: Array, residual_variance: Array) -> Features:
        """Center `stacked` in place, and project it onto the basis."""
        stacked -= self.center
        coordinates = stacked @ self.directions
        variance = residual_variance + np.vecdot(stacked, stacked)
        variance = variance - np.vecdot(coordinates, coordinates) - self.absorbed_variance
        return Features(coordinates, np.sqrt(np.maximum(variance, 0)), np.ones(len(stacked)))


def evaluate_nonlinear_kernel(
    kernel: Kernel, left: Array, right: Array, left_variance: Array | None = None
) -> Array:
    """Return w₁ exp(−d₁²) + w₂ exp(−d₂). `left_variance` adds to each squared distance."""
    center, total = right.mean(axis=0), np.zeros((len(left), len(right)))
    for index, precisions, power in ((SMOOTH, kernel.smooth, 1), (ROUGH, kernel.rough, 0.5)):
        scales = precisions**0.5
        squares = compute_squared_distances((left - center) * scales, (right - center) * scales)
        if left_variance is not None:
            squares += (left_variance * precisions).sum(axis=1, keepdims=True)
        total += kernel.weights[index] * np.exp(-(squares**power))
    return total


def compute_squared_distances(left: Array, right: Array) -> Array:
    squared_norms = np.vecdot(left, left)[:, None] + np.vecdot(right, right)
    squares = squared_norms - 2 * left @ right.T
    return np.where(squares > 1e-13 * squared_norms, squares, 0)  # remove rounding error


def compute_pattern_features(entities: Array, partners: Array) -> Array:
    """Return the principal components of the row-normalized observation mask, at unit RMS norm."""
    mask = sparse.csr_array((np.ones(len(entities), bool), (entities, partners)))
    counts = np.diff(mask.indptr)
    mask.data = (counts**-0.5).repeat(counts)
    center = np.full(len(counts), 1 / len(counts)) @ mask
    max_rank = min(_MAX_PATTERN_FEATURES, _compute_max_rank(mask.shape[0]))
    directions, singular_values = compute_truncated_svd(mask, center, max_rank)
    directions = directions[:, singular_values > 1e-6]
    scores = mask @ directions - center @ directions
    return scores / (np.sqrt((scores**2).sum() / len(scores)) or 1.0)


def count_max_landmarks(entity_count: int) -> int:
    return min(_LANDMARKS_PER_RANK * _compute_max_rank(entity_count), entity_count)


def _compute_max_rank(entity_count: int) -> int:
    target = np.clip(_TARGET_ELEMENTS / entity_count, _MIN_TARGET_RANK, _MAX_RANK)
    return int(max(min(target, _MAX_ELEMENTS / entity_count), _MIN_RANK))


def _select_landmarks(kernel: Kernel, values: Array, observed: Array) -> tuple[Array, Array]:
    """Return landmarks by pivoted Cholesky, and R⁻¹, where RᵀR is their kernel matrix."""
    if not kernel.is_nonlinear:
        return values[:0], np.zeros((0, 0))
    keys = np.vecdot(values, np.random.default_rng(0).random(values.shape[1]) * kernel.rough**0.5)
    distinct = np.sort(np.unique(keys[observed], return_index=True)[1])
    candidates = values[observed[distinct[: count_max_landmarks(len(values))]]]
    gram = evaluate_nonlinear_kernel(kernel, candidates, candidates)
    upper, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=_MIN_PIVOT)
    return candidates[pivots[:rank] - 1], linalg.solve_triangular(upper[:rank, :rank], np.eye(rank))
