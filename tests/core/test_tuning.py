import numpy as np
import pytest

import sidefill
from benchmarks.paper_models import (
    PAPER_MODEL_OPTIONS,
    estimate_least_squares,
    simulate_paper_model,
    soft_impute,
)
from tests.support.issues import raises_code


def simulate_paper_data(model=1, missing=0.3):
    return simulate_paper_model(np.random.default_rng(0), model, 100, 10, missing)


def compute_prediction_error(data, result):
    return ((result.fitted().mean - data.signal) ** 2).mean(axis=None)


@pytest.mark.slow
def test_learned_tuning_recovers_rank_and_beats_least_squares():
    data = simulate_paper_data(missing=0)
    result = sidefill.fit(data.y, data.x, data.z, **PAPER_MODEL_OPTIONS, seed=0)
    values, truth = result.summary(0.999).singular_values, np.linalg.svdvals(data.signal)
    assert result.rank == 2
    assert (values.lower[:2] < truth[:2]).all() and (truth[:2] < values.upper[:2]).all()
    assert (
        compute_prediction_error(data, result)
        < 0.7 * data.compute_errors(estimate_least_squares(data))["pred"]
    )


@pytest.mark.slow
def test_fit_constant_offset_keeps_rank():
    data = simulate_paper_data()
    assert sidefill.fit(data.y + 50, data.x, data.z, model="bilinear", seed=0).rank == 2


@pytest.mark.slow
def test_fit_pure_noise_has_rank_zero_and_positive_tau():
    data = simulate_paper_data(model=0)
    summary = sidefill.fit(
        data.y, data.x, data.z, **PAPER_MODEL_OPTIONS, draws=300, seed=0
    ).summary()
    assert summary.rank == 0
    assert summary.sigma == pytest.approx(1, abs=0.08)
    assert summary.tau > 1e-4


@pytest.mark.slow
def test_cross_validation_selects_best_grid_point():
    data = simulate_paper_data()
    options = PAPER_MODEL_OPTIONS | {"tuning": "cross_validation", "temperature": 350, "seed": 0}
    result = sidefill.fit(data.y, data.x, data.z, **options)
    summary = result.summary()
    best = max(summary.cross_validation, key=lambda point: point.log_score)
    assert (summary.tau, summary.temperature) == pytest.approx((best.tau, 350))
    assert len(summary.cross_validation) == 5
    assert compute_prediction_error(data, result) < 0.12
    with raises_code("unsupported_data", match="20"):
        sidefill.fit([[1, 2], [3, 4]], tuning="cross_validation")


@pytest.mark.parametrize(("missing", "theorem"), [(0, 1), (0.3, 3)])
@pytest.mark.slow
def test_theory_tuning_matches_theorem_formulas(missing, theorem):
    rng = np.random.default_rng(0)
    n, q, p, k = 300, 200, 2, 3
    x, z = rng.choice([-1.0, 1.0], (n, p)), rng.choice([-1.0, 1.0], (k, q))
    y = np.outer(x[:, 0], z[0]) + 0.1 * rng.normal(size=(n, q))
    y[rng.random(y.shape) < missing] = np.nan
    constants = {"c": 1.5, "sigma": 0.1, "xi": 2, "delta": 0.5, "epsilon": 0.1}
    options = {"method": "gibbs", "chains": 2, "draws": 50, "seed": 0}
    result = sidefill.fit(y, x, z, tuning="theory", theory=constants, **options)
    summary, m = result.summary(), np.isfinite(y).sum()
    c1, c2, norms = 8 * (0.01 + 2.25), 64 * 1.5 * 2, np.linalg.norm(x) * np.linalg.norm(z)
    volume = m * k * p if missing else n * k * q
    assert summary.temperature == pytest.approx(m * min(1 / (2 * c2), 0.5 / (1.5 * c1)))
    assert summary.tau == pytest.approx(np.sqrt(c1 * (k + p) / (volume * norms**2)))
    size = norms * np.linalg.norm(result.coefficients().mean) * np.sqrt(volume / (c1 * (k + p)))
    bound = c1 * 4.5 * (4 * (k + p + 2) * np.log1p(size) + k + p + 2 * np.log(20)) / m
    assert (summary.rank, summary.theory.theorem) == (1, theorem)
    assert summary.theory.bound == pytest.approx(bound)


def test_soft_impute_recovers_noiseless_matrix():
    data = simulate_paper_data()
    incomplete = np.where(np.isnan(data.y), np.nan, data.signal)
    assert (
        np.median(np.abs(soft_impute(incomplete, 2, steps=500) - data.signal)[np.isnan(incomplete)])
        < 1e-6
    )
    assert data.compute_errors(data.m + 1)["est"] == pytest.approx(1)
    assert data.compute_errors(0 * data.m)["nmse"] == pytest.approx(1)
