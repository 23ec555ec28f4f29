"""Load lists, arrays and data frames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow

from sidefill.core.arrays import Array
from sidefill.ingest.pool import CellPool
from sidefill.ingest.reporting import create_error
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import (
    MAX_EXACT_INTEGER,
    convert_cell,
    format_id,
    replace_surrogates,
)
from sidefill.ingest.text.tokens import Kind, is_text, parse_token


def load_rows(rows: Sequence[Any]) -> RawTable:
    rows = [row if np.iterable(row) and not isinstance(row, str) else [row] for row in rows]
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise create_error(
                "ragged_line",
                f"row {index} has {len(row)} values, but row 0 has {len(rows[0])}. Every row "
                "needs the same number, with null for a missing value.",
            )
    is_numeric = {type(cell) for row in rows for cell in row} <= {float, type(None)}
    return load_array(np.array(rows, float if is_numeric else object))


def load_array(array: Array) -> RawTable:
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufOUSTM":
        message = f"a {array.ndim}-D array of {array.dtype} is not a matrix."
        raise create_error("invalid_file", message)
    if not array.size:
        raise create_error("empty_table", "the array is empty.")
    pool, cells = create_cells([np.asarray(array).ravel()])
    if np.ma.is_masked(array):
        cells[np.ma.getmaskarray(array).ravel()] = 0
    return RawTable.from_cells(pool, cells.reshape(len(array), -1))


def load_frame(frame: pd.DataFrame) -> RawTable:
    if frame.empty:
        raise create_error("empty_table", "the frame is empty.")
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "biuf":
        pool, cells = create_cells([frame.to_numpy().ravel("F")])
    else:
        pool, cells = create_cells([column for _, column in frame.items()])
    categorical = {
        format_id(name): dtype
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    orders = {
        name: list(map(format_id, dtype.categories))
        for name, dtype in categorical.items()
        if dtype.ordered
    }
    ids, headers = get_frame_labels(frame)
    table = RawTable.from_cells(
        pool,
        cells.reshape(frame.shape, order="F"),
        categorical_headers=frozenset(categorical),
        level_orders={
            name: [level for level in levels if parse_token(level).kind > Kind.MISSING]
            for name, levels in orders.items()
            if any(map(is_text, levels))
        },
        has_default_index=ids is None,
    )
    return replace(table, ids=ids).set_headers(headers)


def get_frame_labels(frame: pd.DataFrame) -> list[list[str] | None]:
    """Return the ids and the headers, or None for pandas' default labels."""
    return [
        None
        if isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.step == 1
        else list(map(format_id, axis))
        for axis in frame.axes
    ]


class _Values(NamedTuple):
    """A column's values, which are distinct if it has `codes`."""

    numbers: Array  # NaN for a missing value or a text
    text_codes: Array | None  # each value's index in `texts`, or -1
    texts: list[str]
    codes: Array | None = None  # each cell's index among the values


def create_cells(columns: Sequence[Any]) -> tuple[CellPool, Array]:
    """Return the pool and the concatenated cells of 1-D arrays or series."""
    parts = [_split_column(column) for column in columns]
    texts = [text for part in parts for text in part.texts]
    numbers = np.concatenate([part.numbers for part in parts])
    numbers = numbers[is_number := ~np.isnan(numbers)]
    pool, text_entries = CellPool.from_cells(pyarrow.array(texts, "large_string"), numbers)
    del numbers
    entries = np.cumsum(is_number, dtype=np.int32)
    entries += len(pool.texts) - 1
    entries *= is_number
    cells = np.empty((len(columns), len(columns[0])), np.int32)
    for column_cells, (part_numbers, text_codes, part_texts, codes) in zip(
        cells, parts, strict=True
    ):
        part_entries, entries = entries[: len(part_numbers)], entries[len(part_numbers) :]
        if text_codes is not None:
            part_entries[text_codes >= 0] = text_entries[text_codes[text_codes >= 0]]
        text_entries = text_entries[len(part_texts) :]
        column_cells[:] = part_entries if codes is None else part_entries[codes]
    return pool, cells.ravel()


def _split_column(column: Any) -> _Values:
    kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
    if kind in "bf":
        return _Values(np.asarray(column, float), None, [])
    if kind in "iu":
        # pandas needs the native byte order.
        codes, values = pd.factorize(np.asarray(column, column.dtype.newbyteorder("=")))
        if np.abs(numbers := values.astype(float)).max() < MAX_EXACT_INTEGER:
            return _Values(numbers, None, [], codes.astype(np.int32))
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        codes, values = np.arange(len(column)), column  # Lists are unhashable, and True == 1.
    else:
        codes, values = pd.factorize(column)
    cells = [convert_cell(value) for value in values]
    numbers = np.array([*(cell if isinstance(cell, float) else np.nan for cell in cells), np.nan])
    is_string = np.array([*(isinstance(cell, str) for cell in cells), False])
    text_codes = np.where(is_string, np.cumsum(is_string) - 1, -1)
    texts = [replace_surrogates(cell) for cell in cells if isinstance(cell, str)]
    return _Values(numbers, text_codes, texts, codes.astype(np.int32))
