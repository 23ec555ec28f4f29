"""Interactions that are part of the signal: of row and column, and of either with a part of
the other's ids or calendar.

An id part has no main effect here, since it is a covariate of its axis.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.terms.calendar import CALENDAR_PARTS, resolves_period
from sidefill.core.terms.experiment import (
    Experiment,
    has_replicates,
    is_single_trial,
)
from sidefill.core.terms.groupings import BY_ENTITY, BY_TRAIT, FIRST_ID_GROUPING, encode_pairs
from sidefill.core.terms.strata import is_replicated
from sidefill.core.terms.term import Term, factorize_labels


class InteractionTerm(Term):
    """Independent effects, with an sd for each trait, or for each time series."""

    is_stratum = True


def propose_cell_terms(experiment: Experiment) -> Iterator[Term]:
    if has_replicates(experiment.observations) and not is_single_trial(experiment.problem):
        pairs = encode_pairs(*experiment.observations.indices)
        traits = experiment.column_levels[:, BY_TRAIT]
        yield InteractionTerm.from_pairs("cell", (BY_ENTITY, BY_ENTITY), pairs, traits)


def propose_id_part_terms(experiment: Experiment) -> Iterator[Term]:
    for axis, parts in enumerate(experiment.problem.id_parts):
        for grouping, part in enumerate(parts, FIRST_ID_GROUPING):
            if part.kind != "trait":  # traits are correlated, which only the factors can express
                traits = experiment.column_levels[:, BY_TRAIT]
                yield from _cross_grouping(experiment, axis, grouping, part.name, traits)


def propose_calendar_terms(experiment: Experiment) -> Iterator[Term]:
    """Each series has its own sd, since a few depart from the factors far more than the rest."""
    problem = experiment.problem
    for axis, days in enumerate(problem.times):
        first_grouping = FIRST_ID_GROUPING + len(problem.id_parts[axis])
        for grouping, part in enumerate(CALENDAR_PARTS, first_grouping):
            if days is not None and resolves_period(days, part.period):
                series = experiment.observations.indices[1 - axis]
                for term in _cross_grouping(experiment, axis, grouping, part.name, series):
                    yield replace(term, series_axis=1 - axis)


def _cross_grouping(
    experiment: Experiment, axis: int, grouping: int, name: str, blocks: Array
) -> Iterator[Term]:
    """Cross a grouping of `axis` with the entities of the other. Each of `blocks` has an sd."""
    name = f"row × {name}" if axis else f"{name} × column"
    groupings = (BY_ENTITY, grouping) if axis else (grouping, BY_ENTITY)
    rows = experiment.row_levels[:, groupings[0]]
    columns = experiment.column_levels[:, groupings[1]]
    pairs = encode_pairs(rows, columns)
    # Its levels must repeat across cells, and not only across a cell's replicates.
    _, cells = np.unique(experiment.observations.compute_cell_indices(), return_index=True)
    if np.ptp(rows) and np.ptp(columns) and is_replicated(factorize_labels(pairs[cells])):
        yield InteractionTerm.from_pairs(name, groupings, pairs, blocks)
