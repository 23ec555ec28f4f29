"""The statistics of a table's or a column's values from which families judge their plausibility."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import EXACT, Observations


@dataclass(frozen=True)
class ValueProfile:
    observations: Observations
    is_ordinal: bool = False  # the values are the codes of ordered categories
    is_rounded: bool = False  # integer values are rounded measurements

    @cached_property
    def histogram(self) -> tuple[Array, Array]:
        """The distinct values in ascending order, and their counts."""
        return np.unique(self.observations.values, return_counts=True)

    @property
    def levels(self) -> Array:
        return self.histogram[0]

    @cached_property
    def exact_histogram(self) -> tuple[Array, Array]:
        """`histogram`, without the censored observations."""
        if self.observations.censored is None:
            return self.histogram
        is_exact = self.observations.censored == EXACT
        return np.unique(self.observations.values[is_exact], return_counts=True)

    @cached_property
    def skewness(self) -> float:
        values = self.observations.values
        if len(self.levels) < 2:
            return 0.0
        deviations = (values - values.mean()) / np.ptp(values)
        squares = deviations**2
        return float(squares @ deviations / len(values) / squares.mean() ** 1.5)

    @cached_property
    def is_measurement(self) -> bool:
        """Whether even integer values are continuous, as a detection limit shows."""
        limits = self.observations.values[self.observations.relations < EXACT]
        return self.is_rounded or bool(self.levels[0] > 0 and self.levels[0] in limits)

    @cached_property
    def is_nonnegative_integer(self) -> bool:
        levels = self.levels
        is_integer = len(levels) > 1 and levels[0] >= 0 and not (levels % 1).any()
        return bool(is_integer) and not self.is_measurement

    @cached_property
    def is_skewed_integer(self) -> bool:
        """Whether the values are right-skewed integers that start near 0."""
        return bool(
            self.is_nonnegative_integer
            and len(self.observations) >= thresholds.MIN_VALUES_FOR_SHAPE
            and self.levels[0] <= np.median(self.observations.values) / 4
            and self.skewness > thresholds.MIN_SKEWNESS
        )

    @cached_property
    def is_rating_scale(self) -> bool:
        """Whether there are a few evenly spaced levels near 0, each often repeated."""
        levels, max_steps = self.levels, thresholds.MAX_ORDINAL_STEPS
        if not 2 <= len(levels) <= max_steps + 1 or self.is_measurement:
            return False
        if len(self.observations) < max(thresholds.MIN_VALUES_FOR_SHAPE, 3 * len(levels)):
            return False
        steps = (levels - levels[0]) / np.diff(levels).min()
        is_even = steps[-1] < max_steps + 0.5 and np.allclose(steps, steps.round(), atol=0.01)
        is_round = not (2 * levels % 1).any() and np.abs(levels).max() <= max_steps
        return bool(is_even and (is_round or (levels[0] == 0 and len(levels) > steps[-1])))

    @property
    def has_upper_tail(self) -> bool:
        """Whether the maximum is rare or censored, unlike the top of a rating scale."""
        is_rare = self.histogram[1][-1] <= np.clip(0.02 * len(self.observations), 2, 5)
        return bool(is_rare or (self.observations.relations > EXACT).any())

    @property
    def has_spike(self) -> bool:
        """Whether an interior value is far more frequent than its neighbors."""
        _, counts = self.exact_histogram
        if len(counts) <= 4:
            return False
        mode = 1 + int(counts[1:-1].argmax())
        min_count = max(
            thresholds.MIN_COLUMN_VALUES / 2,
            thresholds.MIN_SPIKE_FRACTION * len(self.observations),
            thresholds.MIN_SPIKE_RATIO * int(counts[[mode - 1, mode + 1]].max()),
        )
        return bool(counts[mode] >= min_count)
