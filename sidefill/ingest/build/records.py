"""Lay out Y by its columns' roles. A wide table and a long one give the same `Records`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import compress
from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.build import layout
from sidefill.ingest.build.cells import mask_missing_codes, merge_spellings, read_calendar_days
from sidefill.ingest.build.roles import ATTRIBUTE_ROLES, Roles, resolve_roles, select_columns
from sidefill.ingest.factors import Factor, combine_codes, find_first_indices
from sidefill.ingest.pool import MASKED_CELL
from sidefill.ingest.reporting import Suggestion, create_error, describe_duplicates
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.memory import load_array
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import ID_SEPARATOR, create_default_ids


@dataclass(frozen=True)
class Entities:
    """Y's rows or columns."""

    ids: list[str]
    has_ids: bool = True  # If not, `ids` are positions.
    parts: Mapping[str, list[str]] = field(default_factory=dict)  # by header, each id's label

    @classmethod
    def from_parts(cls, parts: Mapping[str, list[str]]) -> Entities:
        return cls(list(map(ID_SEPARATOR.join, zip(*parts.values(), strict=True))), parts=parts)

    def select_subset(self, mask: Array) -> Entities:
        parts = {name: list(compress(labels, mask)) for name, labels in self.parts.items()}
        return replace(self, ids=list(compress(self.ids, mask)), parts=parts)


@dataclass(frozen=True)
class Records:
    """The n records of a table, with v value cells each. Missing-value codes are masked."""

    values: RawTable  # (n, v)
    row_codes: Array  # (n,)
    column_codes: Array  # (n, v), or (1, v) in a wide table
    entities: tuple[Entities, Entities]
    is_long: bool = True
    weights: RawTable | None = None  # (n, 1)
    attributes: RawTable | None = None  # the groups, positions, covariates and exposure
    attribute_roles: tuple[str, ...] = ()
    cluster_ids: tuple[str, ...] = ()  # the columns of a wide table that identify clusters


def apply_schema(
    table: RawTable, schema: ReadSchema, distinct_ids: Collection[str] = ()
) -> Records:
    """`table` has its header. `distinct_ids` are ids of X or Z, which are never merged."""
    roles, headers = resolve_roles(table, schema.update(roles=schema.layout_roles)), table.names
    table = layout.apply_drops(table, schema, schema.is_long)
    table = table.drop_columns(select_columns(table, roles, "ignore"))
    if schema.is_long:
        records, table = _unpivot_long(table, schema, roles, headers, distinct_ids)
    else:
        table = layout.apply_ids(table, schema)
        clusters = {
            int(table.column_positions[column])
            for column in select_columns(table, roles, "group")
            if str(table.get_key(column)) in (schema.categories or [])
        }
        roles = {position: role for position, role in roles.items() if position not in clusters}
        values = table.drop_columns(select_columns(table, roles, *ATTRIBUTE_ROLES))
        if not values.shape[1]:
            raise create_error("empty_table", "no column has the role 'value'. Set it in roles.")
        records = unpivot_wide(values, schema)
        is_cluster = np.isin(values.column_positions, list(clusters))
        records = replace(records, cluster_ids=(*compress(records.entities[1].ids, is_cluster),))
    if not (columns := select_columns(table, roles, *ATTRIBUTE_ROLES)):
        return records
    attributes = table.take_columns(columns)
    keys = map(attributes.get_key, range(len(columns)))
    names = [key if isinstance(key, str) else f"column{key + 1}" for key in keys]
    return replace(
        records,
        attributes=mask_missing_codes(attributes.set_headers(names), schema),
        attribute_roles=tuple(roles[position] for position in attributes.column_positions),
    )


def unpivot_wide(table: RawTable, schema: ReadSchema) -> Records:
    if table.headers and "" in table.headers:
        position = int(table.column_positions[column := table.headers.index("")])
        raise create_error(
            "missing_id",
            f"column {column + 1} has values but no name. Give it one.",
            schema.suggest_extension("Is it outside the table?", "drop_columns", [position]),
        )
    rows, columns = (
        Entities(ids or create_default_ids(size), bool(ids))
        for ids, size in zip((table.ids, table.headers), table.shape, strict=True)
    )
    row_codes, column_codes = np.arange(table.shape[0]), np.arange(table.shape[1])[None]
    values = mask_missing_codes(table, schema)
    return Records(values, row_codes, column_codes, (rows, columns), is_long=False)


def build_triplet_records(
    rows: Factor,
    columns: Factor,
    values: Sequence[Any],
    weights: Sequence[float | None] | None,
    context: Mapping[str, Sequence[Any]],
) -> Records:
    """Return a record for each entry of parallel lists, as JSON has them."""
    measured = {"values": values} | ({} if weights is None else {"weights": weights})
    dtype = object if context or str in map(type, values) else float
    cells = np.array([*measured.values(), *context.values()], dtype).T
    table = load_array(cells).set_headers([*measured, *context])
    return Records(
        table.take_columns([0]),
        rows.codes,
        columns.codes[:, None],
        (Entities(rows.levels), Entities(columns.levels)),
        weights=None if weights is None else table.take_columns([1]),
        attributes=table.drop_columns(range(len(measured))) if context else None,
    )


def require_distinct_ids(records: Records, schema: ReadSchema) -> None:
    for name, entities in zip(("row", "column"), records.entities, strict=True):
        if len(set(entities.ids)) < len(entities.ids):
            advice = "Replicates need a long table."
            message = describe_duplicates(entities.ids, f"the {name} ids", advice)
            may_be_long = name == "row" and schema.explicit.ids is None and schema.ids is True
            suggestion = Suggestion("Is this one?", "y_layout", "long") if may_be_long else None
            raise create_error("duplicate_id", message, suggestion)


def _unpivot_long(
    table: RawTable,
    schema: ReadSchema,
    roles: Roles,
    headers: list[str],
    distinct_ids: Collection[str],
) -> tuple[Records, RawTable]:
    """Also return the table without the records that were dropped."""
    used_columns = select_columns(table, roles, "row", "column", "value", "weight")
    table, is_filled = replace(table, ids=None), table.take_columns(used_columns).mask_filled_rows()
    table = table if is_filled.all() else table.take_rows(is_filled)
    if not table.shape[0] or not select_columns(table, roles, "row"):
        raise create_error("empty_table", "no row id is left of the table.")
    factors = _read_id_factors(table, schema, roles, distinct_ids)
    (row_codes, rows), (column_codes, columns) = (
        _join_id_parts(table, {j: factors[j] for j in select_columns(table, roles, role)})
        for role in ("row", "column")
    )
    values = table.take_columns(select_columns(table, roles, "value"))
    numbered = [f"value{position + 1}" for position in values.column_positions]
    traits = values.headers or (numbered if len(numbered) > 1 else ["value"])
    has_traits = len(traits) > 1 or not columns.parts
    trait_ids = add_trait_part(columns, traits).ids if has_traits else []
    is_row_kept = ~layout.mask_dropped_ids(rows.ids, schema, "rows")
    is_column_kept = ~layout.mask_dropped_ids(columns.ids, schema, "columns", headers + trait_ids)
    if not (is_row_kept.all() and is_column_kept.all()):
        is_kept = is_row_kept[row_codes] & is_column_kept[column_codes]
        table, values = layout.require_cells(table.take_rows(is_kept)), values.take_rows(is_kept)
        rows, columns = rows.select_subset(is_row_kept), columns.select_subset(is_column_kept)
        row_codes = np.cumsum(is_row_kept)[row_codes[is_kept]] - 1
        column_codes = np.cumsum(is_column_kept)[column_codes[is_kept]] - 1
    if not values.shape[1]:  # Each record is an event.
        values = load_array(np.ones(table.shape[0]))
    column_codes = column_codes[:, None]
    if len(traits) > 1:
        column_codes = column_codes * len(traits) + np.arange(len(traits))
    columns = add_trait_part(columns, traits) if has_traits else columns
    values = mask_missing_codes(values.set_headers(traits), schema, column_codes, columns.ids)
    if dropped := set(trait_ids) & set(schema.list_dropped("columns")):
        is_dropped = np.isin(columns.ids, list(dropped))[column_codes]
        values = replace(values, cells=np.where(is_dropped, MASKED_CELL, values.cells))
    weights = table.take_columns(select_columns(table, roles, "weight"))
    weights_or_none = mask_missing_codes(weights, schema) if weights.shape[1] else None
    return Records(values, row_codes, column_codes, (rows, columns), True, weights_or_none), table


def _read_id_factors(
    table: RawTable, schema: ReadSchema, roles: Roles, distinct_ids: Collection[str]
) -> dict[int, Factor]:
    factors = {}
    for column in select_columns(table, roles, "row", "column"):
        codes, entries = table.factorize_column(column, schema.fill_down)
        schema.limits.check_shape("y", len(entries))
        if (schema.kinds or {}).get(table.names[column]) == "date":  # timestamps, by their day
            days = read_calendar_days(table, column, schema)[find_first_indices(codes)]
            labels = days.astype("datetime64[D]").astype(str).tolist()
            factors[column] = Factor(codes, labels).map_levels(labels)
        else:
            factors[column] = Factor(codes, table.pool.get_labels(entries))
        if not entries.all():
            row = int(np.argmax(entries[codes] == 0))
            may_fill = row and not schema.fill_down
            raise create_error(
                "missing_id",
                f"{table.describe_cell(row, column)} has no id. Give it one.",
                Suggestion("Is it the one above?", "fill_down", True) if may_fill else None,
            )

    @cache
    def get_cells(column: int) -> tuple[Array, int]:
        """Return the other keys' combined codes, and the most records that any level has in one."""
        groups = (table.factorize_column(j)[0] for j in select_columns(table, roles, "group"))
        others = (factor.codes for j, factor in factors.items() if j != column)
        cells = combine_codes(np.zeros(table.shape[0], np.intp), *others, *groups)
        return cells, np.bincount(combine_codes(cells, factors[column].codes)).max()

    def merge_column(column: int, factor: Factor) -> Factor:
        def must_differ(codes: list[int]) -> bool:
            if sum(factor.levels[code] in distinct_ids for code in codes) > 1:
                return True
            cells, max_count = get_cells(column)
            return np.bincount(cells[np.isin(factor.codes, codes)]).max() > max_count

        return merge_spellings(factor, str(table.get_key(column)), schema, must_differ)

    return {column: merge_column(column, factor) for column, factor in factors.items()}


def _join_id_parts(table: RawTable, factors: dict[int, Factor]) -> tuple[Array, Entities]:
    if not factors:
        return np.zeros(table.shape[0], np.intp), Entities([""])
    codes = combine_codes(*(factor.codes for factor in factors.values()))
    first_rows = find_first_indices(codes)
    parts = {
        table.names[column] or f"part{number}": np.array(levels, object)[part[first_rows]].tolist()
        for number, (column, (part, levels)) in enumerate(factors.items(), start=1)
    }
    if len(parts) < len(factors):
        raise create_error("duplicate_id", "two columns of ids have the same header. Rename one.")
    return codes, Entities.from_parts(parts)


def add_trait_part(columns: Entities, traits: list[str]) -> Entities:
    """Repeat each column for each trait. If there are no column ids, the traits are the ids."""
    parts = {
        name: [label for label in labels for _ in traits] for name, labels in columns.parts.items()
    }
    parts["variable" if "trait" in parts else "trait"] = traits * len(columns.ids)
    return Entities.from_parts(parts)
