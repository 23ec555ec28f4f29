"""Locate Y's cells in a file, by the reading options that a fit stored."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.build.layout import apply_header, crop_grid
from sidefill.ingest.build.records import apply_schema
from sidefill.ingest.build.values import encode_values
from sidefill.ingest.dataset import Description
from sidefill.ingest.limits import Limits
from sidefill.ingest.schema import load_schema
from sidefill.ingest.sources.loader import detect_format, load_source
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.labels import find_labels


@dataclass(frozen=True)
class SourceCells:
    """Y's value cells in a file: n records by v value columns. Positions count from 0."""

    encoding: str | None  # of a text file
    delimiter: str | None  # of a text file. " " is any run of spaces.
    sheet: str | None
    first_rows: Array  # (n,) a record's first line, its sheet row, or its row in a typed file
    last_rows: Array  # (n,) differs where a quoted field spans lines
    source_columns: Array  # (v,) the field, the sheet column, or the column of a typed file
    row_ids: list[str]
    column_ids: list[str]
    row_codes: Array  # (n,) indices into row_ids
    column_codes: Array  # (n, v) indices into column_ids
    row_indices: Array  # each of row_ids' index in the fit, or -1
    column_indices: Array
    values: Array  # (n, v) coded as the fit's are
    is_missing: Array  # (n, v)
    labels: Callable[[int], list[str]]  # a value column's cells as text


def locate_cells(content: bytes, description: Description, limits: Limits) -> SourceCells:
    source, schema = load_source(content, load_schema(description.reading, limits))
    assert isinstance(source, RawTable)
    table = apply_header(crop_grid(source, schema), schema)
    records = apply_schema(
        table, schema, {id_ for labels in description.sides for id_ in labels.ids}
    )
    rows, columns = records.entities
    row_indices, column_indices = (
        np.array(find_labels(entities.ids, labels.ids), np.intp)
        for entities, labels in zip(records.entities, description.sides, strict=True)
    )
    pairs = zip(columns.ids, column_indices.tolist(), strict=True)
    fitted_ids = [description.columns.ids[index] if index >= 0 else id_ for id_, index in pairs]
    try:
        renamed = replace(records, entities=(rows, replace(columns, ids=fitted_ids)))
        values = encode_values(renamed, schema, description).values
    except InputError as error:
        message = "This is not the file that the fit was made from: it has other levels or units."
        raise InputError(message, code="file_mismatch") from error
    cells = records.values
    value_columns = slice(None if cells.pool is table.pool else 0)  # A list of events has none.
    positions = cells.column_positions + table.source.left_margin
    spans = np.column_stack([cells.row_positions] * 2)
    if table.source.line_numbers is not None:
        spans = table.source.line_numbers[cells.row_positions] - 1
    elif detect_format(content) == "parquet":
        positions = _list_parquet_fields(content, table.shape[1])[positions]
    return SourceCells(
        encoding=schema.encoding,
        delimiter=schema.delimiter,
        sheet=schema.sheet,
        first_rows=spans[:, 0],
        last_rows=spans[:, 1],
        source_columns=positions[value_columns],
        row_ids=rows.ids,
        column_ids=columns.ids,
        row_codes=records.row_codes,
        column_codes=np.broadcast_to(records.column_codes, cells.shape)[:, value_columns],
        row_indices=row_indices,
        column_indices=column_indices,
        values=values[:, value_columns],
        is_missing=np.isnan(values)[:, value_columns],
        labels=cells.get_column_labels,
    )


def _list_parquet_fields(content: bytes, column_count: int) -> Array:
    """Return each column's Arrow field. The loader may put a pandas index before the columns."""
    from pyarrow import parquet

    schema = parquet.read_schema(io.BytesIO(content))
    index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    index_fields = [schema.names.index(name) for name in index_names if isinstance(name, str)]
    fields = [field for field in range(len(schema)) if field not in index_fields]
    return np.array([*index_fields, *fields][-column_count:])
