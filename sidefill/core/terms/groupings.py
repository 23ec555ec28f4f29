"""The groupings of an axis's entities: by entity, by trait, and by each part of their ids."""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Problem
from sidefill.core.terms.calendar import compute_calendar_levels
from sidefill.core.terms.strata import combine_codes, list_crossings

NO_GROUPING, BY_ENTITY, BY_TRAIT, FIRST_ID_GROUPING = -1, 0, 1, 2
"""A term is constant along an axis with NO_GROUPING. Id parts count from FIRST_ID_GROUPING."""
FIRST_CONTEXT_GROUPING = 64
"""The levels of a context are further groupings of the rows, one for each term."""


def encode_pairs(row_levels: Array, column_levels: Array) -> Array:
    """Encode each pair of a row level and a column level as one integer."""
    return (row_levels.astype(np.int64) << 32) + column_levels


def compute_trait_indices(problem: Problem, axis: int = 1) -> Array:
    """Index each entity's trait from 0. Entities whose ids name no trait form one more."""
    for part in problem.id_parts[axis]:
        if part.kind == "trait":
            return np.unique(part.levels, return_inverse=True)[1]
    return np.zeros(problem.observations.shape[axis], np.intp)


def compute_entity_levels(problem: Problem, axis: int) -> Array:
    """Return (entities, groupings). An id part's levels are crossed with the traits.

    The parts of any calendar follow. Combinations of the id's parts come last, since a block may be
    nested in a site and a year.
    """
    traits = compute_trait_indices(problem, axis)
    entities = np.arange(len(traits))
    groupings = [entities, traits]
    for part in problem.id_parts[axis]:
        # An entity whose id lacks the part has a level to itself.
        codes = np.where(part.levels < 0, part.levels.max() + 1 + entities, part.levels)
        groupings.append(codes * (traits.max() + 1) + traits)
    parts = zip(problem.id_parts[axis], groupings[FIRST_ID_GROUPING:], strict=True)
    if (days := problem.times[axis]) is not None:
        groupings += list(compute_calendar_levels(days).T * (traits.max() + 1) + traits)
    crossed = [levels for part, levels in parts if part.kind != "trait" and axis and problem.fields]
    groupings += [
        combine_codes(subset)
        for subset in list_crossings(crossed)
        if 1 < len(subset) < len(crossed)
    ]
    return np.column_stack(groupings[:FIRST_CONTEXT_GROUPING])


def compute_new_entity_levels(levels: Array, codes: Array, templates: Array) -> Array:
    """Return the levels of new entities, from their (entities, id and calendar parts) `codes`.

    `templates` has a fitted entity of the same trait for each, or -1.
    """
    traits = np.hstack([levels[:, BY_TRAIT], 0])[templates]
    indices, has_template = np.arange(len(codes)), templates >= 0
    # Modulo the entity count, a new level equals its template's, and so shares its prior sd.
    entities = np.where(
        has_template, len(levels) * (1 + indices) + templates, len(levels) + indices
    )
    id_levels = codes * (levels[:, BY_TRAIT].max() + 1) + traits[:, None]
    unknown = levels[:, FIRST_ID_GROUPING + codes.shape[1] :].max(axis=0) + 1 + indices[:, None]
    return np.column_stack([entities, traits, id_levels, unknown])
