"""The one container of cells, whatever their source: a matrix of indices into a `CellPool`."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.factors import Factor, find_first_indices
from sidefill.ingest.pool import EMPTY_CELL, MASKED_CELL, CellPool
from sidefill.ingest.reporting import Suggestion, create_error, require_distinct
from sidefill.ingest.text.formatting import quote_text
from sidefill.ingest.text.tokens import Kind
from sidefill.schemas.field_errors import MAX_FIELD_ERRORS


@dataclass(frozen=True)
class SourceInfo:
    """What a source states beside its cells. Arrays are indexed by `RawTable.row_positions`."""

    is_grid: bool = False  # text or a sheet, whose header is among its cells
    line_numbers: Array | None = None  # (rows, 2) each record's first and last line, from 1
    field_counts: Array | None = None  # (rows,) 0 for a blank line
    left_margin: int = 0  # the empty columns that were cropped
    has_row_names: bool = False  # the header is one field short, as R writes it
    other_sheets: Sequence[str] = ()
    categorical_headers: frozenset[str] = frozenset()
    level_orders: Mapping[str, list[str]] = field(default_factory=dict)  # by header
    has_default_index: bool = False  # a frame whose rows pandas numbered
    is_sparse: bool = False


@dataclass(frozen=True)
class RawTable:
    pool: CellPool
    cells: Array  # (rows, columns) indices into the pool
    row_positions: Array  # in the source, before any was dropped
    column_positions: Array
    source: SourceInfo = SourceInfo()
    ids: list[str] | None = None
    headers: list[str] | None = None
    repeated_headers: frozenset[str] = frozenset()

    @classmethod
    def from_cells(cls, pool: CellPool, cells: Array, **source: Any) -> Self:
        rows, columns = np.arange(len(cells), dtype=np.int32), np.arange(cells.shape[1])
        return cls(pool, cells, rows, columns, SourceInfo(**source))

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells.shape[0], self.cells.shape[1]

    @cached_property
    def kinds(self) -> Array:
        return self.pool.tokens.kinds[self.cells]

    @cached_property
    def kind_counts(self) -> Array:
        """(columns, kinds) counts over all rows."""
        counts = np.zeros((self.shape[1], len(Kind)), np.intp)
        kinds = np.ascontiguousarray(self.kinds.T)
        for kind in Kind:
            if (self.pool.tokens.kinds == kind.value).any():
                counts[:, kind] = np.bitwise_count(np.packbits(kinds == kind.value, 1)).sum(axis=1)
        return counts

    @cached_property
    def is_entry_used(self) -> Array:
        """Mask the entries of the pool that occur in the cells."""
        is_used = np.zeros(len(self.pool.tokens.kinds), bool)
        is_used[self.cells] = True
        return is_used

    @property
    def has_text(self) -> bool:
        return len(self.pool.texts) > MASKED_CELL + 1

    @property
    def names(self) -> list[str]:
        return self.headers or [""] * self.shape[1]

    @cached_property
    def header_indices(self) -> dict[str, int]:
        """The first column under each header."""
        return {name: index for index, name in reversed(list(enumerate(self.headers or [])))}

    @property
    def line_numbers(self) -> Array:
        """The last line of each record of a grid."""
        assert self.source.line_numbers is not None
        return self.source.line_numbers.take(self.row_positions, axis=0)[:, 1]

    @property
    def field_counts(self) -> Array:
        assert self.source.field_counts is not None
        return self.source.field_counts.take(self.row_positions)

    def set_headers(self, headers: list[str] | None) -> Self:
        repeated = frozenset(name for name, count in Counter(headers or []).items() if count > 1)
        return replace(self, headers=headers, repeated_headers=repeated)

    def get_key(self, column: int) -> str | int:
        """Return how options refer to a column: by its header, or else by its position."""
        name = self.headers[column] if self.headers else ""
        is_unique = name and name not in self.repeated_headers
        return name if is_unique else int(self.column_positions[column])

    def find_column(self, key: str | int) -> int | None:
        if isinstance(key, str) and key in self.header_indices:
            return self.header_indices[key]
        if re.fullmatch("[0-9]{1,9}", str(key)):
            return next(iter(np.flatnonzero(self.column_positions == int(key)).tolist()), None)
        return None

    def transpose(self) -> Self:
        source = replace(self.source, has_default_index=False)
        table = self.from_cells(self.pool, self.cells.T)
        return replace(table, source=source, ids=self.headers).set_headers(self.ids)

    def take_rows(self, rows: Array | slice) -> Self:
        """`rows` is a slice, a mask or an array of indices."""
        ids = self.ids and np.array(self.ids, object)[rows].tolist()
        positions = self.row_positions[rows]
        return replace(self, cells=self.cells[rows], row_positions=positions, ids=ids)

    def take_columns(self, columns: Iterable[int]) -> Self:
        if (indices := list(columns)) == list(range(self.shape[1])):
            return self
        return replace(
            self,
            cells=self.cells.take(np.array(indices, np.intp), axis=1),
            column_positions=self.column_positions[indices],
            headers=self.headers and [self.headers[column] for column in indices],
        )

    def drop_columns(self, columns: Iterable[int | None]) -> Self:
        dropped = set(columns)
        return self.take_columns(index for index in range(self.shape[1]) if index not in dropped)

    def mask_filled_rows(self) -> Array:
        is_filled = self.cells[:, 0] > 0 if self.shape[1] else np.zeros(self.shape[0], bool)
        is_filled[~is_filled] = self.cells[~is_filled].any(axis=1)
        return is_filled

    def drop_empty_rows(self) -> Self:
        return self if (is_filled := self.mask_filled_rows()).all() else self.take_rows(is_filled)

    def get_column_labels(self, column: int, max_count: int | None = None) -> list[str]:
        return self.pool.get_labels(self.cells[:max_count, column])

    def get_row_labels(self, row: int) -> list[str]:
        return self.pool.get_labels(self.cells[row])

    def factorize_column(self, column: int, fill_down: bool | None = False) -> tuple[Array, Array]:
        """Return each cell's code, in order of appearance, and each code's entry in the pool."""
        pool, cells = self.pool, self.cells[:, column]
        if fill_down:
            cells = cells[np.maximum.accumulate(np.arange(len(cells)) * (cells != EMPTY_CELL))]
        codes, entries = pd.factorize(cells)
        if not (is_number := entries >= len(pool.texts)).any():
            return codes, entries
        # Unlike strings, numbers may repeat in the pool.
        numbers = entries[is_number]
        number_codes, distinct_numbers = pd.factorize(pool.tokens.point_values[numbers])
        if len(distinct_numbers) < len(numbers):
            entries[is_number] = numbers[find_first_indices(number_codes)][number_codes]
            merged, entries = pd.factorize(entries)
            codes = merged[codes]
        is_numeral = np.isin(pool.tokens.kinds[entries], (Kind.INTEGER, Kind.NUMBER))
        if (is_numeral & (entries < len(pool.texts))).any():  # 7 beside "7"
            merged = pd.factorize(np.array(pool.get_labels(entries), object))[0]
            return merged[codes], entries[find_first_indices(merged)]
        return codes, entries

    def get_factor(self, column: int) -> Factor:
        codes, entries = self.factorize_column(column)
        return Factor(codes, self.pool.get_labels(entries))

    def describe_cell(self, row: int, column: int, column_name: str | None = None) -> str:
        name = column_name or (self.headers and self.headers[column])
        row_text = quote_text(self.ids[row]) if self.ids else row + 1
        return f"row {row_text}, column {quote_text(name) if name else column + 1}"

    def reject_cells(self, is_invalid: Array, expected: str, first_column: int = 0) -> None:
        """Raise if any cell is invalid. The mask covers one or more columns."""
        if is_invalid.any():
            is_invalid = is_invalid.reshape(len(is_invalid), -1)
            rows = np.flatnonzero(is_invalid.any(axis=1))[:MAX_FIELD_ERRORS]
            row_indices, columns = np.nonzero(is_invalid[rows])
            raise self.create_cell_error(rows[row_indices], first_column + columns, expected)

    def create_cell_error(
        self,
        rows: Array | int,
        columns: Array | int,
        expected: str,
        *suggestions: Suggestion,
        name: str = "",
    ) -> InputError:
        """The message and `suggestions` are about the first cell, and `errors` lists them all.

        `expected` completes "which is not", and `name` replaces the column's header.
        """
        cells, messages = [], []
        for row, column in islice(np.broadcast(rows, columns), MAX_FIELD_ERRORS):
            row, column = int(row), int(column)
            [label] = self.pool.get_labels(self.cells[row, column : column + 1])
            content = f"{quote_text(label)}, which is not {expected}."
            cells.append((row, column, self.names[column], content))
            messages.append(f"{self.describe_cell(row, column, name)} holds {content}")
        error = create_error("invalid_cell", messages[0], *suggestions)
        error = replace(error.read_issue, other_cell_messages=messages[1:]).to_error()
        error.cells = cells
        return error


def list_covariate_names(table_name: str, headers: list[str] | None, count: int) -> list[str]:
    names = [name or f"{table_name}{j + 1}" for j, name in enumerate(headers or [""] * count)]
    require_distinct(names, f"The covariate names of {table_name}", "Rename them.")
    return names
