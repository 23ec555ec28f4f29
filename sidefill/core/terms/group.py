"""Groups of observations, such as blocks and pens, and the error strata that they imply."""

from collections.abc import Iterator

from sidefill.core.terms.context import ROW_FIELD, ContextKey
from sidefill.core.terms.experiment import Experiment
from sidefill.core.terms.groupings import BY_TRAIT
from sidefill.core.terms.interaction import InteractionTerm
from sidefill.core.terms.strata import Factor, find_strata
from sidefill.core.terms.term import Term, factorize_labels


class GroupTerm(Term):
    """Effects that sum to 0, so that a cell stands for an average plot."""

    is_stratum = True
    is_centered = True


class ImpliedStratumTerm(InteractionTerm):
    """A group crossed with treatments. Most designs lack it, so its prior favors a small sd."""

    sd_prior_shape = 0.4


class SubplotStratumTerm(ImpliedStratumTerm):
    """A group crossed with several treatments. A design implies many, and rarely has one."""

    sd_prior_shape = 0.05


def propose_group_terms(experiment: Experiment) -> Iterator[Term]:
    """Strata without a group are part of the signal, and have their own terms."""
    if not (names := experiment.find_fields("group")):
        return
    fields = {Factor("row", "entry", experiment.observations.rows): ROW_FIELD}
    for field, name in names.items():
        fields[Factor(name, "group", factorize_labels(experiment.context[:, field]))] = field
    grouped: set[Factor] = set()
    for stratum in find_strata([*fields, *experiment.column_factors]):
        column_factors = [factor for factor in stratum.factors if factor not in fields]
        grouping = experiment.find_grouping(column_factors)
        if not stratum.has_group or grouping is None:
            continue
        key = ContextKey.from_fields(sorted(fields[f] for f in stratum.factors if f in fields))
        group = [factor for factor in stratum.factors if factor.kind == "group"][-1]
        crossed = [f.name for f in stratum.factors if f.kind in ("entry", "treatment")]
        name = " × ".join([*crossed, group.name])
        if crossed:
            term_type = ImpliedStratumTerm if len(crossed) == 1 else SubplotStratumTerm
            yield experiment.build_context_term(
                term_type, name, key, nested_in=grouping, sd_by=BY_TRAIT
            )
        elif group not in grouped:  # Its effects in each season include any that persist.
            grouped.add(group)
            yield build_group_term(experiment, name, key, grouping)


def build_group_term(
    experiment: Experiment, name: str, key: ContextKey, grouping: int
) -> GroupTerm:
    """Give the levels of `key` separate effects, and an sd, in each level of `grouping`."""
    return experiment.build_context_term(GroupTerm, name, key, nested_in=grouping, sd_by=grouping)
