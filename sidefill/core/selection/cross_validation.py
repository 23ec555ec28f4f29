"""Select τ and λ from a grid around their learned values, on held-out observations."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sidefill.core import thresholds
from sidefill.core.config import ModelSpec
from sidefill.core.data import Problem
from sidefill.core.mcmc.pilot import can_run_pilots_in_parallel, run_pilot
from sidefill.core.runtime import RunContext
from sidefill.core.selection.holdout import make_folds
from sidefill.core.selection.scoring import HoldoutPredictions
from sidefill.errors import InputError

_TAU_FACTORS = (0.1, 0.3, 1, 3, 10)
_TEMPERATURE_FACTORS = (0.5, 1, 2)


@dataclass(frozen=True)
class GridPoint:
    tau: float
    temperature: float
    rmse: float
    log_score: float


def cross_validate(context: RunContext, problem: Problem, spec: ModelSpec) -> list[GridPoint]:
    if not (folds := make_folds(context.create_rng(), problem)):
        raise InputError(
            f"tuning='cross_validation' requires at least {thresholds.MIN_CELLS_FOR_HOLDOUT} "
            "observed cells. Remove tuning.",
            code="unsupported_data",
        )
    observation_count = len(problem.observations)

    def build_grid(step: RunContext) -> list[tuple[float, float]]:
        sigma, tau = map(np.median, run_pilot(step, problem, spec).scalars.values())
        taus = tau * np.array([1] if spec.tau else _TAU_FACTORS)
        temperatures = observation_count / (2 * sigma**2) * np.array(_TEMPERATURE_FACTORS)
        return list(product(taus, [spec.temperature] if spec.temperature else temperatures))

    def score_point(step: RunContext, tau: float, temperature: float) -> GridPoint:
        parts = []
        for index, (training, held_out, _) in enumerate(folds):
            # λ scales with the number of observations, so that each keeps its weight.
            fraction = len(training.observations) / observation_count
            fold_spec = replace(spec, tau=tau, temperature=temperature * fraction)
            pilot = run_pilot(step.create_step(str(index)), training, fold_spec)
            parts.append(HoldoutPredictions.from_predictive(pilot, held_out))
        predictions = HoldoutPredictions.from_parts(parts)
        return GridPoint(tau, temperature, predictions.rmse, predictions.log_score)

    def score_point_once(shared: RunContext, index: int) -> GridPoint:
        point_context = shared.create_step(str(index), index / len(grid), index / len(grid))
        return point_context.run_cached(lambda step: score_point(step, *grid[index]))

    grid = context.create_step("learned").run_cached(build_grid)
    return context.map_items(
        score_point_once, range(len(grid)), parallel=can_run_pilots_in_parallel(problem)
    )
