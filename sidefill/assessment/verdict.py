"""Derive a fit's verdict from the severities of its issues."""

from collections.abc import Iterable, Iterator

import numpy as np

from sidefill.assessment import design_checks, holdout_checks
from sidefill.core.data import Observations
from sidefill.core.fit import FitOutput
from sidefill.core.selection.residual_correlation import find_correlated_axes
from sidefill.ingest.dataset import Description
from sidefill.ingest.nouns import Names
from sidefill.issues import Issue, format_issues
from sidefill.schemas.verdict import SEVERITY_BY_TRUST, Verdict

_HEADLINES = {
    "good": "The fit passed its checks.",
    "caution": "Use these results with caution.",
    "poor": "Do not rely on these results.",
}


def build_verdict(issues: Iterable[Issue], holdout_count: int | None) -> Verdict:
    """The most severe issue sets `trust`. Notes are not part of a verdict."""
    trust_by_severity = {severity: trust for trust, severity in SEVERITY_BY_TRUST.items()}
    ranked_issues = sorted(
        (issue for issue in issues if issue.severity in trust_by_severity),
        key=lambda issue: list(trust_by_severity).index(issue.severity),
    )
    trust = trust_by_severity[ranked_issues[0].severity] if ranked_issues else "good"
    headline = _HEADLINES[trust]
    if trust == "good" and holdout_count:
        headline = f"The fit passed validation on {holdout_count:,} held-out observations."
    return Verdict(
        trust=trust,
        headline=headline,
        reasons=format_issues(ranked_issues),
        issues=ranked_issues,
        n_tested=holdout_count,
    )


def assess_fit(fit: FitOutput, description: Description, warnings: list[Issue]) -> Verdict:
    comparison, category_validation = fit.selection.comparison, fit.category_fit.validation
    predictions = comparison.winner_predictions
    holdout_count = len(predictions.crps) if predictions else 0
    holdout_count += category_validation.count if category_validation else 0
    issues = [
        *(issue for issue in description.issues if issue.severity == "warning"),
        *warnings,
        *_run_checks(fit, description),
    ]
    return build_verdict(issues, holdout_count)


def _run_checks(fit: FitOutput, description: Description) -> Iterator[Issue]:
    numeric_cells = fit.selection.inliers.observations.pool_replicates()[0]
    categories = fit.selection.problem.categories
    cells = numeric_cells.merge_with(categories) if categories else numeric_cells
    if issues := list(design_checks.check_constant_table(cells)):
        yield from issues
        return  # the other checks would only restate this
    yield from design_checks.check_connectivity(cells, description)
    has_numbers = len(numeric_cells) > 0
    if has_numbers:
        yield from holdout_checks.check_holdout(fit.selection, description.columns.ids)
    if categories and (not has_numbers or _has_missing_cells(categories)):
        yield from holdout_checks.check_category_holdout(fit.category_fit.validation, has_numbers)
    yield from _check_residual_correlation(fit, numeric_cells, description)
    yield from design_checks.check_unobserved_entities(cells, description)
    if fit.selection.spec.likelihood.scales == "separate":
        yield from design_checks.check_constant_columns(numeric_cells, description)


def _has_missing_cells(categories: Observations) -> bool:
    return len(categories) < categories.shape[0] * len(np.unique(categories.columns))


def _check_residual_correlation(
    fit: FitOutput, cells: Observations, description: Description
) -> Iterator[Issue]:
    for axis in find_correlated_axes(fit.predictive, cells):
        yield Issue(
            "correlated_residuals",
            "warning",
            f"The {Names.from_description(description).sides[axis].plural} differ by more than the "
            f"{fit.selection.spec.model} model can explain from their covariates, so the "
            "intervals of rankings, contrasts and effects are too narrow.",
            ("Fit again with model set to latent.",),
        )
