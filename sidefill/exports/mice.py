"""Format imputations as the long CSV that R's `mice::as.mids` takes."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.exports.csv_output import (
    decode_categories,
    escape_field,
    format_header,
    format_records,
)
from sidefill.queries.imputations import draw_imputations
from sidefill.queries.matrices import ResultMatrix, build_matrix
from sidefill.schemas.queries import ImputationsRequest
from sidefill.stored_fit import StoredFit

_KEY_NAMES = (".imp", ".id")


def format_mice_csv(fit: StoredFit, request: ImputationsRequest, blocks: list[slice]) -> bytes:
    """Format the data as `.imp` 0, and then each whole imputation, as mice requires."""
    matrix = replace(build_matrix(fit, "completed"), observed=fit.all_observed)
    if reserved_names := set(_KEY_NAMES) & set(matrix.column_labels):
        raise InputError(
            f"mice reserves the column name {min(reserved_names)!r}. Rename that column of y.",
            code="unsupported_data",
        )
    chunks: list[list[bytes]] = [[] for _ in range(request.count + 1)]
    for rows in blocks:
        row_ids = list(map(escape_field, matrix.row_labels[rows]))
        tables = [decode_categories(matrix, draw) for draw in draw_imputations(fit, request, rows)]
        for index, table in enumerate([_mask_imputed(matrix, rows, tables[0]), *tables]):
            keys = (b"%d,%s" % (index, row_id) for row_id in row_ids)
            chunks[index].append(format_records(keys, table))
    header = format_header([*_KEY_NAMES, *matrix.column_labels])
    return header + b"".join(map(b"".join, chunks))


def _mask_imputed(matrix: ResultMatrix, rows: slice, completed: Array) -> Array:
    """Put NA in the missing cells, and in the censored ones, which are imputed too."""
    block = matrix.select_rows(rows)
    is_exact = np.zeros(completed.shape, bool)
    if block.observed:
        is_exact[block.observed.indices] = True
    if block.censored:
        is_exact[block.censored.indices] = False
    return np.where(is_exact, completed.astype(object), "NA")
