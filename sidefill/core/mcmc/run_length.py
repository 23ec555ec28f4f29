"""Choose the number of chains and their lengths, from the estimated cost of a sweep.

Seconds are the models' cost estimates and are never measured, so that seeded runs repeat.
"""

from typing import NamedTuple

import numpy as np

from sidefill.core.mcmc.chunks import Schedule
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.models.registry import MODELS
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.terms.group import ImpliedStratumTerm

# Seconds for a sweep, and for a chunk, of one chain
CHEAP_SWEEP_SECONDS, _FOUR_CHAIN_SWEEP_SECONDS = 0.005, 0.001
_CHUNK_SECONDS = 0.1
# Seconds for all chains together
_INITIAL_ROUND_SECONDS, _OPTIONAL_DRAWS_SECONDS, _MAX_RUN_SECONDS = 0.2, 0.5, 200
# A run that even the shortest schedule would make longer than this is cut, down to these lengths.
_MAX_SHORTEST_RUN_SECONDS, _MIN_WARMUP, _MIN_DRAWS = 1100, 30, 45

_WARMUP_RANGE = 60, 100
_MIN_TOTAL_DRAWS, _MAX_INITIAL_DRAWS = 240, 140  # over all chains, and per chain
_MAX_DRAWS, _MAX_COMPILED_DRAWS = 4000, 32_000
_UNPRECONDITIONED_FACTOR = 10  # Langevin steps that count as one sweep

# Data whose slow mixing the first round would not reveal
_SERIES_SWEEP_SECONDS, _MAX_SERIES_CHAINS, _MIN_SERIES_WARMUP = 0.5, 16, 80
_STRATUM_DRAWS_SECONDS, _MAX_STRATUM_DRAWS = 0.8, 1000
_RARE_EVENT_RATE, _RARE_EVENT_SECONDS, _MAX_RARE_EVENT_FACTOR = 0.15, 30, 6


class RunPlan(NamedTuple):
    chains: int
    batch_size: int  # chains that the sampler advances together
    schedule: Schedule


def plan_run(adapted: AdaptedModel, is_compiled: bool) -> RunPlan:
    """The spec's `chains`, `warmup` and `draws` override the defaults."""
    spec, model = adapted.spec, MODELS[adapted.spec.model]
    sweep_seconds = model.estimate_sweep_seconds(adapted.data, spec)
    # In numpy, a batch of cheap chains costs little more than one chain.
    is_batched = not is_compiled and sweep_seconds < CHEAP_SWEEP_SECONDS
    chains = 4 if is_batched else _choose_chain_count(adapted.data, sweep_seconds)
    chains = spec.chains or (model.sampler_defaults.chains if model.sampler_defaults else chains)
    batch_size = chains if is_batched else 1
    warmup, draws, max_draws = _choose_lengths(adapted, sweep_seconds * chains, chains, is_compiled)
    schedule = Schedule(
        warmup=warmup if spec.warmup is None else spec.warmup,
        draws=spec.draws or draws,
        max_draws=spec.draws or max_draws,
        chunk_size=choose_chunk_size(sweep_seconds * batch_size),
        optional_draws=int(_OPTIONAL_DRAWS_SECONDS / sweep_seconds / chains),
    )
    return RunPlan(chains, batch_size, schedule)


def choose_chunk_size(sweep_seconds: float) -> int:
    return max(int(_CHUNK_SECONDS / sweep_seconds), 1)


def _choose_chain_count(data: ModelData, sweep_seconds: float) -> int:
    if data.is_time_series and sweep_seconds > CHEAP_SWEEP_SECONDS:
        # A long series has many weak patterns, and each chain keeps those that it first finds.
        # So the error falls with the number of chains, and hardly with their length.
        pair_count = np.clip(_SERIES_SWEEP_SECONDS / sweep_seconds / 2, 1, _MAX_SERIES_CHAINS / 2)
        return 2 * int(pair_count)
    return 4 if sweep_seconds < _FOUR_CHAIN_SWEEP_SECONDS else 2


def _choose_lengths(
    adapted: AdaptedModel, sweep_seconds: float, chains: int, is_compiled: bool
) -> tuple[int, int, int]:
    """Return warm-up, initial draws and maximum draws. `sweep_seconds` covers all chains."""
    max_sweeps = _MAX_RUN_SECONDS / sweep_seconds
    if defaults := MODELS[adapted.spec.model].sampler_defaults:
        max_draws = int(np.clip(max_sweeps - defaults.warmup, defaults.draws, defaults.max_draws))
        return defaults.warmup, defaults.draws, max_draws
    warmup, draws = _choose_first_round(adapted.data, sweep_seconds, chains)
    draw_limit = _MAX_COMPILED_DRAWS if is_compiled else _MAX_DRAWS
    max_draws = int(np.clip(max_sweeps - warmup, 2 * draws, draw_limit))
    affordable_sweeps = int(_MAX_SHORTEST_RUN_SECONDS / sweep_seconds)
    warmup = min(warmup, max(affordable_sweeps // 3, _MIN_WARMUP))
    max_draws = min(max_draws, max(affordable_sweeps - warmup, _MIN_DRAWS))
    steps = 1 if adapted.spec.precondition else _UNPRECONDITIONED_FACTOR
    return steps * warmup, steps * min(draws, max_draws), steps * max_draws


def _choose_first_round(data: ModelData, sweep_seconds: float, chains: int) -> tuple[int, int]:
    """Return the warm-up and the draws that precede the first check of convergence."""
    initial_sweeps = _INITIAL_ROUND_SECONDS / sweep_seconds
    warmup = int(np.clip(1.5 * initial_sweeps, *_WARMUP_RANGE))
    counted_chains = min(chains, 4)
    if data.is_time_series:  # Its many chains are short, and its terms' sds start small.
        warmup, counted_chains = max(warmup, _MIN_SERIES_WARMUP), min(chains, 12)
    draws = int(min(max(initial_sweeps, _MIN_TOTAL_DRAWS / counted_chains), _MAX_INITIAL_DRAWS))
    if any(isinstance(term, ImpliedStratumTerm) for term in data.terms):
        # An sd with few degrees of freedom has a long tail, which sets the widths of contrasts.
        draws = int(np.clip(_STRATUM_DRAWS_SECONDS / sweep_seconds, draws, _MAX_STRATUM_DRAWS))
    if (event_count := data.minority_count) is not None:
        # Rare events slow all chains alike, so comparing chains would not reveal the error.
        # Without the longer run, drug-target data with 3% events lost 3.4% in CRPS.
        factor = _RARE_EVENT_RATE * len(data.observations) / max(event_count, 1)
        affordable_factor = _RARE_EVENT_SECONDS / sweep_seconds / (warmup + draws)
        factor = max(min(factor, _MAX_RARE_EVENT_FACTOR, affordable_factor), 1)
        warmup, draws = round((2 * factor - 1) * warmup), round(factor * draws)
    return warmup, draws
