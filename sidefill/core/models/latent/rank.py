"""The cost of a rank cap, and whether the data use it.

A pattern is a pair of singular vectors of UVᵀ, without the main effects.
"""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.preprocessing.model_data import ModelData

INITIAL_RANK = 12
MAX_PILOT_RANK = 28
MAX_RANK = 96
_RANK_MARGIN = 2
_GROWTH_FACTOR = 4 / 3
_DETECTION_FRACTION = 0.3  # of the singular value below which least squares cannot find a factor
_STRONG_RATIO, _NEGLIGIBLE_RATIO = 5, 0.2  # to the threshold
_MIN_ENTITIES_PER_WEAK_FACTOR = 8
_MAX_SWEEP_SECONDS = 1.0
MAX_OBSERVATIONS_TO_RAISE_RANK = 30_000_000  # With more, `estimate_seconds` exceeds that limit.

type Factors = tuple[Array, Array]
"""U and V, each entities × rank."""


def estimate_seconds(data: ModelData, rank: int) -> float:
    """Estimate the time of one sweep of one chain, as a sum over its steps."""
    dim, bases = rank + 1, [axis.basis for axis in data.axes if axis.basis is not None]
    return (
        (3e-5 + 6e-7 * dim**2)
        + (2e-8 + 6e-11 * dim**2) * len(data.observations)
        + 3e-8 * len(data.standardized.intervals.indices)
        + (2e-8 * dim + 9e-10 * dim**2) * sum(data.observations.shape)
        + (1e-9 + 1e-10 * dim) * sum(basis.size for basis in bases)
        + sum(3e-9 * len(term.levels) + 3e-8 * len(term.pairs) for term in data.terms)
    )


def compute_max_rank(data: ModelData) -> int:
    short_axis, long_axis = sorted(data.axes, key=lambda axis: len(axis.observed))
    short_size = len(short_axis.observed)
    is_nonlinear = long_axis.kernel_basis is not None and long_axis.kernel_basis.kernel.is_nonlinear
    # Nonlinear and random effects each need a full covariance over the few entities. σ then rests
    # on its prior.
    if is_nonlinear and short_size + _RANK_MARGIN <= INITIAL_RANK:
        return short_size + _RANK_MARGIN
    # With a factor for every entity, the main effect included, Y could be fitted exactly.
    return min(max(short_size - 2, 2), MAX_RANK)


def choose_next_rank(data: ModelData, smallest_value: float, persistent_values: Array) -> int:
    """Lower the rank if `persistent_values` end at a clear gap. Otherwise raise it, unless
    `smallest_value` is lost in the noise. Both are singular values in units of σ."""
    (n, q), rank = data.observations.shape, len(persistent_values)
    threshold = _DETECTION_FRACTION * (n * q) ** 0.25 * (n * q / len(data.observations)) ** 0.5
    strong_count = int((persistent_values > _STRONG_RATIO * threshold).sum())
    if (
        0 < strong_count < rank - _RANK_MARGIN
        and persistent_values[strong_count] < _NEGLIGIBLE_RATIO * threshold
    ):
        return strong_count + _RANK_MARGIN
    higher_rank = min(round(_GROWTH_FACTOR * rank), compute_max_rank(data))
    # Many entities can learn from factors that weak. With few, those would only absorb noise.
    if max(n, q) < _MIN_ENTITIES_PER_WEAK_FACTOR * higher_rank:
        threshold = data.compute_noise_edge(n, q)
    is_affordable = estimate_seconds(data, higher_rank) / data.sample_fraction <= _MAX_SWEEP_SECONDS
    return higher_rank if smallest_value > threshold and is_affordable else rank


def compute_singular_values(factors: Factors) -> Array:
    rows, columns = (np.linalg.qr(axis, mode="r") for axis in factors)
    return np.linalg.svdvals(rows @ columns.T)


def compute_persistent_values(current: Factors, previous: Factors) -> Array:
    """Return the singular values of the `previous` signal, projected on the `current` patterns.

    With many entities a needless factor shrinks slowly, but its pattern soon drifts away.
    """
    rows, columns = (
        np.linalg.qr(new).Q.T @ old for new, old in zip(current, previous, strict=True)
    )
    return np.linalg.svdvals(rows @ columns.T)


def truncate_factors(factors: Factors, rank: int) -> Factors:
    """Return factors of the `rank` largest patterns, whose scale the two axes share equally."""
    rows, columns = map(np.linalg.qr, factors)
    left, values, right = np.linalg.svd(rows.R @ columns.R.T)
    roots = np.sqrt(values[:rank])
    return rows.Q @ left[:, :rank] * roots, columns.Q @ right[:rank].T * roots
