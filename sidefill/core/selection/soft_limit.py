"""Treat missing values as censored at a soft detection limit that is estimated from the data.

On the link scale, a value z is missing if z + sε < c for a standard normal ε, and otherwise with
probability π. A missing value is therefore censored at c, with additional noise of sd s. EM
estimates c, s and π between pilot fits. An upper limit is a lower limit of -z.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import AT_LEAST, AT_MOST, Observations, Problem
from sidefill.core.families.interface import Family
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.predictive import Predictive
from sidefill.core.runtime import Deadline, RunContext
from sidefill.errors import InputError

_MAX_CELLS = 10_000_000
_EM_ITERATIONS = 5
_MAX_LIKELIHOOD_CELLS = 20_000
_SOFTNESS_GRID = np.geomspace(0.1, 4, 12)  # s, in noise sds
_DROPOUT_GRID = np.array([1e-4, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3])  # π


class _SoftLimit(NamedTuple):
    value: float  # c, in Y's units
    softness: float  # s, in noise sds
    is_censored: Array  # for each missing cell, whether censoring is likelier than random dropout


def require_soft_limit_capacity(config: FitConfig, cell_count: int) -> None:
    if config.gaps != "random" and cell_count > _MAX_CELLS:
        raise InputError(
            f"gaps={config.gaps!r} fits every missing cell as an observation, for up to "
            f"{_MAX_CELLS:,} cells, and y has {cell_count:,}. Remove gaps.",
            code="unsupported_data",
        )


def fit_soft_limits(
    context: RunContext,
    problem: Problem,
    input_observations: Observations,
    spec: ModelSpec,
    is_lower_limit: bool,
) -> Observations:
    """Return the missing cells that are probably censored, as censored observations.

    A cell in `input_observations` is not missing, even if `problem` omits it as an outlier.
    A column without observations has no limit.
    """
    observations = problem.observations
    is_missing = np.ones(observations.shape, bool)
    is_missing[input_observations.indices] = False
    is_missing[observations.indices] = False
    is_missing[:, observations.entity_counts[1] == 0] = False
    missing = Observations.from_matrix(np.where(is_missing, 0.0, np.nan))

    def run_iteration(step: RunContext, limits: Observations, is_initial: bool) -> Observations:
        pilot = run_pilot(step, add_soft_limits(problem, limits), spec)
        normalized = observations.normalize_weights(observations)
        return _censor_missing(pilot, normalized, missing, 1 if is_lower_limit else -1, is_initial)

    limits = missing.select_subset(slice(0))
    for iteration in range(_EM_ITERATIONS if len(missing) else 0):
        if iteration and context.get_time_fraction() > Deadline.ADAPTATION:
            break
        progress = iteration / _EM_ITERATIONS, (iteration + 1) / _EM_ITERATIONS
        step = context.create_step(str(iteration), *progress)
        limits = step.run_cached(partial(run_iteration, limits=limits, is_initial=iteration == 0))
    return limits


def add_soft_limits(problem: Problem, limits: Observations) -> Problem:
    if not len(limits):
        return problem
    observations = problem.observations.normalize_weights(problem.observations)
    merged = observations.merge_with(replace(limits, limit_sharpness=None))
    return replace(problem, observations=merged, has_relative_weights=True)


def _censor_missing(
    pilot: Predictive,
    observations: Observations,
    missing: Observations,
    sign: int,
    is_initial: bool,
) -> Observations:
    """Estimate a limit for each scale. `sign` is 1 for a lower limit and -1 for an upper one."""
    observed_mean, _, _ = _compute_link_moments(pilot, observations)
    intervals = pilot.links.extend_tails().compute_intervals(observations)
    observed_z = sign * observed_mean.clip(*intervals)
    observed_families = pilot.links.get_family_indices(observations.columns)
    missing_mean, signal_variance, noise_variance = _compute_link_moments(pilot, missing)

    values, sharpness = np.empty((2, len(missing)))
    is_censored = np.empty(len(missing), bool)
    for family_index, indices in iterate_groups(pilot.links.get_family_indices(missing.columns)):
        limit = _estimate_limit(
            pilot.links.families[family_index],
            observed_z[observed_families == family_index],
            missing_mean=sign * missing_mean[indices],
            missing_sd=np.sqrt(noise_variance[indices] + signal_variance[indices]),
            noise_sd=noise_variance[indices].mean() ** 0.5,
            sign=sign,
            is_initial=is_initial,
        )
        values[indices] = limit.value
        sharpness[indices] = 1 / (1 + limit.softness**2)
        is_censored[indices] = limit.is_censored
    relations = np.full(len(missing), AT_MOST if sign > 0 else AT_LEAST, np.int8)
    limits = replace(
        missing, values=values, censored=relations, weights=sharpness, limit_sharpness=sharpness
    )
    return limits.select_subset(is_censored)


def _compute_link_moments(predictive: Predictive, observations: Observations) -> Array:
    """Return 3 × cells: the signal's mean, the signal's variance and the noise variance."""
    moments = np.empty((3, len(observations)))
    for indices, cells in predictive.iterate_observations(observations):
        moments[:, indices] = cells.draws.mean(axis=1), cells.draws.var(axis=1), cells.variance
    return moments


def _estimate_limit(
    family: Family,
    observed_z: Array,
    *,
    missing_mean: Array,
    missing_sd: Array,
    noise_sd: float,
    sign: int,
    is_initial: bool,
) -> _SoftLimit:
    """Maximize the likelihood of the missingness mask over a grid of c, s and π.

    An observed cell contributes (1 − π) Φ((z − c) / s). A missing cell with mean μ and sd σ
    contributes π + (1 − π) Φ((c − μ) / √(σ² + s²)).
    """
    missing_count = len(missing_mean)
    cell_count = len(observed_z) + missing_count
    max_quantile = min(2 * missing_count / cell_count + 0.05, 0.9)
    grid = np.append(
        np.quantile(observed_z, np.linspace(0, max_quantile, 25)),
        observed_z.min() - noise_sd * np.array([0.25, 0.5, 1]),
    )
    values = np.unique(family.invert_link(sign * grid))
    cutpoints = sign * family.compute_cutpoint(values, inclusive=sign > 0)
    is_finite = np.isfinite(cutpoints)
    if not is_finite.any():
        return _SoftLimit(0.0, 1.0, np.zeros(missing_count, bool))
    values, cutpoints = values[is_finite], cutpoints[is_finite]
    if is_initial:
        # The first pilot ignores missingness and is biased, so start with every cell censored.
        index = int(np.abs(cutpoints - np.quantile(observed_z, max_quantile / 4)).argmin())
        return _SoftLimit(values[index], 1.0, np.ones(missing_count, bool))

    def compute_censoring_probability(cutpoint: Array, softness: float, stride: int) -> Array:
        sd = np.hypot(missing_sd[::stride], softness * noise_sd)
        return special.ndtr((cutpoint - missing_mean[::stride]) / sd)

    stride = math.ceil(cell_count / _MAX_LIKELIHOOD_CELLS)
    sampled_z = observed_z[::stride]
    optima = []
    for softness in _SOFTNESS_GRID:
        margins = (sampled_z - cutpoints[:, None]) / (softness * noise_sd)
        log_detection = special.log_ndtr(margins).sum(axis=1)
        censoring = compute_censoring_probability(cutpoints[:, None], softness, stride)
        for dropout in _DROPOUT_GRID:
            log_likelihood = (
                log_detection
                + len(sampled_z) * np.log1p(-dropout)
                + np.log(dropout + (1 - dropout) * censoring).sum(axis=1)
            )
            optima.append((log_likelihood.max(), int(log_likelihood.argmax()), softness, dropout))
    _, index, softness, dropout = max(optima)
    censoring = compute_censoring_probability(cutpoints[index], softness, 1)
    return _SoftLimit(values[index], softness, (1 - dropout) * censoring > dropout)
