"""The mean and sd by which columns on separate scales are compared."""

from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, sum_by_label
from sidefill.core.data import Observations


class ColumnScaler(NamedTuple):
    mean: Array  # (columns,)
    sd: Array  # (columns,)

    @classmethod
    def from_observations(cls, observations: Observations, are_separate: bool = True) -> Self:
        """Pass observations without outliers. A constant column takes the median sd."""
        columns, values = observations.columns, observations.values
        column_count = observations.shape[1]
        if not are_separate:
            return cls(np.zeros(column_count), np.ones(column_count))
        counts = observations.entity_counts[1]
        means = sum_by_label(columns, column_count, values) / np.maximum(counts, 1)
        squares = sum_by_label(columns, column_count, (means[columns] - values) ** 2)
        sds = np.sqrt(squares / np.maximum(counts - 1, 1))
        varies = sds > 1e-14 * np.abs(means)
        return cls(means, np.where(varies, sds, np.median(sds[varies]) if varies.any() else 1))

    def standardize_values(self, values: Array, columns: Array) -> Array:
        return (values - self.mean[columns]) / self.sd[columns]
