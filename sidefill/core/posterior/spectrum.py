"""Singular values of the fitted signal, and its effective rank."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array, compute_thinning_step
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.preprocessing.model_data import ModelData

_MIN_DRAWS, _MAX_DRAWS = 24, 120
_MAX_OPERATIONS = 2e8


def compute_spectrum(
    posterior: Posterior, data: ModelData, shape: tuple[int, int]
) -> tuple[Array, int]:
    """Return draws × singular values of the centered signal, and how many exceed those of noise.

    Posterior variance inflates the singular values of one draw. So the count projects another
    draw onto its singular vectors, which estimates the singular values of the posterior mean.
    """
    rank = posterior.rows.get_entities().factor_count
    cost_per_draw = (sum(data.observations.shape) + 20 * rank) * rank**2
    max_draws = np.clip(_MAX_OPERATIONS / cost_per_draw, _MIN_DRAWS, _MAX_DRAWS)
    posterior = posterior.thin_draws(compute_thinning_step(len(posterior.sigma), max_draws))
    rows = posterior.rows.get_entities()[data.rows.observed]
    columns = replace(posterior.columns, scales=None).get_entities()[data.columns.observed]
    level = (posterior.level - posterior.level.mean()) / posterior.scale
    left, left_partner = _compute_coordinates(rows, level)
    right, right_partner = _compute_coordinates(columns, np.ones(len(level)))
    u, values, vt = np.linalg.svd(left @ right.mT)
    projections = np.einsum("sij,sij->si", u.mT @ left_partner, vt @ right_partner).mean(axis=0)
    threshold = posterior.sigma.mean() * data.compute_noise_edge(*shape)
    effective_rank = int((posterior.scale * projections > threshold).sum())
    return posterior.scale * values[:, : min(*shape, rank)], effective_rank


def _compute_coordinates(entities: Entities, level: Array) -> tuple[Array, Array]:
    """Return the factors of each draw and of a distant one, in the first's orthonormal basis."""
    partners = np.roll(np.arange(len(level)), len(level) // 2)
    grams: Array = np.zeros(())
    cross_products: Array = np.zeros(())
    for _, batch in entities.iterate_factors():
        factors = np.empty((len(level), len(batch), batch.shape[2] + 1))
        factors[..., :-1], factors[..., -1] = batch.transpose(1, 0, 2), level[:, None]
        grams = grams + factors.mT @ factors
        cross_products = cross_products + factors.mT @ factors[partners]
    eigenvalues, eigenvectors = np.linalg.eigh(grams)
    is_nonzero = eigenvalues > 1e-14 * eigenvalues[:, -1:]
    norms = np.sqrt(np.where(is_nonzero, eigenvalues, 1))[:, :, None]
    basis = eigenvectors.mT * is_nonzero[:, :, None]
    return basis * norms, basis / norms @ cross_products
