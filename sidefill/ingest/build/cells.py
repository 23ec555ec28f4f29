"""Convert cells to numbers, dates or levels. Every value, covariate and context passes here."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.factors import Factor
from sidefill.ingest.pool import MASKED_CELL, CellPool
from sidefill.ingest.reporting import Suggestion, can_set_options, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text import dates
from sidefill.ingest.text.formatting import create_default_ids, quote_list, quote_text
from sidefill.ingest.text.labels import (
    find_labels,
    normalize_case,
    normalize_level,
    normalize_spaces,
    normalize_spelling,
)
from sidefill.ingest.text.tokens import MAX_MAGNITUDE, Kind, parse_token


def mask_missing_codes(
    table: RawTable,
    schema: ReadSchema,
    column_codes: Array | None = None,
    column_ids: Sequence[str] = (),
) -> RawTable:
    """Apply `missing`, and `missing_in` by header or by the cells' `column_ids`."""
    if not (schema.missing or any((schema.missing_in or {}).values())):
        return table
    is_code = _match_codes(table.pool, schema.missing or [], schema, False)[table.cells]
    names_by_codes = defaultdict(list)
    for name, codes in (schema.missing_in or {}).items():
        names_by_codes[tuple(codes)].append(name)
    for spellings, names in names_by_codes.items():
        is_selected = np.isin(table.headers or create_default_ids(table.shape[1]), names)
        if column_codes is not None:
            is_selected = is_selected | np.isin(column_ids, names)[column_codes]
        is_code |= is_selected & _match_codes(table.pool, spellings, schema, True)[table.cells]
    return replace(table, cells=np.where(is_code, np.int32(MASKED_CELL), table.cells))


def _match_codes(
    pool: CellPool, codes: Sequence[str], schema: ReadSchema, ignore_case: bool
) -> Array:
    tokens = [parse_token(code) for code in codes if "," not in code]
    numbers = [token.point_value for token in tokens if token.kind <= Kind.NUMBER]
    is_code = np.isin(pool.get_values(schema.decimal), numbers) & (pool.tokens.relations == 0)
    is_code[pool.find_texts(codes, ignore_case)] = True
    is_code[pool.find_texts(schema.zeros or [])] = False
    return is_code


def parse_numbers(table: RawTable, schema: ReadSchema, allow_censored: bool = False) -> Array:
    """Return NaN for a cell that is missing or not a number."""
    tokens, values = table.pool.tokens, table.pool.get_values(schema.decimal).copy()
    if not schema.percent:
        values[[entry for entry, unit in tokens.units.items() if unit == "%"]] = np.nan
    if not allow_censored:
        values[tokens.relations != 0] = np.nan
    values[table.pool.find_texts(schema.zeros or [])] = 0
    is_too_large = (values > MAX_MAGNITUDE) | (values < -MAX_MAGNITUDE)
    if is_too_large.any():
        expected = f"a finite number below {MAX_MAGNITUDE:g} in size"
        advice = ". If it is missing, leave it empty" if can_set_options() else ""
        table.reject_cells(is_too_large[table.cells], expected + advice)
    return values[table.cells]


def mask_unparsed(table: RawTable, numbers: Array) -> Array:
    return np.isnan(numbers) & (table.kinds > Kind.MISSING)


def require_numbers(table: RawTable, schema: ReadSchema, expected: str = "a number") -> Array:
    numbers = parse_numbers(table, schema)
    table.reject_cells(mask_unparsed(table, numbers), expected)
    return numbers


def find_units(
    table: RawTable, column_codes: Array, names: Sequence[str], known: dict[str, str] | None = None
) -> dict[str, str]:
    """Return each column's unit, which must be unique, and equal any `known` unit."""
    units_by_entry, units = table.pool.tokens.units, dict[str, str]()
    if not units_by_entry:
        return units
    factor = Factor.from_labels(list(units_by_entry.values()))
    unit_codes = np.full(len(table.pool.tokens.kinds), -1)
    unit_codes[list(units_by_entry)] = factor.codes
    has_unit = (cell_units := unit_codes[table.cells]) >= 0
    columns = np.broadcast_to(column_codes, table.shape)[has_unit]
    for key in np.unique(columns * len(factor.levels) + cell_units[has_unit]).tolist():
        name, unit = names[key // len(factor.levels)], factor.levels[key % len(factor.levels)]
        first = units.setdefault(name, (known or {}).get(name, unit))
        if first.removesuffix("s") != unit.removesuffix("s"):
            raise create_error(
                "mixed_units",
                f"{quote_text(name)} has values in {quote_text(unit)}, beside others "
                f"{f'in {quote_text(first)}' if first else 'with no unit'}. Use one unit.",
            )
    return units


def read_factor(
    table: RawTable, column: int, schema: ReadSchema, fill_down: bool = False
) -> Factor:
    """Return a column's labels, with an empty level for its missing cells."""
    codes, entries = table.factorize_column(column, fill_down and schema.fill_down)
    labels, kinds = table.pool.get_labels(entries), table.pool.tokens.kinds[entries]
    literal = schema.not_missing or []
    for index, (label, kind) in enumerate(zip(labels, kinds.tolist(), strict=True)):
        if kind == Kind.MISSING and not (label in literal or "*" in literal):
            labels[index] = ""
        elif kind == Kind.NUMBER and label.lower() in ("true", "false"):
            labels[index] = label.upper()
    return Factor(codes, labels).map_levels(labels)


def merge_spellings(
    factor: Factor,
    name: str,
    schema: ReadSchema,
    must_differ: Callable[[list[int]], bool] = lambda _codes: False,
) -> Factor:
    """Merge each group of levels that differ only in spelling, under the most frequent one."""
    by_case = schema.explicit.match == "case" and schema.name == "y"
    normalize = normalize_spelling if schema.should_merge_labels else normalize_spaces
    keys = list(map(normalize_case if by_case else normalize, factor.levels))
    if len(set(keys)) == len(keys):
        return factor
    groups, labels, counts = defaultdict(list), list(factor.levels), factor.count_levels()
    for code, key in enumerate(keys):
        groups[key].append(code)
    merged, distinct = list[str](), list[str]()
    for codes in (codes for codes in groups.values() if len(codes) > 1):
        spellings = sorted(labels[code] for code in codes)
        if not by_case and schema.should_merge_labels and must_differ(codes):
            distinct += spellings
            continue
        merged += spellings
        _, canonical = min((-counts[code], labels[code]) for code in codes)
        for code in codes:
            labels[code] = canonical
    if merged and (by_case or schema.should_merge_labels):
        message = f"in {quote_text(name)}, these spellings are merged: {quote_list(merged)}."
        is_inferred = not by_case and schema.explicit.merge_labels is None
        suggestion = Suggestion("Do they differ?", "merge_labels", False) if is_inferred else None
        report_issue("merged_labels", message, suggestion)
    if distinct and not schema.is_stored:
        report_issue(
            "similar_labels",
            f"in {quote_text(name)}, {quote_list(distinct)} look alike, but occur side by side, "
            "and so stay separate.",
            Suggestion("Are they the same?", "match", "case"),
        )
    return factor.map_levels(labels)


def extend_levels(known: list[str], factor: Factor) -> tuple[list[str], Array]:
    """Return `known` followed by any new levels, and each cell's index in those, or NaN."""
    indices = np.array(find_labels(factor.levels, known))
    if (indices < 0).any():
        indices = np.where(indices < 0, find_labels(factor.levels, known, normalize_level), indices)
    levels, codes = list(known), np.full(len(indices) + 1, np.nan)
    for code, (label, index) in enumerate(zip(factor.levels, indices.tolist(), strict=True)):
        if label and index < 0:
            codes[code] = len(levels)
            levels.append(label)
        elif label:
            codes[code] = index
    return levels, codes[factor.codes]


def resolve_day_first(labels: Collection[str], name: str, day_first: bool | None) -> bool:
    if day_first is None and (day_first := dates.infer_day_first(labels)) is None:
        raise create_error(
            "ambiguous_date",
            f"in {quote_text(name)}, dates such as {quote_text(max(labels))} could have the day "
            "or the month first.",
            Suggestion("Is the day first?", "day_first", True, False),
        )
    return day_first


def read_calendar_days(table: RawTable, column: int, schema: ReadSchema) -> Array:
    """Return the day of each timestamp, which is a date or seconds or milliseconds since 1970."""
    if table.kind_counts[column, Kind.DATE]:
        return np.floor(require_dates(table, column, schema))
    times = require_numbers(table.take_columns([column]), schema, "a timestamp")[:, 0]
    return np.floor(times / np.where(np.abs(times) > 1e11, 86_400_000, 86_400))


def require_dates(table: RawTable, column: int, schema: ReadSchema) -> Array:
    """Return a column's days since 1970, with NaN where it is missing."""
    codes, labels = read_factor(table, column, schema.update(not_missing=None))
    day_first = resolve_day_first(labels, str(table.get_key(column)), schema.day_first)
    days = dates.parse_dates(labels, day_first, schema.min_year)
    is_invalid = np.isnan(days) & np.not_equal(labels, "")
    table.reject_cells(is_invalid[codes], "a date like 2024-12-31", column)
    return days[codes]
