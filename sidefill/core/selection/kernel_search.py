"""Select each axis's kernel from the entities' scores in a short fit that ignores covariates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import FitConfig, Kernel, Kernels, ModelSpec
from sidefill.core.data import CovariateLayout, Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.latent.scores import compute_entity_scores
from sidefill.core.preprocessing.kernels import KernelInputs, compute_pattern_features
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext
from sidefill.core.selection.candidates import Candidate
from sidefill.core.selection.kernel_optimizer import KernelOptimizer
from sidefill.core.selection.requirements import is_extrapolated_frame

# Masks of a kernel's four components
_LINEAR, _NONLINEAR, _PATTERN = np.array([[1, 0, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1]], bool)


class KernelSearchResult(NamedTuple):
    without_pattern: Kernels = (None, None)  # or with it, if `pattern` is true
    with_pattern: Kernels | None = None  # if the pattern of observation is worth a trial
    is_timed_out: bool = False

    def get_kernels(self, candidate: Candidate) -> Kernels:
        if not candidate.has_capability(Capability.KERNELS):
            return None, None
        if candidate.pattern and self.with_pattern:
            return self.with_pattern
        return self.without_pattern


def search_kernels(
    context: RunContext, problem: Problem, config: FitConfig, spec: ModelSpec
) -> KernelSearchResult:
    if config.pattern == "auto" and is_extrapolated_frame(problem):
        # A pattern's effect on the column that it lacks is unidentified, and would hide the trend.
        config = replace(config, pattern=False)
    has_covariates = problem.x is not None or problem.z is not None
    if not (config.allows_pattern or (has_covariates and config.covariates != "linear")):
        return KernelSearchResult()
    data = build_model_data(problem, spec)
    scores = compute_entity_scores(context, data.without_covariates)
    indices = data.observations.indices
    results = []
    for index, axis in enumerate(data.axes):
        pattern = np.zeros((len(axis.observed), 0))
        if config.allows_pattern:
            pattern = compute_pattern_features(indices[index], indices[1 - index])
        covariates, layout = (problem.x, problem.z)[index], problem.layouts[index]
        inputs = axis.build_kernel_inputs(covariates, layout, config.intercept)
        inputs = inputs.select_entities(axis.observed)
        results.append(_search_axis(context, scores[index], inputs, layout, pattern, config))
    without_pattern, with_pattern = zip(*results, strict=True)
    if config.pattern is True:
        return KernelSearchResult(with_pattern)
    has_pattern = any(kernel and kernel.has_pattern for kernel in with_pattern)
    return KernelSearchResult(without_pattern, with_pattern if has_pattern else None)


def _search_axis(
    context: RunContext,
    scores: Array,
    inputs: KernelInputs,
    layout: CovariateLayout,
    pattern: Array,
    config: FitConfig,
) -> tuple[Kernel | None, Kernel | None]:
    """Find the kernel without the pattern, and with it. None is the linear design."""
    allows_nonlinear = inputs.linear.size and config.covariates != "linear"
    has_scores = len(scores) >= thresholds.MIN_ENTITIES_FOR_KERNEL and scores.size
    if not (has_scores and (allows_nonlinear or pattern.size)):
        return None, None
    optimizer = KernelOptimizer(context, scores, inputs, layout, pattern)
    components, kernel, best = _LINEAR & bool(inputs.linear.size), None, optimizer.fit(_LINEAR)
    if allows_nonlinear:
        nonlinear = optimizer.fit_nonlinear(_NONLINEAR, best)
        cost_penalty = np.clip(
            len(scores) / thresholds.COSTLY_KERNEL_ENTITIES, 1, thresholds.MAX_KERNEL_COST_PENALTY
        )
        gain = (nonlinear.log_posterior - best.log_posterior) / cost_penalty
        # A similarity matrix has an arbitrary smoothness, so its linear kernel is not preferred.
        is_forced = config.covariates == "kernel" or layout.anchors is not None
        if is_forced or gain > thresholds.MIN_NONLINEAR_KERNEL_GAIN:
            components, kernel, best = _NONLINEAR, nonlinear.kernel, nonlinear
    if pattern.size:
        extended = optimizer.fit(components | _PATTERN, best)
        min_log_posterior = best.log_posterior + thresholds.MIN_PATTERN_KERNEL_GAIN
        if config.pattern is True or extended.log_posterior > min_log_posterior:
            return kernel, extended.kernel
    return kernel, kernel
