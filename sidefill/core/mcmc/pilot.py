"""Short fits without diagnostics, by which model selection decides."""

from dataclasses import replace

import numpy as np

from sidefill.core.config import ModelSpec
from sidefill.core.data import Problem
from sidefill.core.mcmc.chunks import ChainBatch, ChainRunner, Schedule
from sidefill.core.mcmc.run_length import CHEAP_SWEEP_SECONDS, choose_chunk_size
from sidefill.core.mcmc.runner import run_fixed_length
from sidefill.core.models.registry import MODELS
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext

_PILOT_WARMUP, _ADAPTED_PILOT_WARMUP = 35, 8
_PILOT_DRAWS, _CHEAP_PILOT_DRAWS, _MAX_PILOT_DRAWS = 40, 72, 400
_TINY_SWEEP_SECONDS = 0.0005
_BATCHED_PILOT_CHAINS, _BATCHED_PILOT_WARMUP = 8, 20  # for tiny problems, which mix fast
_PARALLEL_PILOT_SIZES = 1e4, 2.5e6


def run_pilot(
    context: RunContext, problem: Problem, spec: ModelSpec, target_seconds: float = 0
) -> Predictive:
    """Run a short fit from the adaptation's state, if any. Add draws up to `target_seconds`."""
    spec = replace(spec, method="auto", precondition=True, step_size=None, is_pilot=True)
    model = MODELS[spec.model]
    adapted = model.adapt_model(context.create_step("scout"), build_model_data(problem, spec), spec)
    sampler = model.create_sampler(context.create_step("sampler"), adapted.data, adapted.spec)
    sweep_seconds = model.estimate_sweep_seconds(adapted.data, adapted.spec)
    chains, warmup = 1, _ADAPTED_PILOT_WARMUP
    total_draws = _CHEAP_PILOT_DRAWS if sweep_seconds < CHEAP_SWEEP_SECONDS else _PILOT_DRAWS
    total_draws = int(np.clip(target_seconds / sweep_seconds, total_draws, _MAX_PILOT_DRAWS))
    if defaults := model.sampler_defaults:
        warmup, total_draws = defaults.warmup // 2, defaults.pilot_draws
    elif sweep_seconds < _TINY_SWEEP_SECONDS and not sampler.is_compiled:
        chains, warmup = _BATCHED_PILOT_CHAINS, _BATCHED_PILOT_WARMUP
    elif adapted.state is None:
        warmup = _PILOT_WARMUP
    rng = context.create_step("chain").create_rng()
    state = sampler.init_state(rng, chains) if adapted.state is None else adapted.state
    draws = total_draws // chains
    schedule = Schedule(warmup, draws, draws, choose_chunk_size(sweep_seconds * chains))
    runner = ChainRunner(context.create_step("run", 0, 1), sampler, schedule, is_traced=False)
    return Predictive(run_fixed_length(runner, [ChainBatch(state, rng.bit_generator.state)]))


def can_run_pilots_in_parallel(problem: Problem) -> bool:
    """Small pilots mostly hold the GIL, and large ones take too much memory."""
    covariate_count = sum(matrix.size for matrix in (problem.x, problem.z) if matrix is not None)
    observations = problem.observations
    # Memory, in units of one observation's.
    size = len(observations) + 100 * sum(observations.shape) + covariate_count / 5
    return _PARALLEL_PILOT_SIZES[0] < size < _PARALLEL_PILOT_SIZES[1]
