"""Infer how a table writes values: its decimal mark, percent signs, placeholders and years."""

import re

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text import genotypes
from sidefill.ingest.text.dates import infer_min_year
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.tokens import Kind, mask_values, match_texts

_NOT_DETECTED = re.compile(r"(?i)n[./ ]*d\.?")


def infer_number_format(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """`table` has the columns that share one format. Categories contribute only placeholders."""
    if not table.has_text:
        return schema
    categories = {j for j in map(table.find_column, schema.categories or []) if j is not None}
    numeric = table.drop_columns(categories)
    schema = infer_decimal(numeric, _infer_percent(numeric, schema))
    if schema.missing is None:
        schema = _infer_placeholders(table, categories, schema)
    entries = np.flatnonzero(numeric.is_entry_used[: len(table.pool.texts)])
    dates = table.pool.get_labels(entries[table.pool.tokens.kinds[entries] == Kind.DATE][:10_000])
    if schema.min_year is None and (year := infer_min_year(dates)):
        message = f"two-digit years are read as {year} to {year + 99}."
        report_issue("century", message, Suggestion("Is that wrong?", "min_year"))
        schema = schema.update(min_year=year)
    return schema


def infer_decimal(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """Count the numbers that are valid under only one mark, unlike 1,234 and 1.234."""
    if schema.decimal:
        return schema
    tokens, last_kind = table.pool.tokens, Kind.CENSORED if schema.name == "y" else Kind.QUANTITY
    is_used = table.is_entry_used & (tokens.kinds <= last_kind.value)
    is_point_valid, is_comma_valid = (
        ~np.isnan(values) for values in (tokens.point_values, tokens.comma_values)
    )
    point_votes = np.count_nonzero(is_used & is_point_valid & ~is_comma_valid)
    comma_votes = np.count_nonzero(is_used & is_comma_valid & ~is_point_valid)
    entries = np.flatnonzero(is_used[: len(table.pool.texts)])
    point, comma = tokens.point_values[entries], tokens.comma_values[entries]
    has_comma = np.abs(comma) < np.abs(point)
    # A point groups thousands mostly in files with semicolons.
    is_ambiguous = has_comma | ((np.abs(comma) > np.abs(point)) & (schema.delimiter == ";"))
    if is_ambiguous.any() and not point_votes + comma_votes:
        [example] = table.pool.get_labels(entries[is_ambiguous][:1])
        message = f"{quote_text(example)} could hold a decimal mark or a thousands separator."
        raise create_error(
            "ambiguous_number",
            message,
            Suggestion("Which is the decimal mark?", "decimal", ".", ","),
        )
    if comma_votes > point_votes:
        report_issue("number_format", "the decimal mark is a comma.")
    elif has_comma.any():
        report_issue("number_format", "commas in numbers separate thousands.")
    return schema.update(decimal="," if comma_votes > point_votes else ".")


def _mask_numeric_columns(table: RawTable) -> Array:
    counts = table.kind_counts
    return counts[:, Kind.INTEGER : Kind.LEVEL].sum(axis=1) > counts[:, Kind.LEVEL :].sum(axis=1)


def _infer_percent(table: RawTable, schema: ReadSchema) -> ReadSchema:
    if schema.percent is not None:
        return schema
    tokens = table.pool.tokens
    entries = [
        entry for entry, unit in tokens.units.items() if unit == "%" and table.is_entry_used[entry]
    ]
    if not entries:
        return schema.update(percent=False)
    columns = np.flatnonzero(np.isin(table.cells, entries).any(axis=0))
    if schema.name != "y" and not _mask_numeric_columns(table)[columns].all():
        return schema.update(percent=False)  # levels such as 5% and control
    [example] = table.pool.get_labels(np.array(entries[:1]))
    for column in columns.tolist():
        cells = table.cells[np.isin(table.kinds[:, column], (Kind.INTEGER, Kind.NUMBER)), column]
        sizes = np.abs(np.fmin(tokens.point_values[cells], tokens.comma_values[cells]))
        if 0 < sizes.max(initial=0) < 1:
            [fraction] = table.pool.get_labels(cells[[sizes.argmax()]])
            raise create_error(
                "ambiguous_number",
                f"one column holds both {quote_text(example)} and {quote_text(fraction)}, which "
                "may be a fraction of 1. Write them one way.",
                Suggestion("Are all in percent?", "percent", True),
            )
    message = f"percent signs are dropped, so {quote_text(example)} is {example.rstrip('% ')}."
    report_issue("number_format", message)
    return schema.update(percent=True)


def _infer_placeholders(table: RawTable, categories: set[int], schema: ReadSchema) -> ReadSchema:
    """Among numbers, `-` or `nd` is missing. Beside a plus, a minus is a level."""
    pool, placeholders = table.pool, []
    is_named = np.zeros(len(pool.texts), bool)
    is_named[pool.find_texts(["nd", "missing"], ignore_case=True)] = True
    is_candidate = (pool.tokens.kinds[: len(pool.texts)] == Kind.PLACEHOLDER) | is_named
    entries = np.flatnonzero(is_candidate & table.is_entry_used[: len(pool.texts)])
    for entry, text in zip(entries, pool.get_labels(entries), strict=True):
        holders = table.take_columns(np.flatnonzero((table.cells == entry).any(axis=0)))
        is_numeric = _mask_numeric_columns(holders)
        if schema.name == "y":  # In a category, ND may be North Dakota.
            is_numeric |= ~np.isin(
                holders.column_positions, table.column_positions[list(categories)]
            )
            is_numeric |= text.lower() != "nd"
        is_level = (
            holders.is_entry_used[pool.find_texts(["+"])].any()
            or pool.tokens.kinds[entry] == Kind.LEVEL
        )
        if is_numeric.any() and not is_level and text not in (schema.zeros or []):
            placeholders.append(text)
    if not placeholders:
        return schema
    message = f"read as missing: {quote_list(placeholders)}."
    if any(map(_NOT_DETECTED.fullmatch, placeholders)):
        message += " If that means not detected, write the limit instead, as in <0.01."
    report_issue(
        "missing_code", message, schema.suggest_extension("Does it mean 0?", "zeros", placeholders)
    )
    return schema.extend("missing", placeholders)


def infer_literal_na(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """Among two-letter codes, NA is Namibia or North America, unless the numbers use it too."""
    entries = table.pool.find_texts(["NA"])
    if (
        schema.not_missing is not None
        or not table.is_entry_used[entries].any()
        or "NA" in (schema.missing or [])
    ):
        return schema
    has_na = np.isin(table.cells, entries).any(axis=0)
    is_code = match_texts(table.pool.texts, "^([A-Z]{2})?$")
    coded = []
    for column in np.flatnonzero(has_na & ~mask_values(table.kinds).any(axis=0)).tolist():
        levels = set(table.get_factor(column).levels) - {"", "NA"}
        are_codes = is_code[table.cells[:, column]].all() and not all(
            map(genotypes.is_call, levels)
        )
        coded += [column] * bool(len(levels) > 1 and are_codes)
    if not coded:
        return schema
    names = quote_list([table.get_key(column) for column in coded])
    if has_na.sum() > len(coded):
        suggestion = Suggestion("Is it a code?", "not_missing", ["NA"])
        report_issue(
            "missing_code", f"'NA' among the codes in {names} is read as missing.", suggestion
        )
        return schema.update(not_missing=[])
    suggestion = Suggestion("Does it mean missing?", "not_missing", [])
    report_issue("missing_code", f"'NA' in {names} is read as a code like the others.", suggestion)
    return schema.update(not_missing=["NA"])
