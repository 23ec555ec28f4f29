"""The effect of each covariate on Y, and the significant interactions.

Effects are screened and ordered on the link scale, where a nonlinear link creates no spurious
interaction. Those that are reported are then measured in Y's units.
"""

from functools import cached_property

import numpy as np
from scipy import special

from sidefill.assessment.warnings import build_convergence_notes
from sidefill.core import thresholds
from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.ingest.dataset import AXIS_NAMES
from sidefill.ingest.nouns import get_main_trait
from sidefill.issues import Issue
from sidefill.queries import costs
from sidefill.queries.averages import resolve_numeric_average
from sidefill.queries.checks import MIXED_UNITS, has_mixed_units
from sidefill.queries.common import orient_pair, summarize_difference
from sidefill.queries.costs import Cost
from sidefill.queries.effects.context_terms import build_context_terms
from sidefill.queries.effects.draws import (
    INTERACTION_SAMPLE_SIZE,
    SAMPLE_SIZE,
    TermPair,
    compute_effect_sizes,
    draw_outputs,
    estimate_rate_ratio,
    summarize_shape,
)
from sidefill.queries.effects.entity_effects import EntityEffects
from sidefill.queries.effects.sentences import (
    describe_effect,
    format_subject,
    is_nonlinear,
    is_significant_effect,
    is_smooth,
)
from sidefill.queries.effects.terms import EffectTerm, EffectTermBuilder
from sidefill.queries.effects.variance_fractions import (
    estimate_heritability,
    summarize_variance_fractions,
)
from sidefill.queries.interface import EXAMPLE_ESTIMATE, Query
from sidefill.queries.tables import tabulate_effects
from sidefill.queries.time_axis import TimeAxis, find_time_axis
from sidefill.schemas.queries import (
    MAX_EFFECTS,
    AverageRequest,
    Effect,
    EffectCurve,
    Effects,
    EffectsRequest,
)
from sidefill.stored_fit import StoredFit, build_limitation_issue

_LINEAR_DRAWS, _NONLINEAR_DRAWS = 600, 300
_MAX_SEPARATE_COLUMNS, _MAX_TIME_POINTS = 200, 49
_MAX_EXPLAINED_R2 = 0.75  # Effects in single entities are omitted if interactions explain this.
_BY_COLUMN = Issue(
    "effects_by_column",
    "info",
    "Columns are on separate scales, so each effect is in one column's units, and any covariates "
    "of the columns appear only in the shares.",
    ("Name a column in over to list all of its effects.",),
)


def compute_effects(fit: StoredFit, request: EffectsRequest) -> Effects:
    return EffectAnalysis(fit, request).build_response()


class EffectAnalysis:
    """The terms of both axes, for one request."""

    def __init__(self, fit: StoredFit, request: EffectsRequest) -> None:
        self._fit, self._request, self._issues = fit, request, list[Issue]()
        draw_count = _LINEAR_DRAWS if fit.predictive.is_linear else _NONLINEAR_DRAWS
        self._predictive = fit.predictive.limit_draws(draw_count)
        if fit.lacks.bounded_effects:
            self._predictive = self._predictive.on_link_scale
            self._issues.append(build_limitation_issue(fit.lacks.bounded_effects))
        self._builders: list[EffectTermBuilder] = []
        for axis, average_request in enumerate((AverageRequest(), request)):
            averaged = resolve_numeric_average(fit, axis, average_request, self._issues)
            self._builders.append(EffectTermBuilder(fit, self._predictive, axis, averaged))
        self._rows, self._columns = self._builders
        self._selects_columns = bool(request.over or request.weights)
        uses_all_columns = (
            not self._selects_columns and get_main_trait(fit.description.columns) is None
        )
        # An average over columns on separate scales has no unit.
        self._is_by_column = uses_all_columns and self._predictive.has_separate_scales
        self._row_terms = self._rows.build_covariate_terms(self._issues)
        self._row_terms += build_context_terms(fit, self._predictive)
        self._row_terms += self._rows.build_treatment_terms()
        self._column_terms: list[EffectTerm] = []
        if not self._is_by_column:
            self._column_terms += self._columns.build_treatment_terms()
        if uses_all_columns and not self._is_by_column:
            self._column_terms += self._columns.build_covariate_terms(self._issues)

    @cached_property
    def time_axis(self) -> TimeAxis | None:
        return find_time_axis(self._fit) if self._fit.facts.shares_a_unit else None

    @cached_property
    def entity_effects(self) -> list[EntityEffects]:
        """The effects of each axis's covariates in the other's entities, the primary axis first.

        That is an axis of features, such as species, or else the first with a discovery.
        """
        candidates = [(self._row_terms, self._columns)]
        # A row's slope in time is shown as a curve instead.
        if not (self._row_terms and self.time_axis and self.time_axis.axis == 1):
            candidates.append((self._column_terms, self._rows))
        by_axis = [
            EntityEffects.from_terms(self._predictive, terms, builder, self._request.level)
            for terms, builder in candidates
            if terms and len(builder.averaged.indices) > 1
        ]
        nouns = self._fit.names.sides
        return sorted(
            by_axis,
            key=lambda effects: (
                nouns[effects.axis].kind != "feature",
                not effects.is_discovery.any(),
            ),
        )

    def build_response(self) -> Effects:
        fit, level, limit = self._fit, self._request.level, self._request.limit
        main = self._find_main_effects()
        interactions = self._screen_pairs(
            [(self._row_terms, self._column_terms)], thresholds.INTERACTION_MIN_Z
        )
        local = self._find_entity_interactions(interactions)
        # Interactions are reserved a third of `limit`, and local ones half of what remains.
        main = main[: limit - min(len(interactions) + len(local), limit // 3)]
        remaining = limit - len(main)
        interactions = interactions[: remaining - min(len(local), remaining // 2)]
        local_count = remaining - len(interactions)
        effects = [self._measure_effect(pair, is_interaction=False) for pair in main]
        local_pairs = [
            orient_pair(axis, self._builders[axis].build_entity_term(index), term)
            for axis, index, term in local[:local_count]
        ]
        for pair in interactions + local_pairs:
            effects.append(self._measure_effect(pair, is_interaction=True))
        issues, columns = list(self._issues), self._columns.averaged
        if self._is_by_column:
            if any(builder.covariates.are_named for builder in self._builders):
                issues.append(_BY_COLUMN)
        elif not self._request.weights and has_mixed_units(fit, columns.indices):
            issues.append(MIXED_UNITS)
        if omitted := len(local[local_count:]):
            issues.append(
                Issue(
                    "effects_omitted",
                    "info",
                    f"{omitted:,} more effects in single rows or columns are omitted.",
                    ("Set a larger limit.",) if self._request.limit < MAX_EFFECTS else (),
                )
            )
        for noun, builder in zip(fit.names.sides, self._builders, strict=True):
            if builder.covariates.exist and not builder.covariates.are_named:
                issues.append(
                    Issue(
                        "unnamed_covariates",
                        "info",
                        f"The {noun.plural}' similarities or sparse features act jointly, so they "
                        "appear only in the shares.",
                    )
                )
        fractions = summarize_variance_fractions(fit, columns.indices, level, issues)
        return Effects(
            level=level,
            effects=effects,
            heritability=estimate_heritability(fit, columns, level),
            issues=issues + build_convergence_notes(fit.facts.diagnostics, "effects", "noise"),
            **fractions,
        )

    def compute_time_curve(self, across: EffectTerm | None = None) -> EffectCurve | None:
        """Trace `across`, by default the average, along the time axis. None if it is not smooth."""
        if (time := self.time_axis) is None:
            return None
        selected = select_evenly_spaced(len(time.indices), _MAX_TIME_POINTS)
        along = self._builders[time.axis].build_entities_term(time.indices[selected])
        pair = orient_pair(time.axis, along, across or self._builders[1 - time.axis].average)
        points = draw_outputs(self._predictive, pair, 0).reshape(len(selected), -1)
        at, is_date = time.times[selected], time.times.dtype.kind == "M"
        if is_date:
            at = (at - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        shape = summarize_shape(points, np.full(len(at), 1 / len(at)), self._request.level)
        curve = EffectCurve(at=at.tolist(), is_date=is_date, **shape)
        return curve if is_smooth(curve) else None

    def find_significant_covariates(self) -> set[str]:
        """Return the names of the covariates with a significant main effect, however small."""
        min_z = float(special.ndtri((1 + self._request.level) / 2))
        pairs = self._screen_pairs(self._pair_main_terms([self._columns.average]), min_z)
        return {term.covariate.name for pair in pairs for term in pair if term.covariate}

    def _pair_main_terms(
        self, across: list[EffectTerm]
    ) -> list[tuple[list[EffectTerm], list[EffectTerm]]]:
        return [(self._row_terms, across), ([self._rows.average], self._column_terms)]

    def _find_main_effects(self) -> list[TermPair]:
        across = [self._columns.average]
        if self._is_by_column:
            columns = self._columns.select_most_observed(_MAX_SEPARATE_COLUMNS)
            across = list(map(self._columns.build_entity_term, columns))
        return self._screen_pairs(self._pair_main_terms(across))

    def _screen_pairs(
        self, groups: list[tuple[list[EffectTerm], list[EffectTerm]]], min_z: float = 0
    ) -> list[TermPair]:
        """Cross each group's row and column terms. Return those with |z| ≥ min_z, largest first."""
        sizes: list[tuple[float, TermPair]] = []
        for row_terms, column_terms in groups:
            if row_terms and column_terms:
                sizes += compute_effect_sizes(self._predictive, row_terms, column_terms, min_z)
        return [pair for _, pair in sorted(sizes, key=lambda entry: -entry[0])]

    def _find_entity_interactions(
        self, interactions: list[TermPair]
    ) -> list[tuple[int, int, EffectTerm]]:
        """Return the axis, the entity's index and the term of each effect in a single entity.

        Of the secondary axis, only discoveries count.
        """
        if self._selects_columns or self._is_by_column:
            return []
        local = []
        for priority, effects in enumerate(self.entity_effects):
            axis, builder = effects.axis, self._builders[effects.axis]
            is_listed = effects.differs_from_average & (effects.is_discovery | (priority == 0))
            for index, term in enumerate(effects.terms):
                modifiers = [
                    pair[axis].covariate for pair in interactions if pair[1 - axis] is term
                ]
                if modifiers:
                    sizes = effects.effect_size[index]
                    r2 = builder.compute_adjusted_r2(sizes, effects.indices, modifiers)
                    is_listed[index] &= r2 < _MAX_EXPLAINED_R2
            for term_index, entity_index in effects.rank_pairs(is_listed):
                local.append((axis, effects.indices[entity_index], effects.terms[term_index]))
        return local

    def _measure_effect(self, pair: TermPair, is_interaction: bool) -> Effect:
        predictive, level = self._predictive, self._request.level
        terms = [term for term in pair if term.covariate]
        entity_axes = [axis for axis in (0, 1) if pair[axis].kind == "entity"]
        ids = {AXIS_NAMES[axis]: pair[axis].text.label for axis in entity_axes}
        sample_size = SAMPLE_SIZE if len(terms) == 1 else INTERACTION_SAMPLE_SIZE
        draws = draw_outputs(predictive, pair, sample_size).reshape(-1, predictive.draw_count)
        estimate = summarize_difference(draws[0], level)
        curve, ratio, q_value = None, None, None
        if len(terms) == 1:
            curve = self._build_curve(pair, terms[0], draws[1:]) or self._find_time_curve(pair)
            if self._fit.description.exposure:
                ratio = estimate_rate_ratio(predictive, pair, level)
        for effects in self.entity_effects if ids else []:
            if effects.axis in entity_axes:
                q_value = effects.get_q_value(pair[1 - effects.axis], pair[effects.axis])
        columns = np.array([pair[1].index]) if "column" in ids else self._columns.averaged.indices
        subject = format_subject(self._fit, columns, ids.get("row"))
        location = "".join(f", in {noun} {id_}" for noun, id_ in ids.items())
        return Effect(
            label=" × ".join(term.text.label for term in terms) + location,
            kind="interaction" if is_interaction else terms[0].kind,  # type: ignore[arg-type]
            covariates=[term.covariate.name for term in pair if term.covariate],
            curve=curve,
            ratio=ratio,
            row=ids.get("row"),
            column=ids.get("column"),
            is_clear=is_significant_effect(estimate, curve),
            sentence=describe_effect(terms, subject, estimate, curve, level, ratio),
            q_value=q_value,
            **estimate,
        )

    def _find_time_curve(self, pair: TermPair) -> EffectCurve | None:
        """With few time points, a fit may put their curvature in the entities' random effects."""
        if not (time := self.time_axis) or not (covariate := pair[time.axis].covariate):
            return None
        if covariate.name != time.name:
            return None
        curve = self.compute_time_curve(pair[1 - time.axis])
        return curve if curve and is_nonlinear(curve) else None

    def _build_curve(self, pair: TermPair, term: EffectTerm, points: Array) -> EffectCurve | None:
        if not (term.grid and term.covariate):
            return None
        if self._predictive.is_linear:  # `points` are then offsets from the average entity.
            axis = int(pair[1] is term)
            average = orient_pair(axis, self._builders[axis].average, pair[1 - axis])
            baseline = draw_outputs(self._predictive, average, 0)[0]
            points = points - term.grid.fractions @ points + baseline
        shape = summarize_shape(points, term.grid.fractions, self._request.level)
        return EffectCurve(at=term.grid.at.tolist(), is_date=term.covariate.kind == "date", **shape)


def estimate_effects(fit: StoredFit, request: EffectsRequest) -> Cost:
    entities, draws = sum(fit.observed.shape), min(fit.predictive.draw_count, _LINEAR_DRAWS)
    covariates = sum(len(labels.names) for labels in fit.description.sides)
    seconds = costs.estimate_fetch_seconds(fit, 4 * entities * draws)
    seconds += costs.SAMPLING_SECONDS + 0.03 * min(request.limit, covariates**2)
    return Cost(seconds, costs.SAMPLING_BYTES + 200 * entities).add_costs(
        costs.estimate_table_scan(fit)
    )


EFFECTS = Query(
    request_model=EffectsRequest,
    reply_model=Effects,
    compute=compute_effects,
    estimate_cost=estimate_effects,
    cost_advice="Set a smaller limit",
    tabulate=tabulate_effects,
    example={
        "level": 0.95,
        "effects": [
            {"label": "soil: loam − clay", "kind": "difference", "covariates": ["soil"]}
            | {"p_positive": 1, "is_clear": True, **EXAMPLE_ESTIMATE}
            | {"sentence": "Values are 5.2 higher where soil is loam than where it is clay."}
        ],
        "shares": {
            name: {"mean": 0.25, "sd": 0.02, "lower": 0.21, "upper": 0.29}
            for name in ("rows", "columns", "interaction", "noise", "covariates")
        },
    },
)
