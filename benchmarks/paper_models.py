"""The paper's simulations: Models I and II, its three errors and its least-squares baselines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array

Q, K, RANK = 10, 20, 2
PAPER_MODEL_OPTIONS: dict[str, Any] = {
    "model": "bilinear",
    "intercept": False,
    "standardize": False,
}
"""The simulated model has no intercept, and τ should mean what it does in the paper."""


@dataclass(frozen=True)
class Simulation:
    y: Array  # NaN where missing
    x: Array
    z: Array
    m: Array

    @property
    def signal(self) -> Array:
        return self.x @ self.m @ self.z

    @property
    def n_observed(self) -> int:
        return int(np.isfinite(self.y).sum())

    def compute_errors(self, estimate: Array) -> dict[str, float]:
        error = estimate - self.m
        return {
            "est": float(np.mean(error**2)),
            "nmse": float(np.sum(error**2) / np.sum(self.m**2)),
            "pred": float(np.mean((self.x @ error @ self.z) ** 2)),
        }


def simulate_paper_model(
    rng: Generator,
    model: int,
    n: int,
    p: int,
    missing: float,
    noise: str = "normal",
    uneven: bool = False,
) -> Simulation:
    """Model 0 has no signal. Each noise distribution has variance 1."""
    x, z = rng.standard_normal((n, p)), rng.standard_normal((K, Q))
    m = model * rng.standard_normal((p, RANK)) @ rng.standard_normal((RANK, K))
    if model == 2:
        m += 0.1 * rng.standard_normal((p, K))
    noise_by_name = {
        "normal": rng.standard_normal((n, Q)),
        "laplace": rng.laplace(size=(n, Q)) / np.sqrt(2),
        "t4": rng.standard_t(4, (n, Q)) / np.sqrt(2),
    }
    y = x @ m @ z + noise_by_name[noise]
    odds = np.outer(rng.lognormal(size=n), rng.lognormal(size=Q)) if uneven else np.ones((n, Q))
    y.flat[rng.choice(y.size, round(missing * y.size), False, odds.ravel() / odds.sum())] = np.nan
    return Simulation(y, x, z, m)


def estimate_least_squares(simulation: Simulation) -> Array:
    """Return the OLS estimate of M, with Y's missing values soft-imputed."""
    return (
        np.linalg.pinv(simulation.x)
        @ soft_impute(simulation.y, RANK)
        @ np.linalg.pinv(simulation.z)
    )


def soft_impute(y: Array, rank: int, penalty: float = 0, steps: int = 100) -> Array:
    """Impute by iterating a soft-thresholded low-rank SVD (Mazumder and others, 2010)."""
    is_missing, low_rank = np.isnan(y), np.zeros(y.shape)
    for _ in range(steps if is_missing.any() else 0):
        u, s, vt = np.linalg.svd(np.where(is_missing, low_rank, y), full_matrices=False)
        low_rank = u[:, :rank] * np.maximum(s[:rank] - penalty, 0) @ vt[:rank]
    return np.where(is_missing, low_rank, y)
