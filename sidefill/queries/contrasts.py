"""The difference between the means of two blocks of cells."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive.averages import draw_entity_means, thin_for_averages
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES
from sidefill.ingest.reporting import require_distinct
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Issue
from sidefill.queries import costs
from sidefill.queries.averages import select_joint_entities
from sidefill.queries.categorical import draw_code_sums, mask_nominal_columns
from sidefill.queries.checks import (
    MIXED_UNITS,
    check_connectivity,
    check_random_effects,
    check_seasons,
    has_mixed_units,
)
from sidefill.queries.common import summarize_difference
from sidefill.queries.costs import Cost
from sidefill.queries.id_parts import (
    add_default_trait,
    is_level_selector,
    resolve_selectors,
    strip_id_header,
)
from sidefill.queries.interface import EXAMPLE_ESTIMATE, Query
from sidefill.queries.new_entities.extended_fit import ExtendedFit
from sidefill.queries.tables import tabulate_contrast
from sidefill.schemas.queries import Contrast, ContrastRequest
from sidefill.stored_fit import StoredFit


def compute_contrast(fit: StoredFit, request: ContrastRequest) -> Contrast:
    issues: list[Issue] = []
    block_ids = [
        (_resolve_ids(fit, 0, block.rows, issues), _resolve_ids(fit, 1, block.columns, issues))
        for block in (request.first, request.second)
    ]
    if fit.predictive.has_separate_scales:
        issues += _check_units(fit, block_ids[0][1], block_ids[1][1])
    shorter, longer = sorted(
        max(len(ids[axis] or ()) or size for ids in block_ids)
        for axis, size in enumerate(fit.observed.shape)
    )
    predictive = thin_for_averages(fit.predictive, shorter, longer)
    extended = ExtendedFit(replace(fit, predictive=predictive), request, issues, jointly=True)

    def locate_ids(axis: int, ids: list[str] | None) -> Array:
        if ids is None:
            return select_joint_entities(fit, axis, issues)
        return extended.locate_ids(axis, ids, issues)

    first, second = ((locate_ids(0, rows), locate_ids(1, columns)) for rows, columns in block_ids)
    both = [np.append(first[axis], second[axis]) for axis in (0, 1)]
    for axis in (0, 1):
        fit.lacks.require_joint_draws(axis, both[axis])
        if block_ids[0][axis] != block_ids[1][axis]:
            issues += check_random_effects(fit, axis)
    issues += check_connectivity(fit, *both)
    if block_ids[0][1] == block_ids[1][1]:
        issues += check_seasons(fit, first[1])
    means = [_draw_block_mean(fit, extended, *block, issues) for block in (first, second)]
    difference = summarize_difference(means[0] - means[1], request.level)
    return Contrast(level=request.level, issues=list(dict.fromkeys(issues)), **difference)


def _resolve_ids(
    fit: StoredFit, axis: int, requested: list[str | int] | None, issues: list[Issue]
) -> list[str] | None:
    """Expand selectors such as `loc=Ames` into ids. None means all ids."""
    if requested == []:
        raise InputError(
            f"A block's {AXIS_NAMES[axis]}s are empty. Omit them to select all.",
            code="invalid_argument",
        )
    labels = fit.description.sides[axis]
    entries = strip_id_header(list(map(str, requested or ())), fit.description, axis)
    entries = add_default_trait(entries, labels, issues)
    if any(is_level_selector(entry, labels) for entry in entries):
        return [labels.ids[index] for index in resolve_selectors(entries, None, labels)[0]]
    require_distinct(entries, f"A block's {AXIS_NAMES[axis]}s")
    return entries or None


def _check_units(fit: StoredFit, first: list[str] | None, second: list[str] | None) -> list[Issue]:
    """Check the column ids of both blocks, in a fit with separate scales."""
    if first is None or second is None:
        raise InputError(
            "Columns are on separate scales, so a mean over them all would mix units. Name "
            f"each block's columns, from {quote_list(fit.numeric_ids)}.",
            code="mixed_units",
        )
    ids, labels = {*first, *second}, fit.description.columns
    has_new_column = bool(ids - labels.position.keys())
    if len(ids) > 1 and (has_new_column or has_mixed_units(fit, labels.locate_ids([*ids]))):
        return [MIXED_UNITS]
    return []


def _draw_block_mean(
    fit: StoredFit, extended: ExtendedFit, rows: Array, columns: Array, issues: list[Issue]
) -> Array:
    predictive = extended.predictive
    is_nominal = mask_nominal_columns(fit, columns, issues)
    total = np.zeros(predictive.draw_count)
    if is_nominal.any():
        ones = np.ones(is_nominal.sum())
        total += draw_code_sums(fit, rows, columns[is_nominal], ones, len(total)).sum(axis=0)
    indices = rows, columns[~is_nominal]
    # Average over the longer axis, which is the one that can be subsampled.
    axis = int(len(indices[1]) < len(indices[0]))
    entities = extended.entities[axis][indices[axis]]
    averaged = extended.entities[1 - axis][indices[1 - axis]]
    if len(entities):
        weights = np.full(len(averaged), 1 / len(averaged))
        means = draw_entity_means(predictive, entities, averaged, weights, axis)
        extended.postprocessor.adjust_means(means, axis, indices[axis], indices[1 - axis], weights)
        total += len(averaged) * means.sum(axis=0)
    return total / len(rows) / len(columns)


def estimate_contrast(fit: StoredFit, request: ContrastRequest) -> Cost:
    blocks, (row_count, column_count) = (request.first, request.second), fit.observed.shape
    rows = max(len(block.rows or ()) or row_count for block in blocks)
    columns = max(len(block.columns or ()) or column_count for block in blocks)
    shorter, longer = sorted([rows, columns])
    block_mean = costs.estimate_entity_means(fit, shorter, longer)
    draws = thin_for_averages(fit.predictive, shorter, longer).draw_count
    return Cost(2 * block_mean.seconds, block_mean.bytes).add_costs(
        costs.estimate_new_entities(fit, request, draws),
        costs.estimate_prior_draws(fit, len(request.new_rows) + len(request.new_columns)),
    )


CONTRAST = Query(
    request_model=ContrastRequest,
    reply_model=Contrast,
    compute=compute_contrast,
    estimate_cost=estimate_contrast,
    cost_advice="Name fewer ids",
    tabulate=tabulate_contrast,
    example={"level": 0.95, "p_positive": 1, **EXAMPLE_ESTIMATE},
    has_nested_request=True,
)
