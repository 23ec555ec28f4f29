"""Find and drop the columns of a table that are not data: remarks, and numbers beside ids."""

import re
from collections.abc import Mapping

from sidefill.ingest.inference.column_statistics import MAX_REPEATING_FRACTION
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.headers import UNNAMED_HEADERS, is_entity_header
from sidefill.ingest.text.tokens import Kind

_COMMENT_HEADER = re.compile(
    r"(?i)(\w+[ _])?(remarks?|notes?|comments?|observations?|bemerkung(en)?)"
)
_NUMBERING_HEADER = re.compile(
    r"(?i)(entry|plot|serial|s|sl|sr|row|order)[ _.]*(no|nr|num|number|#)\.?|"
    r"entry|serial|#|n[or]\.|n°"
)
_WEAK_NUMBERING_HEADER = re.compile(r"(?i)no|nr|n|sn|num|number|row|index|plot|order|code|id")


def drop_columns(columns: Mapping[str, list[ColumnProfile]], schema: ReadSchema) -> ReadSchema:
    """`columns` are keyed by the reason for dropping them."""
    for reason, group in columns.items():
        if keys := [column.key for column in omit_kept(group, schema)]:
            message = f"left out as {reason}: {quote_list(keys)}."
            schema = schema.drop_with_note("columns", keys, "ignored_column", message)
    return schema


def omit_kept(columns: list[ColumnProfile], schema: ReadSchema) -> list[ColumnProfile]:
    """Return the columns that no option names as data."""
    options = schema.keep_columns, schema.categories, schema.explicit.kinds
    keys = {str(key) for option in options for key in option or []}
    return [c for c in columns if keys.isdisjoint((c.name or None, str(c.position)))]


def find_auxiliary_columns(
    columns: list[ColumnProfile], schema: ReadSchema
) -> dict[str, list[ColumnProfile]]:
    """Find the remarks, and the numbers that stand beside the real ids."""
    if len(columns) < 3 or not columns[0].table.headers:
        return {}
    comments = [c for c in columns if _COMMENT_HEADER.fullmatch(c.name[:80]) and _holds_comments(c)]
    last = columns[-1]
    if schema.name == "y" and len(columns) > 3 and last not in comments and _holds_free_text(last):
        comments.append(last)
    auxiliary = {"remarks": comments}
    if schema.ids is None and schema.id_column is None:
        leading = [column for column in columns[:5] if column not in comments]
        auxiliary["entry numbers"] = _find_entry_numbers(columns) if schema.name == "y" else []
        if len(leading) > 2 and _is_saved_index(*leading, is_response=schema.name == "y"):
            auxiliary["row numbers"] = leading[:1]
    return {reason: omit_kept(group, schema) for reason, group in auxiliary.items()}


def _holds_comments(column: ColumnProfile) -> bool:
    are_ids = column.index == 0 and column.is_distinct and column.may_be_id
    return column.dtype in ("text", "empty") and not are_ids


def _holds_free_text(column: ColumnProfile) -> bool:
    if not 0 < column.count_kinds(Kind.DATE) == column.present_count < column.record_count:
        return False
    is_prose = any(len(label.split()) > 2 for label in column.levels)
    is_varied = len(column.label_counts) > MAX_REPEATING_FRACTION * column.present_count
    return is_prose + column.is_sparse + is_varied > 1 and column.dtype == "text"


def _find_entry_numbers(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Find integers that map one to one to a column of names, or to a frame's index."""
    leading, table = columns[:-1][:4], columns[0].table
    names = [column for column in leading if column.is_text or column.dtype == "coded"]
    entry_numbers = []
    for column in leading:
        is_evident = bool(_NUMBERING_HEADER.fullmatch(column.name[:80]))
        is_named = is_evident or (
            column.index == 0 and _WEAK_NUMBERING_HEADER.fullmatch(column.name)
        )
        if not is_named or column.dtype != "integer" or column.present_count < 2:
            continue
        is_alias = any(column.maps_one_to_one(name.codes) for name in names)
        is_alias |= bool(table.ids) and column.is_distinct
        is_long = column.is_counter and len(names) + bool(table.ids) > 1 and len(columns) > 3
        is_numbering = is_evident or column.is_counter or column.name.lower() == "id"
        if is_long or (is_alias and is_numbering):
            entry_numbers.append(column)
    return entry_numbers


def _is_saved_index(
    first: ColumnProfile, second: ColumnProfile, *others: ColumnProfile, is_response: bool
) -> bool:
    """R and pandas save their row numbers as an unnamed column, even beside the real ids."""
    if first.name not in UNNAMED_HEADERS or first.dtype != "integer":
        return False
    is_named = is_entity_header(second.name)
    if not is_response:  # In X and Z, a category or a name may follow numeric ids.
        return is_named and second.is_distinct
    is_triplet = len(others) == 2 and (is_named or (second.dtype == "coded" and others[0].is_label))
    has_ids = is_named and (second.is_distinct or is_entity_header(others[0].name))
    return second.is_text or is_triplet or has_ids
