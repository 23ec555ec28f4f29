"""Effect terms for observation-level covariates, which act as covariates of the rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.predictive import Entities, Predictive
from sidefill.queries.effects.terms import (
    MAX_LEVELS,
    EffectTerm,
    TermExpansion,
    TermSums,
    describe_levels,
    describe_slope,
)
from sidefill.schemas.datasets import Covariate
from sidefill.stored_fit import StoredFit

_MAX_ROWS = 200


def build_context_terms(fit: StoredFit, predictive: Predictive) -> Iterator[EffectTerm]:
    """Yield a slope across mean ± sd for a number, and each level minus the mode for a category."""
    contexts = fit.raw_observations.context if fit.raw_observations else None
    if contexts is None or not predictive.has_residuals:
        return
    rows = predictive.get_entities(0)[fit.observed.select_observed_entities(0, _MAX_ROWS)]

    def build_sums(field_index: int, endpoints: Array, step: float) -> TermSums:
        grid = np.full((2, contexts.shape[1]), np.nan)
        grid[:, field_index] = endpoints
        expand = partial(_expand_difference, predictive, rows, grid, step)
        expansion = expand(1)
        return expansion.entities.combine_linearly(expansion.weights), expand

    for index, field in enumerate(fit.description.context):
        values = contexts[~np.isnan(contexts[:, index]), index]
        if field.role != "covariate" or not len(values) or not np.ptp(values):
            continue
        if not field.levels:
            sd, covariate = float(values.std()), Covariate(name=field.name, kind="number")
            sums = build_sums(index, values.mean() + sd * np.array([-1, 1]), 2 * sd)
            yield EffectTerm(describe_slope(field.name), "slope", *sums, covariate, sd)
            continue
        fractions = np.bincount(values.astype(int)) / len(values)
        level_count = min(np.count_nonzero(fractions), 1 + MAX_LEVELS)
        reference, *others = np.argsort(-fractions, kind="stable")[:level_count]
        covariate = Covariate(name=field.name, kind="category")
        for level in others:
            text = describe_levels(field.name, field.levels[level], field.levels[reference])
            sums = build_sums(index, np.array([reference, level]), 1)
            sd = float(fractions[level] * (1 - fractions[level])) ** 0.5
            yield EffectTerm(text, "difference", *sums, covariate, sd)


def _expand_difference(
    predictive: Predictive, rows: Entities, grid: Array, step: float, row_count: int
) -> TermExpansion:
    """Set `row_count` of `rows` to both contexts of `grid`. The weights divide by `step`."""
    selected = select_evenly_spaced(len(rows), max(row_count, 1))
    indices, copies = np.tile(selected, 2), len(selected)
    entities = predictive.apply_row_context(grid.repeat(copies, axis=0), rows[indices], indices)
    return TermExpansion(entities, np.repeat([[-1, 1]], copies, axis=1) / (step * copies), copies)
