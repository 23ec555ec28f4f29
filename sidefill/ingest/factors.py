"""Columns as integer codes, and the relations between such columns. The code -1 is missing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sidefill.core.arrays import Array, compute_keys, is_nested


class Factor(NamedTuple):
    codes: Array
    levels: list[str]

    @classmethod
    def from_labels(cls, labels: Sequence[str]) -> Factor:
        """Number the labels in order of appearance."""
        codes, levels = pd.factorize(np.array(labels, object))
        return cls(codes, levels.tolist())

    def map_levels(self, labels: Sequence[str]) -> Factor:
        """Replace each level with its entry of `labels`, and merge those that become equal."""
        if len(set(labels)) == len(labels):
            return Factor(self.codes, list(labels))
        merged = Factor.from_labels(labels)
        return Factor(np.pad(merged.codes, (0, 1), constant_values=-1)[self.codes], merged.levels)

    def sort_levels(self, sort: Callable[[list[str]], list[str]]) -> Factor:
        """Reorder the levels. The empty level, and any that `sort` omits, becomes missing."""
        levels = sort(list(filter(None, self.levels)))
        index = {level: code for code, level in enumerate(levels)}
        codes = np.array([*(index.get(level, -1) for level in self.levels), -1], np.intp)
        return Factor(codes[self.codes], levels)

    def count_levels(self) -> Array:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))


def combine_codes(first: Array, *others: Array) -> Array:
    """Number the combinations of codes in order of appearance."""
    return pd.factorize(compute_keys(first, *others))[0] if others else first


def count_distinct(first: Array, *others: Array) -> int:
    """Count the distinct combinations of codes."""
    keys = compute_keys(first, *others)
    if keys.max(initial=0) > 8 * len(keys):
        keys.sort()
        return int(np.count_nonzero(keys[1:] != keys[:-1])) + 1
    is_used = np.zeros(keys.max(initial=0) + 1, bool)
    is_used[keys] = True
    return int(np.count_nonzero(is_used))


def is_constant_within(codes: Array, groups: Array) -> bool:
    """Return whether each group has at most one level of `codes`, ignoring missing codes."""
    is_known = codes >= 0
    return is_nested(groups[is_known] + 1, codes[is_known])


def count_pairs(codes: Array) -> float:
    """Count the pairs of records that share a code."""
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1)) / 2


def find_first_indices(codes: Array) -> Array:
    """Return the index at which each code first occurs. No code may be skipped."""
    indices = np.empty(codes.max(initial=-1) + 1, np.intp)
    indices[codes[::-1]] = np.arange(len(codes))[::-1]
    return indices


def is_one_to_one(first: Array, second: Array) -> bool:
    return count_distinct(first) == count_distinct(second) == count_distinct(first, second)


def compute_dispersion(codes: Array) -> float:
    """Return the variance of the codes' counts over their mean: 0 if balanced, and 1 if random."""
    counts = np.bincount(codes)
    return float(counts.var() / counts.mean())
