"""Model selection: the order of its steps for a new fit, a fallback and a warm start."""

from dataclasses import replace

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.mcmc.pilot import can_run_pilots_in_parallel
from sidefill.core.models.capabilities import Capability
from sidefill.core.runtime import RunContext
from sidefill.core.selection import steps
from sidefill.core.selection.outliers import confirm_outliers, mask_extreme_values
from sidefill.core.selection.requirements import build_default_spec, collect_capabilities
from sidefill.core.selection.steps import Selection
from sidefill.core.selection.warm_start import WarmStart

_SCREENING_STAGE = "checking the values"
# Fractions of a fit's progress. Selection is short without the robust chain and the kernel search.
_GRID_PROGRESS, _FULL_PROGRESS, _SHORT_PROGRESS = 0.8, 0.5, 0.15


def select_model(
    context: RunContext, problem: Problem, config: FitConfig, is_fallback: bool = False
) -> Selection:
    start = _GRID_PROGRESS if config.tuning == "cross_validation" else 0
    has_kernels = Capability.KERNELS in collect_capabilities(config)
    stop = start + (1 - start) * (_FULL_PROGRESS if has_kernels else _SHORT_PROGRESS)
    spec = build_default_spec(config)
    selection = Selection(problem, config, spec, is_fallback=is_fallback, progress=stop)
    selection = steps.tune_spec(context, selection, start)
    context = context.create_step("plan", start, stop)

    # Extreme values are excluded from the start, since one typo would make any table look skewed.
    is_extreme = mask_extreme_values(problem.observations, context=context)
    initial = steps.propose_candidates(selection, is_extreme)
    outliers, kernels = context.run_pair(
        lambda shared: steps.screen_outliers(
            shared.create_step("suspects", 0, 0.55, _SCREENING_STAGE), initial, is_extreme
        ),
        lambda shared: steps.select_kernels(shared.create_step("kernels"), initial, is_extreme),
        parallel=can_run_pilots_in_parallel(problem),
    )
    selection = replace(initial, outliers=outliers, kernels=kernels)
    if not np.array_equal(selection.is_excluded, is_extreme):
        selection = steps.propose_candidates(selection, selection.is_excluded)
    spec = replace(selection.spec, adaptation=outliers.adaptation)

    # The chain's state, and link transforms that were fitted to few values, would leak the
    # held-out values.
    min_count = thresholds.MIN_VALUES_TO_REUSE_LINK * initial.winner.likelihood.scale_count
    trial_spec = spec if len(problem.observations) >= min_count else _drop_link_transforms(spec)
    if trial_spec.adaptation:
        trial_spec = replace(trial_spec, adaptation=trial_spec.adaptation._replace(chain=None))
    step = context.create_step("choice", 0.55, 0.95, "comparing models")
    selection = steps.select_candidate(step, replace(selection, spec=spec), trial_spec)

    if selection.winner._replace(pattern=False) != initial.winner:
        step = context.create_step("again", 0.95, 1, _SCREENING_STAGE)
        selection = steps.rescreen_outliers(step, selection, is_extreme)
    if ((is_extreme | selection.is_outlier) & ~selection.is_excluded).any():
        # The link transforms were fitted without these observations.
        return replace(selection, spec=_drop_link_transforms(selection.spec))
    return selection


def select_fallback(context: RunContext, problem: Problem, config: FitConfig) -> Selection:
    """Select with a low rank cap, no kernels, and no link transforms if that is allowed."""
    rank = min(thresholds.FALLBACK_RANK, max(min(problem.observations.shape) - 2, 1))
    restricted = replace(config, rank=config.rank or rank, covariates="linear", pattern=False)
    return replace(select_model(context, problem, restricted, is_fallback=True), config=config)


def reuse_selection(
    context: RunContext, problem: Problem, config: FitConfig, warm_start: WarmStart
) -> Selection | None:
    """Keep a previous fit's selection, and screen only the added values. None if it is invalid."""
    observations, previous = problem.observations, warm_start.previous
    context.report_progress(_SCREENING_STAGE)
    if (outliers := warm_start.screen_added_values(observations)) is None:
        return None
    initial = Selection(
        problem,
        config,
        build_default_spec(config),
        outliers=outliers,
        kernels=warm_start.transfer_kernels(problem),
        previous=previous,
        progress=_SHORT_PROGRESS,
    )

    def transfer_winner(selection: Selection, is_flagged: Array) -> Selection | None:
        is_excluded = is_flagged & selection.allows_outlier_removal
        selection = steps.propose_candidates(selection, is_excluded)
        inliers, candidates = problem.select_subset(~is_excluded), selection.comparison.candidates
        comparison = warm_start.transfer_comparison(inliers, candidates)
        if comparison is None or selection.has_too_many_outliers:
            return None
        adaptation = warm_start.transfer_adaptation(comparison.winner, observations.shape[1])
        spec = replace(selection.spec, rank=previous.rank, adaptation=adaptation)
        return steps.apply_comparison(replace(selection, spec=spec), comparison)

    is_extreme = warm_start.flag_extremes_on_new_entities(observations)
    is_flagged = is_extreme | initial.is_outlier
    selection = transfer_winner(initial, is_flagged)
    if selection is None or not is_extreme.any():
        return selection
    step = context.create_step("suspects", 0, _SHORT_PROGRESS, _SCREENING_STAGE)
    confirmed = step.run_cached(
        lambda step: confirm_outliers(step, problem, is_flagged, selection.spec)
    )
    return transfer_winner(replace(initial, outliers=confirmed), confirmed.to_mask(len(is_flagged)))


def _drop_link_transforms(spec: ModelSpec) -> ModelSpec:
    return replace(spec, adaptation=spec.adaptation and spec.adaptation._replace(links=None))
