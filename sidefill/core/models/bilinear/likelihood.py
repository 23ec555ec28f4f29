"""The squared error of U B Vᵀ over the observations, for a batch of a×b matrices B.

Without bounds it is quadratic in B, and is evaluated by the cheapest form of its Gram operator.
"""

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array
from sidefill.core.models.bilinear import gram
from sidefill.core.models.bilinear.langevin import dot_chains
from sidefill.core.preprocessing.axis import Axis
from sidefill.core.preprocessing.model_data import ModelData

# Costs are in units of one multiplication within a dense matrix product.
_ELEMENTWISE_COST = 30
_GATHER_COST = 40
_MEMORY_BOUND_COST = 3
_MAX_GRAM_NUMBERS = 4e6
_MAX_DENSE_CELLS_PER_OBSERVATION = 10


class Likelihood:
    def __init__(self, data: ModelData) -> None:
        observations, rows, columns = data.observations, data.rows, data.columns
        (n, q), self._bounds = observations.shape, data.bounds
        cells, counts = observations.pool_replicates()
        count_matrix = sparse.csr_array((counts.astype(float), cells.indices), shape=(n, q))
        v = columns.expand_coordinates(np.eye(columns.dimension))
        costs = estimate_gram_costs(data)
        cell_class = gram.DenseGram if costs["dense"] < costs["sparse"] else gram.SparseGram
        self._cells = cell_class(count_matrix, cells.values, rows, v)
        deviations = observations.values - np.repeat(cells.values, counts)
        self._within_cell_error = float((deviations**2).sum())
        self._sum_of_squares = float((observations.values**2).sum())
        sums = self._cells.counts * self._cells.means
        self.projected_y = self._cells.project_cells(sums[None])[0]
        self.is_balanced = bool(len(cells) == n * q and np.ptp(counts) == 0)
        # G's diagonal is approximately the outer product of these.
        self.row_weights = _project_weights(rows, np.bincount(cells.rows, counts) / q)
        self.column_weights = _project_weights(columns, np.bincount(cells.columns, counts))
        self.column_weights *= q / len(observations)
        self.gram: gram.Gram = self._cells
        cheapest = min(costs, key=costs.__getitem__)
        if self.is_balanced:
            self.gram = gram.BalancedGram(float(counts[0]), (rows.dimension, columns.dimension))
        elif cheapest in ("full", "columns"):
            gram_class = gram.FullGram if cheapest == "full" else gram.ColumnGram
            self.gram = gram_class(count_matrix, rows.expand_coordinates(np.eye(rows.dimension)), v)

    def compute_error(self, signal: Array, clip: bool) -> tuple[Array, Array]:
        """Return the squared error and its score, UᵀRV, where R sums each cell's residuals."""
        if self._bounds is None or not clip:
            score = self.projected_y - self.gram.apply_to(signal)
            return self._sum_of_squares - dot_chains(signal, score + self.projected_y), score
        fitted = self._cells.compute_cells(signal)
        clipped = np.clip(fitted, *self._bounds)
        mean_residuals = self._cells.means - clipped
        residuals = self._cells.counts * mean_residuals
        score = self._cells.project_cells(residuals * (fitted == clipped))
        return self._within_cell_error + dot_chains(mean_residuals, residuals), score


def estimate_gram_costs(data: ModelData) -> dict[str, float]:
    """Return the cost of applying each form of G, or infinity if it needs too much memory.

    On large problems, the cheapest form sweeps 1.9 to 2.7 times as fast as the next.
    """
    (n, q), m = data.observations.shape, len(data.observations)
    a, b = data.rows.dimension, data.columns.dimension
    expansion_cost = 0 if data.rows.basis is None else 2 * n * a * b
    costs = {
        "sparse": expansion_cost + _GATHER_COST * m * (b + 4) + 2e6,
        "dense": expansion_cost + n * q * (2 * b + _ELEMENTWISE_COST),
        "columns": _MEMORY_BOUND_COST * q * a * a + 2 * a * b * q + 1e4 * q,
        "full": _MEMORY_BOUND_COST * (a * b) ** 2,
    }
    is_too_large = {
        "dense": n * q > max(_MAX_DENSE_CELLS_PER_OBSERVATION * m, 1e5),
        "columns": q * a * a > _MAX_GRAM_NUMBERS,
        "full": (a * b) ** 2 > _MAX_GRAM_NUMBERS or q * b * b > 25 * _MAX_GRAM_NUMBERS,
    }
    return {form: np.inf if is_too_large.get(form) else float(cost) for form, cost in costs.items()}


def _project_weights(axis: Axis, entity_weights: Array) -> Array:
    return entity_weights if axis.basis is None else entity_weights @ axis.basis**2
