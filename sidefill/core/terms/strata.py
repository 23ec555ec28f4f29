"""The error strata that the factors of an experiment imply.

Held-out observations cannot detect a missing stratum, because they share their plot or pen with
visible ones. So every crossing of factors whose levels repeat gets a variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array, compute_keys
from sidefill.core.terms.term import factorize_labels

type FactorKind = Literal["entry", "treatment", "site", "season", "group"]
"""An entry is a row of Y, such as a variety. Sites and seasons are the environments."""

_MAX_FULLY_CROSSED_FACTORS = 5


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    kind: FactorKind
    codes: Array  # (observations,) non-negative
    is_fixed: bool = False


@dataclass(frozen=True, eq=False)
class Stratum:
    """A partition of the observations by the combinations of some factors."""

    factors: tuple[Factor, ...]
    is_implied: bool = False  # No column names it, so the experiment may lack it.

    @cached_property
    def codes(self) -> Array:
        """Each observation's level, in order of first occurrence."""
        return combine_codes([factor.codes for factor in self.factors])

    @property
    def level_count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def name(self) -> str:
        return " × ".join(factor.name for factor in self.factors)

    @property
    def has_group(self) -> bool:
        return any(factor.kind == "group" for factor in self.factors)


def combine_codes(codes: Sequence[Array]) -> Array:
    """Number the combinations of non-negative codes in order of first occurrence."""
    return factorize_labels(compute_keys(*codes))


def is_replicated(levels: Array) -> bool:
    """Whether enough of the levels occur more than once to estimate their variance."""
    counts = np.bincount(levels)
    min_fraction = thresholds.MIN_REPLICATED_LEVEL_FRACTION
    return bool(len(levels) and np.mean(counts[counts > 0] > 1) >= min_fraction)


def list_crossings[T](factors: Sequence[T]) -> list[tuple[T, ...]]:
    """Return the non-empty subsets by size. Of many factors, the middle sizes are omitted."""
    count = len(factors)
    sizes = set(range(1, count + 1))
    if count > _MAX_FULLY_CROSSED_FACTORS:
        sizes = {1, 2, count - 1, count}
    return [subset for size in sorted(sizes) for subset in combinations(factors, size)]


def find_strata(factors: Sequence[Factor]) -> list[Stratum]:
    """Return the distinct random strata. `factors` has the groups coarsest first."""
    factors = [factor for factor in factors if np.ptp(factor.codes)]
    crossings = list(map(Stratum, list_crossings([f for f in factors if f.kind != "group"])))
    fixed = [item for item in crossings if all(factor.is_fixed for factor in item.factors)]
    fixed_partitions = {item.codes.tobytes() for item in fixed}
    units = list(_propose_units(factors))
    treatments = list_crossings([f for f in factors if f.kind in ("entry", "treatment")])
    candidates = [item for item in crossings if item not in fixed] + units
    for unit in units:
        candidates += [Stratum(unit.factors + subset, is_implied=True) for subset in treatments]

    strata: dict[bytes, Stratum] = {}
    for stratum in sorted(candidates, key=lambda stratum: stratum.is_implied):
        partition = stratum.codes.tobytes()
        # With one pen for each diet, dropping the pens would credit their effects to the diets.
        is_named_unit = stratum.has_group and not stratum.is_implied
        if is_replicated(stratum.codes) and (is_named_unit or partition not in fixed_partitions):
            strata.setdefault(partition, stratum)
    return list(strata.values())


def _propose_units(factors: list[Factor]) -> Iterator[Stratum]:
    """Nest each group in the environments, and in the groups before it.

    The same plots may be harvested every season, so each is also proposed within the sites alone.
    """
    sites = tuple(factor for factor in factors if factor.kind == "site")
    seasons = tuple(factor for factor in factors if factor.kind == "season")
    groups = [factor for factor in factors if factor.kind == "group"]
    nested_groups: set[Factor] = set()
    for environments in dict.fromkeys([sites + seasons, sites]):
        parents = environments
        for group in groups:
            unit = Stratum((*parents, group), is_implied=group in nested_groups)
            if is_replicated(unit.codes):
                parents = unit.factors
                nested_groups.add(group)
                yield unit
            else:  # It may cross the others, as a period crosses the subjects of a crossover.
                yield Stratum((*environments, group), is_implied=True)
