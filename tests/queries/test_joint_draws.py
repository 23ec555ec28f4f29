"""Entities that the data do not identify have the right joint distribution."""

import numpy as np
import pytest

import sidefill
from sidefill.core.config import Kernel
from sidefill.core.data import CovariateLayout
from sidefill.core.models.bilinear.prior import extend_with_prior_draws
from sidefill.core.preprocessing.design import decompose_design
from sidefill.core.preprocessing.kernels import KernelBasis, KernelInputs, evaluate_nonlinear_kernel
from tests.support.options import GAUSSIAN

QUICK = {"chains": 2, "draws": 500, "seed": 1}


def compute_contrast_sd(result, first, second, **new):
    return result.contrasts(first, second, **new).sd


@pytest.mark.parametrize("axis", ["rows", "columns"])
@pytest.mark.parametrize("model", ["latent", "bilinear"])
@pytest.mark.slow
def test_contrasts_unobserved_entities_are_independent(model, axis):
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=40), 1 + rng.random(14)) + 0.1 * rng.normal(size=(40, 14))
    y[:8] = np.nan
    result = sidefill.fit(y if axis == "rows" else y.T, model=model, **QUICK, **GAUSSIAN)
    single_sd = compute_contrast_sd(result, {axis: [0]}, {axis: [20]})
    pair_sd = compute_contrast_sd(result, {axis: [0]}, {axis: [1]})
    assert pair_sd == pytest.approx(2**0.5 * single_sd, rel=0.1)
    assert compute_contrast_sd(result, {axis: range(4)}, {axis: range(4, 8)}) == pytest.approx(
        pair_sd / 2, rel=0.1
    )
    assert result.ranking(axis).sort_index().p_top[:8].std() < 0.02


@pytest.mark.parametrize("axis", ["rows", "columns"])
@pytest.mark.slow
def test_contrasts_unobserved_entities_with_equal_covariates_cancel(axis):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 40))
    x[1] = x[0]
    y = np.outer(x @ rng.normal(size=40), 1 + rng.random(30)) + rng.normal(size=(12, 30))
    y[:3] = np.nan
    data = (y, x) if axis == "rows" else (y.T, None, x.T)
    result = sidefill.fit(*data, model="bilinear", **QUICK)
    distinct_sd = compute_contrast_sd(result, {axis: [0]}, {axis: [2]})
    assert compute_contrast_sd(result, {axis: [0]}, {axis: [1]}) < 1e-4 * distinct_sd
    new = {f"new_{axis}": dict(zip("abc", x[:3], strict=True))}
    assert compute_contrast_sd(result, {axis: "a"}, {axis: "b"}, **new) < 1e-4 * distinct_sd
    assert compute_contrast_sd(result, {axis: "a"}, {axis: "c"}, **new) == pytest.approx(
        distinct_sd, rel=0.15
    )
    top = result.ranking(axis, top=3).p_top
    assert top[0] == pytest.approx(top[1], abs=0.03)


@pytest.mark.slow
def test_extend_with_prior_draws_matches_prior_covariance():
    rng = np.random.default_rng(0)
    a, tau, count = rng.normal(size=(5, 4)), 0.8, 100_000
    extended, rows, columns = extend_with_prior_draws(
        rng, np.tile(a, (count, 1, 1)), np.full(count, tau)
    )
    new_rows = np.vecmat(rng.normal(size=(count, 5)), rows)[:, :4]
    assert np.cov(new_rows.T) == pytest.approx((a.T @ a + tau**2 * np.eye(4)) / 6, abs=0.03)
    first, second = np.matvec(extended[:, :5], np.vecmat(rng.normal(size=(2, count, 5)), columns))
    expected = np.kron(np.eye(2), (a @ a.T + tau**2 * np.eye(5)) / 5)
    assert np.cov(np.hstack([first, second]).T) == pytest.approx(expected, abs=0.04)


def test_kernel_residual_factor_matches_conditional_covariance():
    values, observed = np.array([0, 1, 2, 3, 6, 6.2, 9.0])[:, None], np.arange(4)
    design, *_ = decompose_design(
        values, observed, CovariateLayout(), intercept=False, standardize=False
    )
    kernel = Kernel(np.array([0, 0.5, 0.5, 0]), np.array([0.3]), np.array([0.3]))
    inputs = KernelInputs.from_features(values, None, design.compute_features(values), False)
    basis, _ = KernelBasis.from_inputs(kernel, inputs, observed, np.zeros((4, 0)), False)
    residual_factor = basis.compute_features(
        inputs.select_entities(np.arange(4, 7)), np.zeros((3, 0))
    ).residual_factor
    k = evaluate_nonlinear_kernel(kernel, values, values)
    expected = k[4:, 4:] - k[4:, :4] @ np.linalg.solve(k[:4, :4], k[:4, 4:])
    assert residual_factor @ residual_factor.T == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_unidentified_coefficients_reproduce_cells_in_every_draw():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 15))
    fit = sidefill.fit(rng.normal(size=(6, 4)), x, model="bilinear", **QUICK)._fit
    predictive, columns = fit.predictive, fit.predictive.get_entities(1)
    slopes = predictive.draw_means(predictive.get_coefficients(0, True), columns)
    cells = predictive.draw_means(predictive.get_entities(0), columns)
    assert slopes[0] + np.tensordot(x, slopes[1:], axes=1) == pytest.approx(cells, abs=1e-4)
