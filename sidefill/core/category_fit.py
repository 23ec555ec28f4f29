"""Fit and validate the categorical columns.

Only the mixture models them, so it runs as a second fit if the numeric columns have another model.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array, find_largest
from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.mcmc.runner import SamplingRun
from sidefill.core.mcmc.sampling import sample_posterior
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.models.registry import MODELS
from sidefill.core.posterior.finalize import finalize_posterior
from sidefill.core.predictive import Predictive
from sidefill.core.predictive.mixture import get_level_probabilities, keep_row_covariates
from sidefill.core.preprocessing.embedding import Embedding
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.preprocessing.ordering import compute_canonical_order
from sidefill.core.runtime import Deadline, RunContext
from sidefill.core.selection.candidates import Candidate
from sidefill.core.selection.comparison import Comparison, ScoreGain
from sidefill.core.selection.likelihoods import LikelihoodProposer
from sidefill.core.selection.requirements import find_category_model
from sidefill.core.selection.scoring import compute_column_scores
from sidefill.core.selection.steps import Selection


class CategoryValidation(NamedTuple):
    count: int  # type: ignore[assignment]
    by_column: Array  # from `compute_column_scores`
    gain: ScoreGain  # in the Brier score, over each column's marginal frequencies


class CategoryFit(NamedTuple):
    predictive: Predictive | None = None  # if it is separate from the numeric columns' fit
    validation: CategoryValidation | None = None
    run: SamplingRun | None = None  # of the separate fit
    imputes_numbers: bool = False  # whether imputations take their numbers from that fit too

    @property
    def is_unconverged(self) -> bool:
        """A separate fit's numbers matter only if imputations use them."""
        if self.run is None:
            return False
        convergence = self.run.convergence
        error = convergence.required_error if self.imputes_numbers else convergence.category_error
        return error.ratio > 1


def select_category_model(problem: Problem, config: FitConfig) -> Selection:
    """Drop Z, and keep the numeric columns that have the most observations."""
    observations = problem.observations
    columns = find_largest(observations.entity_counts[1], thresholds.MAX_FRAME_COLUMNS)
    subset = problem.select_subset(np.isin(observations.columns, columns))
    problem = replace(subset, x=problem.x if len(observations) else None, z=None, axis_cache={})
    config = replace(config, model=find_category_model(), outliers="keep")
    likelihoods = LikelihoodProposer(problem, config)
    proposal = MODELS[config.model].propose_specs(problem, config, likelihoods)[0]
    candidate = Candidate(config.model, proposal)
    spec = candidate.apply_to(config.to_spec(config.model))
    return Selection(problem, config, spec, comparison=Comparison(candidate, []))


def fit_categories(
    context: RunContext, selection: Selection, embeddings: list[Embedding | None]
) -> CategoryFit:
    """`selection` is that of the numeric columns. A previous fit's validation is reused."""
    if selection.problem.categories is None:
        return CategoryFit()
    problem, spec = selection.inliers, selection.spec
    context = replace(context, stage=context.stage or "fitting the categories")
    if is_separate := not selection.winner.has_capability(Capability.CATEGORIES):
        config = selection.config
        config = FitConfig(draws=config.draws, chains=config.chains, warmup=config.warmup)
        separate = select_category_model(problem, config)
        problem, spec = separate.problem, separate.spec
    validation = selection.previous and selection.previous.category_validation
    validation = validation or context.create_step("test").run_optional(
        lambda step: _validate_categories(step, problem, spec), None
    )
    if not is_separate:
        return CategoryFit(None, validation)

    def sample_mixture(step: RunContext) -> SamplingRun:
        # Stop at the adaptation deadline, to leave the remaining time to the numeric columns.
        ratio = Deadline.SAMPLING / Deadline.ADAPTATION
        step = replace(step, get_time_fraction=lambda: ratio * context.get_time_fraction())
        data = build_model_data(problem, spec)
        run = sample_posterior(step, AdaptedModel(data, spec))
        posterior = finalize_posterior(run.posterior, problem, data, embeddings)
        return replace(run, posterior=keep_row_covariates(posterior, data.rows.features))

    run = context.create_step("run").run_cached(sample_mixture)
    # Held-out cells barely show a lost interaction, but pooled analyses of imputations do.
    is_tilted = run.posterior.mixture is not None and run.posterior.mixture.is_tilted
    imputes_numbers = is_tilted and separate.winner in selection.candidates
    return CategoryFit(Predictive(run.posterior), validation, run, imputes_numbers)


def _validate_categories(
    context: RunContext, problem: Problem, spec: ModelSpec
) -> CategoryValidation | None:
    """Score a pilot fit on held-out categories."""
    categories = problem.categories
    if categories is None or len(categories) < thresholds.MIN_CELLS_FOR_HOLDOUT:
        return None
    order = np.lexsort((categories.columns, compute_canonical_order(problem)[0][categories.rows]))
    count = min(round(thresholds.HOLDOUT_FRACTION * len(categories)), thresholds.MAX_HOLDOUT_SIZE)
    is_held_out = np.zeros(len(categories), bool)
    is_held_out[context.create_rng().choice(order, count, replace=False)] = True
    is_held_out &= ~problem.mask_cluster_level(categories.columns)
    if not is_held_out.any():
        return None
    training = categories.select_subset(~is_held_out)
    pilot = run_pilot(context, replace(problem, categories=training), spec)
    scores = []
    for column, (codes, probabilities) in get_level_probabilities(pilot).items():
        held_out = categories.select_subset(is_held_out & (categories.columns == column))
        truth, predictions = held_out.values[:, None] == codes, probabilities[held_out.rows]
        frequencies = (training.values[training.columns == column, None] == codes).mean(axis=0)
        brier = np.square(truth - predictions).sum(axis=1)
        baseline = np.square(truth - frequencies).sum(axis=1)
        errors = codes[predictions.argmax(axis=1)] != held_out.values
        scores.append([held_out.columns, brier, baseline, errors])
    columns, brier, baseline, errors = np.hstack(scores)
    if not len(brier):
        return None
    column_count = categories.shape[1]
    by_column = compute_column_scores(columns.astype(int), errors, brier, baseline, column_count)
    return CategoryValidation(len(brier), by_column, ScoreGain.from_scores(brier, baseline))
