"""Count the cells and levels of one column, with no regard to what its header means."""

from collections import Counter
from collections.abc import Collection
from functools import cached_property

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.factors import (
    compute_dispersion,
    count_distinct,
    is_constant_within,
    is_one_to_one,
)
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.labels import count_overlap
from sidefill.ingest.text.tokens import Kind

MAX_REPEATING_FRACTION = 0.7  # levels per record. Above it, a repeat is chance or a mistake.


class ColumnStatistics:
    """Each property covers the whole column, and is computed on first use."""

    def __init__(self, table: RawTable, index: int, schema: ReadSchema) -> None:
        self.table, self.index, self._schema = table, index, schema
        self.position, self.record_count = int(table.column_positions[index]), table.shape[0]
        self.name, self.key = table.headers[index] if table.headers else "", table.get_key(index)
        self.title = self.name or f"column {self.position + 1}"
        self.declared_levels = table.source.level_orders.get(self.name)

    def count_kinds(self, first: Kind, last: Kind = Kind.TEXT) -> int:
        return sum(self._kind_counts[first : last + 1])

    @cached_property
    def _kind_counts(self) -> list[int]:
        return self.table.kind_counts[self.index].tolist()

    @property
    def present_count(self) -> int:
        return self.count_kinds(Kind.INTEGER)

    @cached_property
    def numbers(self) -> Array:
        """Each cell's number with a decimal point, or NaN."""
        return self.table.pool.tokens.point_values[self.table.cells[:, self.index]]

    @property
    def is_whole(self) -> bool:
        numbers = self.numbers[~np.isnan(self.numbers)]
        return 0 < len(numbers) == self.present_count and np.array_equal(numbers, np.floor(numbers))

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        return self.table.factorize_column(self.index, self._schema.fill_down)

    @property
    def codes(self) -> Array:
        """A missing cell has a code like any other."""
        return self._factor[0]

    @property
    def entries(self) -> Array:
        """Each code's index in the pool."""
        return self._factor[1]

    @cached_property
    def known_codes(self) -> Array:
        """A missing cell has the code -1."""
        (codes, entries), pool = self._factor, self.table.pool
        is_missing = pool.tokens.kinds[entries] <= Kind.PLACEHOLDER
        if self._schema.missing:
            is_missing |= np.isin(entries, pool.find_texts(self._schema.missing))
        return np.where(is_missing[codes], -1, codes)

    @cached_property
    def labels(self) -> list[str]:
        """By code."""
        return self.table.pool.get_labels(self.entries)

    @property
    def levels(self) -> list[str]:
        return list(filter(None, self.labels))

    @cached_property
    def label_counts(self) -> Counter[str]:
        """Missing cells are not counted."""
        counts = np.bincount(self.known_codes + 1, minlength=self.level_count + 1)[1:]
        return +Counter(dict(zip(self.labels, counts.tolist(), strict=True)))

    @property
    def level_count(self) -> int:
        """The number of distinct cells, including missing ones."""
        return len(self.entries)

    @property
    def is_distinct(self) -> bool:
        return self.level_count == self.record_count

    @property
    def has_repeats(self) -> bool:
        """Whether enough cells repeat for it to be a factor, and not an id or a measurement."""
        return self.level_count <= MAX_REPEATING_FRACTION * self.record_count

    @property
    def is_design_factor(self) -> bool:
        """Whether it has several levels, and they repeat."""
        return self.has_repeats and self.level_count > 1

    @property
    def is_sparse(self) -> bool:
        return 2 * self.present_count <= self.record_count

    @property
    def is_balanced(self) -> bool:
        return not self.is_distinct and not np.ptp(np.bincount(self.codes))

    @property
    def is_nearly_balanced(self) -> bool:
        return self.has_repeats and self.record_count >= 8 and compute_dispersion(self.codes) <= 0.1

    def count_keys(self, keys: Collection[str]) -> int:
        return count_overlap(self.levels, keys) if keys else 0

    def is_among(self, keys: Collection[str]) -> bool:
        return bool(keys) and self.count_keys(keys) == len(self.levels)

    def is_mostly_among(self, keys: Collection[str]) -> bool:
        return 2 * self.count_keys(keys) > self.level_count

    def maps_one_to_one(self, codes: Array) -> bool:
        """Records in which this column is missing are ignored."""
        is_known = self.known_codes >= 0
        return is_one_to_one(self.codes[is_known], codes[is_known])

    def is_determined_by(self, groups: Array) -> bool:
        """Whether it is constant within the groups, which must repeat for that to be evidence."""
        known_groups = groups[self.known_codes >= 0]
        has_repeats = 3 * count_distinct(known_groups) <= 2 * len(known_groups)
        return has_repeats and is_constant_within(self.known_codes, groups)
