"""Restore the variance that a missing category leaves in a fitted row.

The samplers give an unknown level's effect the prior covariance that all features share, which is
too small in a direction where only that category acts. So each such row also gets a multiple of a
draw of the fitted levels' effects. The draw has mean 0, so predicted signals keep their means.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.posterior.posterior import Posterior

_DRAW_COUNT = 100
_MAX_CHECKED_COLUMNS = 50  # per row: the unobserved ones with the largest level effects
# The sampled variance has other sources too, so only this fraction counts as the level's.
_SAMPLED_VARIANCE_FRACTION = 0.5


def add_level_variance(
    posterior: Posterior, categories: Observations, numeric: Observations
) -> Posterior:
    """Set `rows.level_scales`, if any row has a missing category."""
    assert posterior.rows.category_basis is not None
    is_missing = posterior.rows.category_basis.mask_missing_levels(categories)
    incomplete = np.flatnonzero(is_missing.any(axis=1))
    if not len(incomplete):
        return posterior
    step = max(len(posterior.sigma) // _DRAW_COUNT, 1)
    rows, columns = posterior.rows.thin_draws(step), posterior.columns.get_entities()
    column_factors = posterior.scale * columns.thin_draws(step).compute_factors()
    column_factors = column_factors.transpose(1, 2, 0)  # draws × r × columns
    variances = np.mean(posterior.sigma**2) * columns.noise
    # Without X, the bilinear model's null space has the role of the latent model's residual.
    root = rows.residual_root
    if root is None and rows.design is None:
        root = rows.null_space_root
    if root is not None:
        variances = variances + np.mean(np.sum((root @ column_factors) ** 2, axis=1), axis=0)
    column_factors = column_factors / np.sqrt(variances)
    effects = np.mean(rows.compute_level_root() @ column_factors, axis=0)  # levels × columns

    is_observed = sparse.csr_array((np.ones(len(numeric.values)), numeric.indices), numeric.shape)
    scales = np.zeros(is_missing.shape, np.float32)
    for indices, factors in rows.get_entities()[incomplete].iterate_factors():
        for row, row_factors in zip(incomplete[indices], factors, strict=True):
            observed = is_observed.indices[is_observed.indptr[row] : is_observed.indptr[row + 1]]
            scales[row, is_missing[row]] = _compute_scale(
                effects[is_missing[row]], observed, row_factors, column_factors
            )
    return replace(posterior, rows=replace(posterior.rows, level_scales=scales))


def _compute_scale(
    effects: Array, observed: Array, row_factors: Array, column_factors: Array
) -> float:
    """Return the least multiplier of `effects` that gives each unobserved cell the variance of
    the level's effect, conditional on the `observed` columns."""
    prior = np.sum(effects**2, axis=0)
    prior[observed] = 0
    checked = np.argsort(-prior)[:_MAX_CHECKED_COLUMNS]
    checked = checked[prior[checked] > 0]
    precision = np.eye(len(effects)) + effects[:, observed] @ effects[:, observed].T
    conditional = np.sum(effects[:, checked] * np.linalg.solve(precision, effects[:, checked]), 0)
    sampled = np.vecmat(row_factors, column_factors[:, :, checked]).var(axis=0)
    deficits = conditional - _SAMPLED_VARIANCE_FRACTION * sampled
    return float(np.sqrt(np.max(deficits / prior[checked], initial=0)))
