"""The query results that the report, the web page and the workbook share, each computed once."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sidefill.core import thresholds
from sidefill.errors import InputError
from sidefill.ingest.nouns import Names, Noun, get_main_trait
from sidefill.queries.averages import resolve_average, split_ids
from sidefill.queries.effects.entity_effects import EntityEffects
from sidefill.queries.effects.query import EffectAnalysis
from sidefill.queries.experiments.design import Design
from sidefill.queries.matrices import require_level
from sidefill.queries.ranking import compute_ranking
from sidefill.queries.time_axis import TimeAxis, find_time_axis
from sidefill.report.check_entries import Checks, infer_checks
from sidefill.report.experiment import TraitAnalysis, analyze_trait, find_experiment_design
from sidefill.report.purpose import ResolvedPurpose, infer_ranked_axis, resolve_purpose
from sidefill.schemas.queries import (
    NO_LIMIT,
    Effect,
    Effects,
    EffectsRequest,
    Ranking,
    RankingRequest,
)
from sidefill.schemas.report import FindingsRequest
from sidefill.stored_fit import StoredFit

_MAX_RANKED_CELLS = 30_000  # rows × rankings, over the rankings of subgroups


@dataclass(frozen=True)
class Findings:
    fit: StoredFit
    level: float = 0.95
    request: FindingsRequest = field(default_factory=FindingsRequest)

    def __post_init__(self) -> None:
        """Validate `level` and the ids in `request`, even if its purpose computes no ranking."""
        require_level(self.level)
        if self.request.against:
            self.fit.description.sides[self.ranked_axis].locate_ids(self.checks.ids)
        if self.request.over or self.request.weights:
            resolve_average(self.fit, 1 - self.ranked_axis, self.request, [])

    @property
    def names(self) -> Names:
        return self.fit.names

    @cached_property
    def purpose(self) -> ResolvedPurpose:
        return resolve_purpose(self.fit, self.request.purpose)

    @cached_property
    def time_axis(self) -> TimeAxis | None:
        return find_time_axis(self.fit)

    @cached_property
    def main_trait(self) -> str | None:
        """None unless there are several traits."""
        return get_main_trait(self.fit.description.columns)

    @property
    def has_common_unit(self) -> bool:
        """Whether the columns can be averaged, if only within the main trait."""
        return self.fit.facts.shares_a_unit or bool(self.main_trait)

    @property
    def default_weights(self) -> list[float]:
        """Queries need an explicit weight for columns that share a unit but not a scale."""
        is_needed = self.fit.facts.shares_a_unit and self.fit.predictive.has_separate_scales
        return [1.0] if is_needed and not self.main_trait else []

    @cached_property
    def ranked_axis(self) -> int:
        side = self.request.side
        return infer_ranked_axis(self.fit) if side is None else int(side == "columns")

    @property
    def ranked_noun(self) -> Noun:
        return self.names.sides[self.ranked_axis]

    @property
    def is_rankable(self) -> bool:
        return len(self.fit.observed) > 0 and self.fit.observed.shape[self.ranked_axis] > 1

    @cached_property
    def checks(self) -> Checks:
        if self.request.against is None and self.ranked_axis == 0:
            return infer_checks(self.fit)
        ids = list(filter(None, self.request.against or []))
        return Checks(split_ids(ids, self.fit.description.sides[self.ranked_axis]))

    @cached_property
    def criteria(self) -> RankingRequest:
        """The request's ranking criteria, with their defaults resolved."""
        request, labels = self.request, self.fit.description.sides[1 - self.ranked_axis]
        over, weights = split_ids(request.over, labels), request.weights
        if not (over or weights):
            weights = self.default_weights
            if (trait := labels.find_part("trait")) and self.main_trait:
                over = [f"{trait.name}={self.main_trait}"]
        return RankingRequest(
            side=("rows", "columns")[self.ranked_axis],
            over=over,
            weights=weights,
            top=request.top,
            order=request.order or "highest",
            against=self.checks.ids or None,
            level=self.level,
            limit=NO_LIMIT,
        )

    @cached_property
    def ranking(self) -> Ranking | None:
        """None if there is one entity, or if no criterion resolves the columns' mixed units."""
        is_explicit = self.request.over or self.request.weights or self.ranked_axis
        if not (self.is_rankable and (self.has_common_unit or is_explicit)):
            return None
        ranking = self.compute_ranking()
        return ranking if ranking.total > 1 else None

    def compute_ranking(self, **overrides: Any) -> Ranking:
        return compute_ranking(self.fit, self.criteria.model_copy(update=overrides))

    def limit_ranking_count(self, count: int) -> int:
        return int(np.clip(_MAX_RANKED_CELLS // self.fit.observed.shape[0], 1, count))

    @cached_property
    def design(self) -> Design | None:
        """None unless the table is a designed experiment, and the purpose is to analyze it."""
        return None if self.purpose.name == "fill" else find_experiment_design(self.fit)

    @cached_property
    def analyzed_trait(self) -> str | None:
        """The main trait, unless `over` excludes it, and then the first that it selects."""
        if not (self.design and (factor := self.design.trait_factor)):
            return None
        columns = self.fit.numeric_columns
        if self.ranked_axis == 0 and (self.request.over or self.request.weights):
            columns = resolve_average(self.fit, 1, self.request, [])[0].indices
        traits = [factor.levels[code] for code in factor.codes[columns] if code >= 0]
        is_main = self.design.main_trait in traits or not traits
        return self.design.main_trait if is_main else traits[0]

    @cached_property
    def analysis_or_error(self) -> TraitAnalysis | InputError | None:
        if self.design is None:
            return None
        return analyze_trait(self.fit, self.design, self.analyzed_trait, self.level)

    @property
    def analysis(self) -> TraitAnalysis | None:
        outcome = self.analysis_or_error
        return None if isinstance(outcome, InputError) else outcome

    @property
    def has_treatment_means(self) -> bool:
        return bool(self.analysis and self.analysis.treatments)

    @cached_property
    def effect_analysis(self) -> EffectAnalysis | None:
        """None if every column is categorical."""
        request = EffectsRequest(level=self.level, weights=self.default_weights)
        return EffectAnalysis(self.fit, request) if len(self.fit.observed) else None

    @cached_property
    def effects(self) -> Effects | None:
        return self.effect_analysis.build_response() if self.effect_analysis else None

    @cached_property
    def significant_effects(self) -> list[Effect]:
        """Effects in single entities must also pass the FDR threshold.

        Differences between a trial's sites or years are expected, so only `explain` lists them.
        """
        ignored = self._id_part_names if self.purpose.name != "explain" else set()
        ignored |= self._analyzed_factors
        return [
            effect
            for effect in (self.effects.effects if self.effects else [])
            if effect.is_clear and not ignored.issuperset(effect.covariates)
            if (effect.q_value or 0) <= thresholds.FALSE_DISCOVERY_RATE
        ]

    @property
    def entity_effects(self) -> EntityEffects | None:
        """The primary axis's effects, unless those are rows' slopes in time."""
        if not (self.effect_analysis and self.effect_analysis.entity_effects):
            return None
        primary = self.effect_analysis.entity_effects[0]
        is_time_slope = primary.axis == 0 and self.time_axis and self.time_axis.axis == 1
        return None if is_time_slope else primary

    @cached_property
    def null_covariates(self) -> list[str]:
        """The covariates with no significant effect, on average or in any single entity."""
        if not (self.effect_analysis and self.effects):
            return []
        effects = self.effects.effects
        excluded = self._id_part_names | self.effect_analysis.find_significant_covariates()
        excluded |= self._analyzed_factors
        excluded |= {name for effect in effects if effect.is_clear for name in effect.covariates}
        for by_entity in self.effect_analysis.entity_effects:
            for term, mask in zip(by_entity.terms, by_entity.is_significant, strict=True):
                if term.covariate and mask.any():
                    excluded.add(term.covariate.name)
        names = dict.fromkeys(name for effect in effects for name in effect.covariates)
        return [name for name in names if name not in excluded]

    @property
    def _analyzed_factors(self) -> set[str]:
        """Their adjusted means replace their effects."""
        return set(self.analysis.means) if self.analysis else set()

    @property
    def _id_part_names(self) -> set[str]:
        return {part.name for labels in self.fit.description.sides for part in labels.parts}
