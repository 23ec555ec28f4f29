"""Encode Y's groups, positions and covariates, as context or as covariates of an axis."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.build import cells
from sidefill.ingest.build.records import Records
from sidefill.ingest.dataset import AXIS_NAMES, ContextColumn
from sidefill.ingest.factors import Factor, combine_codes, count_distinct, is_constant_within
from sidefill.ingest.pool import MASKED_CELL
from sidefill.ingest.reporting import report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.headers import (
    GROUP_MEANINGS,
    TIME_MEANINGS,
    get_meaning,
    is_header_of,
    is_treatment_header,
)
from sidefill.ingest.text.labels import get_natural_sort_key, parse_position, sort_chronologically
from sidefill.ingest.text.tokens import Kind

_ROW_POSITION = re.compile(r"(?i).*(row|range|reihe|fila)|y")
_COARSEST_FIRST = (
    *TIME_MEANINGS, "site", "treatment", "replicate", None, *GROUP_MEANINGS[1:], "plot", "subject"
)  # fmt: skip


class Attributes(NamedTuple):
    context_columns: list[ContextColumn]
    context: Array | None  # (records, context columns)
    covariates: tuple[RawTable | None, RawTable | None]  # of each axis, with a row for each id


def encode_attributes(records: Records, schema: ReadSchema) -> Attributes:
    """A covariate that is constant within the rows or the columns belongs to that axis."""
    if records.attributes is None:
        return Attributes([], None, (None, None))
    table = mask_placeholders(records.attributes)
    axis_codes = records.row_codes, np.resize(records.column_codes[:, 0], table.shape[0])
    context: dict[str, list[tuple[ContextColumn, Array]]] = defaultdict(list)
    trials = _combine_trials(records, schema)
    sites = _combine_trials(records, schema, TIME_MEANINGS)
    axis_columns, unused = (list[int](), list[int]()), list[str]()
    for column in sorted(range(table.shape[1]), key=lambda j: get_natural_sort_key(table.names[j])):
        name, levels = table.names[column], list[str]()
        role: Any = records.attribute_roles[column]
        kind = "category" if role == "group" else infer_attribute_kind(table, column, schema)
        if kind == "category" and role in ("group", "covariate"):
            codes, levels = read_levels(table, column, role, schema)
            values = np.where(codes < 0, np.nan, codes)
        else:
            values = parse_attribute(table, column, role, schema)
            codes = np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])
        if role != "exposure" and (codes.max() < 1 or len(levels) == len(codes)):
            unused.append(name)
            continue
        if role in ("group", "position"):
            _report_ineffective(name, role, codes, trials, sites)
        axes = [axis for axis in (0, 1) if is_constant_within(codes, axis_codes[axis])]
        if role == "covariate" and axes:
            axis_columns[axes[0]].append(column)
        else:
            context[role].append((ContextColumn(name=name, role=role, levels=levels), values))
    if unused:
        message = f"left out, for having one level, or one for each record: {quote_list(unused)}."
        report_issue("ignored_column", message)
    if names := [column.name for column, _ in context["covariate"]]:
        report_issue("covariate_level", f"covariates of single observations: {quote_list(names)}.")
    groups = {item[0].name: item for item in context["group"]}
    group_codes = {name: np.nan_to_num(groups[name][1], nan=-1).astype(np.intp) for name in groups}
    ordered = [groups[name] for name in sort_coarsest_first(group_codes, axis_codes[0], trials)]
    ordered += sorted(context["position"], key=lambda item: not _ROW_POSITION.match(item[0].name))
    ordered += context["covariate"] + context["exposure"]
    row_table, column_table = (
        collect_covariates(table.take_columns(columns), records, axis) if columns else None
        for axis, columns in enumerate(axis_columns)
    )
    for axis_name, covariates in zip(AXIS_NAMES, (row_table, column_table), strict=True):
        if covariates:
            message = f"constant within each {axis_name}, and so covariates of the {axis_name}s"
            report_issue("covariate_level", f"{message}: {quote_list(covariates.names)}.")
    stacked = np.column_stack([values for _, values in ordered]) if ordered else None
    return Attributes([column for column, _ in ordered], stacked, (row_table, column_table))


def _combine_trials(
    records: Records, schema: ReadSchema, pooled_meanings: Collection[str] = ()
) -> Array:
    """Number each record's trial: its column, but for treatments and for `pooled_meanings`."""
    columns = records.entities[1]
    parts = [
        Factor.from_labels(labels).codes
        for name, labels in columns.parts.items()
        if name not in schema.treatments and not is_treatment_header(name)
        if get_meaning(name) not in pooled_meanings
    ]
    trials = combine_codes(np.zeros(len(columns.ids), np.intp), *parts)
    return np.resize(trials[records.column_codes[:, 0]], len(records.row_codes))


def _report_ineffective(name: str, role: str, codes: Array, trials: Array, sites: Array) -> None:
    """Report a group or a position for which no variance can be estimated."""
    if is_constant_within(codes, trials):
        cause = "it has one value in each trial"
    elif role == "group" and count_distinct(sites, codes) == len(codes):
        cause = "none of its levels repeats within a site"
    else:
        return
    report_issue("ignored_column", f"the {role} {quote_text(name)} has no effect, since {cause}.")


def mask_placeholders(table: RawTable) -> RawTable:
    return replace(table, cells=np.where(table.kinds == Kind.PLACEHOLDER, MASKED_CELL, table.cells))


def infer_attribute_kind(table: RawTable, column: int, schema: ReadSchema) -> str:
    counts, name = table.kind_counts[column], table.names[column]
    present_count = counts[Kind.INTEGER :].sum()
    if name in (*table.source.categorical_headers, *(schema.categories or []), *schema.treatments):
        return "category"
    if 2 * counts[Kind.DATE] > present_count:
        return "date"
    return "category" if 2 * counts[Kind.CENSORED :].sum() > present_count else "number"


def read_levels(table: RawTable, column: int, role: str, schema: ReadSchema) -> Factor:
    name = table.names[column]
    factor = cells.read_factor(table, column, schema, fill_down=role == "group")
    factor = cells.merge_spellings(factor, name, schema)
    if get_meaning(name) in TIME_MEANINGS and any(factor.levels):
        return factor.sort_levels(lambda levels: sort_chronologically(levels, schema.day_first))
    return factor.sort_levels(lambda levels: sorted(levels, key=get_natural_sort_key))


def parse_attribute(table: RawTable, column: int, role: str, schema: ReadSchema) -> Array:
    if role == "position":
        codes, labels = cells.read_factor(table, column, schema)
        positions = np.array(list(map(parse_position, labels)), float)
        is_invalid = np.isnan(positions) & np.not_equal(labels, "")
        table.reject_cells(is_invalid[codes], "a position like 7, R07 or G", column)
        return positions[codes]
    if role == "covariate" and table.kind_counts[column, Kind.DATE]:
        return cells.require_dates(table, column, schema)
    table = table.take_columns([column])
    cells.find_units(table, np.zeros(1, np.intp), table.names)
    return cells.require_numbers(table, schema)[:, 0]


def collect_covariates(table: RawTable, records: Records, axis: int) -> RawTable:
    """Return a row for each entity, with the first cell of each column that is not missing."""
    codes = records.column_codes if axis else records.row_codes[:, None]
    codes = np.broadcast_to(codes, (table.shape[0], codes.shape[1]))
    ids = records.entities[axis].ids
    collected = np.zeros((len(ids), table.shape[1]), table.cells.dtype)
    for column in range(table.shape[1]):
        for min_kind in (Kind.MISSING, Kind.PLACEHOLDER):  # `not_missing` may make NA a level.
            rows = np.flatnonzero(table.kinds[:, column] >= min_kind)[::-1]
            collected[codes[rows], column] = table.cells[rows, column, None]
    return replace(table, cells=collected, row_positions=np.arange(len(ids)), ids=ids)


def sort_coarsest_first(groups: dict[str, Array], rows: Array, columns: Array) -> list[str]:
    """Order groups so that each precedes those nested in it.

    Blocks that are numbered anew in each replicate do not appear nested. Then the headers decide,
    or else the group whose levels each hold more rows comes first.
    """
    sizes = {name: count_distinct(columns, codes) for name, codes in groups.items()}

    def get_rank(name: str) -> tuple[int, float, str]:
        meaning, cell_count = get_meaning(name), count_distinct(columns, groups[name], rows)
        meaning = "plot" if is_header_of("unit", name) else meaning
        meaning = "subject" if is_header_of("subsample", name) else meaning
        by_header = _COARSEST_FIRST.index(meaning if meaning in _COARSEST_FIRST else None)
        return by_header, -(cell_count == len(rows)) * len(rows) - cell_count / sizes[name], name

    def is_strictly_nested(inner: str, outer: str) -> bool:
        pair_count = count_distinct(columns, groups[inner], groups[outer])
        return sizes[outer] < sizes[inner] == pair_count

    remaining, ordered = sorted(groups, key=get_rank), []
    while remaining:
        roots = (
            name
            for name in remaining
            if not any(is_strictly_nested(name, other) for other in remaining)
        )
        ordered.append(next(roots))
        remaining.remove(ordered[-1])
    return ordered
