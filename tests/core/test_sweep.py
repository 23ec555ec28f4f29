"""The steps of the compiled latent sweep, against the closed forms of their conditionals."""

import numpy as np
import pytest
from scipy import stats

from harness.field_books import simulate_field_book
from sidefill.core.config import FamilySpec, LikelihoodSpec, ModelSpec
from sidefill.core.data import CovariateLayout, Observations, Problem
from sidefill.core.models.divergence import ChainError
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.models.states import list_leaves, map_leaves
from sidefill.core.preprocessing.model_data import build_model_data

MIXED_FAMILIES = ["binary", "gaussian", "count", "ordinal"] * 3


def simulate_replicates(families=("gaussian",) * 12, row_count=90):
    """With replicates, weights, and covariates of which some were imputed."""
    rng, shape = np.random.default_rng(0), (row_count, len(families))
    rows, columns = rng.integers(shape, size=(shape[0] * shape[1], 2)).T
    x = rng.normal(size=(row_count, 4))
    y = np.vecdot(x[rows, :2], rng.normal(size=(shape[1], 2))[columns]) + rng.normal(size=len(rows))
    y = np.where(np.array(families)[columns] == "gaussian", y, np.round(y).clip(0, 4))
    y = np.where(np.array(families)[columns] == "binary", y > 0, y)
    observations = Observations.from_arrays(rows, columns, y, shape, rng.uniform(0.5, 2, len(y)))
    layout = CovariateLayout(imputation_variance=(rng.random(x.shape) < 0.1) * 0.5)
    specs = tuple(map(FamilySpec, families))
    likelihood = LikelihoodSpec(specs[0], specs if len(set(specs)) > 1 else None)
    problem = Problem(observations, x, layouts=(layout, CovariateLayout()))
    return build_model_data(problem, ModelSpec(likelihood=likelihood))


def simulate_matrix(units=1.0, **options):
    """With a wide basis. Most rows have few missing cells, one none, and the last ten many."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 70))
    y = x[:, :3] @ rng.normal(size=(3, 12)) + rng.normal(size=(150, 12))
    y[1:][rng.random((149, 12)) < np.repeat([[0.15], [0.7]], [139, 10], axis=0)] = np.nan
    problem = Problem(Observations.from_matrix(units * y), x)
    return build_model_data(problem, ModelSpec(**options))


def compute_signal(sweep, state):
    rows, columns = (
        axis.factors[:, cells] for axis, cells in zip(state.axes, sweep.cells, strict=True)
    )
    if not sweep.has_intercept:
        return np.vecdot(rows, columns)
    return np.vecdot(rows[..., :-1], columns[..., :-1]) + rows[..., -1] + columns[..., -1]


def compute_factor_scores(sweep, axis, state, other_factors, sigma):
    """Return one axis's factors as normal scores of their conditional, with equal noise weights."""
    observations, prior = sweep.data.observations, sweep.axes[axis].factor_prior
    factors, _, prior_state = state.axes[axis]
    entities, others = sweep.cells[axis], sweep.cells[1 - axis]
    design, responses = other_factors[:, others], observations.values
    if sweep.has_intercept:
        responses = responses - design[..., -1]
        design[..., -1] = 1
    weights = (1 if observations.weights is None else observations.weights) / sigma[:, None] ** 2
    variances = np.ones(factors.shape[:2])
    variances[:, prior.inflated_entities] += prior_state.inflations * prior.inflation_weights
    cholesky = prior_state.residual.cholesky
    precisions = np.linalg.inv(cholesky @ cholesky.mT)[:, None] / variances[..., None, None]
    rhs = np.matvec(precisions, prior.basis @ prior_state.mean_coordinates)
    weighted_design = design * weights[..., None]
    for entity in range(factors.shape[1]):
        transposed = weighted_design[:, entities == entity].mT
        precisions[:, entity] += transposed @ design[:, entities == entity]
        rhs[:, entity] += np.matvec(transposed, responses[..., entities == entity])
    means = np.linalg.solve(precisions, rhs[..., None])[..., 0]
    return np.vecmat(factors - means, np.linalg.cholesky(precisions))


@pytest.mark.parametrize("sigma", [0.5, 1e-3], ids=["single precision", "double precision"])
@pytest.mark.parametrize(("rank", "chain_count"), [(3, 200), (8, 60), (19, 40)])
@pytest.mark.parametrize(
    "simulate",
    [simulate_replicates, simulate_matrix, lambda: simulate_matrix(intercept=False)],
    ids=["replicates", "matrix", "no intercept"],
)
def test_factors_and_sigma_follow_their_conditionals(simulate, rank, chain_count, sigma):
    """In early warmup no step is over-relaxed, and the noise weights stay 1."""
    sweep, rng = LatentSweep(simulate(), rank), np.random.default_rng(0)
    before = sweep.init_state(rng, chain_count)._replace(sigma=np.full(chain_count, sigma))
    after, _ = sweep.run_sweeps(rng, before, [0])
    for axis, other_axis in enumerate([before.axes[1], after.axes[0]]):
        scores = compute_factor_scores(sweep, axis, after, other_axis.factors, before.sigma)
        assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
        assert np.abs(scores).max() < 6

    observations = sweep.data.observations
    weights = 1 if observations.weights is None else observations.weights
    errors = (weights * (observations.values - compute_signal(sweep, after)) ** 2).sum(axis=1)
    has_moved = after.sigma != before.sigma
    chi_squares = (errors / after.sigma**2)[has_moved]
    assert has_moved.mean() > 0.5
    assert stats.kstest(chi_squares, stats.chi2(len(observations) - 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("shrinkage", [1e-2, 1e-4, 1e-6])
def test_sigma_follows_conditional_when_covariates_determine_factors(shrinkage):
    """The prior means are then many prior sds from 0, which single precision cannot resolve."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(20, 2)), rng.normal(size=(2, 12))
    problem = Problem(Observations.from_matrix(x @ z + rng.normal(size=(20, 12))), x, z.T)
    sweep = LatentSweep(build_model_data(problem, ModelSpec()), 2)
    state, _ = sweep.run_sweeps(rng, sweep.init_state(rng, 200), [0] * 20)
    for axis, axis_state in zip(sweep.axes, state.axes, strict=True):
        means = axis.factor_prior.basis @ axis_state.prior.mean_coordinates
        axis_state.factors[:] = means + shrinkage * (axis_state.factors - means)
        taus, cholesky, whitener = axis_state.prior.residual
        taus *= shrinkage
        cholesky *= shrinkage
        whitener /= shrinkage
        axis_state.prior.log_mean_ratio[:] -= 2 * np.log(shrinkage)
    after, _ = sweep.run_sweeps(rng, state, [0])
    errors = ((sweep.data.observations.values - compute_signal(sweep, after)) ** 2).sum(axis=1)
    chi_squares = (errors / after.sigma**2)[after.sigma != state.sigma]
    assert len(chi_squares) > 150
    assert stats.kstest(chi_squares, stats.chi2(240 - 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("warmup_fraction", [0, None], ids=["independent", "over-relaxed"])
def test_latent_values_follow_truncated_normals(warmup_fraction):
    sweep, rng = LatentSweep(simulate_replicates(MIXED_FAMILIES), 3), np.random.default_rng(0)
    state, (indices, lower, upper) = sweep.init_state(rng, 20), sweep.data.standardized.intervals
    means, sds = (array[:, indices] for array in sweep.predict_observations(state))
    conditional = stats.truncnorm((lower - means) / sds, (upper - means) / sds, means, sds)
    uniforms = rng.random(means.shape)
    state = state._replace(latent_values=conditional.ppf(uniforms))
    probabilities = conditional.cdf(
        sweep.run_sweeps(rng, state, [warmup_fraction])[0].latent_values
    )
    assert stats.kstest(probabilities.ravel(), "uniform").pvalue > 1e-3
    correlation = np.corrcoef(stats.norm.ppf([uniforms.ravel(), probabilities.ravel()]))[0, 1]
    assert correlation == pytest.approx(0 if warmup_fraction == 0 else -0.93, abs=0.02)


def test_predict_observations_adds_factors_and_terms():
    rng = np.random.default_rng(0)
    sweep = LatentSweep(build_model_data(simulate_field_book(rng), ModelSpec()), 3)
    state, _ = sweep.run_sweeps(rng, sweep.init_state(rng, 2), [None] * 3)
    terms = zip(sweep.data.terms, state.terms, strict=True)
    totals = sum(term.expand_effects(term_state.effects) for term, term_state in terms)
    rows, columns = (
        axis.noise_weights[:, cells] for axis, cells in zip(state.axes, sweep.cells, strict=True)
    )
    signal, sd = sweep.predict_observations(state)
    assert signal == pytest.approx(compute_signal(sweep, state) + totals)
    assert sd == pytest.approx(state.sigma[:, None] / np.sqrt(rows * columns))


@pytest.mark.parametrize(("rank", "units"), [(2, 1e-60), (5, 1), (19, 1e60)])
def test_packed_basis_agrees_with_blas(rank, units):
    data = simulate_matrix(units, standardize=False)
    packed, unpacked = LatentSweep(data, rank), LatentSweep(data, rank)
    assert packed.axes[0].factor_prior.packed_basis is not None
    unpacked.axes[0].factor_prior.packed_basis = None
    state = packed.init_state(np.random.default_rng(0), 1)
    results = (
        list_leaves(sweep.run_sweeps(np.random.default_rng(1), state, [0, None]))
        for sweep in (packed, unpacked)
    )
    for actual, expected in zip(*results, strict=True):
        assert np.linalg.norm(actual - expected) <= 1e-3 * np.linalg.norm(expected)


@pytest.mark.slow
def test_thread_count_does_not_change_results():
    sweep = LatentSweep(simulate_replicates(["binary"] * 12, row_count=12_000), 30)
    state = sweep.init_state(np.random.default_rng(0), 1)
    serial, parallel = (
        list_leaves(sweep.run_sweeps(np.random.default_rng(1), state, [0, 1, 1], cores))
        for cores in (1, 3)
    )
    assert all(map(np.array_equal, serial, parallel, strict=True))


@pytest.mark.parametrize("family", ["gaussian", "count"])
def test_reused_working_memory_does_not_change_results(family):
    spec = ModelSpec(likelihood=LikelihoodSpec(FamilySpec(family)))
    data = build_model_data(simulate_field_book(np.random.default_rng(0), family), spec)
    used, rng = LatentSweep(data, 3), np.random.default_rng(0)
    state, _ = used.run_sweeps(rng, used.init_state(rng, 2), [0, None, None])
    state = map_leaves(lambda leaf: leaf[:1], state)
    actual, expected = (
        list_leaves(sweep.run_sweeps(np.random.default_rng(1), state, [None] * 3))
        for sweep in (used, LatentSweep(data, 3))
    )
    assert all(map(np.array_equal, actual, expected, strict=True))


@pytest.mark.parametrize(("row_count", "rank"), [(20_000, 1), (20, 256)])
@pytest.mark.slow
def test_extreme_shapes_give_finite_states(row_count, rank):
    sweep = LatentSweep(simulate_replicates(MIXED_FAMILIES, row_count), rank)
    rng = np.random.default_rng(0)
    state, _ = sweep.run_sweeps(rng, sweep.init_state(rng, 1), [None], cores=8)
    assert all(np.isfinite(leaf).all() for leaf in list_leaves(state))


def test_nonfinite_state_raises():
    sweep, rng = LatentSweep(simulate_replicates(MIXED_FAMILIES), 3), np.random.default_rng(0)
    state = sweep.init_state(rng, 1)
    state.axes[0].factors[0, 0] = np.nan
    with pytest.raises(ChainError):
        sweep.run_sweeps(rng, state, [None] * 2)
