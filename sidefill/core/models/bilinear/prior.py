"""The spectral scaled Student prior, π(A) ∝ det(τ²I + AᵀA)^(−(a+b+2)/2) on a×b matrices.

It is a Gaussian scale mixture: P ~ Wishart(b+2, I/τ²), and A's rows are N(0, P⁻¹).
`matrices` has the shape batch × a × b, and `tau` one entry per matrix.
"""

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array


def compute_log_density_and_gradient(matrices: Array, tau: float) -> tuple[Array, Array]:
    """The log density is up to a constant."""
    _, a, b = matrices.shape
    if b > a:  # solve in the smaller dimension
        log_density, gradient = compute_log_density_and_gradient(matrices.mT, tau)
        return log_density, gradient.mT
    scatter = matrices.mT @ matrices + tau**2 * np.eye(b)
    power = a + b + 2
    return -power / 2 * np.linalg.slogdet(scatter)[1], -power * matrices @ np.linalg.inv(scatter)


def draw_precision_factor(rng: Generator, matrices: Array, tau: Array) -> Array:
    """W such that WWᵀ is a draw of P given A, from Wishart(a+b+2, (τ²I + AᵀA)⁻¹)."""
    batch, a, b = matrices.shape
    scatter_factor = _factor_scatter(matrices, tau)
    return np.linalg.solve(scatter_factor, _draw_bartlett_factor(rng, batch, b, a + b + 2))


def _factor_scatter(matrices: Array, tau: Array) -> Array:
    """Return the upper triangular R with RᵀR = τ²I + AᵀA."""
    ridge = tau[:, None, None] * np.eye(matrices.shape[2])
    try:
        return np.linalg.cholesky(matrices.mT @ matrices + ridge**2).mT
    except np.linalg.LinAlgError:  # τ² is lost in rounding beside AᵀA
        return np.linalg.qr(np.concatenate([matrices, ridge], axis=1)).R


def draw_tau(rng: Generator, precision_factor: Array, prior_scale: float) -> Array:
    """Draw τ given P, under a half-normal prior, which keeps the posterior proper at τ = 0."""
    b = precision_factor.shape[2]
    rate = (precision_factor**2).sum(axis=(1, 2)) + prior_scale**-2
    return np.sqrt(rng.chisquare(b * (b + 2) + 1, len(rate)) / rate)


def compute_tau_log_density(matrices: Array, tau: Array, prior_scale: float) -> Array:
    """Return the log density of log τ given A, up to a constant, with the prior of `draw_tau`."""
    _, a, b = matrices.shape
    scatter = matrices.mT @ matrices + tau[..., None, None] ** 2 * np.eye(b)
    log_likelihood = b * (b + 2) * np.log(tau) - (a + b + 2) / 2 * np.linalg.slogdet(scatter)[1]
    return log_likelihood + np.log(tau) - (tau / prior_scale) ** 2 / 2


def extend_with_prior_draws(
    rng: Generator, matrices: Array, tau: Array
) -> tuple[Array, Array, Array]:
    """Append a row and a column, drawn from the prior given `matrices`.

    Also return R and S. For standard normal g, gR is another such row, and gS holds the weights of
    the columns in another such column. A new column is (Ag + τh) / χ, with normal g and h, and χ²
    on b + 3 degrees of freedom. New columns share one h, which leaves their covariances exact.
    """
    tall = np.concatenate([matrices, _draw_prior_column(rng, matrices.mT, tau)[0].mT], axis=1)
    column, g, chi = _draw_prior_column(rng, tall, tau)
    wide = np.concatenate([tall, column], axis=2)
    weights = np.eye(wide.shape[2]) / chi
    weights[:, -1] = np.concatenate([-g / chi, np.ones_like(chi)], axis=1)[..., 0]  # τh / χ
    return wide, np.linalg.inv(draw_precision_factor(rng, wide, tau)), weights


def _draw_prior_column(rng: Generator, matrices: Array, tau: Array) -> tuple[Array, Array, Array]:
    """Return a new column given `matrices`, with its g and χ."""
    batch, a, b = matrices.shape
    g, h = (rng.standard_normal((batch, size, 1)) for size in (b, a))
    chi = np.sqrt(rng.chisquare(b + 3, (batch, 1, 1)))
    return (matrices @ g + tau[:, None, None] * h) / chi, g, chi


def _draw_bartlett_factor(rng: Generator, batch: int, size: int, degrees: int) -> Array:
    """Lower triangular T with TTᵀ ~ Wishart(degrees, I)."""
    diagonal = np.sqrt(rng.chisquare(degrees - np.arange(size), (batch, size)))
    below = np.tril(rng.standard_normal((batch, size, size)), -1)
    return below + diagonal[:, None, :] * np.eye(size)
