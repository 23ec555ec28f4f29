"""Score candidates by pilot fits on held-out observations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.config import ModelSpec
from sidefill.core.data import Problem
from sidefill.core.mcmc.pilot import can_run_pilots_in_parallel, run_pilot
from sidefill.core.runtime import RunContext
from sidefill.core.selection.candidates import Candidate
from sidefill.core.selection.holdout import Fold
from sidefill.core.selection.kernel_search import KernelSearchResult
from sidefill.core.selection.sanity_check import ImputationSample, sample_missing_cells
from sidefill.core.selection.scoring import (
    HoldoutPredictions,
    compute_marginal_crps,
    draw_censoring_limits,
    fit_additive_baseline,
)


class Trial(NamedTuple):
    """The result of one candidate's pilot fit to one fold."""

    predictions: HoldoutPredictions
    imputations: ImputationSample | None  # only for the first fold


class TrialRunner:
    """Trials are independent, so they may run in parallel. The context caches each one."""

    def __init__(
        self,
        context: RunContext,
        problem: Problem,
        folds: list[Fold],
        candidates: list[Candidate],
        spec: ModelSpec,
        kernels: KernelSearchResult,
    ) -> None:
        self.folds = folds
        self.is_structured = np.concatenate([fold.is_structured for fold in folds])
        self._context, self._problem = context, problem
        self._candidates, self._spec, self._kernels = candidates, spec, kernels
        self._limits = [
            draw_censoring_limits(problem.observations, fold.held_out) for fold in folds
        ]
        rng = context.create_step("gaps").create_rng()
        self._missing_cells = sample_missing_cells(rng, problem)

    def run_trials(self, fold_counts: Mapping[Candidate, int]) -> list[Trial]:
        """Fit each candidate to its number of leading folds."""
        return self._context.map_items(
            lambda context, key: self._run_trial(context, *key),
            [(candidate, i) for candidate, count in fold_counts.items() for i in range(count)],
            parallel=can_run_pilots_in_parallel(self._problem),
        )

    def predict_folds(self, candidate: Candidate, fold_count: int = 0) -> HoldoutPredictions:
        trials = self.run_trials({candidate: fold_count or len(self.folds)})
        return HoldoutPredictions.from_parts([trial.predictions for trial in trials])

    def score_marginals(self) -> Array:
        """Return `compute_marginal_crps` for the held-out observations of all folds."""
        parts = [
            compute_marginal_crps(fold.training.observations, fold.held_out, limits)
            for fold, limits in zip(self.folds, self._limits, strict=True)
        ]
        return np.hstack(parts)

    def predict_baseline(self, has_separate_scales: bool) -> HoldoutPredictions:
        parts = []
        for (training, held_out, _), limits in zip(self.folds, self._limits, strict=True):
            mean, sd = fit_additive_baseline(training.observations, held_out, has_separate_scales)
            parts.append(HoldoutPredictions.from_normal(mean, sd, held_out, limits))
        return HoldoutPredictions.from_parts(parts)

    def _run_trial(self, context: RunContext, candidate: Candidate, fold_index: int) -> Trial:
        training, held_out, _ = self.folds[fold_index]
        spec = candidate.apply_to(self._spec, self._kernels.get_kernels(candidate))

        def score_pilot(step: RunContext) -> Trial:
            pilot, limits = run_pilot(step, training, spec), self._limits[fold_index]
            predictions = HoldoutPredictions.from_predictive(pilot, held_out, limits)
            if fold_index:
                return Trial(predictions, None)
            return Trial(predictions, ImputationSample.from_predictive(pilot, self._missing_cells))

        # A variant with the pattern of observation comes after all the candidates.
        index = [*self._candidates, candidate].index(candidate)
        trial_count = len(self.folds) * (len(self._candidates) + bool(self._kernels.with_pattern))
        trial_index = index * len(self.folds) + fold_index
        progress = trial_index / trial_count, (trial_index + 1) / trial_count
        return context.create_step(f"{index}-{fold_index}", *progress).run_cached(score_pilot)
