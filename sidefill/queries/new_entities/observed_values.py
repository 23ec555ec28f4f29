"""Parse and check `observed`, the values that a request gives for its new entities."""

import numpy as np

from sidefill.core import thresholds
from sidefill.core.data import EXACT, Observations
from sidefill.core.families.registry import FAMILIES
from sidefill.errors import InputError
from sidefill.ingest.text.formatting import format_label, quote_list, quote_text
from sidefill.ingest.text.labels import normalize_level
from sidefill.ingest.text.tokens import (
    BINARY_INITIALS,
    BINARY_LEVELS,
    MAX_MAGNITUDE,
    Kind,
    parse_token,
)
from sidefill.issues import Issue
from sidefill.queries.common import orient_pair
from sidefill.schemas.datasets import Cell
from sidefill.schemas.predictions import CovariatesById
from sidefill.schemas.reading import TableOptions
from sidefill.stored_fit import StoredFit

MAX_NEW_ENTITIES = 2000
_MAX_LISTED_VALUES = 3

type EntityValues = dict[str, dict[str, tuple[float, int]]]
"""By new entity id, then by fitted id on the other axis: a value and its relation, e.g. BELOW."""


def group_by_new_entity(
    observed: dict[str, dict[str, Cell]], fit: StoredFit, new_entities: list[CovariatesById]
) -> list[EntityValues]:
    """Return the values of the new rows and of the new columns. An entity may have none."""
    values: list[EntityValues] = [{}, {}]
    labels = fit.description
    options = TableOptions.model_validate(fit.reading.get("y", {}))
    missing_codes = set(map(normalize_level, options.missing or []))
    for row, cells in observed.items():
        is_new_row = row in new_entities[0] or row not in labels.rows.position
        if not cells and row not in labels.rows.position:
            values[0][row] = {}
        for column, cell in cells.items():
            is_new_column = column in new_entities[1] or column not in labels.columns.position
            column_codes = set(map(normalize_level, (options.missing_in or {}).get(column, [])))
            has_value = not _is_missing_value(cell, missing_codes | column_codes)
            if is_new_row != is_new_column:
                new_id, fitted_id = orient_pair(is_new_column, row, column)
                entity_values = values[is_new_column].setdefault(new_id, {})
                if cell is not None and has_value:
                    entity_values[fitted_id] = _parse_value(cell, fit, options, row, column)
            elif has_value:
                cause = (
                    "the fit knows neither. The row or the column must be a fitted one."
                    if is_new_row
                    else "the fit knows both, and takes values only on new rows and columns. Add "
                    "the value to the table, and fit again."
                )
                raise InputError(
                    f"{format_cell_location(row, column)}: {cause}", code="invalid_argument"
                )
    count = sum(bool(cells) for entities in values for cells in entities.values())
    if count > MAX_NEW_ENTITIES:
        raise InputError(
            f"observed has {count:,} new rows and columns. Ask for {MAX_NEW_ENTITIES:,} at a time.",
            code="invalid_argument",
        )
    return values


def check_value_ranges(fit: StoredFit, values: list[EntityValues]) -> list[Issue]:
    """Warn of values outside the fitted range by more than its width, such as a code of −99.

    The range is the column's if that has enough values, and otherwise the table's.
    """
    counts, lows, highs = fit.column_ranges
    table_range = lows.min(), highs.max()
    ranges = {
        fit.description.columns.ids[j]: (lows[j], highs[j])
        for j in np.flatnonzero((counts >= thresholds.MIN_COLUMN_VALUES) & (lows < highs))
    }
    # On separate scales, a new column defines its own range.
    new_columns = {} if fit.predictive.has_separate_scales else values[1]
    extremes = []
    for axis, entities in enumerate((drop_categorical_values(values[0], fit), new_columns)):
        for new_id, cells in entities.items():
            for fitted_id, (value, relation) in cells.items():
                row, column = orient_pair(axis, new_id, fitted_id)
                low, high = table_range if axis else ranges.get(column, table_range)
                if relation == EXACT and not 2 * low - high <= value <= 2 * high - low:
                    extremes.append(
                        f"{value:g} in row {quote_text(row)}, column {quote_text(column)}"
                    )
    if not extremes:
        return []
    if len(extremes) > _MAX_LISTED_VALUES:
        extremes = [*extremes[:_MAX_LISTED_VALUES], "and more"]
    return [
        Issue(
            "extreme_new_values",
            "warning",
            f"observed has values far outside the fitted range: {'; '.join(extremes)}.",
            ("Check their units, and that none is a missing-value code.",),
        )
    ]


def drop_categorical_values(rows: EntityValues, fit: StoredFit) -> EntityValues:
    categorical_ids = {fit.description.columns.ids[column] for column in fit.categorical_columns}
    return {
        row: {column: value for column, value in cells.items() if column not in categorical_ids}
        for row, cells in rows.items()
    }


def to_observations(rows: EntityValues, fit: StoredFit) -> Observations:
    position = fit.description.columns.position
    records = [
        (row_index, position[column], value, relation)
        for row_index, cells in enumerate(rows.values())
        for column, (value, relation) in cells.items()
    ]
    i, j, values, relations = np.array(records).reshape(-1, 4).T
    shape = len(rows), len(position)
    return Observations.from_arrays(i, j, values, shape, censored=relations.astype(np.int8))


def format_cell_location(row: str, column: str) -> str:
    return f"observed, row {quote_text(row)}, column {quote_text(column)}"


def _is_missing_value(cell: Cell, missing_codes: set[str]) -> bool:
    if cell is None or (isinstance(cell, str) and parse_token(cell).kind <= Kind.MISSING):
        return True
    return bool(missing_codes) and normalize_level(cell) in missing_codes


def _parse_value(
    cell: str | float, fit: StoredFit, options: TableOptions, row: str, column: str
) -> tuple[float, int]:
    """Parse `cell` as the values of Y were parsed. Return the value and its relation."""
    levels = _get_levels(fit, column)
    if isinstance(cell, str) and cell in fit.description.categories.get(column, ()):
        return levels.index(cell), EXACT
    family = fit.facts.family
    family = family if isinstance(family, str) else family.get(column, "")
    codes = {normalize_level(level): code for code, level in enumerate(levels)}
    if not levels and family in FAMILIES and FAMILIES[family].is_binary:
        codes = BINARY_LEVELS | BINARY_INITIALS
    if (levels or isinstance(cell, str)) and (key := normalize_level(cell)) in codes:
        return codes[key], EXACT
    token = parse_token(format_label(cell).strip())
    # In JSON a point is the decimal mark, so the table's mark applies only to other text.
    is_comma = options.decimal == "," and "," in str(cell)
    value, relation = token.get_value("," if is_comma else "."), token.relation
    unit = "%" if options.percent and token.unit == "%" else fit.description.units.get(column)
    value = value if token.unit in ("", unit) else np.nan
    # Among levels such as 1, 2 and 3+, a number is a level and never a level's code.
    requires_level = column in fit.description.categories or any(
        Kind.INTEGER <= parse_token(level).kind <= Kind.CENSORED for level in levels
    )
    if requires_level or not abs(value) <= MAX_MAGNITUDE:
        expected = (
            f"one of the levels {quote_list(levels)}"
            if levels
            else "a number, or a limit like <0.01"
        )
        location = format_cell_location(row, column)
        raise InputError(
            f"{location} holds {quote_text(format_label(cell))}. Give {expected}.",
            code="invalid_argument",
        )
    return value, relation


def _get_levels(fit: StoredFit, column: str) -> list[str]:
    """On a shared scale, a new column has the levels of the table."""
    levels = fit.description.levels
    if column in fit.description.categories:
        return fit.description.categories[column]
    if column in fit.description.columns.position or fit.predictive.has_separate_scales:
        return levels.get(column, [])
    return next(iter(levels.values()), [])
