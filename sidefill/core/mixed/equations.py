"""Henderson's mixed-model equations, for given variances."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sidefill.core.arrays import Array, iterate_batches
from sidefill.core.mixed.design import Component

FLAT_PRIOR_SD = 300.0
"""In sds of the values. It is finite so that aliased effects need no constraint."""

_BATCH_ELEMENTS = 100_000  # of the factors and right-hand sides, so that they stay in the cache

type Solver = Callable[[Array], Array]
"""Multiplies draws × effects × k by each draw's covariance of the standardized effects."""


class MixedEquations:
    """Effects are standardized by their prior sds, so a variance may be 0."""

    def __init__(self, components: list[Component], precisions: Array) -> None:
        self.matrix = sparse.hstack([component.design for component in components], "csr")
        self.weighted_transpose = sparse.csr_array(self.matrix.T * precisions)
        self.level_counts = np.array([component.design.shape[1] for component in components])
        ends = np.cumsum(self.level_counts)
        self.slices = list(map(slice, ends - self.level_counts, ends, strict=True))
        gram = self.weighted_transpose @ self.matrix
        self._system = sparse.csc_array(gram + sparse.eye_array(ends[-1]))
        self._system.sort_indices()
        self._identity = 1.0 * (self._system.indices == self._system.tocoo().col)
        self._gram = self._system.data - self._identity
        counts = np.diff(self._decompose_systems(np.ones((1, ends[-1]))).L.indptr)
        self._factor_size = int(counts.sum())
        # Estimates from sizes, so that results are reproducible.
        self.factorization_seconds = 8e-8 * len(self._gram) + 2e-10 * np.sum(counts**2.0)
        self.solve_seconds = 2e-9 * self._factor_size

    def iterate_solvers(
        self, variances: Array, solve_count: int = 1
    ) -> Iterator[tuple[Array, Array, Solver]]:
        """Yield batches of draws, their prior sds S, and a solver of (S ZᵀWZ S / σ² + I) x = b.

        Each row of `variances` is a draw, with one for each component and then σ².
        """
        draw_size = self._factor_size + solve_count * self.matrix.shape[1]
        for batch in iterate_batches(len(variances), _BATCH_ELEMENTS // draw_size):
            sds = np.repeat(np.sqrt(variances[batch, :-1]), self.level_counts, axis=1)
            factors = self._decompose_systems(sds / np.sqrt(variances[batch, -1:]))

            def solve_systems(rhs: Array, factors: SuperLU = factors) -> Array:
                return factors.solve(rhs.reshape(factors.shape[0], -1)).reshape(rhs.shape)

            yield batch, sds, solve_systems

    def _decompose_systems(self, ratios: Array) -> SuperLU:
        """The draws are the blocks of one system, since a small one costs less than its call."""
        rows, counts = self._system.indices, np.diff(self._system.indptr)
        data = self._gram * ratios.take(rows, 1) * ratios.repeat(counts, 1) + self._identity
        indices = rows + np.arange(0, ratios.size, len(counts), np.int32)[:, None]
        pointers = np.append(0, np.tile(counts, len(ratios))).cumsum(dtype=np.int32)
        system = sparse.csc_array((data.ravel(), indices.ravel(), pointers), (ratios.size,) * 2)
        system.eliminate_zeros()
        return splu(system, "NATURAL", 0, relax=1, panel_size=8, options={"SymmetricMode": True})
