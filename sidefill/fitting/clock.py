"""Everything in a fit that depends on time: progress reports, checkpoints and `max_seconds`."""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from sidefill.core.runtime import RunContext, StepCache, SweepProgress
from sidefill.fitting.checkpoint import Checkpoint
from sidefill.fitting.progress import ProgressReporter
from sidefill.schemas.progress import Progress
from sidefill.system.allocator import trim_heap
from sidefill.system.machine import count_usable_cores

_REPORT_INTERVAL_SECONDS = 0.05
_TRIM_INTERVAL_SECONDS = 3  # Otherwise one step's freed arrays add to the next one's peak memory.
_MAX_CHECKPOINT_TIME_FRACTION = 0.02  # of the run time
# Below either of these, the rate of progress is too noisy to extrapolate.
_MIN_ELAPSED_SECONDS = 0.5
_MIN_PROGRESS_FRACTION = 0.05
_MIN_REPORTED_SECONDS_LEFT = 0.5
_POSTPROCESSING_FRACTION = 0.07  # of the time that precedes it


class CheckpointPolicy(NamedTuple):
    save: Callable[[Checkpoint], None]
    interval_seconds: float
    resume_from: Checkpoint | None = None


class FitClock:
    def __init__(
        self,
        on_progress: ProgressReporter,
        max_seconds: float | None,
        policy: CheckpointPolicy | None,
    ) -> None:
        self._on_progress = on_progress
        self._max_seconds = max_seconds
        self._policy = policy
        checkpoint = (policy and policy.resume_from) or Checkpoint({}, 0)
        self._cache = StepCache(checkpoint.steps)
        checkpoint.steps.clear()  # so that the caller's reference does not keep the draws in memory
        self._saved_write_count = self._cache.write_count
        self._start_time = time.monotonic() - checkpoint.seconds
        self._next_report_seconds = 0.0
        self._next_trim_seconds = checkpoint.seconds + _TRIM_INTERVAL_SECONDS
        self._next_save_seconds = checkpoint.seconds + (policy.interval_seconds if policy else 0)
        self._fraction = 0.0
        self._stage = ""
        # The elapsed seconds and the sweep count when the main run first reported.
        self._sampling_start: tuple[float, int] | None = None
        self._lock = threading.Lock()

    def create_context(self, seed: int) -> RunContext:
        return RunContext(
            seed, count_usable_cores(), self._handle_progress, self._get_time_fraction, self._cache
        )

    def _get_elapsed_seconds(self) -> float:
        return time.monotonic() - self._start_time

    def _get_time_fraction(self) -> float:
        """Return the used fraction of `max_seconds`, which is 0 only if there is no limit."""
        if not self._max_seconds:
            return 0.0
        return max(self._get_elapsed_seconds() / self._max_seconds, 1e-9)

    def _handle_progress(self, stage: str, fraction: float, sweeps: SweepProgress | None) -> None:
        with self._lock:
            elapsed = self._get_elapsed_seconds()
            if sweeps and not self._sampling_start:
                self._sampling_start = elapsed, sweeps.done
            if elapsed >= self._next_report_seconds or stage != self._stage:
                self._fraction = max(self._fraction, fraction, min(self._get_time_fraction(), 1))
                seconds_left = self._estimate_seconds_left(elapsed, sweeps)
                self._on_progress(
                    Progress(stage=stage, fraction=self._fraction, seconds_left=seconds_left)
                )
                self._next_report_seconds = elapsed + _REPORT_INTERVAL_SECONDS
                self._stage = stage
            if elapsed >= self._next_trim_seconds:
                trim_heap()
                self._next_trim_seconds = elapsed + _TRIM_INTERVAL_SECONDS
            if self._policy and elapsed >= self._next_save_seconds:
                self._save_checkpoint(self._policy, elapsed)

    def _save_checkpoint(self, policy: CheckpointPolicy, elapsed: float) -> None:
        """Save only new work, or a job that always crashes in one step would retry forever."""
        if self._cache.write_count > self._saved_write_count:
            self._saved_write_count = self._cache.write_count
            policy.save(Checkpoint(self._cache.copy(), elapsed))
            min_interval = (self._get_elapsed_seconds() - elapsed) / _MAX_CHECKPOINT_TIME_FRACTION
            self._next_save_seconds = elapsed + max(policy.interval_seconds, min_interval)

    def _estimate_seconds_left(self, elapsed: float, sweeps: SweepProgress | None) -> float | None:
        """Extrapolate from the main run's sweep rate, or before that from the fraction done."""
        if elapsed < _MIN_ELAPSED_SECONDS or self._fraction < _MIN_PROGRESS_FRACTION:
            return None
        seconds_left = elapsed * (1 - self._fraction) / self._fraction
        if sweeps and self._sampling_start:
            sampling_seconds = elapsed - self._sampling_start[0]
            sweep_count = sweeps.done - self._sampling_start[1]
            if sweep_count > 0 and sampling_seconds >= _MIN_ELAPSED_SECONDS / 2:
                seconds_left = (sweeps.expected - sweeps.done) * sampling_seconds / sweep_count
                seconds_left += _POSTPROCESSING_FRACTION * elapsed
        if self._max_seconds:
            seconds_left = min(seconds_left, self._max_seconds - elapsed)
        return seconds_left if seconds_left >= _MIN_REPORTED_SECONDS_LEFT else None
