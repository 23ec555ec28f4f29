"""Completed matrices for multiple imputation."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array, compute_thinning_step
from sidefill.core.data import Observations
from sidefill.core.predictive.conditioning import CONDITIONING_DRAWS
from sidefill.core.predictive.imputation import draw_missing_values
from sidefill.core.predictive.mixture import (
    condition_mixture_rows,
    get_imputation_draws,
    impute_categories,
)
from sidefill.errors import InputError
from sidefill.queries.matrices import build_matrix
from sidefill.queries.new_entities.extended_fit import ExtendedFit
from sidefill.queries.postprocessing import PostProcessor
from sidefill.schemas.datasets import Cell
from sidefill.schemas.predictions import NewEntitiesRequest
from sidefill.schemas.queries import ImputationsRequest
from sidefill.stored_fit import StoredFit

_MIXTURE_DRAWS = 16  # among which a new row's imputation is selected


def draw_imputations(
    fit: StoredFit, request: ImputationsRequest, rows: slice = slice(None)
) -> Array:
    """Return count × rows × columns. A row's noise depends only on the seed and its index."""
    (n, q), count, draw_count = fit.observed.shape, request.count, fit.predictive.draw_count
    for axis, size in enumerate((n, q)):
        fit.lacks.require_joint_draws(axis, np.arange(size))
    if count > draw_count:
        raise InputError(
            f"count is {count}, but the fit stored {draw_count} draws. Ask for fewer.",
            code="invalid_argument",
        )
    step = draw_count // count
    step -= compute_thinning_step(step, 1) > step  # Round down to an odd step.
    indices, predictive = np.arange(n)[rows], fit.predictive.thin_draws(step)
    matrix = build_matrix(replace(fit, predictive=predictive), "completed", jointly=True)
    matrix = matrix.select_block(indices, np.arange(q))
    uniforms = np.empty((len(indices), q, count))
    for row, out in zip(indices.tolist(), uniforms, strict=True):
        np.random.default_rng([request.seed, row]).random(out=out)
    assert matrix.observed is not None and matrix.postprocessor is not None
    observed, censored = matrix.postprocessor.add_soft_limits(
        indices, matrix.observed, matrix.censored
    )
    entities, context_pairs = (matrix.rows, matrix.columns), matrix.get_context_pairs()
    values = draw_missing_values(predictive, entities, uniforms, observed, censored, context_pairs)
    if fit.predictive.is_mixture or fit.category_fit_imputes_numbers:
        _copy_mixture_draws(fit, request, indices, observed, values)
    elif fit.categories:
        categories = fit.categories.select_block(indices, np.arange(q))
        impute_categories(
            fit.category_predictive, values, categories, uniforms, request.seed, indices
        )
    if fit.constraints:  # A truncated distribution needs all draws.
        PostProcessor.from_matrix_kind(fit, is_completion=True).adjust_imputations(
            values, indices, uniforms
        )
    return np.ascontiguousarray(values.transpose(2, 0, 1))


def draw_new_rows(
    fit: StoredFit, observed: dict[str, dict[str, Cell]], observations: Observations, seed: int
) -> Array:
    """Return one joint imputation of new rows, for a fit without row covariates.

    `observed` lists every cell of the rows as a request would, and `observations` is its values.
    """
    rng, mixture = np.random.default_rng(seed), fit.category_predictive.limit_draws(_MIXTURE_DRAWS)
    if fit.predictive.is_mixture:
        fit = replace(fit, predictive=mixture)
    elif fit.categories:
        fit = replace(fit, separate_category_predictive=mixture)
    request = NewEntitiesRequest.model_construct(observed=observed)
    extended = ExtendedFit(fit, request, [], jointly=True)
    rows, predictive = extended.locate_ids(0, list(observed), []), extended.predictive
    numeric = observations.select_subset(np.isin(observations.columns, fit.numeric_columns))
    numeric, censored = extended.postprocessor.add_soft_limits(rows, numeric, None)
    uniforms = rng.random((*observations.shape, min(predictive.draw_count, CONDITIONING_DRAWS)))
    entities = extended.entities[0][rows], extended.entities[1]
    values = draw_missing_values(predictive, entities, uniforms, numeric, censored)
    values, uniforms = (
        values[..., [rng.integers(values.shape[2])]],
        rng.random((*observations.shape, 1)),
    )
    if fit.predictive.is_mixture or fit.category_fit_imputes_numbers:
        draws = condition_mixture_rows(mixture, observations, None, seed).imputations
        draws = draws[..., [rng.integers(mixture.draw_count)]]
        if fit.soft_limits:  # The mixture ignores them.
            draws[:, fit.numeric_columns] = np.nan
        values = np.where(np.isnan(draws), values, draws)
    elif fit.categories:
        impute_categories(fit.category_predictive, values, observations, uniforms, seed)
    extended.postprocessor.adjust_imputations(values, rows, uniforms)
    return values[..., 0]


def _copy_mixture_draws(
    fit: StoredFit, request: ImputationsRequest, rows: Array, observed: Observations, out: Array
) -> None:
    """Fill the missing cells of `out` from evenly spaced draws of the mixture's imputations."""
    count, draw_count = request.count, fit.predictive.draw_count
    step, rng = draw_count // count, np.random.default_rng(request.seed)
    draws = step * np.arange(count) + rng.integers(step, size=count) + rng.integers(draw_count)
    cells, values = get_imputation_draws(fit.category_predictive, rows, draws)
    is_missing = np.isnan(observed.to_matrix()[cells.indices])  # not an outlier, and not deduced
    if fit.soft_limits:  # The mixture ignores them.
        is_missing &= np.isin(cells.columns, fit.categorical_columns)
    out[cells.select_subset(is_missing).indices] = values[is_missing]
