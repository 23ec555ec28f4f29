"""The latent model: its posterior against importance sampling, its rank cap and its noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import sidefill
from benchmarks.paper_models import simulate_paper_model
from sidefill.core.config import FamilySpec, LikelihoodSpec, ModelSpec
from sidefill.core.data import CovariateLayout, Observations, Problem
from sidefill.core.families.link_transform import LinkTransform
from sidefill.core.models.latent import noise_prior, rank
from sidefill.core.models.latent.adaptation import adapt_model, screen_outliers
from sidefill.core.models.latent.scores import compute_entity_scores
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext
from sidefill.core.selection.holdout import make_folds
from tests.support.options import GAUSSIAN

N, Q, RANK, CHAINS = 3, 2, 2, 60


def draw_axis_from_prior(rng, covariates, count, has_noise_weights, imputed_fraction=0):
    """One axis's factors and noise variances, written from docs/method.md alone."""
    entity_count, d = len(covariates), RANK + 1
    tau = np.abs(rng.normal(size=(2, count, 1, 2)))[..., [0] * RANK + [1]]
    # scipy draws one matrix at a time, so a smaller sample is resampled.
    wishart = stats.invwishart(d + 2, np.eye(d)).rvs(40_000, random_state=rng)
    sigma_root, omega_root = tau.mT * rng.choice(np.linalg.cholesky(wishart), (2, count))
    mean = np.exp(rng.normal(0, 3, (count, 1, 1)) / 2) * rng.normal(size=(count, 1, d))
    inflation = np.sqrt(
        1 + rng.choice(np.geomspace(0.25, 1000, 25), (count, 1, 1)) * imputed_fraction
    )
    residuals = (mean + inflation * rng.normal(size=(count, entity_count, d))) @ sigma_root.mT
    loadings = rng.normal(size=(count, covariates.shape[1], d)) @ omega_root.mT
    shape = rng.choice(noise_prior.SHAPES, (count, 1))
    variances = (shape - 1) / rng.gamma(shape, size=(count, entity_count))
    return residuals + covariates @ loadings, variances**has_noise_weights


def compute_signal(u, v):
    return u[..., :-1] @ v[..., :-1].mT + u[..., -1:] + v[..., -1:].mT


@pytest.mark.slow
def test_posterior_matches_importance_sampling(monkeypatch):
    """Weak data, so that draws from the prior, weighted by the likelihood, are a reference."""
    rng = np.random.default_rng(0)
    x = stats.zscore([[-1.0], [0], [2]])
    rows, columns = np.array([0, 0, 1, 2]), np.array([0, 0, 1, 0])
    values = stats.zscore([-1.0, -1.5, 0.1, 2.0])
    spec = ModelSpec(model="latent")
    imputation_variance = np.array([[0], [0], [0.05]])  # the last row's covariate was imputed
    layouts = (CovariateLayout(imputation_variance=imputation_variance), CovariateLayout())
    problem = Problem(Observations(rows, columns, values, (N, Q)), x, layouts=layouts)
    data = replace(build_model_data(problem, spec), terms=())  # which have a reference of their own
    order = np.ix_(
        range(1000 * CHAINS), np.argsort(data.rows.observed), np.argsort(data.columns.observed)
    )
    # So few columns would not have noise weights by default.
    monkeypatch.setattr(noise_prior, "are_weights_identified", lambda counts, _: len(counts) == Q)
    sweep = LatentSweep(data, RANK)
    state, _ = sweep.run_sweeps(rng, sweep.init_state(rng, CHAINS), [None] * 200)
    _, history = sweep.run_sweeps(rng, state, [None] * 1000)
    signal = compute_signal(*(axis.factors for axis in history.axes)).reshape(-1, N, Q)[order]
    draws = np.column_stack(
        [np.log(history.sigma).ravel(), np.tanh(signal).reshape(len(signal), -1)]
    )

    count, rng = 400_000, np.random.default_rng(1)
    (u, left) = draw_axis_from_prior(rng, x, count, False, imputation_variance)
    (v, right) = draw_axis_from_prior(rng, np.zeros((Q, 0)), count, True)
    sigma, signal = rng.rayleigh(size=(count, 1)), compute_signal(u, v)
    sd = sigma * np.sqrt(left[:, rows] * right[:, columns])
    weights = np.exp(stats.norm.logpdf(values, signal[:, rows, columns], sd).sum(axis=1))
    prior_draws = np.column_stack([np.log(sigma), np.tanh(signal).reshape(count, -1)])
    mean = np.average(prior_draws, 0, weights)
    sd = np.sqrt(np.average((prior_draws - mean) ** 2, 0, weights))
    assert weights.sum() ** 2 / (weights**2).sum() > 1000
    assert (np.abs(draws.mean(axis=0) - mean) < 0.1 * sd).all()
    assert np.allclose(draws.std(axis=0), sd, rtol=0.08)


@pytest.mark.parametrize("observed_fraction", [0.05, 0.9])
def test_predict_observations_matches_matrix_product(observed_fraction):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((700, 40)) < observed_fraction, rng.normal(size=(700, 40)), np.nan)
    data = build_model_data(Problem(Observations.from_matrix(y)), ModelSpec())
    sweep, observations = LatentSweep(data, RANK), data.observations
    state = sweep.init_state(rng, 2)
    signal = compute_signal(*(axis.factors for axis in state.axes))
    assert np.allclose(
        sweep.predict_observations(state)[0], signal[:, observations.rows, observations.columns]
    )


def simulate_low_rank(rank, n=90, q=70, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, q))
    y = signal + 0.5 * rng.normal(size=(n, q))
    return signal, np.where(rng.random((n, q)) < 0.15, np.nan, y)


@pytest.mark.slow
def test_rank_cap_rises_only_while_used():
    short_run = {"chains": 2, "warmup": 60, "draws": 40, "seed": 0} | GAUSSIAN
    high_rank, low_rank = (
        sidefill.fit(simulate_low_rank(r)[1], model="latent", **short_run).summary()
        for r in (20, 2)
    )
    assert high_rank.rank == 20 < high_rank.rank_cap
    assert (low_rank.rank, low_rank.rank_cap) == (2, 12)
    fixed = sidefill.fit(simulate_low_rank(20)[1], rank=5, **short_run).summary()
    assert (fixed.model, fixed.rank_cap) == ("latent", 5)


@pytest.mark.parametrize(
    ("scales", "caps"), [(np.ones(3), [5]), (0.7 ** np.arange(30), [12, 16, 21])]
)
@pytest.mark.slow
def test_rank_cap_falls_only_at_spectral_gap(scales, caps):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2400, len(scales))) * scales @ rng.normal(size=(len(scales), 1600))
    y = np.where(rng.random(y.shape) < 0.03, y + rng.normal(size=y.shape), np.nan)
    short_run = {"chains": 2, "warmup": 20, "draws": 8, "seed": 0} | GAUSSIAN
    summary = sidefill.fit(y, model="latent", pattern=False, **short_run).summary()
    assert summary.rank_cap in caps


def test_patterns_match_svd():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(20, 5)), rng.normal(size=(15, 5))
    left, values, right = np.linalg.svd(factors[0] @ factors[1].T)
    rows, columns = rank.truncate_factors(factors, 2)
    assert np.allclose(rows @ columns.T, left[:, :2] * values[:2] @ right[:2])
    assert np.allclose(rank.compute_singular_values(factors), values[:5])
    assert np.allclose(
        rank.compute_persistent_values(factors, (rows, columns)), [*values[:2], 0, 0, 0]
    )


@pytest.mark.slow
def test_separate_scales_clean_columns_do_not_set_noise():
    rng = np.random.default_rng(0)
    noise = np.repeat([0.1, 1.5], [4, 10])
    signal = rng.normal(size=(1500, 2)) @ np.linalg.qr(rng.normal(size=(14, 2))).Q.T * 7**0.5
    y = signal + noise * rng.normal(size=signal.shape)
    options = {"column_scales": "separate", "family": "gaussian", "draws": 100, "chains": 2}
    result = sidefill.fit(y, rank=11, seed=0, **options)
    cells = [0] * 10, range(4, 14)
    predictive_sd, credible_sd = (
        result.predict(*cells, interval=kind)["sd"] for kind in ("predictive", "credible")
    )
    assert np.allclose(np.sqrt(predictive_sd**2 - credible_sd**2), 1.5, rtol=0.15)


@pytest.mark.slow
def test_shared_scale_noisy_columns_do_not_take_factors():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 20))
    y = signal + np.tile([0.5, 0.1, 0.1, 0.1], 5) * rng.normal(size=signal.shape)
    y[rng.random(y.shape) < 0.2] = np.nan
    result = sidefill.fit(y, column_scales="shared", family="gaussian", rank=5, seed=1)
    error = (result.fitted().mean.to_numpy() - signal)[:, ::4]
    assert result.diagnostics.converged and np.sqrt(np.mean(error**2)) < 0.14


@pytest.mark.slow
def test_intervals_follow_column_noise():
    rng = np.random.default_rng(0)
    noise = np.tile([0.3, 0.9], 6)
    y = np.outer(rng.normal(size=150), rng.normal(size=12)) + noise * rng.normal(size=(150, 12))
    y[np.arange(12), np.arange(12)] = np.nan
    result = sidefill.fit(y, rank=3, draws=100, seed=0)
    predictions = result.predict(range(12), range(12), interval="predictive")
    assert np.allclose(
        [predictions["sd"][::2].mean(), predictions["sd"][1::2].mean()], [0.35, 0.9], atol=0.1
    )


@pytest.mark.slow
def test_auto_selects_bilinear_only_with_informative_covariates():
    data = simulate_paper_model(np.random.default_rng(0), 1, 100, 10, 0.3)
    related = sidefill.fit(data.y, data.x, data.z, seed=0, **GAUSSIAN)
    assert (related.model, related.verdict.trust) == ("bilinear", "good")
    assert related.validation.bilinear.rmse < 1.25 < related.validation.baseline.rmse
    assert 0.9 < related.validation.bilinear.coverage < 0.99
    unrelated = np.random.default_rng(2).normal(size=data.x.shape)
    other = sidefill.fit(data.y, unrelated, data.z, draws=50, seed=0, **GAUSSIAN)
    assert other.model == "latent"
    assert other.validation.latent.rmse < other.validation.bilinear.rmse / 2


def test_auto_tiny_table_skips_validation():
    validation = sidefill.fit([[1, 2], [2, None], [3, 6]], seed=0).validation
    assert (validation.n_held_out, validation.latent) == (0, None)


@pytest.mark.slow
def test_auto_skips_costly_model():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((700, 600)) < 0.02, rng.normal(size=(700, 600)), np.nan)
    result = sidefill.fit(y, chains=1, warmup=10, draws=10, seed=0, **GAUSSIAN)
    assert (result.model, result.validation.bilinear) == ("latent", None)
    assert result.validation.latent.rmse == pytest.approx(1, abs=0.1)


def test_make_folds_imitates_missing_rows():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(100, 8)), rng.normal(size=(100, 2))
    y[:20] = np.nan
    for covariates, cold_fraction in ((x, 1), (None, 0)):
        training, held_out, _ = make_folds(rng, Problem(Observations.from_matrix(y), covariates))[0]
        is_cold = ~np.isin(held_out.rows, training.observations.rows)
        assert is_cold.mean() == pytest.approx(cold_fraction, abs=0.05)


@pytest.mark.parametrize(
    ("middle_height", "effect_scale"), [(-1.5, 0), (0, 1.5)], ids=["convex link", "skewed effects"]
)
def test_adapt_model_recovers_link_transform_for_any_seed(middle_height, effect_scale):
    """With skewed column effects, the marginal distribution suggests a wrong transform."""
    rng, knots = np.random.default_rng(0), np.array([-3.0, 0, 3])
    signal = rng.normal(size=(150, 6)) @ rng.normal(0, 0.4, (6, 20))
    signal += middle_height + effect_scale * (rng.exponential(size=20) - 1)
    transform = LinkTransform(knots, np.array([-3.0, middle_height, 3]))
    y = np.exp(transform.apply_inverse(signal + rng.normal(0, 0.5, signal.shape)))
    spec = ModelSpec(likelihood=LikelihoodSpec(FamilySpec("positive")), rank=12)
    data = build_model_data(Problem(Observations.from_matrix(y)), spec)
    points = np.quantile(np.log(y), [0.05, 0.3, 0.7, 0.95])

    def compute_slope_ratio(link):
        lower, _, upper = np.diff(link.apply_forward(points))
        return upper / lower

    for seed in range(4):
        (family,) = adapt_model(RunContext(seed), data, spec).data.links.families
        assert compute_slope_ratio(family.transform) == pytest.approx(
            compute_slope_ratio(transform), rel=0.03
        )


def test_compute_entity_scores_small_table_agree_between_seeds():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(70, 3)) @ rng.normal(0, 0.5, (3, 15)) + rng.normal(size=(70, 15))
    data = build_model_data(Problem(Observations.from_matrix(y)), ModelSpec())
    scores = [compute_entity_scores(RunContext(seed), data)[0] for seed in range(4)]
    grams = np.array([rows @ rows.T for rows in scores])
    assert np.linalg.norm(grams.std(axis=0, ddof=1)) < 0.05 * np.linalg.norm(grams.mean(axis=0))


def test_adapt_model_starts_from_robust_chain_only_on_same_entities():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 20)) + 0.1 * rng.normal(size=(40, 20))
    problem, spec = Problem(Observations.from_matrix(y)), ModelSpec(rank=4)
    data = build_model_data(problem, spec)
    spec = replace(spec, adaptation=screen_outliers(RunContext(), data, spec)[1])
    state = adapt_model(RunContext(), data, spec).state
    signal, _ = LatentSweep(data, 4).predict_observations(state)
    assert np.std(signal[0] - data.observations.values) < 0.2

    fewer_rows = build_model_data(problem.select_subset(problem.observations.rows > 0), spec)
    assert adapt_model(RunContext(), fewer_rows, spec).state is None
