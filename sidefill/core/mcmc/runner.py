"""Run a sampler's chains in rounds, until they converge or the stopping rule ends the run."""

from dataclasses import dataclass, replace

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.mcmc.chunks import ChainBatch, ChainRunner
from sidefill.core.mcmc.convergence import Convergence, ConvergenceMonitor
from sidefill.core.mcmc.diagnostics import MixingDiagnostics, compute_diagnostics
from sidefill.core.mcmc.draw_buffer import DrawBuffer
from sidefill.core.mcmc.stopping import count_additional_draws, start_next_round
from sidefill.core.models.divergence import ChainError
from sidefill.core.models.interface import LangevinSampler, StepStatistics
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.runtime import RunContext
from sidefill.issues import Issue

_QUANTITIES_PER_TASK = 25


@dataclass(frozen=True)
class SamplingRun:
    posterior: Posterior
    mixing: MixingDiagnostics  # of the traced cells and coefficients
    scale_mixing: MixingDiagnostics  # of σ and τ
    convergence: Convergence
    warmup: int  # sweeps per chain
    draws: int  # per chain, before thinning
    method: str
    is_compiled: bool
    warnings: list[Issue]
    step_statistics: StepStatistics | None
    ran_out_of_time: bool
    is_storage_limited: bool  # whether fewer draws fit in memory than convergence needs


def run_chains(
    runner: ChainRunner, batches: list[ChainBatch], monitor: ConvergenceMonitor
) -> SamplingRun:
    context, sampler, state = runner.context, runner.sampler, runner.run_warmup(batches)
    capacity, optional_draws = state.stored.capacity, runner.schedule.optional_draws
    while True:
        state = runner.sample_round(state)
        blocks = [dict(block) for block in state.stored.blocks]
        is_last_round = state.draw_count >= state.max_draws or runner.is_past_deadline()
        if is_last_round:
            runner.delete_checkpoint()
            state = state._replace(stored=DrawBuffer(0))
        posterior = runner.build_posterior(blocks)
        convergence = monitor.assess_convergence(context, posterior)
        if is_last_round:
            break
        extra_draws = count_additional_draws(state, convergence, optional_draws, posterior.chains)
        if not extra_draws or runner.is_past_deadline():
            runner.delete_checkpoint()
            break
        del posterior
        is_timed = context.get_time_fraction() > 0
        state = start_next_round(state, extra_draws, convergence.required_error, is_timed)
    traces = np.hstack([block["traces"] for block in state.traces.blocks]).transpose(2, 0, 1)
    if not np.ptp(traces[2:], axis=2).any(axis=0).all():
        raise ChainError("A chain rejected every proposal.")
    step_statistics = None
    if isinstance(sampler, LangevinSampler):
        step_statistics = sampler.summarize_steps([batch.state for batch in state.batches])
    return SamplingRun(
        posterior=replace(posterior, column_noise=None),
        mixing=_compute_diagnostics_in_parallel(context, traces[2:]),
        scale_mixing=compute_diagnostics(traces[:2]),
        convergence=convergence,
        warmup=state.warmup,
        draws=state.draw_count,
        method=sampler.method,
        is_compiled=sampler.is_compiled,
        warnings=sampler.warnings,
        step_statistics=step_statistics,
        ran_out_of_time=runner.is_past_deadline(),
        is_storage_limited=capacity * posterior.chains < thresholds.MIN_STORED_DRAWS,
    )


def run_fixed_length(runner: ChainRunner, batches: list[ChainBatch]) -> Posterior:
    """Run one round, without diagnostics."""
    state = runner.sample_round(runner.run_warmup(batches))
    blocks = [dict(block) for block in state.stored.blocks]
    runner.delete_checkpoint()
    del state
    return runner.build_posterior(blocks)


def _compute_diagnostics_in_parallel(context: RunContext, traces: Array) -> MixingDiagnostics:
    parts = context.map_items(
        lambda _, part: compute_diagnostics(np.ascontiguousarray(part)),
        np.array_split(traces, -(-len(traces) // _QUANTITIES_PER_TASK)),
    )
    return MixingDiagnostics._make(map(np.concatenate, zip(*parts, strict=True)))
