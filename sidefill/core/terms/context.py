"""Map an observation's context to its level in a term, and to that level's multiplier."""

from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, hash_keys
from sidefill.core.data import Problem

ROW_FIELD = -1
"""The field index that denotes the observation's row."""

_EMPTY = np.zeros(0)
_UNSEEN_LEVEL_BUCKETS = 2**24


class ContextKey(NamedTuple):
    """A level is a combination of the codes round((value − origin) / unit) of some fields."""

    fields: Array = np.zeros(0, np.intp)  # (k,) columns of the context, or ROW_FIELD
    origins: Array = _EMPTY  # (k,)
    units: Array = _EMPTY  # (k,)
    # Empty, or [field, center, unit] for the multiplier (value − center) / unit.
    # A unit of 0 denotes log(value / center).
    slope: Array = _EMPTY
    level_hashes: Array = np.zeros(0, np.uint64)  # of the observed combinations, ascending
    noise: Array = _EMPTY  # (columns,) added to the noise factor where the context is unknown

    @classmethod
    def from_fields(cls, fields: list[int]) -> Self:
        """Return the key of fields whose values are integer codes."""
        return cls(np.array(fields, np.intp), np.zeros(len(fields)), np.ones(len(fields)))

    def compute_codes(self, context: Array, rows: Array) -> Array:
        values = np.column_stack([context, rows])[:, self.fields]
        return np.round((values - self.origins) / self.units)

    def fit_levels(self, codes: Array) -> Self:
        return self._replace(level_hashes=np.unique(_hash_codes(codes)))

    def find_levels(self, codes: Array) -> Array:
        """An unseen combination is hashed to a level beyond the fitted ones."""
        hashes, level_count = _hash_codes(codes), len(self.level_hashes)
        levels = np.minimum(np.searchsorted(self.level_hashes, hashes), level_count - 1)
        unseen_levels = level_count + (hashes % np.uint64(_UNSEEN_LEVEL_BUCKETS)).astype(np.intp)
        return np.where(self.level_hashes[levels] == hashes, levels, unseen_levels)

    def compute_multipliers(self, context: Array, rows: Array) -> Array:
        """They are NaN where the context lacks a field of this key."""
        multipliers = np.where(np.isnan(self.compute_codes(context, rows)).any(axis=1), np.nan, 1.0)
        if not len(self.slope):
            return multipliers
        field, center, unit = self.slope
        values = context[:, int(field)]
        return multipliers * ((values - center) / unit if unit else np.log(values / center))


def _hash_codes(codes: Array) -> Array:
    hashes = np.zeros(len(codes), np.uint64)
    for column in np.nan_to_num(codes).clip(-1e15, 1e15).astype(np.int64).view(np.uint64).T:
        hashes = hash_keys(hash_keys(hashes + np.uint64(1)) + column)
    return hashes


def build_exposure_key(problem: Problem) -> ContextKey | None:
    """An exposure is a fixed offset of log(exposure / the geometric mean of the exposures)."""
    for index, field in enumerate(problem.fields):
        if field.role == "exposure" and problem.observations.context is not None:
            center = np.exp(np.nanmean(np.log(problem.observations.context[:, index])))
            return ContextKey(slope=np.array([index, center, 0])).fit_levels(np.zeros((1, 0)))
    return None
