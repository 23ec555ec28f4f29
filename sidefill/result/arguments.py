"""Convert the arguments of `Result`'s methods to the fields of a request."""

import os
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sidefill.errors import InputError
from sidefill.ingest.dataset import Description, Labels
from sidefill.ingest.new_entities import read_covariate_file, read_value_file
from sidefill.ingest.reporting import require_distinct
from sidefill.ingest.schema import create_schema
from sidefill.ingest.text.formatting import convert_cell, format_id

Ids = str | int | Iterable[str | int]
Weights = float | Iterable[float] | Mapping[Any, float]
Block = Mapping[str, Ids | None]


def normalize_ids(ids: Ids) -> list[str]:
    format_cached = lru_cache(maxsize=None, typed=True)(format_id)  # Cells repeat their ids.
    return [
        format_cached(id_) if isinstance(id_, str | int | np.integer) else format_id(id_)
        for id_ in _wrap_scalar(ids)
    ]


def normalize_average(over: Ids | None, weights: Weights | None) -> dict[str, Any]:
    if hasattr(weights, "items"):
        if over is not None:
            raise InputError(
                "weights has ids of its own, so leave over out.", code="invalid_argument"
            )
        weights_by_id = list(weights.items())  # type: ignore[union-attr]
        over = [id_ for id_, _ in weights_by_id]
        weights = [weight for _, weight in weights_by_id]
    ids = [] if over is None else normalize_ids(over)
    if over is not None and not ids:
        raise InputError(
            "over names nothing to average over. Omit it to average over all.",
            code="invalid_argument",
        )
    return {"over": ids, "weights": [] if weights is None else _wrap_scalar(weights)}


def normalize_block(block: Block) -> dict[str, Any]:
    if not isinstance(block, Mapping):
        raise InputError(
            'A block is a mapping, such as {"rows": ["ada", "bea"]}.', code="invalid_argument"
        )
    return {name: None if ids is None else normalize_ids(ids) for name, ids in block.items()}


def normalize_context(context: Any) -> dict[str, Any]:
    if context is None:
        return {}
    if hasattr(context, "get_columns"):  # a polars frame
        context = context.to_dict(as_series=False)
    if not hasattr(context, "items") or any(_is_scalar(cells) for _, cells in context.items()):
        raise InputError(
            'context has a list for each name, such as {"block": ["B1", "B2"]}.',
            code="invalid_argument",
        )
    return {format_id(name): list(map(convert_cell, cells)) for name, cells in context.items()}


def normalize_new_entities(
    description: Description, rows: Any, columns: Any, observed: Any
) -> dict[str, Any]:
    return {
        "new_rows": _normalize_covariate_table("new_rows", rows, description.rows),
        "new_columns": _normalize_covariate_table("new_columns", columns, description.columns),
        "observed": _normalize_observed(observed, description),
    }


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str) or not isinstance(value, Iterable)


def _wrap_scalar(value: Any) -> list[Any]:
    return [value] if _is_scalar(value) else list(value)


def _normalize_covariate_table(parameter: str, table: Any, labels: Labels) -> dict[str, Any]:
    if isinstance(table, str | os.PathLike):
        table = read_covariate_file(table, labels, create_schema(parameter))
    if isinstance(table, pd.DataFrame):
        require_distinct(normalize_ids(table.index), f"The ids in {parameter}")
        is_positional = isinstance(table.columns, pd.RangeIndex)
        records = table.to_numpy(object) if is_positional else table.to_dict("records")
        table = dict(zip(table.index, records, strict=True))
    if not isinstance(table, Mapping | None):
        raise InputError(
            f"{parameter} is a file, a frame indexed by id, or a mapping from id.",
            code="invalid_argument",
        )
    return {
        format_id(id_): _normalize_record(record, labels) for id_, record in (table or {}).items()
    }


def _normalize_record(record: Any, labels: Labels) -> Any:
    """Convert one entity's covariates to a mapping by name, or a list by position."""
    if sparse.issparse(record):
        record, encoding = record.reshape(1, -1).tocsr(copy=True), labels.encoding
        if record.shape[1] == len(encoding) and any(column.kind == "sparse" for column in encoding):
            record.sum_duplicates()
            entries = zip(record.indices, record.data, strict=True)
            return {encoding[index].name: float(value) for index, value in entries}
        record = record.toarray()[0]
    if hasattr(record, "items"):
        return _normalize_cells(record)
    return [convert_cell(cell) for cell in _wrap_scalar(record)]


def _normalize_cells(cells: Any) -> dict[str, Any]:
    return {format_id(name): convert_cell(cell) for name, cell in cells.items()}


def _normalize_observed(table: Any, description: Description) -> dict[str, Any]:
    if table is None:
        return {}
    if isinstance(table, str | os.PathLike) or _is_long_frame(table, description):
        table = read_value_file(table, description)
    if isinstance(table, pd.DataFrame):
        require_distinct(normalize_ids(table.index), "The row ids in observed")
        require_distinct(normalize_ids(table.columns), "The column ids in observed")
        table = table.to_dict("index")
    if not isinstance(table, Mapping) or not all(hasattr(row, "items") for row in table.values()):
        raise InputError(
            "observed is a table like y, or a mapping from row to column to value.",
            code="invalid_argument",
        )
    return {format_id(row_id): _normalize_cells(cells) for row_id, cells in table.items()}


def _is_long_frame(table: Any, description: Description) -> bool:
    """Return whether each record of `table` is a row id, a column id and a value."""
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.RangeIndex):
        return False
    if table.shape[1] != 3 or any(
        format_id(name) in description.columns.position for name in table
    ):
        return False
    id_columns = table.iloc[:, 0], table.iloc[:, 1]
    has_known_ids = any(
        set(normalize_ids(ids)) <= labels.position.keys()
        for ids, labels in zip(id_columns, description.sides, strict=True)
    )
    # Three new columns of small integers could resemble ids, so some ids must be text.
    return has_known_ids and not all(map(pd.api.types.is_numeric_dtype, id_columns))
