"""Infer how X or Z is oriented, where its ids are, and how they match Y's."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sidefill.ingest.build.layout import apply_drops, apply_header, apply_ids
from sidefill.ingest.build.matching import MATCH_RULES, Axis, choose_join_keys, match_ids
from sidefill.ingest.build.sparse_covariates import CovariateTable, SparseTable
from sidefill.ingest.inference import auxiliary_columns, wide
from sidefill.ingest.inference.column_sets import get_header_key
from sidefill.ingest.inference.genotype_files import infer_genotype_layout, list_top_labels
from sidefill.ingest.inference.header import infer_header, infer_subheader_rows
from sidefill.ingest.inference.profile import MAX_INSPECTED_COLUMNS, ColumnProfile, profile_columns
from sidefill.ingest.inference.summaries import infer_summaries
from sidefill.ingest.reporting import Suggestion, collect_issues, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import create_default_ids, quote_text
from sidefill.ingest.text.headers import is_entity_header, is_id_header
from sidefill.ingest.text.labels import are_integers, count_overlap, normalize_id
from sidefill.ingest.text.tokens import Kind, is_text

_IGNORED_BY_RULE = {
    "case": "case and spaces",
    "spelling": "punctuation, leading zeros and R's X",
    "prefix": "the prefix that one table has",
}


def list_edge_labels(table: CovariateTable) -> tuple[list[str], list[str]]:
    """Return the labels down the left edge and across the top, any of which may be ids."""
    if isinstance(table, SparseTable):
        return table.ids or [], table.headers or []
    has_labels = table.source.is_grid or table.headers
    return table.ids or (table.get_column_labels(0) if has_labels else []), list_top_labels(table)


def collect_keys(table: CovariateTable | None, include_top: bool) -> set[str]:
    """Return the candidate ids and the first headers, as `ForeignKeys` has them."""
    if table is None:
        return set()
    left, top = list_edge_labels(table)
    keys = {*map(normalize_id, left), *map(get_header_key, top[:20])}
    return (
        keys | {*map(normalize_id, top), *map(get_header_key, left[:20])} if include_top else keys
    )


def _normalize_ids(axis: Axis) -> set[str]:
    return set(map(normalize_id, axis.explicit_ids))


def shape_table(table: CovariateTable, schema: ReadSchema) -> CovariateTable:
    """Apply the schema, to give a row for each entity."""
    if isinstance(table, SparseTable):
        return table.transpose() if schema.is_transposed else table
    return apply_ids(apply_drops(apply_header(table, schema), schema), schema)


def infer_side_layout(
    table: CovariateTable, schema: ReadSchema, axis: Axis, other: Axis
) -> ReadSchema:
    _check_axis(table, schema, axis, other)
    keys = _normalize_ids(axis)
    if not isinstance(table, SparseTable) and (
        genotypes := infer_genotype_layout(table, schema, keys)
    ):
        return genotypes
    if getattr(schema, option := f"{schema.name}_layout") is None:
        schema = schema.update(**{option: _infer_orientation(table, schema, axis)})
    return _infer_labels(table, schema, axis)


def _check_axis(table: CovariateTable, schema: ReadSchema, axis: Axis, other: Axis) -> None:
    edges = list_edge_labels(table)
    own_count, other_count = (
        max(count_overlap(labels, keys) for labels in edges)
        for keys in map(_normalize_ids, (axis, other))
    )
    has_other_header = _has_id_header(other, edges[1][:1]) and not _has_id_header(axis, edges[1])
    other_ids = other.explicit_ids[:100]
    has_other_ids = not own_count and 2 * sum(map(is_text, other_ids)) > len(other_ids)
    if (
        axis.explicit_ids
        and (has_other_header or has_other_ids)
        and 2 * other_count > max(other.size, 2)
    ):
        name = "Z" if other.name == "column" else "X"
        message = f"these ids are Y's {other.name}s, so give this table as {name}."
        raise create_error(
            "unmatched_ids",
            message,
            Suggestion("Swap X and Z?", "swap_sides", not schema.swap_sides),
        )


def _has_id_header(axis: Axis, names: list[str]) -> bool:
    keys = map(normalize_id, filter(None, names))
    return bool(axis.header) and normalize_id(axis.header or "") in keys


def _infer_orientation(table: CovariateTable, schema: ReadSchema, axis: Axis) -> str:
    """Return "rows" if the entities run down the table, and "columns" if they run across it."""
    keys, (left, top) = _normalize_ids(axis), list_edge_labels(table)
    down, across = count_overlap(left, keys), count_overlap(top, keys)
    if axis.name == "row":
        if table.source.is_grid and across > 1:  # The corner cell is on both edges.
            down -= count_overlap(top[:1], keys)
        layout = "columns" if 2 * across > len(keys) and not down else "rows"
    elif 2 * max(down, across) > len(keys):
        layout = "rows" if down >= across else "columns"
    else:
        with collect_issues():
            shaped = shape_table(table, _infer_labels(table, schema, axis))
        (height, width), has_labels = shaped.shape, shaped.headers or shaped.ids
        if height == width == axis.size > 1 and not has_labels:
            if schema.similarity:
                return "rows"
            if not isinstance(shaped, SparseTable) and table.source.is_grid:
                values = shaped.pool.tokens.point_values[shaped.cells]
                if not np.array_equal(values, values.T, equal_nan=True):
                    message = "the table is square and has no labels, so it could lie either way."
                    suggestion = Suggestion(
                        "Which way?", f"{schema.name}_layout", "rows", "columns"
                    )
                    raise create_error("ambiguous_layout", message, suggestion)
            report_issue(
                "layout", "a square matrix is read as k×q, with a column for each column of y."
            )
            return "columns"
        is_bare = not (has_labels or table.source.is_grid)
        layout = "columns" if height != axis.size and (width == axis.size or is_bare) else "rows"
        if is_bare and layout == "rows":
            report_issue("layout", "read with one of its rows for each column of y.")
        if is_bare:  # k×q is the paper's shape.
            return layout
    if layout == "columns":
        report_issue(
            "layout", f"read transposed, with one of its columns for each {axis.name} of y."
        )
    return layout


def _infer_labels(table: CovariateTable, schema: ReadSchema, axis: Axis) -> ReadSchema:
    if isinstance(table, SparseTable):
        return schema
    schema = infer_header(table, schema, row_keys=_normalize_ids(axis))
    if schema.is_transposed and table.headers and not table.ids and schema.names_row is None:
        first = ColumnProfile(table, 0, schema)  # In a frame, it may name the covariates.
        if first.is_distinct and (first.is_text or is_entity_header(first.name)):
            schema = schema.update(names_row=first.name)
    if schema.names_row is not None and schema.ids is None:
        return schema.update(ids=True if table.source.is_grid else "index")
    table = apply_header(table, schema)
    schema = infer_subheader_rows(table, schema)
    auxiliary = auxiliary_columns.find_auxiliary_columns(
        profile_columns(apply_drops(table, schema), schema), schema
    )
    table = apply_drops(table, schema := auxiliary_columns.drop_columns(auxiliary, schema))
    if (schema := wide.resolve_explicit_ids(table, schema)).ids is not None:
        return schema
    schema = schema.update(ids="index" if table.ids else False)
    if not (table.has_text or table.headers) or not are_integers(table.ids or []):
        return schema
    all_parts = list(axis.entities.parts)
    for parts in (all_parts, all_parts[:-1]):  # The last part may be the trait.
        if len(parts) > 1 and set(parts) <= set(table.names):
            return schema.update(ids=True, id_column=parts)
    return _infer_id_column(profile_columns(table, schema), schema, axis)


def _infer_id_column(columns: list[ColumnProfile], schema: ReadSchema, axis: Axis) -> ReadSchema:
    """The ids are in the column that holds Y's, or else in one that evidently holds ids."""
    first, table, keys = columns[0], columns[0].table, _normalize_ids(axis)
    part_names = axis.entities.parts if len(axis.entities.parts) > 1 else ()
    for column in columns[:MAX_INSPECTED_COLUMNS]:
        if (
            _holds_keys(column, keys)
            or column.name in part_names
            or _has_id_header(axis, [column.name])
        ):
            is_also_value = len(columns) == 1 and not _holds_labels(column)  # such as ages
            schema = schema.extend("keep_columns", [column.key]) if is_also_value else schema
            return wide.set_id_column(column, columns, schema)
    if table.ids and count_overlap(table.ids, keys):
        return schema
    if table.headers and not first.name and first.is_counter and first.numbers[0] == 1:
        if not first.count_keys(keys):  # R numbers the rows of a table that has no ids.
            return schema.extend("drop_columns", [first.position])
        return wide.set_id_column(first, columns, schema)
    is_distinct = len(first.levels) >= 0.9 * first.present_count
    are_ids = (_holds_labels(first) and first.dtype != "date") or first.has_entity_header
    if (table.headers and is_id_header(first.name)) or (
        is_distinct and (are_ids or _resembles_ids(columns, axis))
    ):
        return wide.set_id_column(first, columns, schema)
    texts = [column for column in columns[:MAX_INSPECTED_COLUMNS] if _holds_labels(column)]
    if (
        axis.explicit_ids
        and len(texts) == 1
        and texts[0].has_entity_header
        and texts[0].is_distinct
    ):
        return wide.set_id_column(texts[0], columns, schema)  # Matching then raises an error.
    return schema


def _holds_labels(column: ColumnProfile) -> bool:
    return 2 * column.count_kinds(Kind.QUANTITY) > column.present_count


def _holds_keys(column: ColumnProfile, keys: Collection[str]) -> bool:
    table = column.table
    if (table.headers and is_entity_header(column.name)) or _holds_labels(column):
        return 2 * column.count_keys(keys) > len(keys)
    if column.index or table.ids:
        return False
    # A covariate may equal some ids by chance, so nearly all must match, unless the table's length
    # rules out a join by position.
    needs_ids = (
        not table.source.has_default_index
        and column.is_distinct
        and column.record_count != len(keys)
    )
    return (
        column.count_keys(keys) > (0.5 if needs_ids else 0.9) * len(keys)
        and 2 * column.level_count > column.record_count
    )


def _resembles_ids(columns: list[ColumnProfile], axis: Axis) -> bool:
    """Whether the first column holds the numbers in Y's ids, as 7 is in site_07."""
    first = columns[0]
    if (
        len(columns) < 2
        or not first.table.headers
        or first.dtype != "integer"
        or first.record_count < 3
    ):
        return False
    numbers = {
        int(digits[-1]) for id_ in axis.explicit_ids if (digits := re.findall(r"\d{1,18}", id_))
    }
    return 2 * len(numbers & set(first.numbers.tolist())) > axis.size


def infer_join(
    source: CovariateTable, schema: ReadSchema, axis: Axis
) -> tuple[CovariateTable, ReadSchema]:
    """Return the table with a row for each entity, and the schema with `match`."""
    table = shape_table(source, schema)
    if (
        not isinstance(table, SparseTable)
        and (updated := infer_summaries(table, schema, [_normalize_ids(axis)])) is not schema
    ):
        table = shape_table(source, schema := updated)
    ids, default_ids = axis.explicit_ids, create_default_ids(table.shape[0])
    if not table.ids and ids and table.source.has_default_index and set(ids) <= set(default_ids):
        if ids != default_ids and schema.match is None:
            report_issue("id_matching", "matched to y by the frame's index, as pandas would.")
        table, schema = replace(table, ids=default_ids), schema.update(ids="index")
    if schema.match is not None:
        return table, schema
    if table.ids and (ids or set(table.ids) == set(axis.entities.ids)):
        return table, schema.update(match=_choose_match_rule(axis, table.ids))
    if axis.is_long and table.shape[0] == axis.size:
        message = (
            f"there are no ids to match the {axis.name} ids of the long y. Add them as a "
            "first column."
        )
        raise create_error("unmatched_ids", message)
    if table.ids or (ids and table.source.has_default_index) or table.source.is_grid:
        message = (
            f"matched to y's {axis.name}s by position, since {'it' if ids else 'y'} has no ids."
        )
        report_issue("id_matching", message)
    return table, schema.update(match="position")


def _choose_match_rule(axis: Axis, table_ids: list[str]) -> str:
    """Return the strictest rule that matches the most ids."""
    ids = choose_join_keys(axis, table_ids, "spelling")
    best_rule = "exact"
    best_pairs = list[tuple[str, str]]()
    for rule in MATCH_RULES:
        matches = zip(ids, match_ids(ids, table_ids, rule), strict=True)
        pairs = [(id_, table_ids[rows[0]]) for id_, rows in matches if rows]
        # Without their prefix, numbers match by chance, unless nearly all do.
        if len(pairs) > max(len(best_pairs), 0.9 * len(ids) * (rule == "prefix")):
            best_rule, best_pairs = rule, pairs
        if len(pairs) == len(ids):
            break
    if inexact := [
        f"{quote_text(id_)} to {quote_text(other)}" for id_, other in best_pairs if id_ != other
    ]:
        report_issue(
            "id_matching",
            f"matched {len(inexact):,} of y's ids ignoring {_IGNORED_BY_RULE[best_rule]}, such as "
            f"{', '.join(inexact[:3])}.",
            Suggestion("Do they differ?", "match", "case") if best_rule != "case" else None,
        )
    return best_rule
