"""Detect an axis whose entities are points in time."""

import re
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive import Covariates
from sidefill.stored_fit import StoredFit

_TIME = r"(time|date|age|year|month|week|day|hour|minute)s?"
_TIME_NAME = re.compile(rf"(?i){_TIME}(\W*_?(in.)?({_TIME}|min|[dhsy])\)?)?")  # such as age_years
_MIN_TIME_POINTS = 4


class TimeAxis(NamedTuple):
    axis: int
    indices: Array  # of the entities, in time order
    times: Array  # floats or datetimes, one per index
    name: str


def find_time_axis(fit: StoredFit) -> TimeAxis | None:
    for axis in (1, 0):
        time = _parse_id_times(fit, axis) or _find_time_covariate(fit, axis)
        if time and len(np.unique(time.times)) == len(time.times) >= _MIN_TIME_POINTS:
            order = np.argsort(time.times)
            return time._replace(indices=time.indices[order], times=time.times[order])
    return None


def _parse_id_times(fit: StoredFit, axis: int) -> TimeAxis | None:
    """Recognize ids that are dates, years, or numbered units such as `week 3`."""
    ids = fit.description.sides[axis].ids
    indices = np.arange(len(ids))
    if all(re.fullmatch(r"\d{4}-\d\d(-\d\d)?", id_) for id_ in ids):
        import pandas as pd

        dates = pd.to_datetime(ids, format="ISO8601", errors="coerce")
        return None if dates.hasnans else TimeAxis(axis, indices, dates.to_numpy(), "date")
    if all(re.fullmatch(r"(19|20)\d\d", id_) for id_ in ids):
        return TimeAxis(axis, indices, np.array(ids, float), "year")
    matches = [re.fullmatch(r"(\D+?)[ _-]?([0-9]{1,9}(?:\.[0-9]+)?)", id_) for id_ in ids]
    prefixes = {match and match[1] for match in matches}
    if len(prefixes) == 1 and (name := prefixes.pop()) and _TIME_NAME.fullmatch(name):
        times = np.array([match[2] for match in matches if match], float)
        return TimeAxis(axis, indices, times, name)
    return None


def _find_time_covariate(fit: StoredFit, axis: int) -> TimeAxis | None:
    """Accept only a sole covariate. One among several is a trait, such as days to heading."""
    covariates, labels = Covariates(fit.predictive, axis), fit.description.sides[axis]
    used = [item for item in labels.encoding if item.encoded_names and not item.cycle]
    if not covariates.are_named or len(used) != 1 or used[0].has_indicators:
        return None
    [covariate] = used
    times = covariates.sample.values[:, 0]
    is_age_of_individuals = axis == 0 and covariate.name.lower().startswith("age")
    if covariate.kind == "date":
        import pandas as pd

        times = pd.to_datetime(times, unit="D").to_numpy()
    elif is_age_of_individuals or not _TIME_NAME.fullmatch(covariate.name):
        return None
    return TimeAxis(axis, covariates.sample.indices, times, covariate.name)
