"""Recognize a table of two ids and a value, and decide which column is which."""

import numpy as np

from sidefill.ingest.factors import combine_codes, is_constant_within
from sidefill.ingest.inference.column_sets import (
    Assignment,
    ForeignKeys,
    get_header_key,
    is_unique_key,
    select_labels,
)
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles.groups import is_subsample_counter
from sidefill.ingest.reporting import Suggestion, create_error
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.headers import GROUP_MEANINGS, TIME_MEANINGS
from sidefill.ingest.text.tokens import Kind

_MAX_COLUMN_COUNT = 12
_MIN_COLLISION_RATIO = 20  # twice the pairs of records that would share their ids by chance
_COLUMN_MEANINGS = ("site", "trait", "item", *TIME_MEANINGS, *GROUP_MEANINGS)


def find_triplet_roles(
    columns: list[ColumnProfile], keys: ForeignKeys, is_long: bool
) -> Assignment | None:
    """Replicates, seasons and a timestamp may stand beside the three. `is_long` is explicit."""
    if len(columns) > _MAX_COLUMN_COUNT:
        return None
    core, seasons = _drop_timestamps(columns), list[ColumnProfile]()
    has_timestamp = len(core) < len(columns)
    if len(core) > 3:
        seasons = [column for column in core if column.meaning == "season"]
        substitutes = seasons or [c for c in core if c.meaning in GROUP_MEANINGS and c.is_text]
        core = [column for column in core if column.meaning not in ("season", *GROUP_MEANINGS)]
        if len(core) == 2 and len(substitutes) == 1 == sum(column.is_label for column in core):
            core, seasons = core + substitutes, []
        elif len(select_labels(core)) != 2:
            return None
    if len(core) == 2:  # a list of events
        are_named = {column.meaning for column in core} == {"subject", "item"}
        are_ids = all(column.is_label and not column.is_distinct for column in core)
        is_long |= are_ids and (are_named or any(column.is_text for column in core))
        ids = core if is_long and all(column.may_be_id for column in core) else None
    elif len(core) == 3:
        value = min(reversed(core), key=lambda column: _score_as_id(column, core, keys))
        ids = [column for column in core if column is not value]
        is_long |= bool(seasons) or (has_timestamp and not any(c.is_label for c in core))
        ids = ids if is_long or _are_ids(ids[0], ids[1], value, keys) else None
    else:
        return None
    if ids is None or (len(columns) > 3 and _has_subject_attribute(*ids)):
        return None
    row, column = _orient_ids(ids[0], ids[1], keys)
    if row.names_replicates and column.is_label and column.meaning not in _COLUMN_MEANINGS:
        row, column = column, row
    roles: Assignment = {row: "row", column: "column"}
    if _distinguishes_plots(column, row, columns) and not column.is_among(keys[1]):
        del roles[column]  # A single site is one trial.
    roles |= dict.fromkeys(seasons, "row" if row.meaning == "site" != column.meaning else "column")
    return roles | dict.fromkeys((other for other in core if other not in ids), "value")


def _distinguishes_plots(
    column: ColumnProfile, row: ColumnProfile, columns: list[ColumnProfile]
) -> bool:
    """Whether it labels replicates, blocks within them, plots or subsamples."""
    is_counter = column.meaning == "plot" or is_subsample_counter(column, [])
    is_within_replicates = column.meaning is None and any(
        is_unique_key(row, other) and not is_constant_within(column.codes, other.codes)
        for other in columns
        if other.names_replicates and other.has_repeats
    )
    is_named = column.names_replicates or column.names_unit
    return is_named or is_within_replicates or (is_counter and row.names_varieties)


def _score_as_id(column: ColumnProfile, core: list[ColumnProfile], keys: ForeignKeys) -> float:
    """The column with the lowest score holds the values, or the last of those."""
    is_named_value = column.meaning == "value"
    if column.is_label or (column.has_entity_header and column.has_repeats):
        return 4 - is_named_value
    if is_named_value:
        return -1
    labels = [other for other in core if other.is_label]
    if not labels:
        return 0
    if column.is_among(keys[1]) or (column.meaning in TIME_MEANINGS and column.has_repeats):
        return 3
    if not column.may_be_id:
        return 0
    is_crossed = column.has_repeats and is_unique_key(labels[0], column)
    is_scale = column.dtype == "coded" and not column.count_kinds(Kind.DATE)
    return 0.5 + (column.meaning is not None) + is_crossed - 0.25 * is_scale


def _are_ids(
    first: ColumnProfile, second: ColumnProfile, value: ColumnProfile, keys: ForeignKeys
) -> bool:
    """Decide between a long table and a wide one of three columns."""
    if all(c.is_label or (c.has_entity_header and c.has_repeats) for c in (first, second)):
        if first.is_distinct and value.dtype == "coded" and first.record_count > 2:
            if second.has_entity_header or second.is_among(keys[1]):
                return True
            if second.is_distinct and first.record_count >= 5:
                return False
            raise create_error(
                "ambiguous_layout",
                f"no row id repeats, so {quote_list(second.levels)} could be column ids or values.",
                Suggestion("Which layout is it?", "y_layout", "long", "wide"),
                Suggestion("Are they ordered levels?", "levels"),
            )
        is_numbered = second.is_text and not first.is_text
        is_key = first.is_distinct and first.record_count >= 5
        return not (second.is_distinct and (is_numbered or is_key))
    label, other = (first, second) if first.is_label else (second, first)
    if label.is_label and (label.is_text or label.index == 0 or other.meaning or value.meaning):
        is_middle_text = label.is_text and first.index < label.index < value.index
        is_unusual_for_wide = (
            is_middle_text or other.meaning == "season" or other.count_kinds(Kind.DATE)
        )
        if not label.has_repeats and (label.is_distinct or not is_unusual_for_wide):
            return False
        if other.is_among(keys[1]) or (other.meaning in TIME_MEANINGS and other.has_repeats):
            return True
        if not (other.may_be_id or other.dtype == "integer"):
            return is_middle_text and other.is_nearly_balanced
        # With the label last, the others may be two measurements beside a species.
        return value.index > second.index or other.is_nearly_balanced or is_unique_key(label, other)
    return not label.is_label and _are_crossed(first, second, value, keys)


def _are_crossed(
    first: ColumnProfile, second: ColumnProfile, value: ColumnProfile, keys: ForeignKeys
) -> bool:
    """Whether two columns that could be values pair up as ids do. Ask if that is unclear."""
    if first.is_distinct and not second.has_entity_header:
        return False
    counts = np.bincount(combine_codes(first.codes, second.codes))
    is_unique = len(counts) == first.record_count
    cell_count = first.level_count * second.level_count
    is_keyed = first.is_among(keys[0])
    if first.dtype == "integer" and (second.dtype == "integer" or second.is_among(keys[1])):
        is_unlikely = is_unique and first.record_count**2 > _MIN_COLLISION_RATIO * cell_count
        if is_unlikely or (is_keyed and second.is_among(keys[1])):
            return True
    else:
        if is_unique and first.may_be_id and second.may_be_id and first.count_kinds(Kind.DATE):
            return True  # Such text, as in <5, 5-60 and >60, could not be values.
        if not all(column.may_be_id and column.is_design_factor for column in (first, second)):
            return False
        is_balanced = len(counts) == cell_count and not np.ptp(counts)
        has_integers = "integer" in (first.dtype, second.dtype)
        is_paired = is_balanced or is_unique or is_keyed
        if (value.dtype == "coded" and not has_integers) or not is_paired:
            return False
        if len(counts) > (4 if is_balanced else 19) and (has_integers or is_unique):
            return True
    if first.table.headers and first.has_missing_ids and second.has_missing_ids:
        return False
    raise create_error(
        "ambiguous_layout",
        "the three columns could be a row id, a column id and a value, or three columns of values.",
        Suggestion("Which is it?", "y_layout", "long", "wide"),
    )


def _drop_timestamps(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Drop the time at which each value was recorded, unless it identifies Y's columns."""
    columns = [column for column in columns if column.meaning != "timestamp"]
    times = [c for c in columns if c.is_epoch_time] or [c for c in columns if c.dtype == "date"]
    if len(times) != 1:
        return columns
    [time], others = times, [column for column in columns if column not in times]
    labels = [column for column in others if column.is_label]
    if len(others) == len(labels) == 2 and time.meaning == "time":
        return others
    has_design = any(column.meaning in ("season", *GROUP_MEANINGS) for column in others)
    is_in_design = has_design and time.is_text and time is not columns[-1]
    if len(others) != 3 or len(labels) == 3 or is_in_design:
        return columns
    if len(labels) < 2 and not all(column.is_text or column.is_whole for column in others[:2]):
        return columns
    if time.is_text:
        is_visit = len(labels) == 1 and labels[0].meaning == "subject" and time.meaning == "time"
        is_needed = all(column.is_distinct for column in others[:2])
        is_needed |= is_visit and is_unique_key(labels[0], time)
    else:
        is_needed = bool(time.name) and len(labels) < 2 and others[0].is_distinct
    return columns if is_needed else others


def _has_subject_attribute(*ids: ColumnProfile) -> bool:
    """A patient's sex is no column id, and neither is a variety's plot or position."""
    return any(
        other.meaning in ("plot", "position", "covariate")
        or (
            other.meaning not in _COLUMN_MEANINGS
            and 1 < other.level_count <= subject.level_count < subject.record_count
            and is_constant_within(other.codes, subject.codes)
        )
        for subject, other in (ids, ids[::-1])
        if subject.meaning == "subject"
    )


def _orient_ids(
    first: ColumnProfile, second: ColumnProfile, keys: ForeignKeys
) -> tuple[ColumnProfile, ColumnProfile]:
    """The rows are what X describes, or else what is compared: varieties, patients or users."""
    if first.meaning == "season" and second.is_label and second.has_repeats:
        first, second = second, first

    def score_join(column: ColumnProfile, axis: int) -> tuple[bool, int]:
        """Users and items may both be numbered from 1, so the header counts first."""
        return get_header_key(column.name) in keys[axis], column.count_keys(keys[axis])

    is_first_unnamed = not (first.has_entity_header or first.meaning)
    is_reversed = (first.meaning == "trait" != second.meaning) or (
        second.meaning == "subject"
        and first.meaning not in ("subject", "item")
        and (first.meaning in (*_COLUMN_MEANINGS, "treatment") or is_first_unnamed)
    )
    is_confirmed = score_join(first, 0) > score_join(second, 0)
    is_confirmed |= score_join(second, 1) > score_join(first, 1)
    ids = [second, first] if is_reversed and not is_confirmed else [first, second]
    axis = 0 if keys[0] else 1
    if ids[1 - axis].count_keys(keys[axis]) and not ids[axis].count_keys(keys[axis]):
        ids.reverse()
    return ids[0], ids[1]
