"""Assess convergence by the Monte Carlo errors of reported quantities, in Y's units."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core import thresholds
from sidefill.core.arrays import Array, compute_thinning_step
from sidefill.core.data import Observations
from sidefill.core.mcmc.monte_carlo_error import ChainSegments, MonteCarloError
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.column_scaler import ColumnScaler
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext

QuantityKind = Literal["fills", "means", "effects", "noise"]
"""As `diagnostics.rough` names them: imputations, entity means, coefficients, and σ and E Y."""

# Sample sizes of the monitored quantities
_MISSING_CELLS, _FITTED_CELLS = 320, 160
_ENTITIES, _SEPARATE_COLUMNS = 64, 20  # whose means are monitored
_AVERAGED_ENTITIES = 24  # of the other axis, in each mean
_COEFFICIENTS = 12  # per axis
_MAX_ASSESSED_DRAWS = 900
_WINSORIZING_SDS = 2.5  # predictive sds, beyond which a draw's distance moves no interval


class Convergence(NamedTuple):
    errors: dict[QuantityKind, MonteCarloError]
    imputation_error: float  # the root mean square, in predictive sds
    category_error: MonteCarloError = MonteCarloError()  # of the categorical imputations alone

    @property
    def required_error(self) -> MonteCarloError:
        return max(self.errors["fills"], self.errors["means"])

    @property
    def converged(self) -> bool:
        return self.required_error.ratio <= 1

    @property
    def unconverged(self) -> list[QuantityKind]:
        return [kind for kind, error in self.errors.items() if error.ratio > 1]


class _CellEstimates(NamedTuple):
    means: Array  # missing cells × groups × halves: centered, in predictive sds
    sds: Array  # likewise: predictive sds, linearized and relative to the pooled one
    fitted: Array  # fitted cells × draws: E Y, in column sds
    predictive_sd: float  # the root mean square over the missing cells, in column sds


class ConvergenceMonitor:
    """Monitors a fixed random sample of cells, row and column means, and coefficients."""

    def __init__(
        self, rng: Generator, data: ModelData, observations: Observations | None = None
    ) -> None:
        """`observations` includes any outliers that `data` omits, whose cells are not missing."""
        self._data = data
        is_separate = data.links.are_separate
        self._column_sds = np.ones(data.columns.size)
        if is_separate:
            included = data.source.select_subset(data.source_indices)
            self._column_sds = ColumnScaler.from_observations(included).sd
        # A few cells may dominate an entity's probability of a rare event.
        averaged_count = _AVERAGED_ENTITIES * (4 if data.links.families[0].has_unit_noise else 1)
        self._entities = [_sample_indices(rng, axis.observed, _ENTITIES) for axis in data.axes]
        self._averaged = [_sample_indices(rng, axis.observed, averaged_count) for axis in data.axes]
        columns = data.columns.observed
        if is_separate:  # such columns differ more, and each is computed separately
            self._averaged[1] = _sample_indices(rng, columns, 4 * _AVERAGED_ENTITIES)
            self._entities[1] = columns = _sample_indices(rng, columns, _SEPARATE_COLUMNS)
        self._coefficient_seed = int(rng.integers(2**32))
        # Row and column indices of the missing cells, followed by the fitted cells
        self._cells, self._missing_count = np.zeros((2, 0), np.intp), 0
        if len(columns):
            rows = np.append(data.rows.observed, data.rows.unobserved)
            cells = np.array([rng.choice(axis, 40 * _MISSING_CELLS) for axis in (rows, columns)])
            is_missing = np.isnan((observations or data.source).get_values_at(*cells))
            # In a complete table, any cells serve.
            missing = np.flatnonzero(is_missing | ~is_missing.any())[:_MISSING_CELLS]
            self._cells = cells[:, np.append(missing, np.arange(_FITTED_CELLS))]
            self._missing_count = len(missing)

    def assess_convergence(self, context: RunContext, posterior: Posterior) -> Convergence:
        stride = compute_thinning_step(len(posterior.sigma), _MAX_ASSESSED_DRAWS)
        segments = ChainSegments(len(posterior.sigma), posterior.chains, stride)
        predictive = Predictive(posterior.thin_draws(stride))
        cells, entity_means = context.run_pair(
            lambda _: self._estimate_cells(predictive, segments, posterior.column_noise),
            lambda _: [self._draw_entity_means(predictive, axis) for axis in (0, 1)],
            parallel=True,
        )
        categories = _estimate_categories(posterior, segments)
        imputations = np.concatenate([cells.means, categories])
        sigma = posterior.sigma[None, ::stride]
        is_large = len(self._data.observations) >= thresholds.LARGE_TABLE_OBSERVATIONS
        min_row_sd = 0.0
        if is_large and not self._data.links.are_separate:
            min_row_sd = thresholds.MIN_ROW_MEAN_SD * cells.predictive_sd
        column_sds = self._column_sds[self._entities[1], None]
        min_column_sds = thresholds.MIN_COLUMN_MEAN_SD * cells.predictive_sd * column_sds
        min_fitted_sd = thresholds.MIN_FITTED_SD * cells.predictive_sd
        errors: dict[QuantityKind, MonteCarloError] = {
            "fills": max(
                MonteCarloError.from_segments(imputations, thresholds.MAX_IMPUTATION_ERROR),
                MonteCarloError.from_segments(cells.sds, thresholds.MAX_PREDICTIVE_SD_ERROR),
            ),
            "means": max(
                segments.compute_error(entity_means[0], min_row_sd),
                segments.compute_error(entity_means[1], min_column_sds),
            ),
            "effects": segments.compute_error(self._draw_coefficients(predictive)),
            "noise": max(
                segments.compute_error(cells.fitted, min_fitted_sd),
                segments.compute_error(sigma, thresholds.MIN_SIGMA_SD * sigma.mean()),
            ),
        }
        mean_square = np.mean(imputations**2) / (imputations[0].size - 1)
        category_error = MonteCarloError.from_segments(categories, thresholds.MAX_IMPUTATION_ERROR)
        return Convergence(errors, float(np.sqrt(mean_square)), category_error)

    def _estimate_cells(
        self, predictive: Predictive, segments: ChainSegments, column_noise: Array | None
    ) -> _CellEstimates:
        rows, columns = self._cells
        means = np.empty((len(rows), predictive.draw_count))
        variances = np.empty((len(rows), *segments.shape))
        min_variances = np.zeros((len(rows), 1, 1))
        noise_factors = np.ones_like(variances)
        if column_noise is not None:
            noise_factors = segments.compute_means(column_noise[columns, :: segments.stride])
        pairs = predictive.get_entities(0)[rows], predictive.get_entities(1)[columns]
        for indices, cells in predictive.iterate_pairs(*pairs):
            center = cells.draws.mean(axis=1, keepdims=True)
            squares = (cells.draws - center) ** 2
            max_squares = _WINSORIZING_SDS**2 * (squares.mean(axis=1) + cells.variance)[:, None]
            signal_variance = segments.compute_means(np.minimum(squares, max_squares))
            sd = np.sqrt(signal_variance + noise_factors[indices] * cells.variance[:, None, None])
            variances[indices] = sd**2
            if not cells.family.is_identity:
                origin = cells.family.invert_link(center)[..., None]
                first, second = cells.family.compute_moments(center[..., None], sd, origin)
                variances[indices] = np.maximum(second - first**2, 0)
            means[indices] = cells.draw_means()
            if len(cells.family.discrete_values) > 1:
                min_variances[indices] = np.diff(cells.family.discrete_values).min() ** 2 / 2
        count, units = self._missing_count, self._column_sds[columns, None]
        missing, fitted = np.split(means / units, [count])
        variances = variances[:count] / units[:count, None] ** 2
        min_variances = min_variances[:count] / units[:count, None] ** 2
        pooled = np.maximum(variances.mean(axis=(1, 2)), missing.var(axis=1))[:, None, None]
        mean_variance = float(pooled.mean()) if count else 0
        # An interval is insensitive to an sd that is tiny, or far below a discrete value's step.
        reference = np.maximum(pooled, np.maximum(mean_variance / 4, min_variances))
        deviations = segments.compute_means(missing - missing.mean(axis=1, keepdims=True))
        return _CellEstimates(
            means=deviations / np.sqrt(pooled + 1e-300),
            sds=variances / 2 / (reference + 1e-300),
            fitted=fitted,
            predictive_sd=mean_variance**0.5,
        )

    def _draw_entity_means(self, predictive: Predictive, axis: int) -> Array:
        """Return entities × draws: the monitored entities' means over the other axis."""
        if not self._missing_count:
            return np.zeros((0, predictive.draw_count))
        entities = predictive.get_entities(axis)[self._entities[axis]]
        population, indices = predictive.get_entities(1 - axis), self._averaged[1 - axis]
        sample = population[indices]
        if axis or not self._data.links.are_separate:
            observed = self._data.axes[1 - axis].observed
            weights = np.zeros((1, len(population)))
            weights[0, observed] = 1 / len(observed)
            if predictive.is_linear:
                average = population.combine_linearly(weights)
                return predictive.draw_means(entities, average, axis)[:, 0]
            # Terms trade off against the factors, so shifting those alone would change their sum.
            if not predictive.has_terms:
                weights[0, indices] -= 1 / len(indices)
                sample = sample.shift_factors(population.combine_linearly(weights))
        weights = np.ones(len(indices)) if axis else 1 / self._column_sds[indices]
        return weights / len(indices) @ predictive.draw_means(entities, sample, axis)

    def _draw_coefficients(self, predictive: Predictive) -> Array:
        if all(axis.design is None for axis in self._data.axes):
            return np.zeros((0, predictive.draw_count))
        rng, samples = np.random.default_rng(self._coefficient_seed), []
        for index, axis in enumerate(self._data.axes):
            coefficients = predictive.get_coefficients(index)
            candidates = axis.observed if axis.design is None else np.arange(len(coefficients))
            samples.append(coefficients[_sample_indices(rng, candidates, _COEFFICIENTS)])
        return predictive.draw_signal(*samples).reshape(-1, predictive.draw_count)


def _estimate_categories(posterior: Posterior, segments: ChainSegments) -> Array:
    """Return each segment's standardized frequency of the median level, in missing categories.

    It is halved, because drawn levels have about twice the error of their probabilities.
    """
    if (mixture := posterior.mixture) is None:
        return np.zeros((0, *segments.shape))
    columns = mixture.missing_cells % len(posterior.columns.get_entities())
    cells = np.flatnonzero(np.isin(columns, mixture.encoder.columns))
    if not len(cells) and not len(mixture.columns):  # nothing else is monitored
        return np.zeros((1, *segments.shape))
    levels = mixture.imputations[cells[:: len(cells) // _MISSING_CELLS + 1], :: segments.stride]
    indicators = 1.0 * (levels == np.median(levels, axis=1, keepdims=True))
    indicators -= indicators.mean(axis=1, keepdims=True)
    return segments.compute_means(indicators / (indicators.std(axis=1, keepdims=True) + 1e-9) / 2)


def _sample_indices(rng: Generator, indices: Array, max_count: int) -> Array:
    return rng.choice(indices, min(max_count, len(indices)), replace=False)
