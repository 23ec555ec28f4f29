"""Kernel bases and embeddings, against a closed array_type or a compute_reference computation."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.spatial.distance import cdist

from sidefill.core.config import Kernel, ModelSpec
from sidefill.core.data import CovariateLayout, Observations, Problem
from sidefill.core.preprocessing import kernels
from sidefill.core.preprocessing.covariate_imputer import CovariateImputer
from sidefill.core.preprocessing.embedding import Projection
from sidefill.core.preprocessing.kernels import KernelInputs
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.preprocessing.truncated_svd import compute_truncated_svd
from sidefill.core.runtime import RunContext
from sidefill.core.selection.kernel_likelihood import (
    KernelBlocks,
    KernelEvaluation,
    KernelParameters,
    find_best_ratios,
)
from sidefill.core.selection.kernel_optimizer import KernelOptimizer

KERNEL = Kernel(np.array([0.2, 0.5, 0.3, 0]), np.array([0.7, 0.1]), np.array([0.3, 2.0]))


def compute_centered_kernel(x, observed):
    scores = (x - x[observed].mean(axis=0)) / x[observed].std(axis=0) / np.sqrt(2)
    smooth, rough = (cdist(x * s**0.5, x * s**0.5) for s in (KERNEL.smooth, KERNEL.rough))
    gram = 0.2 * scores @ scores.T + 0.5 * np.exp(-(smooth**2)) + 0.3 * np.exp(-rough)
    means = gram[:, observed].mean(axis=1)
    return gram - means - means[:, None] + means[observed].mean()


def build_row_axis(x, observed_count):
    y = np.random.default_rng(0).normal(size=(len(x), 2))
    y[observed_count:] = np.nan
    problem = Problem(Observations.from_matrix(y), x)
    return build_model_data(problem, ModelSpec(kernels=(KERNEL, None))).rows


def test_kernel_basis_reproduces_kernel_for_all_entities():
    x = np.random.default_rng(0).normal(size=(50, 2))
    x[3] = x[4]
    axis, expected = build_row_axis(x, 40), compute_centered_kernel(x, np.arange(40))
    coordinates, residual_norm = (
        axis.features.coordinates[:, 1:],
        axis.features.residual_norm,
    )
    assert np.allclose(axis.basis.T @ axis.basis, np.eye(axis.dimension), atol=1e-7)
    assert np.allclose(coordinates @ coordinates[:40].T, expected[:, :40], atol=1e-6)
    assert np.allclose(
        (coordinates**2).sum(axis=1) + residual_norm**2, np.diag(expected), atol=1e-6
    )


def test_kernel_basis_truncated_approximates_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "_MAX_ELEMENTS", 40 * 600)
    x = np.random.default_rng(0).normal(size=(600, 2))
    axis, expected = build_row_axis(x, 600), compute_centered_kernel(x, np.arange(600))
    coordinates = axis.features.coordinates[:, 1:]
    assert coordinates.shape == (600, 40)
    assert np.linalg.norm(coordinates @ coordinates.T - expected) < 0.05 * np.linalg.norm(expected)


def test_linear_projection_recovers_linear_coefficients():
    x = np.random.default_rng(0).normal(size=(50, 2))
    axis = build_row_axis(x, 50)
    effect = 1 + x[axis.observed] @ [2.0, -3.0]
    loadings = axis.basis.T @ effect / axis.singular_values
    coefficients = (
        axis.design.compute_coefficient_features().coordinates @ axis.linear_projection @ loadings
    )
    assert np.allclose(coefficients, [1, 2, -3], atol=1e-3)


def test_kernel_likelihood_and_gradient_match_direct_computation():
    rng = np.random.default_rng(0)
    x, pattern, scores = (
        rng.normal(size=(30, 2)),
        rng.normal(size=(30, 4)),
        rng.normal(size=(30, 1)),
    )
    block = KernelBlocks.from_points(
        scores, KernelInputs(x, None, x, 0 * x[:, 0]), np.arange(2), pattern
    )

    def evaluate_kernel(vector, components=(1, 1, 1, 1)):
        return KernelEvaluation(
            block, KernelParameters.create_zeros(2).from_vector(vector), np.array(components, bool)
        )

    def compute_likelihood(vector):
        return evaluate_kernel(vector).compute_log_likelihood(np.array([3.0]))

    point = rng.normal(size=10)
    slope = [
        compute_likelihood(point + h)[0] - compute_likelihood(point - h)[0]
        for h in 5e-3 * np.eye(10)
    ]
    assert np.allclose(compute_likelihood(point)[1], np.divide(slope, 1e-2), atol=1e-3)

    contrasts = np.linalg.svd(np.ones((1, 30)))[2][1:]
    gram, t = contrasts @ x @ x.T @ contrasts.T, contrasts @ scores[:, 0]

    def compute_reference(log_ratio):
        shape = np.eye(29) + np.exp(log_ratio) * gram
        return stats.multivariate_normal(cov=shape * (t @ np.linalg.solve(shape, t)) / 29).logpdf(t)

    linear = evaluate_kernel(np.zeros(10), (1, 0, 0, 0))
    actual = [linear.compute_log_likelihood(np.exp([r]))[0] for r in (-1, 2)]
    assert actual[1] - actual[0] == pytest.approx(compute_reference(2) - compute_reference(-1))
    best = optimize.minimize_scalar(lambda r: r**2 / 32 - compute_reference(r), bounds=(-9, 9)).x
    assert np.log(find_best_ratios(linear.ratio_grid)[0]) == pytest.approx(best, abs=0.03)


def test_fit_nonlinear_irrelevant_covariate_gets_long_length_scale():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    scores = np.sin(3 * x[:, :1]) + 0.2 * rng.normal(size=(200, 1))
    optimizer = KernelOptimizer(
        RunContext(), scores, KernelInputs(x, None, x, 0 * x[:, 0]), CovariateLayout(), x[:, :0]
    )
    linear, nonlinear = np.array([[1, 0, 0, 0], [1, 1, 1, 0]], bool)
    kernel = optimizer.fit_nonlinear(nonlinear, optimizer.fit(linear)).kernel
    assert kernel.weights[1] > 0.9
    assert kernel.smooth[0] > 30 * kernel.smooth[1:].max()


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_fit_nonlinear_finds_high_frequency_effect(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((600, 2))
    scores = np.sin(30 * x).prod(axis=1, keepdims=True) + 0.15 * rng.normal(size=(600, 1))
    optimizer = KernelOptimizer(
        RunContext(), scores, KernelInputs(x, None, x, 0 * x[:, 0]), CovariateLayout(), x[:, :0]
    )
    linear, nonlinear = np.array([[1, 0, 0, 0], [1, 1, 1, 0]], bool)
    kernel = optimizer.fit_nonlinear(nonlinear, optimizer.fit(linear)).kernel
    # A Gaussian kernel suits a wave of frequency ω at about ω² / 2 or a few times less.
    assert kernel.weights[1] > 0.8
    assert np.all((kernel.smooth > 100) & (kernel.smooth < 900))


@pytest.mark.parametrize("array_type", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
def test_truncated_svd_matches_full_svd(array_type, shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])) + 5
    matrix += 0.1 * rng.normal(size=shape)
    directions, values = compute_truncated_svd(array_type(matrix), matrix.mean(axis=0), 3)
    _, expected, vt = np.linalg.svd(matrix - matrix.mean(axis=0))
    assert np.allclose(values, expected[:3])
    assert np.allclose(np.abs(vt[:3] @ directions), np.eye(3), atol=1e-6)


def test_covariate_imputer_matches_conditional_normal():
    rng = np.random.default_rng(0)
    covariance = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]]) * np.outer([1, 10, 2], [1, 10, 2])
    raw = rng.multivariate_normal([0, 50, 0], covariance, 4000)
    raw[rng.random(raw.shape) < 0.2] = np.nan
    values, variance = CovariateImputer.from_covariates(raw).embed_covariates(
        np.array([[1, np.nan, 0], [np.nan] * 3])
    )
    assert values[:, 1] == pytest.approx([59, 50], abs=0.6)
    assert variance[:, 1] == pytest.approx([19, 100], rel=0.4)
    assert (values[0, 0], variance[0, 0]) == (1, 0)


def test_similarity_projection_matches_gaussian_process():
    x = np.random.default_rng(0).normal(size=(25, 2))
    gram = np.exp(-cdist(x, x))
    known, new = gram[:20, :20], gram[20:, :20]
    projection = Projection.from_similarities(known, np.arange(20))
    values, variance = projection.embed_covariates(new)
    assert np.allclose(values @ projection.embed_covariates(known)[0].T, new)
    expected = 1 - np.diag(new @ np.linalg.solve(known, new.T))
    assert np.allclose(variance[:, 0] * values.shape[1], expected)
    incomplete = projection.embed_covariates(np.where(np.arange(20) == 0, np.nan, new))[0]
    assert np.allclose(
        incomplete @ projection.embed_covariates(known)[0][0],
        new[:, 1:] @ np.linalg.solve(known[1:, 1:], known[1:, 0]),
    )
