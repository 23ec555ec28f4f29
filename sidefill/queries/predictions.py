"""Predictions for cells named by their ids, in fitted or new rows and columns."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from sidefill.assessment.warnings import build_convergence_notes, check_column_scales
from sidefill.core.arrays import Array
from sidefill.core.predictive import Summarizer, Summary
from sidefill.core.predictive.conditioning import CONDITIONING_DRAWS
from sidefill.core.predictive.mixture import get_level_probabilities, summarize_levels
from sidefill.errors import InputError
from sidefill.issues import Issue, format_issues
from sidefill.queries import costs
from sidefill.queries.categorical import mask_nominal_columns
from sidefill.queries.checks import MIXED_UNITS, has_mixed_units
from sidefill.queries.common import orient_pair
from sidefill.queries.context import encode_context
from sidefill.queries.costs import Cost
from sidefill.queries.interface import EXAMPLE_ESTIMATES, Query
from sidefill.queries.matrices import build_matrix
from sidefill.queries.new_entities.extended_fit import ExtendedFit
from sidefill.queries.tables import tabulate_predictions
from sidefill.schemas.predictions import (
    PredictionRequest,
    Predictions,
    TopRequest,
)
from sidefill.stored_fit import StoredFit, build_limitation_issue

_MAX_GRID_CELLS = 2_000_000


def predict_cells(fit: StoredFit, request: PredictionRequest) -> Predictions:
    request, to_string = request.expand_pairs(), cache(str)  # Repeated ids share one string.
    row_ids = list(map(to_string, request.rows))
    column_ids = list(map(to_string, request.columns))
    if len(row_ids) != len(column_ids):
        raise InputError(
            f"rows has {len(row_ids)} ids and columns has {len(column_ids)}. They name cells in "
            "pairs, so they need the same number. For each row in each column, set every_pair.",
            code="invalid_argument",
        )
    issues: list[Issue] = []
    extended = ExtendedFit(fit, request, issues, queried_ids=(row_ids, column_ids))
    i, j = extended.locate_ids(0, row_ids, issues), extended.locate_ids(1, column_ids, issues)
    rows, columns = extended.entities[0][i], extended.entities[1][j]
    context = encode_context(fit, request.context, len(i), issues)
    postprocessor = extended.postprocessor
    # A cell in another context is not the table's own, so it is not post-processed.
    is_own_cell = np.isnan(context).all(axis=1)
    if postprocessor.get_context:
        context = np.where(np.isnan(context), postprocessor.get_context(i, j), context)
    if fit.description.context:
        rows, columns = extended.predictive.apply_context(context, (rows, columns), (i, j))
    is_categorical = np.isin(j, fit.categorical_columns)
    threshold = request.below if request.above is None else request.above
    if threshold is not None:
        mask_nominal_columns(fit, j, issues)
    numeric_cells = np.flatnonzero(~is_categorical)
    issues += check_column_scales(extended.predictive, columns, numeric_cells, column_ids)
    if fit.lacks.postprocessing:
        issues.append(build_limitation_issue(fit.lacks.postprocessing))
    if request.interval == "credible":
        issues += build_convergence_notes(fit.facts.diagnostics, "noise")
    summarizer = Summarizer(extended.predictive, request.interval, request.level)
    summary = summarizer.summarize_pairs(rows, columns)
    postprocessor.adjust_statistics(summary._asdict(), i, j, summarizer, is_own_cell)
    categories = {}
    if is_categorical.any():
        categories = _predict_categories(fit, extended, row_ids, (i, j), summary, request.level)
    probability = None
    if threshold is not None:
        is_above = request.above is not None
        cdf = np.empty(len(i))
        for batch, cells in extended.predictive.iterate_pairs(rows, columns):
            cdf[batch] = cells.compute_cdf(np.full(len(batch), threshold), inclusive=is_above)
        postprocessor.adjust_cdf(cdf, i, j, threshold, is_above, is_own_cell)
        probability = (1 - cdf if is_above else cdf).clip(0, 1).tolist()
        for index in np.flatnonzero(is_categorical):
            probability[index] = _sum_code_probabilities(categories["chances"][index], request)
    return Predictions(
        rows=row_ids,
        columns=column_ids,
        interval=request.interval,
        level=request.level,
        probability=probability,
        issues=issues,
        **summary.to_lists(),
        **categories,
    )


def _predict_categories(
    fit: StoredFit,
    extended: ExtendedFit,
    row_ids: list[str],
    cells: tuple[Array, Array],
    summary: Summary,
    level: float,
) -> dict[str, Any]:
    """Return the fields `likeliest` and `chances`, and write the cells' codes to `summary`."""
    modes: list[str | None] = [None] * len(row_ids)
    distributions: list[dict[str, float] | None] = [None] * len(row_ids)
    for column, (codes, fitted) in get_level_probabilities(fit.category_predictive).items():
        names = fit.decode_levels(column, codes)
        for index in np.flatnonzero(cells[1] == column):
            if (new_row := extended.new_row_indices.get(row_ids[index])) is None:
                weights = fitted[cells[0][index]]
            else:
                weights = extended.new_probabilities[column][1][new_row]
            probabilities = weights.astype(float) / weights.sum(dtype=float)
            modes[index] = names[weights.argmax()]
            distributions[index] = dict(zip(names, probabilities.tolist(), strict=True))
            cell_summary = summarize_levels(codes, probabilities[None], level)
            for statistic, [value] in zip(summary, cell_summary, strict=True):
                statistic[index] = value
    return {"likeliest": modes, "chances": distributions}


def _sum_code_probabilities(distribution: dict[str, float], request: PredictionRequest) -> float:
    low = -np.inf if request.above is None else request.above
    high = np.inf if request.below is None else request.below
    return sum(mass for code, mass in distribution.items() if low < float(code) < high)


def build_default_grid(
    fit: StoredFit, rows: list[str] | None, columns: list[str] | None, new: Mapping[str, Any]
) -> dict[str, Any]:
    """Cross `rows` with `columns`. Each defaults to its new ids, or else to all fitted ids."""
    labels, observed = fit.description, new["observed"]
    new_rows = [id_ for id_ in observed if id_ not in labels.rows.position]
    column_ids = (id_ for cells in observed.values() for id_ in cells)
    new_columns = [id_ for id_ in column_ids if id_ not in labels.columns.position]
    rows = rows or [*dict.fromkeys([*new["new_rows"], *new_rows])] or labels.rows.ids
    columns = columns or [*dict.fromkeys([*new["new_columns"], *new_columns])] or labels.columns.ids
    if len(rows) * len(columns) > _MAX_GRID_CELLS:
        raise InputError(
            f"{len(rows):,} rows by {len(columns):,} columns are too many cells. Name fewer.",
            code="invalid_argument",
        )
    return {"rows": rows, "columns": columns, "every_pair": True}


def select_top_cells(fit: StoredFit, request: TopRequest) -> Predictions:
    """Rank the missing cells of one row, or of one column, by their posterior mean."""
    axis, id_ = (0, request.row) if request.row is not None else (1, request.column)
    index = fit.description.sides[axis].locate_ids([str(id_)])
    cells = orient_pair(axis, index, np.arange(fit.observed.shape[1 - axis]))
    block, observed = build_matrix(fit, "fitted").select_block(*cells), fit.observed
    means = block.compute_statistic(slice(None), "mean").ravel()
    if axis and mask_nominal_columns(fit, index, []).any():
        codes, probabilities = get_level_probabilities(fit.category_predictive)[index[0]]
        means, observed = probabilities @ codes, fit.all_observed
    excluded = observed.indices[1 - axis][observed.indices[axis] == index]
    if not axis:
        excluded = np.append(excluded, fit.categorical_columns)
    order = np.argsort(-means if request.order == "highest" else means, kind="stable")
    best = order[~np.isin(order, excluded)][: request.limit]
    other_ids = fit.description.sides[1 - axis].ids
    rows, columns = orient_pair(axis, [str(id_)] * len(best), [other_ids[k] for k in best])
    fields = {"rows": rows, "columns": columns} | request.model_dump(include={"interval", "level"})
    reply = predict_cells(fit, PredictionRequest.parse_input(fields))
    issues = [  # This query takes no context.
        replace(issue, suggestions=()) if issue.code == "context_averaged" else issue
        for issue in reply.issues
    ]
    if not axis and has_mixed_units(fit, np.setdiff1d(order, excluded)):
        issues.append(MIXED_UNITS)
    return reply.model_copy(update={"issues": issues, "notes": format_issues(issues)})


def estimate_predictions(fit: StoredFit, request: PredictionRequest) -> Cost:
    draws = fit.predictive.draw_count
    if request.observed:
        draws = min(draws, CONDITIONING_DRAWS)
    passes = 1 + (request.above is not None or request.below is not None)
    cost = costs.estimate_pairs(fit, request.n_cells, passes * draws)
    return cost.add_costs(costs.estimate_new_entities(fit, request, draws))


def estimate_top(fit: StoredFit, request: TopRequest) -> Cost:
    length = fit.observed.shape[request.row is not None]
    return costs.estimate_pairs(fit, length + min(request.limit, length), fit.predictive.draw_count)


_EXAMPLE: dict[str, Any] = {
    "rows": ["bea"],
    "columns": ["south"],
    "interval": "credible",
    "level": 0.95,
}
_EXAMPLE |= {"median": [5.2], **EXAMPLE_ESTIMATES}

PREDICTIONS = Query(
    request_model=PredictionRequest,
    reply_model=Predictions,
    compute=predict_cells,
    estimate_cost=estimate_predictions,
    cost_advice="Request fewer cells, new_rows or new_columns at a time",
    tabulate=tabulate_predictions,
    example=_EXAMPLE,
    has_nested_request=True,
    url_fields=("level", "interval"),
)
TOP_CELLS = Query(
    request_model=TopRequest,
    reply_model=Predictions,
    compute=select_top_cells,
    estimate_cost=estimate_top,
    cost_advice="Set a smaller limit",
    tabulate=tabulate_predictions,
    example=_EXAMPLE,
)
