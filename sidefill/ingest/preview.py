"""Show how tables were read: each file's first lines, and the data set in the user's terms."""

from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from itertools import accumulate, compress
from typing import Any

import numpy as np

from sidefill.core.arrays import Array, Matrix, iterate_groups
from sidefill.core.data import Problem
from sidefill.errors import InputError
from sidefill.ingest.build.roles import resolve_roles
from sidefill.ingest.build.sparse_covariates import densify_matrix
from sidefill.ingest.dataset import Dataset, Description, get_table_name
from sidefill.ingest.schema import ReadSchema, create_schema, load_schema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import format_label
from sidefill.ingest.text.tokens import RELATION_SIGNS
from sidefill.schemas.datasets import Covariate
from sidefill.schemas.preview import (
    ColumnPreview,
    FileColumn,
    FileHead,
    Preview,
    Remark,
    RemarkPart,
    TablePreview,
)
from sidefill.schemas.reading import ReadOptions, Role

_MAX_ROWS, _MAX_COLUMNS, _MAX_LEVELS = 10, 500, 20
_MAX_HEAD_ROWS, _MAX_HEAD_COLUMNS, _MAX_CELL_LENGTH = 3, 60, 40
_MAX_DAYS = 700_000  # from 1970, within Python's range of dates

type Cell = float | str | None


def _list_roles(schema: ReadSchema, value_names: list[str]) -> dict[str, Role]:
    """A wide table's schema may name only its ids and the columns that it drops."""
    roles = schema.roles or {}
    if schema.y_layout != "wide":
        return roles
    key: Any = schema.id_column if schema.ids is True and schema.id_column is not None else []
    ids: dict[str, Role] = dict.fromkeys(map(str, key if isinstance(key, list) else [key]), "row")
    values: dict[str, Role] = dict.fromkeys(
        [] if "value" in roles.values() else value_names, "value"
    )
    dropped: dict[str, Role] = dict.fromkeys(map(str, schema.list_dropped("columns")), "ignore")
    return ids | values | roles | dropped


def copy_head(table: RawTable) -> RawTable:
    """Return the cells that `build_file_head` shows, with no reference to the table's arrays."""
    cells = np.zeros((min(table.shape[0], _MAX_HEAD_ROWS), table.shape[1]), np.int32)
    shown = table.cells[:_MAX_HEAD_ROWS, :_MAX_HEAD_COLUMNS]
    pool, entries = table.pool.copy_entries(shown.ravel())
    cells[:, :_MAX_HEAD_COLUMNS] = entries.reshape(shown.shape)
    head = RawTable.from_cells(pool, cells).set_headers(table.headers)
    return replace(head, column_positions=table.column_positions)


def build_file_head(table: RawTable, schema: ReadSchema, suggested_roles: Any = None) -> FileHead:
    roles = (suggested_roles or _list_roles(schema, ["*"])) if schema.name == "y" else {}
    roles = {
        key: role for key, role in roles.items() if "*" in key or table.find_column(key) is not None
    }
    resolved = {}
    with suppress(InputError):  # The error that is being reported says so.
        resolved = resolve_roles(table, create_schema("y").update(roles=roles))
    columns = [
        FileColumn(
            key=table.get_key(column),
            name=table.names[column] or f"number {position + 1}",
            role=resolved.get(position),
            cells=[
                text[:_MAX_CELL_LENGTH] for text in table.get_column_labels(column, _MAX_HEAD_ROWS)
            ],
        )
        for column, position in enumerate(table.column_positions[:_MAX_HEAD_COLUMNS].tolist())
    ]
    return FileHead(columns=columns, roles=roles)


def build_preview(dataset: Dataset) -> Preview:
    problem, description = dataset.problem, dataset.description
    schema, columns = load_schema(description.reading), description.columns
    own_count = len(columns.ids) - (columns.matching.n_added if columns.matching else 0)
    names = [] if schema.header is False else columns.ids[: min(own_count, _MAX_COLUMNS)]
    remarks = dataset.source_preview.remarks
    remarks = remarks + [
        Remark(table=None, parts=[RemarkPart(text=note)])
        for note in description.notes[len(remarks) :]
    ]
    return Preview(
        reading=description.reading,
        notes=description.notes,
        roles=_list_roles(schema, names),
        remarks=remarks,
        heads=dataset.source_preview.heads,
        y=_preview_response(problem, description),
        x=None if problem.x is None else _preview_covariates(problem.x, description, 0),
        z=None if problem.z is None else _preview_covariates(problem.z, description, 1),
    )


def _preview_response(problem: Problem, description: Description) -> TablePreview:
    (row_count, column_count) = problem.observations.shape
    ids = description.columns.ids[:_MAX_COLUMNS]
    observations = problem.observations.select_subset(problem.observations.columns < _MAX_COLUMNS)
    cells, counts = observations.pool_replicates()
    relations = observations.relations[np.cumsum(counts) - 1] * (counts == 1)
    rows: list[list[Cell]] = [[None] * len(ids) for _ in range(min(row_count, _MAX_ROWS))]
    for index in np.flatnonzero(cells.rows < _MAX_ROWS):
        value, column, relation = float(cells.values[index]), cells.columns[index], relations[index]
        cell: Cell = RELATION_SIGNS[relation] + format_label(value) if relation else value
        levels = description.categories.get(ids[column])
        rows[cells.rows[index]][column] = levels[int(value)] if levels else cell
    indices, columns = dict(iterate_groups(observations.columns)), []
    missing_counts = row_count - np.bincount(cells.columns, minlength=len(ids))
    for column, name in enumerate(ids):
        values = observations.values[indices.get(column, [])]
        fields: dict[str, Any] = {"kind": "empty"}
        if levels := description.categories.get(name):
            fields = {"kind": "category", "levels": levels[:_MAX_LEVELS]}
        elif len(values):
            kind = "number" if (values % 1).any() else "whole number"
            kind = "yes/no" if np.isin(values, (0, 1)).all() else kind
            kind = "ordered words" if name in description.levels else kind
            fields = {"kind": kind, "low": values.min(), "high": values.max()}
        columns.append(ColumnPreview(name=name, n_missing=missing_counts[column], **fields))
    row_ids = description.rows.ids[:_MAX_ROWS]
    return TablePreview(
        n_rows=row_count, n_columns=column_count, columns=columns, row_ids=row_ids, rows=rows
    )


def _preview_covariates(matrix: Matrix, description: Description, axis: int) -> TablePreview:
    labels, options = description.sides[axis], ReadOptions.parse_input(description.reading or {})
    kinds = getattr(options, get_table_name(axis, options.swap_sides)).kinds or {}
    encoding = labels.encoding[:_MAX_COLUMNS]
    offsets = [0, *accumulate(len(covariate.encoded_names) for covariate in encoding)]
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix[:, : offsets[-1]].tocsc()
    columns, cells = [], []
    for covariate, start, stop in zip(encoding, offsets, offsets[1:], strict=False):
        first = densify_matrix(matrix[:, start : min(start + 1, stop)])
        present = first[~np.isnan(first)]
        low = high = None
        if len(present) and not covariate.has_indicators:
            low = _decode_cell(covariate, present.min(keepdims=True))
            high = _decode_cell(covariate, present.max(keepdims=True))
        columns.append(
            ColumnPreview(
                name=covariate.name,
                kind=covariate.kind,
                kind_option=kinds.get(covariate.name, kinds.get("*")),
                low=low,
                high=high,
                levels=covariate.levels[:_MAX_LEVELS],
                n_missing=first.size - len(present),
            )
        )
        cells.append(
            [_decode_cell(covariate, row) for row in densify_matrix(matrix[:_MAX_ROWS, start:stop])]
        )
    return TablePreview(
        n_rows=len(labels.ids),
        n_columns=len(labels.encoding),
        columns=columns,
        row_ids=labels.ids[:_MAX_ROWS],
        rows=list(map(list, zip(*cells, strict=True))),
        matching=labels.matching,
    )


def _decode_cell(covariate: Covariate, encoded: Array) -> Cell:
    if not len(encoded) or np.isnan(encoded).any():
        return None
    if covariate.has_indicators:
        return covariate.separator.join(compress(covariate.levels, encoded))
    if covariate.kind == "date" and abs(encoded[0]) < _MAX_DAYS:
        return (date(1970, 1, 1) + timedelta(days=float(encoded[0]))).isoformat()
    return float(encoded[0])
