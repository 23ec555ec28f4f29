"""Covariates of single observations: an effect for each trait, and deviations from it by column."""

from collections.abc import Iterator

import numpy as np

from sidefill.core.terms.context import ContextKey
from sidefill.core.terms.experiment import Experiment
from sidefill.core.terms.group import build_group_term
from sidefill.core.terms.groupings import BY_ENTITY, BY_TRAIT
from sidefill.core.terms.term import Term


class DeviationTerm(Term):
    """Effects that sum to 0 within each trait."""

    is_centered = True


def propose_covariate_terms(experiment: Experiment) -> Iterator[Term]:
    build_term = experiment.build_context_term
    for field, name in experiment.find_fields("covariate").items():
        if experiment.problem.fields[field].has_levels:
            key = ContextKey.from_fields([field])
            yield build_term(DeviationTerm, name, key, nested_in=BY_TRAIT, sd_by=BY_TRAIT)
            yield build_group_term(experiment, name, key, BY_ENTITY)
        else:
            values = experiment.context[:, field]
            key = ContextKey(slope=np.array([field, np.nanmean(values), np.nanstd(values)]))
            yield build_term(Term, name, key, nested_in=BY_TRAIT, sd_by=BY_TRAIT)
            yield build_term(DeviationTerm, name, key, nested_in=BY_ENTITY, sd_by=BY_TRAIT)
