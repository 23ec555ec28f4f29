"""LMC and MALA against closed forms, and the step statistics that a fit reports."""

import numpy as np
import pytest

import sidefill
from sidefill.core.models.bilinear import lmc, mala
from sidefill.core.models.bilinear.langevin import LangevinState
from tests.support.issues import list_codes

UNSCALED = {"model": "bilinear", "intercept": False, "standardize": False, "seed": 0}


def evaluate_standard_normal(position):
    return LangevinState(position, -(position**2).sum(axis=(1, 2)) / 2, -position)


def run_steps(algorithm, step_size, crank_nicolson):
    rng = np.random.default_rng(0)
    state = evaluate_standard_normal(rng.normal(size=(40_000, 1, 1)))
    for _ in range(15):
        state, info = algorithm.step(
            rng, state, evaluate_standard_normal, step_size, crank_nicolson
        )
    return state, info


def compute_normal_acceptance_rate(step_size):
    """Of MALA on a univariate standard normal, at stationarity."""
    return 2 / np.pi * np.arctan(np.sqrt(8 / step_size**3))


@pytest.mark.parametrize("step_size", [0.5, 1.5])
def test_mala_step_standard_normal_matches_closed_form(step_size):
    state, info = run_steps(mala, step_size, crank_nicolson=False)
    expected = compute_normal_acceptance_rate(step_size)
    assert state.position.var() == pytest.approx(1, rel=0.02)
    assert info.acceptance_probability.mean() == pytest.approx(expected, abs=0.006)
    assert info.is_accepted.mean() == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("step_size", [0.5, 1.5])
def test_lmc_step_standard_normal_has_known_bias(step_size):
    state, info = run_steps(lmc, step_size, crank_nicolson=False)
    assert state.position.var() == pytest.approx(1 / (1 - step_size / 2), rel=0.02)
    assert not info.is_divergent.any()


@pytest.mark.parametrize("algorithm", [lmc, mala])
def test_crank_nicolson_step_preserves_standard_normal(algorithm):
    state, info = run_steps(algorithm, 1.5, crank_nicolson=True)
    assert state.position.var() == pytest.approx(1, rel=0.02)
    assert info.acceptance_probability == pytest.approx(1)


def fit_scalar(**options):
    """M is 1 × 1, with a standard normal likelihood and a nearly flat prior."""
    y, x, z = [[0.8, 1.6], [-0.6, -1.2]], np.array([[0.6], [0.8]]), np.array([[0.8, 0.6]])
    options = {"temperature": 2, "tau": 1000, "precondition": False} | options
    result = sidefill.fit(y, x, z, **UNSCALED, chains=4, warmup=300, draws=1000, **options)
    predictive = result._fit.predictive
    coefficients = predictive.draw_signal(*map(predictive.get_coefficients, (0, 1)))
    draws = coefficients.reshape(4, -1)
    return result.diagnostics, draws


@pytest.mark.slow
def test_diagnostics_mala_acceptance_rate_matches_draws_and_closed_form():
    diagnostics, draws = fit_scalar(method="mala")
    assert diagnostics.acceptance_rate == pytest.approx(np.mean(np.diff(draws) != 0), abs=0.02)
    expected = compute_normal_acceptance_rate(diagnostics.step_size)
    assert diagnostics.acceptance_rate == pytest.approx(expected, abs=0.02)
    assert diagnostics.acceptance_rate == pytest.approx(0.57, abs=0.08)


@pytest.mark.parametrize("step_size", [None, 0.8])
@pytest.mark.slow
def test_diagnostics_lmc_step_size_matches_autoregression(step_size):
    """Here LMC is x' = (1 − h) x + √(2h) N."""
    diagnostics, draws = fit_scalar(method="lmc", step_size=step_size)
    h = diagnostics.step_size
    current, proposal = draws[:, :-1], draws[:, 1:]
    assert h == (step_size or h)
    assert np.var(proposal - (1 - h) * current) == pytest.approx(2 * h, rel=0.06)
    probabilities = np.minimum(np.exp(h / 4 * (current**2 - proposal**2)), 1)
    assert diagnostics.acceptance_rate == pytest.approx(probabilities.mean(), abs=0.002)


def fit_table(is_complete, **options):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(20, 3)), rng.normal(size=(2, 8))
    y = x[:, :2] @ z + rng.normal(size=(20, 8))
    if not is_complete:
        y[rng.random(y.shape) < 0.5] = np.nan
    return sidefill.fit(y, x, z, warmup=40, draws=40, seed=0, **options)


@pytest.mark.parametrize(("method", "step_size"), [("mala", 2), ("lmc", 0.5)])
def test_diagnostics_preconditioned_complete_table_accepts_every_step(method, step_size):
    diagnostics = fit_table(True, method=method).summary().diagnostics
    assert diagnostics.acceptance_rate == pytest.approx(1)
    assert diagnostics.step_size == step_size


@pytest.mark.slow
def test_diagnostics_preconditioned_larger_step_lowers_acceptance_rate():
    small, large = (fit_table(False, step_size=size).diagnostics for size in (0.01, 2))
    assert (small.step_size, large.step_size) == (0.01, 2)
    assert large.acceptance_rate < 0.9 and small.acceptance_rate > 0.98


@pytest.mark.parametrize("model", ["bilinear", "latent"])
def test_diagnostics_gibbs_has_no_step_statistics(model):
    diagnostics = fit_table(False, model=model, method="gibbs").diagnostics
    assert diagnostics.acceptance_rate is None and diagnostics.step_size is None


@pytest.mark.parametrize(
    ("options", "codes"),
    [
        ({"method": "gibbs", "bounds": [-50, 50]}, {"bounds_not_fitted"}),
        ({"precondition": False, "tau": 1}, {"fixed_hyperparameters"}),
        ({"precondition": False, "tau": 1, "temperature": 40}, set()),
    ],
)
def test_fit_sampler_limitation_is_issue(options, codes):
    actual = set(list_codes(fit_table(False, model="bilinear", **options)))
    assert actual & {"bounds_not_fitted", "fixed_hyperparameters"} == codes
