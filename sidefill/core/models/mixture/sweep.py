"""The mixture on one table: its priors, and the states of its chains.

The sweep itself is `sidefill.native.mixture.chain`, which reads the attributes of `MixtureSweep`.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.models.mixture.cluster_effects import ClusterState
from sidefill.core.models.mixture.table import IntervalCells, MixtureTable
from sidefill.core.posterior.components import COMPONENT_COUNT, Components
from sidefill.native.loader import load_extension

# Each row adds these to the diagonal of its component's scatter matrix.
_NUMERIC_RIDGE = 1e-3  # since ties would make it singular
_CONTRAST_RIDGE = 0.3  # or components would be spent on making a category's ±1 constant
# Each component gets about 6 rows for each column.
_MIN_WARMUP_ROWS, _WARMUP_ROWS_PER_COLUMN = 3000, 6 * COMPONENT_COUNT


class MixtureState(NamedTuple):
    labels: Array  # each row's component
    values: Array  # rows × dim, less any cluster effects, with missing values and intervals sampled
    components: Components
    degrees: Array  # ν, of the components' inverse Wishart prior
    covariance_scale: Array  # Ψ, the typical covariance of a component
    mean_precision: Array  # B, the prior precision of the components' means
    concentrations: Array  # α, of each categorical column's Dirichlet prior
    weight_concentration: Array  # a, of the weights' Dirichlet prior
    clusters: tuple[ClusterState, ...] = ()

    @property
    def sigma(self) -> Array:
        """A typical sd within components."""
        variances = np.diagonal(self.covariance_scale, 0, -2, -1)
        return np.sqrt((variances.sum(axis=-1) + 1e-3) / (variances.shape[-1] + 1e-3))


def count_warmup_rows(row_count: int, dim: int) -> int:
    """A restart's warm-up covers a sample of a long table's rows, and all rows of another."""
    sample_size = max(_MIN_WARMUP_ROWS, _WARMUP_ROWS_PER_COLUMN * dim)
    return sample_size if row_count >= 2 * sample_size else row_count


class MixtureSweep:
    def __init__(self, table: MixtureTable) -> None:
        self.table = table
        self._sample_size = count_warmup_rows(*table.values.shape)
        self.is_long = self._sample_size < len(table.values)
        self.missing_cells = np.flatnonzero(np.isnan(table.values)).astype(np.int32)
        is_numeric = np.arange(table.values.shape[1]) < table.numeric_count
        self.ridges = np.where(is_numeric, _NUMERIC_RIDGE, _CONTRAST_RIDGE)
        self.frequencies = table.level_frequencies
        self.column_starts = np.append(table.encoder.starts, len(self.frequencies)).astype(np.int32)
        self.row_starts = table.indicators.indptr.astype(np.int32)
        self.levels = table.indicators.indices.astype(np.int32)

    def init_state(self, rng: Generator, offsets: Array) -> MixtureState:
        """`offsets` is subtracted from the table's values."""
        row_count, dim = self.table.values.shape
        shapes = (), (dim,), (dim, dim), (len(self.frequencies),)
        state = MixtureState(
            labels=np.zeros(row_count, np.int32),
            values=np.nan_to_num(self.table.values - offsets),
            components=Components(*(np.zeros((COMPONENT_COUNT, *shape)) for shape in shapes)),
            degrees=np.array(dim + 4.0),
            covariance_scale=0.3 * np.eye(dim),
            mean_precision=np.eye(dim),
            concentrations=np.ones(len(self.column_starts) - 1),
            weight_concentration=np.array(1.0),
        )
        self.reset_labels(rng, state)
        self.run_sweeps(rng, state, offsets, 1)
        return state

    def run_warmup(self, rng: Generator, state: MixtureState, offsets: Array, count: int) -> None:
        """Like `run_sweeps`, but in a long table the sweeps cover only a random sample of rows."""
        if not self.is_long:
            self.run_sweeps(rng, state, offsets, count)
            return
        rows = np.sort(rng.choice(len(state.labels), self._sample_size, replace=False))
        # The two states share the arrays of the parameters.
        sample = state._replace(labels=state.labels[rows], values=state.values[rows])
        MixtureSweep(self.table.select_rows(rows)).run_sweeps(rng, sample, offsets[rows], count)
        load_extension().MixtureChain(self, state).assign_rows(rng)

    def run_sweeps(self, rng: Generator, state: MixtureState, offsets: Array, count: int) -> None:
        """Update `state` in place. Its values are the table's less `offsets`."""
        rows, columns, *bounds = self.table.intervals
        intervals = IntervalCells(rows, columns, *(end - offsets[rows, columns] for end in bounds))
        shifted = copy(self)
        shifted.table = replace(self.table, intervals=intervals)
        load_extension().MixtureChain(shifted, state).run_sweeps(rng, count)

    def reset_labels(self, rng: Generator, state: MixtureState) -> None:
        """Assign each row to the nearest of some random rows, in place."""
        values, indicators = state.values, self.table.indicators
        seeds = rng.choice(len(values), min(len(values), COMPONENT_COUNT), replace=False)
        products = values @ values[seeds].T + indicators @ indicators[seeds].toarray().T
        state.labels[:] = (products - products[seeds].diagonal() / 2).argmax(axis=1)
        state.components.means[:] = 0
        for label, rows in iterate_groups(state.labels):
            state.components.means[label] = values[rows].mean(axis=0)
