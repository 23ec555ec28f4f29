"""Infer a wide table's ids, and which of its other columns are values."""

import re
from collections.abc import Collection

import numpy as np

from sidefill.ingest.build.layout import find_id_columns
from sidefill.ingest.build.roles import resolve_roles
from sidefill.ingest.inference.auxiliary_columns import drop_columns
from sidefill.ingest.inference.clusters import find_cluster_ids, infer_clusters
from sidefill.ingest.inference.column_sets import Assignment, get_header_key, select_role
from sidefill.ingest.inference.header import YEAR_PATTERN
from sidefill.ingest.inference.missing_codes import SCALE_CODES
from sidefill.ingest.inference.profile import MAX_INSPECTED_COLUMNS, ColumnProfile
from sidefill.ingest.inference.text_columns import (
    TextClass,
    classify_text,
    has_varied_labels,
    infer_numbered_categories,
    infer_text_columns,
)
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.headers import (
    UNNAMED_HEADERS,
    get_meaning,
    is_entity_header,
    is_id_header,
)
from sidefill.ingest.text.labels import are_integers
from sidefill.ingest.text.tokens import Kind

_MIN_ID_COUNT, _MAX_COUNTER_COUNT = 5, 5
_TREND_HEADER = re.compile(r"(?i)t|x|trend|dose")


def resolve_explicit_ids(table: RawTable, schema: ReadSchema) -> ReadSchema:
    if schema.id_column is not None:
        return schema.set_default(ids=True)
    return schema.update(id_column=table.get_key(0)) if schema.ids is True else schema


def set_id_column(
    column: ColumnProfile, columns: list[ColumnProfile], schema: ReadSchema
) -> ReadSchema:
    if column is not columns[0]:
        report_issue("ids", f"the ids are in column {quote_text(column.title)}.")
        if columns[0].table.headers and columns[0].name in UNNAMED_HEADERS:  # row numbers
            schema = schema.extend("drop_columns", [columns[0].position])
    return schema.update(ids=True, id_column=column.key)


def infer_ids(
    table: RawTable,
    columns: list[ColumnProfile],
    explicit: Assignment,
    schema: ReadSchema,
    keys: Collection[str],
) -> ReadSchema:
    """Infer a wide Y's ids among `columns`. `keys` are X's candidate ids."""
    schema = resolve_explicit_ids(table.take_columns([columns[0].index]), schema)
    has_values = bool(select_role(explicit, "value"))
    if schema.ids is None:
        schema = schema.update(ids="index" if table.ids else False)
        may_have_ids = len(columns) > 1 and not has_values and are_integers(table.ids or [])
        if may_have_ids and (column := _find_id_column(columns, schema, keys)):
            schema = set_id_column(column, columns, schema)
    unused = [str(c.key) for c in columns if c not in explicit and c.key != schema.id_column]
    if not has_values or not unused:
        return schema
    report_issue(
        "ignored_column", f"left out, as they are not among the values: {quote_list(unused)}."
    )
    return schema.update(roles=(schema.roles or {}) | dict.fromkeys(unused, "ignore"))


def _find_id_column(
    columns: list[ColumnProfile], schema: ReadSchema, keys: Collection[str]
) -> ColumnProfile | None:
    first, table, inspected = columns[0], columns[0].table, columns[:MAX_INSPECTED_COLUMNS]
    texts = [c for c in inspected if c.is_text or (c.dtype == "coded" and c.count_kinds(Kind.DATE))]
    classes = {column: classify_text(column, schema) for column in texts}
    if _is_data_frame(first, classes) or first in find_cluster_ids(columns):
        candidates = [
            column
            for column in inspected
            if column.dtype == "text"
            or (column is first and column.is_label)
            or _holds_integer_ids(column)
            if column.is_distinct and column.may_be_id
            if column is first or column.has_entity_header or column.is_among(keys)
        ]
        if not candidates and not table.ids:
            report_issue("ids", "each record is read as a row, and the rows are numbered from 0.")
        return max(
            candidates,
            key=lambda c: (c.is_among(keys), is_id_header(c.name), c is first, c.is_text),
            default=None,
        )
    if first.is_text or (table.headers and is_entity_header(first.name)):
        return first
    texts = [column for column in texts if column.is_text]
    if len(texts) == 1 and table.headers and len(texts[0].levels) == texts[0].record_count > 1:
        return texts[0]
    if table.ids:
        return None
    is_id = _decide_first_column(columns, schema, keys)
    if is_id is None:
        message = f"the first column, {quote_list(first.levels)}, could be ids or values."
        raise create_error("ambiguous_ids", message, Suggestion("Is it ids?", "ids", True, False))
    if is_id or table.source.is_grid:
        reading, other = ("ids", "values") if is_id else ("values", "ids")
        suggestion = Suggestion(f"Is it {other}?", "ids", not is_id)
        report_issue("ids", f"the first column is read as {reading}.", suggestion)
    return first if is_id else None


def _is_data_frame(first: ColumnProfile, classes: dict[ColumnProfile, TextClass]) -> bool:
    """Whether there is more text than one column of ids explains."""
    others = [column for column in classes if column is not first and classes[column] != "values"]
    if any(classes[column] == "category" for column in others):
        return True
    has_id_header = bool(first.table.headers) and is_id_header(first.name)
    if first.has_repeats and (
        has_id_header or (first.meaning == "subject" and first not in classes)
    ):
        return False  # It is a faulty long table, as the error will show.
    is_second_key = len(others) == 1 and not first.is_text and others[0].is_distinct
    return classes.get(first) == "category" or (
        bool(others) and not is_second_key and not has_id_header
    )


def _decide_first_column(
    columns: list[ColumnProfile], schema: ReadSchema, keys: Collection[str]
) -> bool | None:
    """Return whether a first column that is not text holds ids, or None if that is ambiguous."""
    first, others = columns[0], columns[1:20]
    count = first.present_count
    if count < 2 or len(first.label_counts) < count or count < 0.8 * first.record_count:
        return False
    if first.dtype == "coded":  # such as age classes, or smokers and non-smokers
        is_alone = all(column.dtype != "coded" for column in others)
        signs = set(np.sign(first.table.pool.tokens.relations[first.entries]).tolist())
        are_classes = signs == {-1, 1} and first.count_kinds(Kind.CENSORED) == count == 2
        if first.count_kinds(Kind.DATE) or are_classes or (first.is_among(keys) and count > 2):
            return True
        if not is_alone or first.count_kinds(Kind.INTEGER, Kind.NUMBER) or schema.levels:
            return False
        return None if first.count_kinds(Kind.CENSORED, Kind.CENSORED) else True
    text_count = first.count_kinds(Kind.DATE)
    if first.count_kinds(Kind.INTEGER, Kind.INTEGER) + text_count < count:
        return False
    has_shared_header = count > 2 and bool(first.name) and get_header_key(first.name) in keys
    if (
        first.is_among(keys)
        or has_shared_header
        or any(re.match(r"0\d", id_) for id_ in first.levels)
    ):
        return True
    numbers = first.numbers[~np.isnan(first.numbers)]
    steps = np.diff(numbers)
    if (
        len(numbers) >= _MIN_ID_COUNT - 1
        and count >= _MIN_ID_COUNT
        and ((steps >= 1) & (steps <= 1 + text_count)).all()
    ):
        return True
    has_fractions = any(column.count_kinds(Kind.NUMBER, Kind.NUMBER) for column in others)
    values = np.concatenate([column.numbers[:1000] for column in others])
    values = np.abs(values[np.isfinite(values)])
    is_coarse = count > 20 and 2 * len(np.unique(values)) < count
    is_longer = has_fractions and min(map(len, first.levels)) > len(str(int(values.max(initial=0))))
    is_unusual = count >= _MIN_ID_COUNT and (has_fractions or (steps > 0).all() or is_coarse)
    return None if is_unusual or is_longer else False


def infer_value_columns(
    columns: list[ColumnProfile], free: list[ColumnProfile], schema: ReadSchema
) -> ReadSchema:
    """Among a wide Y's values, find the categories, and drop free text, ids, counters and years."""
    table = columns[0].table
    roles, dropped = resolve_roles(table, schema), set(schema.list_dropped("columns"))
    ids = (
        find_id_columns(table, schema.id_column, "id_column")
        if schema.id_column is not None and schema.ids is True
        else []
    )
    values = [
        column
        for column in columns
        if roles.get(column.position, "value") == "value" and column.index not in ids
        if column.key not in dropped and column.position not in dropped
    ]
    schema, clusters = infer_clusters(columns, values, schema)
    values = [column for column in values if column not in clusters]
    schema, has_text = infer_text_columns(values, schema)
    if schema.categories:  # In a data frame, a category would keep a missing-value code as a level.
        labels = [column for column in values if column.has_numbered_labels]
        labels = [
            c for c in labels if c.is_integer_range or not np.isin(c.numbers, SCALE_CODES).any()
        ]
        schema = infer_numbered_categories(labels, schema)
    if {"row", "value"} & set(roles.values()):
        return schema
    unused = {"ids": find_integer_ids(values) if has_text or clusters else []}
    if len(values) > 2:
        if not schema.categories:  # In a data frame, the year is a variable.
            seasons = [c for c in free[:5] if c in values and get_meaning(c.name) == "season"]
            unused["years"] = [c for c in seasons if all(map(YEAR_PATTERN.fullmatch, c.levels))]
        is_long = table.shape[0] >= _MIN_ID_COUNT and bool(table.headers)
        counters = [c for c in values if is_long and c.is_counter and c.numbers[0] in (0, 1)]
        if len(counters) < min(len(values) / 2, _MAX_COUNTER_COUNT):
            counters = [c for c in counters if not (c.meaning or _TREND_HEADER.fullmatch(c.name))]
            unused["row counters"] = [c for c in counters if c not in unused["ids"]]
    return drop_columns(unused, schema)


def _holds_integer_ids(column: ColumnProfile) -> bool:
    is_named = column.has_entity_header and column.record_count >= _MIN_ID_COUNT
    return is_named and column.dtype == "integer" and has_varied_labels(column)


def find_integer_ids(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    ids = list(filter(_holds_integer_ids, columns))
    return ids if len(ids) < len(columns) else []
