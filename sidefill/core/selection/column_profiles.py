"""Whether a table's columns are alike in family and in scale."""

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array, Bounds
from sidefill.core.data import EXACT, Observations, Problem
from sidefill.core.families.registry import FAMILIES
from sidefill.core.selection.family_inference import infer_families


class ColumnProfiles:
    def __init__(self, problem: Problem, boundary_masses: Bounds) -> None:
        """`boundary_masses` are those of the whole table."""
        observations = problem.observations
        self._boundary_masses = boundary_masses
        self._is_ordinal = np.zeros(observations.shape[1], bool)
        if problem.is_ordinal is not None:
            self._is_ordinal = problem.is_ordinal
        is_all_ordinal = bool(self._is_ordinal[observations.columns].all())
        self.table_families = infer_families(observations, is_ordinal=is_all_ordinal)
        self.subsets = observations.split_by_column()  # the observations of each column
        self._column_families: dict[int, list[str]] = {}
        self._table_family = FAMILIES[self.table_families[0]]
        is_partly_ordinal = bool(self._is_ordinal.any()) and not is_all_ordinal
        self.are_mixed = is_partly_ordinal or self._do_families_differ(observations.values)

    def get_families(self, column: int) -> list[str]:
        if self._table_family.is_discrete and not self.are_mixed:
            return self.table_families[:1]
        return self._get_column_families(column)

    def compute_sd_ratio(self) -> float:
        """Return a lower confidence bound on the ratio of the largest column sd to the smallest."""
        max_sd, min_sd = 0.0, np.inf
        for subset in self.subsets.values():
            degrees = len(subset) - 1
            if degrees < 2:
                continue
            # 2.5 standard errors of a log sd.
            sd, margin = float(subset.values.std(ddof=1)), np.exp(2.5 / (2 * degrees) ** 0.5)
            max_sd = max(max_sd, sd / margin)
            if self._is_heavily_censored(subset):
                has_range = np.sum(~self._mask_at_limit(subset)) >= thresholds.MIN_COLUMN_VALUES
                sd = 3 * np.ptp(subset.values) if has_range else np.inf
            if sd > 0 or (degrees >= 5 and not self._table_family.is_discrete):
                # The margin is wider for a small sample, whose sd may be tiny.
                min_sd = min(min_sd, sd * margin * np.exp(8 / degrees**2))
        return float(max_sd / max(min_sd, 1e-9 * max_sd, 1e-300))

    def _get_column_families(self, column: int) -> list[str]:
        if column not in self._column_families:
            self._column_families[column] = self._infer_column_families(column)
        return self._column_families[column]

    def _infer_column_families(self, column: int) -> list[str]:
        subset = self.subsets[column]
        names = infer_families(subset, is_ordinal=bool(self._is_ordinal[column]))
        if FAMILIES[names[0]].is_discrete:
            if FAMILIES[names[-1]].is_discrete:
                return names
            # Among measurements, integers that may be continuous are most likely rounded.
            return infer_families(subset, is_rounded=True)
        # As a measurement, a constant would have no noise, and would shrink the others' noise too.
        has_enough_values = len(subset) >= thresholds.MIN_VALUES_FOR_CONSTANT
        is_constant = has_enough_values and not np.ptp(subset.values)
        if _is_short_scale(subset) or (is_constant and not self._is_heavily_censored(subset)):
            return infer_families(subset, is_ordinal=True)
        return names

    def _do_families_differ(self, values: Array) -> bool:
        if self._table_family.is_binary:
            return False
        # Among many columns, or among small integers, a short column looks ordinal by chance.
        has_measurements = (values % 1).any() or np.abs(values).max() > thresholds.MAX_SMALL_INTEGER
        min_count = thresholds.MIN_COLUMN_VALUES
        if has_measurements and len(self.subsets) <= thresholds.MAX_NARROW_COLUMNS:
            min_count = thresholds.MIN_COLUMN_VALUES_IF_NARROW
        columns = [
            (FAMILIES[self._get_column_families(column)[0]], subset)
            for column, subset in self.subsets.items()
            if len(subset) >= min_count
        ]
        if self._table_family.is_count:
            # Rare counts look binary, or ordinal from 0, so only the other columns are evidence.
            are_counts = [
                family.is_count
                or (_has_wide_range(subset) and (not family.has_levels or _is_short(subset)))
                for family, subset in columns
                if family.is_count or subset.values.min() > 0
            ]
            if are_counts and 2 * sum(are_counts) <= len(are_counts):
                return True
        if self._table_family.is_discrete:
            # A binary column may hold rare counts or ratings, unless the others start at 1.
            has_zeros = any(not f.is_binary and subset.values.min() == 0 for f, subset in columns)
            differing_count = sum(
                family.is_binary
                and (_is_underdispersed(subset) or (not has_zeros and 0 in subset.values))
                for family, subset in columns
            )
        else:
            differing_count = sum(
                family.is_discrete
                and np.ptp(subset.values) > 0
                and (family.is_binary or not self._is_heavily_censored(subset))
                for family, subset in columns
            )
        return differing_count >= max(thresholds.MIN_MIXED_COLUMN_FRACTION * len(self.subsets), 1)

    def _mask_at_limit(self, subset: Observations) -> Array:
        return (subset.relations != EXACT) | np.isin(subset.values, self._boundary_masses)

    def _is_heavily_censored(self, subset: Observations) -> bool:
        return bool(self._mask_at_limit(subset).mean() > thresholds.HEAVY_CENSORING_FRACTION)


def _is_short(subset: Observations) -> bool:
    return len(subset) < 3 * thresholds.MIN_COLUMN_VALUES


def _is_short_scale(subset: Observations) -> bool:
    """Whether a column has few values, which are small integers with repeats."""
    if not _is_short(subset) or subset.censored is not None:
        return False
    levels = np.unique(subset.values)
    is_small = levels[0] >= 0 and levels[-1] <= thresholds.MAX_ORDINAL_STEPS
    return bool(is_small and not (levels % 1).any() and 1 < len(levels) < len(subset))


def _has_wide_range(subset: Observations) -> bool:
    return bool(subset.values.min() <= np.median(subset.values) / 2)


def _is_underdispersed(binary: Observations) -> bool:
    """Whether Poisson counts with as many zeros would almost surely have exceeded 1."""
    zero_rate = 1 - binary.values.mean()
    return bool(zero_rate > 0 and (zero_rate * (1 - np.log(zero_rate))) ** len(binary) < 0.002)
