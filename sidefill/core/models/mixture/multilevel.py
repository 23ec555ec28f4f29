"""A table split by level. The mixture models the row-level columns, less the clusters' effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Clustering
from sidefill.core.models.interface import DrawBlock
from sidefill.core.models.mixture.cluster_effects import ClusterEffects, ClusterState
from sidefill.core.models.mixture.table import MixtureTable
from sidefill.core.posterior.clusters import RowClusters
from sidefill.core.posterior.components import Components
from sidefill.core.posterior.posterior import pop_draws

_CLUSTER_LEVEL_PRECISION = 1e8  # of a residual that is 0, since a cell needs a positive variance


class MultilevelTable:
    """With no clustering, every column is row-level and every offset is 0."""

    def __init__(self, table: MixtureTable, clusterings: Sequence[Clustering]) -> None:
        columns = np.array([j for clustering in clusterings for j in clustering.columns], np.intp)
        self._is_row_level = ~np.isin(table.source_columns, columns)
        self._is_row_category = ~np.isin(table.encoder.columns, columns)
        self.cluster_models = [
            ClusterEffects(table, clustering, self._is_row_level) for clustering in clusterings
        ]
        self.row_table = table.drop_columns(columns)
        # The cluster models sample the other intervals.
        intervals = table.intervals.select_subset(self._is_row_level[table.intervals.columns])
        self.table = replace(table, intervals=intervals)

    def count_cluster_values(self) -> int:
        """Count those in one stored draw."""
        states = (model.init_state() for model in self.cluster_models)
        return sum(state.values.size + state.indicators.size for state in states)

    def compute_offsets(self, states: Sequence[ClusterState]) -> Array:
        """Sum each row's effects, in the shape of `row_table.values`."""
        pairs = zip(self.cluster_models, states, strict=True)
        zeros = np.broadcast_to(0.0, self.row_table.values.shape)
        return sum((model.get_row_effects(state) for model, state in pairs), zeros)

    @staticmethod
    def extract_draw(states: Sequence[ClusterState]) -> DrawBlock:
        return {
            f"clusters/{index}/{name}": getattr(state, name)
            for index, state in enumerate(states)
            for name in ("values", "indicators")
        }

    def pop_cluster_draws(self, blocks: list[DrawBlock]) -> RowClusters:
        """Return the clusters of the table's rows."""
        draws = tuple(
            model.build_draws(
                pop_draws(blocks, f"clusters/{index}/values"),
                pop_draws(blocks, f"clusters/{index}/indicators"),
            )
            for index, model in enumerate(self.cluster_models)
        )
        return RowClusters(draws, [model.labels for model in self.cluster_models])

    def expand_components(self, components: Components) -> Components:
        """Extend draws of the components from the columns of `row_table` to those of `table`."""
        if not self.cluster_models:
            return components
        shape, dim = components.log_weights.shape, len(self._is_row_level)
        columns = np.flatnonzero(self._is_row_level)
        means = np.zeros((*shape, dim), np.float32)
        means[..., columns] = components.means
        precisions = np.tile(
            _CLUSTER_LEVEL_PRECISION * np.eye(dim, dtype=np.float32), (*shape, 1, 1)
        )
        precisions[..., *np.ix_(columns, columns)] = components.precisions
        probabilities = np.tile(self.table.level_frequencies.astype(np.float32), (*shape, 1))
        probabilities[..., self._is_row_category] = components.level_probabilities
        return Components(components.log_weights, means, precisions, probabilities)
