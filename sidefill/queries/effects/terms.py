"""The terms of an effect. Each is a weighted sum of real or counterfactual entities of one axis.

A covariate's term sets that covariate, in a sample of the entities, to each value of a grid. An
effect on Y is the product of a row term and a column term.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from sidefill.core.arrays import Array, find_largest
from sidefill.core.predictive import Covariates, Entities, Predictive
from sidefill.core.predictive.averages import subsample_entities
from sidefill.ingest.dataset import IdPart
from sidefill.ingest.text.formatting import quote_text
from sidefill.issues import Issue
from sidefill.queries.averages import WeightedEntities
from sidefill.schemas.datasets import Covariate
from sidefill.stored_fit import StoredFit

MAX_LEVELS = 12  # of a category, besides the reference
_MAX_COVARIATES = 25
_GRID_SIZE, _FINE_GRID_SIZE = 9, 49  # quantiles of a numeric covariate
_MAX_COVARIATES_FOR_FINE_GRID = 4
_NONLINEAR_SAMPLE_SIZE = 12  # entities over which a nonlinear effect is averaged
_MAX_COUNTERFACTUALS = 300  # entities × grid points
_AVERAGE_SAMPLE_SIZE = 48
REFERENCE_LEVEL_NAMES = (
    "control",
    "check",
    "placebo",
    "untreated",
    "baseline",
    "none",
    "no",
    "false",
)


class TermExpansion(NamedTuple):
    entities: Entities
    weights: Array  # outputs × entities. The outputs are the effect, then any curve's points
    copies: int = 1  # consecutive entities that share a covariate value


type TermSums = tuple[Entities, Callable[[int], TermExpansion]]
"""The `collapsed` and `expand` fields of an `EffectTerm`."""


class CurveGrid(NamedTuple):
    at: Array  # covariate values
    fractions: Array  # of the entities, near each value


class TermText(NamedTuple):
    """The parts from which labels and sentences are composed."""

    label: str = ""
    phrase: str = ""  # follows "Values are 3 higher"
    condition: str = ""  # precedes ", values are higher"
    is_rate: bool = False  # whether `phrase` is per unit of the covariate
    short_label: str = ""  # replaces `label` where the unit is irrelevant


def describe_levels(name: str, level: str, reference: str) -> TermText:
    return TermText(
        f"{name}: {level} − {reference}",
        f"where {name} is {level} than where it is {reference}",
        f"Where {name} is {level}, compared with {reference}",
    )


def describe_slope(name: str) -> TermText:
    phrase = f"for each extra unit of {name}"
    return TermText(f"{name}, per unit", phrase, f"Where {name} is higher", True, name)


@dataclass(frozen=True)
class EffectTerm:
    text: TermText
    kind: Literal["difference", "slope", "entity", "average"]
    collapsed: Entities  # one per output, which suffices for a linear model
    expand: Callable[[int], TermExpansion]  # takes the number of entities to sample
    covariate: Covariate | None = None
    sd: float = 1.0  # of the covariate, so that effect × sd is what it adds to the signal's sd
    grid: CurveGrid | None = None
    index: int | None = None  # of a single entity


class _Feature(NamedTuple):
    """A covariate, or one of its tags."""

    covariate: Covariate
    name: str
    columns: Array  # in the encoded matrix


class EffectTermBuilder:
    """Builds the terms of one axis."""

    def __init__(
        self, fit: StoredFit, predictive: Predictive, axis: int, averaged: WeightedEntities
    ) -> None:
        self.axis = axis
        self.entities = predictive.get_entities(axis, jointly=True)
        self.covariates = Covariates(predictive, axis)
        self.averaged = averaged
        self._predictive = predictive
        self._labels = fit.description.sides[axis]
        self._observed_indices = fit.observed.indices[axis]

    @cached_property
    def average(self) -> EffectTerm:
        entities, weights = self.entities[self.averaged.indices], self.averaged.weights

        @cache
        def expand_sample() -> TermExpansion:
            other_axis = 1 - self.axis
            others = self._predictive.get_entities(other_axis)
            sample, sample_weights = subsample_entities(
                self._predictive, others, entities, weights, other_axis, _AVERAGE_SAMPLE_SIZE
            )
            return TermExpansion(sample, sample_weights[None])

        collapsed = entities.combine_linearly(weights[None])
        return EffectTerm(TermText(), "average", collapsed, lambda _: expand_sample())

    def select_most_observed(self, max_count: int) -> Array:
        """Return the indices of the averaged entities that have the most observations."""
        counts = np.bincount(self._observed_indices, minlength=len(self._labels.ids))
        return self.averaged.indices[find_largest(counts[self.averaged.indices], max_count)]

    def build_entity_term(self, index: int) -> EffectTerm:
        term = self.build_entities_term(np.array([index]))
        return replace(term, text=TermText(self._labels.ids[index]), index=int(index))

    def build_entities_term(self, indices: Array) -> EffectTerm:
        expansion = TermExpansion(self.entities[indices], np.eye(len(indices)))
        return EffectTerm(TermText(), "entity", expansion.entities, lambda _: expansion)

    def compute_adjusted_r2(
        self, values: Array, indices: Array, regressors: list[Covariate | None]
    ) -> float:
        """Regress `values`, one for each entity in `indices`, on `regressors`."""
        if not self.covariates.are_named:
            return 1.0
        sample = self.covariates.sample
        _, in_values, in_sample = np.intersect1d(indices, sample.indices, return_indices=True)
        names = {regressor.name for regressor in regressors if regressor}
        sources = [k for k, source in enumerate(self._labels.encoding) if source.name in names]
        is_regressor = np.isin(self._labels.sources, sources)
        y = values[in_values]
        design = np.column_stack([np.ones(len(y)), sample.values[in_sample][:, is_regressor]])
        coefficients, _, rank, _ = np.linalg.lstsq(design, y)
        if len(y) <= rank:
            return 1.0
        residual_variance = np.sum((y - design @ coefficients) ** 2) / (len(y) - rank)
        return float(1 - residual_variance / max(y.var(), 1e-300))

    def build_covariate_terms(self, issues: list[Issue]) -> list[EffectTerm]:
        terms: list[EffectTerm] = []
        for feature in self._select_features() if self.covariates.are_named else []:
            if feature.covariate.kind == "category":
                terms += self._build_level_terms(feature, issues)
            else:
                terms.append(self._build_slope_term(feature))
        return terms

    def build_treatment_terms(self) -> Iterator[EffectTerm]:
        """Compare the mean of each level's entities with that of a control, or the first level."""
        indices, weights = self.averaged
        for part in self._treatments:
            codes = np.array(part.codes)[indices]
            levels = np.unique(codes[codes >= 0]).tolist()
            controls = [k for k in levels if part.levels[k].lower() in REFERENCE_LEVEL_NAMES]
            reference, *others = dict.fromkeys(controls[:1] + levels or [-1])
            covariate = Covariate(name=part.name, kind="category", levels=part.levels)
            for level in others[:MAX_LEVELS]:
                first, second = (np.abs(weights) * (codes == k) for k in (level, reference))
                contrast = first / first.sum() - second / second.sum()
                members = np.flatnonzero(contrast)
                expansion = TermExpansion(self.entities[indices[members]], contrast[None, members])
                yield EffectTerm(
                    describe_levels(part.name, part.levels[level], part.levels[reference]),
                    "difference",
                    expansion.entities.combine_linearly(expansion.weights),
                    partial(_get_expansion, expansion),
                    covariate,
                    float(first.sum() * (1 - first.sum())) ** 0.5,
                )

    @property
    def _treatments(self) -> list[IdPart]:
        return [part for part in self._labels.parts if part.kind == "treatment"]

    def _select_features(self) -> list[_Feature]:
        """Return the features that vary, or the _MAX_COVARIATES with the largest effects."""
        features, start = [], 0
        for covariate in self._labels.encoding:
            names = covariate.encoded_names
            columns = np.arange(start, start + len(names))
            start += len(names)
            varying = np.flatnonzero(self.covariates.is_varying[columns])
            if any(part.name == covariate.name for part in self._treatments):
                continue  # Its levels act through the entities' random effects too.
            if covariate.kind == "tags":
                features += [_Feature(covariate, names[k], columns[[k]]) for k in varying]
            elif len(varying):
                features.append(_Feature(covariate, covariate.name, columns))
        if len(features) <= _MAX_COVARIATES:
            return features
        variances = (self.covariates.effect_sizes * self.covariates.sample.values.std(axis=0)) ** 2
        features.sort(key=lambda feature: -variances[feature.columns].sum())
        return features[:_MAX_COVARIATES]

    def _build_level_terms(self, feature: _Feature, issues: list[Issue]) -> Iterator[EffectTerm]:
        """Compare the most influential levels with one named like a control, or else the mode."""
        covariate, fractions = feature.covariate, self._labels.encoded_means[feature.columns]
        names = [level.lower() for level in covariate.levels]
        order = np.argsort(-fractions.round(9), kind="stable")
        controls = (names.index(name) for name in REFERENCE_LEVEL_NAMES if name in names)
        reference = next(controls, order[0])
        if len(order) > MAX_LEVELS + 1:
            variances = self.covariates.effect_sizes[feature.columns] ** 2 * fractions
            order = np.argsort(-variances, kind="stable")
            issues.append(
                Issue(
                    "levels_omitted",
                    "info",
                    f"{quote_text(covariate.name)} has {len(order):,} levels. Only the "
                    f"{MAX_LEVELS} with the largest effects are compared with the reference.",
                )
            )
        levels = np.hstack([reference, np.sort(order[order != reference][:MAX_LEVELS])])
        shifts = self._compute_shifts(feature.columns, np.eye(len(fractions))[levels])
        grid_weights = self.covariates.sample.values[:, feature.columns[levels]]
        for index, level in enumerate(levels[1:], 1):
            weights = np.zeros((1, len(levels)))
            weights[0, [0, index]] = -1, 1
            text = describe_levels(
                covariate.name, covariate.levels[level], covariate.levels[reference]
            )
            sums = self._build_sums(shifts, grid_weights, weights)
            sd = float((fractions[level] * (1 - fractions[level])) ** 0.5)
            yield EffectTerm(text, "difference", *sums, covariate, sd)

    def _build_slope_term(self, feature: _Feature) -> EffectTerm:
        """Take the slope of the weighted least-squares line through the grid's points."""
        sample, is_nonlinear = self.covariates.sample.values, self.covariates.are_nonlinear
        values, is_tag = sample[:, feature.columns[0]], feature.covariate.kind == "tags"
        is_fine = is_nonlinear and sample.shape[1] <= _MAX_COVARIATES_FOR_FINE_GRID
        probabilities = np.linspace(0, 1, _FINE_GRID_SIZE if is_fine else _GRID_SIZE)
        grid = np.unique(np.quantile(values, probabilities, method="nearest"))
        if is_tag:
            grid = np.array([0.0, 1.0])
        elif len(grid) < 2:  # The other values are rare, and the sample has none.
            grid = grid[0] + np.array([0.0, 1.0])
        identity = np.eye(len(grid))
        grid_weights = np.column_stack([np.interp(values, grid, basis) for basis in identity])
        fractions = grid_weights.mean(axis=0) + 1 / len(values) / len(grid)
        fractions /= fractions.sum()
        centered = grid - grid @ fractions
        variance = fractions @ centered**2
        weights = (fractions * centered / variance)[None]
        has_curve = len(grid) > 2 and (is_nonlinear or not self._predictive.is_linear)
        if has_curve:
            weights = np.vstack([weights, identity])
        shifts = self._compute_shifts(feature.columns, grid[:, None])
        return EffectTerm(
            _describe_feature(feature, grid),
            "difference" if is_tag else "slope",
            *self._build_sums(shifts, grid_weights, weights),
            feature.covariate,
            float(variance) ** 0.5,
            CurveGrid(grid, fractions) if has_curve else None,
        )

    def _compute_shifts(self, columns: Array, grid: Array) -> Entities:
        # Among many covariates, each hardly changes another's effect, so a smaller sample suffices.
        divisor = 1 if len(self.covariates.is_varying) <= _MAX_COVARIATES else 3
        return self.covariates.compute_shifts(columns, grid, _NONLINEAR_SAMPLE_SIZE // divisor)

    def _build_sums(self, shifts: Entities, grid_weights: Array, weights: Array) -> TermSums:
        """`grid_weights` is sampled entities × grid points, and interpolates each one's value."""

        def expand_sample(count: int) -> TermExpansion:
            points = np.flatnonzero(weights.any(axis=0))
            count = min(count, len(grid_weights), _MAX_COUNTERFACTUALS // len(points))
            entities = self.covariates.build_counterfactuals(count, shifts, grid_weights, points)
            return TermExpansion(entities, weights[:, points].repeat(count, axis=1) / count, count)

        return shifts.combine_linearly(weights), expand_sample


def _get_expansion(expansion: TermExpansion, sample_size: int) -> TermExpansion:
    """Real entities need no sampling."""
    return expansion


def _describe_feature(feature: _Feature, grid: Array) -> TermText:
    name, slope = feature.name, describe_slope(feature.name)
    match feature.covariate.kind:
        case "marker":
            allele = feature.covariate.levels[1]
            phrase = f"for each copy of {allele} at {name}"
            return TermText(f"{name}, per copy of {allele}", phrase, slope.condition, is_rate=True)
        case "number" if len(grid) == 2 and grid[1] - grid[0] == 1:
            difference = describe_levels(name, f"{grid[1]:.10g}", f"{grid[0]:.10g}")
            return difference._replace(label=slope.label, short_label=name)
        case "date":
            phrase = f"for each day later in {name}"
            return TermText(f"{name}, per day", phrase, f"Where {name} is later", is_rate=True)
        case "tags":
            return TermText(f"{name}, with − without", f"with {name} than without", f"With {name}")
    return slope
