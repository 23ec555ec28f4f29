"""Joint prior draws of the component of some entities' factors that the data do not identify."""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.posterior.entities import FactorFunction
from sidefill.core.preprocessing.design import Features

_LEVEL_SEED = 2  # The seeds of `create_prior_sampler` start with the axis, which is 0 or 1.


def create_prior_sampler(
    features: Features, null_space_root: Array, residual_root: Array | None, seed: tuple[int, int]
) -> FactorFunction:
    """Entity i gets (Lᵢ G + aᵢ gᵢ) · null_space_root + hᵢ · residual_root, in any batch.

    G, gᵢ and hᵢ are standard normal, L is `features.residual_factor`, and
    aᵢ² = `features.residual_norm`[i]² − |Lᵢ|².
    """
    shared_factor = features.residual_factor
    assert shared_factor is not None
    draw_count, null_rank, _ = null_space_root.shape
    shape = shared_factor.shape[1], draw_count, null_rank
    shared_normals = np.random.default_rng([*seed, 0]).standard_normal(shape)
    shared_variances = np.vecdot(shared_factor, shared_factor)
    independent_sds = np.sqrt(np.maximum(features.residual_norm**2 - shared_variances, 0))
    root = null_space_root if residual_root is None else np.hstack([null_space_root, residual_root])

    def draw_factors(indices: Array) -> Array:
        normals = np.zeros((len(indices), *root.shape[:2]))
        for index, out in zip(indices.tolist(), normals, strict=True):
            if independent_sds[index] or residual_root is not None:
                np.random.default_rng([*seed, 1 + index]).standard_normal(out=out)
        normals[..., :null_rank] *= independent_sds[indices, None, None]
        normals[..., :null_rank] += np.tensordot(shared_factor[indices], shared_normals, axes=1)
        factors = (normals.transpose(1, 0, 2) @ root).transpose(1, 0, 2)
        # The exact mean is 0, so centering removes Monte Carlo error.
        return factors - factors.mean(axis=1, keepdims=True)

    return draw_factors


def create_level_sampler(
    level_scales: Array, level_root: Array, stream: int, is_joint: bool
) -> FactorFunction:
    """Draw the effects of missing categories: independently by row if `is_joint`.

    `level_scales` is rows × levels, and 0 where the level's column is known.
    """
    draw_count, _, rank = level_root.shape

    def draw_effects(indices: Array) -> Array:
        effects = np.zeros((len(indices), draw_count, rank))
        for position in np.flatnonzero(level_scales[indices].any(axis=1)):
            index = int(indices[position])
            levels = np.flatnonzero(level_scales[index])
            rng = np.random.default_rng([_LEVEL_SEED, stream, index if is_joint else 0])
            scores = rng.standard_normal((draw_count, len(levels))) * level_scales[index, levels]
            effects[position] = np.vecmat(scores, level_root[:, levels])
        return effects - effects.mean(axis=1, keepdims=True)

    return draw_effects
