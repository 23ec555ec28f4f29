"""Format results as CSV. Labels are escaped, so that a spreadsheet reads them as text."""

import math
import re
from collections.abc import Iterable
from itertools import product
from typing import Literal

import numpy as np
import orjson

from sidefill.core.arrays import Array
from sidefill.queries.matrices import ResultMatrix
from sidefill.queries.tables import ReplyTable
from sidefill.schemas.results import Statistic

CsvStatistic = Statistic | Literal["all"]
"""One statistic as a wide table, or the mean, sd and interval as a long one."""

BLOCK_CELLS = 1_000_000
FORMULA_PATTERN = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE_NUMBER_PATTERN = re.compile(r"-\d+(\.\d+)?")


def format_matrix_csv(
    matrix: ResultMatrix,
    rows: slice,
    statistic: CsvStatistic,
    *,
    header: bool,
    with_median: bool = False,
) -> bytes:
    if statistic != "all":
        values = matrix.compute_statistic(rows, statistic)
        return format_wide_csv(matrix, rows, values, header=header, decode=statistic != "sd")
    keys = product(
        map(escape_field, matrix.row_labels[rows]), map(escape_field, matrix.column_labels)
    )
    statistics = {
        name: values if name == "sd" else decode_categories(matrix, values)
        for name, values in matrix.summarize_rows(rows)._asdict().items()
    }
    return _format_long_csv(["row", "column"], keys, statistics, header, with_median)


def format_wide_csv(
    matrix: ResultMatrix, rows: slice, values: Array, *, header: bool, decode: bool = True
) -> bytes:
    header_record = format_header(["id", *matrix.column_labels]) if header else b""
    values = decode_categories(matrix, values) if decode else values
    return header_record + format_records(map(escape_field, matrix.row_labels[rows]), values)


def format_imputations_csv(
    matrix: ResultMatrix, rows: slice, draws: Array, *, header: bool
) -> bytes:
    """Format `draws` (imputations × rows × columns), with each row's imputations adjacent."""
    index_name = "imputation"
    while index_name in matrix.column_labels:
        index_name = "." + index_name
    header_record = format_header(["id", index_name, *matrix.column_labels]) if header else b""
    numbers = [b"%d" % (index + 1) for index in range(len(draws))]
    keys = product(map(escape_field, matrix.row_labels[rows]), numbers)
    values = decode_categories(matrix, draws.swapaxes(0, 1).reshape(-1, draws.shape[2]))
    return header_record + format_records(map(b",".join, keys), values)


def format_table_csv(table: ReplyTable, with_median: bool = False) -> bytes:
    keys = zip(*(map(escape_field, column) for column in table.labels.values()), strict=True)
    return _format_long_csv(list(table.labels), keys, table.numbers, True, with_median)


def decode_categories(matrix: ResultMatrix, values: Array) -> Array:
    """Replace category codes with their levels. The last axis has the matrix's columns."""
    levels_by_column = {
        column: matrix.levels[name]
        for column, name in enumerate(matrix.column_labels)
        if name in matrix.levels
    }
    decoded = values.astype(object) if levels_by_column else values
    for column, levels in levels_by_column.items():
        decoded[..., column] = np.array(levels, object)[values[..., column].astype(np.intp)]
    return decoded


def format_header(names: Iterable[str]) -> bytes:
    return b",".join(map(escape_field, names)) + b"\n"


def format_records(keys: Iterable[bytes], values: Array) -> bytes:
    """Format each row of `values` after its key, which is escaped. NaN is an empty field."""
    if not len(values):
        return b""
    if values.dtype == object or np.isinf(values).any():
        rows = [b",".join(map(_format_value, row)) for row in values.tolist()]
    else:
        # A JSON array of numbers is CSV in brackets, and orjson writes the shortest exact digits.
        text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
        rows = text[2:-2].replace(b"null", b"").split(b"],[")
    return b"".join(b"%s,%s\n" % record for record in zip(keys, rows, strict=True))


def escape_field(label: str) -> bytes:
    if FORMULA_PATTERN.match(label) and not _NEGATIVE_NUMBER_PATTERN.fullmatch(label):
        label = "'" + label
    # Semicolons and tabs separate fields in some spreadsheets' locales.
    if re.search(r'[",;\t\r\n]', label):
        label = '"' + label.replace('"', '""') + '"'
    return label.encode(errors="replace")


def _format_value(value: str | float | None) -> bytes:
    if isinstance(value, str):
        return escape_field(value)
    if value is None or math.isnan(value):
        return b""
    return b"%f" % value if math.isinf(value) else orjson.dumps(value)


def _format_long_csv(
    key_names: list[str],
    keys: Iterable[tuple[bytes, ...]],
    statistics: dict[str, Array],
    header: bool,
    with_median: bool,
) -> bytes:
    """The median is included only on request, since programs may rely on the set of columns."""
    names = [name for name in statistics if with_median or name != "median"]
    columns = [statistics[name].ravel() for name in names]
    dtype = object if any(column.dtype.kind in "iO" for column in columns) else float
    header_record = format_header([*key_names, *names]) if header else b""
    return header_record + format_records(map(b",".join, keys), np.array(columns, dtype).T)
