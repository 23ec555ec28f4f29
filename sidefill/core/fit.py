"""Fit a problem: preprocess it, select a model, sample the posterior and check the result.

A step's name seeds its generator, so it cannot change without changing every seeded result. Hence
"words" for categories, "scout" for adaptation, "gaps" for soft limits and "own" for random effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.category_fit import CategoryFit, fit_categories, select_category_model
from sidefill.core.config import FitConfig
from sidefill.core.data import Observations, Problem
from sidefill.core.mcmc.runner import SamplingRun
from sidefill.core.mcmc.sampling import sample_posterior
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.divergence import report_chain_error
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.models.registry import MODELS
from sidefill.core.posterior.finalize import finalize_posterior
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.posterior.spectrum import compute_spectrum
from sidefill.core.predictive import Predictive
from sidefill.core.predictive.random_effects import add_random_effects
from sidefill.core.preprocessing.embedding import Embedding, embed_side_information
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.preprocessing.ordering import compute_canonical_order
from sidefill.core.preprocessing.orders import find_orders
from sidefill.core.preprocessing.sums import SumConstraint, add_deduced_values, find_sums
from sidefill.core.runtime import RunContext
from sidefill.core.selection.mnar_test import detect_mnar_direction
from sidefill.core.selection.pipeline import reuse_selection, select_fallback, select_model
from sidefill.core.selection.requirements import collect_capabilities
from sidefill.core.selection.sanity_check import fails_sanity_check
from sidefill.core.selection.soft_limit import add_soft_limits, fit_soft_limits
from sidefill.core.selection.steps import Selection, adapt_on_sample
from sidefill.core.selection.warm_start import WarmStart, WarmStartState

# Every choice is made with this seed, so that the user's seed changes only Monte Carlo error.
_SELECTION_SEED = 0

type _Selector = Callable[[RunContext, Problem, FitConfig], Selection | None]


@dataclass(frozen=True)
class FitOutput:
    selection: Selection  # with the adapted spec
    run: SamplingRun
    predictive: Predictive
    category_fit: CategoryFit
    singular_values: Array  # draws × values
    rank: int = 0
    soft_limits: Observations | None = None  # the missing cells that were fitted as censored
    sums: list[SumConstraint] = field(default_factory=list)
    orders: list[tuple[int, int]] = field(default_factory=list)  # a lower and a higher column
    is_adaptation_truncated: bool = False  # by the deadline
    has_failed_check: bool = False
    mnar_direction: str = ""  # from `detect_mnar_direction`
    warm_start_state: WarmStartState | None = None


def fit_problem(
    context: RunContext, problem: Problem, config: FitConfig, warm_start: WarmStart | None = None
) -> FitOutput:
    """Return the first attempt that passes the sanity check, or else the last one."""
    attempts: list[tuple[RunContext, _Selector]] = [(context, select_model)]
    if warm_start:
        reuse = partial(reuse_selection, warm_start=warm_start)
        attempts.insert(0, (context.create_step("continued", 0, 1), reuse))
    if Capability.RANK in collect_capabilities(config):
        attempts.append((context.create_step("fallback1", 0, 1), select_fallback))

    # Overflow in a rejected proposal is harmless, and samplers detect it in their states.
    with np.errstate(all="ignore"), report_chain_error(config):
        context.report_progress("preparing")
        problem, embeddings = embed_side_information(problem)
        problem = replace(problem, canonical_order=compute_canonical_order(problem), axis_cache={})
        if not len(problem.observations):
            return _fit_categories_only(context, select_category_model(problem, config))
        for index, (step, select) in enumerate(attempts, 1):
            failure_record = step.create_step("failed")
            if failure_record.load_checkpoint(False):
                continue
            if selection := select(replace(step, seed=_SELECTION_SEED), problem, config):
                fit = _fit_selection(step, selection, embeddings)
                if not fit.has_failed_check or index == len(attempts):
                    break
            failure_record.save_checkpoint(True)
        if fit.soft_limits is not None:
            return fit
        cells = problem.observations.pool_replicates()[0]
        return replace(fit, mnar_direction=detect_mnar_direction(fit.predictive, cells))


def _fit_selection(
    context: RunContext, selection: Selection, embeddings: list[Embedding | None]
) -> FitOutput:
    problem, config = selection.problem, selection.config
    selection_context, progress = replace(context, seed=_SELECTION_SEED), selection.progress
    spec = adapt_on_sample(selection_context.create_step("sample", progress, progress), selection)
    augmented = soft_limits = None  # the inliers with any values that sums or limits imply
    if sums := find_sums(problem.observations):
        inliers = selection.inliers.observations
        observations = add_deduced_values(sums, inliers, problem.observations)
        augmented = replace(problem, observations=observations)
    if config.gaps != "random":
        step = selection_context.create_step("gaps", progress, progress, "learning the limit")
        training, is_lower_limit = augmented or selection.inliers, config.gaps == "low"
        soft_limits = fit_soft_limits(step, training, problem.observations, spec, is_lower_limit)
        augmented = add_soft_limits(training, soft_limits)
    step = context.create_step("words", progress, progress)
    category_fit = fit_categories(step, selection, embeddings)

    model = MODELS[spec.model]
    step = selection_context.create_step("scout", progress, progress)
    step.report_progress("preparing")
    excluded = None if augmented else np.flatnonzero(selection.is_excluded)
    adapted = model.adapt_model(
        step, build_model_data(augmented or problem, spec, excluded, step), spec
    )
    problem.axis_cache.clear()
    run = sample_posterior(context.create_step("run", progress, 1), adapted, problem.observations)
    context.report_progress("summarising", 1)
    posterior = finalize_posterior(run.posterior, problem, adapted.data, embeddings)
    training = augmented or selection.inliers
    if config.model == "auto" and (axes := _list_axes_without_residuals(posterior)):
        rng = context.create_step("own").create_rng()
        posterior = add_random_effects(rng, posterior, training, axes)
    signal_shape = model.get_signal_shape(adapted.data)
    singular_values, rank = compute_spectrum(posterior, adapted.data, signal_shape)
    predictive = Predictive(posterior)

    # Pilots and column means ignore soft limits, so they would be no basis for a check.
    comparison = selection.comparison
    has_failed_check = not soft_limits and fails_sanity_check(
        context.create_rng(),
        predictive,
        training,
        comparison.pilot_imputations,
        comparison.winner_predictions,
    )
    previous = selection.previous
    state = WarmStartState(
        observation_count=previous.observation_count if previous else len(problem.observations),
        changed_count=previous.changed_count if previous else 0,
        comparison=replace(comparison, pilot_imputations=None),
        kernels=selection.kernels,
        rank=adapted.spec.rank,
        links=adapted.data.links,
        category_validation=category_fit.validation,
    )
    # Truncating a cluster-level value by each of its rows would give a cluster several values.
    orders = find_orders(selection.inliers.observations, sums)
    is_reusable = selection.is_reusable and not (has_failed_check or adapted.is_truncated)
    return FitOutput(
        selection=replace(selection, spec=adapted.spec),
        run=replace(run, posterior=posterior),
        predictive=predictive,
        category_fit=category_fit,
        singular_values=singular_values,
        rank=rank,
        soft_limits=soft_limits,
        sums=sums,
        orders=[pair for pair in orders if not problem.mask_cluster_level(np.array(pair)).any()],
        is_adaptation_truncated=adapted.is_truncated,
        has_failed_check=has_failed_check,
        warm_start_state=state if is_reusable else None,
    )


def _list_axes_without_residuals(posterior: Posterior) -> list[int]:
    """List the axes that the model explains by covariates alone."""
    axes = enumerate(posterior.axes)
    return [index for index, axis in axes if axis.design and axis.residual_draws is None]


def _fit_categories_only(context: RunContext, selection: Selection) -> FitOutput:
    category_fit = fit_categories(context.create_step("words", 0, 0.2), selection, [])
    adapted = AdaptedModel(build_model_data(selection.problem, selection.spec), selection.spec)
    run = sample_posterior(context.create_step("run", 0.2, 1), adapted)
    singular_values = np.zeros((len(run.posterior.sigma), 0))
    return FitOutput(selection, run, Predictive(run.posterior), category_fit, singular_values)
