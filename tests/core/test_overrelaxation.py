"""Over-relaxed draws keep their distributions, and speed up the mixing of the noise."""

import arviz
import numpy as np
import pytest
from scipy import stats

from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.native.loader import load_extension


def create_relaxed_random(rng, row_count=1, dim=1):
    random = load_extension().RelaxedRandom(dim, row_count)
    random.normal_alpha, random.square_alpha = -0.85, -0.95
    random.bind_generator(rng)
    return random


def overrelax_chi_square(rng, degrees, values, alpha):
    update = create_relaxed_random(rng).update_chi_square
    return np.array([update(degrees, value, alpha) for value in values.tolist()])


def overrelax_rows(rng, matrices):
    random = create_relaxed_random(rng, *matrices.shape[1:])
    updated = matrices.copy()
    for matrix in updated:
        random.update_rows(matrix)
    return updated


@pytest.mark.parametrize("degrees", [1, 4, 300])
def test_overrelax_chi_square_is_invariant_and_antithetic(degrees):
    rng = np.random.default_rng(0)
    current = rng.chisquare(degrees, 50_000)
    for _ in range(10):
        previous, current = current, overrelax_chi_square(rng, degrees, current, -0.95)
    assert stats.kstest(current, stats.chi2(degrees).cdf).pvalue > 0.01
    assert degrees == 1 or stats.spearmanr(previous, current).statistic < -0.85


@pytest.mark.slow
def test_overrelax_rows_is_invariant_with_antithetic_scatter():
    rng = np.random.default_rng(0)
    current = rng.normal(size=(20_000, 6, 3))
    for _ in range(8):
        previous, current = current, overrelax_rows(rng, current)
    assert np.allclose(np.cov(current.reshape(len(current), -1).T), np.eye(18), atol=0.035)
    assert stats.kstest(current[:, 0, 2], "norm").pvalue > 0.01
    assert stats.kstest((current**2).sum(axis=(1, 2)), stats.chi2(18).cdf).pvalue > 0.01
    assert (
        np.corrcoef(*((normals**2).sum(axis=(1, 2)) for normals in (previous, current)))[0, 1]
        < -0.3
    )


def test_independent_rows_are_standard_normal():
    """The count is odd, and spans several batches of the Box–Muller transform."""
    random, values = create_relaxed_random(np.random.default_rng(0), 1001), np.zeros((200, 1001, 1))
    random.normal_alpha = random.square_alpha = 0
    for matrix in values:
        random.update_rows(matrix)
    assert stats.kstest(values.ravel(), "norm").pvalue > 1e-3
    assert np.mean(np.abs(values) > 3) == pytest.approx(2 * stats.norm.sf(3), rel=0.15)
    # Adjacent entries come from one random word.
    first, second = values[:, :-1:2].ravel(), values[:, 1::2].ravel()
    assert np.abs(np.corrcoef([first, second, first**2, second**2]) - np.eye(4)).max() < 0.03


def test_overrelax_rows_extreme_state_recovers_in_one_step():
    rng = np.random.default_rng(0)
    updated = overrelax_rows(rng, 1e4 * rng.normal(size=(1, 500, 3)))
    assert np.allclose(updated.std(axis=1), 1, atol=0.1)


def test_covariance_root_stays_triangular():
    """Any other root would depend on the factors, which moves posterior means by 1% of an sd."""
    rng = np.random.default_rng(0)
    observations = Observations.from_matrix(rng.normal(size=(40, 8)))
    sweep = LatentSweep(build_model_data(Problem(observations), ModelSpec()), 3)
    state, _ = sweep.run_sweeps(rng, sweep.init_state(rng, 2), [0, 0.5, None])
    for axis in state.axes:
        root = axis.prior.residual.cholesky
        assert np.allclose(root, np.linalg.cholesky(root @ root.mT))


@pytest.mark.slow
def test_noise_of_narrow_table_mixes():
    """With only the factors over-relaxed, these sweeps have an ESS under 20."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1500, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(1500, 6))
    y[rng.random(y.shape) < 0.2] = np.nan
    sweep = LatentSweep(build_model_data(Problem(Observations.from_matrix(y)), ModelSpec()), 3)
    state, _ = sweep.run_sweeps(rng, sweep.init_state(rng, 2), np.linspace(0, 1, 200))
    _, history = sweep.run_sweeps(rng, state, [None] * 500)
    rows, columns = (1 / axis.noise_weights for axis in history.axes)
    noise = (history.sigma**2 * rows.mean(axis=2))[..., None] * columns
    assert np.median([arviz.ess(noise[..., j]) for j in range(6)]) > 60
