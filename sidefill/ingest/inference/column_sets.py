"""Queries over several profiled columns: their roles, combinations and keys."""

import re
from collections.abc import Collection, Iterable
from math import prod

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.factors import combine_codes, count_distinct, is_constant_within
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.headers import GROUP_MEANINGS
from sidefill.ingest.text.labels import get_natural_sort_key, normalize_id
from sidefill.schemas.reading import Role

type ForeignKeys = tuple[Collection[str], Collection[str]]
"""The normalized candidate ids of X and of Z, with their first headers as `get_header_key`."""
type Assignment = dict[ColumnProfile, Role]
"""In the order in which ids are joined."""


_SITE_HEADER = re.compile(r"(?i).*(site|loc|station|farm|county)(?!.*y(ea)?r)")


def get_header_key(name: str) -> str:
    """Normalize a header so that it equals no id."""
    return f"\0{normalize_id(name)}"


def select_role(assignment: Assignment, *roles: str) -> list[ColumnProfile]:
    return [column for column, role in assignment.items() if role in roles]


def is_unique_key(*columns: ColumnProfile) -> bool:
    return count_combinations(*columns) == columns[0].record_count


def is_designed_key(*columns: ColumnProfile) -> bool:
    """Whether no combination repeats, although by chance ten or more would."""
    cell_count, length = prod(column.level_count for column in columns), columns[0].record_count
    is_unlikely = (length >= 12 and length**2 > 20 * cell_count) or length == cell_count >= 8
    return is_unlikely and is_unique_key(*columns)


def select_labels(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Beside distinct ids, unbalanced counts under a header such as LOC are a species."""
    labels = [column for column in columns if column.is_label]
    has_ids = any(
        column.is_distinct and (column.is_text or column is labels[0]) for column in labels
    )

    def is_plausible(column: ColumnProfile) -> bool:
        if has_ids:
            return column.is_balanced or (column.is_distinct and column.record_count >= 5)
        return len(columns) <= 12 or column.is_nearly_balanced

    return [item for item in labels if item.is_text or item is columns[0] or is_plausible(item)]


def quote_titles(columns: Iterable[ColumnProfile], max_count: int = 5) -> str:
    return quote_list([column.title for column in columns], max_count)


def combine_columns(columns: Iterable[ColumnProfile], length: int) -> Array:
    """Number the combinations of the columns' levels. With no column, there is one."""
    codes = [column.codes for column in columns]
    return combine_codes(*codes) if codes else np.zeros(length, np.intp)


def count_combinations(*columns: ColumnProfile) -> int:
    return count_distinct(*(column.codes for column in columns))


def is_coarser(column: ColumnProfile, other: ColumnProfile) -> bool:
    """Whether each level of `column` is a group of the more numerous levels of `other`."""
    return column.level_count < other.level_count and is_constant_within(column.codes, other.codes)


def sort_by_preference(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Of two equivalent columns, prefer the one with a known header and with text."""
    return sorted(
        columns,
        key=lambda column: (
            column.meaning not in ("season", *GROUP_MEANINGS),
            column.meaning is None,
            not _SITE_HEADER.match(column.name[:80]),
            column.dtype != "text",
            get_natural_sort_key(column.name),
        ),
    )
