"""Covariates in a sparse matrix that is too large to store densely. An absent entry is 0."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sidefill.core.arrays import Array
from sidefill.ingest.build.cells import mask_missing_codes, parse_numbers
from sidefill.ingest.limits import MAX_DENSE_CELLS
from sidefill.ingest.reporting import create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.loader import load_source
from sidefill.ingest.sources.memory import get_frame_labels, load_array
from sidefill.ingest.table import RawTable, SourceInfo, list_covariate_names
from sidefill.ingest.text.formatting import create_default_ids, quote_list
from sidefill.schemas.datasets import Covariate


@dataclass(frozen=True)
class SparseTable:
    entries: sparse.coo_array
    ids: list[str] | None = None
    headers: list[str] | None = None
    source: SourceInfo = field(default_factory=SourceInfo)

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def transpose(self) -> SparseTable:
        return SparseTable(self.entries.T, self.headers, self.ids)


type CovariateTable = RawTable | SparseTable


def load_covariates(source: Any, schema: ReadSchema) -> tuple[CovariateTable, ReadSchema]:
    """A sparse source stays sparse if it is large, unless an option refers to its cells."""
    if isinstance(source, pd.DataFrame) and _is_large_and_sparse(source, schema):
        ids, headers = get_frame_labels(source)
        entries = sparse.coo_array(source.sparse.to_coo())  # type: ignore[attr-defined]
        table = SparseTable(entries, ids, headers, SourceInfo(has_default_index=ids is None))
    else:
        loaded, schema = load_source(source, schema)
        if isinstance(loaded, RawTable):
            return loaded, schema
        table = SparseTable(loaded)
    row_count, column_count = table.shape
    names = list_covariate_names(schema.name, table.headers, 0) if table.headers else None
    has_categories = any(name in names if names else True for name in schema.categories or [])
    has_equal_ids = bool(table.ids and names and set(table.ids) == set(names))
    is_similarity = has_equal_ids if schema.similarity is None else schema.similarity
    needs_cells = (
        schema.ids is True or has_categories or (is_similarity and row_count == column_count)
    )
    if row_count * column_count > MAX_DENSE_CELLS and not needs_cells:
        schema.limits.check_declared_size(schema.name, max(table.shape), table.entries.nnz)
        schema.limits.check_cells(schema.name, table.entries.nnz)
        return table, schema
    schema.limits.check_cells(schema.name, row_count * column_count)
    dense = load_array(table.entries.toarray()).set_headers(table.headers)
    is_matrix = not isinstance(source, pd.DataFrame)
    return replace(dense, ids=table.ids, source=replace(table.source, is_sparse=is_matrix)), schema


def _is_large_and_sparse(frame: pd.DataFrame, schema: ReadSchema) -> bool:
    dtypes: set[Any] = set(frame.dtypes) if frame.size > MAX_DENSE_CELLS else {None}
    if not all(
        isinstance(dtype, pd.SparseDtype) and dtype.subtype.kind in "biuf" for dtype in dtypes
    ):
        return False
    is_zero_filled = all(dtype.fill_value == 0 for dtype in dtypes)
    if not is_zero_filled and frame.size > schema.limits.cells:
        raise create_error("too_large", "this sparse frame's fill value is not 0. Call .fillna(0).")
    return is_zero_filled


def encode_sparse(
    table: SparseTable, schema: ReadSchema
) -> tuple[list[Covariate], sparse.csr_array]:
    if schema.similarity:
        raise create_error("invalid_similarity", "a similarity matrix is square, and this is not.")
    matrix = table.entries.tocsr(copy=True)
    matrix.eliminate_zeros()
    if matrix.nnz:
        entries = mask_missing_codes(load_array(matrix.data), schema.update(missing_in=None))
        matrix.data = parse_numbers(entries, schema)[:, 0]
    names = list_covariate_names(schema.name, table.headers, table.shape[1])
    missing_entries = np.flatnonzero(np.isnan(matrix.data))
    unknown = np.unique(np.searchsorted(matrix.indptr, missing_entries, side="right") - 1)
    if len(unknown) == table.shape[0]:
        message = "every row has a missing value. Fill them in, or pass a dense matrix."
        raise create_error("invalid_cell", message)
    if len(unknown):
        ids = np.array(table.ids or create_default_ids(table.shape[0]), object)[unknown].tolist()
        message = "in a large sparse matrix, a missing value makes its whole row unknown"
        report_issue("missing_covariates", f"{message}: {quote_list(ids)}.")
    known = matrix[np.setdiff1d(np.arange(table.shape[0]), unknown)].tocsc()
    minima, maxima = known.min(axis=0).toarray().ravel(), known.max(axis=0).toarray().ravel()
    is_kept = minima < maxima
    is_kept[np.flatnonzero((minima == 1) & (maxima == 1))[:1]] = True  # the intercept
    if not is_kept.all():
        dropped = [names[column] for column in np.flatnonzero(~is_kept)]
        report_issue("covariate_coding", f"{quote_list(dropped)} dropped as constant.")
        matrix = matrix[:, np.flatnonzero(is_kept)]
    means = (known.sum(axis=0) / known.shape[0]).tolist()
    encoding = [
        Covariate(name=name, kind="sparse" if is_used else "dropped", fill=[mean] * is_used)
        for name, mean, is_used in zip(names, means, is_kept.tolist(), strict=True)
    ]
    return encoding, mark_unknown_rows(matrix, unknown) if is_kept.any() else matrix


def mark_unknown_rows(matrix: sparse.csr_array, rows: Array) -> sparse.csr_array:
    marks = np.full(len(rows), np.nan), (rows, np.zeros_like(rows))
    return matrix + sparse.csr_array(marks, matrix.shape)


def densify_matrix(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
