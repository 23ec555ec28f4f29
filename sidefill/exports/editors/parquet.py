"""Replace cells of a Parquet file, and keep its schema, metadata, row groups and compression."""

import io
import json
from typing import Any

import pyarrow
from pyarrow import parquet

from sidefill.core.arrays import Array
from sidefill.exports.editors.interface import Editor, SkipReason
from sidefill.exports.frames import (
    ColumnEdit,
    compute_take_indices,
    fits_integer_dtype,
    merge_edits,
)

_CODEC_NAMES = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # where the writer's name differs


class ParquetEditor(Editor):
    def __init__(self, content: bytes) -> None:
        # An INT96 timestamp before 1677 would overflow in the default unit, nanoseconds.
        self._file = parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us")
        self._table = self._file.read()
        self._has_int96 = any(column.physical_type == "INT96" for column in self._file.schema)
        if self._has_int96:
            self._restore_nanoseconds(parquet.ParquetFile(io.BytesIO(content)).read())
        self._edits: list[ColumnEdit] = []

    def read_cells(self, rows: Array, column: int) -> list[Any]:
        return list(_take_rows(self._table.column(column), rows).to_pylist())

    def write_cells(self, edit: ColumnEdit, example_rows: Array) -> list[SkipReason]:
        column = self._table.column(edit.column)
        try:
            dtype = _widen_type(column.type, edit.cells)
            _build_array(edit.cells, dtype)
            self._set_column(edit.column, column.cast(dtype))  # raises if it would round a value
        except pyarrow.ArrowException:
            return ["unsupported_value"] * len(edit.rows)
        self._edits.append(edit)
        return []

    def serialize_file(self) -> bytes:
        for index, rows, cells in merge_edits(self._edits):
            column = self._table.column(index)
            appended = pyarrow.concat_arrays([*column.chunks, _build_array(cells, column.type)])
            self._set_column(index, _take_rows(appended, compute_take_indices(len(column), rows)))
        metadata, output = self._file.metadata, io.BytesIO()
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        chunks = map(groups[0].column, range(metadata.num_columns))
        codecs = {
            chunk.path_in_schema: _CODEC_NAMES.get(chunk.compression, chunk.compression)
            for chunk in chunks
        }
        schema = self._table.schema.with_metadata(self._build_schema_metadata())
        with parquet.ParquetWriter(
            output,
            schema,
            compression=codecs if len(set(codecs.values())) > 1 else min(codecs.values()),
            use_deprecated_int96_timestamps=self._has_int96,
        ) as writer:
            start = 0
            for row_count in filter(None, (group.num_rows for group in groups)):
                writer.write_table(self._table.slice(start, row_count), row_count)
                start += row_count
            file_keys = (metadata.metadata or {}).keys() - {
                b"ARROW:schema",
                *(schema.metadata or {}),
            }
            writer.add_key_value_metadata({key: metadata.metadata[key] for key in file_keys})
        return output.getvalue()

    def _set_column(self, index: int, column: Any) -> None:
        field = self._table.field(index).with_type(column.type)
        self._table = self._table.set_column(index, field, column)

    def _restore_nanoseconds(self, nanosecond_table: Any) -> None:
        """Use nanoseconds for each INT96 column that does not overflow in them."""
        for index, column in enumerate(nanosecond_table.columns):
            current = self._table.column(index)
            if column.type != current.type and column.cast(current.type, safe=False) == current:
                self._set_column(index, column)

    def _build_schema_metadata(self) -> dict[bytes, bytes]:
        """pandas casts a column to its recorded dtype, so update that of a widened column."""
        schema, original = self._table.schema, self._file.schema_arrow
        metadata = dict(original.metadata or {})
        widened_names = [
            field.name
            for field, original_field in zip(schema, original, strict=True)
            if field.type == pyarrow.float64() != original_field.type
        ]
        if widened_names and (pandas_metadata := schema.pandas_metadata):
            for entry in pandas_metadata["columns"]:
                if entry.get("field_name") in widened_names:
                    entry.update(pandas_type="float64", numpy_type="float64")
            metadata[b"pandas"] = json.dumps(pandas_metadata).encode()
        return metadata


def _widen_type(dtype: Any, cells: list[Any]) -> Any:
    if pyarrow.types.is_null(dtype):
        return pyarrow.array(cells).type
    if pyarrow.types.is_integer(dtype) and not any(isinstance(cell, str) for cell in cells):
        return dtype if fits_integer_dtype(cells, str(dtype)) else pyarrow.float64()
    return dtype


def _build_array(cells: list[Any], dtype: Any) -> Any:
    if pyarrow.types.is_dictionary(dtype):
        return _build_array(cells, dtype.value_type).dictionary_encode().cast(dtype)
    return pyarrow.array(cells).cast(dtype)


def _take_rows(column: Any, rows: Array) -> Any:
    if pyarrow.types.is_string_view(column.type):  # for which pyarrow has no `take`
        return column.cast(pyarrow.large_string()).take(rows).cast(column.type)
    return column.take(rows)
