"""The kinds of term. A new one is a module that proposes its terms, and an entry in `TERMS`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.terms.covariate import propose_covariate_terms
from sidefill.core.terms.experiment import Experiment
from sidefill.core.terms.group import propose_group_terms
from sidefill.core.terms.groupings import FIRST_CONTEXT_GROUPING
from sidefill.core.terms.interaction import (
    propose_calendar_terms,
    propose_cell_terms,
    propose_id_part_terms,
)
from sidefill.core.terms.plot_error import propose_plot_error_terms
from sidefill.core.terms.position import propose_position_terms
from sidefill.core.terms.strata import is_replicated
from sidefill.core.terms.term import Term, factorize_labels

TERMS: dict[str, Callable[[Experiment], Iterable[Term]]] = {
    "cell": propose_cell_terms,
    "id_part": propose_id_part_terms,
    "calendar": propose_calendar_terms,
    "group": propose_group_terms,
    "position": propose_position_terms,
    "covariate": propose_covariate_terms,
    "plot_error": propose_plot_error_terms,
}
"""Of two strata that partition the observations alike, the one proposed first is kept."""


def build_terms(experiment: Experiment) -> tuple[Term, ...]:
    terms = []
    partitions = [experiment.observations.columns]
    context_groupings = count(FIRST_CONTEXT_GROUPING + 1)  # the first is the exposure's
    for propose_terms in TERMS.values():
        for term in propose_terms(experiment):
            if term.groupings[0] == FIRST_CONTEXT_GROUPING:
                term = replace(term, groupings=(next(context_groupings), term.groupings[1]))
            if term.is_stratum:
                if not _is_identifiable(term, partitions):
                    continue
                partitions.append(term.levels)
            terms.append(term)
    return tuple(terms)


def _is_identifiable(term: Term, partitions: list[Array]) -> bool:
    """Whether the term's levels are replicated, and differ from each of `partitions`."""
    has_level = slice(None) if term.multipliers is None else term.multipliers != 0
    if not is_replicated(term.levels[has_level]):
        return False
    labels = factorize_labels(term.levels[has_level])
    return not any(
        np.array_equal(labels, factorize_labels(other[has_level])) for other in partitions
    )
