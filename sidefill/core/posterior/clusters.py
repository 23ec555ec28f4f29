"""The draws of a mixture's cluster effects, and draws of rows given those effects.

A row's z is the sum of its clusters' effects and a residual, which follows the mixture. In a
cluster-level column the effect is the value itself, and the residual is 0.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.data import Observations
from sidefill.core.posterior.components import COMPONENT_COUNT, Components, RowDraws, draw_rows

_UNKNOWN = -1


class ClusterDraws(NamedTuple):
    """Of one clustering."""

    id_column: Array  # a scalar
    codes: Array  # (clusters,) sorted
    is_cluster_level: Array  # (dim,)
    effects: Array  # draws × clusters × dim
    levels: Array  # the encoder's levels that belong to cluster-level categorical columns
    indicators: Array  # draws × clusters × those levels

    def select_draws(self, draws: Array) -> Self:
        """Also drop the clusters that are one row with no id."""
        index = draws, slice(len(self.codes))
        return self._replace(effects=self.effects[index], indicators=self.indicators[index])


class RowClusters(NamedTuple):
    """Some rows' clusters. With no clustering, `draw_rows` is that of a plain mixture."""

    clusterings: tuple[ClusterDraws, ...]
    labels: list[Array]  # for each clustering, each row's cluster or `_UNKNOWN`

    @classmethod
    def from_ids(cls, clusterings: tuple[ClusterDraws, ...], observations: Observations) -> Self:
        labels = []
        for clustering in clusterings:
            is_id = observations.columns == clustering.id_column
            ids = observations.select_subset(is_id & np.isin(observations.values, clustering.codes))
            labels.append(np.full(observations.shape[0], _UNKNOWN))
            labels[-1][ids.rows] = clustering.codes.searchsorted(ids.values)
        return cls(clusterings, labels)

    def select_rows(self, rows: Array | slice) -> Self:
        return self._replace(labels=[labels[rows] for labels in self.labels])

    def draw_rows(
        self,
        draw: int,
        components: Components,
        values: Array,
        indicators: sparse.csr_array,
        uniforms: Array,
        normals: Array,
    ) -> RowDraws:
        """Like `components.draw_rows`. The effects of an unknown cluster are integrated out."""
        if not self.clusterings:
            return draw_rows(components, values, indicators, uniforms, normals)
        offsets, is_determined = np.zeros(values.shape), np.zeros(values.shape, bool)
        patterns = np.zeros(len(values), np.intp)  # Bit k is set if clustering k is unknown.
        for index, (clustering, labels) in enumerate(zip(*self, strict=True)):
            is_known = labels != _UNKNOWN
            offsets[is_known] += clustering.effects[draw, labels[is_known]]
            is_determined[is_known] |= clustering.is_cluster_level
            patterns[~is_known] |= 1 << index
        residuals, cell_normals = values - offsets, np.zeros(values.shape)
        cell_normals[np.isnan(values)] = normals
        residuals[is_determined], cell_normals[is_determined] = np.nan, 0

        probabilities = np.empty((len(values), COMPONENT_COUNT), np.float32)
        result = RowDraws(probabilities, np.empty_like(patterns), *np.empty((3, *values.shape)))
        for pattern, rows in iterate_groups(patterns):
            marginal = components
            for index, clustering in enumerate(self.clusterings):
                if pattern >> index & 1:
                    marginal = _add_effect_moments(marginal, clustering.effects[draw])
            row_normals = cell_normals[rows][np.isnan(residuals[rows])]
            part = draw_rows(
                marginal, residuals[rows], indicators[rows], uniforms[rows], row_normals
            )
            for output, array in zip(result, part, strict=True):
                output[rows] = array
        return result._replace(values=result.values + offsets, means=result.means + offsets)

    def fix_levels(self, draw: int, probabilities: Array) -> Array:
        """Give each row its clusters' categories, in place. `probabilities` is rows × levels."""
        for clustering, labels in zip(*self, strict=True):
            rows = np.flatnonzero(labels != _UNKNOWN)
            indicators = clustering.indicators[draw, labels[rows]]
            probabilities[np.ix_(rows, clustering.levels)] = indicators
        return probabilities


def _add_effect_moments(components: Components, effects: Array) -> Components:
    """Add the mean and the covariance of `effects`, which is clusters × dim, to each component."""
    (cluster_count, dim), mean = effects.shape, effects.mean(axis=0, dtype=float)
    covariance = (effects - mean).T @ (effects - mean) / max(cluster_count - 1, 1)
    # Shrinking the correlations keeps the covariance invertible with few clusters.
    covariance *= np.where(np.eye(dim), 1, cluster_count / (cluster_count + dim))
    precisions = np.linalg.inv(np.linalg.inv(components.precisions.astype(float)) + covariance)
    log_ratios = np.linalg.slogdet(precisions)[1] - np.linalg.slogdet(components.precisions)[1]
    return components._replace(
        log_weights=components.log_weights + log_ratios / 2,
        means=components.means + mean,
        precisions=precisions,
    )
