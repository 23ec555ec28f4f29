"""Check the accuracy and the interval coverage on held-out cells."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sidefill.core import thresholds
from sidefill.core.category_fit import CategoryValidation
from sidefill.core.selection.comparison import ScoreGain
from sidefill.core.selection.residual_correlation import do_rows_differ
from sidefill.core.selection.scoring import HoldoutPredictions
from sidefill.core.selection.steps import Selection
from sidefill.core.terms.experiment import has_replicates
from sidefill.ingest.text.formatting import quote_list
from sidefill.issues import Issue, Severity

# By the reason why validation was skipped.
VALIDATION_SUGGESTIONS = {
    "few_cells": "Add data. Until then, rely on the intervals.",
    "no_time": "To validate it, fit again with a larger max_seconds.",
    "fixed_work": "To validate it, fit again with the default options.",
}


def check_holdout(selection: Selection, column_ids: list[str]) -> Iterator[Issue]:
    comparison = selection.comparison
    if (predictions := comparison.winner_predictions) is None:
        yield build_unvalidated_issue(comparison.skip_reason)
        return
    yield from _check_skill(selection, predictions)
    yield from check_coverage(predictions.coverage, len(predictions.crps))
    yield from _check_column_coverage(predictions, column_ids)


def check_category_holdout(
    validation: CategoryValidation | None, has_numbers: bool
) -> Iterator[Issue]:
    """Marginal probabilities are still calibrated, so with numeric columns these are notices."""
    severity: Severity = "notice" if has_numbers else "warning"
    suggestions = ("Use the levels' posterior probabilities, or multiple imputation.",)
    if validation is None:
        message = "No categorical cells were held out, so their imputations are not validated."
        yield Issue("categories_not_validated", severity, message, suggestions)
    elif not validation.gain.shows_skill:
        message = (
            "The other columns predict the categorical columns poorly, so a missing value is "
            "usually imputed with its column's most frequent level."
        )
        yield Issue("categories_no_skill", severity, message, suggestions)


def check_coverage(coverage: float, count: int) -> Iterator[Issue]:
    """Each severity needs a coverage below its limit, and significantly below the next limit up."""

    def is_below(limit: float, null_coverage: float) -> bool:
        p_value = special.bdtr(round(coverage * count), count, null_coverage)
        return bool(coverage < limit and p_value < thresholds.COVERAGE_TEST_ALPHA)

    if is_below(thresholds.FAIR_COVERAGE, thresholds.PILOT_COVERAGE):
        yield Issue(
            "low_coverage",
            "error" if is_below(thresholds.BAD_COVERAGE, thresholds.FAIR_COVERAGE) else "warning",
            f"Only {coverage:.0%} of held-out values fell within their 95% predictive "
            "intervals, so the intervals are too narrow.",
            ("Treat their widths as underestimates.",),
        )


def build_unvalidated_issue(cause: str) -> Issue:
    message = "No values were held out, so the fit is not validated."
    return Issue("not_validated", "warning", message, (VALIDATION_SUGGESTIONS[cause],))


def build_baseline_issue(excess_error: float, metric: str) -> Issue:
    """`excess_error` is relative to the baseline's value of `metric`."""
    return Issue(
        "worse_than_baseline",
        "error" if excess_error > thresholds.LARGE_GAIN else "warning",
        f"The fit's held-out error ({metric}) was {excess_error:.0%} larger than that of row and "
        "column means.",
        ("Check the table for errors. If you set options, try the defaults.",),
    )


def _check_skill(selection: Selection, predictions: HoldoutPredictions) -> Iterator[Issue]:
    comparison, observations = selection.comparison, selection.inliers.observations
    is_separate = selection.spec.likelihood.columns is not None
    assert comparison.baseline is not None
    scores, baseline_scores = map(comparison.scale_crps, (predictions, comparison.baseline))
    fraction, z_score = ScoreGain.from_scores(scores, baseline_scores)
    marginal_gains = comparison.gains_over_marginals
    if fraction < -thresholds.SLIGHT_GAIN and z_score < -thresholds.SIGNIFICANT_Z:
        yield build_baseline_issue(-fraction, "CRPS")
    elif all(gain.shows_skill for gain in marginal_gains):
        return
    elif all(gain.fraction > thresholds.LARGE_GAIN for gain in marginal_gains):
        message = "Too few values were held out to establish that the fit predicts well."
        yield Issue("holdout_too_small", "warning", message, ("Add data.",))
    elif do_rows_differ(observations, is_separate):
        yield Issue(
            "weak_skill",
            "notice",
            "The rows differ significantly on average, but too little to predict a single value "
            "much better than its column's marginal distribution does.",
        )
    elif has_replicates(observations) and not is_separate and marginal_gains[1].shows_skill:
        # In an experiment the columns are treatments, and equal rows are a valid result.
        yield Issue(
            "rows_not_distinguished",
            "warning",
            "The columns differ, but the data show no clear difference between the rows.",
            ("Do not select rows by this fit.",),
        )
    else:
        yield Issue(
            "no_skill",
            "error",
            "The fit predicted held-out values no better than their columns' marginal "
            "distributions, so it cannot distinguish rows.",
            (
                "Do not select rows by this fit.",
                "Check that the table was parsed as intended, or add measurements or covariates.",
            ),
        )


def _check_column_coverage(
    predictions: HoldoutPredictions, column_ids: list[str]
) -> Iterator[Issue]:
    columns, inverse, counts = np.unique(
        predictions.columns, return_inverse=True, return_counts=True
    )
    covered_counts = np.bincount(inverse, predictions.is_covered)
    p_values = special.bdtr(covered_counts, counts, thresholds.PILOT_COVERAGE)
    is_significant = p_values < thresholds.COVERAGE_TEST_ALPHA / len(columns)  # Bonferroni
    is_undercovered = is_significant & (covered_counts < thresholds.BAD_COVERAGE * counts)
    if ids := [column_ids[column] for column in columns[is_undercovered]]:
        yield Issue(
            "low_column_coverage",
            "warning",
            f"Intervals are too narrow in these columns: {quote_list(ids)}.",
            ("Treat their widths as underestimates.",),
        )
