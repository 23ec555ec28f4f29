"""The runtime of a fit's steps: random numbers, threads, progress, deadlines and checkpoints."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from enum import Enum
from threading import Event
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator


class SweepProgress(NamedTuple):
    """Sweeps per chain of the main run."""

    done: int
    expected: int


ProgressCallback = Callable[[str, float, SweepProgress | None], None]
"""Receives the stage and the fraction done, from any thread. It may raise to cancel the fit."""


class Deadline(float, Enum):
    """The fraction of `max_seconds` at which each stage ends."""

    SELECTION = 0.4
    ADAPTATION = 0.55
    SAMPLING = 0.9


class _DeadlineError(Exception):
    pass


class StepCache(dict[str, Any]):
    """Maps a step's name to its result or state. Values are serializable and never mutated."""

    write_count = 0


@dataclass(frozen=True)
class RunContext:
    """The context of one step of a fit.

    A step's generator depends only on `seed` and `name`, so steps may run in any order, on any
    thread, or be loaded from `checkpoint`.
    """

    seed: int = 0
    cores: int = 1
    on_progress: ProgressCallback = lambda *_: None
    get_time_fraction: Callable[[], float] = lambda: 0.0  # of max_seconds, or 0 if that is unset
    checkpoint: StepCache = field(default_factory=StepCache)
    name: str = ""  # the path of nested step names
    progress_range: tuple[float, float] = (0.0, 1.0)  # within the whole fit's progress
    stage: str | None = None  # overrides the stage that nested steps report
    deadline: float = np.inf  # the time fraction after which `report_progress` aborts the step
    count_active_steps: Callable[[], int] = lambda: 1  # that currently share `cores`

    def create_step(
        self, name: str, start: float = 0, stop: float = 0, stage: str | None = None
    ) -> Self:
        """Return a nested step, which covers `start` to `stop` of this step's progress."""
        return replace(
            self,
            name=f"{self.name}/{name}",
            progress_range=(self._scale_progress(start), self._scale_progress(stop)),
            stage=self.stage or stage,
        )

    @property
    def free_cores(self) -> int:
        return max(self.cores // self.count_active_steps(), 1)

    def create_rng(self) -> Generator:
        return np.random.default_rng([self.seed, *self.name.encode()])

    def report_progress(
        self, stage: str, fraction: float = 0, sweeps: SweepProgress | None = None
    ) -> None:
        self.on_progress(
            self.stage or stage, self._scale_progress(fraction), None if self.stage else sweeps
        )
        if self.get_time_fraction() > self.deadline:
            raise _DeadlineError

    def load_checkpoint[T](self, default: T) -> T:
        return self.checkpoint.get(self.name, default)

    def save_checkpoint(self, value: object) -> None:
        """Save `value` for this step, and delete the checkpoints of its nested steps."""
        self.checkpoint[self.name] = value
        self.checkpoint.write_count += 1
        for name in list(self.checkpoint):
            if name.startswith(f"{self.name}/"):
                del self.checkpoint[name]

    def run_cached[T](self, function: Callable[[Self], T]) -> T:
        if self.name not in self.checkpoint:
            self.save_checkpoint(function(self.create_step("work", 0, 1)))
        return self.checkpoint[self.name]

    def run_optional[T, U](self, function: Callable[[Self], T], default: U) -> T | U:
        """Like `run_cached`, but return `default` if the selection deadline passes first."""
        try:
            return replace(self, deadline=Deadline.SELECTION).run_cached(function)
        except _DeadlineError:
            return default

    def run_pair[T, U](
        self, first: Callable[[Self], T], second: Callable[[Self], U], *, parallel: bool
    ) -> tuple[T, U]:
        functions: list[Callable[[Self], Any]] = [first, second]
        results = self.map_items(lambda step, run: run(step), functions, parallel=parallel)
        return results[0], results[1]

    def map_items[T, U](
        self, function: Callable[[Self, T], U], items: Sequence[T], *, parallel: bool = True
    ) -> list[U]:
        """Apply `function` to each item, in threads if `parallel`.

        Running items share the cores. The first error cancels the other items.
        """
        thread_count = min(self.free_cores, len(items))
        if not parallel or thread_count <= 1:
            return [function(self, item) for item in items]
        cancelled = Event()
        pending_count = len(items)

        def on_progress(stage: str, fraction: float, sweeps: SweepProgress | None) -> None:
            if cancelled.is_set():
                raise CancelledError
            self.on_progress(stage, fraction, sweeps)

        def count_active_steps() -> int:
            return self.count_active_steps() * max(min(pending_count, thread_count), 1)

        step = replace(self, count_active_steps=count_active_steps, on_progress=on_progress)
        pool = ThreadPoolExecutor(thread_count)
        try:
            # Context variables hold numpy's error state.
            futures = [pool.submit(copy_context().run, function, step, item) for item in items]
            for future in as_completed(futures):
                future.result()
                pending_count -= 1
            return [future.result() for future in futures]
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)

    def _scale_progress(self, fraction: float) -> float:
        start, stop = self.progress_range
        return start + fraction * (stop - start)


def restore_rng(state: Any) -> Generator:
    """Rebuild a generator from its `bit_generator.state`."""
    rng = np.random.default_rng(0)
    rng.bit_generator.state = state
    return rng
