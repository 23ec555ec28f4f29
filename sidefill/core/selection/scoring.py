"""Score predictions of held-out values."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.data import EXACT, Observations
from sidefill.core.families.links import generate_golden_sequence
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.column_scaler import ColumnScaler

# A midpoint rule whose steps are finest in the tails, where a quantile function is steepest.
_STEP_ENDS = np.sin(np.linspace(0, np.pi / 2, 49)) ** 2
_PROBABILITIES, _STEP_WIDTHS = (_STEP_ENDS[1:] + _STEP_ENDS[:-1]) / 2, np.diff(_STEP_ENDS)
_BACKFITTING_ITERATIONS = 20


class HoldoutPredictions(NamedTuple):
    """Each field has one entry for each held-out observation."""

    columns: Array
    observed: Array
    weights: Array  # relative to those of the training data
    is_exact: Array  # as opposed to censored
    mean: Array
    sd: Array
    is_covered: Array  # by the 95% predictive interval
    crps: Array  # times √weight, so that a noisy value counts for no more than the others

    @classmethod
    def from_predictive(
        cls, predictive: Predictive, held_out: Observations, limits: Array | None = None
    ) -> Self:
        summary = np.empty((4, len(held_out)))
        quantiles = np.empty((len(held_out), len(_PROBABILITIES)))
        for indices, cells in predictive.iterate_observations(held_out):
            summary[:, indices] = cells.summarize_observation(0.95)[:4]
            quantiles[indices] = cells.compute_quantiles(_PROBABILITIES)
        return cls._from_quantiles(held_out, summary, quantiles, limits)

    @classmethod
    def from_normal(
        cls, mean: Array, sd: Array, held_out: Observations, limits: Array | None
    ) -> Self:
        half_width = special.ndtri(0.975) * sd
        summary = np.array([mean, sd, mean - half_width, mean + half_width])
        quantiles = mean[:, None] + np.outer(sd, special.ndtri(_PROBABILITIES))
        return cls._from_quantiles(held_out, summary, quantiles, limits)

    @classmethod
    def _from_quantiles(
        cls, held_out: Observations, summary: Array, quantiles: Array, limits: Array | None
    ) -> Self:
        """CRPS = 2 ∫ (1[y < Q(p)] − p)(Q(p) − y) dp.

        Values and predictions are both clipped to `limits`, from `draw_censoring_limits`. That
        keeps the score proper under censoring, which dropping the censored values would not.
        """
        low, high = (-np.inf, np.inf) if limits is None else limits
        mean, sd, lower, upper = summary
        values, lower, upper = (part.clip(low, high) for part in (held_out.values, lower, upper))
        errors = quantiles.T.clip(low, high) - values
        crps = 2 * _STEP_WIDTHS @ (((errors > 0) - _PROBABILITIES[:, None]) * errors)
        return cls(
            columns=held_out.columns,
            observed=held_out.values,
            weights=held_out.all_weights,
            is_exact=held_out.relations == EXACT,
            mean=mean,
            sd=sd,
            is_covered=(lower <= values) & (values <= upper),
            crps=crps * np.sqrt(held_out.all_weights),
        )

    @classmethod
    def from_parts(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def rmse(self) -> float:
        """Weighted, and over the exact values if there are any."""
        is_used = self.is_exact | ~self.is_exact.any()
        squares = (self.observed - self.mean)[is_used] ** 2
        return float(np.sqrt(np.average(squares, weights=self.weights[is_used])))

    @property
    def coverage(self) -> float:
        return float(self.is_covered.mean())

    @property
    def log_score(self) -> float:
        """The mean log density under normals of the predictive mean and sd."""
        z_scores = (self.observed - self.mean) / self.sd
        return float(-np.mean(z_scores**2 + np.log(2 * np.pi * self.sd**2)) / 2)


def compute_column_scores(
    columns: Array, errors: Array, losses: Array, baseline_losses: Array, column_count: int
) -> Array:
    """Return 3 × columns: the count, the mean error, and 1 − Σ losses / Σ baseline_losses."""
    counts, error_sums, loss_sums, baseline_sums = (
        np.bincount(columns, values, column_count)
        for values in (None, errors, losses, baseline_losses)
    )
    skill = np.where(baseline_sums > 0, 1 - loss_sums / np.maximum(baseline_sums, 1e-300), 0)
    return np.array([counts, error_sums / np.maximum(counts, 1), skill])


def draw_censoring_limits(observations: Observations, held_out: Observations) -> Array:
    """Return 2 × held out: the limits below and above which each value would have been censored."""
    limits = np.repeat([[-np.inf], [np.inf]], len(held_out), axis=1)
    if observations.censored is None:
        return limits
    by_column = observations.split_by_column()
    for column, indices in iterate_groups(held_out.columns):
        sample = by_column[column]
        for end, sign in enumerate((-1, 1)):
            values = sign * held_out.values[indices]
            draws = _draw_upper_limits(sign * sample.values, sign * sample.relations > 0, values)
            is_censored = sign * held_out.relations[indices] > 0
            limits[end, indices] = sign * np.where(is_censored, values, draws)
    return limits


def _draw_upper_limits(sample: Array, is_censored: Array, values: Array) -> Array:
    """Draw a limit above each value, from the Kaplan–Meier estimate of the limits in `sample`."""
    limits, counts = np.unique(sample[is_censored], return_counts=True)
    survivor_counts = len(sample) - np.searchsorted(np.sort(sample), limits, side="right")
    survival = np.cumprod(survivor_counts / (survivor_counts + counts))
    # The uniforms follow the ranks, so that the order of the rows does not matter.
    uniforms = generate_golden_sequence(len(values))[np.argsort(np.argsort(values))]
    targets = (1 - uniforms) * np.append(1, survival)[np.searchsorted(limits, values)]
    return np.append(limits, np.inf)[np.searchsorted(-survival, -targets, side="right")]


def compute_marginal_crps(training: Observations, held_out: Observations, limits: Array) -> Array:
    """Return 2 × held out: the CRPS of the column's empirical distribution, and of the table's."""
    training = training.normalize_weights(training)
    crps = np.tile(_compute_empirical_crps(training, held_out, limits), (2, 1))
    by_column = training.split_by_column()
    for column, indices in iterate_groups(held_out.columns):
        if training.entity_counts[1][column] > 1:
            sample, subset = by_column[column], held_out.select_subset(indices)
            crps[0, indices] = _compute_empirical_crps(sample, subset, limits[:, indices])
    return crps


def _compute_empirical_crps(training: Observations, held_out: Observations, limits: Array) -> Array:
    """∫ F² from the lower limit to the value, plus ∫ (1 − F)² from there to the upper limit.

    Both sets are scaled by their weights, or a fit to pure noise would seem to have skill.
    """
    center = np.average(training.values, weights=training.weights)
    sample = np.sort((training.values - center) * np.sqrt(training.all_weights))
    low, high, values = (np.vstack([limits, held_out.values]) - center) * held_out.all_weights**0.5
    below = _integrate_squared_cdf(sample, low, values)
    return below + _integrate_squared_cdf(-sample[::-1], -high, -values)


def _integrate_squared_cdf(sample: Array, starts: Array, stops: Array) -> Array:
    """F² is estimated from distinct pairs of the sorted `sample`, so a small one has no bias."""
    counts = np.arange(1, len(sample))
    squares = counts * (counts - 1) / (len(sample) * len(counts))
    areas = np.append(0, np.cumsum(np.diff(sample) * squares))
    ends = np.array([starts, stops])
    integrals = np.interp(ends, sample, areas) + np.maximum(ends - sample[-1], 0)
    return integrals[1] - integrals[0]


def fit_additive_baseline(
    training: Observations, held_out: Observations, has_separate_scales: bool
) -> tuple[Array, Array]:
    """Predict a mean and an sd from row and column effects, each with a ridge penalty of 1."""
    scaler = ColumnScaler.from_observations(training, has_separate_scales)
    weights, indices = training.normalize_weights(training).all_weights, training.indices
    values = scaler.standardize_values(training.values, training.columns)
    level = np.average(values, weights=weights)
    effects = [np.zeros(size) for size in training.shape]
    totals = [np.bincount(indices[axis], weights, training.shape[axis]) for axis in (0, 1)]
    for axis in (0, 1) * _BACKFITTING_ITERATIONS:
        partial_residuals = weights * (values - level - effects[1 - axis][indices[1 - axis]])
        sums = np.bincount(indices[axis], partial_residuals, training.shape[axis])
        effects[axis] = sums / (totals[axis] + 1)
    residuals = values - level - effects[0][training.rows] - effects[1][training.columns]
    degrees = max(len(training) - sum((total / (total + 1)).sum() for total in totals), 1)
    rows, columns = held_out.indices
    variance_ratio = (
        1 / held_out.all_weights + 1 / (totals[0][rows] + 1) + 1 / (totals[1][columns] + 1)
    )
    mean = level + effects[0][rows] + effects[1][columns]
    sd = np.sqrt(variance_ratio * (weights * residuals @ residuals) / degrees)
    return scaler.mean[columns] + scaler.sd[columns] * mean, scaler.sd[columns] * sd
