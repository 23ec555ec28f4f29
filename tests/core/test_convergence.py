from dataclasses import replace
from itertools import chain, repeat

import numpy as np
import pytest
from scipy.signal import lfilter

import sidefill
from sidefill.core import thresholds
from sidefill.core.config import FamilySpec, FitConfig, LikelihoodSpec, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.mcmc import chunks
from sidefill.core.mcmc.chunks import ChainBatch, ChainRunner, ChainState, Schedule
from sidefill.core.mcmc.convergence import Convergence, ConvergenceMonitor
from sidefill.core.mcmc.draw_buffer import DrawBuffer
from sidefill.core.mcmc.monte_carlo_error import ChainSegments, MonteCarloError
from sidefill.core.mcmc.runner import run_chains
from sidefill.core.mcmc.sampling import sample_posterior
from sidefill.core.mcmc.stopping import count_additional_draws, start_next_round
from sidefill.core.models.interface import AdaptedModel, ProblemSize
from sidefill.core.models.latent import model
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext
from sidefill.core.selection.memory import estimate_bytes
from tests.support.issues import get_issue, list_codes


def compute_error(traces):
    return ChainSegments(traces[0].size, traces.shape[1], 1).compute_error(
        traces.reshape(len(traces), -1)
    )


@pytest.mark.parametrize("chains", [1, 2, 4, 8])
@pytest.mark.parametrize("correlation", [0, 0.8])
def test_compute_error_autoregression_matches_closed_form(chains, correlation):
    noise = np.random.default_rng(0).normal(size=(2000, chains, 100 + 1600 // chains))
    error = compute_error(lfilter([1], [1, -correlation], noise)[..., 100:])
    expected = 1.96 * ((1 + correlation) / (1 - correlation) / 1600) ** 0.5
    assert error.ratio * thresholds.MAX_MEAN_ERROR == pytest.approx(expected, rel=0.08)
    assert not error.is_drift


def test_compute_error_shifted_chain_or_shrinking_sd_exceeds_limit():
    traces = np.random.default_rng(0).normal(size=(100, 4, 200))
    assert compute_error(traces).ratio < 0.5
    assert compute_error(traces + np.array([[1], [0], [0], [0]])).ratio > 1
    shrinking = compute_error(traces * np.linspace(1.3, 1, 200))
    assert shrinking.ratio > 1 and shrinking.is_drift


def simulate_table(family="gaussian", centered=False):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 2)) @ rng.normal(size=(2, 40)) + rng.normal(0, 0.7, (100, 40))
    y = 1.0 * (y > 2.5) if family == "binary" else y - centered * y.mean(axis=1, keepdims=True)
    return np.where(rng.random(y.shape) < 0.3, np.nan, y)


def build_model(family="gaussian", centered=False):
    observations = Observations.from_matrix(simulate_table(family, centered))
    spec = ModelSpec(likelihood=LikelihoodSpec(FamilySpec(family)), rank=4)
    return AdaptedModel(build_model_data(Problem(observations), spec), spec), np.isnan(
        observations.to_matrix()
    )


@pytest.mark.parametrize("options", [{}, {"family": "binary"}, {"centered": True}])
@pytest.mark.slow
def test_sample_posterior_converged_run_matches_long_run(options):
    adapted, is_missing = build_model(**options)

    def compute_estimates(run):
        predictive = Predictive(run.posterior)
        draws = predictive.draw_means(predictive.get_entities(0), predictive.get_entities(1))
        imputations = draws.mean(axis=2)[is_missing]
        noise = (
            imputations * (1 - imputations)
            if "family" in options
            else np.mean(run.posterior.sigma**2)
        )
        return imputations, noise**0.5, draws.mean(axis=(1, 2)), draws.mean(axis=1).std(axis=1)

    short = sample_posterior(RunContext(seed=1), adapted)
    assert short.convergence.converged
    longer = replace(adapted.spec, chains=2, warmup=1000, draws=3000)
    actual, (imputations, sd, means, sds) = (
        compute_estimates(run)
        for run in (short, sample_posterior(RunContext(seed=2), adapted._replace(spec=longer)))
    )
    assert np.quantile(np.abs(actual[0] - imputations) / sd, 0.95) < 0.15
    assert np.quantile(np.abs(actual[2] - means) / sds, 0.95) < 0.25
    assert np.quantile(np.abs(actual[3] / sds - 1), 0.95) < 0.2


@pytest.mark.slow
def test_assess_convergence_sigma_disagreement_flags_only_noise():
    adapted, _ = build_model()
    run = sample_posterior(
        RunContext(), adapted._replace(spec=replace(adapted.spec, chains=4, draws=900))
    )
    monitor, posterior = ConvergenceMonitor(np.random.default_rng(0), adapted.data), run.posterior
    assert monitor.assess_convergence(RunContext(), posterior).unconverged == []
    shifted = replace(posterior, sigma=posterior.sigma * np.repeat([0.9, 1, 1, 1.1], 900))
    assert monitor.assess_convergence(RunContext(), shifted).unconverged == ["noise"]
    assert monitor.assess_convergence(RunContext(), shifted).converged


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_monte_carlo_error_nonfinite_draw_exceeds_limit(value):
    traces = np.random.default_rng(0).normal(size=(100, 4, 200))
    traces[3, 1, 7] = value
    with np.errstate(invalid="ignore"):
        assert compute_error(traces).ratio == np.inf
    assert MonteCarloError.from_segments(traces[..., 6:8], limit=1e6).ratio == np.inf


@pytest.mark.slow
def test_fit_nan_predictive_sd_is_not_converged(monkeypatch):
    estimate_cells = ConvergenceMonitor._estimate_cells

    def estimate_nan_cells(*arguments):
        cells = estimate_cells(*arguments)
        return cells._replace(means=cells.means * np.nan, sds=cells.sds * np.nan)

    monkeypatch.setattr(ConvergenceMonitor, "_estimate_cells", estimate_nan_cells)
    result = sidefill.fit(simulate_table(), model="latent", rank=4, seed=0)
    assert not result.diagnostics.converged and result.diagnostics.monte_carlo_error is None
    assert "not_converged" in list_codes(result) and result.diagnostics.draws <= 140


def limit_memory(monkeypatch, draw_count):
    """Make the usual budget hold `draw_count` float32 draws, and the extended one double."""
    adapted, _ = build_model()
    sampler = model.create_sampler(RunContext(), adapted.data, adapted.spec)
    byte_count = 4 * sampler.numbers_per_draw * draw_count
    monkeypatch.setattr(type(sampler), "count_half_precision_numbers", lambda *_: 0)
    monkeypatch.setattr(chunks, "_EXTENDED_BYTES", 2 * byte_count)
    monkeypatch.setattr(chunks, "_STORED_BYTES", byte_count)


@pytest.mark.slow
def test_fit_too_few_draws_in_memory_warns(monkeypatch):
    limit_memory(monkeypatch, 24)
    result = sidefill.fit(simulate_table(), model="latent", rank=4, chains=2, seed=0)
    diagnostics = result.diagnostics
    assert not diagnostics.converged and result.verdict.trust == "caution"
    assert diagnostics.stored_draws == 48
    assert "160 draws" in get_issue(result, "not_converged").suggestions[0]


@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_sample_posterior_too_few_draws_in_memory_stops_near_independent_error(monkeypatch, family):
    limit_memory(monkeypatch, 24)
    run = sample_posterior(RunContext(), build_model(family)[0])
    independent_ratio = 1.96 / 48**0.5 / thresholds.MAX_MEAN_ERROR
    assert 1 < run.convergence.required_error.ratio < 1.3 * independent_ratio
    assert run.is_storage_limited and run.draws < 1000


@pytest.mark.slow
def test_sample_posterior_extends_memory_budget_to_converge(monkeypatch):
    limit_memory(monkeypatch, 100)
    adapted, _ = build_model()
    run = sample_posterior(RunContext(), adapted)
    assert run.convergence.converged and not run.is_storage_limited
    assert 160 <= len(run.posterior.sigma) <= 200


def test_run_chains_shortened_warmup_keeps_requested_draws():
    adapted, _ = build_model()
    sampler, rng = (
        model.create_sampler(RunContext(), adapted.data, adapted.spec),
        np.random.default_rng(0),
    )
    time_fractions = chain([0], repeat(0.5))  # past warm-up's budget, but before the deadline
    context = RunContext(get_time_fraction=lambda: next(time_fractions))
    batches = [ChainBatch(sampler.init_state(rng, 2), rng.bit_generator.state)]
    runner = ChainRunner(context, sampler, Schedule(200, 10, 10, 10))
    run = run_chains(runner, batches, ConvergenceMonitor(rng, adapted.data))
    assert (run.warmup, run.draws) == (20, 10)


def test_run_chains_separated_chains_stop_early():
    adapted, _ = build_model()
    sampler = model.create_sampler(RunContext(), adapted.data, adapted.spec)
    build_posterior = sampler.build_posterior

    def build_shifted_posterior(context, blocks):
        posterior = build_posterior(context, blocks)
        return replace(
            posterior, level=posterior.level + np.repeat([1, 0], len(posterior.level) // 2)
        )

    sampler.build_posterior, rngs = build_shifted_posterior, np.random.default_rng(0).spawn(2)
    batches = [ChainBatch(sampler.init_state(rng, 1), rng.bit_generator.state) for rng in rngs]
    runner = ChainRunner(RunContext(), sampler, Schedule(50, 50, 4000, 100))
    run = run_chains(runner, batches, ConvergenceMonitor(rngs[0], adapted.data))
    assert not run.convergence.converged and run.draws <= 400


@pytest.mark.parametrize(("ratio", "expected"), [(3, 0), (2, 1200)])
def test_count_additional_draws_returns_zero_only_if_error_stalls(ratio, expected):
    state = ChainState((), 0, 100, 32_000, stored=DrawBuffer(4000))
    for sweep_count in (100, 200, 400):
        state = state._replace(sweep_count=sweep_count)
        state = start_next_round(state, sweep_count, MonteCarloError(3), is_timed=False)
    state = state._replace(sweep_count=800)
    convergence = Convergence({"fills": MonteCarloError(ratio), "means": MonteCarloError(1)}, 0.1)
    assert count_additional_draws(state, convergence, 0, chains=2) == expected


def test_count_additional_draws_limit_unreachable_returns_zero():
    state = ChainState((), 0, 300, 1000, sweep_count=300, stored=DrawBuffer(2000))
    convergence = Convergence({"fills": MonteCarloError(3), "means": MonteCarloError(1)}, 0.1)
    state = state._replace(error_history=((120, 4),))
    assert count_additional_draws(state, convergence, 0, chains=2) == 0
    assert count_additional_draws(state._replace(max_draws=4000), convergence, 0, chains=2) == 450


@pytest.mark.parametrize(("max_draws", "expected"), [(4000, 240), (240, 240), (200, 100)])
def test_count_additional_draws_never_thins_below_required_count(max_draws, expected):
    """At a stride of 3, two chains need 240 draws each to store 160."""
    stored = DrawBuffer(100, blocks=({"sigma": np.ones((2, 100))},))
    state = ChainState((), 0, 100, max_draws, sweep_count=100, stored=stored)
    convergence = Convergence({"fills": MonteCarloError(0.5), "means": MonteCarloError(1.1)}, 0.1)
    assert 100 + count_additional_draws(state, convergence, 0, chains=2) == expected


@pytest.mark.parametrize(("ratio", "expected"), [(1.07, 300), (1.2, 720)])
def test_count_additional_draws_fills_buffer_if_that_suffices(ratio, expected):
    stored = DrawBuffer(100, stride=3, blocks=({"sigma": np.ones((2, 80))},))
    state = ChainState((), 0, 240, 4000, sweep_count=240, stored=stored)
    convergence = Convergence({"fills": MonteCarloError(0.5), "means": MonteCarloError(ratio)}, 0.1)
    assert 240 + count_additional_draws(state, convergence, 0, chains=2) == expected


def test_estimate_bytes_large_table_covers_buffer_and_posterior():
    """Each holds 2 GB of draws, beside the interpreter's 250 MB."""
    size = ProblemSize(55_000, 5000, 0, 0, observed=100_000)
    assert estimate_bytes(size, FitConfig(chains=1)) > 2 * 2e9 + 250e6


@pytest.mark.slow
def test_assess_convergence_large_table_floors_row_mean_sd(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(600, 2)) @ rng.normal(size=(2, 400)) + rng.normal(size=(600, 400))
    y[rng.random(y.shape) < 0.3] = np.nan
    spec = ModelSpec(rank=2, chains=2, draws=120)
    data = build_model_data(Problem(Observations.from_matrix(y)), spec)
    posterior = sample_posterior(RunContext(), AdaptedModel(data, spec)).posterior

    def compute_means_error():
        return (
            ConvergenceMonitor(np.random.default_rng(0), data)
            .assess_convergence(RunContext(), posterior)
            .errors["means"]
        )

    ratio = compute_means_error().ratio
    monkeypatch.setattr(thresholds, "LARGE_TABLE_OBSERVATIONS", np.inf)
    assert ratio < min(1, 0.8 * compute_means_error().ratio)
