"""Advance chains through warm-up and one round of sampling, a chunk of sweeps at a time.

Batches of chains run in parallel, each with its own generator. After each chunk, their draws are
buffered and their state is checkpointed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.mcmc.diagnostics import MIN_DRAWS
from sidefill.core.mcmc.draw_buffer import DrawBuffer
from sidefill.core.models.divergence import ChainError
from sidefill.core.models.interface import Chunk, DrawBlock, HalfPrecisionSampler, Sampler, State
from sidefill.core.models.states import make_contiguous
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.runtime import Deadline, RunContext, SweepProgress, restore_rng

_STORED_BYTES = 400e6
# If that holds too few draws for convergence, they get half precision if possible, and storage
# grows to this many draws or bytes.
_EXTENDED_DRAWS, _EXTENDED_BYTES = 1.25 * thresholds.MIN_STORED_DRAWS, 2e9
_STORED_DRAWS_RANGE = 480, 4000  # over all chains
_MAX_CELL_DRAWS = 4e8  # cells × stored draws, so that intervals for a whole matrix take seconds
_MAX_TRACED_DRAWS = 2000  # per chain
_ROUND_PROGRESS_FRACTION = 0.6  # of the remaining progress
_EXPECTED_GROWTH = 1.6  # of the draw count, from the first round to the last
_WARMUP_TIME_FRACTION = 0.35  # of the remaining time
_MIN_WARMUP = 20  # sweeps, even past the deadline: with fewer, draws reflect the initial state


class Schedule(NamedTuple):
    """The length of a run, in sweeps per chain."""

    warmup: int
    draws: int  # of the first round
    max_draws: int
    chunk_size: int
    optional_draws: int = 0  # the limit for quantities that convergence does not require


class ChainBatch(NamedTuple):
    """Chains that the sampler advances together."""

    state: State
    rng_state: Any


class ChainState(NamedTuple):
    """The checkpoint of a run. Counts are of sweeps per chain."""

    batches: tuple[ChainBatch, ...]
    warmup: int
    target_draws: int  # at the end of this round
    max_draws: int  # which falls if draws are discarded
    sweep_count: int = 0
    traces: DrawBuffer = DrawBuffer(_MAX_TRACED_DRAWS)  # for R-hat and ESS
    stored: DrawBuffer = DrawBuffer(0)  # for the posterior, allocated after warm-up
    error_history: tuple[tuple[int, float], ...] = ()  # earlier rounds' sweep counts and ratios
    storage_dtype: str = "float32"  # the name of `Chunk.storage_dtype`

    @property
    def draw_count(self) -> int:
        """Negative during warm-up."""
        return self.sweep_count - self.warmup


@dataclass(frozen=True)
class ChainRunner:
    context: RunContext
    sampler: Sampler[Any]
    schedule: Schedule
    is_traced: bool = True

    def is_past_deadline(self) -> bool:
        return self.context.get_time_fraction() > Deadline.SAMPLING

    def run_warmup(self, batches: list[ChainBatch]) -> ChainState:
        """Resume from the checkpoint, if any. Under `max_seconds`, warm-up may end early."""
        warmup, draws, max_draws, chunk_size, _ = self.schedule
        state = self.context.load_checkpoint(ChainState(tuple(batches), warmup, draws, max_draws))
        start_time = self.context.get_time_fraction()
        time_budget = max(_WARMUP_TIME_FRACTION * (Deadline.SAMPLING - start_time), 1e-9)
        while state.sweep_count < state.warmup:
            budget_fraction = (self.context.get_time_fraction() - start_time) / time_budget
            if budget_fraction >= 1 and state.sweep_count >= _MIN_WARMUP:
                state = state._replace(warmup=state.sweep_count)
                break
            stop = min(state.sweep_count + chunk_size, state.warmup)
            warmup_fractions = [
                max(sweep / state.warmup, min(budget_fraction, sweep / _MIN_WARMUP, 1))
                for sweep in range(state.sweep_count, stop)
            ]
            state = self._run_chunk(state, warmup_fractions)
        return state if state.stored.capacity else self._allocate_buffer(state)

    def sample_round(self, state: ChainState) -> ChainState:
        """Sample up to `state.target_draws`, or stop at the deadline once MIN_DRAWS exist."""
        while state.draw_count < state.target_draws:
            if self.is_past_deadline() and state.draw_count >= MIN_DRAWS:
                break
            sweep_count = min(self.schedule.chunk_size, state.target_draws - state.draw_count)
            state = self._run_chunk(state, [None] * sweep_count)
        return state

    def delete_checkpoint(self) -> None:
        """Drop its references to the draws, so that `build_posterior` can free them as it goes."""
        self.context.report_progress("summarising", 1)
        del self.context.checkpoint[self.context.name]

    def build_posterior(self, blocks: list[DrawBlock]) -> Posterior:
        posterior = self.sampler.build_posterior(self.context, blocks)
        if not posterior.is_finite():
            raise ChainError
        return posterior

    def _allocate_buffer(self, state: ChainState) -> ChainState:
        data, sigma = self.sampler.data, np.hstack([batch.state.sigma for batch in state.batches])
        # Single precision suffices if its rounding error is far below σ, and squares are in range.
        is_double = bool(sigma.min() <= 1e-3 * data.magnitude or not 1e-15 < data.magnitude < 1e15)
        dtype = "float64" if is_double else "float32"
        draw_bytes = np.dtype(dtype).itemsize * self.sampler.numbers_per_draw
        is_too_large = _EXTENDED_DRAWS * draw_bytes > _STORED_BYTES
        if is_too_large and not is_double and (count := self._count_half_precision_numbers(state)):
            dtype, draw_bytes = "float16", draw_bytes - 2 * count
        query_limit = _MAX_CELL_DRAWS / (data.rows.size * data.columns.size)
        query_limit = np.clip(query_limit, *_STORED_DRAWS_RANGE)
        total = min(compute_storage_budget(draw_bytes) / draw_bytes, query_limit)
        capacity = max(int(total / len(sigma)), MIN_DRAWS)
        if state.target_draws < state.max_draws:  # further draws would only be thinned out
            state = state._replace(target_draws=min(state.target_draws, capacity))
        return state._replace(stored=DrawBuffer(capacity), storage_dtype=dtype)

    def _count_half_precision_numbers(self, state: ChainState) -> int:
        sampler = self.sampler
        if not isinstance(sampler, HalfPrecisionSampler):
            return 0
        return min(sampler.count_half_precision_numbers(batch.state) for batch in state.batches)

    def _run_chunk(self, state: ChainState, warmup_fractions: Sequence[float | None]) -> ChainState:
        self._report_progress(state)
        traces, stored, sweep_count = state.traces, state.stored, len(warmup_fractions)
        if state.draw_count >= 0:
            # Under max_seconds the run may end before target_draws, so thin only as needed.
            is_timed = self.context.get_time_fraction() > 0
            run_length = state.draw_count + sweep_count if is_timed else state.target_draws
            traces, stored = traces.thin_to_fit(run_length), stored.thin_to_fit(run_length)
        draw_indices = state.draw_count + np.arange(sweep_count)
        chunk = Chunk(
            warmup_fractions,
            draw_indices,
            is_traced=traces.mask_stored(draw_indices) & self.is_traced,
            is_stored=stored.mask_stored(draw_indices),
            storage_dtype=np.dtype(state.storage_dtype).type,
        )

        def advance_batch(step: RunContext, batch: ChainBatch) -> tuple[ChainBatch, Any, Any]:
            rng, cores = restore_rng(batch.rng_state), step.free_cores
            end, new_traces, blocks = self.sampler.run_chunk(rng, batch.state, chunk, cores)
            if not all(np.isfinite(array).all() for array in [end.sigma, *new_traces]):
                raise ChainError
            batch = ChainBatch(make_contiguous(end), rng.bit_generator.state)
            return batch, [{"traces": array} for array in new_traces], blocks

        results = self.context.map_items(advance_batch, state.batches)
        batches, trace_blocks, draw_blocks = zip(*results, strict=True)
        state = state._replace(
            batches=batches,
            sweep_count=state.sweep_count + sweep_count,
            traces=traces.append_draws(trace_blocks),
            stored=stored.append_draws(draw_blocks),
        )
        self.context.save_checkpoint(state)
        return state

    def _report_progress(self, state: ChainState) -> None:
        start, stop = 0, state.warmup + state.target_draws  # of this round, in sweeps
        expected = state.warmup + min(round(_EXPECTED_GROWTH * state.target_draws), state.max_draws)
        if state.error_history:
            start = state.error_history[-1][0]
            expected = stop + (stop - start) // 4
        is_fixed_length = self.schedule.draws == self.schedule.max_draws
        remainder = 0 if is_fixed_length else 1 - _ROUND_PROGRESS_FRACTION
        fractions = 1 - remainder ** (len(state.error_history) + np.arange(2))
        self.context.report_progress(
            "warm-up" if state.draw_count < 0 else "sampling",
            float(np.interp(state.sweep_count, [start, stop], fractions)),
            SweepProgress(state.sweep_count, expected),
        )


def compute_storage_budget(draw_bytes: float) -> float:
    """Return the bytes for the stored draws of all chains, given the size of one draw."""
    return float(np.clip(_EXTENDED_DRAWS * draw_bytes, _STORED_BYTES, _EXTENDED_BYTES))
