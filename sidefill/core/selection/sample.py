"""The rows or columns of a large table that pilots fit, so that their cost stays bounded.

Whole entities are sampled, so each keeps all of its observations and its pattern of missing cells.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem
from sidefill.core.families.links import generate_golden_sequence
from sidefill.core.families.registry import FAMILIES
from sidefill.core.preprocessing.ordering import compute_canonical_order
from sidefill.core.selection.candidates import Candidate
from sidefill.core.selection.comparison import Comparison

_MAX_FRACTION = 0.5  # of the observations. A larger sample would save little.
_MAX_FLAGGED_RATIO = 0.25  # of the entities that are added for a flagged value to the random ones


def compute_sample_size(observation_count: int, other_entity_count: int) -> int:
    """`other_entity_count` is the size of the axis that is not sampled."""
    size = max(thresholds.SAMPLE_SIZE, thresholds.SAMPLE_SIZE_PER_ENTITY * other_entity_count)
    return size if size <= _MAX_FRACTION * observation_count else observation_count


class EntitySample(NamedTuple):
    axis: int = 0
    entities: Array | None = None  # ascending, or None for the whole table

    @classmethod
    def from_problem(
        cls,
        problem: Problem,
        candidates: list[Candidate],
        is_flagged: Array,
        is_for_comparison: bool = False,
    ) -> Self:
        """Sample the longer axis. Add the entities with a flagged value or with a rare level."""
        observations, shape = problem.observations, problem.observations.shape
        has_column_parameters = problem.fields or any(c.likelihood.columns for c in candidates)
        axis = int(shape[1] > shape[0] and not (has_column_parameters or problem.categories))
        size = compute_sample_size(len(observations), shape[1 - axis])
        if is_for_comparison and (problem.x, problem.z)[axis] is None:  # a kernel needs neighbors
            narrow_size = thresholds.COMPARISON_SIZE_PER_ENTITY * shape[1 - axis]
            size = min(size, max(thresholds.MIN_COMPARISON_SIZE, narrow_size))
        if size > _MAX_FRACTION * len(observations) or problem.clusterings:
            return cls()
        ranks, indices = compute_canonical_order(problem)[axis], observations.indices[axis]
        is_sampled = generate_golden_sequence(len(ranks))[ranks] < size / len(observations)
        if any(FAMILIES[c.likelihood.default.family].has_levels for c in candidates):
            levels = np.unique(observations.values[is_sampled[indices]])
            is_flagged = is_flagged | ~np.isin(observations.values, levels)
        flagged = np.unique(indices[is_flagged & ~is_sampled[indices]])
        max_count = int(_MAX_FLAGGED_RATIO * is_sampled.sum())
        is_sampled[flagged[np.argsort(ranks[flagged])[:max_count]]] = True
        return cls(axis, np.flatnonzero(is_sampled))

    def mask_observations(self, observations: Observations) -> Array:
        if self.entities is None:
            return np.ones(len(observations), bool)
        is_sampled = np.zeros(observations.shape[self.axis], bool)
        is_sampled[self.entities] = True
        return is_sampled[observations.indices[self.axis]]

    def restrict_problem(self, problem: Problem, is_excluded: Array | None = None) -> Problem:
        """Keep and renumber the sampled entities. Their observations keep their order."""
        axis, entities = self
        if entities is None:
            return problem if is_excluded is None else problem.select_subset(~is_excluded)
        block = [np.arange(size) for size in problem.observations.shape]
        block[axis] = entities
        observations = problem.observations.select_block(*block)
        if is_excluded is not None:
            is_kept = ~is_excluded[self.mask_observations(problem.observations)]
            observations = observations.select_subset(is_kept)

        def select_entities[T](array: T, array_axis: int) -> T:
            return array if array is None or array_axis != axis else array[entities]  # type: ignore[index]

        row_layout, column_layout = (
            layout._replace(imputation_variance=select_entities(layout.imputation_variance, index))
            for index, layout in enumerate(problem.layouts)
        )
        row_parts, column_parts = (
            tuple(part._replace(levels=select_entities(part.levels, index)) for part in parts)
            for index, parts in enumerate(problem.id_parts)
        )
        row_ranks, column_ranks = (
            np.argsort(np.argsort(select_entities(ranks, index)))
            for index, ranks in enumerate(compute_canonical_order(problem))
        )
        records, categories = problem.unobserved_records, problem.categories
        return replace(
            problem,
            observations=observations,
            x=select_entities(problem.x, 0),
            z=select_entities(problem.z, 1),
            is_ordinal=select_entities(problem.is_ordinal, 1),
            is_proportion=select_entities(problem.is_proportion, 1),
            layouts=(row_layout, column_layout),
            unobserved_records=records.select_block(*block) if records else None,
            categories=categories.select_block(*block) if categories else None,
            id_parts=(row_parts, column_parts),
            times=(select_entities(problem.times[0], 0), select_entities(problem.times[1], 1)),
            sample_fraction=len(observations) / len(problem.observations),
            canonical_order=(row_ranks, column_ranks),
        )

    def reindex_comparison(self, comparison: Comparison, shape: tuple[int, int]) -> Comparison:
        """Convert the indices in a comparison on the sample to those of the whole table."""
        if self.entities is None or comparison.pilot_imputations is None:
            return comparison
        index_maps = [np.arange(size) for size in shape]
        index_maps[self.axis] = self.entities
        row_map, column_map = index_maps
        cells, column_sds = comparison.pilot_imputations.cells, np.ones(shape[1])
        rows, columns = row_map[cells.rows], column_map[cells.columns]
        column_sds[column_map] = comparison.column_sds
        return replace(
            comparison.reindex_columns(column_map),
            column_sds=column_sds,
            pilot_imputations=comparison.pilot_imputations._replace(
                cells=Observations(rows, columns, cells.values, shape)
            ),
        )
