"""The Gibbs step: an exact draw of B within a subspace, given σ and the prior's precision."""

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.models.bilinear.langevin import dot_chains
from sidefill.core.models.bilinear.likelihood import Likelihood
from sidefill.core.models.bilinear.subspace import Subspace

_MAX_ITERATIONS = 500


def draw_signal(
    rng: Generator,
    signal: Array,
    sigma: Array,
    likelihood: Likelihood,
    subspace: Subspace,
    tolerance: float,
) -> Array:
    """Solve for the mode under perturbed data and a perturbed prior, by conjugate gradients.

    `tolerance` bounds the squared preconditioned residual per coordinate, which starts near 2.
    """
    gram, sd = likelihood.gram, sigma[:, None, None]
    # Every equation is multiplied by σ².
    variance = sd**2
    prior_precision = subspace.prior_precision * variance
    preconditioner = 1 / (subspace.approximate_precision(likelihood, variance) * variance)
    rhs = likelihood.projected_y - gram.apply_to(signal)
    rhs += sd * gram.draw_noise(rng, len(sigma))
    residual = subspace.project_signal(rhs) - prior_precision * subspace.position
    residual += sd * np.sqrt(prior_precision) * rng.standard_normal(residual.shape)
    direction = preconditioner * residual
    if likelihood.is_balanced:  # the preconditioner is exact
        return signal + subspace.embed_coordinates(direction)
    squared_norm = dot_chains(residual, direction)
    max_squared_norm = tolerance * residual[0].size * sigma**2
    solution = np.zeros_like(residual)
    for _ in range(_MAX_ITERATIONS):
        product = subspace.project_signal(gram.apply_to(subspace.embed_coordinates(direction)))
        product = product + prior_precision * direction
        alpha = (squared_norm / (dot_chains(direction, product) + 1e-300))[:, None, None]
        solution += alpha * direction
        residual -= alpha * product
        preconditioned = preconditioner * residual
        previous_norm, squared_norm = squared_norm, dot_chains(residual, preconditioned)
        if not (squared_norm > max_squared_norm).any():
            break
        beta = (squared_norm / (previous_norm + 1e-300))[:, None, None]
        direction = preconditioned + beta * direction
    return signal + subspace.embed_coordinates(solution)
