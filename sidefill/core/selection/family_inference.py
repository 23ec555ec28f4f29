"""Infer the families and the limits that a table's or a column's values suggest."""

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Bounds
from sidefill.core.data import Observations
from sidefill.core.families.interface import Plausibility
from sidefill.core.families.profile import ValueProfile
from sidefill.core.families.registry import FAMILIES

_TIER_MINIMA = (Plausibility.CERTAIN, Plausibility.STRONG, Plausibility.POSSIBLE)


def infer_families(
    observations: Observations, *, is_ordinal: bool = False, is_rounded: bool = False
) -> list[str]:
    """Return the families in the highest tier of plausibility, the most plausible first."""
    profile = ValueProfile(observations, is_ordinal, is_rounded)
    scores = {name: family.assess_plausibility(profile) for name, family in FAMILIES.items()}
    min_score = next(score for score in _TIER_MINIMA if score <= max(scores.values()))
    return sorted((name for name in scores if scores[name] >= min_score), key=lambda n: -scores[n])


def infer_rate_family(observations: Observations) -> str:
    """Return a family that takes an exposure: a discrete one if it supports all the values."""
    families = [
        family
        for family in FAMILIES.values()
        if family.has_log_link
        and (not family.is_discrete or family.mask_supported(observations).all())
    ]
    return max(families, key=lambda family: family.is_discrete).name


def find_boundary_masses(observations: Observations) -> Bounds:
    """Return the minimum and the maximum, each only if far more frequent than its neighbors."""
    levels, counts = ValueProfile(observations).exact_histogram
    limits = [-np.inf, np.inf]
    if len(levels) <= 4:
        return limits[0], limits[1]
    for end, direction in enumerate((1, -1)):
        is_censored = (observations.relations * direction < 0).any()  # then the limits are known
        is_count_mode = end == 0 and levels[0] == 1 and not (levels % 1).any()
        end_count, *neighbor_counts = counts[::direction][:4].tolist()
        min_count = max(4, len(observations) / 100, 3 * max(neighbor_counts))
        if end_count >= min_count and not (is_censored or is_count_mode):
            limits[end] = float(levels[::direction][0])
    return limits[0], limits[1]


def infer_natural_range(observations: Observations, is_proportion: bool) -> Bounds:
    """Return the natural limits, 0 and 1 or 100, that the values approach without passing.

    A proportion needs only one value within reach. Other values must be denser there than a tail.
    """
    y, sd = observations.values, observations.values.std()
    if y.min() < 0:
        return -np.inf, np.inf
    high = 1.0 if y.max() <= 1 else 100.0 if y.max() <= 100 else np.inf
    max_distance = thresholds.MAX_BOUND_DISTANCE_SDS * sd if is_proportion else sd / 2
    min_count = 1 if is_proportion else thresholds.MIN_VALUES_NEAR_BOUND
    has_floor, has_ceiling = (
        np.count_nonzero(np.abs(y - limit) <= max_distance) >= min_count for limit in (0, high)
    )
    return 0.0 if has_floor else -np.inf, high if has_ceiling else np.inf


def has_lone_negatives(observations: Observations) -> bool:
    """Whether only a few negative values keep these from being counts or skewed amounts."""
    count, negative_count = len(observations), np.count_nonzero(observations.values < 0)
    if not 0 < negative_count <= min(count / 20, max(count / 500, 2)):
        return False
    nonnegative = observations.select_subset(observations.values >= 0)
    family = FAMILIES[infer_families(nonnegative)[0]]
    if family.is_binary or family.is_count:
        return True
    return family.has_log_link and ValueProfile(nonnegative).skewness > 1.5
