"""Condition a new entity's factors on its observations, within each stored draw.

In a draw, the factors are m + gR for standard normal g, and z = offset + Bg + noise. So g is
normal given z and the entity's noise precision, and a few Gibbs sweeps sample all three.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.config import FamilySpec, LikelihoodSpec
from sidefill.core.data import Observations
from sidefill.core.families import truncated_normal
from sidefill.core.families.links import Links
from sidefill.core.posterior.axis import AxisPosterior
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.membership import Membership, scale_membership
from sidefill.core.predictive.cells import Noise
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.preprocessing.design import Features
from sidefill.core.preprocessing.standardize import standardize_observations

CONDITIONING_DRAWS = 250  # callers thin to this many, since each costs an eigendecomposition
_SWEEPS, _SWEEPS_WITH_INTERVALS = 4, 16


def condition_entity(
    rng: Generator,
    predictive: Predictive,
    axis: int,
    features: Features,
    membership: Membership | None,
    family: int,
    others: Entities,
    intervals: tuple[Array, Array],
) -> Entities:
    """Draw one entity, given that its z in each of `others` lies in an interval or is a point."""
    posterior = predictive._posterior
    axis_draws = posterior.axes[axis]
    mean, root = _compute_prior(axis_draws, features)
    entity, scale, shape = Entities.from_array(mean[None]), 1.0, _estimate_gamma_shape(axis_draws)
    if (scales := axis_draws.scales) is not None:
        entity, scale = scales.apply_to(entity, np.array([family])), scales.sd[family]
        if posterior.links.families[family].has_unit_noise:
            entity = replace(entity, noise=np.mean(posterior.sigma[None] ** 2, 1) ** -1)
            shape = np.inf
    other_factors = posterior.scale * others.compute_factors().transpose(1, 0, 2)
    offset = posterior.level[:, None] + others.center + entity.center
    offset = offset + np.matvec(other_factors, scale * mean)
    variance = Noise.from_factors(posterior.sigma, others.noise, entity.noise).sd_draws.T ** 2
    if membership is not None:  # so few observations cannot update the terms, which count as noise
        entity = replace(entity, membership=scale_membership(membership, np.array([scale])))
        rows, columns = (others, entity) if axis else (entity, others)
        terms = predictive.draw_terms(rows, columns).reshape(len(others), -1)
        offset, variance = offset + terms.mean(axis=1), variance + terms.var(axis=1)
    sd = np.ascontiguousarray(np.sqrt(variance))
    low, high = ((end - offset) / sd for end in intervals)
    design = scale * other_factors @ root.mT / sd[..., None]
    scores, precision = _run_gibbs(rng, design, low, high, shape)
    factors = scale * (mean + np.vecmat(scores, root))[None]
    return replace(entity, factors=factors.__getitem__, noise=entity.noise * np.mean(1 / precision))


def add_column_family(
    predictive: Predictive, observations: Observations, family: FamilySpec
) -> Predictive:
    """Append a family and a scale, fitted to the `observations` of one new column."""
    posterior = predictive._posterior
    scales = posterior.columns.scales
    assert scales is not None
    links = Links.from_observations(observations, LikelihoodSpec(FamilySpec(), (family,)))
    standardized = standardize_observations(observations, links, intercept=True, standardize=True)
    center, sd = standardized.center[1], standardized.scale[1]
    scales = scales.append_scale(links.families[1], center, sd, len(observations))
    columns = replace(posterior.columns, scales=scales)
    links = replace(posterior.links, families=(*posterior.links.families, links.families[1]))
    return Predictive(replace(posterior, columns=columns, links=links))


def _compute_prior(axis_draws: AxisPosterior, features: Features) -> tuple[Array, Array]:
    """Return m as draws × r, and R as draws × r × r."""
    assert axis_draws.loadings is not None and axis_draws.null_space_root is not None
    root = features.residual_norm[0] * axis_draws.null_space_root.astype(float)
    if axis_draws.residual_root is not None:
        root = np.hstack([root, axis_draws.residual_root])
    if features.missing_levels is not None and features.missing_levels.any():
        root = np.hstack([root, axis_draws.compute_level_root()[:, features.missing_levels[0]]])
    draw_count, _, rank = root.shape
    covariance = root.mT @ root
    jitter = 1e-13 * np.trace(covariance, axis1=1, axis2=2)[:, None, None] + 1e-200
    mean = np.tensordot(features.coordinates[0], axis_draws.loadings[:-1], axes=1)
    cholesky = np.linalg.cholesky(covariance + jitter * np.eye(rank))
    return np.broadcast_to(mean, (draw_count, rank)), cholesky.mT


def _estimate_gamma_shape(axis_draws: AxisPosterior) -> float:
    """Return κ of the Gamma(κ, κ − 1) noise precisions, whose inverse has variance 1 / (κ − 2)."""
    variance = 0.0 if axis_draws.noise is None else float(axis_draws.noise.var())
    return 2 + 1 / variance if variance > 1e-9 else np.inf


def _run_gibbs(
    rng: Generator, design: Array, low: Array, high: Array, shape: float
) -> tuple[Array, Array]:
    """Draw g and the noise precision w, where z = Bg + noise / √w lies in [low, high].

    In the eigenbasis of BᵀB, the elements of g are independent with precisions 1 + wλ.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(design.mT @ design)
    design, eigenvalues = design @ eigenvectors, np.maximum(eigenvalues, 0)
    z, weight = np.clip(0, low, high), np.ones((len(low), 1))
    is_interval = (low < high)[0]
    for _ in range(_SWEEPS_WITH_INTERVALS if is_interval.any() else _SWEEPS):
        precision = 1 + weight * eigenvalues
        scores = weight * np.vecmat(z, design) / precision
        scores += rng.standard_normal(scores.shape) / np.sqrt(precision)
        signal = np.matvec(design, scores)
        if is_interval.any():
            lower, upper = ((end - signal)[:, is_interval] * weight**0.5 for end in (low, high))
            noise = truncated_normal.compute_quantile(lower, upper, rng.random(lower.shape))
            z[:, is_interval] = signal[:, is_interval] + noise / weight**0.5
        if np.isfinite(shape):
            rate = shape - 1 + np.sum((z - signal) ** 2, axis=1, keepdims=True) / 2
            weight = rng.standard_gamma(shape + z.shape[1] / 2, rate.shape) / rate
    return np.matvec(eigenvectors, scores), weight
