"""The standard normal truncated to [a, b], accurate far into either tail."""

import numpy as np
from scipy import special

from sidefill.core.arrays import Array

_LOG_SQRT_TWO_PI = 0.5 * np.log(2 * np.pi)
_MAX_ENDPOINT = 1e4  # replaces ∞, to avoid 0 · ∞


def compute_log_mass(a: Array, b: Array) -> Array:
    """Return log(Φ(b) − Φ(a))."""
    _, low, high = _reflect_to_left(a, b)
    log_upper = special.log_ndtr(high)
    return log_upper + np.log(-np.expm1(np.minimum(special.log_ndtr(low) - log_upper, -1e-300)))


def compute_endpoint_densities(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return φ(a) / P, φ(b) / P and log P, where P = Φ(b) − Φ(a)."""
    a, b = (end.clip(-_MAX_ENDPOINT, _MAX_ENDPOINT) for end in (a, b))
    log_mass = compute_log_mass(a, b)
    density_a, density_b = (np.exp(-(end**2) / 2 - _LOG_SQRT_TWO_PI - log_mass) for end in (a, b))
    return density_a, density_b, log_mass


def compute_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """Return E z and E z²."""
    a, b = (end.clip(-_MAX_ENDPOINT, _MAX_ENDPOINT) for end in (a, b))
    density_a, density_b, _ = compute_endpoint_densities(a, b)
    return density_a - density_b, 1 + a * density_a - b * density_b


def compute_quantile(a: Array, b: Array, probability: Array) -> Array:
    """`probability` is measured from the endpoint that is further from 0."""
    sign, low, high = _reflect_to_left(a, b)
    lower_cdf = special.ndtr(low)
    z = special.ndtri(lower_cdf + probability * (special.ndtr(high) - lower_cdf))
    # Beyond 38 sds Φ underflows, and nearly all the mass is at the nearer endpoint.
    return sign * np.where(np.isfinite(z), z.clip(low, high), np.minimum(high, 0))


def _reflect_to_left(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the sign and the reflected endpoints, since Φ has full precision only below 0."""
    return np.where(a > -b, -1.0, 1.0), np.minimum(a, -b), np.minimum(b, -a)
