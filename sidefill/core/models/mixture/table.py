"""The data as the mixture sees them: dense rows of numbers, and of categories."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.posterior.mixture import initialize_latent_values
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.model_data import ModelData


class IntervalCells(NamedTuple):
    """The cells whose values are sampled within an interval."""

    rows: Array
    columns: Array
    lower_bounds: Array
    upper_bounds: Array

    def select_subset(self, mask: Array) -> IntervalCells:
        return IntervalCells(*(array[mask] for array in self))


@dataclass(frozen=True)
class MixtureTable:
    rows: Array  # of Y, in the order in which they are sampled
    values: Array  # Y's observed columns, the rows' features and category contrasts; NaN is missing
    source_columns: Array  # for each column of `values`, Y's column, or -1 for a feature
    numeric_count: int  # the columns of `values` before the contrasts
    intervals: IntervalCells
    feature_scales: Array
    encoder: CategoryEncoder
    indicators: sparse.csr_array  # rows × levels

    @classmethod
    def from_data(cls, data: ModelData) -> Self:
        observations, axis = data.observations, data.rows
        rows = np.append(axis.observed, axis.unobserved)
        values = np.full((len(rows), observations.shape[1]), np.nan)
        values[observations.indices] = observations.values

        indices, *bounds = data.standardized.intervals
        lower, upper = np.array(bounds, float)
        cells = tuple(array[indices].astype(np.int32) for array in observations.indices)
        values[cells], is_sampled = initialize_latent_values(
            data.links, data.raw_observations.select_subset(indices), lower, upper
        )
        intervals = IntervalCells(cells[0], cells[1], lower, upper).select_subset(is_sampled)

        feature_scales = np.zeros(0)
        if axis.features is not None:
            features = slice(1, 1 + thresholds.MAX_MIXTURE_COVARIATES)
            feature_scales = len(axis.observed) ** 0.5 / axis.singular_values[features]
            coordinates = axis.features.coordinates[rows, 1 : 1 + len(feature_scales)]
            values = np.hstack([values, coordinates * feature_scales])

        id_columns = [clustering.id_column for clustering in data.clusterings]
        encoder = CategoryEncoder.from_observations(data.categories, id_columns)
        sources = np.append(data.columns.observed, np.full(len(feature_scales), -1))
        numeric_count = values.shape[1]
        indicators = encoder.encode_one_hot(data.categories, len(rows))[rows]
        if observations.shape[1]:
            values = np.hstack([values, encoder.encode_contrasts(indicators)])
            sources = np.append(sources, encoder.columns[encoder.contrast_levels])
        return cls(
            rows, values, sources, numeric_count, intervals, feature_scales, encoder, indicators
        )

    @property
    def level_frequencies(self) -> Array:
        counts = self.indicators.sum(axis=0) + 0.5
        return counts / self.encoder.sum_within_columns(counts)

    def drop_columns(self, columns: Array) -> Self:
        """`columns` are those of Y."""
        is_kept = ~np.isin(self.source_columns, columns)
        is_level_kept = ~np.isin(self.encoder.columns, columns)
        cells = self.intervals.select_subset(is_kept[self.intervals.columns])
        return replace(
            self,
            values=self.values.compress(is_kept, axis=1),
            source_columns=self.source_columns[is_kept],
            numeric_count=np.count_nonzero(is_kept[: self.numeric_count]),
            intervals=cells._replace(columns=np.cumsum(is_kept, dtype=np.int32)[cells.columns] - 1),
            encoder=self.encoder.select_levels(is_level_kept),
            indicators=self.indicators[:, is_level_kept],
        )

    def select_rows(self, rows: Array) -> Self:
        """`rows` are ascending indices into `values`."""
        cells = self.intervals.select_subset(np.isin(self.intervals.rows, rows))
        return replace(
            self,
            rows=self.rows[rows],
            values=self.values[rows],
            intervals=cells._replace(rows=rows.searchsorted(cells.rows).astype(np.int32)),
            indicators=self.indicators[rows],
        )

    def insert_latent_values(self, latent_values: Array) -> Array:
        values = self.values.copy()
        values[self.intervals.rows, self.intervals.columns] = latent_values
        return values
