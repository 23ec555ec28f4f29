"""Build a `Posterior` from plain factor draws, which is all that a new model must supply."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.posterior.axis import AxisPosterior, LinkScales
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.preprocessing.axis import Axis
from sidefill.core.preprocessing.model_data import ModelData

_MAX_COVARIANCE_ENTITIES = 2000


def build_factor_posterior(
    rng: Generator, data: ModelData, factors: tuple[Array, Array], sigma: Array, chains: int
) -> Posterior:
    """`factors` are those of the rows and columns of `data.observations`, as entities × draws × r.

    An axis of draws may have length 1. The inner products and `sigma` are on the scale of
    `data.observations.values`.
    """
    axes = []
    for axis, observed_factors in zip(data.axes, factors, strict=True):
        all_factors = np.zeros((axis.size, len(sigma), observed_factors.shape[2]))
        all_factors[axis.observed] = observed_factors
        axis_draws = regress_factors(rng, axis, all_factors)
        features = axis.features or axis_draws.compute_features(np.zeros((axis.size, 0)))
        entities = axis_draws.build_entities(features[axis.unobserved], with_residual=True)
        all_factors[axis.unobserved] = entities.compute_factors()
        axes.append(axis_draws)
    return Posterior(
        rows=axes[0],
        columns=replace(axes[1], scales=LinkScales.from_data(data)),
        level=np.full(len(sigma), data.center),
        scale=data.scale,
        sigma=data.scale * sigma,
        tau=np.ones(len(sigma)),
        chains=chains,
        bounds=data.raw_bounds,
        links=data.links,
    )


def regress_factors(rng: Generator, axis: Axis, factors: Array) -> AxisPosterior:
    """Regress each draw of `factors`, entities × draws × r, on the features of `axis`.

    The slopes are the loadings, and the residual covariance is the prior of a new entity.
    """
    entity_count, draw_count, rank = factors.shape
    observed = axis.observed if len(axis.observed) else np.arange(entity_count)
    basis, singular_values = axis.basis, axis.singular_values
    if basis is None:
        singular_values = np.array([len(observed) ** 0.5])
        basis = np.ones((len(observed), 1)) / singular_values
    padded_basis = np.zeros((entity_count, len(singular_values)), np.float32)
    padded_basis[observed] = basis
    coordinates = np.tensordot(padded_basis, factors, axes=(0, 0))

    sample = select_evenly_spaced(len(observed), _MAX_COVARIANCE_ENTITIES)
    residuals = factors[observed[sample]] - np.tensordot(basis[sample], coordinates, axes=1)
    residuals = residuals.transpose(1, 0, 2)
    eigenvalues, eigenvectors = np.linalg.eigh(residuals.mT @ residuals / len(sample))
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0))[:, None]).mT.astype(np.float32)

    normals = rng.standard_normal((len(singular_values) + 1, draw_count, rank))
    errors = np.vecmat(normals - normals.mean(axis=1, keepdims=True), root)
    slopes = (coordinates + errors[1:]) / singular_values[:, None, None]
    return AxisPosterior(
        design=axis.design,
        loadings=np.concatenate([slopes, 0 * errors[:1]]),
        factors=factors,
        residual_draws=errors[0],
        kernel_basis=axis.kernel_basis,
        linear_projection=axis.linear_projection,
        null_space_root=root[:, :0],
        residual_root=root,
    )
