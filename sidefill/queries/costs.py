"""Estimate the cost of exports, and of the steps that queries share, from the fit's sizes.

The rates are CPU seconds and bytes, at the expensive end of the benchmark `service.edges`.
"""

from typing import NamedTuple

import numpy as np

from sidefill.core.predictive.averages import MAX_SAMPLE_GROWTH, count_enumerated, thin_for_averages
from sidefill.core.predictive.conditioning import CONDITIONING_DRAWS
from sidefill.core.predictive.truncated import MAX_TRUNCATED_DRAWS
from sidefill.schemas.predictions import NewEntitiesRequest
from sidefill.stored_fit import StoredFit

_FACTOR_SECONDS = 1.5e-9  # to fetch one draw of one factor
DRAW_SECONDS, _NONLINEAR_DRAW_SECONDS = 8e-9, 1.5e-8  # to compute and summarize a draw of a cell
_NONLINEAR_CELL_SECONDS = 1e-5  # if it is far from normal. Most cells take a tenth of that.
_TERM_DRAW_SECONDS = 3e-8
_TILE_BYTES = 6e7  # of the factors and the draws that a summary holds at once
_ENUMERATED_DRAW_SECONDS = 2e-8  # in the mean of a nonlinear average
_CENSORED_DRAW_SECONDS, _PROJECTION_SECONDS = 1.2e-7, 2e-5  # the latter per constrained cell
_NUMBER_SECONDS, _NUMBER_BYTES = 3e-7, 100  # per number of a response, as an object and as text
_SAMPLED_ENTITIES = 100  # that represent any number of entities on one scale
SAMPLING_SECONDS, SAMPLING_BYTES = 3, 3e8  # of a query that works on a sample of the cells


class Cost(NamedTuple):
    seconds: float
    bytes: float

    def add_costs(self, *others: Cost) -> Cost:
        return Cost(*map(sum, zip(self, *others, strict=True)))


def estimate_response(number_count: float) -> Cost:
    """The cost of serializing a response, excluding its computation."""
    return Cost(_NUMBER_SECONDS * number_count, _NUMBER_BYTES * number_count)


def estimate_summary(fit: StoredFit) -> Cost:
    return estimate_response(fit.singular_values.size + 5 * len(fit.outliers.rows))


def estimate_matrix_block(fit: StoredFit, rows: int, columns: int) -> Cost:
    cells, draws = rows * columns, fit.predictive.draw_count
    if fit.description.context:  # Each cell is then computed separately.
        return estimate_pairs(fit, cells, draws)
    seconds = _estimate_draw_seconds(fit, cells, draws)
    seconds += estimate_fetch_seconds(fit, (rows + columns + cells / 20) * draws)
    seconds += _estimate_postprocessing_seconds(fit, cells, draws)
    scan = estimate_table_scan(fit)
    if not (fit.soft_limits or fit.constraints or fit.categories):
        scan = scan._replace(bytes=scan.bytes / 5)  # The observations are masked, and not copied.
    return Cost(seconds, _TILE_BYTES + 400 * cells).add_costs(scan)


def estimate_imputations(fit: StoredFit, rows: int, count: int) -> Cost:
    cells = rows * fit.observed.shape[1]
    cost = Cost(2e-7 * cells * count + 3e-5 * rows, 110 * cells * count)
    if fit.description.context:
        cost = cost.add_costs(estimate_pairs(fit, cells, 3 * count))
    return cost.add_costs(estimate_table_scan(fit))


def estimate_mice_export(fit: StoredFit, rows: int, block_rows: int, count: int) -> Cost:
    """All imputations are held as text, to be written in the order that mice expects."""
    cells = rows * fit.observed.shape[1] * count
    block = estimate_imputations(fit, min(block_rows, rows), count)
    block_count = -(-rows // block_rows)
    return Cost(block.seconds * block_count + 5e-7 * cells, block.bytes + 60 * cells)


def estimate_draws_export(fit: StoredFit) -> Cost:
    return Cost(2 * SAMPLING_SECONDS, 2 * SAMPLING_BYTES).add_costs(estimate_table_scan(fit))


def estimate_filled_file(fit: StoredFit, file_bytes: int, count: int | None = None) -> Cost:
    """The matrix is summarized in blocks, and two statistics of each cell are kept."""
    rows, columns = fit.observed.shape
    if count:
        copies = Cost(1e-6 * file_bytes * count, (30 + count) * file_bytes)
        return estimate_imputations(fit, rows, count).add_costs(copies)
    seconds = estimate_matrix_block(fit, rows, columns).seconds + 1e-6 * file_bytes
    return Cost(seconds, SAMPLING_BYTES + 56 * rows * columns + 30 * file_bytes)


def count_factors(fit: StoredFit) -> int:
    return fit.predictive.get_entities(0).factor_count


def estimate_fetch_seconds(fit: StoredFit, entity_draws: float) -> float:
    return entity_draws * count_factors(fit) * _FACTOR_SECONDS


def estimate_table_scan(fit: StoredFit) -> Cost:
    """A few passes over the observations and the ids."""
    size = len(fit.observed) + 5 * sum(fit.observed.shape)
    return Cost(1e-7 * size, 30 * size)


def _estimate_draw_seconds(fit: StoredFit, cells: float, draws: int) -> float:
    seconds = draws * _TERM_DRAW_SECONDS * fit.predictive.has_terms
    if fit.predictive.is_linear:
        return cells * (seconds + draws * DRAW_SECONDS)
    return cells * (seconds + draws * _NONLINEAR_DRAW_SECONDS + _NONLINEAR_CELL_SECONDS)


def _estimate_postprocessing_seconds(fit: StoredFit, cells: float, draws: int) -> float:
    """A soft limit adjusts every cell, and constraints the missing cells of their columns."""
    if not (fit.soft_limits or fit.constraints):
        return 0
    seconds = 2 * (_estimate_draw_seconds(fit, 1, draws) + estimate_fetch_seconds(fit, 2 * draws))
    if fit.soft_limits or fit.orders:
        seconds += (MAX_TRUNCATED_DRAWS + 150) * _CENSORED_DRAW_SECONDS
    if fit.soft_limits:
        return cells * seconds
    columns = np.concatenate([system.columns for system in fit.constraints])
    missing_count = (fit.observed.shape[0] - fit.column_ranges[0][columns]).sum()
    return float(min(missing_count, cells)) * (seconds + _PROJECTION_SECONDS)


def estimate_pairs(fit: StoredFit, cells: int, draws: int) -> Cost:
    seconds = _estimate_draw_seconds(fit, cells, draws) + 3e-6 * cells
    seconds += _estimate_postprocessing_seconds(fit, cells, draws)
    return Cost(seconds + estimate_fetch_seconds(fit, 2 * cells * draws), _TILE_BYTES + 550 * cells)


def count_sampled_entities(fit: StoredFit, averaged: int) -> int:
    return min(averaged, _SAMPLED_ENTITIES * len(fit.predictive.links.families))


def estimate_entity_means(fit: StoredFit, entities: int, averaged: int) -> Cost:
    draws = thin_for_averages(fit.predictive, entities, averaged).draw_count
    cells = entities * (1 if fit.predictive.is_linear else count_sampled_entities(fit, averaged))
    seconds = 1 + cells * draws * DRAW_SECONDS
    seconds += estimate_fetch_seconds(fit, (entities + averaged) * draws)
    if not fit.predictive.is_linear and averaged > _SAMPLED_ENTITIES:
        enumerated = averaged * draws
        if not fit.predictive.is_mixture:  # The sample rarely grows past 25 draws of each cell.
            first_pass = count_enumerated(entities)
            second_pass = min(MAX_SAMPLE_GROWTH * first_pass, 25 * averaged)
            enumerated = min(enumerated, first_pass + second_pass)
        seconds += entities * enumerated * _ENUMERATED_DRAW_SECONDS
        seconds += estimate_fetch_seconds(fit, 40 * averaged * draws)  # the clusters' moments
    seconds += _estimate_postprocessing_seconds(fit, entities * averaged, draws)
    return Cost(seconds, SAMPLING_BYTES / 2 + 10 * entities * draws + 2000 * averaged)


def estimate_prior_draws(fit: StoredFit, entities: int) -> Cost:
    """New entities in a joint query each need independent draws of their factors."""
    draws = thin_for_averages(fit.predictive, entities, 1).draw_count
    numbers = entities * draws * count_factors(fit)
    return Cost(1.5e-7 * numbers, 12 * numbers)


def estimate_new_entities(fit: StoredFit, request: NewEntitiesRequest, draws: int) -> Cost:
    cost, (row_labels, column_labels) = Cost(0, 0), fit.description.sides
    for new, labels in ((request.new_rows, row_labels), (request.new_columns, column_labels)):
        is_sparse = any(covariate.kind == "sparse" for covariate in labels.encoding[:1])
        features = min(len(labels.names), 2000) + 600 * (fit.facts.covariates == "kernel")
        entries = sum(map(len, new.values())) if is_sparse else len(new) * len(labels.names)
        seconds = len(new) * (1e-4 + estimate_fetch_seconds(fit, features * draws / 20))
        memory = len(new) * (2000 + 50 * features)
        cost = cost.add_costs(Cost(seconds, memory), Cost(3e-6 * entries, 200 * entries))
    if fit.category_predictive.is_mixture:  # It draws all new rows at once.
        rows = len(request.observed.keys() | request.new_rows.keys())
        numbers = rows * fit.category_predictive.draw_count * (fit.observed.shape[1] + 4)
        cost = cost.add_costs(Cost(2e-7 * numbers, 90 * numbers))
    column_ids = {id_ for cells in request.observed.values() for id_ in cells}
    entities = sum(id_ not in column_labels.position for id_ in column_ids)
    entities += sum(id_ not in row_labels.position for id_ in request.observed)
    values, factors = sum(map(len, request.observed.values())), count_factors(fit)
    entity_seconds = 5e-3 + CONDITIONING_DRAWS * factors**3 * _FACTOR_SECONDS
    value_seconds = CONDITIONING_DRAWS * (2e-8 * factors + 1e-6 * (not fit.predictive.is_linear))
    return cost.add_costs(
        Cost(entities * entity_seconds, 24 * entities * CONDITIONING_DRAWS * factors),
        Cost(values * value_seconds, 100 * values),
    )
