"""A pilot chain that finds the rank cap, the link transforms and outlier candidates.

It runs in rounds of sweeps. The link transforms are fitted between rounds, which is stochastic EM.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import AdaptationResult, ModelSpec
from sidefill.core.families.link_transform import SignalDraws
from sidefill.core.families.links import Links
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.models.latent.rank import (
    INITIAL_RANK,
    MAX_PILOT_RANK,
    MAX_RANK,
    choose_next_rank,
    compute_max_rank,
    compute_persistent_values,
    compute_singular_values,
)
from sidefill.core.models.latent.state import LatentState
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.models.states import make_contiguous
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import Deadline, RunContext, restore_rng

_ROUND_SWEEPS = 21
_THINNING = 3  # odd, since over-relaxed draws alternate about their mean
_ROUNDS_PER_RANK = 2
_RECORDED_DRAWS = 5  # the last of a round, which test the rank and fit the link transforms
_MAX_BUFFERED_VALUES = 500_000  # observations × draws
# The multiplier of each round's EM step. The signal absorbs most of a transform's error, so plain
# steps converge slowly and the first ones are lengthened. Later ones average out Monte Carlo error.
_LINK_STEP_SIZES = 1.5, 1.5, 1.0, 0.5


class _Progress(NamedTuple):
    state: LatentState
    rng_state: Any
    links: Links
    may_raise_rank: bool
    round_count: int = 0
    outlier_candidates: Array = np.zeros(0, np.intp)


class _FinishedChain(NamedTuple):
    rows: Array  # the observed entities, in the order of the factors
    columns: Array
    state: LatentState


class _Settings(NamedTuple):
    is_robust: bool
    fits_links: bool  # from the start. Fitted links are only refined, as the rank changes
    max_rank: int


def adapt_model(context: RunContext, data: ModelData, spec: ModelSpec) -> AdaptedModel:
    return _run_adaptation(context, data, spec, is_robust=False)[0]


def screen_outliers(
    context: RunContext, data: ModelData, spec: ModelSpec
) -> tuple[Array, AdaptationResult | None]:
    """Return the observations to which a robust chain gives little weight, and what it adapted.

    The chain starts with much noise and small factors, so it downweights a gross error before a
    factor can absorb it.
    """
    model, candidates = _run_adaptation(context, data, replace(spec, is_pilot=True), is_robust=True)
    if model.is_truncated:
        return candidates, None
    rank = model.spec.rank if compute_max_rank(data) > INITIAL_RANK else None
    chain = None
    if isinstance(model.state, LatentState) and not data.terms:
        state = model.state._replace(latent_values=np.zeros(0))
        chain = _FinishedChain(data.rows.observed, data.columns.observed, state)
    return candidates, AdaptationResult(spec.likelihood, rank, model.data.links, chain)


def _run_adaptation(
    context: RunContext, data: ModelData, spec: ModelSpec, is_robust: bool
) -> tuple[AdaptedModel, Array]:
    rank, may_raise_rank = INITIAL_RANK, not spec.rank
    fits_links, previous = data.links.has_learned_parameters, spec.adaptation
    if previous and previous.likelihood.scales == spec.likelihood.scales:
        if previous.rank and (previous.likelihood == spec.likelihood or spec.is_pilot):
            rank = previous.rank
            may_raise_rank &= rank >= MAX_PILOT_RANK
        fits_links &= data.links is not previous.links
    max_rank = min(compute_max_rank(data), MAX_PILOT_RANK if spec.is_pilot else MAX_RANK)
    rank = spec.rank or min(rank, max_rank)
    may_raise_rank &= rank < max_rank
    min_rounds = len(_LINK_STEP_SIZES) if is_robust or fits_links else 0
    if not (may_raise_rank or min_rounds):
        state = _transfer_state(context, data, spec, rank)
        return AdaptedModel(data, replace(spec, rank=rank), state), np.zeros(0, np.intp)

    sweep, rng = LatentSweep(data, rank), context.create_rng()
    settings, start = _Settings(is_robust, fits_links, max_rank), sweep.init_state(rng, 1)
    initial = _Progress(start, rng.bit_generator.state, data.links, may_raise_rank)
    progress = context.load_checkpoint(initial)
    while True:
        context.report_progress("scouting", progress.round_count / (progress.round_count + 2))
        if progress.links is not sweep.data.links:
            sweep = sweep.replace_data(sweep.data.replace_links(progress.links))
        is_unfinished = progress.may_raise_rank or progress.round_count < min_rounds
        if not is_unfinished or context.get_time_fraction() > Deadline.ADAPTATION:
            break
        progress = _run_round(context, sweep, progress, settings)
        context.save_checkpoint(progress)
    spec = replace(spec, rank=sweep.get_rank(progress.state))
    adapted = AdaptedModel(sweep.data, spec, progress.state, is_unfinished)
    return adapted, progress.outlier_candidates


def _transfer_state(
    context: RunContext, data: ModelData, spec: ModelSpec, rank: int
) -> LatentState | None:
    """Return a state with the robust chain's factors and noise, if they suit `data` and `spec`."""
    previous = spec.adaptation
    if not (previous and previous.chain and previous.likelihood == spec.likelihood) or data.terms:
        return None
    rows, columns, state = previous.chain
    is_compatible = (
        np.array_equal(rows, data.rows.observed)
        and np.array_equal(columns, data.columns.observed)
        and state.axes[0].factors.shape[-1] - data.intercept == rank
    )
    if not is_compatible:
        return None
    return LatentSweep(data, rank).adopt_factors(context.create_rng(), state)


def _run_round(
    context: RunContext, sweep: LatentSweep, progress: _Progress, settings: _Settings
) -> _Progress:
    state, rng_state, links, may_raise_rank, round_index, _ = progress
    data, rng = sweep.data, restore_rng(rng_state)
    # Gross errors are found in the first round. After it, the weights change slowly.
    step = 1 if settings.is_robust and not round_index else _THINNING
    draw_count = int(np.clip(_MAX_BUFFERED_VALUES // len(data.observations), 1, _RECORDED_DRAWS))
    draws: deque[tuple[LatentState, Array | None]] = deque(maxlen=draw_count)
    weights, total_weights = None, np.zeros(len(data.observations) if settings.is_robust else 0)
    for _ in range(_ROUND_SWEEPS // step):
        context.report_progress("scouting")
        if settings.is_robust:
            moments = sweep.predict_observations(state, context.free_cores)
            weights = _compute_robust_weights(data, *moments)
            total_weights += step * weights
        state, _ = sweep.replace_data(data, weights).run_sweeps(
            rng, state, [min(round_index, 1)] * step, context.free_cores
        )
        draws.append((state, weights))

    tests_rank = may_raise_rank and (round_index + 1) % _ROUNDS_PER_RANK == 0
    step_sizes = _LINK_STEP_SIZES[round_index:] if settings.fits_links else ()
    if data.links.has_learned_parameters and (step_sizes or tests_rank):
        step_size = (step_sizes or _LINK_STEP_SIZES[-1:])[0]
        links = _fit_links(sweep, draws, step_size, context.free_cores)
    if tests_rank:
        rank = sweep.get_rank(state)
        next_rank = _choose_rank(sweep, progress.state, [draw for draw, _ in draws])
        may_raise_rank = rank < next_rank < settings.max_rank
        if (next_rank := min(next_rank, settings.max_rank)) != rank:
            state = sweep.change_rank(rng, state, next_rank)
    candidates = np.flatnonzero(total_weights < thresholds.MAX_OUTLIER_WEIGHT * _ROUND_SWEEPS)
    state, rng_state = make_contiguous(state), rng.bit_generator.state
    return _Progress(state, rng_state, links, may_raise_rank, round_index + 1, candidates)


def _choose_rank(sweep: LatentSweep, start: LatentState, draws: list[LatentState]) -> int:
    """`start` is the state at the start of the round, and `draws` end with its last state."""
    factors = [sweep.get_interactions(draw) for draw in draws]
    sigmas = np.concatenate([draw.sigma for draw in draws])
    smallest_values = [compute_singular_values(pair)[-1] for pair in factors]
    persistent_values = compute_persistent_values(factors[-1], sweep.get_interactions(start))
    smallest_value = float(np.median(smallest_values / sigmas))
    return choose_next_rank(sweep.data, smallest_value, persistent_values / sigmas[-1])


def _compute_robust_weights(data: ModelData, signal: Array, sd: Array) -> Array:
    """An observation r sds from the signal has the weight min(1, (cutoff / r)⁴)."""
    intervals, residuals = data.standardized.intervals, data.observations.values - signal[0]
    means = signal[0, intervals.indices]
    residuals[intervals.indices] = means.clip(intervals.low, intervals.high) - means
    outliers = np.flatnonzero(np.abs(residuals) > thresholds.ROBUST_CUTOFF_SDS * sd[0])
    weights = np.ones(len(residuals))
    weights[outliers] = (thresholds.ROBUST_CUTOFF_SDS * sd[0, outliers] / residuals[outliers]) ** 4
    return weights


def _fit_links(
    sweep: LatentSweep, draws: Iterable[tuple[LatentState, Array | None]], step: float, cores: int
) -> Links:
    """`draws` pairs each state with any robust weights under which it was sampled."""
    data, moments = sweep.data, []
    for state, weights in draws:
        signal, sd = sweep.predict_observations(state, cores)
        moments.append(np.vstack([signal, sd, np.ones(sd.shape) if weights is None else weights]))
    signal, sd, weights = np.stack(moments, axis=1)
    families = data.links.get_family_indices(data.raw_observations.columns)
    center, scale = data.standardized.center[families], data.standardized.scale[families]
    signal_draws = SignalDraws(center + scale * signal + data.offsets, scale * sd, weights**2)
    return data.links.fit_link_transforms(data.raw_observations, signal_draws, step)
