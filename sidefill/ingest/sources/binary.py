"""Load Parquet files and matrices, after checking the sizes that they declare."""

import io
import re
from typing import Any

import pandas as pd
import pyarrow
from scipy import sparse

from sidefill.core.arrays import Array
from sidefill.ingest.reporting import create_error
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.delimited import decode_text
from sidefill.system.npy import view_npy


def load_npy(content: bytes, schema: ReadSchema) -> Array:
    if b"'|O'" in content[:256]:
        message = "this .npy file holds pickled objects. Save an array of numbers."
        raise create_error("invalid_file", message)
    array = view_npy(content)
    schema.limits.check_cells(schema.name, array.size)
    return array


def load_npz(content: bytes, schema: ReadSchema) -> Any:
    matrix = sparse.load_npz(io.BytesIO(content))
    schema.limits.check_declared_size(schema.name, max(matrix.shape), matrix.data.size)
    schema.limits.check_cells(schema.name, matrix.data.size)
    if hasattr(matrix, "check_format"):  # scipy trusts the indices otherwise.
        matrix.check_format(full_check=True)
    return matrix


def load_matrix_market(content: bytes, schema: ReadSchema) -> Any:
    from scipy.io import mminfo, mmread

    content = decode_text(content, schema.encoding or "latin-1")[0].encode("latin-1", "replace")
    content = content.removeprefix(b"\xef\xbb\xbf").rstrip() + b"\n"
    row_count, column_count, entry_count, layout, field, _ = mminfo(io.BytesIO(content))
    size, cell_count = max(row_count, column_count), row_count * column_count
    schema.limits.check_declared_size(schema.name, size, min(entry_count, len(content)))
    if max(entry_count, cell_count * (layout == "array")) > len(content) or field == "complex":
        raise ValueError("it declares complex numbers, or more entries than it holds")
    # scipy stops at the first invalid character, so it would read 1,5 as 1.
    valid = rb"\d \t\r+-" if field == "integer" else rb"\d \t\r.eEnNaA+-"
    if line := re.search(rb"(?m)^(?!%)[" + valid + rb"]*+[^\n].*", content):
        raise ValueError(f"not {field} numbers: {line[0].decode('latin-1')}")
    if not cell_count:
        raise create_error("empty_table", "the matrix is empty.")
    return mmread(io.BytesIO(content), spmatrix=False)


def load_parquet(content: bytes, schema: ReadSchema) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    metadata = file.metadata
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    schema.limits.check_cells(schema.name, metadata.num_rows * metadata.num_columns)
    schema.limits.check_bytes(schema.name, sum(group.total_byte_size for group in groups))
    # A dictionary holds a repeated string once, so a small file cannot expand to a huge one.
    declared = {
        field.name for field in file.schema_arrow if pyarrow.types.is_dictionary(field.type)
    }
    strings = {column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(strings - declared))
    frame = convert_arrow_table(file.read())
    frame.attrs["undeclared_categoricals"] = strings - declared
    return frame


def create_arrow_table(source: Any) -> Any:
    """Arrow lacks polars' 128-bit integers, which become 64-bit ones, or text if too large."""
    for column in source.iter_columns() if hasattr(source, "iter_columns") else []:
        if str(column.dtype) in ("Int128", "UInt128"):
            narrow = column.cast(int, strict=False)
            is_exact = narrow.null_count() == column.null_count()
            source = source.with_columns(narrow if is_exact else column.cast(str))
    return pyarrow.table(source)


def convert_arrow_table(table: Any) -> pd.DataFrame:
    """Keep large integers exact, and dates outside pandas' range."""
    return table.to_pandas(integer_object_nulls=True, timestamp_as_object=True)
