"""Convert Y to intervals on the link scale, and standardize them."""

from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, iterate_blocks
from sidefill.core.data import Observations
from sidefill.core.families import truncated_normal
from sidefill.core.families.links import Links, generate_golden_sequence
from sidefill.core.runtime import RunContext

_UNIT_NOISE_SCALE = 1.5  # where the scale is unidentified: about as much signal as noise
_EM_ITERATIONS = 25
_MAX_INTERVALS_PER_FAMILY = 2000
_MAX_DOUBLE_PRECISION_INTERVALS = 10_000_000  # Lower precision saves 12 or 14 bytes for each.
_MAX_SAMPLE_SIZE = 4_000_000  # from which the centers and the scales are estimated


class CensoredIntervals(NamedTuple):
    """The observations that are intervals on the link scale, instead of points."""

    indices: Array  # (intervals,) among the observations
    low: Array  # (intervals,) standardized, and possibly infinite
    high: Array


class StandardizedValues(NamedTuple):
    """z = center + scale · value."""

    values: Array  # (observations,). For an interval, its point nearest to the center
    intervals: CensoredIntervals
    center: Array  # (families,)
    scale: Array  # (families,)


def standardize_observations(
    observations: Observations,
    links: Links,
    *,
    intercept: bool,
    standardize: bool,
    offsets: Array | float = 0,
    context: RunContext | None = None,
) -> StandardizedValues:
    offsets = np.broadcast_to(offsets, len(observations))
    selector = _select_sample(observations, links)
    sample = observations.select_subset(selector)
    center, scale = _fit_families(sample, links, offsets[selector], intercept)
    if not (standardize or links.are_separate):
        scale = np.ones(1)
    is_large = standardize and len(observations) > _MAX_DOUBLE_PRECISION_INTERVALS
    values, bound_dtype = np.empty(len(observations)), np.float32 if is_large else np.float64

    def standardize_block(_: RunContext, block: slice) -> CensoredIntervals:
        subset = observations.select_subset(block)
        families = links.get_family_indices(subset.columns) if links.are_separate else 0
        low, high = (end - offsets[block] for end in links.compute_intervals(subset))
        indices = np.flatnonzero(low < high)
        low, high = ((end - center[families]) / scale[families] for end in (low, high))
        values[block] = np.clip(0, low, high)
        bounds = (end[indices].astype(bound_dtype) for end in (low, high))
        return CensoredIntervals((block.start + indices).astype(np.int32), *bounds)

    blocks = list(iterate_blocks(len(values))) or [slice(0, 0)]
    parts = (context or RunContext()).map_items(standardize_block, blocks)
    intervals = CensoredIntervals._make(map(np.concatenate, zip(*parts, strict=True)))
    if is_large and len(intervals.indices) > _MAX_DOUBLE_PRECISION_INTERVALS:
        # A sweep then works on a copy, in which an interval's point is only an initial value.
        values = values.astype(np.float16 if len(intervals.indices) == len(values) else np.float32)
    return StandardizedValues(values, intervals, center, scale)


def _select_sample(observations: Observations, links: Links) -> Array | slice:
    """Select all observations, or an equal part of _MAX_SAMPLE_SIZE from each family."""
    if len(observations) <= _MAX_SAMPLE_SIZE:
        return slice(None)
    column_counts = observations.entity_counts[1]
    families = links.get_family_indices(np.arange(len(column_counts)))
    max_count = max(_MAX_SAMPLE_SIZE / len(links.families), _MAX_INTERVALS_PER_FAMILY)
    fractions = max_count / np.maximum(np.bincount(families, column_counts), 1)[families]
    is_sampled = np.empty(len(observations), bool)
    for block in iterate_blocks(len(observations)):
        uniforms = generate_golden_sequence(block.stop - block.start, block.start)
        is_sampled[block] = uniforms < fractions[observations.columns[block]]
    return is_sampled


def _fit_families(
    observations: Observations, links: Links, offsets: Array, intercept: bool
) -> tuple[Array, Array]:
    """Return each family's center and scale."""
    low, high = (end - offsets for end in links.compute_intervals(observations))
    family_indices = links.get_family_indices(observations.columns)
    center, scale = _fit_normals(low, high, family_indices, links, intercept)
    if links.are_separate:
        # The first family, for unobserved columns, is fitted to the whole table.
        pooled = Links(links.families[:1])
        intervals = pooled.compute_intervals(observations)
        center[:1], scale[:1] = _fit_normals(*intervals, 0 * family_indices, pooled, intercept)
    return center, scale


def _fit_normals(
    low: Array, high: Array, groups: Array, links: Links, intercept: bool
) -> tuple[Array, Array]:
    """Fit the mean and sd of a normal to each family's intervals, by EM."""
    families = links.families

    def sum_by_family(indices: Array, values: Array | None = None) -> Array:
        return np.bincount(indices, values, len(families))

    counts = np.maximum(sum_by_family(groups), 1)
    endpoints = np.nan_to_num(np.where(np.isfinite(low), low, high), posinf=0, neginf=0)
    center = sum_by_family(groups, endpoints) / counts * intercept
    scale = np.sqrt(sum_by_family(groups, (endpoints - center[groups]) ** 2) / counts)
    # Constant values suggest a scale only if the link scale is in Y's units.
    has_units = np.array([family.keeps_units for family in families]) & (center != 0)
    scale = np.where(scale > 1e-14 * np.abs(center), scale, np.where(has_units, np.abs(center), 1))
    if (low == high).all():
        return center, scale

    is_fixed = np.array([family.has_unit_noise for family in families])
    is_discrete = np.array([len(family.discrete_values) > 0 for family in families])
    scale = np.where(is_fixed, _UNIT_NOISE_SCALE, np.maximum(scale, is_discrete))
    is_sampled = generate_golden_sequence(len(low)) * counts[groups] < _MAX_INTERVALS_PER_FAMILY
    counts = np.maximum(sum_by_family(groups[is_sampled]), 1)
    # Points enter through the sufficient statistics of their initial z-scores.
    is_point, is_interval = is_sampled & (low == high), is_sampled & (low < high)
    initial_center, initial_scale = center, scale
    scores = ((low - center[groups]) / scale[groups])[is_point]
    point_count, total, squares = (sum_by_family(groups[is_point], scores**k) for k in range(3))
    low, high, groups = low[is_interval], high[is_interval], groups[is_interval]
    for _ in range(_EM_ITERATIONS):
        a, b = ((end - center[groups]) / scale[groups] for end in (low, high))
        moments = truncated_normal.compute_moments(a, b)
        first, second = (sum_by_family(groups, moment) for moment in moments)
        # A point's current z-score is offset + ratio · its initial one.
        offset, ratio = (initial_center - center) / scale, initial_scale / scale
        first = first + offset * point_count + ratio * total
        second = second + offset**2 * point_count + 2 * offset * ratio * total + ratio**2 * squares
        shift = first / counts * intercept
        center = center + scale * shift
        # Clipped, so that constant values cannot shrink the scale to 0.
        factor = np.sqrt(np.clip(second / counts - shift**2, 0.95, 4))
        scale = np.where(is_fixed, scale, scale * factor)
    # If the only cutpoint is at 0, rescaling the signal keeps every cell on its side of it.
    return center * (not is_fixed.all()), scale
