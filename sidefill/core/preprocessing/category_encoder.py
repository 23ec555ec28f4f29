"""Encode nominal columns, whose levels are indexed consecutively, column after column."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, find_largest, iterate_groups
from sidefill.core.data import Observations

_MAX_CONTRASTS = 12
_MAX_ID_LEVELS = 200  # Arrays of rows × levels are dense, so rarer ids count as missing.


class CategoryEncoder(NamedTuple):
    columns: Array  # (levels,) the column of Y
    values: Array  # (levels,) the code in Y
    id_columns: Array | None = None  # of clusters, whose effects take the place of contrasts

    @classmethod
    def from_observations(
        cls, categories: Observations | None, id_columns: Sequence[int] = ()
    ) -> Self:
        if categories is None:
            return cls(np.zeros(0, np.intp), np.zeros(0))
        pairs = [categories.columns, categories.values]
        (columns, values), counts = np.unique(pairs, axis=1, return_counts=True)
        is_kept = ~np.isin(columns, id_columns)
        for levels in (np.flatnonzero(columns == column) for column in id_columns):
            is_kept[levels[find_largest(counts[levels], _MAX_ID_LEVELS)]] = True
        encoder = cls(columns[is_kept].astype(np.intp), values[is_kept])
        return encoder._replace(id_columns=np.array(id_columns)) if id_columns else encoder

    def select_levels(self, mask: Array) -> Self:
        return self._replace(columns=self.columns[mask], values=self.values[mask])

    @property
    def starts(self) -> Array:
        """The index of each column's first level."""
        return np.flatnonzero(np.diff(self.columns, prepend=-1))

    def get_column_slices(self) -> dict[int, slice]:
        return {j: slice(levels[0], levels[-1] + 1) for j, levels in iterate_groups(self.columns)}

    def encode_one_hot(self, categories: Observations | None, row_count: int) -> sparse.csr_array:
        """Return (row_count, levels) indicators. An unknown level is treated as missing."""
        rows, levels = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
        if categories:
            for column, level_slice in self.get_column_slices().items():
                codes = self.values[level_slice]
                is_known = (categories.columns == column) & np.isin(categories.values, codes)
                rows.append(categories.rows[is_known])
                levels.append(level_slice.start + codes.searchsorted(categories.values[is_known]))
        indices = np.concatenate(rows), np.concatenate(levels)
        return sparse.csr_array((np.ones(len(indices[0])), indices), (row_count, len(self.values)))

    @property
    def contrast_levels(self) -> Array:
        """The non-reference levels of the columns with the fewest levels."""
        slices = self.get_column_slices()
        for column in () if self.id_columns is None else self.id_columns:
            slices.pop(column, None)
        selected: list[int] = []
        for levels in sorted(slices.values(), key=lambda s: s.stop - s.start):
            if len(selected) + levels.stop - levels.start - 1 > _MAX_CONTRASTS:
                break
            selected += range(levels.start + 1, levels.stop)
        return np.array(selected, np.intp)

    def encode_contrasts(self, indicators: sparse.csr_array) -> Array:
        """Encode each of `contrast_levels` as ±1, or as NaN if its column is missing.

        As numeric columns, they shift the means of all mixture components. Through the level
        probabilities alone, they would be outweighed by many numeric columns.
        """
        levels = self.contrast_levels
        is_observed = indicators @ (self.columns[:, None] == self.columns[levels]) > 0
        return np.where(is_observed, 2 * indicators[:, levels].toarray() - 1, np.nan)

    def sum_within_columns(self, by_level: Array) -> Array:
        """Sum the last axis within each column, and broadcast each sum to the column's levels."""
        if not len(self.values):
            return by_level
        sums = np.add.reduceat(by_level, self.starts, axis=-1)
        return np.repeat(sums, np.diff(self.starts, append=len(self.values)), axis=-1)
