"""Find the records of a long table that were pasted twice."""

import math

import numpy as np
import pandas as pd

from sidefill.core.arrays import Array, compute_keys
from sidefill.ingest.build.records import Records
from sidefill.ingest.factors import combine_codes, count_distinct, count_pairs, find_first_indices
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.headers import UNNAMED_HEADERS

_MAX_COPY_PROBABILITY = 1e-9
_MIN_UNORDERED_COPY_FRACTION, _MAX_CONTINUOUS_TIE_PROBABILITY = 0.1, 0.08


def infer_duplicates(table: RawTable, records: Records, schema: ReadSchema) -> ReadSchema:
    """Drop the records that repeat others exactly, if they are too many to be equal replicates."""
    values = records.values
    if schema.keep_duplicates or not records.is_long or not schema.list_headers("value"):
        return schema
    keys = compute_keys(records.row_codes, records.column_codes[:, 0])
    if not len(repeated := _find_repeated(keys)):
        return schema
    indices = np.flatnonzero(np.isin(table.row_positions, values.row_positions))
    others = [
        table.factorize_column(column)[0][indices[repeated]]
        for column, position in enumerate(table.column_positions)
        if table.names[column] not in schema.list_headers("row", "column")
        if position not in values.column_positions
        and not (table.headers and table.names[column] in UNNAMED_HEADERS)
    ]
    keys = compute_keys(keys[repeated], *others)
    if count_distinct(keys) == len(keys):
        return schema
    is_copy = _mask_copies(values, repeated, keys)
    if not is_copy.any():
        return schema
    message = f"{is_copy.sum():,} lines repeat others exactly, and are left out."
    report_issue(
        "duplicate_records", message, Suggestion("Are they replicates?", "keep_duplicates", True)
    )
    return schema.extend("drop_rows", indices[repeated[is_copy]].tolist())


def _find_repeated(keys: Array) -> Array:
    """Return the indices of the keys that occur more than once."""
    ordered = np.sort(keys)
    repeats = ordered[1:][ordered[1:] == ordered[:-1]]
    return np.flatnonzero(pd.Index(keys, copy=False).isin(repeats))


def _mask_copies(values: RawTable, repeated: Array, keys: Array) -> Array:
    """Mask the runs of records that repeat earlier ones, and are too long to do so by chance.

    `keys` and the mask are for the records at the indices `repeated`. Scores and counts often
    agree, so order is ignored only if the values are nearly continuous and no two records with
    one key differ.
    """
    value_codes = combine_codes(*(values.factorize_column(j)[0] for j in range(values.shape[1])))
    is_present = values.mask_filled_rows()
    pair_count = math.comb(np.count_nonzero(is_present), 2)
    probability = (count_pairs(value_codes[is_present]) + 1) / (pair_count + 1)
    records, is_present = combine_codes(keys, value_codes[repeated]), is_present[repeated]
    originals = repeated[find_first_indices(records)[records]]
    is_copy = originals < repeated
    conflict_count = count_distinct(records) - count_distinct(keys)
    runs = np.cumsum((np.diff(originals, prepend=-2) != 1) | (np.diff(repeated, prepend=-2) != 1))
    is_frequent = is_copy.sum() / values.shape[0] >= _MIN_UNORDERED_COPY_FRACTION
    if is_frequent and not conflict_count and probability < _MAX_CONTINUOUS_TIE_PROBABILITY:
        runs[:] = 0
    lengths = np.bincount(runs, is_copy & is_present)[runs[is_copy]]
    # Replicates agree more often than unrelated records do. The short runs show how often.
    tie_count = np.sum((probability**lengths >= _MAX_COPY_PROBABILITY) & is_present[is_copy])
    probability = max(probability, tie_count / (tie_count + conflict_count + 1))
    is_copy[is_copy] = probability**lengths < _MAX_COPY_PROBABILITY
    return is_copy
