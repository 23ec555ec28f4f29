"""The design of an experiment, from which each kind of term proposes its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem
from sidefill.core.terms.context import ContextKey
from sidefill.core.terms.groupings import (
    BY_ENTITY,
    BY_TRAIT,
    FIRST_CONTEXT_GROUPING,
    compute_entity_levels,
    compute_trait_indices,
    encode_pairs,
)
from sidefill.core.terms.strata import Factor, FactorKind, combine_codes, is_replicated
from sidefill.core.terms.term import Term, factorize_labels

_FACTOR_KINDS: dict[str, FactorKind] = {"treatment": "treatment", "time": "season"}


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    observations: Observations  # the problem's, in sampling order
    z: Array  # (observations,) standardized values on the link scale

    @cached_property
    def row_levels(self) -> Array:
        """(observations, row groupings)."""
        return compute_entity_levels(self.problem, 0)[self.observations.rows]

    @cached_property
    def column_levels(self) -> Array:
        """(observations, column groupings)."""
        return compute_entity_levels(self.problem, 1)[self.observations.columns]

    @cached_property
    def column_factors(self) -> list[Factor]:
        """The parts of the column ids. Every effect is nested in a trait, as it is in a site."""
        columns, parts = self.observations.columns, self.problem.id_parts[1]
        if not parts:
            return [Factor("column", "site", columns)]
        return [
            Factor(part.name, _FACTOR_KINDS.get(part.kind, "site"), part.levels[columns] + 1)
            for part in parts
        ]

    @cached_property
    def environment_grouping(self) -> int:
        """The grouping of the columns that ignores treatments, since they share a field."""
        factors = [factor for factor in self.column_factors if factor.kind != "treatment"]
        return self.find_grouping(factors) or BY_ENTITY

    def find_grouping(self, factors: list[Factor]) -> int | None:
        """Return the first grouping of the columns by trait and by `factors`."""
        first = np.unique(self.observations.columns, return_index=True)[1]
        levels = self.column_levels[first]
        expected = combine_codes([levels[:, BY_TRAIT], *(item.codes[first] for item in factors)])
        for grouping, candidate in enumerate(levels.T):
            if np.array_equal(factorize_labels(candidate), expected):
                return grouping
        return None

    @property
    def context(self) -> Array:
        """(observations, fields)."""
        context = self.observations.context
        return np.zeros((len(self.observations), 0)) if context is None else context

    def find_fields(self, role: str) -> dict[int, str]:
        """Return the names, by index, of the context fields that have `role` and vary."""
        return {
            index: field.name
            for index, field in enumerate(self.problem.fields)
            if field.role == role and len(find_distinct_values(self.context[:, index])) > 1
        }

    def build_context_term[T: Term](
        self, term_type: type[T], name: str, key: ContextKey, *, nested_in: int, sd_by: int
    ) -> T:
        """Build a term with a level for each combination of `key` and of a column grouping.

        `nested_in` is that grouping: BY_ENTITY for separate effects in each column, BY_TRAIT for
        effects that a trait's columns share, or an id part. Each level of `sd_by` has its own sd.
        """
        codes = key.compute_codes(self.context, self.observations.rows)
        key = key.fit_levels(codes)
        return term_type.from_pairs(
            name,
            groupings=(FIRST_CONTEXT_GROUPING, nested_in),
            pairs=encode_pairs(key.find_levels(codes), self.column_levels[:, nested_in]),
            blocks=self.column_levels[:, sd_by],
            multipliers=key.compute_multipliers(self.context, self.observations.rows),
            key=key,
        )


def find_distinct_values(values: Array) -> Array:
    return np.unique(values[~np.isnan(values)])


def has_replicates(observations: Observations) -> bool:
    has_repeats = bool(observations.mask_repeats().any())
    return has_repeats and is_replicated(observations.compute_cell_indices())


def is_single_trial(problem: Problem) -> bool:
    """Whether each trait has one column, so that only replicates inform a row's effect."""
    observed_columns = problem.observations.list_observed_entities(1)
    traits = compute_trait_indices(problem)[observed_columns]
    return len(np.unique(traits)) == len(traits)
