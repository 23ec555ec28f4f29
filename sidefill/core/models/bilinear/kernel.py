"""Runs of MALA or LMC steps, with step-size adaptation during warm-up."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.models.bilinear import lmc, mala
from sidefill.core.models.bilinear.langevin import LangevinState, Target
from sidefill.core.models.divergence import ChainError
from sidefill.core.models.interface import StepStatistics

_TARGET_ACCEPTANCE = 0.57
_LMC_STEP_FRACTION = 0.25  # of MALA's adapted step size, to limit the bias
_MAX_RESTARTS = 20


class KernelState(NamedTuple):
    """Shared by a batch of chains."""

    step_size: float  # MALA's, if it is adapted
    adaptation_count: int = 0
    step_count: int = 0  # after warm-up
    acceptance_sum: float = 0  # over those steps, of the chains' mean acceptance probability


@dataclass(frozen=True)
class LangevinKernel:
    is_adjusted: bool  # MALA if true, and otherwise LMC
    is_adaptive: bool  # false if the user set step_size
    crank_nicolson: bool

    def run_steps(
        self,
        rng: Generator,
        state: LangevinState,
        target: Target,
        kernel_state: KernelState,
        step_count: int,
        is_warmup: bool,
    ) -> tuple[LangevinState, KernelState]:
        # LMC also adapts by MALA steps, whose acceptance rate shows how large a step is stable.
        adapts = is_warmup and self.is_adaptive
        if self.is_adjusted or adapts:
            acceptance_sum = 0.0
            for _ in range(step_count):
                step_size = kernel_state.step_size
                state, info = mala.step(rng, state, target, step_size, self.crank_nicolson)
                acceptance = float(info.acceptance_probability.mean())
                acceptance_sum += acceptance
                if adapts:
                    kernel_state = self._adapt_step_size(kernel_state, acceptance)
        else:
            state, kernel_state, acceptance_sum = self._run_lmc(
                rng, state, target, kernel_state, step_count
            )
        if is_warmup:
            return state, kernel_state
        return state, kernel_state._replace(
            step_count=kernel_state.step_count + step_count,
            acceptance_sum=kernel_state.acceptance_sum + acceptance_sum,
        )

    def summarize_steps(self, kernel_states: Iterable[KernelState]) -> StepStatistics | None:
        if not (used := [state for state in kernel_states if state.step_count]):
            return None
        step_count = sum(state.step_count for state in used)
        return StepStatistics(
            acceptance_rate=sum(state.acceptance_sum for state in used) / step_count,
            step_size=float(np.median([self._get_step_size(state) for state in used])),
        )

    def _get_step_size(self, kernel_state: KernelState) -> float:
        """Return the step size after warm-up."""
        is_reduced = self.is_adaptive and not self.is_adjusted
        return kernel_state.step_size * (_LMC_STEP_FRACTION if is_reduced else 1)

    def _run_lmc(
        self,
        rng: Generator,
        start: LangevinState,
        target: Target,
        kernel_state: KernelState,
        step_count: int,
    ) -> tuple[LangevinState, KernelState, float]:
        """After a divergence, an adaptive kernel restarts with half the step size."""
        for _ in range(_MAX_RESTARTS if self.is_adaptive else 1):
            state, step_size = start, self._get_step_size(kernel_state)
            acceptance_sum = 0.0
            for _ in range(step_count):
                state, info = lmc.step(rng, state, target, step_size, self.crank_nicolson)
                if info.is_divergent.any():
                    break
                acceptance_sum += float(info.acceptance_probability.mean())
            else:
                return state, kernel_state, acceptance_sum
            kernel_state = kernel_state._replace(step_size=kernel_state.step_size / 2)
        raise ChainError(f"A chain diverged at step size {step_size:.3g}.")

    def _adapt_step_size(self, kernel_state: KernelState, acceptance: float) -> KernelState:
        """One Robbins–Monro update of the log step size."""
        count = kernel_state.adaptation_count + 1
        gain = max(count**-0.5, 0.05)
        step_size = kernel_state.step_size * float(np.exp(gain * (acceptance - _TARGET_ACCEPTANCE)))
        return KernelState(min(step_size, 2.0) if self.crank_nicolson else step_size, count)
