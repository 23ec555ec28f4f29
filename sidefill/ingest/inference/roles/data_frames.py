"""Distinguish a data frame, whose every record is a row, from a long table.

Both have labels that repeat. In a design they are balanced, so that each variety occurs once at
each site. In a frame they combine at random.
"""

import numpy as np

from sidefill.ingest.factors import combine_codes, count_distinct, count_pairs
from sidefill.ingest.inference.column_sets import (
    Assignment,
    ForeignKeys,
    count_combinations,
    is_unique_key,
    select_role,
)
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.text.headers import REPLICATE_MEANINGS

_MIN_Z_SCORE = 2.5  # by which fewer pairs of records share a cell than would by chance
_MAX_REPLICATES = 10  # records of one subject in one cell, on average
_MAX_CATEGORY_LEVELS, _MIN_CROWDED_COUNT = 12, 4
_MIN_RECORD_COUNT = 8
# In a long table, at least this fraction of cells has the most frequent number of replicates.
_MIN_MODAL_FRACTION_OF_NUMBERS, _MIN_MODAL_FRACTION_OF_LABELS = 0.75, 0.35


def is_data_frame(roles: Assignment, keys: ForeignKeys) -> bool:
    """Judge a table with many labels by the roles that they would have in a long table."""
    if not (rows := select_role(roles, "row")) or rows[0].level_count == 1:
        return False
    row, design = rows[0], select_role(roles, "column", "group", "position")
    has_blocks = any(
        column.is_nearly_balanced or _has_row_header(row)
        for column in design
        if column.implied_meaning in REPLICATE_MEANINGS
    )
    if _is_foreign_key(row, keys) or (has_blocks and row.has_repeats):
        return False
    # Among ids that seldom repeat, the missing ones would make most of the pairs.
    if (row.has_repeats or not row.has_missing_ids) and _is_balanced(row, design):
        return False
    if row.has_missing_ids:
        return True
    known = [column for column in design if column.meaning not in (None, "covariate", "value")]
    known += [c for c in roles if c.meaning in ("plot", "time") and c is not row]
    cell_count = count_combinations(row, *known)
    if row.meaning in ("subject", "plot") or (known and _has_row_header(row)):
        has_no_design = not row.has_repeats and not select_role(roles, "group", "position")
        is_listed_twice = count_combinations(row, *design) == row.level_count
        is_crowded = row.record_count > _MAX_REPLICATES * cell_count
        return (has_no_design and is_listed_twice) or is_crowded
    is_named = known and (row.has_entity_header or row.meaning in ("treatment", "site"))
    is_category = row.level_count <= _MAX_CATEGORY_LEVELS or row.record_count >= 2 * cell_count
    return not is_named or is_category


def is_narrow_data_frame(roles: Assignment, keys: ForeignKeys) -> bool:
    """Judge what could be two ids and a value. That is more likely, so this needs more evidence."""
    ids = select_role(roles, "row", "column")
    if len(ids) != 2 or not ids[0].table.headers or ids[0].record_count < _MIN_RECORD_COUNT:
        return False
    first, second = ids
    if any(column.is_distinct and column.dtype != "date" for column in ids):
        return not (second.has_entity_header and second.is_among(keys[1]))
    if any(_is_foreign_key(column, keys) or _has_row_header(column) for column in ids):
        return False
    if any(column.has_missing_ids for column in ids):
        return True
    is_named_long = all(map(_has_axis_header, ids)) or any(c.name.lower() == "value" for c in roles)
    counts = np.bincount(combine_codes(first.codes, second.codes))
    smaller, larger = sorted((first.level_count, second.level_count))
    is_balanced = not np.ptp(counts) or _is_balanced(first, [second])
    if is_named_long or is_balanced or smaller > _MAX_CATEGORY_LEVELS:
        return False
    is_measured = any(
        column.dtype == "integer" and not (_has_axis_header(column) or column.is_integer_range)
        for column in ids
    )
    min_fraction = _MIN_MODAL_FRACTION_OF_NUMBERS if is_measured else _MIN_MODAL_FRACTION_OF_LABELS
    is_crowded = larger <= _MAX_CATEGORY_LEVELS and counts.mean() >= _MIN_CROWDED_COUNT
    return bool(is_crowded or np.bincount(counts).max() < min_fraction * len(counts))


def _has_row_header(column: ColumnProfile) -> bool:
    return column.names_subjects or column.has_id_header


def _has_axis_header(column: ColumnProfile) -> bool:
    return column.has_entity_header or column.meaning not in (None, "covariate", "value")


def _is_foreign_key(column: ColumnProfile, keys: ForeignKeys) -> bool:
    is_label = column.is_text or column.has_entity_header
    return is_label and any(column.is_mostly_among(axis_keys) for axis_keys in keys)


def _is_balanced(row: ColumnProfile, design: list[ColumnProfile]) -> bool:
    """Whether the rows spread over the design's first factors more evenly than by chance."""
    cells = np.zeros_like(row.codes)
    collision_probability = count_pairs(row.codes) / max(count_pairs(cells), 1)
    for count, factor in enumerate(design, start=1):
        cells = combine_codes(cells, factor.codes)
        expected = collision_probability * count_pairs(cells)
        if expected - count_pairs(combine_codes(cells, row.codes)) > _MIN_Z_SCORE * expected**0.5:
            return True
        is_complete = row.record_count == row.level_count * count_distinct(cells)
        if is_complete and not row.is_distinct and is_unique_key(row, *design[:count]):
            return True
    return False
