"""Simulation-based calibration: a truth drawn from the prior has a uniform rank among the draws."""

import numpy as np
import pytest
from scipy import stats

from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.models.bilinear import preconditioned
from sidefill.core.preprocessing.model_data import build_model_data

N, Q, P, K = 10, 5, 4, 3
REPLICATIONS, CHAINS, WARMUP, SWEEPS = 100, 9, 30, 5


def compute_truth_ranks(rng, method, monkeypatch):
    """σ and τ are learned, under priors whose scales are pinned here and not set from Y."""
    x, z = rng.normal(size=(N, P)), rng.normal(size=(Q, K))
    sigma, tau = rng.rayleigh(), abs(rng.normal(0, 0.6))
    precision = stats.wishart(K + 2, np.eye(K) / tau**2).rvs(random_state=rng)
    signal = x @ rng.multivariate_normal(np.zeros(K), np.linalg.inv(precision), P) @ z.T
    y = signal + sigma * rng.normal(size=(N, Q))
    y[np.arange(N), np.arange(N) % Q] = np.nan
    spec = ModelSpec(method=method, intercept=False, standardize=False)
    data = build_model_data(Problem(Observations.from_matrix(y), x, z), spec)
    sampler = preconditioned.PreconditionedSampler(rng, data, spec)
    state = sampler.init_state(rng, CHAINS)
    monkeypatch.setattr(sampler, "_magnitude", 1.0)
    monkeypatch.setattr(sampler, "_tau_scale", 0.2)
    for step in range(WARMUP):
        state = sampler.run_sweep(rng, state, step / WARMUP)
    for _ in range(SWEEPS):
        state = sampler.run_sweep(rng, state, None)
    cells = (
        data.rows.features.coordinates
        @ sampler.compute_coefficients(state)
        @ data.columns.features.coordinates.T
    )
    draws = np.column_stack([state.sigma, state.tau, cells[:, 0, :2]])  # One from each chain.
    return (draws < [sigma, tau, signal[0, 0], signal[0, 1]]).sum(axis=0)


@pytest.mark.parametrize(("method", "uses_shear"), [("gibbs", True), ("mala", False)])
@pytest.mark.slow
def test_ranks_are_uniform(monkeypatch, method, uses_shear):
    monkeypatch.setattr(preconditioned, "_needs_shear", lambda a, b: uses_shear)
    rng = np.random.default_rng(0)
    ranks = np.array([compute_truth_ranks(rng, method, monkeypatch) for _ in range(REPLICATIONS)])
    for quantity in ranks.T:
        assert stats.chisquare(np.bincount(quantity // 2, minlength=5)).pvalue > 0.005
