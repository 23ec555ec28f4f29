"""The inputs of a fit: observations and covariates. An entity is a row or a column."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from sidefill.core.arrays import (
    Array,
    Matrix,
    expand_rows,
    hash_keys,
    select_evenly_spaced,
    sort_cells,
    sort_labels,
    sum_by_label,
)

BELOW, AT_MOST, EXACT, AT_LEAST, ABOVE = -2, -1, 0, 1, 2
"""The relation of a true value to the recorded one: <, ≤, =, ≥ or >."""


@dataclass(frozen=True)
class Observations:
    """The m observed values of an n×q matrix, sorted by row and column. Cells may repeat.

    The indices may have 32 bits, which a product overflows, so use `compute_cell_keys`.
    """

    rows: Array  # (m,)
    columns: Array  # (m,)
    values: Array  # (m,) the censoring limit, where the observation is censored
    shape: tuple[int, int]  # (n, q)
    weights: Array | None = None  # (m,) positive, and proportional to 1 / noise variance
    censored: Array | None = None  # (m,) relations, BELOW to ABOVE. None if all are EXACT
    cell_fractions: Array | None = None  # (m,) weight in the cell's mean, in a subset of replicates
    limit_sharpness: Array | None = None  # (m,) of a censoring limit, which is soft below 1
    context: Array | None = None  # (m, len(Problem.fields)), with NaN where unknown

    @classmethod
    def from_arrays(
        cls,
        rows: Array,
        columns: Array,
        values: Array,
        shape: tuple[int, int],
        weights: Array | None = None,
        censored: Array | None = None,
        context: Array | None = None,
    ) -> Self:
        values = np.ascontiguousarray(values, float)
        unsorted = cls(rows, columns, values, shape, weights, censored, context=context)
        return unsorted.reindex_cells(rows, columns, shape)

    @classmethod
    def from_matrix(cls, y: Array) -> Self:
        rows, columns = np.nonzero(~np.isnan(y))
        return cls.from_arrays(rows, columns, y[rows, columns], (y.shape[0], y.shape[1]))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def indices(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    @cached_property
    def entity_counts(self) -> tuple[Array, Array]:
        """The number of observations in each row, and in each column."""
        return sum_by_label(self.rows, self.shape[0]), sum_by_label(self.columns, self.shape[1])

    @property
    def relations(self) -> Array:
        """`censored`, or all EXACT if it is None."""
        return np.zeros(len(self), np.int8) if self.censored is None else self.censored

    @property
    def all_weights(self) -> Array:
        """`weights`, or ones if it is None."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def merge_with(self, other: Observations) -> Self:
        """Concatenate and sort. An array that only one has is 1, EXACT or NaN in the other."""
        merged: dict[str, Any] = {}
        for name, template in (self._get_arrays() | other._get_arrays()).items():
            default = {"censored": np.int8(EXACT), "context": np.nan}.get(name, 1.0)
            pieces = [
                source._get_arrays().get(name, np.full((len(source), *template.shape[1:]), default))
                for source in (self, other)
            ]
            merged[name] = np.concatenate(pieces)
        return replace(self, **merged).reindex_cells(merged["rows"], merged["columns"], self.shape)

    def get_values_at(self, rows: Array, columns: Array) -> Array:
        """Return the first observed value of each cell, or NaN if it is missing."""
        if (last := len(self) - 1) < 0:
            return np.full(np.broadcast_shapes(rows.shape, columns.shape), np.nan)
        rows = rows.astype(self.rows.dtype, copy=False)  # or numpy would convert `self.rows`
        starts, stops = (np.searchsorted(self.rows, rows, side) for side in ("left", "right"))
        # A binary search for each column among its row's.
        for bit in reversed(range(int((stops - starts).max(initial=0)).bit_length())):
            probes = starts + (2**bit - 1)
            is_before = (probes < stops) & (self.columns[np.minimum(probes, last)] < columns)
            starts = np.where(is_before, probes + 1, starts)
        indices = np.minimum(starts, last)
        is_observed = (starts < stops) & (self.columns[indices] == columns)
        return np.where(is_observed, self.values[indices], np.nan)

    def is_in(
        self, other: Observations, fields: Sequence[int] | Array = (), by_value: bool = True
    ) -> Array:
        """Mask the observations that `other` has too: by cell, context `fields` and value."""

        def compute_keys(source: Observations) -> Array:
            keys = source.compute_cell_keys().view(np.uint64)
            arrays = [] if source.context is None else [source.context[:, k] for k in fields]
            if by_value:
                arrays += [source.values, source.relations]
            for array in arrays:
                keys = hash_keys(keys) + np.nan_to_num(array + 0.0, nan=np.inf).view(np.uint64)
            return keys

        return np.isin(compute_keys(self), compute_keys(other))

    def to_matrix(self) -> Array:
        """Return the dense matrix, with NaN for missing cells. Cells must be distinct."""
        matrix = np.full(self.shape, np.nan)
        matrix[self.indices] = self.values
        return matrix

    def select_subset(self, selector: Array | slice) -> Self:
        if isinstance(selector, np.ndarray) and selector.dtype == bool and selector.all():
            selector = slice(None)  # which makes no copy
        arrays: dict[str, Any] = {
            name: array[selector] for name, array in self._get_arrays().items()
        }
        if not np.any(arrays.get("censored")):
            arrays["censored"] = None
        return replace(self, **arrays)

    def split_by_column(self) -> dict[int, Self]:
        """Map each observed column to its observations, which are views of one sorted copy."""
        counts = self.entity_counts[1]
        stops = np.cumsum(counts)
        by_column = self.select_subset(sort_labels(self.columns, len(counts)))
        return {
            column: by_column.select_subset(slice(stops[column] - counts[column], stops[column]))
            for column in np.flatnonzero(counts).tolist()
        }

    def reindex_cells(self, rows: Array, columns: Array, shape: tuple[int, int]) -> Self:
        """Assign new cells and sort, so that equal data in any order give equal results."""
        rows, columns = (np.ascontiguousarray(array, np.int32) for array in (rows, columns))
        reindexed = replace(self, rows=rows, columns=columns, shape=shape)
        if not reindexed._is_strictly_sorted():
            cells = sort_cells(rows, columns, shape)
            rows, columns = expand_rows(cells), cells.indices
            order = self._order_replicates(cells.data, _mask_repeats(rows, columns))
            arrays: dict[str, Any] = {
                name: array[order]
                for name, array in self._get_arrays().items()
                if name not in ("rows", "columns")
            }
            reindexed = replace(reindexed, rows=rows, columns=columns, **arrays)
        return reindexed.select_subset(slice(None))

    def normalize_weights(self, training: Observations) -> Self:
        """Divide the weights by the median weight of `training`, as a fit to it does."""
        if self.weights is None or training.weights is None:
            return self
        return replace(self, weights=self.weights / np.median(training.weights))

    def list_observed_entities(self, axis: int) -> Array:
        return np.flatnonzero(self.entity_counts[axis])

    def select_observed_entities(self, axis: int, max_count: int) -> Array:
        """Return up to `max_count` entities that have an observation, evenly spaced."""
        entities = self.list_observed_entities(axis)
        return entities[select_evenly_spaced(len(entities), max_count)]

    def select_block(self, rows: Array, columns: Array) -> Self:
        """Return the submatrix of `rows` and `columns`, indexed by position in them."""
        row_map, column_map = (np.full(size, -1) for size in self.shape)
        row_map[rows], column_map[columns] = np.arange(len(rows)), np.arange(len(columns))
        block = self.select_subset((row_map >= 0)[self.rows] & (column_map >= 0)[self.columns])
        shape = len(rows), len(columns)
        return block.reindex_cells(row_map[block.rows], column_map[block.columns], shape)

    def apply_censoring(self, low: float, high: float) -> Self:
        """Censor the exact values that are at or beyond the limits `low` and `high`."""
        relations = (self.values >= high) * AT_LEAST + (self.values <= low) * AT_MOST
        is_exact = self.relations == EXACT
        values = np.where(is_exact, self.values.clip(low, high), self.values)
        censored = np.where(is_exact, relations, self.relations).astype(np.int8)
        unsorted = replace(self, values=values, censored=censored)
        return unsorted.reindex_cells(self.rows, self.columns, self.shape)

    def transpose_axes(self) -> Self:
        return self.reindex_cells(self.columns, self.rows, self.shape[::-1])

    def find_connected_components(self) -> Array:
        """Label the n rows and then the q columns by component of the observation graph."""
        from scipy.sparse import csgraph  # slow to import, and not needed to read a table

        n, q = self.shape
        starts = np.searchsorted(self.rows, np.arange(n + q + 1, dtype=np.int32)).astype(np.int32)
        graph = sparse.csr_array((np.ones(len(self)), n + self.columns, starts), (n + q, n + q))
        return csgraph.connected_components(graph, directed=False)[1]

    def mask_repeats(self) -> Array:
        """Mask the observations that are not the first of their cell."""
        return _mask_repeats(self.rows, self.columns)

    def compute_cell_keys(self) -> Array:
        """Return each observation's index in the flattened matrix."""
        return self.rows.astype(np.int64) * self.shape[1] + self.columns

    def compute_cell_indices(self) -> Array:
        """Return each observation's index among the distinct observed cells."""
        indices = np.cumsum(~self.mask_repeats())
        indices -= 1
        return indices

    def pool_replicates(self) -> tuple[Self, Array]:
        """Return each cell once, with the weighted mean of its replicates, and their counts."""
        if not self.mask_repeats().any():
            pooled = type(self)(self.rows, self.columns, self.values, self.shape)
            return pooled, np.broadcast_to(1, len(self))
        cells = self.compute_cell_indices()
        counts = np.bincount(cells)
        starts = np.cumsum(counts) - counts
        means = np.bincount(cells, self._compute_cell_fractions() * self.values)
        return type(self)(self.rows[starts], self.columns[starts], means, self.shape), counts

    def compute_column_ranges(self) -> tuple[Array, Array, Array]:
        """Return each column's observation count, minimum and maximum."""
        counts = self.entity_counts[1]
        minima, maxima = np.full(len(counts), np.inf), np.full(len(counts), -np.inf)
        np.minimum.at(minima, self.columns, self.values)
        np.maximum.at(maxima, self.columns, self.values)
        return counts, minima, maxima

    def select_censored(self) -> Self:
        """Return the censored observations, with their `cell_fractions`."""
        annotated = replace(self, cell_fractions=self._compute_cell_fractions())
        return annotated.select_subset(self.relations != EXACT)

    def _compute_cell_fractions(self) -> Array:
        cells = self.compute_cell_indices()
        return self.all_weights / np.bincount(cells, self.all_weights)[cells]

    def _order_replicates(self, order: Array, is_repeat: Array) -> Array:
        """Sort each cell's replicates within `order`, in place. `is_repeat` is in that order."""
        is_tied = is_repeat | np.roll(is_repeat, -1)
        tied = order[is_tied]
        context = () if self.context is None else self.context.T
        arrays = (*context, self.cell_fractions, self.weights, self.censored, self.values)
        keys = [array[tied] for array in arrays if array is not None]
        order[is_tied] = tied[np.lexsort([*keys, np.cumsum(~is_repeat[is_tied])])]
        return order

    def _get_arrays(self) -> dict[str, Array]:
        """Return the fields that have an entry for each observation."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def _is_strictly_sorted(self) -> bool:
        rows, columns = self.indices
        if (rows[1:] < rows[:-1]).any():
            return False
        return bool(((rows[1:] > rows[:-1]) | (columns[1:] > columns[:-1])).all())


def _mask_repeats(rows: Array, columns: Array) -> Array:
    is_repeat = np.zeros(len(rows), bool)
    is_repeat[1:] = (rows[1:] == rows[:-1]) & (columns[1:] == columns[:-1])
    return is_repeat


class CovariateLayout(NamedTuple):
    """Metadata of the p columns of `x`, or of `z`."""

    sources: Array | None = None  # (p,) the covariate that each column encodes
    anchors: Array | None = None  # (p,) in a similarity matrix, each column's entity
    imputation_variance: Array | None = None  # (entities, p or 1), once missing values are imputed
    has_common_unit: bool = False  # so the columns are scaled jointly


class ContextField(NamedTuple):
    """A column of `Observations.context`."""

    name: str
    role: Literal["group", "position", "covariate", "exposure"]
    has_levels: bool = False  # the values are category codes


class IdPart(NamedTuple):
    """One part of an axis's composite ids, such as the site of site/year."""

    name: str
    levels: Array  # (entities,)
    kind: Literal["trait", "time", "treatment", "other"] = "other"


class Clustering(NamedTuple):
    """A partition of a data frame's rows by a categorical column of ids, such as schools."""

    id_column: int
    codes: Array  # the sorted values of that column
    labels: Array  # (n,) index in `codes`. Each row with no id has a further label of its own.
    columns: Array  # the cluster-level columns, which have one value for each cluster


@dataclass(frozen=True)
class Problem:
    """The observations of Y, with its side information and design."""

    observations: Observations
    # NaN is a missing covariate. In a sparse matrix, it marks its entity as unknown.
    x: Matrix | None = None  # (n, p)
    z: Matrix | None = None  # (q, k), the paper's Zᵀ
    is_ordinal: Array | None = None  # (q,) the column was written as ordered categories
    is_proportion: Array | None = None  # (q,) its name says that it is a percentage or proportion
    has_relative_weights: bool = False  # a new observation's weight is 1, instead of the median
    layouts: tuple[CovariateLayout, CovariateLayout] = (CovariateLayout(), CovariateLayout())
    fields: tuple[ContextField, ...] = ()
    unobserved_records: Observations | None = None  # records with a context and no value
    categories: Observations | None = None  # of nominal columns, which `observations` omits
    clusterings: tuple[Clustering, ...] = ()
    id_parts: tuple[tuple[IdPart, ...], tuple[IdPart, ...]] = ((), ())
    sample_fraction: float = 1  # of a larger problem's observations, if this is a sample of it
    times: tuple[Array | None, Array | None] = (None, None)  # (entities,) days since 1970
    # Subsets of the problem share these two, since they have mostly the same entities.
    canonical_order: tuple[Array, Array] | None = None  # each entity's rank in the sampling order
    axis_cache: dict[Any, Any] = field(default_factory=dict, compare=False)

    def mask_cluster_level(self, columns: Array) -> Array:
        """Mask the `columns` that are constant within clusters, including the clusters' ids."""
        return np.isin(columns, [j for c in self.clusterings for j in (c.id_column, *c.columns)])

    def select_subset(self, mask: Array) -> Self:
        if mask.all():
            return self
        return replace(self, observations=self.observations.select_subset(mask))
