"""λ*, τ* and the oracle bound of the paper's Theorem 1 (complete Y) and Theorem 3."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array, iterate_slices
from sidefill.core.config import ModelSpec, TheoryConstants
from sidefill.core.data import Problem
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.predictive import Predictive
from sidefill.core.runtime import RunContext

_BLOCK_CELLS = 1_000_000


class Theory:
    """The symbols are the paper's. `spec` has the theorem's λ* and τ*, and clips to ±C."""

    def __init__(
        self, context: RunContext, problem: Problem, spec: ModelSpec, constants: TheoryConstants
    ) -> None:
        observations = problem.observations
        (n, q), m = observations.shape, len(observations)
        self._constants, self._m = constants, m
        self._c = constants.c or float(np.abs(spec.bounds or observations.values).max()) or 1.0
        self._sigma = constants.sigma or context.run_cached(
            lambda step: float(np.median(run_pilot(step, problem, spec).scalars["sigma"]))
        )
        self._xi = constants.xi or self._sigma
        self._c1 = 8 * (self._sigma**2 + self._c**2)
        c2 = 64 * self._c * max(self._xi, self._c)
        p, x_norm = _compute_width_and_norm(problem.x, n)
        k, z_norm = _compute_width_and_norm(problem.z, q)
        self._dimension = p + k
        self._theorem = 1 if m == n * q == observations.compute_cell_indices()[-1] + 1 else 3
        volume = n * k * q if self._theorem == 1 else m * k * p
        self._tau = float(np.sqrt(self._c1 * self._dimension / volume) / (x_norm * z_norm))
        delta = constants.delta
        self.spec = replace(
            spec,
            tau=self._tau,
            temperature=m * min(1 / (2 * c2), delta / (self._c1 * (1 + delta))),
            bounds=spec.bounds or (-self._c, self._c),
        )

    def compute_oracle_bound(self, predictive: Predictive, rank: int) -> dict[str, float]:
        """Per cell, with the estimate for M*. The corollary's long ratio is ‖M‖ / (τ* √r)."""
        delta, epsilon = self._constants.delta, self._constants.epsilon
        complexity = self._dimension + 2 * np.log(2 / epsilon)
        if rank:
            ratio = _compute_coefficient_norm(predictive) / (self._tau * np.sqrt(rank))
            complexity += 4 * rank * (self._dimension + 2) * np.log1p(ratio)
        bound = float(self._c1 * (1 + delta) ** 2 / delta * complexity / self._m)
        constants = {
            "c": self._c,
            "sigma": self._sigma,
            "xi": self._xi,
            "delta": delta,
            "epsilon": epsilon,
        }
        return {"theorem": self._theorem, "bound": bound, **constants}


def _compute_width_and_norm(covariates: Array | None, entity_count: int) -> tuple[int, float]:
    """An axis with no covariates has the identity matrix."""
    if covariates is None:
        return entity_count, entity_count**0.5
    return covariates.shape[1], float(np.linalg.norm(covariates))


def _compute_coefficient_norm(predictive: Predictive) -> float:
    rows, columns = predictive.get_coefficients(0), predictive.get_coefficients(1)
    blocks = iterate_slices(len(rows), _BLOCK_CELLS // len(columns))
    means = (predictive.on_link_scale.compute_means(rows[block], columns) for block in blocks)
    return float(np.sqrt(sum((mean**2).sum() for mean in means)))
