"""Cells conditioned on the soft limit that a fit with `gaps="low"` or `"high"` learned.

A missing cell lies beyond the limit, unless it is more probably missing at random. An observed cell
lies within the limit. Conditioning only the missing cells would bias every average of cells.
"""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import ABOVE, AT_MOST, BELOW, Observations
from sidefill.core.predictive import Entities, Predictive
from sidefill.stored_fit import StoredFit

_MIN_RANDOM_FRACTION = 1e-4


class SoftLimits:
    """`observed` has the observed cells of the fit and of any new rows."""

    def __init__(self, fit: StoredFit, observed: Observations) -> None:
        limits = fit.soft_limits
        assert limits is not None and limits.limit_sharpness is not None
        self.missing = replace(limits, shape=observed.shape)
        self._observed, self._relation = observed, int(limits.relations[0])
        # Columns of one family share a limit. The value is NaN in a column that has none.
        links, (row_count, column_count) = fit.predictive.links, fit.observed.shape
        by_family = np.full((2, len(links.families)), np.nan)
        by_family[:, links.get_family_indices(limits.columns)] = (
            limits.values,
            limits.limit_sharpness,
        )
        columns = np.flatnonzero(np.bincount(fit.observed.columns, minlength=column_count))
        self._values, self._sharpness = by_column = np.full((2, observed.shape[1]), np.nan)
        by_column[:, columns] = by_family[:, links.get_family_indices(columns)]
        has_limit = ~np.isnan(self._values)
        unlimited_count = row_count * has_limit.sum() - len(limits)
        observed_fraction = has_limit[fit.observed.columns].sum() / unlimited_count
        self._random_fraction = max(1 - observed_fraction, _MIN_RANDOM_FRACTION)

    def mask_cells(self, rows: Array, columns: Array) -> Array:
        is_missing = ~np.isnan(self.missing.get_values_at(rows, columns))
        is_observed = ~np.isnan(self._observed.get_values_at(rows, columns))
        return (is_missing | is_observed) & ~np.isnan(self._values[columns])

    def build_limits(self, rows: Array, columns: Array) -> Observations:
        """Return a censored observation for each cell, in the order given."""
        is_observed = ~np.isnan(self._observed.get_values_at(rows, columns))
        opposite = ABOVE if self._relation == AT_MOST else BELOW
        return Observations(
            rows=rows,
            columns=columns,
            values=self._values[columns],
            shape=self._observed.shape,
            weights=self._sharpness[columns],
            censored=np.where(is_observed, opposite, self._relation).astype(np.int8),
            limit_sharpness=self._sharpness[columns],
        )

    def add_missing_cells(
        self, cells: Observations, predictive: Predictive, pairs: tuple[Entities, Entities]
    ) -> None:
        """Add those missing `cells` of new rows that the limit explains better than chance does."""
        candidates = np.flatnonzero(~np.isnan(self._values[cells.columns]))
        limits = self.build_limits(cells.rows[candidates], cells.columns[candidates])
        rows, columns = (entities[candidates] for entities in pairs)
        cdf, is_low = np.empty(len(limits)), self._relation == AT_MOST
        for batch, distribution in predictive.iterate_pairs(rows, columns, limits.weights):
            cdf[batch] = distribution.compute_cdf(limits.values[batch], inclusive=is_low)
        p_censored = (1 - self._random_fraction) * (cdf if is_low else 1 - cdf)
        limits = limits.select_subset(p_censored > self._random_fraction)
        self.missing = self.missing.merge_with(limits)
