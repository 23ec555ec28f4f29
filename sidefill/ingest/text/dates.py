"""Parse dates as days since 1970-01-01."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from sidefill.core.arrays import Array

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = r"(?:[ T]\d{1,2}:\d\d.{0,20})?"
_YEAR_FIRST = r"\d{4}(?:-\d\d|[-/.]\d{1,2}[-/.]\d{1,2})"
_DAY_AND_MONTH = (
    r"\d{1,2}-\d{1,2}-|\d{1,2}/\d{1,2}/|\d{1,2}\.\d{1,2}\.|"
    rf"\d{{1,2}}[-. ]{{0,2}}{_MONTH}[-, ]{{0,2}}|{_MONTH} \d{{1,2}},? "
)
DATE_PATTERN = re.compile(
    rf"(?:{_YEAR_FIRST}|(?:{_DAY_AND_MONTH})(\d{{4}}|\d\d)|{_MONTH} \d{{4}}){_TIME}",
    re.IGNORECASE | re.ASCII,
)
"""Its one group is a year that comes last. It is also valid in RE2."""
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A constant and not the clock, so that a file is read identically on any day.
_MAX_TWO_DIGIT_YEAR = 2039


def is_date(text: str) -> bool:
    return bool(DATE_PATTERN.fullmatch(text))


def infer_day_first(labels: Iterable[str]) -> bool | None:
    """Return None if both orders are valid and give different dates."""
    matches = [_NUMERIC_DATE.match(label) for label in labels if is_date(label)]
    dates = [(int(match[1]), match[2], int(match[3])) for match in matches if match]
    if any(first > 12 or separator == "." for first, separator, _ in dates):
        return True
    if any(second > 12 for *_, second in dates) or all(day == month for day, _, month in dates):
        return False
    return None


def infer_min_year(labels: Iterable[str]) -> int | None:
    """Return the start of the 100 years that keep two-digit years together, or None if none."""
    matches = filter(None, map(DATE_PATTERN.fullmatch, labels))
    years = np.unique([int(match[1]) for match in matches if len(match[1] or "") == 2])
    if not len(years):
        return None
    steps = np.diff(years, append=years[0] + 100)
    last_year = _MAX_TWO_DIGIT_YEAR - (_MAX_TWO_DIGIT_YEAR - years[steps.argmax()]) % 100
    return int(last_year + steps.max() // 2 - 99)


def parse_dates(labels: Sequence[str], day_first: bool, min_year: int | None = None) -> Array:
    """Return NaN for a label that is not a valid date."""
    distinct = set(labels)
    min_year = min_year or infer_min_year(distinct) or 0
    days = {label: _parse_date(label, day_first, min_year) for label in distinct}
    return np.array([days[label] for label in labels], float)


def _parse_date(text: str, day_first: bool, min_year: int) -> float:
    match, numeric = DATE_PATTERN.fullmatch(text), _NUMERIC_DATE.match(text)
    # dateutil would silently swap an impossible month with the day.
    if not match or (numeric and int(numeric[3 if day_first else 1]) > 12):
        return np.nan
    if len(match[1] or "") == 2:
        year = min_year + (int(match[1]) - min_year) % 100
        text = f"{text[: match.start(1)]}{year}{text[match.end(1) :]}"
    with suppress(ValueError, OverflowError):
        try:
            date = datetime.fromisoformat(text)  # 50 times as fast
        except ValueError:
            order = bool(numeric) and day_first
            date = parser.parse(text, default=_EPOCH, dayfirst=order, tzinfos=_get_offset)
        return (date.replace(tzinfo=date.tzinfo or UTC) - _EPOCH).total_seconds() / 86_400
    return np.nan


def _get_offset(_zone_name: str | None, offset: int | None) -> int | None:
    return offset
