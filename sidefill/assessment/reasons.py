"""Explain how each option was resolved, from the evidence in a `Selection`."""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from sidefill.core import thresholds
from sidefill.core.families.registry import FAMILIES
from sidefill.core.fit import FitOutput
from sidefill.core.models.capabilities import Capability
from sidefill.core.selection.candidates import Candidate, find_reference
from sidefill.core.selection.comparison import Comparison
from sidefill.core.selection.steps import Selection
from sidefill.issues import Issue
from sidefill.schemas.results import Reasons

_EXPLICIT = "It follows from the options."
_ONLY_CATEGORIES = "The table has only categorical columns."
_FALLBACK = "A more flexible fit failed the sanity check, so"
_TIMEOUT = "max_seconds left no time"
_SKIP_CAUSES = {"no_time": _TIMEOUT, "few_cells": "There were too few observed cells"}
_BETTER = "predicted held-out cells significantly better"
_MISSINGNESS_CODES = ("soft_limit", "informative_missingness")


def build_reasons(fit: FitOutput, issues: list[Issue]) -> Reasons:
    """Where one of `issues` reports a decision, it is also the reason."""
    selection = fit.selection
    if not len(selection.problem.observations):
        return Reasons(**dict.fromkeys(Reasons.model_fields, _ONLY_CATEGORIES))
    return Reasons(
        family=_explain_family(selection),
        column_scales=_explain_scales(selection),
        censoring=_explain_censoring(selection),
        outliers=explain_outliers(selection),
        covariates=_explain_covariates(selection),
        pattern=_explain_pattern(selection),
        gaps=next(
            (str(issue) for issue in issues if issue.code in _MISSINGNESS_CODES),
            "There is no evidence that low or high values are more often missing.",
        ),
    )


def explain_model(selection: Selection) -> str:
    comparison, winner, model = selection.comparison, selection.winner, selection.winner.model
    if not len(selection.problem.observations):
        return _ONLY_CATEGORIES
    if selection.config.model != "auto":
        return _EXPLICIT
    if selection.is_fallback:
        return f"{_FALLBACK} it has a low rank cap."
    if selection.problem.clusterings and winner.has_capability(Capability.CLUSTER_EFFECTS):
        return "It has random effects for the clusters, which held-out cells could not test."
    if comparison.skip_reason:
        return f"{_SKIP_CAUSES[comparison.skip_reason]} to compare models on held-out cells."
    if all(candidate.model == model for candidate in selection.candidates):
        return "No other model suits these data and options."
    scores = {
        candidate: comparison.compute_mean_crps(predictions)
        for candidate, predictions in comparison.predictions.items()
    }
    competitors = [candidate for candidate in scores if candidate.model != model]
    if not competitors:
        return "The other models would be too slow at this size."
    competitor = min(competitors, key=scores.__getitem__)
    if scores[winner] < scores[competitor]:
        return f"It predicted held-out cells better than the {competitor.model} model did."
    return f"The {competitor.model} model was not significantly better."


def _explain_family(selection: Selection) -> str:
    config, winner = selection.config, selection.winner
    if isinstance(config.family, Mapping):
        return "The named columns have the requested families, and the others' were inferred."
    if config.family != "auto":
        return _EXPLICIT
    if selection.simplifies_families:
        return f"{_FALLBACK} the families were simplified."
    if not winner.has_capability(Capability.FAMILIES):
        return f"The {winner.model} model treats all values as Gaussian."
    columns = selection.problem.observations.list_observed_entities(1).tolist()

    def count_families(candidate: Candidate) -> Counter[str]:
        return Counter(candidate.likelihood.get_family_spec(column).family for column in columns)

    counts = count_families(winner).most_common()
    evidence = FAMILIES[counts[0][0]].selection_reason
    if len(counts) > 1:
        listed_counts = ", ".join(f"{count} {family}" for family, count in counts)
        evidence = f"The columns' values suggest different families: {listed_counts}."
    return _explain_choice(selection.comparison, count_families, "family", evidence)


def _explain_scales(selection: Selection) -> str:
    winner, scales = selection.winner, selection.winner.likelihood.scales
    if selection.config.column_scales != "auto":
        return _EXPLICIT
    if selection.config.is_by_column:
        return "The options set families or bounds by column."
    if not winner.has_capability(Capability.SHARED_SCALE | Capability.SEPARATE_SCALES):
        return f"The {winner.model} model supports only {scales} scales."
    evidence = "Nothing in the values indicates separate scales."
    if winner.likelihood.columns:
        evidence = "The columns differ widely in sd or in family."
    return _explain_choice(
        selection.comparison, lambda candidate: candidate.likelihood.scales, "scaling", evidence
    )


def _explain_choice(
    comparison: Comparison, get_value: Callable[[Candidate], object], noun: str, evidence: str
) -> str:
    """`evidence` is what in the values suggests the winner's value of a property."""
    winner = comparison.winner
    agrees = [
        get_value(candidate) == get_value(winner)
        for candidate in comparison.candidates
        if candidate.model == winner.model
    ]
    if all(agrees):
        return evidence
    if comparison.skip_reason:
        return f"{evidence} {_SKIP_CAUSES[comparison.skip_reason]} to try another {noun}."
    if agrees[0]:
        return f"{evidence} No other {noun} {_BETTER}."
    return f"It {_BETTER} than the {noun} that the values suggested."


def _explain_censoring(selection: Selection) -> str:
    if selection.config.censoring != "auto":
        reason = _EXPLICIT
    elif not selection.winner.has_capability(Capability.CENSORING):
        reason = f"The {selection.winner.model} model does not support censoring."
    elif any(limits != (None, None) for limits in selection.find_column_limits().values()):
        reason = (
            "Values are concentrated at a limit, or their range ends there. Values at the limit "
            "are treated as censored, and estimates stay within it."
        )
    else:
        reason = "No values are concentrated at a floor or a ceiling."
    count = np.count_nonzero(selection.problem.observations.relations)
    return f"{reason} {count:,} values are marked as censored." if count else reason


def explain_outliers(selection: Selection) -> str:
    count, skip_reason = len(selection.outliers.indices), selection.outliers.skip_reason
    outcome = f"{'excluded from' if selection.removes_outliers else 'kept in'} the fit: {count:,}."
    if selection.has_too_many_outliers:
        return (
            f"{count:,} values are far from their predictions. That is too many to be errors, so "
            "none was excluded, and the model fits this table poorly. Check the outliers "
            "(suspects) for missing-value codes or censoring limits."
        )
    if skip_reason == "few_values":
        min_count = thresholds.MIN_VALUES_FOR_OUTLIERS
        return f"Under {min_count} values are too few to screen for outliers."
    if skip_reason:
        extremes = f" Values that are extreme within their columns were {outcome}" if count else ""
        return f"{_TIMEOUT} to compare each value with its prediction.{extremes}"
    if count:
        return f"Values far from their predictions were {outcome}"
    return "No isolated value is far from its prediction."


def _explain_covariates(selection: Selection) -> str:
    winner, axes = selection.winner, selection.spec.list_nonlinear_axes()
    if selection.config.covariates == ("kernel" if axes else "linear"):
        return _EXPLICIT
    if selection.problem.x is None and selection.problem.z is None:
        return "There are no covariates."
    if axes:
        names = " and of the ".join(("rows", "columns")[axis] for axis in axes)
        return (
            f"The covariates of the {names} have nonlinear effects, so the coefficients are a "
            "linear summary."
        )
    if not winner.has_capability(Capability.LINEAR_EFFECTS):
        return f"The coefficients are a linear summary of the {winner.model} model's effects."
    if not winner.has_capability(Capability.KERNELS):
        return f"The {winner.model} model's effects are linear."
    if selection.is_fallback:
        return f"{_FALLBACK} the effects are linear."
    if selection.kernels.is_timed_out:
        return f"{_TIMEOUT} to search for nonlinear effects."
    return "No covariate shows a nonlinear effect."


def _explain_pattern(selection: Selection) -> str:
    config, comparison = selection.config, selection.comparison
    not_examined = "The missingness pattern was not examined."
    if config.pattern == selection.spec.has_pattern:
        return _EXPLICIT
    if selection.spec.has_pattern:
        return (
            "Rows or columns with the same missing cells have similar values, also on held-out "
            "cells."
        )
    has_kernels = find_reference(comparison.candidates).has_capability(Capability.KERNELS)
    if not (config.allows_pattern and has_kernels):
        return not_examined
    if selection.is_fallback:
        return f"{_FALLBACK} the pattern was not examined."
    if selection.kernels.is_timed_out:
        return f"{_TIMEOUT} to examine the missingness pattern."
    if config.pattern is True:
        return (
            "There is no usable pattern: the table is too small, or all rows lack the same cells."
        )
    if not selection.kernels.with_pattern:
        return "The missingness pattern has no significant association with the values."
    if comparison.skip_reason:
        return "The missingness pattern may help, but no cells could be held out to test it."
    if not any(candidate.pattern for candidate in comparison.candidates):
        return not_examined
    return "The missingness pattern did not improve predictions of held-out cells."
