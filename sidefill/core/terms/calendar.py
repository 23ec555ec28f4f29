"""The calendar of an axis of timestamps, which are days since 1970.

Each series gets its own daily, weekly and yearly profile, and its own level in each hour, day,
week and month. Factors alone would need one dimension for each series to express those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array

HOUR, DAY, WEEK, YEAR = 1 / 24, 1.0, 7.0, 365.2425
_MINUTES_PER_DAY = 1440
_FIRST_MONDAY = 4
_MIN_PERIOD_COUNT, _MIN_POINTS_PER_PERIOD = 1.5, 3
_LEVEL_COUNT = 2**14  # To keep tables small, levels repeat after 44 years of days, or 2 of hours.


def _round_to_minutes(days: Array) -> Array:
    return np.round(days * _MINUTES_PER_DAY)


def compute_minutes(days: Array) -> Array:
    """Return the minutes since midnight."""
    return _round_to_minutes(days) % _MINUTES_PER_DAY


def _compute_dates(days: Array) -> Array:
    return _round_to_minutes(days) // _MINUTES_PER_DAY - _FIRST_MONDAY


def compute_weekends(days: Array) -> Array:
    """Return 1 on Saturdays and Sundays, 0 on other days, and NaN where unknown."""
    return _compute_dates(days) % WEEK // 5


def _compute_weekend_times(days: Array) -> Array:
    return compute_minutes(days) + _MINUTES_PER_DAY * compute_weekends(days)


class CalendarPart(NamedTuple):
    name: str
    period: float  # in days, which the timestamps must resolve
    compute_levels: Callable[[Array], Array]


CALENDAR_PARTS = (
    CalendarPart("time of day", DAY, compute_minutes),
    CalendarPart("weekday", WEEK, lambda days: _compute_dates(days) % WEEK),
    CalendarPart("season", YEAR, lambda days: days % YEAR * 12 // YEAR),
    CalendarPart("day", DAY, _compute_dates),
    CalendarPart("week", WEEK, lambda days: _compute_dates(days) // WEEK),
    CalendarPart("month", YEAR / 12, lambda days: days * 12 // YEAR),
    CalendarPart("weekend × time of day", WEEK, _compute_weekend_times),
    CalendarPart("hour", HOUR, lambda days: _round_to_minutes(days) // 60),
)
"""Stored results index these, so only append to them."""


def resolves_period(days: Array, period: float) -> bool:
    """Whether the timestamps span the period repeatedly, and sample it at several points."""
    distinct = np.unique(days[~np.isnan(days)])
    if len(distinct) < 2 or np.ptp(distinct) < _MIN_PERIOD_COUNT * period:
        return False
    return bool(_MIN_POINTS_PER_PERIOD * np.median(np.diff(distinct)) < 1.01 * period)


def compute_calendar_levels(days: Array) -> Array:
    """Return (entities, parts). All unknown times share one further level."""
    levels = np.column_stack([part.compute_levels(days) for part in CALENDAR_PARTS]) % _LEVEL_COUNT
    return np.nan_to_num(levels, nan=_LEVEL_COUNT).astype(np.intp)
