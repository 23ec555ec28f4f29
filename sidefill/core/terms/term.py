"""A term: a random effect whose sd is learned.

An observation gains its multiplier × the effect of its level. Levels are partitioned into blocks,
each with its own sd. The samplers read only this design, so a kind of term has no sampling code.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.terms.context import ContextKey


@dataclass(frozen=True)
class Term:
    """The base class has independent effects. A subclass for each kind overrides the traits."""

    is_centered: ClassVar[bool] = False  # the effects sum to 0 in each block
    is_noise: ClassVar[bool] = False  # queries need only its variance, so no effects are stored
    sd_prior_shape: ClassVar[float] = 1  # the sd's half-normal prior gains the factor sd^(this − 1)
    is_stratum: ClassVar[bool] = False  # it is kept only if its partition repeats and is new

    name: str
    groupings: tuple[int, int]  # of the rows and of the columns. A level is a pair of their levels
    pairs: Array  # (levels,) from `encode_pairs`
    levels: Array  # (observations,)
    multipliers: Array | None  # (observations,), 0 where there is no level. None if all are 1
    block_starts: Array  # (blocks + 1,) offsets into the levels
    key: ContextKey | None = None  # gives the row levels. None if the term is part of the signal
    grids: Array | None = None  # (blocks, 2) height and width, if the effects form a surface
    series_axis: int | None = None  # if the blocks are this axis's entities

    @classmethod
    def from_pairs(
        cls,
        name: str,
        groupings: tuple[int, int],
        pairs: Array,
        blocks: Array,
        multipliers: Array | None = None,
        key: ContextKey | None = None,
    ) -> Self:
        """The arrays are (observations,). Levels are ordered by block, then by first occurrence."""
        is_known = slice(None) if multipliers is None else ~np.isnan(multipliers)
        distinct, first, inverse = np.unique(
            pairs[is_known], return_index=True, return_inverse=True
        )
        level_blocks = factorize_labels(blocks[is_known])[first]
        order = np.lexsort([first, level_blocks])
        levels = np.zeros(len(pairs), np.int32)
        levels[is_known] = np.argsort(order)[inverse]
        starts = np.hstack([0, np.cumsum(np.bincount(level_blocks))]).astype(np.int32)
        multipliers = normalize_multipliers(multipliers)
        return cls(name, groupings, distinct[order], levels, multipliers, starts, key)

    @cached_property
    def blocks(self) -> Array:
        """The block of each level."""
        return np.repeat(np.arange(len(self.block_starts) - 1), np.diff(self.block_starts))

    def expand_effects(self, effects: Array) -> Array:
        """Map (…, levels) effects to their (…, observations) contributions."""
        contributions = effects.take(self.levels, axis=-1)
        return contributions if self.multipliers is None else contributions * self.multipliers


def normalize_multipliers(multipliers: Array | None) -> Array | None:
    return None if multipliers is None or (multipliers == 1).all() else np.nan_to_num(multipliers)


def factorize_labels(labels: Array) -> Array:
    """Index labels, or rows of labels, in order of first occurrence."""
    axis = 0 if labels.ndim > 1 else None
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True, axis=axis)
    return np.argsort(np.argsort(first))[inverse.ravel()]
