"""The state of model selection, and the steps that advance it. Each returns a new frozen value.

A step that runs pilots takes a `RunContext`, whose name seeds them. It is optional: if the deadline
for selection passes, it returns a default that says so.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import AdaptationResult, FitConfig, ModelSpec, TheoryConstants
from sidefill.core.data import Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.registry import MODELS
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext
from sidefill.core.selection.candidates import (
    Candidate,
    filter_affordable,
    find_candidates,
    find_reference,
)
from sidefill.core.selection.comparison import Comparison, compare_candidates
from sidefill.core.selection.cross_validation import GridPoint, cross_validate
from sidefill.core.selection.kernel_search import KernelSearchResult, search_kernels
from sidefill.core.selection.outliers import Outliers, find_outliers, find_outliers_without_fit
from sidefill.core.selection.requirements import collect_capabilities
from sidefill.core.selection.sample import EntitySample
from sidefill.core.selection.theory import Theory
from sidefill.core.selection.warm_start import WarmStartState
from sidefill.core.terms.context import build_exposure_key

_CONSTANT_TABLE_DRAWS = 250


@dataclass(frozen=True)
class Selection:
    """What has been decided so far, and the evidence for it."""

    problem: Problem  # with its outliers
    config: FitConfig
    spec: ModelSpec
    grid: list[GridPoint] | None = None
    theory: Theory | None = None
    candidates: list[Candidate] = field(default_factory=list)  # including the costly ones
    # It is empty until `propose_candidates`.
    comparison: Comparison = field(default_factory=lambda: Comparison(Candidate(""), []))
    sample: EntitySample = field(default_factory=EntitySample)  # which the pilots fit
    outliers: Outliers = field(default_factory=Outliers)
    kernels: KernelSearchResult = field(default_factory=KernelSearchResult)
    is_rescreening_skipped: bool = False  # for lack of time
    is_fallback: bool = False
    previous: WarmStartState | None = None  # whose decisions were reused
    progress: float = 0  # the fraction of the fit that selection takes

    @property
    def winner(self) -> Candidate:
        """Before the comparison, it is the reference candidate."""
        return self.comparison.winner

    @property
    def has_too_many_outliers(self) -> bool:
        """Whether their number indicates a wrong model rather than wrong values."""
        return any(
            len(self.outliers.indices) > max(min_count, fraction * len(self.problem.observations))
            for min_count, fraction in thresholds.MAX_OUTLIERS
        )

    @property
    def allows_outlier_removal(self) -> bool:
        if self.config.outliers != "auto":
            return False
        return Capability.OUTLIER_REMOVAL in collect_capabilities(self.config)

    @property
    def removes_outliers(self) -> bool:
        return self.allows_outlier_removal and not self.has_too_many_outliers

    @property
    def is_outlier(self) -> Array:
        return self.outliers.to_mask(len(self.problem.observations))

    @property
    def is_excluded(self) -> Array:
        return self.is_outlier & self.removes_outliers

    @cached_property
    def inliers(self) -> Problem:
        """The problem to fit."""
        return self.problem.select_subset(~self.is_excluded)

    @property
    def simplifies_families(self) -> bool:
        """A fallback avoids link transforms, which could extrapolate far."""
        is_free = self.config.family == "auto" and not build_exposure_key(self.problem)
        return self.is_fallback and is_free

    @property
    def is_reusable(self) -> bool:
        """Whether every step completed and passed, so that a warm start may rely on it."""
        is_sound = not (self.is_fallback or self.has_too_many_outliers)
        return is_sound and self.config.tuning == "learn" and not self.list_timed_out_steps()

    def find_column_limits(self) -> dict[int, tuple[float | None, float | None]]:
        """Map each observed column to its floor and ceiling, where those are not its bounds."""
        limits = {}
        for column in self.problem.observations.list_observed_entities(1).tolist():
            _, floor, ceiling = self.spec.likelihood.get_family_spec(column)
            low, high = self.config.get_bounds(column)
            limits[column] = floor if floor > low else None, ceiling if ceiling < high else None
        return limits

    def list_timed_out_steps(self) -> list[str]:
        is_screening_skipped = self.outliers.skip_reason == "no_time" or self.is_rescreening_skipped
        steps = {
            "cross-validation": self.config.tuning == "cross_validation" and not self.grid,
            "outlier screening": is_screening_skipped,
            "the kernel search": self.kernels.is_timed_out,
            "model comparison": self.comparison.skip_reason == "no_time",
        }
        return [name for name, is_timed_out in steps.items() if is_timed_out]


def tune_spec(context: RunContext, selection: Selection, grid_progress: float) -> Selection:
    """Set τ and λ as `config.tuning` says."""
    problem, config, spec = selection.problem, selection.config, selection.spec
    grid = theory = None
    if config.tuning == "cross_validation":
        step = context.create_step("grid", 0, grid_progress, "cross-validating")
        if grid := step.run_optional(lambda step: cross_validate(step, problem, spec), None):
            # RMSE alone would leave the intervals untuned.
            best = max(grid, key=lambda point: point.log_score)
            spec = replace(spec, tau=best.tau, temperature=best.temperature)
    elif config.tuning == "theory":
        step = context.create_step("theory", stage="preparing")
        theory = Theory(step, problem, spec, config.theory or TheoryConstants())
        spec = theory.spec
    if not (np.ptp(problem.observations.values) or spec.draws):
        # The chains of a constant table would never meet the stopping rule.
        spec = replace(spec, draws=_CONSTANT_TABLE_DRAWS)
    return replace(selection, spec=spec, grid=grid, theory=theory)


def propose_candidates(selection: Selection, is_excluded: Array) -> Selection:
    candidates = find_candidates(selection.problem.select_subset(~is_excluded), selection.config)
    if selection.simplifies_families:
        candidates = list(dict.fromkeys(map(Candidate.simplify_families, candidates)))
    affordable = filter_affordable(selection.problem, candidates, selection.spec)
    comparison = Comparison(find_reference(affordable), affordable)
    sample = EntitySample.from_problem(selection.problem, affordable, is_excluded)
    return replace(selection, candidates=candidates, comparison=comparison, sample=sample)


def screen_outliers(context: RunContext, selection: Selection, is_extreme: Array) -> Outliers:
    """Test the observations in `is_extreme`, and any others that the reference candidate flags."""
    spec = selection.winner.apply_to(selection.spec)
    outliers = context.run_optional(
        lambda step: _find_outliers(step, selection, is_extreme, spec), None
    )
    return outliers or find_outliers_without_fit(selection.problem.observations)


def _find_outliers(
    context: RunContext, selection: Selection, is_flagged: Array, spec: ModelSpec
) -> Outliers:
    """Outside the sample, a flagged value is only tested against its column."""
    problem, sample = selection.problem, selection.sample
    is_sampled = sample.mask_observations(problem.observations)
    outliers = find_outliers(
        context, sample.restrict_problem(problem), is_flagged[is_sampled], spec
    )
    indices, expected = np.flatnonzero(is_sampled)[outliers.indices], outliers.expected
    if (is_untested := is_flagged & ~is_sampled).any():
        extremes = find_outliers_without_fit(problem.observations)
        is_added = is_untested[extremes.indices]
        indices = np.append(indices, extremes.indices[is_added])
        expected = np.append(expected, extremes.expected[is_added])
    return outliers._replace(indices=indices, expected=expected)


def select_kernels(
    context: RunContext, selection: Selection, is_extreme: Array
) -> KernelSearchResult:
    if not selection.winner.has_capability(Capability.KERNELS):
        return KernelSearchResult()
    problem = selection.sample.restrict_problem(selection.problem, is_extreme)
    spec = selection.winner.apply_to(selection.spec)
    return context.run_optional(
        lambda step: search_kernels(step, problem, selection.config, spec),
        KernelSearchResult(is_timed_out=True),
    )


def select_candidate(context: RunContext, selection: Selection, trial_spec: ModelSpec) -> Selection:
    """A single candidate is scored too, for the verdict, unless `model` and `draws` are set."""
    config, kernels, initial = selection.config, selection.kernels, selection.comparison
    candidates = initial.candidates
    has_alternatives = config.model == "auto" or len(candidates) > 1 or kernels.with_pattern
    if config.draws and not has_alternatives:
        return apply_comparison(selection, replace(initial, skip_reason="fixed_work"))
    sample = EntitySample.from_problem(
        selection.problem, candidates, selection.is_excluded, is_for_comparison=True
    )
    problem = sample.restrict_problem(selection.problem, selection.is_excluded)
    comparison = context.run_optional(
        lambda step: compare_candidates(step, problem, candidates, trial_spec, kernels),
        replace(initial, skip_reason="no_time"),
    )
    shape = selection.problem.observations.shape
    return apply_comparison(selection, sample.reindex_comparison(comparison, shape))


def apply_comparison(selection: Selection, comparison: Comparison) -> Selection:
    """Apply the winner to the spec. Outliers that it fits as a cluster become inliers."""
    winner, outliers = comparison.winner, selection.outliers
    if winner.has_capability(Capability.OUTLIER_CLUSTERS):
        outliers = outliers.drop_clustered(selection.problem.observations, winner.likelihood)
    spec = winner.apply_to(selection.spec, selection.kernels.get_kernels(winner))
    return replace(selection, comparison=comparison, spec=spec, outliers=outliers)


def rescreen_outliers(context: RunContext, selection: Selection, is_extreme: Array) -> Selection:
    """Test the outliers under the winner, whose family may explain them."""
    winner, is_flagged = selection.winner, selection.is_excluded
    if not (is_flagged.any() and winner.has_capability(Capability.OUTLIER_REMOVAL)):
        return selection
    if not winner.has_capability(Capability.OUTLIER_CLUSTERS):
        is_flagged |= is_extreme
    outliers = context.run_optional(
        lambda step: _find_outliers(step, selection, is_flagged, selection.spec), None
    )
    if outliers is None:
        return replace(selection, is_rescreening_skipped=True)
    rescreened = replace(selection, outliers=outliers)
    is_unsupported = outliers.mask_unsupported(selection.problem.observations, winner.likelihood)
    # Too many outliers would all be fitted, which the winner's families may not allow.
    return selection if rescreened.has_too_many_outliers and is_unsupported.any() else rescreened


def adapt_on_sample(context: RunContext, selection: Selection) -> ModelSpec:
    """Return the spec with the rank and the link transforms that the sample suggests, if any."""
    spec, sample = selection.spec, selection.sample
    if sample.entities is None:
        return spec
    problem = sample.restrict_problem(selection.problem, selection.is_excluded)
    adapted = MODELS[spec.model].adapt_model(context, build_model_data(problem, spec), spec)
    if adapted.is_truncated:  # The adaptation on the whole table then reports the timeout.
        return spec
    adaptation = AdaptationResult(spec.likelihood, adapted.spec.rank, adapted.data.links)
    return replace(adapted.spec, adaptation=adaptation)
