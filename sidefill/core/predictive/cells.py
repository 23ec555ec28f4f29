"""The distribution of cells on the scale of Y, given draws of their signal."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, Bounds
from sidefill.core.families.interface import Family

_STRATUM_BOUNDARIES = special.ndtr(np.linspace(-2.6, 2.6, 13))  # quantiles, finer in the tails
_CDF_GRID = np.linspace(-5.5, 5.5, 19)  # in sds
_MIN_DRAWS_TO_INTERPOLATE = 10_000  # summed over the cells
_TABLE_SIZE_RANGE = 100, 400
_LOG_VARIANCE_BIN_WIDTH = 0.08


class Summary(NamedTuple):
    mean: Array
    sd: Array
    lower: Array
    upper: Array
    median: Array

    def to_lists(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in self._asdict().items()}


def summarize_draws(draws: Array, level: float) -> Summary:
    """Summarize the last axis of `draws`, which is sorted in place."""
    mean = draws.mean(axis=-1)
    draws.sort(axis=-1)
    deviations = draws - mean[..., None]
    sd = np.sqrt(np.vecdot(deviations, deviations) / max(draws.shape[-1] - 1, 1))
    quantiles = (interpolate_quantile(draws, p) for p in get_probabilities(level))
    return Summary(mean, sd, *quantiles)


class Noise(NamedTuple):
    """The variance is σ² · the row's multiplier · the column's multiplier / the weight."""

    sigma: Array  # draws
    factor: Array  # cells: the multiplier of σ²

    @classmethod
    def from_factors(
        cls, sigma: Array, rows: Array, columns: Array, weights: Array | None = None
    ) -> Self:
        """`weights` are relative to the fit's median weight, which a new observation has."""
        return cls(sigma, rows * columns if weights is None else rows * columns / weights)

    @property
    def variance(self) -> Array:
        return float(np.mean(self.sigma**2)) * self.factor

    @property
    def sd_draws(self) -> Array:
        return np.sqrt(self.factor)[..., None] * self.sigma

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the Student t whose kurtosis matches the noise with σ integrated out."""
        variances = self.sigma**2
        return 4 + 2 / max(float((variances / variances.mean()).var()), 1e-6)


class CellDistribution(ABC):
    """`draws` is the signal as cells × draws. Summaries sort it in place."""

    bounds: Bounds = -np.inf, np.inf  # of Y, besides those of its family

    def __init__(self, draws: Array, noise: Noise, family: Family) -> None:
        self.draws, self.noise, self.family = draws, noise, family
        self.variance = noise.variance

    @abstractmethod
    def compute_mean(self) -> Array: ...

    @abstractmethod
    def draw_means(self) -> Array:
        """Return E Y in each draw."""

    @abstractmethod
    def summarize_mean(self, level: float) -> Summary:
        """Summarize E Y, except that the median is that of a new observation."""

    @abstractmethod
    def summarize_observation(self, level: float) -> Summary: ...

    @abstractmethod
    def compute_quantiles(self, probabilities: Array) -> Array:
        """Return the quantiles of a new observation, as cells × probabilities."""

    @abstractmethod
    def compute_cdf(self, y: Array, inclusive: bool) -> Array:
        """Return P(Y < y), or P(Y ≤ y) if `inclusive`."""

    def approximate_variance(self) -> Array:
        """Return the variance of a new observation, under a normal approximation of the signal."""
        mean, sd = self.draws.mean(axis=1), np.sqrt(self.draws.var(axis=1) + self.variance)
        if self.family.is_identity:
            return sd**2
        first, second = self.family.compute_moments(mean, sd, self.family.invert_link(mean))
        return np.maximum(second - first**2, 0)


class StudentCells(CellDistribution):
    """Y is signal plus noise, approximated by a Student t with the sum of their variances."""

    def __init__(self, draws: Array, noise: Noise, family: Family, bounds: Bounds | None) -> None:
        super().__init__(draws.clip(*bounds, out=draws) if bounds else draws, noise, family)
        self._degrees = noise.degrees_of_freedom
        self.bounds = bounds or self.bounds
        self._is_clipped = bounds is not None

    def compute_mean(self) -> Array:
        return self.draws.mean(axis=1)

    def draw_means(self) -> Array:
        return self.draws

    def summarize_mean(self, level: float) -> Summary:
        signal = summarize_draws(self.draws, level)
        return signal if self._is_clipped else signal._replace(median=signal.mean)

    def summarize_observation(self, level: float) -> Summary:
        summary = add_student_noise(self.summarize_mean(level), self.variance, self._degrees, level)
        lower, upper = summary.lower.clip(*self.bounds), summary.upper.clip(*self.bounds)
        return summary._replace(lower=lower, upper=upper)

    def compute_quantiles(self, probabilities: Array) -> Array:
        deviations = np.outer(self._compute_sd(), _invert_student_cdf(self._degrees, probabilities))
        return (self.compute_mean()[:, None] + deviations).clip(*self.bounds)

    def compute_cdf(self, y: Array, inclusive: bool) -> Array:
        floor, ceiling = self.bounds
        cutpoint = type(self.family)(floor=floor, ceiling=ceiling).compute_cutpoint(y, inclusive)
        scale = self._compute_sd() * np.sqrt(1 - 2 / self._degrees)
        return special.stdtr(self._degrees, (cutpoint - self.compute_mean()) / scale)

    def _compute_sd(self) -> Array:
        return np.sqrt(self.draws.var(axis=1, ddof=1) + self.variance)


def add_student_noise(signal: Summary, variance: Array, degrees: float, level: float) -> Summary:
    """The interval is widened to contain that of `signal`, except where that is NaN."""
    sd = np.sqrt(signal.sd**2 + variance)
    half_width = _invert_student_cdf(degrees, np.array((1 + level) / 2)) * sd
    lower = np.fmin(signal.mean - half_width, signal.lower)
    upper = np.fmax(signal.mean + half_width, signal.upper)
    return signal._replace(sd=sd, lower=lower, upper=upper)


def _invert_student_cdf(degrees: float, probabilities: Array) -> Array:
    """Return quantiles of the Student t that has unit variance."""
    return special.stdtrit(degrees, probabilities) * np.sqrt(1 - 2 / degrees)


class LinkedCells(CellDistribution):
    """Y is the inverse link of z: a mixture with a normal for each stratum of the sorted draws."""

    def __init__(self, draws: Array, noise: Noise, family: Family) -> None:
        super().__init__(draws, noise, family)
        self._sizes = compute_stratum_sizes(draws.shape[1])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._weights = self._sizes / draws.shape[1]

    def compute_mean(self) -> Array:
        return self._origin + self._moments[0] @ self._weights

    def draw_means(self) -> Array:
        """Large inputs are interpolated in a table with a row for each bin of noise variance."""
        if self.draws.size < _MIN_DRAWS_TO_INTERPOLATE:
            return self._compute_expectation(self.draws, self.variance)
        bins = np.log(self.variance / self.variance.min()) // _LOG_VARIANCE_BIN_WIDTH
        bins = np.unique(bins, return_inverse=True)[1]
        bin_variances = np.bincount(bins, self.variance) / np.bincount(bins)
        margin = 1e-6 * (np.ptp(self.draws) or 1.0)
        low, high = self.draws.min() - margin, self.draws.max() + margin
        size = int(np.clip(5 * (high - low) / self.variance.min() ** 0.5, *_TABLE_SIZE_RANGE))
        grid = np.tile(np.linspace(low, high, size), (len(bin_variances), 1))
        table = self._compute_expectation(grid, bin_variances)
        positions = (self.draws - low) * ((size - 1) / (high - low)) + size * bins[:, None]
        indices = positions.astype(np.intp)
        positions -= indices
        return table.take(indices) + positions * np.diff(table.ravel(), append=0).take(indices)

    def summarize_mean(self, level: float) -> Summary:
        """E Y is increasing in the signal, so it maps the signal's quantiles to its own."""
        signal = summarize_draws(self.draws, level)
        interval = np.column_stack([signal.lower, signal.upper])
        lower, upper = self._compute_expectation(interval, self.variance).T
        sd = estimate_sd_from_strata(self._moments[0], self._strata[0], signal.sd, self._weights)
        median = self.compute_quantiles(np.array([0.5]))[:, 0]
        return Summary(self.compute_mean(), sd, lower, upper, median)

    def summarize_observation(self, level: float) -> Summary:
        first, second = (moment @ self._weights for moment in self._moments)
        sd = np.sqrt(np.maximum(second - first**2, 0))
        quantiles = self.compute_quantiles(get_probabilities(level))
        return Summary(self.compute_mean(), sd, *quantiles.T)

    def compute_quantiles(self, probabilities: Array) -> Array:
        """Invert the CDF by interpolation on the probit scale, where a normal's is linear."""
        means, sds = self._strata
        variance = _compute_between_sd(means, self._weights) ** 2 + sds**2 @ self._weights
        sd = np.sqrt(variance)[:, None]
        grid = (means @ self._weights)[:, None] + sd * _CDF_GRID
        targets = special.ndtri(probabilities)
        indices, low, high = self._bracket_scores(grid, targets)
        positions = indices + ((targets - low) / (high - low)).clip(-1, 2)
        return self.family.invert_link(grid[:, :1] + sd * (_CDF_GRID[1] - _CDF_GRID[0]) * positions)

    def compute_cdf(self, y: Array, inclusive: bool) -> Array:
        means, sds = self._strata
        cutpoint = self.family.compute_cutpoint(y, inclusive)[:, None]
        return (special.ndtr((cutpoint - means) / sds) @ self._sizes) / self.draws.shape[1]

    def _bracket_scores(self, grid: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Return the interval of `grid` that holds each target probit, and the probits at its ends.

        The search starts at a normal's interval, so most of `grid` is never evaluated.
        """
        (means, sds), cells = self._strata, np.arange(len(grid))[:, None]
        scores, is_known = np.empty(grid.shape), np.zeros(grid.shape, bool)
        indices = np.tile(np.searchsorted(_CDF_GRID[1:-1], targets), (len(grid), 1))
        while True:
            is_needed = is_known.copy()
            is_needed[cells, indices] = is_needed[cells, indices + 1] = True
            i, j = np.nonzero(is_needed & ~is_known)
            cdf = special.ndtr((grid[i, j, None] - means[i]) / sds[i]) @ self._weights
            scores[i, j] = special.ndtri(cdf.clip(1e-15, 1 - 1e-15)) + 1e-9 * _CDF_GRID[j]
            low, high, is_known = scores[cells, indices], scores[cells, indices + 1], is_needed
            steps = (high < targets).astype(int) - (low >= targets)
            if np.array_equal(moved := (indices + steps).clip(0, len(_CDF_GRID) - 2), indices):
                return indices, low, high
            indices = moved

    @cached_property
    def _strata(self) -> tuple[Array, Array]:
        """The means and the sds of z, as cells × strata."""
        self.draws.sort(axis=1)
        means = np.add.reduceat(self.draws, self._starts, axis=1) / self._sizes
        squares = (self.draws - np.repeat(means, self._sizes, axis=1)) ** 2
        variances = np.add.reduceat(squares, self._starts, axis=1) / self._sizes
        return means, np.sqrt(variances + self.variance[:, None])

    @cached_property
    def _origin(self) -> Array:
        """Moments are taken about this value near each cell's mean, to avoid cancellation."""
        return self.family.invert_link(self._strata[0] @ self._weights)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.family.compute_moments(*self._strata, self._origin[:, None])

    def _compute_expectation(self, signal: Array, variance: Array) -> Array:
        origin, sd = self.family.invert_link(signal[:, :1]), np.sqrt(variance)[:, None]
        means = origin + self.family.compute_moments(signal, sd, origin)[0]
        return means.clip(self.family.floor, self.family.ceiling)


def compute_stratum_sizes(draw_count: int) -> Array:
    starts = np.unique(np.hstack([0, _STRATUM_BOUNDARIES * draw_count]).astype(int))
    return np.diff(starts, append=draw_count)


def estimate_sd_from_strata(
    values: Array, signal: Array, signal_sd: Array, weights: Array
) -> Array:
    """Return the sd of a function of the signal, from its `values` as cells × strata.

    The sd between strata lacks a few percent, so it is corrected by the signal's own shortfall.
    """
    ratio = _compute_between_sd(signal, weights) / np.maximum(signal_sd, 1e-300)
    return _compute_between_sd(values, weights) / np.maximum(ratio, 0.5)


def _compute_between_sd(values: Array, weights: Array) -> Array:
    return np.sqrt((values - (values @ weights)[:, None]) ** 2 @ weights)


def get_probabilities(level: float) -> Array:
    """Return those of `Summary`'s lower, upper and median."""
    return np.array([(1 - level) / 2, (1 + level) / 2, 0.5])


def interpolate_quantile(sorted_draws: Array, probability: float) -> Array:
    """Use position p(S + 1), which gives nominal coverage even for a small draw count S."""
    count = sorted_draws.shape[-1]
    position = min(max(probability * (count + 1) - 1, 0), count - 1)
    below = sorted_draws[..., int(position)]
    above = sorted_draws[..., min(int(position) + 1, count - 1)]
    return below + (position % 1) * (above - below)
