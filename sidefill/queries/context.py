"""Encode the `context` of a request as the context of the observations was encoded."""

import re

import numpy as np

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.dataset import ContextColumn
from sidefill.ingest.text.dates import is_date, parse_dates
from sidefill.ingest.text.formatting import format_id, format_label, quote_list, quote_text
from sidefill.ingest.text.labels import parse_position
from sidefill.ingest.text.tokens import BINARY_LEVELS, MAX_MAGNITUDE
from sidefill.issues import Issue
from sidefill.schemas.datasets import Cell
from sidefill.schemas.predictions import NewEntitiesRequest, PredictionRequest
from sidefill.stored_fit import StoredFit

_INTEGER = re.compile(r"[0-9]+(\.0*)?")
_BOOLEANS = BINARY_LEVELS | {"false": 0, "true": 1}


def encode_context(
    fit: StoredFit, requested: dict[str, list[Cell]], cell_count: int, issues: list[Issue]
) -> Array:
    """Return cells × context fields, with NaN wherever `requested` gives no value."""
    fields = fit.description.context
    names = [field.name for field in fields]
    if unknown := [name for name in requested if name not in names]:
        known = f"It has {quote_list(names)}." if names else "It has none."
        raise InputError(
            f"The fit's context does not have {quote_list(unknown)}. {known}",
            code="invalid_argument",
        )
    covariates = [field.name for field in fields if field.role == "covariate"]
    if averaged := [name for name in covariates if name not in requested]:
        issues.append(
            Issue(
                "context_averaged",
                "info",
                f"These are at the average of {quote_list(averaged)}.",
                ("For other values, give context.",),
            )
        )
    context = np.full((cell_count, len(fields)), np.nan)
    day_first = fit.reading.get("y", {}).get("day_first")
    for index, field in enumerate(fields):
        if (entries := requested.get(field.name)) is None:
            continue
        if len(entries) != cell_count:
            raise InputError(
                f"context has {len(entries):,} entries for {quote_text(field.name)}, and there are "
                f"{cell_count:,} cells. Give one for each, with null where it is unknown.",
                code="invalid_argument",
            )
        if field.levels:
            context[:, index] = _encode_levels(field, entries, issues)
        else:
            context[:, index] = _encode_numbers(field, entries, day_first)
    # Each group is nested in the groups before it.
    groups = [field.name for field in fields if field.role == "group"]
    innermost = max((depth for depth, name in enumerate(groups) if name in requested), default=0)
    if missing := [name for name in groups[:innermost] if name not in requested]:
        raise InputError(
            f"{quote_text(groups[innermost])} is nested in {quote_list(missing)}, so context "
            "needs both.",
            code="invalid_argument",
        )
    return context


def _encode_levels(field: ContextColumn, entries: list[Cell], issues: list[Issue]) -> Array:
    codes = {level: code for code, level in enumerate(field.levels)}
    # A data frame holds the level "01" as the number 1.
    aliases = {
        format_label(float(level)): level for level in field.levels if _INTEGER.fullmatch(level)
    }
    encoded = np.full(len(entries), np.nan)
    for index, entry in enumerate(entries):
        if entry is not None:
            label = format_id(entry)
            level = label if label in codes else aliases.get(label, label)
            encoded[index] = codes.setdefault(level, len(codes))
    if new := list(codes)[len(field.levels) :]:
        issues.append(
            Issue(
                "new_context_levels",
                "notice",
                f"These levels of {quote_text(field.name)} are new to the fit: {quote_list(new)}.",
            )
        )
    return encoded


def _encode_numbers(field: ContextColumn, entries: list[Cell], day_first: bool | None) -> Array:
    from sidefill.ingest.build.cells import resolve_day_first  # It imports pandas.

    labels = [None if entry is None else format_id(entry) for entry in entries]
    distinct = [label for label in dict.fromkeys(labels) if label is not None]
    values = {label: _parse_number(label, field) for label in distinct}
    if field.role == "covariate" and (dates := list(filter(is_date, distinct))):
        days = parse_dates(dates, resolve_day_first(dates, field.name, day_first))
        values |= zip(dates, days, strict=True)
    for label, value in values.items():
        if not abs(value) <= MAX_MAGNITUDE or (field.role == "exposure" and value <= 0):
            expected = "a number above 0" if field.role == "exposure" else "a number"
            raise InputError(
                f"context has {quote_text(label)} for {quote_text(field.name)}. Give {expected}.",
                code="invalid_argument",
            )
    return np.array([np.nan if label is None else values[label] for label in labels], float)


def _parse_number(label: str, field: ContextColumn) -> float:
    try:
        return float(label)
    except ValueError:
        if field.role == "position":
            return parse_position(label)
        return _BOOLEANS.get(label.lower(), np.nan)


def collect_new_exposures(fit: StoredFit, request: NewEntitiesRequest) -> dict[str, float]:
    """Return each new row's exposure, from its covariates or else from the context of its cells."""
    from sidefill.ingest.new_entities import name_covariates  # It imports pandas.

    if (name := fit.description.exposure) is None:
        return {}
    labels = fit.description.rows
    entries = {id_: name_covariates(row, labels).get(name) for id_, row in request.new_rows.items()}
    if isinstance(request, PredictionRequest):
        for id_, entry in zip(map(str, request.rows), request.context.get(name, ()), strict=False):
            if entries.get(id_) is None and id_ not in labels.position:
                entries[id_] = entry
    known = {id_: entry for id_, entry in entries.items() if entry is not None}
    values = _encode_numbers(ContextColumn(name=name, role="exposure"), [*known.values()], None)
    return dict(zip(known, values.tolist(), strict=True))


def build_exposure_context(fit: StoredFit, exposures: Array) -> Array:
    """Return exposures × context fields, which is NaN except for the exposure."""
    is_exposure = [field.role == "exposure" for field in fit.description.context]
    return np.where(is_exposure, exposures[:, None], np.nan)
