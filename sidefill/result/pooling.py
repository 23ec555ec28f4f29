"""Combine the analyses of several imputations by Rubin's rules."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sidefill.errors import InputError
from sidefill.queries.matrices import require_level


def pool(
    estimates: Iterable[Any],
    variances: Iterable[Any] | None = None,
    *,
    df: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Pool one analysis of each imputation, with Barnard and Rubin's (1999) degrees of freedom.

    Give fitted statsmodels results, or else each analysis's estimates and their variances, which
    are squared standard errors or covariance matrices. `df` is the degrees of freedom that complete
    data would have. It defaults to the results' `df_resid_inference` or `df_resid`, or else to
    infinity.

    Each term gets its `estimate`, `se`, `df`, `lower`, `upper`, `p_value` and `fmi`, the fraction
    of missing information.
    """
    require_level(level)
    analyses = _split_analyses(estimates, "estimates")
    if len(analyses) < 2:
        raise _build_error("Pooling needs the analyses of at least 2 imputations.")
    if variances is None:
        if not all(hasattr(result, "params") and hasattr(result, "bse") for result in analyses):
            raise _build_error("Give fitted statsmodels results, or estimates and their variances.")
        if df is None:
            df = min(map(_get_complete_data_df, analyses))
        variances = [result.bse**2 for result in analyses]
        analyses = [result.params for result in analyses]
    if df is not None and not df > 0:
        raise _build_error(f"df must be above 0, but is {df}.")
    values = _stack_analyses(analyses, "estimates")
    diagonals = [
        _extract_diagonal(variance, np.shape(analyses[0]))
        for variance in _split_analyses(variances, "variances")
    ]
    within = _stack_analyses(diagonals, "variances")
    if within.shape != values.shape:
        raise _build_error(
            f"The estimates have the shape {values.shape}, but the variances {within.shape}."
        )
    is_named = not any(isinstance(frame.columns, pd.RangeIndex) for frame in (values, within))
    if is_named and {*within.columns} != {*values.columns}:
        raise _build_error("The estimates and the variances name different terms.")
    if (within.to_numpy() < 0).any():
        raise _build_error("A variance is below 0. Give squared standard errors.")
    within = within[values.columns] if is_named else within.set_axis(values.columns, axis=1)
    return _apply_rubins_rules(values, within, np.inf if df is None else df, level)


def _apply_rubins_rules(
    values: pd.DataFrame, within: pd.DataFrame, complete_df: float, level: float
) -> pd.DataFrame:
    """`values` and `within`, their variances, are imputations × terms."""
    count, estimate = len(values), values.mean().to_numpy()
    between = (1 + 1 / count) * values.var(ddof=1).to_numpy()
    total = within.mean().to_numpy() + between
    se = np.sqrt(total)
    with np.errstate(divide="ignore", invalid="ignore"):
        between_fraction = np.where(total > 0, between / total, 0)
        observed_df = np.inf
        if np.isfinite(complete_df):
            observed_df = (complete_df + 1) / (complete_df + 3) * complete_df
            observed_df *= 1 - between_fraction
        df = 1 / (between_fraction**2 / (count - 1) + 1 / observed_df)
        p_value = 2 * special.stdtr(df, -np.abs(estimate / se))
        half_width = se * special.stdtrit(df, (1 + level) / 2)
    columns = {
        "estimate": estimate,
        "se": se,
        "df": df,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p_value": p_value,
        "fmi": between_fraction + (1 - between_fraction) * 2 / (df + 3),
    }
    return pd.DataFrame(columns, values.columns)


def _split_analyses(analyses: Any, parameter: str) -> list[Any]:
    """A frame has a row for each imputation."""
    if isinstance(analyses, pd.DataFrame):
        return [row for _, row in analyses.iterrows()]
    if not np.iterable(analyses) or isinstance(analyses, str | Mapping):
        raise _build_error(f"Give the {parameter} as a list, with an entry for each imputation.")
    return list(analyses)


def _get_complete_data_df(result: Any) -> float:
    """With cluster-robust errors, `df_resid_inference` counts clusters rather than rows."""
    df = getattr(result, "df_resid_inference", None)
    return float(getattr(result, "df_resid", np.inf) if df is None else df)


def _extract_diagonal(variance: Any, estimate_shape: tuple[int, ...]) -> Any:
    """A square array with the estimates' own shape holds variances, not covariances."""
    shape = np.shape(variance)
    if len(shape) != 2 or shape[0] != shape[1] or shape == estimate_shape:
        return variance
    index = variance.index if isinstance(variance, pd.DataFrame) else None
    return pd.Series(np.diag(variance), index)


def _convert_to_series(analysis: Any, parameter: str) -> pd.Series[float]:
    if isinstance(analysis, pd.DataFrame):  # a column for each equation, as in a multinomial model
        analysis = analysis.unstack()
    try:
        is_named = isinstance(analysis, pd.Series | Mapping)
        return pd.Series(analysis if is_named else np.ravel(analysis), dtype=float)
    except TypeError, ValueError:
        type_name = type(analysis).__name__
        raise _build_error(f"The {parameter} must be numbers, not {type_name}.") from None


def _stack_analyses(analyses: list[Any], parameter: str) -> pd.DataFrame:
    """Return a frame of imputations × terms."""
    rows = [_convert_to_series(analysis, parameter) for analysis in analyses]
    terms = rows[0].index if rows else pd.RangeIndex(0)
    for number, row in enumerate(rows, start=1):
        if row.index.has_duplicates or {*row.index} != {*terms}:
            raise _build_error(
                f"The {parameter} of analysis {number} repeat a term, or have other terms than the "
                "first's. Fit the same model to each imputation."
            )
        if not np.isfinite(row).all():
            term = row.index[int(np.argmin(np.isfinite(row)))]
            raise _build_error(
                f"The {parameter} of analysis {number} have no finite value for {term!r}."
            )
    return pd.DataFrame([row.reindex(terms).to_numpy() for row in rows], columns=terms)


def _build_error(message: str) -> InputError:
    return InputError(message, code="invalid_argument")
