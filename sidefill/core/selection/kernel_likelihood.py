"""The marginal likelihood of a kernel K, on blocks of entities.

Each column t of the entities' scores is N(0, b(I + ρK)), with its own ratio ρ and variance b. In
K's eigenbasis any ρ is cheap to evaluate, so both are profiled out, and the search is over K alone.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.config import LINEAR, PATTERN, ROUGH, SMOOTH
from sidefill.core.preprocessing.kernels import KernelInputs, compute_squared_distances
from sidefill.native.loader import load_extension

_LOG_RATIOS = np.linspace(-9, 11, 51)
_LOG_RATIO_PRIOR_SD = 4.0
_MIN_SINGLE_PRECISION_SIZE = 128  # entities. Single precision saves a smaller block under 1 ms


class KernelParameters(NamedTuple):
    """A covariate's scale in a nonlinear component is the global scale times its own."""

    log_weights: Array  # of the 4 components
    log_global_scales: Array  # of the 2 nonlinear components
    log_covariate_scales: Array  # 2 × covariates

    @classmethod
    def create_zeros(cls, covariate_count: int) -> Self:
        return cls(np.zeros(4), np.zeros(2), np.zeros((2, covariate_count)))

    def to_vector(self) -> Array:
        return np.concatenate(self, axis=None)

    def from_vector(self, vector: Array) -> Self:
        """Split `vector` into fields with the shapes of these."""
        pieces = np.split(vector, np.cumsum([part.size for part in self[:-1]]))
        return type(self)(*map(np.reshape, pieces, map(np.shape, self), strict=True))

    def to_natural_scale(self, components: Array) -> tuple[Array, Array]:
        """Return the weights, which are 0 outside the mask `components`, and the scales."""
        weights = np.exp(self.log_weights) * components
        scales = np.exp(self.log_global_scales[:, None] + self.log_covariate_scales)
        return weights / weights.sum(), scales


@dataclass(frozen=True)
class KernelBlocks:
    """Blocks of n entities each."""

    scores: Array  # blocks × n × score columns
    linear: Array  # blocks × n × n: the Gram matrix of the covariates
    pattern: Array  # blocks × n × n: that of the pattern of observation
    squared_distances: Array  # blocks × covariates × n × n

    @classmethod
    def from_points(
        cls, scores: Array, inputs: KernelInputs, sources: Array, pattern: Array
    ) -> Self:
        """Make one block. The variance of an entity's imputed covariates adds to its distances."""
        size = len(scores)
        linear = inputs.linear @ inputs.linear.T + np.diag(inputs.residual_norm**2)
        squares = np.empty((sources.max(initial=-1) + 1, size, size), np.float32)
        for source, columns in iterate_groups(sources):
            values = inputs.values[:, columns]
            squares[source] = compute_squared_distances(values, values)
            if inputs.imputation_variance is not None:
                variance = inputs.imputation_variance[:, columns].sum(axis=1)
                squares[source] += (variance[:, None] + variance) * (1 - np.eye(size))
        grams = (gram.astype(_choose_dtype(size)) for gram in (linear, pattern @ pattern.T))
        arrays = scores - scores.mean(axis=0), *grams, squares
        return cls(*(array[None] for array in arrays))

    def split_first(self, size: int, count: int) -> Self:
        """Cut `count` diagonal blocks of `size` entities from the first block."""
        slices = [slice(start, start + size) for start in range(0, size * count, size)]
        scores = np.array([self.scores[0, entities] for entities in slices])
        matrices = (
            np.array([array[0, ..., entities, entities] for entities in slices])
            for array in (self.linear, self.pattern, self.squared_distances)
        )
        return type(self)(scores - scores.mean(axis=1, keepdims=True), *matrices)


class RotatedScores:
    """The scores of some blocks, in the eigenbasis of a kernel."""

    def __init__(self, scores: Array, kernel: Array) -> None:
        eigenvalues, self._vectors = _decompose_centered(kernel)
        self._eigenvalues = np.maximum(eigenvalues, 0)[..., None]
        self._scores = (self._vectors.mT @ scores.astype(self._vectors.dtype)).astype(float)
        self._degrees = scores.shape[1] - 1

    def evaluate_ratio_grid(self) -> Array:
        """Return the log likelihood, as the grid of ρ × score columns."""
        variances = 1 + np.exp(_LOG_RATIOS)[:, None] * self._eigenvalues.mT
        b = np.maximum((1 / variances) @ self._scores**2 / self._degrees, 1e-12)
        deviances = self._degrees * np.log(b) + np.log(variances).sum(axis=2, keepdims=True)
        return -deviances.sum(axis=0) / 2

    def evaluate_at(self, ratios: Array) -> tuple[float, Array]:
        """Return the log likelihood, up to a constant, and the b that maximizes it."""
        variances = 1 + self._eigenvalues * ratios
        b = (self._scores**2 / variances).sum(axis=1, keepdims=True) / self._degrees
        b = np.maximum(b, 1e-12)
        return -float(self._degrees * np.log(b).sum() + np.log(variances).sum()) / 2, b

    def compute_gradient(self, ratios: Array, b: Array) -> Array:
        """∂/∂K = Σ ρ (ααᵀ / b − (I + ρK)⁻¹) / 2, where α = (I + ρK)⁻¹ t."""
        precisions, dtype = 1 / (1 + self._eigenvalues * ratios), self._vectors.dtype
        vectors = self._vectors - self._vectors.mean(axis=1, keepdims=True)
        alpha = vectors @ (self._scores * precisions * np.sqrt(ratios / b / 2)).astype(dtype)
        vectors *= np.sqrt(precisions @ ratios / 2).astype(dtype)[:, None]
        return alpha @ alpha.mT - vectors @ vectors.mT


def find_best_ratios(ratio_grid: Array) -> tuple[Array, float]:
    """Return each column's ρ, by a parabola through the grid's maximum, and their log prior."""
    values = ratio_grid - (_LOG_RATIOS[:, None] / _LOG_RATIO_PRIOR_SD) ** 2 / 2
    best = values[1:-1].argmax(axis=0) + 1
    below, middle, above = np.take_along_axis(values, best + np.arange(-1, 2)[:, None], axis=0)
    shift = (above - below) / np.maximum(2 * (2 * middle - below - above), 1e-12)
    logs = _LOG_RATIOS[best] + shift.clip(-1, 1) * (_LOG_RATIOS[1] - _LOG_RATIOS[0])
    return np.exp(logs), -float(logs @ logs) / _LOG_RATIO_PRIOR_SD**2 / 2


class KernelEvaluation:
    """A kernel on some blocks, before ρ is chosen."""

    def __init__(
        self, blocks: KernelBlocks, parameters: KernelParameters, components: Array
    ) -> None:
        self._squares = blocks.squared_distances
        self._weights, self._scales = parameters.to_natural_scale(components)
        grams = {LINEAR: blocks.linear, PATTERN: blocks.pattern}
        self._kernels = {index: gram for index, gram in grams.items() if components[index]}
        if components[SMOOTH]:
            block_count, covariate_count, size, _ = self._squares.shape
            squares = self._squares.reshape(block_count, covariate_count, -1)
            sums = self._scales.astype(np.float32) @ squares
            smooth_squares, rough_squares = sums.reshape(block_count, 2, size, size).swapaxes(0, 1)
            self._distance = np.sqrt(rough_squares)
            self._kernels |= {SMOOTH: np.exp(-smooth_squares), ROUGH: np.exp(-self._distance)}
        terms = (float(self._weights[index]) * kernel for index, kernel in self._kernels.items())
        self._rotated = RotatedScores(blocks.scores, reduce(add, terms))
        self.ratio_grid = self._rotated.evaluate_ratio_grid()

    def compute_log_likelihood(self, ratios: Array) -> tuple[float, Array]:
        """Return its value, and its gradient with respect to the parameter vector."""
        value, b = self._rotated.evaluate_at(ratios)
        weight_gradient, scale_gradient = np.zeros(4), np.zeros(self._scales.shape)
        if len(self._kernels) > 1:
            kernel_gradient = self._rotated.compute_gradient(ratios, b)
            for index, kernel in self._kernels.items():
                weight_gradient[index] = self._weights[index] * np.vdot(kernel, kernel_gradient)
            if SMOOTH in self._kernels:
                scale_gradient = self._compute_scale_gradient(kernel_gradient)
        weight_gradient -= self._weights * weight_gradient.sum()
        gradient = KernelParameters(weight_gradient, scale_gradient.sum(axis=1), scale_gradient)
        return value, gradient.to_vector()

    def _compute_scale_gradient(self, kernel_gradient: Array) -> Array:
        divisor = np.where(self._distance > 0, 2 * self._distance, np.inf)
        slopes = np.stack([self._kernels[SMOOTH], self._kernels[ROUGH] / divisor], axis=1)
        slopes *= kernel_gradient[:, None]
        left, right = (array.reshape(*array.shape[:2], -1) for array in (slopes, self._squares))
        return -self._weights[[SMOOTH, ROUGH], None] * self._scales * (left @ right.mT).sum(0)


def _choose_dtype(entity_count: int) -> type[np.floating]:
    return np.float32 if entity_count >= _MIN_SINGLE_PRECISION_SIZE else np.float64


def _decompose_centered(kernels: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of `kernels`, with rows and columns centered."""
    matrices = kernels.astype(_choose_dtype(kernels.shape[1]), order="C")
    means = matrices.mean(axis=1, keepdims=True, dtype=float).astype(matrices.dtype)
    matrices -= means
    matrices -= (means - means.mean(axis=2, keepdims=True)).mT
    if matrices.dtype == np.float64:
        return np.linalg.eigh(matrices)
    return np.array(list(map(load_extension().decompose_symmetric, matrices)), float), matrices.mT
