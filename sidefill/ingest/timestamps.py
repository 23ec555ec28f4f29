"""Derive covariates from an axis's timestamps, which are its ids or a regular date covariate."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.terms import calendar
from sidefill.core.thresholds import MIN_ENTITIES_FOR_KERNEL
from sidefill.ingest.dataset import AXIS_NAMES, Dataset, Description, Labels
from sidefill.ingest.reporting import ReadIssue
from sidefill.ingest.text import dates
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.schemas.datasets import Covariate

_MIN_SERIES_LENGTH = 20
_MIN_REGULAR_FRACTION = 0.5  # of the intervals, which equal the median one
_MAX_CORRELATION = 0.99  # with a covariate of the user's, whose effect it would otherwise dilute


class _Cycle(NamedTuple):
    period_days: float
    compute_values: Callable[[Array], Array]


_CYCLES = {
    "hour of day": _Cycle(calendar.DAY, lambda days: calendar.compute_minutes(days) / 60),
    "weekend": _Cycle(calendar.WEEK, calendar.compute_weekends),
    "day of year": _Cycle(calendar.YEAR, lambda days: days % calendar.YEAR),
}


def add_time_covariates(dataset: Dataset) -> Dataset:
    problem, description = dataset.problem, dataset.description
    for axis, labels in enumerate(description.sides):
        encoded = (problem.x, problem.z)[axis]
        encoded = np.zeros((len(labels.ids), 0)) if encoded is None else encoded
        if not isinstance(encoded, np.ndarray) or labels.anchors is not None:
            continue
        source = _find_regular_dates(labels, encoded) or _find_id_dates(labels, description)
        if source is None:
            continue
        days = read_times(labels.replace_fields(time_source=source), labels.ids, encoded)
        derived = list(_iterate_covariates(source, days, labels, encoded))
        labels = labels.replace_fields(encoding=labels.encoding + derived, time_source=source)
        description = description.model_copy(update={f"{AXIS_NAMES[axis]}s": labels})
        if derived:
            description = description.add_issues([_build_issue(axis, source, derived)])
            covariates: dict[str, Any] = {"xz"[axis]: append_time_values(encoded, days, labels)}
            problem = replace(problem, **covariates)
        times = (days, problem.times[1]) if axis == 0 else (problem.times[0], days)
        problem = replace(problem, times=times)
    return Dataset(problem, description)


def remove_time_covariates(labels: Labels) -> Labels:
    """Return the labels as they were read."""
    encoding = [covariate for covariate in labels.encoding if not covariate.is_derived]
    return labels.replace_fields(encoding=encoding, time_source=None)


def read_times(labels: Labels, ids: list[str], encoded: Array) -> Array:
    """Return days since 1970, or NaN. `encoded` starts with the user's covariates of `ids`."""
    source = labels.time_source
    assert source is not None
    if source.is_the_id:
        return dates.parse_dates(ids, source.day_first, source.min_year)
    return encoded[:, labels.names.index(source.name)]


def append_time_values(encoded: Array, days: Array, labels: Labels) -> Array:
    derived = (covariate for covariate in labels.encoding if covariate.is_derived)
    values = [_CYCLES[item.cycle].compute_values(days) if item.cycle else days for item in derived]
    return np.column_stack([encoded, *values])


def _find_regular_dates(labels: Labels, encoded: Array) -> Covariate | None:
    """Irregular dates, such as those of birth, are a trait and not the axis of a series."""
    for covariate in labels.encoding:
        if covariate.kind == "date":
            days = encoded[:, labels.names.index(covariate.name)]
            intervals = np.diff(np.unique(days[~np.isnan(days)]))
            if len(intervals) >= _MIN_SERIES_LENGTH:
                is_regular = np.isclose(intervals, np.median(intervals), rtol=0.1, atol=0)
                if is_regular.mean() >= _MIN_REGULAR_FRACTION:
                    return covariate
    return None


def _find_id_dates(labels: Labels, description: Description) -> Covariate | None:
    ids = labels.ids
    if len(ids) < MIN_ENTITIES_FOR_KERNEL or not all(map(dates.is_date, ids)):
        return None
    day_first = (description.reading or {}).get("y", {}).get("day_first")
    day_first = dates.infer_day_first(ids) if day_first is None else day_first
    if day_first is None or np.isnan(days := dates.parse_dates(ids, day_first)).any():
        return None
    return Covariate(
        name="date",
        kind="date",
        fill=[days.mean()],
        day_first=day_first,
        min_year=dates.infer_min_year(ids),
        is_the_id=True,
    )


def _iterate_covariates(
    source: Covariate, days: Array, labels: Labels, encoded: Array
) -> Iterator[Covariate]:
    candidates = [(source, days)] if source.is_the_id else []
    for name, cycle in _CYCLES.items():
        values = cycle.compute_values(days)
        if calendar.resolves_period(days, cycle.period_days) and np.nanstd(values):
            covariate = Covariate(name=name, kind="number", fill=[np.nanmean(values)], cycle=name)
            candidates.append((covariate, values))
    names = {covariate.name for covariate in labels.encoding}
    for covariate, values in candidates:
        if covariate.name not in names and not _is_redundant(values, encoded):
            yield covariate


def _is_redundant(values: Array, encoded: Array) -> bool:
    if not encoded.size:
        return False
    both = np.ma.masked_invalid(np.column_stack([values, encoded]))
    centered = (both - both.mean(axis=0)).filled(0)
    norms = np.linalg.norm(centered, axis=0)
    products = np.abs(centered[:, 0] @ centered[:, 1:])
    return bool((products > _MAX_CORRELATION * norms[0] * norms[1:]).any())


def _build_issue(axis: int, source: Covariate, derived: list[Covariate]) -> ReadIssue:
    subject = f"{quote_text(source.name)} holds dates"
    if source.is_the_id:
        subject = f"the {AXIS_NAMES[axis]} ids are dates"
    message = (
        f"{subject}, which give the covariates {quote_list([item.name for item in derived])}. To "
        "omit them, set the fit option covariates to linear."
    )
    return ReadIssue("y", "covariate_coding", "info", message)
