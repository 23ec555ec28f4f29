"""Each entity's scores on the signal's leading patterns, from a short chain."""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.models.latent.rank import compute_max_rank, estimate_seconds
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext

_RANK = 6
_CHUNK_SIZE = 6  # sweeps
# The sweeps of warm-up and of draws. A small table's scores are uncertain, so after a short chain
# the kernel that is fitted to them would vary with the seed.
_SHORT_CHAIN, _LONG_CHAIN = (30, 12), (60, 102)
_MAX_LONG_CHAIN_SWEEP_SECONDS = 3e-4
_MIN_RELATIVE_SINGULAR_VALUE = 1e-2


def compute_entity_scores(context: RunContext, data: ModelData) -> tuple[Array, Array]:
    """Return the principal components of the mean signal, over its rows and over its columns."""
    sweep, rng = LatentSweep(data, min(_RANK, compute_max_rank(data))), context.create_rng()
    state = sweep.init_state(rng, 1)
    draws: tuple[list[Array], list[Array]] = [], []  # of the rows and of the columns
    is_cheap = estimate_seconds(data, sweep.rank) < _MAX_LONG_CHAIN_SWEEP_SECONDS
    warmup, draw_count = _LONG_CHAIN if is_cheap else _SHORT_CHAIN
    for start in range(0, warmup + draw_count, _CHUNK_SIZE):
        context.report_progress("preparing")
        fractions = [min((start + offset) / warmup, 1) for offset in range(_CHUNK_SIZE)]
        state, history = sweep.run_sweeps(rng, state, fractions, context.free_cores)
        if start >= warmup:
            for axis in (0, 1):
                draws[axis].extend(sweep.insert_constant(axis, history.axes[axis].factors[0], 1))
    rows, columns, count = np.hstack(draws[0]), np.hstack(draws[1]), sweep.rank + 1
    return _compute_components(rows, columns, count), _compute_components(columns, rows, count)


def _compute_components(factors: Array, other_factors: Array, max_count: int) -> Array:
    centered = (factors - factors.mean(axis=0)) @ np.linalg.qr(other_factors, mode="r").T
    vectors, values, _ = np.linalg.svd(centered, full_matrices=False)
    is_kept = values[:max_count] > _MIN_RELATIVE_SINGULAR_VALUE * values[0]
    return (vectors * values)[:, :max_count][:, is_kept]
