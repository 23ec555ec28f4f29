"""Select a candidate by its CRPS on held-out observations."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import ModelSpec
from sidefill.core.data import Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.preprocessing.column_scaler import ColumnScaler
from sidefill.core.runtime import RunContext
from sidefill.core.selection.candidates import Candidate, find_reference
from sidefill.core.selection.holdout import make_folds
from sidefill.core.selection.kernel_search import KernelSearchResult
from sidefill.core.selection.sanity_check import ImputationSample
from sidefill.core.selection.scoring import HoldoutPredictions
from sidefill.core.selection.trials import TrialRunner


class ScoreGain(NamedTuple):
    fraction: float  # of the baseline's mean score, by which a score is lower
    z_score: float  # of the paired differences

    @classmethod
    def from_scores(cls, scores: Array, baseline_scores: Array) -> Self:
        """`scores` may cover only the leading entries of `baseline_scores`."""
        gains = baseline_scores[: len(scores)] - scores
        standard_error = max(gains.std() / len(gains) ** 0.5, 1e-300)
        fraction = gains.mean() / max(baseline_scores.mean(), 1e-300)
        return cls(float(fraction), float(gains.mean() / standard_error))

    @property
    def shows_skill(self) -> bool:
        return self.fraction > thresholds.MIN_GAIN and self.z_score > thresholds.SIGNIFICANT_Z


@dataclass(frozen=True)
class Comparison:
    winner: Candidate
    candidates: list[Candidate]  # that were tried, or would have been but for `skip_reason`
    # Of the candidates that were scored on every fold.
    predictions: dict[Candidate, HoldoutPredictions] = field(default_factory=dict)
    baseline: HoldoutPredictions | None = None  # by row and column means
    column_sds: Array = field(default_factory=lambda: np.ones(0))  # which divide the scores
    gains_over_marginals: tuple[ScoreGain, ...] = ()  # over each column's, and over the table's
    pilot_imputations: ImputationSample | None = None  # by the winner's first pilot
    structured_fraction: float = 0  # of the held-out values
    skip_reason: Literal["", "few_cells", "no_time", "fixed_work"] = ""  # if nothing was held out

    @property
    def winner_predictions(self) -> HoldoutPredictions | None:
        return self.predictions.get(self.winner)

    def scale_crps(self, predictions: HoldoutPredictions) -> Array:
        return predictions.crps / self.column_sds[predictions.columns]

    def compute_mean_crps(self, predictions: HoldoutPredictions) -> float:
        return float(self.scale_crps(predictions).mean())

    def compute_gain(
        self, predictions: HoldoutPredictions, mask: Array | slice = slice(None)
    ) -> ScoreGain:
        """Compute the gain of `predictions` over the winner's, on the values in `mask`."""
        winner_scores = self.scale_crps(self.predictions[self.winner])
        return ScoreGain.from_scores(self.scale_crps(predictions)[mask], winner_scores[mask])

    def reindex_columns(self, index_map: Array) -> Self:
        """Replace each held-out value's column j with `index_map[j]`."""

        def reindex_predictions(predictions: HoldoutPredictions) -> HoldoutPredictions:
            return predictions._replace(columns=index_map[predictions.columns])

        scored = {key: reindex_predictions(value) for key, value in self.predictions.items()}
        baseline = self.baseline and reindex_predictions(self.baseline)
        return replace(self, predictions=scored, baseline=baseline)

    def get_best_predictions(self, model: str) -> HoldoutPredictions | None:
        if self.winner.model == model:
            return self.winner_predictions
        scored = (self.predictions[key] for key in self.predictions if key.model == model)
        return min(scored, key=self.compute_mean_crps, default=None)


def compute_column_sds(problem: Problem, candidates: list[Candidate]) -> Array:
    """In Y's units, the widest of separate scales would decide a comparison alone."""
    has_separate_scales = any(candidate.likelihood.columns for candidate in candidates)
    return ColumnScaler.from_observations(problem.observations, has_separate_scales).sd


def compare_candidates(
    context: RunContext,
    problem: Problem,
    candidates: list[Candidate],
    spec: ModelSpec,
    kernels: KernelSearchResult,
) -> Comparison:
    if not (folds := make_folds(context.create_rng(), problem)):
        return Comparison(candidates[0], candidates, skip_reason="few_cells")
    runner = TrialRunner(context, problem, folds, candidates, spec, kernels)
    column_sds = compute_column_sds(problem, candidates)
    comparison = _run_challenges(runner, candidates, column_sds, bool(kernels.with_pattern))
    if kernels.with_pattern:
        comparison = _challenge_with_pattern(runner, comparison)
    winner = comparison.winner
    gains = _compute_gains_over_marginals(runner, comparison)
    if runner.is_structured.any() and not all(gain.shows_skill for gain in gains):
        # Entities that were kept for their values are alike, so only single cells can show skill.
        step = context.create_step("singles", 1, 1)
        single_folds = make_folds(step.create_rng(), problem, mimics_missingness=False)
        single_runner = TrialRunner(step, problem, single_folds, [winner], spec, kernels)
        gains = _compute_gains_over_marginals(single_runner, comparison)
    return replace(
        comparison,
        baseline=runner.predict_baseline(winner.likelihood.columns is not None),
        gains_over_marginals=gains,
        pilot_imputations=runner.run_trials({winner: 1})[0].imputations,
    )


def _run_challenges(
    runner: TrialRunner, candidates: list[Candidate], column_sds: Array, has_pattern: bool
) -> Comparison:
    """Start with the first candidate as the winner, and let each of the others challenge it."""
    # Each model's first candidate is scored on every fold, since the result reports it.
    leaders = {candidate.model: candidate for candidate in reversed(candidates)}.values()
    fold_counts = {
        candidate: len(runner.folds) if candidate in leaders else _count_screening_folds(runner)
        for candidate in candidates
    }
    # The other models' trials take longest, so they start first.
    reference_model = find_reference(candidates).model
    order = sorted(candidates, key=lambda candidate: candidate.model == reference_model)
    if has_pattern and len(candidates) == 1:  # The pattern's challenger is already known.
        order.insert(0, candidates[0]._replace(pattern=True))
        fold_counts[order[0]] = _count_screening_folds(runner)
    runner.run_trials({candidate: fold_counts[candidate] for candidate in order})
    first, *challengers = candidates
    comparison = Comparison(
        first,
        candidates,
        {first: runner.predict_folds(first)},
        column_sds=column_sds,
        structured_fraction=float(runner.is_structured.mean()),
    )
    for challenger in challengers:
        comparison = _run_challenge(runner, comparison, challenger, fold_counts[challenger])
    return comparison


def _count_screening_folds(runner: TrialRunner) -> int:
    """Count the folds after which a challenger that trails is dropped."""
    sizes = np.cumsum([len(fold.held_out) for fold in runner.folds])
    count = int(np.searchsorted(sizes, thresholds.MIN_HOLDOUT_TO_DROP_CANDIDATE)) + 1
    return min(count, len(runner.folds))


def _run_challenge(
    runner: TrialRunner, comparison: Comparison, challenger: Candidate, screening_fold_count: int
) -> Comparison:
    if screening_fold_count < len(runner.folds):
        screening = runner.predict_folds(challenger, screening_fold_count)
        if comparison.compute_gain(screening).fraction < 0:
            return comparison
    predictions = runner.predict_folds(challenger)
    has_won = comparison.compute_gain(predictions).z_score > _get_margin(comparison, challenger)
    # Where values decided what is missing, the pattern reveals single cells, but not blocks.
    if has_won and challenger.pattern and runner.is_structured.any():
        has_won = comparison.compute_gain(predictions, runner.is_structured).fraction >= 0
    return replace(
        comparison,
        winner=challenger if has_won else comparison.winner,
        predictions=comparison.predictions | {challenger: predictions},
    )


def _get_margin(comparison: Comparison, challenger: Candidate) -> float:
    """Return the z-score of its gain above which `challenger` replaces the winner."""
    winner = comparison.winner
    is_winner_with_pattern = challenger == winner._replace(pattern=True)
    is_mostly_structured = comparison.structured_fraction >= thresholds.HIGH_STRUCTURED_FRACTION
    if is_winner_with_pattern and not is_mostly_structured:
        return 0  # The kernel search has already found evidence for the pattern.
    proposal = challenger.proposal
    margin = proposal.separate_margin_z if winner.likelihood.columns else proposal.shared_margin_z
    if winner.has_capability(Capability.RANDOM_EFFECTS):
        return margin
    return min(margin, thresholds.MARGIN_OVER_BILINEAR_Z)


def _challenge_with_pattern(runner: TrialRunner, comparison: Comparison) -> Comparison:
    """Try the pattern of observation, unless a model without kernels has beaten the reference."""
    winner, candidates = comparison.winner, comparison.candidates
    reference = find_reference(candidates)
    if winner.has_capability(Capability.KERNELS):
        challenger = winner._replace(pattern=True)
    elif candidates.index(winner) < candidates.index(reference):
        challenger = reference._replace(pattern=True)
    else:
        return comparison
    comparison = replace(comparison, candidates=[*candidates, challenger])
    return _run_challenge(runner, comparison, challenger, _count_screening_folds(runner))


def _compute_gains_over_marginals(
    runner: TrialRunner, comparison: Comparison
) -> tuple[ScoreGain, ...]:
    predictions = runner.predict_folds(comparison.winner)
    return tuple(
        ScoreGain.from_scores(
            comparison.scale_crps(predictions),
            comparison.scale_crps(predictions._replace(crps=marginal_crps)),
        )
        for marginal_crps in runner.score_marginals()
    )
