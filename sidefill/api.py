"""The functions `sidefill.fit` and `sidefill.impute`."""

import warnings
from collections.abc import Mapping
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd

from sidefill.errors import InputError
from sidefill.exports.frames import (
    build_edits,
    convert_to_pandas,
    edit_pandas_frame,
    edit_polars_frame,
)
from sidefill.exports.imputed_values import FillStatistic, ImputedValues, require_statistic
from sidefill.fitting.validation import build_problem_and_config
from sidefill.ingest.dataset import Description
from sidefill.ingest.frame import list_column_names, read_frame
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.text.formatting import quote_list
from sidefill.queries.imputations import draw_imputations
from sidefill.result.result import Result, fit_locally
from sidefill.schemas.keywords import Options, add_option_signature
from sidefill.schemas.options import FitOptions
from sidefill.schemas.queries import ImputationsRequest
from sidefill.schemas.reading import ReadOptions


@add_option_signature
def fit(
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    reading: Mapping[str, Any] | None = None,
    start_from: Result | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Result:
    """Impute the missing cells of `y` (n×q), given covariates `x` (n×p) and `z` (k×q).

    Each may be a path, a frame, an array or a sparse matrix. `reading` overrides how files are
    parsed. `options` are those of the HTTP API, such as `model`, `bounds` and `seed`.
    `start_from` is a fit of part of the same data, whose options and model selection are reused.
    """
    if not isinstance(start_from, Result | None):
        raise InputError(
            f"start_from must be a Result, not {type(start_from).__name__}.",
            code="invalid_argument",
        )
    fit_options = FitOptions.from_previous(start_from.options if start_from else {}, options)
    dataset = read_dataset(y, x, z, ReadOptions.parse_input(reading or {}))
    return fit_locally(dataset, fit_options, progress, start_from._fit if start_from else None)


@overload
def impute[Frame](
    frame: Frame,
    *,
    statistic: FillStatistic = "mean",
    count: None = None,
    reading: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Frame: ...


@overload
def impute[Frame](
    frame: Frame,
    *,
    statistic: FillStatistic = "mean",
    count: int,
    reading: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> list[Frame]: ...


@add_option_signature
def impute(
    frame: Any,
    *,
    statistic: FillStatistic = "mean",
    count: int | None = None,
    reading: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Any:
    """Return a copy of a pandas or polars frame, with its missing cells imputed.

    Numbers get their means, or with `statistic="median"` values that could occur. Categories get
    their most probable level. With `count`, return a list of that many draws from the posterior
    predictive distribution. Ids and free text are unchanged. `options` are those of `fit`.
    """
    require_statistic(statistic)
    fit_options = FitOptions.parse_input(options).resolve_seed()
    request = None if count is None else ImputationsRequest.parse_input({"count": count})
    pandas_frame = convert_to_pandas(frame)
    if pandas_frame is None:
        raise InputError(
            f"impute takes a pandas or polars DataFrame, not a {type(frame).__name__}. For a file, "
            "use the command `sidefill impute`, and for an array, sidefill.fit.",
            code="invalid_argument",
        )
    dataset = read_frame(pandas_frame, ReadOptions.parse_input(reading or {}))
    observations, description = dataset.problem.observations, dataset.description
    is_missing = np.ones(observations.shape, bool)
    is_missing[observations.indices] = False
    _warn_about_skipped_columns(pandas_frame, description)
    if is_missing.any():
        result = fit_locally(dataset, fit_options, progress)
        _warn_about_outliers(result)
        description = result._fit.description
        notes = [*dict.fromkeys(result.notes + result.verdict.reasons)]
        imputations = _compute_imputations(result, statistic, request)
    else:
        build_problem_and_config(dataset, fit_options)  # raises for invalid options
        notes = description.notes
        imputations = [ImputedValues(np.empty(0))] * (count or 1)
    completed_frames = []
    for imputation in imputations:
        changes = list(build_edits(pandas_frame, is_missing, imputation, description))
        if frame is pandas_frame:
            completed = edit_pandas_frame(frame, changes)
            completed.attrs["notes"] = list(notes)
        else:
            completed = edit_polars_frame(frame, changes)
        completed_frames.append(completed)
    return completed_frames[0] if count is None else completed_frames


def _compute_imputations(
    result: Result, statistic: FillStatistic, request: ImputationsRequest | None
) -> list[ImputedValues]:
    if request is None:
        return [ImputedValues.from_fit(result._fit, statistic)]
    request = request.model_copy(update={"seed": result.options["seed"]})
    return [ImputedValues(matrix) for matrix in draw_imputations(result._fit, request)]


def _warn_about_outliers(result: Result) -> None:
    """`impute` returns no result to inspect, and a `good` verdict raises no `TrustWarning`."""
    for issue in result.issues:
        if issue.code == "outliers_excluded" and result.verdict.trust == "good":
            warnings.warn(str(issue), stacklevel=3)


def _warn_about_skipped_columns(frame: pd.DataFrame, description: Description) -> None:
    has_missing = dict(zip(list_column_names(frame), frame.isna().any(), strict=True))
    fitted_names = description.columns.position
    if names := [name for name in has_missing if has_missing[name] and name not in fitted_names]:
        warnings.warn(
            f"These columns were not imputed: {quote_list(names)}. Ids, free text, and columns "
            "that are empty, dropped or of one level are skipped. To treat a column as "
            "categorical, name it in the reading option categories.",
            stacklevel=3,
        )
