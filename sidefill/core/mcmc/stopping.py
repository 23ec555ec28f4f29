"""The stopping rule: how many draws the next round adds, if any.

In trials, stopping once the error cannot reach its tolerance within the budget shortened runs that
never converge by up to 60%, and stopping once it no longer falls by up to 85%. Extra draws for
effects and noise made them converge in seven of eight real fits.
"""

import math

from sidefill.core import thresholds
from sidefill.core.mcmc.chunks import ChainState
from sidefill.core.mcmc.convergence import Convergence
from sidefill.core.mcmc.monte_carlo_error import MonteCarloError

_MIN_GROWTH, _MAX_GROWTH = 1.5, 2.5  # of the draw count per round
_SAFETY_FACTOR = 1.25  # on the predicted draw count, so that the next round is usually the last
_LARGE_ERROR_RATIO = 1.7  # which exceeds 1 by more than the error estimate's own error
_STALLED_REDUCTION = 0.9  # of the error after doubling the sweeps, where 0.7 is expected


def count_additional_draws(
    state: ChainState, convergence: Convergence, optional_draws: int, chains: int
) -> int:
    """Extrapolate by error ∝ 1 / √draws. Optional quantities get draws only if those are cheap."""

    def predict_draws(error: MonteCarloError) -> float:
        return state.draw_count * max(_SAFETY_FACTOR * error.ratio**2, _MIN_GROWTH)

    error, stored, max_draws = convergence.required_error, state.stored, state.max_draws
    if convergence.converged:
        predictions = (predict_draws(convergence.errors[kind]) for kind in convergence.unconverged)
        affordable = (count for count in predictions if count <= optional_draws)
        target = max(affordable, default=state.draw_count)
    elif _has_stalled(state, error.ratio) or _is_limit_unreachable(state, error.ratio, chains):
        return 0
    else:
        target = min(predict_draws(error), _MAX_GROWTH * state.draw_count)
    target = min(round(target), max_draws)
    # Thinning must leave the draws that convergence needs, which can triple a run's length. So the
    # buffer is only filled if that should suffice, or if the longer run is unaffordable.
    stride, full_count = stored.compute_stride(target), stored.stride * stored.capacity
    min_target = stride * min(math.ceil(thresholds.MIN_STORED_DRAWS / chains), stored.capacity)
    if stride > stored.stride and target < min_target:
        is_sufficient = state.draw_count * error.ratio**2 <= full_count
        target = full_count if is_sufficient or min_target > max_draws else min_target
    return target - state.draw_count


def _has_stalled(state: ChainState, ratio: float) -> bool:
    """Return whether the error is large, and has hardly fallen since half the sweep count."""
    previous = [error for sweeps, error in state.error_history if 2 * sweeps <= state.sweep_count]
    # The first rounds cannot show a stall, because chains need them to traverse the posterior.
    return len(previous) > 2 and ratio > max(_STALLED_REDUCTION * previous[-1], _LARGE_ERROR_RATIO)


def _is_limit_unreachable(state: ChainState, ratio: float, chains: int) -> bool:
    # A buffer with too few draws is at its best once their error is that of independent draws.
    best_ratio = (thresholds.MIN_STORED_DRAWS / (chains * state.stored.capacity)) ** 0.5
    if ratio <= best_ratio or math.isinf(ratio):
        return True
    # The first round's error is not extrapolated, because it may include the initial transient.
    final_ratio = ratio * (state.draw_count / state.max_draws) ** 0.5
    return bool(state.error_history) and final_ratio > _SAFETY_FACTOR


def start_next_round(
    state: ChainState, additional_draws: int, error: MonteCarloError, is_timed: bool
) -> ChainState:
    if error.is_drift and error.ratio > _LARGE_ERROR_RATIO:
        # Warm-up was far too short, so the first half of the draws becomes warm-up. A nearly
        # noiseless table converged in 420 draws with this, and not in 22,000 without it.
        stride = math.lcm(state.traces.stride, state.stored.stride)
        discarded = state.draw_count // 2 // stride * stride
        state = state._replace(
            warmup=state.warmup + discarded,
            max_draws=state.max_draws - discarded,
            traces=state.traces.discard_before(discarded),
            stored=state.stored.discard_before(discarded),
        )
    target_draws = state.draw_count + additional_draws
    return state._replace(
        target_draws=target_draws,
        error_history=(*state.error_history, (state.sweep_count, error.ratio)),
        # Thinning here frees memory before the round allocates more.
        stored=state.stored if is_timed else state.stored.thin_to_fit(target_draws),
    )
