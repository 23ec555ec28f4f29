"""Variance fractions of Y, and the heritability of the row means."""

from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive.variance_components import draw_heritability, draw_variance_fractions
from sidefill.issues import Issue
from sidefill.queries.averages import WeightedEntities
from sidefill.queries.checks import has_mixed_units
from sidefill.queries.common import summarize_estimate
from sidefill.queries.id_parts import build_future_entities
from sidefill.schemas.queries import ScalarEstimate, VarianceFractions
from sidefill.stored_fit import StoredFit, build_limitation_issue


def summarize_variance_fractions(
    fit: StoredFit, columns: Array, level: float, issues: list[Issue]
) -> dict[str, Any]:
    """Return the fields of `Effects` that decompose the variance, for the traits of `columns`."""
    observations, axes = fit.observations, fit.description.sides
    if trait := axes[1].find_part("trait"):
        codes = np.array(trait.codes)
        is_selected = np.isin(codes[observations.columns], codes[columns])
        if is_selected.any():
            observations = observations.select_subset(is_selected)
    row_parts, column_parts = (
        {part.name: np.array(part.codes) for part in labels.parts} for labels in axes
    )
    main, terms = draw_variance_fractions(fit.predictive, observations, (row_parts, column_parts))
    fractions: dict[str, Any] = {name: _estimate_draws(main[name], level) for name in main}
    if fit.lacks.covariate_fraction:
        fractions["covariates"] = None
        issues.append(build_limitation_issue(fit.lacks.covariate_fraction))
    parents = {name: component for component in terms for name in terms[component]}
    return {
        "shares": VarianceFractions(**fractions),
        "terms": {name: _estimate_draws(terms[parents[name]][name], level) for name in parents},
        "term_parents": parents,
    }


def estimate_heritability(
    fit: StoredFit, columns: WeightedEntities, level: float
) -> ScalarEstimate | None:
    """Return None for mixed units, for negative weights, and if rows are not random effects."""
    rows = np.unique(fit.observed.rows[np.isin(fit.observed.columns, columns.indices)])
    if len(rows) < 2 or columns.weights.min() < 0 or has_mixed_units(fit, columns.indices):
        return None
    if fit.description.rows.find_part("treatment"):
        return None
    if fit.lacks.future_ranking or not fit.predictive.has_residuals:
        return None
    future = build_future_entities(fit.description.columns, 1, columns.indices)
    return _estimate_draws(draw_heritability(fit.predictive, rows, future, columns.weights), level)


def _estimate_draws(draws: Array, level: float) -> ScalarEstimate:
    return ScalarEstimate(**summarize_estimate(draws, level))
