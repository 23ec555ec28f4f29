"""Find the observations that contradict the `bounds` option."""

from dataclasses import replace

import numpy as np
from scipy import special

from sidefill.core import thresholds
from sidefill.core.arrays import Array, compute_group_means
from sidefill.core.config import FitConfig
from sidefill.core.data import EXACT, Observations, Problem
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.models.capabilities import Capability
from sidefill.core.preprocessing.embedding import embed_side_information
from sidefill.core.runtime import RunContext
from sidefill.core.selection.requirements import build_default_spec, collect_capabilities

_RELATIVE_TOLERANCE = 1e-7  # of a bound, for values that were held in single precision
_ROUNDING_ERROR = 1e-14  # relative to the largest value, for a computed value near a bound of 0
_MAX_EXCESS_SDS = 3  # values are winsorized here, so that heavy-tailed noise does not shift a mean


def get_observation_bounds(observations: Observations, config: FitConfig) -> Array:
    """Return the lower and the upper bound of each observation, as (2, observations)."""
    bounds = np.array([config.get_bounds(column) for column in range(observations.shape[1])])
    return bounds[observations.columns].T


def estimate_noise_sd(context: RunContext, problem: Problem, config: FitConfig) -> float | None:
    """Fit a pilot without the bounds. Return None unless noise must explain a value outside."""
    low, high = config.get_bounds(None)
    values = problem.observations.values
    if _clips_values(config) or ((low <= values) & (values <= high)).all():
        return None
    spec = replace(build_default_spec(config), bounds=None, temperature=None, tau=None)
    problem = embed_side_information(problem)[0]
    return replace(context, seed=0).run_cached(
        lambda step: float(np.median(run_pilot(step, problem, spec).scalars["sigma"]))
    )


def mask_out_of_bounds(
    observations: Observations, config: FitConfig, noise_sd: float | None = None
) -> Array:
    """Mask the observations that are impossible if the bounds hold.

    A family clips Y itself, so no value may pass a bound. A model without families clips only the
    signal, so noise may carry a value past a bound, but not the mean of a row, column or table.
    With `noise_sd`, single values are tested too.
    """
    low, high = get_observation_bounds(observations, config)
    values, relations = observations.values, observations.relations
    rounding_error = _ROUNDING_ERROR * np.abs(values).max(initial=0)
    mask = np.zeros(len(observations), bool)
    for direction, bound in ((-1, low), (1, high)):
        excess = direction * (values - bound)
        is_beyond = excess > _RELATIVE_TOLERANCE * np.abs(bound) + rounding_error
        # A limit such as "<5" is compatible with any upper bound.
        is_beyond &= direction * relations >= EXACT
        if is_beyond.any() and not _clips_values(config):
            is_extreme = excess > thresholds.MAX_BOUND_EXCESS_SDS * (noise_sd or np.inf)
            is_beyond &= is_extreme | _mask_positive_means(observations, excess)
        mask |= is_beyond
    return mask


def _clips_values(config: FitConfig) -> bool:
    return Capability.FAMILIES in collect_capabilities(config)


def _mask_positive_means(observations: Observations, values: Array) -> Array:
    """Mask the values whose table, column or row has a mean above 0, by one-sided t tests."""
    rows, columns = (np.unique(axis, return_inverse=True)[1] for axis in observations.indices)
    group_count = rows.max() + columns.max() + 2
    degrees = len(values) - group_count + 1
    mask = np.zeros(len(values), bool)
    if degrees <= 0:
        return mask
    residuals = values - compute_group_means(columns, values)
    residuals -= compute_group_means(rows, residuals)
    sd = np.sqrt(residuals @ residuals / degrees)  # it includes any interaction, besides noise
    margin = -sd * special.stdtrit(degrees, thresholds.BOUNDS_TEST_ALPHA / (group_count + 1))
    values = np.minimum(values, _MAX_EXCESS_SDS * sd)
    for groups in (0 * rows, columns, rows):
        mask |= compute_group_means(groups, values) > margin / np.sqrt(np.bincount(groups))[groups]
    return mask
