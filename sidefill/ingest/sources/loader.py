"""Load any source: a path, a file, a frame, an array or a sparse matrix."""

import gzip
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from sidefill.errors import SidefillError, TooLargeError
from sidefill.ingest.limits import Limits
from sidefill.ingest.pool import release_arrow_memory
from sidefill.ingest.reporting import create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources import binary
from sidefill.ingest.sources.delimited import load_delimited
from sidefill.ingest.sources.memory import load_array, load_frame, load_rows
from sidefill.ingest.sources.statistical import load_statistical_frame
from sidefill.ingest.sources.workbook import load_workbook
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_text

type FileFormat = Literal[
    "text", "xlsx", "parquet", "sav", "dta", "xport", "sas7bdat", "npy", "npz", "mtx", "xls"
]
_SIGNATURES: dict[FileFormat, bytes] = {
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "npy": rb"\x93NUMPY",
    "mtx": rb"(\xef\xbb\xbf)?%%(?i:MatrixMarket)",
    "parquet": rb"PAR1\x15",
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
}
_BINARY_LOADERS = {
    "npy": binary.load_npy,
    "npz": binary.load_npz,
    "mtx": binary.load_matrix_market,
    "parquet": binary.load_parquet,
}
_DITTO_MARKS = ('"', "〃")


def materialize_source(source: Any) -> Any:
    """Return a file as bytes, any labelled table as a pandas frame, and the rest unchanged."""
    if isinstance(source, str | os.PathLike):
        try:
            return Path(source).read_bytes()
        except OSError as error:
            raise create_error(
                "invalid_file", f"cannot read {source}: {error.strerror}."
            ) from error
    if isinstance(source, pd.DataFrame | pd.Series) or _is_records(source):
        return pd.DataFrame(source)
    if isinstance(source, np.ndarray):
        return pd.DataFrame(source) if source.dtype.names and source.ndim == 1 else source
    if callable(getattr(source, "read", None)):
        content = source.read()
        return content.encode() if isinstance(content, str) else content
    if hasattr(source, "coords") and hasattr(source, "dims"):  # xarray
        is_dataset = hasattr(source, "data_vars")
        if not 0 < len(source.dims) <= (1 if is_dataset else 2):
            message = f"the dimensions {tuple(source.dims)} do not make a table."
            raise create_error("invalid_file", message)
        return pd.DataFrame(source.to_pandas()) if source.indexes or is_dataset else source
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # polars' LazyFrame
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "columns"):
        with _translate_errors("Arrow table"):
            frame = binary.convert_arrow_table(binary.create_arrow_table(source))
        is_unnamed = list(frame) == [f"column_{index}" for index in range(frame.shape[1])]
        return frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1) if is_unnamed else frame
    return source


def _is_records(source: Any) -> bool:
    return isinstance(source, list) and {*map(type, source)} == {dict}


def load_source(source: Any, schema: ReadSchema) -> tuple[RawTable | sparse.coo_array, ReadSchema]:
    """Return the cells, and the schema with the source's encoding, delimiter or sheet."""
    source = materialize_source(source)
    if isinstance(source, bytes):
        source, schema = _load_file(decompress(source, schema.limits), schema)
    if sparse.issparse(source):
        return sparse.coo_array(source.reshape(-1, 1) if source.ndim == 1 else source), schema
    if isinstance(source, RawTable):
        schema.limits.check_width(schema.name, source.shape[1])
        table = _resolve_ditto_marks(source)
    elif isinstance(source, pd.DataFrame):
        release_arrow_memory()
        table = _load_indexed_frame(source, schema)
        del source
        release_arrow_memory()
    elif isinstance(source, list | tuple):
        table = load_rows(source)
    elif hasattr(source, "__array__"):
        table = load_array(np.asanyarray(source))
    else:
        raise create_error(
            "invalid_file",
            f"a {type(source).__name__} is not a table. Pass a path, a frame, an array or a sparse "
            "matrix.",
        )
    return mark_levels(table, schema), schema


def mark_levels(table: RawTable, schema: ReadSchema) -> RawTable:
    if not schema.levels or schema.name != "y":
        return table
    scales = schema.levels.values() if isinstance(schema.levels, dict) else [schema.levels]
    levels = {level for scale in scales for level in scale}
    return replace(table, pool=table.pool.mark_levels(levels))


def detect_format(content: bytes) -> FileFormat:
    matches = (name for name, signature in _SIGNATURES.items() if re.match(signature, content))
    file_format: FileFormat = next(matches, "text")
    return "npz" if file_format == "xlsx" and b"xl/workbook.xml" not in content else file_format


def decompress(content: bytes, limits: Limits) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    with _translate_errors("gzip file"), gzip.open(io.BytesIO(content)) as file:
        size = 0
        while chunk := file.read(2**22):  # Count first, so that a refusal needs no memory.
            limits.check_bytes("The file", size := size + len(chunk))
        return gzip.decompress(content)


def _load_file(content: bytes, schema: ReadSchema) -> tuple[Any, ReadSchema]:
    file_format = detect_format(content)
    with _translate_errors(f"{file_format} file"):
        if file_format in ("xlsx", "npz"):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            schema.limits.check_bytes(schema.name, sum(member.file_size for member in members))
        if file_format == "text":
            return load_delimited(content, schema)
        if file_format == "xlsx":
            return load_workbook(content, schema)
        if file_format == "xls" or (file_format == "npz" and b"format.npy" not in content):
            raise create_error(
                "invalid_file",
                "this is an old .xls workbook, one with a password, or a zip file that is neither "
                "xlsx nor from scipy's save_npz. Save the table as .xlsx or CSV.",
            )
        if file_format in _BINARY_LOADERS:
            return _BINARY_LOADERS[file_format](content, schema), schema
        return load_statistical_frame(content, file_format, schema), schema


@contextmanager
def _translate_errors(description: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and metadata.
            yield
    except SidefillError:
        raise
    except MemoryError as error:
        message = f"There is not enough memory to read this {description}. Send a smaller table."
        raise TooLargeError(message, code="too_large") from error
    except Exception as error:  # Each library has many exception types for a damaged file.
        message = f"this {description} is damaged or unsupported: {quote_text(str(error))}."
        raise create_error("invalid_file", f"{message} Save it again, or as CSV.") from error


def _load_indexed_frame(frame: pd.DataFrame, schema: ReadSchema) -> RawTable:
    index, undeclared = frame.index, frame.attrs.get("undeclared_categoricals", frozenset())
    if index.nlevels > 1 or (schema.name == "y" and index.name and not index.is_unique):
        frame = frame.reset_index(allow_duplicates=True)
    table = load_frame(frame)
    categorical = table.source.categorical_headers - undeclared
    return replace(table, source=replace(table.source, categorical_headers=categorical))


def _resolve_ditto_marks(table: RawTable) -> RawTable:
    if not len(marks := table.pool.find_texts(_DITTO_MARKS)):
        return table
    report_issue("ditto_mark", "a cell that holds only a ditto mark is read as the cell above it.")
    rows = np.arange(table.shape[0])[:, None] * ~np.isin(table.cells, marks)
    return replace(table, cells=np.take_along_axis(table.cells, np.maximum.accumulate(rows), 0))
