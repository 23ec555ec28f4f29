"""An order of the entities that depends on their data, and not on their position in a file.

Sampling in this order gives the same draws for a wide file, a long one and a shuffled one.
"""

import numpy as np

from sidefill.core.arrays import Array, hash_keys, iterate_blocks, select_evenly_spaced
from sidefill.core.data import Problem

_REFINEMENT_ROUNDS = 2
_MAX_HASHED_COVARIATES = 16
_MAX_RANKS = 2**16
_RANK_KEYS = hash_keys(np.arange(1, _MAX_RANKS + 1, dtype=np.uint64))


def compute_canonical_order(problem: Problem) -> tuple[Array, Array]:
    """Return the rank of each row and column. Indistinguishable entities keep their order."""
    if problem.canonical_order is not None:
        return problem.canonical_order
    indices = problem.observations.indices
    value_ranks = _compute_ranks(problem.observations.values)
    keys = [np.zeros(size, np.uint64) for size in problem.observations.shape]
    for axis, covariates in enumerate((problem.x, problem.z)):
        for covariate in () if covariates is None else covariates.T[:_MAX_HASHED_COVARIATES]:
            keys[axis] = hash_keys(keys[axis] + _RANK_KEYS[_compute_ranks(covariate)])
    for axis in (0, 1) * _REFINEMENT_ROUNDS:
        for block in iterate_blocks(len(value_ranks)):
            sums = _RANK_KEYS[value_ranks[block]] + keys[1 - axis][indices[1 - axis][block]]
            np.add.at(keys[axis], indices[axis][block], hash_keys(sums))
    row_ranks, column_ranks = (np.argsort(np.argsort(key, kind="stable")) for key in keys)
    return row_ranks, column_ranks


def _compute_ranks(values: Array) -> Array:
    """Ranks are invariant to a change of units. Beyond _MAX_RANKS, neighboring values share one."""
    levels = np.unique(values)
    levels = levels[select_evenly_spaced(len(levels), _MAX_RANKS)]
    ranks = np.empty(len(values), np.uint16)
    for block in iterate_blocks(len(values)):
        ranks[block] = np.searchsorted(levels, values[block])
    return ranks
