"""Convert imputed values to the type and the format of a column's observed cells."""

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sidefill.core.arrays import Array
from sidefill.exports.imputed_values import ImputedValues
from sidefill.ingest.dataset import Description
from sidefill.ingest.text.dates import infer_day_first, is_date
from sidefill.ingest.text.formatting import format_id
from sidefill.ingest.text.labels import normalize_level

_BOOLEAN_PAIRS = (("no", "yes"), ("absent", "present"), ("n", "y"), ("false", "true"))
_EXTRA_MEAN_DECIMALS = 2
_MAX_DECIMALS = 10
_SECONDS_PER_DAY = 86_400
_NUMERAL_PATTERN = re.compile(
    r"[-+−]?(?P<prefix>\D*?)(?P<inner_sign>[-+−]?)"
    r"(?P<digits>(?:(?<![^\W\d])[.,])?\d+(?:[.,'’\s]\d+)*)[.,]?(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<suffix>.*)",
    re.DOTALL,
)


def format_cells(
    imputed: ImputedValues,
    examples: Sequence[Any],
    name: str,
    description: Description,
    min_decimals: int = 0,
) -> list[Any]:
    """Return cells for the column `name`, of which `examples` are observed cells."""
    counts = Counter(cell for cell in examples if isinstance(cell, Hashable))
    cells = [cell for cell, _ in counts.most_common()]
    options = (description.reading or {}).get("y", {})
    if levels := description.categories.get(name) or description.levels.get(name):
        key = str if name in description.categories else normalize_level
        cell_by_key = {key(format_id(cell)): cell for cell in reversed(cells)}
        level_cells = [cell_by_key.get(key(level), level) for level in levels]
        codes = np.rint(imputed.medians).astype(int).clip(0, len(levels) - 1)
        return [level_cells[code] for code in codes]
    if pair := find_boolean_pair(cells):
        return [pair[int(median >= 0.5)] for median in imputed.medians]
    mode = cells[0] if cells else 0.0
    if isinstance(mode, timedelta | np.timedelta64):
        return _format_durations(imputed.values, cells)
    if isinstance(mode, pd.Period):
        return list(_to_timestamps(imputed.values).to_period(mode.freqstr))
    if isinstance(mode, date | np.datetime64):
        return _format_timestamps(imputed.values, cells)
    if isinstance(mode, str) and is_date(mode):
        return _format_date_strings(imputed.values, cells, options.get("day_first"))
    if cells and all(isinstance(cell, str) for cell in cells):
        return _format_numerals(imputed, counts, options.get("decimal") or ".", min_decimals)
    return _format_numbers(imputed, [cell for cell in cells if not isinstance(cell, str)])


def find_boolean_pair(cells: list[Any]) -> list[Any] | None:
    """Return the first cell for false and for true. An absent one gets the other's letter case."""
    if cells and all(isinstance(cell, bool | np.bool_) for cell in cells):
        return [False, True]
    candidates = [cell for cell in reversed(cells) if isinstance(cell, str | bool | np.bool_)]
    cell_by_key = {format_id(cell).lower(): cell for cell in candidates}
    pair = max(_BOOLEAN_PAIRS, key=lambda pair: len(cell_by_key.keys() & pair))
    if not (example := format_id(cell_by_key.get(pair[0], cell_by_key.get(pair[1])))):
        return None
    set_case = str.upper if example.isupper() else str.title if example.istitle() else str
    return [cell_by_key.get(key, set_case(key)) for key in pair]


def _format_numbers(imputed: ImputedValues, cells: list[Any]) -> list[Any]:
    is_integral = bool(cells) and not imputed.is_mean and not (np.array(cells, float) % 1).any()
    values = (np.rint(imputed.values) + 0.0 if is_integral else imputed.values).tolist()
    if cells and isinstance(cells[0], Decimal):
        return [Decimal(value).quantize(cells[0]) for value in values]
    if cells and isinstance(cells[0], int):
        return [int(value) if value.is_integer() else value for value in values]
    return list(values)


def _find_resolution(times: pd.DatetimeIndex | pd.TimedeltaIndex, units: Sequence[str]) -> str:
    """Return the first of `units` of which all `times` are multiples."""
    return next((unit for unit in units if (times.round(unit) == times).all()), "ns")


def _format_durations(days: Array, cells: list[Any]) -> list[Any]:
    observed = pd.TimedeltaIndex([cell for cell in cells if not isinstance(cell, str)])
    durations = pd.to_timedelta(days * _SECONDS_PER_DAY, "s")
    return list(durations.round(_find_resolution(observed, ("s", "ms", "us"))))


def _to_timestamps(days: Array) -> pd.DatetimeIndex:
    """Use microseconds, since nanoseconds cannot represent a date before 1677."""
    return pd.DatetimeIndex(np.rint(days * _SECONDS_PER_DAY * 1e6).astype("datetime64[us]"))


def _format_timestamps(days: Array, cells: list[Any]) -> list[Any]:
    timestamps = _to_timestamps(days)
    if not isinstance(cells[0], datetime | np.datetime64):
        return list(timestamps.round("D").date)
    time_zone = pd.Timestamp(cells[0]).tz
    observed = pd.to_datetime([cell for cell in cells if not isinstance(cell, str)], utc=True)
    timestamps = timestamps.round(_find_resolution(observed, ("D", "s", "ms", "us")))
    return list(timestamps.tz_localize("UTC").tz_convert(time_zone) if time_zone else timestamps)


def _format_date_strings(days: Array, cells: list[Any], day_first: bool | None) -> list[str]:
    if day_first is None:
        day_first = bool(infer_day_first([cell for cell in cells if isinstance(cell, str)]))
    with warnings.catch_warnings(action="ignore"):
        pattern = guess_datetime_format(cells[0], dayfirst=day_first and not cells[0][:4].isdigit())
    if not pattern or "%z" in pattern:
        pattern = "%Y-%m-%d"
    unit = "us" if "%f" in pattern else "s" if "%M" in pattern else "D"
    return list(_to_timestamps(days).round(unit).strftime(pattern))


def _format_numerals(
    imputed: ImputedValues, counts: Counter[Any], decimal_mark: str, min_decimals: int
) -> list[str]:
    """Use the column's decimals, more for a mean, and its most frequent prefix and suffix."""
    matches = [match for cell in counts if (match := _NUMERAL_PATTERN.fullmatch(cell.strip()))]
    affix_counts: Counter[tuple[str, str]] = Counter()
    for match in matches:
        affix_counts[match["prefix"], match["suffix"]] += counts[match.string] or 1
    prefix, suffix = max(affix_counts, key=affix_counts.__getitem__, default=("", ""))
    fractions = (match["digits"].partition(decimal_mark)[2].rstrip("0") for match in matches)
    decimals = max(map(len, fractions), default=_MAX_DECIMALS + 1)
    decimals = max(decimals + _EXTRA_MEAN_DECIMALS * imputed.is_mean, min_decimals)
    if decimals > _MAX_DECIMALS or any(match["exponent"] for match in matches):
        numerals = [f"{value:.12g}" for value in imputed.values]
    else:
        rounded = np.round(imputed.values, decimals) + 0.0
        numerals = [np.format_float_positional(value, decimals, trim="-") for value in rounded]
    has_inner_sign = any(match["inner_sign"] for match in matches)  # $-5, as opposed to -$5
    cells = []
    for numeral in numerals:
        sign = "-" if numeral.startswith("-") and not has_inner_sign else ""
        cells.append(sign + prefix + numeral.removeprefix(sign).replace(".", decimal_mark) + suffix)
    return cells
