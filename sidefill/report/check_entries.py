"""Infer which rows of a trial are its checks (controls)."""

import re
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.stored_fit import StoredFit

_CHECK_ID = re.compile(r"(?i)(?<![a-z])(checks?|chk|control|ctrl|standard)(?![a-z])")
_CHECK_COVARIATE = re.compile(r"(?i)(is[ _.]?)?(checks?|chk)")
_TRUE_LEVELS = ("1", "yes", "y", "true")
_MAX_CHECKS, _MAX_CHECK_FRACTION = 20, 1 / 3
_MIN_REPLICATION_RATIO = 2.5


class Checks(NamedTuple):
    ids: list[str]
    reason: str = ""  # empty unless they were inferred


def infer_checks(fit: StoredFit) -> Checks:
    ids = fit.description.rows.ids
    for mask, reason in (
        (_mask_by_covariate(fit), "their covariates"),
        (np.array([bool(_CHECK_ID.search(id_)) for id_ in ids]), "their names"),
        (_mask_by_replication(fit), "their extra replicates in each trial"),
    ):
        rows = np.flatnonzero(mask)
        if 0 < len(rows) <= min(_MAX_CHECKS, _MAX_CHECK_FRACTION * len(ids)):
            return Checks([ids[row] for row in rows], reason)
    return Checks([])


def _mask_by_covariate(fit: StoredFit) -> Array:
    """Match a level such as `type=check`, or a true value under a header such as `check`."""
    x = fit.source.get("x")
    for column, name in enumerate(fit.description.rows.names):
        header, separator, level = name.rpartition("=")
        is_true_level = _CHECK_COVARIATE.fullmatch(header) and level.lower() in _TRUE_LEVELS
        if x is not None and (is_true_level or _CHECK_COVARIATE.fullmatch(level)):
            values = x[:, column]
            if separator or np.isin(values[~np.isnan(values)], (0, 1)).all():
                return values == 1
    return np.zeros(0, bool)


def _mask_by_replication(fit: StoredFit) -> Array:
    """An augmented design has the checks in every block, and each other entry in one."""
    has_blocks = any(column.role == "group" for column in fit.description.context)
    if fit.raw_observations is None or not has_blocks:
        return np.zeros(0, bool)
    plot_counts, cell_counts = (
        np.bincount(observations.rows, minlength=fit.observed.shape[0])
        for observations in (fit.raw_observations, fit.observed)
    )
    replicates = plot_counts / np.maximum(cell_counts, 1)
    return replicates >= _MIN_REPLICATION_RATIO * max(np.median(replicates), 1)
