"""Infer a table's purpose and its ranked axis from its roles, headers and families."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from sidefill.core.families.gaussian import Gaussian
from sidefill.core.families.interface import Family
from sidefill.core.predictive import Covariates
from sidefill.ingest.nouns import is_yield, list_id_headers
from sidefill.ingest.text.headers import get_meaning
from sidefill.queries.effects.terms import REFERENCE_LEVEL_NAMES
from sidefill.queries.time_axis import find_time_axis
from sidefill.schemas.results import Purpose
from sidefill.stored_fit import StoredFit

_TOPICS = {
    "choose": "which are best",
    "explain": "what drives the values",
    "fill": "the missing values",
}
_MAX_RATINGS_DENSITY = 0.7  # A denser table of ordinal scores is more probably a survey.
_MAX_INSPECTED_COVARIATES = 50


class ResolvedPurpose(NamedTuple):
    name: Purpose
    reason: str


def resolve_purpose(fit: StoredFit, override: str | None = None) -> ResolvedPurpose:
    purpose, evidence = next(_iterate_evidence(fit))
    if (explicit := override or fit.options.get("purpose", "auto")) not in ("auto", purpose):
        purpose, evidence = cast("Purpose", explicit), "that was requested"
    reason = f"The focus is on {_TOPICS[purpose]} (purpose: {purpose}), because {evidence}."
    return ResolvedPurpose(purpose, reason)


def infer_ranked_axis(fit: StoredFit) -> int:
    """Return the rows' axis, unless the columns are the candidates or the rated items."""
    rows, columns = (noun.kind for noun in fit.names.sides)
    if not fit.facts.shares_a_unit or rows in ("candidate", "item") or columns == "rater":
        return 0
    if rows == "rater" or columns in ("candidate", "item"):
        return 1
    return int(not (rows or columns or fit.description.context) and _has_sparse_ratings(fit))


def _iterate_evidence(fit: StoredFit) -> Iterator[tuple[Purpose, str]]:
    """Yield each purpose that the data suggest with its reason, in order of precedence."""
    description, names = fit.description, fit.names
    has_covariates = Covariates(fit.predictive, 0).are_named or bool(description.context)
    if fit.categories:
        yield "fill", "the table is a data frame with categorical columns"
    if fit.observed.shape[0] < 2:
        yield "fill", "there is only one row"
    family = _get_common_family(fit)
    for noun in reversed(names.sides) if names.row.kind == "rater" else names.sides:
        if noun.kind in ("candidate", "rater", "item"):
            yield "choose", f"the table is about {noun.plural}"
    if _has_treatment(fit):
        yield "explain", "the table compares treatments"
    if names.value and is_yield(names.value):
        yield "choose", "the values are yields"
    time = find_time_axis(fit)
    has_visits = any(get_meaning(header) == "time" for header in list_id_headers(description, 1))
    if has_visits or (time and time.name != "year"):
        yield "explain", "the values are time series"
    if family.is_count or description.exposure:
        yield "explain", "the values are counts"
    for noun in names.sides:
        if noun.kind == "feature":
            yield "explain", f"the table is about {noun.plural}"
    if _has_sparse_ratings(fit):
        yield "choose", "the values are ratings"
    if (family.is_binary or family.is_rating) and has_covariates:
        yield "explain", f"the values are scores, and the {names.row.plural} have covariates"
    has_mixed_units = not (fit.facts.shares_a_unit or description.columns.find_part("trait"))
    if has_mixed_units or names.row.kind == "individual" or fit.predictive.is_mixture:
        reason = "the columns differ in units" if has_mixed_units else "the table is a data frame"
        if has_covariates:
            yield "explain", f"{reason}, and there are covariates"
        yield "fill", reason
    yield "choose", f"the {names.column.plural} appear to measure the same quantity"


def _get_common_family(fit: StoredFit) -> Family:
    """Return the numeric columns' family, or the Gaussian if they have several."""
    return fit.families[0] if len({family.name for family in fit.families}) == 1 else Gaussian()


def _has_sparse_ratings(fit: StoredFit) -> bool:
    row_count, column_count = fit.observed.shape
    density = len(fit.observed) / (row_count * column_count)
    return _get_common_family(fit).is_rating and density < _MAX_RATINGS_DENSITY


def _has_treatment(fit: StoredFit) -> bool:
    factors: list[Any] = list(fit.description.context)
    for labels in fit.description.sides:
        factors += labels.encoding[:_MAX_INSPECTED_COVARIATES]
    controls = {*REFERENCE_LEVEL_NAMES} - {"check", "none", "no", "false"}
    return any(
        get_meaning(factor.name) == "treatment" or controls & {*map(str.lower, factor.levels)}
        for factor in factors
    )
