"""Numeric queries that name categorical columns.

Text categories are rejected. Integer codes are used at their face value, with a note.
"""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive.mixture import get_imputation_draws
from sidefill.errors import InputError
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Issue
from sidefill.stored_fit import StoredFit


def mask_nominal_columns(fit: StoredFit, columns: Array, issues: list[Issue]) -> Array:
    """Mask the `columns` of integer codes. Raise `InputError` if any holds text categories."""
    is_nominal = np.isin(columns, fit.categorical_columns)
    ids = [fit.description.columns.ids[column] for column in np.unique(columns[is_nominal])]
    if text_ids := [id_ for id_ in ids if id_ in fit.description.categories]:
        raise _build_categorical_error(text_ids)
    if ids:
        issues.append(
            Issue(
                "nominal_codes_as_numbers",
                "warning",
                f"The codes of {quote_list(ids)} are nominal, so their size means little.",
                ("If they are ordered, fit with their family set to ordinal.",),
            )
        )
    return is_nominal


def require_numeric_columns(fit: StoredFit, columns: Array) -> None:
    if len(categorical := np.intersect1d(columns, fit.categorical_columns)):
        raise _build_categorical_error([fit.description.columns.ids[j] for j in categorical])


def draw_code_sums(
    fit: StoredFit, rows: Array, columns: Array, weights: Array, draw_count: int
) -> Array:
    """Return rows × draws of Σⱼ weights[j] · code. A new row takes a random fitted row's codes."""
    observed = fit.categories
    assert observed is not None
    row_count, column_count = observed.shape
    draw_indices = np.arange(draw_count)
    column_weights = np.bincount(columns, weights, column_count)
    weighted_codes = column_weights[observed.columns] * observed.values
    sums = np.zeros((row_count, draw_count))
    sums += np.bincount(observed.rows, weighted_codes, row_count)[:, None]
    missing, codes = get_imputation_draws(
        fit.category_predictive, np.arange(row_count), draw_indices
    )
    np.add.at(sums, missing.rows, column_weights[missing.columns, None] * codes)
    random_rows = np.random.default_rng(0).integers(row_count, size=(len(rows), draw_count))
    return sums[np.where(rows[:, None] < row_count, rows[:, None], random_rows), draw_indices]


def _build_categorical_error(ids: list[str]) -> InputError:
    return InputError(
        f"These columns are categorical, so they have no mean or order: {quote_list(ids)}. Use "
        "predictions for the probabilities of their levels.",
        code="categorical_column",
    )
