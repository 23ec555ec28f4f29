import numpy as np
import pytest

import sidefill
from harness.jobs import load_reference
from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.fit import fit_problem
from sidefill.core.models.bilinear import likelihood, preconditioned
from sidefill.core.models.bilinear.likelihood import Likelihood
from sidefill.core.models.bilinear.unpreconditioned import UnpreconditionedSampler
from sidefill.core.predictive import Predictive, Summarizer
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext

UNSCALED = {"model": "bilinear", "intercept": False, "standardize": False}


def simulate_replicates(n=12, q=7, p=4, k=3, m=120):
    rng = np.random.default_rng(0)
    rows, columns = np.arange(m) % n, rng.permutation(m) % q
    observations = Observations.from_arrays(rows, columns, rng.normal(size=m), (n, q))
    return Problem(observations, rng.normal(size=(n, p)), rng.normal(size=(q, k)))


@pytest.mark.parametrize("bounds", [None, (-0.5, 1.0)])
def test_evaluate_target_matches_published_density_and_gradient(bounds):
    problem, rng = simulate_replicates(), np.random.default_rng(1)
    spec = ModelSpec(**UNSCALED, temperature=30, tau=0.7, bounds=bounds)
    target = UnpreconditionedSampler(
        rng, build_model_data(problem, spec), spec, np.zeros(())
    ).evaluate_target
    observations = problem.observations

    def compute_log_density(m):
        signal = np.clip(problem.x @ m @ problem.z.T, *(bounds or (-np.inf, np.inf)))
        risk = np.mean((observations.values - signal[observations.rows, observations.columns]) ** 2)
        return -30 * risk - 9 / 2 * np.linalg.slogdet(0.49 * np.eye(4) + m @ m.T)[1]

    first, second = 0.3 * rng.normal(size=(2, 4, 3))
    actual = target(np.array([first, second]))
    assert np.diff(actual.log_density)[0] == pytest.approx(
        compute_log_density(second) - compute_log_density(first)
    )
    steps = 1e-6 * np.eye(12).reshape(12, 4, 3)
    slopes = [
        (compute_log_density(first + step) - compute_log_density(first - step)) / 2e-6
        for step in steps
    ]
    assert actual.gradient[0].ravel() == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize("form", ["sparse", "dense", "columns", "full"])
def test_gram_each_form_matches_explicit_design(monkeypatch, form):
    costs = dict.fromkeys(["sparse", "dense", "columns", "full"], 2) | {form: 1}
    monkeypatch.setattr(likelihood, "estimate_gram_costs", lambda _: costs)
    data = build_model_data(simulate_replicates(), ModelSpec(**UNSCALED))
    rng = np.random.default_rng(1)
    observations, gram = data.observations, Likelihood(data).gram
    u, v = data.rows.basis[observations.rows], data.columns.basis[observations.columns]
    design = np.einsum("mi,mj->mij", u, v).reshape(len(observations), 12)
    assert np.allclose(
        gram.apply_to(np.eye(12).reshape(12, 4, 3)).reshape(12, 12), design.T @ design
    )
    noise = gram.draw_noise(rng, 5000).reshape(-1, 12)
    assert np.allclose(np.cov(noise.T), design.T @ design, atol=0.15)


@pytest.mark.parametrize("method", ["gibbs", "mala"])
@pytest.mark.slow
def test_shear_update_matches_nuts_reference(monkeypatch, method):
    monkeypatch.setattr(preconditioned, "_needs_shear", lambda a, b: True)
    case = load_reference("rank_deficient")
    data = (np.array(case["dataset"][name], float) for name in "yxz")
    actual = sidefill.fit(
        *data, **case["options"], method=method, chains=16, draws=250, seed=0
    ).fitted()
    assert (
        np.abs((actual.mean.to_numpy() - case["cells"]["mean"]) / case["cells"]["sd"]).max() < 0.12
    )
    assert np.allclose(actual.sd, case["cells"]["sd"], rtol=0.08)


@pytest.mark.slow
def test_fit_replicates_match_quadrature():
    values = np.array([0.4, 1.9, 1.1, 2.6])
    observations = Observations(np.array([0, 0, 0, 1]), np.zeros(4, int), values, (2, 1))
    problem = Problem(observations, np.array([[1.0], [2.0]]), np.ones((1, 1)))
    config = FitConfig(**UNSCALED, temperature=2, tau=0.5, draws=1000)
    posterior = fit_problem(RunContext(), problem, config).run.posterior
    actual = Summarizer(Predictive(posterior), "draws").summarize_pairs(
        posterior.rows.get_entities(), posterior.columns.get_entities()[np.zeros(2, int)]
    )
    m = np.linspace(-6, 6, 4001)
    error = ((values - m[:, None] * [1, 1, 1, 2]) ** 2).mean(axis=1)
    weights = np.exp(-2 * error) / (0.25 + m**2) ** 2
    mean = np.average(m, weights=weights)
    assert actual.mean[0] == pytest.approx(mean, abs=0.03)
    assert actual.sd[0] == pytest.approx(
        np.average((m - mean) ** 2, weights=weights) ** 0.5, rel=0.05
    )


@pytest.mark.parametrize("has_constant", [False, True])
@pytest.mark.slow
def test_coefficients_raw_units_reproduce_fitted(has_constant):
    rng = np.random.default_rng(2)
    x, z = rng.normal(40, 9, (30, 3)), rng.normal(-5, 0.1, (2, 8))
    if has_constant:
        x = np.column_stack([x, 7 * np.eye(2)[np.arange(30) % 2]])
    result = sidefill.fit(rng.normal(100, 5, (30, 8)), x, z, model="bilinear", seed=0)
    m = result.coefficients().mean
    assert ("intercept" in m.index) != has_constant
    design = x if has_constant else np.column_stack([np.ones(30), x])
    assert np.allclose(design @ m.to_numpy() @ np.vstack([np.ones(8), z]), result.fitted().mean)


@pytest.mark.slow
def test_fit_many_draws_thins_stored_draws():
    result = sidefill.fit([[1, 2], [2, 4.5], [3, None]], model="bilinear", draws=2500, seed=0)
    assert result.diagnostics.draws == 2500
    assert 2000 <= result.diagnostics.stored_draws <= 4000
