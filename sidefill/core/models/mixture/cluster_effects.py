"""The Gibbs step for one clustering: its clusters' effects, and their cluster-level values.

A cluster's vector v holds its effect on each row-level column, and then its cluster-level numbers.

    v ~ N(Aᵀ[1, indicators of its cluster-level categories], Ω)

A has a conjugate normal prior. Ω is inverse Wishart with a diagonal scale matrix, whose entries are
χ²₁, after Huang and Wand (2013). So a column whose clusters do not differ gets an sd near 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.data import Clustering
from sidefill.core.families import truncated_normal
from sidefill.core.models.mixture.table import MixtureTable
from sidefill.core.posterior.clusters import ClusterDraws
from sidefill.core.posterior.components import Components

_INTERCEPT_PRECISION, _LEVEL_PRECISION = 0.01, 0.1  # of A's rows, in units of Ω⁻¹
_RIDGE = 1e-6  # on the scatter matrix, per cluster, since collinear columns would make it singular


class ClusterState(NamedTuple):
    values: Array  # clusters × the entries of v
    indicators: Array  # clusters × levels, with missing categories sampled
    scales: Array  # the diagonal of the scale matrix of Ω's inverse Wishart prior


class ClusterEffects:
    def __init__(self, table: MixtureTable, clustering: Clustering, is_row_level: Array) -> None:
        """`is_row_level` masks the columns of `table.values` that no clustering has taken."""
        self._table, self._clustering = table, clustering
        self.labels = labels = clustering.labels[table.rows]
        self._membership = sparse.csr_array((np.ones(len(labels)), (labels, range(len(labels)))))
        self._is_cluster_level = np.isin(table.source_columns, clustering.columns)
        numeric_columns = np.flatnonzero(self._is_cluster_level[: table.numeric_count])
        self._columns = np.append(np.flatnonzero(is_row_level), numeric_columns)
        self._effect_count = np.count_nonzero(is_row_level)

        values = table.values[:, self._columns]
        is_effect = np.arange(len(self._columns)) < self._effect_count
        counts = self._membership @ ~np.isnan(values)
        # Unshrunken means would start a cluster of one row at a residual of exactly 0.
        divisors = np.maximum(counts + is_effect, 1)
        self._initial_values = self._membership @ np.nan_to_num(values) / divisors
        self._is_free = is_effect | (counts == 0)
        self._is_observed = 1.0 * ~np.isnan(values[:, is_effect])

        self._intervals = []  # Each has an entry of v, some clusters, and their bounds.
        rows, columns, lower, upper = table.intervals
        for column, cells in iterate_groups(columns):
            if self._is_cluster_level[column]:
                clusters, first = np.unique(labels[rows[cells]], return_index=True)
                entry = self._effect_count + numeric_columns.searchsorted(column)
                self._intervals.append((entry, clusters, lower[cells[first]], upper[cells[first]]))

        self._levels = np.flatnonzero(np.isin(table.encoder.columns, clustering.columns))
        self._indicators = (self._membership @ table.indicators[:, self._levels]).toarray() > 0
        self._category_levels = [
            levels for _, levels in iterate_groups(table.encoder.columns[self._levels])
        ]

    def init_state(self) -> ClusterState:
        scales = np.ones(len(self._columns))
        return ClusterState(self._initial_values.copy(), 1.0 * self._indicators, scales)

    def get_row_effects(self, state: ClusterState) -> Array:
        """Return rows × row-level columns."""
        return state.values[self.labels, : self._effect_count]

    def sample(
        self,
        rng: Generator,
        state: ClusterState,
        residuals: Array,
        row_labels: Array,
        components: Components,
    ) -> None:
        """Update `state` and the rows' `residuals` in place. `row_labels` indexes `components`."""
        coefficients, precision = self._sample_regression(rng, state)
        deviations = state.values - coefficients[0] - state.indicators @ coefficients[1:]
        self._sample_categories(rng, state, deviations, coefficients[1:], precision)
        for entry, clusters, lower, upper in self._intervals:
            sd, current = precision[entry, entry] ** -0.5, state.values[clusters, entry]
            mean = current - deviations[clusters] @ precision[entry] * sd**2
            bounds = (lower - mean) / sd, (upper - mean) / sd
            draws = mean + sd * truncated_normal.compute_quantile(*bounds, rng.random(len(mean)))
            deviations[clusters, entry] += draws - current
            state.values[clusters, entry] = draws

        # An observed cell keeps its value, and a missing cell keeps its residual. Otherwise a
        # large cluster's imputations would pin the effect of a column that it never observed.
        hessians = np.tile(precision, (len(deviations), 1, 1))
        gradients, is_observed = -deviations @ precision, self._is_observed
        row_deviations = residuals - components.means[row_labels]
        effects = slice(self._effect_count)
        for column in range(self._effect_count):
            weights = components.precisions[row_labels, column] * is_observed[:, column, None]
            hessians[:, column, effects] += self._membership @ (weights * is_observed)
            gradients[:, column] += self._membership @ np.vecdot(weights, row_deviations)
        changes = _draw_normals(rng, hessians, gradients, self._is_free)
        state.values[:] += changes
        residuals -= changes[self.labels, effects] * is_observed

    def _sample_regression(self, rng: Generator, state: ClusterState) -> tuple[Array, Array]:
        """Return draws of A and Ω⁻¹, and update `state.scales`."""
        values, (cluster_count, dim) = state.values, state.values.shape
        design = np.column_stack([np.ones(cluster_count), state.indicators])
        prior = np.append(_INTERCEPT_PRECISION, np.full(len(self._levels), _LEVEL_PRECISION))
        gram, products = design.T @ design + np.diag(prior), design.T @ values
        mean = np.linalg.solve(gram, products)
        diagonal = np.diag(state.scales + _RIDGE * cluster_count)
        scatter = diagonal + values.T @ values - products.T @ mean
        # Prior degrees of freedom shrink the correlations, which inflates an analysis's variance
        # between clusters. So there is only one, unless the clusters are too few for `dim`.
        prior_degrees = max(1, 2 * dim + 2 - cluster_count)
        # Bartlett's decomposition gives Ω⁻¹ = root rootᵀ.
        degrees = prior_degrees + cluster_count - np.arange(dim)
        bartlett = np.tril(rng.standard_normal((dim, dim)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(degrees)))
        root = np.linalg.solve(np.linalg.cholesky(scatter).T, bartlett)
        precision = root @ root.T
        state.scales[:] = rng.chisquare(prior_degrees + 1, dim) / (precision.diagonal() + 1)
        noise = np.linalg.solve(root.T, rng.standard_normal(mean.T.shape)).T
        return mean + np.linalg.solve(np.linalg.cholesky(gram).T, noise), precision

    def _sample_categories(
        self,
        rng: Generator,
        state: ClusterState,
        deviations: Array,
        slopes: Array,
        precision: Array,
    ) -> None:
        """Sample the missing categories, and update the `deviations` of v from its mean."""
        for levels in self._category_levels:
            clusters = np.flatnonzero(~self._indicators[:, levels].any(axis=1))
            cells, shifts = np.ix_(clusters, levels), slopes[levels]
            unshifted = deviations[clusters] + state.indicators[cells] @ shifts
            scores = unshifted @ precision @ shifts.T - np.vecdot(shifts @ precision, shifts) / 2
            scores += np.log(rng.gamma(state.indicators[:, levels].sum(axis=0) + 0.5))
            choices = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
            state.indicators[cells] = choices[:, None] == np.arange(len(levels))
            deviations[clusters] = unshifted - shifts[choices]

    def build_draws(self, values: Array, indicators: Array) -> ClusterDraws:
        """The arguments are stacked draws of the state's fields."""
        table, contrast_levels = self._table, self._table.encoder.contrast_levels
        effects = np.zeros((*values.shape[:2], table.values.shape[1]), np.float32)
        effects[..., self._columns] = values
        contrasts = np.flatnonzero(self._is_cluster_level[table.numeric_count :])
        levels = self._levels.searchsorted(contrast_levels[contrasts])
        effects[..., table.numeric_count + contrasts] = 2 * indicators[..., levels] - 1
        id_column, codes = np.array(self._clustering.id_column), self._clustering.codes
        return ClusterDraws(
            id_column, codes, self._is_cluster_level, effects, self._levels, indicators > 0
        )


def _draw_normals(rng: Generator, hessians: Array, gradients: Array, is_free: Array) -> Array:
    """Draw N(H⁻¹g, H⁻¹) for each cluster, conditional on 0 in the entries that are not free."""
    is_free_pair = is_free[:, :, None] & is_free[:, None]
    hessians = np.where(is_free_pair, hessians, np.eye(gradients.shape[1]))
    noise = np.matvec(np.linalg.cholesky(hessians), rng.standard_normal(gradients.shape))
    return np.linalg.solve(hessians, ((gradients + noise) * is_free)[..., None])[..., 0]
