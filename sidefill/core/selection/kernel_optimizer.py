"""Learn a kernel's weights and length scales by the marginal likelihood of entities' scores.

The likelihood is a product over a few blocks of entities, so its cost does not grow with their
number. Small blocks, which are fast, locate the optimum, and large ones refine it.
"""

from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.optimize, which is slow to import, on first use.

from sidefill.core.arrays import Array
from sidefill.core.config import LINEAR, PATTERN, ROUGH, SMOOTH, Kernel
from sidefill.core.data import CovariateLayout
from sidefill.core.preprocessing.kernels import KernelInputs
from sidefill.core.runtime import RunContext
from sidefill.core.selection.kernel_likelihood import (
    KernelBlocks,
    KernelEvaluation,
    KernelParameters,
    RotatedScores,
    find_best_ratios,
)

# Numbers of entities
_MAX_ENTITIES, _SCREENING_ENTITIES = 1200, 250
_SMALL_BLOCK_SIZE, _COSTLY_BLOCK_SIZE, _LARGE_BLOCK_SIZE = 100, 400, 600
# An optimization stops once this many evaluations have gained less than _MIN_GAIN_TO_CONTINUE.
_STALL_WINDOW, _COSTLY_STALL_WINDOW = 5, 2
_MAX_EVALUATIONS = 40
_MAX_ABS_LOG_PARAMETER = 12
_MAX_LENGTH_SCALES = 25  # beyond which all covariates share one
_NEIGHBOR_FRACTIONS = (0.01, 0.03, 0.1, 0.5)  # of the pairs of entities, within one length scale
# Gains in log likelihood
_MIN_GAIN_FOR_START, _MIN_GAIN_FOR_RESTART, _MIN_GAIN_TO_CONTINUE = 4.0, 4.0, 1.5
_MIN_GAIN_RATIO_FOR_RESTART = 5  # of large blocks to small ones
# The sds of the normal priors on the fields of KernelParameters
_PRIOR_SDS = (2.0, 1.5, 2.0)


class KernelFit(NamedTuple):
    kernel: Kernel
    log_posterior: float
    coarse_log_posterior: float  # on the small blocks, before refinement
    parameters: KernelParameters


class KernelOptimizer:
    """`scores`, `inputs` and `pattern` have a row for each entity. The last two may be empty."""

    def __init__(
        self,
        context: RunContext,
        scores: Array,
        inputs: KernelInputs,
        layout: CovariateLayout,
        pattern: Array,
    ) -> None:
        self._context = context
        self._sources, self._scales = _compute_distance_scales(inputs, layout)
        self._origin = KernelParameters.create_zeros(int(self._sources.max(initial=-1)) + 1)
        center = inputs.values.mean(axis=0)
        scores = scores / np.sqrt(np.mean(scores**2, axis=0))
        norm = np.sqrt((inputs.linear**2).sum() / len(scores)) or 1.0

        def build_block(_: RunContext, entities: Array) -> KernelBlocks:
            values, variance, linear, residual_norm = inputs.select_entities(entities)
            scaled_inputs = KernelInputs(
                (values - center) * self._scales**0.5,
                None if variance is None else variance * self._scales,
                linear / norm,
                residual_norm / norm,
            )
            return KernelBlocks.from_points(
                scores[entities], scaled_inputs, self._sources, pattern[entities]
            )

        entities = np.arange(min(len(scores), _MAX_ENTITIES))
        large_count = -(-len(entities) // _LARGE_BLOCK_SIZE)
        self._large_blocks = context.map_items(build_block, np.array_split(entities, large_count))
        large_size = len(entities) // large_count
        small_count = -(-large_size // _SMALL_BLOCK_SIZE)
        self._small_blocks = [
            block.split_first(large_size // small_count, small_count)
            for block in self._large_blocks
        ]

    def fit(self, components: Array, baseline: KernelFit | None = None) -> KernelFit:
        """Fit the masked `components`, unless `baseline` is better on the small blocks."""
        start = baseline.parameters if baseline else self._origin
        coarse = self._maximize_posterior(self._small_blocks, components, start)
        if baseline and coarse.coarse_log_posterior < baseline.coarse_log_posterior:
            return coarse._replace(log_posterior=-np.inf)
        return self._refine_fit(components, coarse)

    def fit_nonlinear(self, components: Array, baseline: KernelFit) -> KernelFit:
        starts = [baseline.parameters, *self._propose_short_scale_starts(baseline.parameters)]
        coarse = self._maximize_from_starts(self._small_blocks, components, starts)
        fit = self._refine_fit(components, coarse)
        gain = fit.log_posterior - baseline.log_posterior
        coarse_gain = fit.coarse_log_posterior - baseline.coarse_log_posterior
        # The entities of a small block are too far apart to show an effect with a short scale.
        if gain > max(_MIN_GAIN_FOR_RESTART, _MIN_GAIN_RATIO_FOR_RESTART * coarse_gain):
            restarted = self._maximize_from_starts(self._large_blocks, components, starts)
            if restarted.log_posterior > fit.log_posterior:
                return restarted._replace(coarse_log_posterior=fit.coarse_log_posterior)
        return fit

    def _maximize_from_starts(
        self, blocks: list[KernelBlocks], components: Array, starts: list[KernelParameters]
    ) -> KernelFit:
        fits = [self._maximize_posterior(blocks, components, start) for start in starts]
        if fits[0].kernel.weights[SMOOTH] < fits[0].kernel.weights[ROUGH]:
            # The rough component can capture a smooth effect first, so restart with them swapped.
            weights, global_scales, covariate_scales = fits[0].parameters
            swapped = KernelParameters(
                weights[[LINEAR, ROUGH, SMOOTH, PATTERN]],
                global_scales[::-1],
                covariate_scales[::-1],
            )
            fits.append(self._maximize_posterior(blocks, components, swapped))
        return max(fits, key=lambda fit: fit.log_posterior)

    def _refine_fit(self, components: Array, coarse: KernelFit) -> KernelFit:
        if len(self._small_blocks[0].scores) == 1:
            return coarse
        is_costly = self._large_blocks[0].scores.shape[1] > _COSTLY_BLOCK_SIZE
        window = _COSTLY_STALL_WINDOW if is_costly else _STALL_WINDOW
        fit = self._maximize_posterior(self._large_blocks, components, coarse.parameters, window)
        return fit._replace(coarse_log_posterior=coarse.coarse_log_posterior)

    def _propose_short_scale_starts(self, parameters: KernelParameters) -> list[KernelParameters]:
        """Let the smooth component dominate, along one covariate with a short length scale."""
        if not (short_scale := self._find_short_scale()):
            return []
        source, log_scale = short_scale
        start = parameters.from_vector(parameters.to_vector())
        start.log_weights[SMOOTH] = 2
        # The priors split a log scale 1 to 2 between the global factor and the covariate's.
        start.log_global_scales[0] = log_scale / 3
        start.log_covariate_scales[0] = -3
        start.log_covariate_scales[0, source] = 2 * log_scale / 3
        return [start]

    def _maximize_posterior(
        self,
        blocks: list[KernelBlocks],
        components: Array,
        start: KernelParameters,
        stall_window: int = _STALL_WINDOW,
    ) -> KernelFit:
        history: list[tuple[float, KernelParameters]] = []
        prior_sds = np.repeat(_PRIOR_SDS, [part.size for part in start])

        def compute_loss(vector: Array) -> tuple[float, Array]:
            self._context.report_progress("preparing", 0.5)
            limit = _MAX_ABS_LOG_PARAMETER
            parameters = start.from_vector(vector.clip(-limit, limit))
            evaluations = self._context.map_items(
                lambda _, block: KernelEvaluation(block, parameters, components), blocks
            )
            grids = [evaluation.ratio_grid for evaluation in evaluations]
            ratios, ratio_log_prior = find_best_ratios(np.sum(grids, axis=0))
            terms = self._context.map_items(
                lambda _, evaluation: evaluation.compute_log_likelihood(ratios), evaluations
            )
            log_likelihood, gradient = (np.sum(part, axis=0) for part in zip(*terms, strict=True))
            log_posterior = log_likelihood + ratio_log_prior - np.sum((vector / prior_sds) ** 2) / 2
            history.append((log_posterior, parameters))
            return -log_posterior, vector / prior_sds**2 - gradient

        def stop_if_stalled(_: Array) -> None:
            values = [value for value, _ in history]
            if max(values) - max(values[:-stall_window], default=-np.inf) < _MIN_GAIN_TO_CONTINUE:
                raise StopIteration

        scipy.optimize.minimize(
            compute_loss,
            start.to_vector(),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_stalled,
            options={"maxfun": _MAX_EVALUATIONS, "ftol": 1e-4, "gtol": 0.05},
        )
        log_posterior, parameters = max(history, key=lambda entry: entry[0])
        weights, scales = parameters.to_natural_scale(components)
        kernel = Kernel(weights, *scales[:, self._sources] * self._scales)
        return KernelFit(kernel, log_posterior, log_posterior, parameters)

    def _find_short_scale(self) -> tuple[int, float] | None:
        """Find a covariate along which neighbors are alike, as in a cycle, and its log scale."""
        block = self._large_blocks[0]
        block = block.split_first(min(block.scores.shape[1], _SCREENING_ENTITIES), 1)

        def screen_covariate(_: RunContext, source: int) -> tuple[float, int, float]:
            squares = block.squared_distances[:, source]
            quantiles = np.quantile(squares[squares > 0], _NEIGHBOR_FRACTIONS)
            lengths = np.unique(quantiles).astype(float)
            if len(lengths) == 1:
                return 0, source, 0
            rotations = (RotatedScores(block.scores, np.exp(-squares / size)) for size in lengths)
            values = [scores.evaluate_ratio_grid().max(axis=0).sum() for scores in rotations]
            return max(values) - values[-1], source, -np.log(lengths[np.argmax(values)])

        sources = np.flatnonzero(block.squared_distances.any(axis=(0, 2, 3))).tolist()
        results = self._context.map_items(screen_covariate, sources)
        gain, source, log_scale = max(results, default=(0, 0, 0))
        return (source, log_scale) if gain > _MIN_GAIN_FOR_START else None


def _compute_distance_scales(inputs: KernelInputs, layout: CovariateLayout) -> tuple[Array, Array]:
    """Return, for each input column, its length scale's index and its squared distance's weight.

    Each covariate weighs the same, and the mean squared distance between entities is 1.
    """
    variances = inputs.values.var(axis=0)
    variances[variances <= (1e-12 * np.abs(inputs.values.mean(axis=0))) ** 2] = 0
    if inputs.imputation_variance is not None:
        variances += inputs.imputation_variance.mean(axis=0)
    sources = np.arange(len(variances)) if layout.sources is None else layout.sources
    sources = np.unique(sources * (not layout.has_common_unit), return_inverse=True)[1]
    totals = np.bincount(sources, variances).astype(float)
    scales = np.divide(0.5, totals * np.count_nonzero(totals), out=0 * totals, where=totals > 0)
    return sources * (len(totals) <= _MAX_LENGTH_SCALES), scales[sources]
