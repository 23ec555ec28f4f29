"""The error rates of the coverage checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from sidefill.assessment.holdout_checks import check_coverage


def compute_issue_rate(true_coverage, count, severities=("warning", "error")):
    """Return the exact probability of an issue, for `count` independent held-out values."""
    covered_counts = [
        covered_count
        for covered_count in range(count + 1)
        for issue in check_coverage(covered_count / count, count)
        if issue.severity in severities
    ]
    return stats.binom.pmf(covered_counts, count, true_coverage).sum()


@pytest.mark.parametrize("count", [24, 100, 300, 800])
def test_check_coverage_pilot_coverage_warning_rate_is_low(count):
    assert compute_issue_rate(0.93, count) < 0.002


@pytest.mark.parametrize("count", [24, 100, 300])
def test_check_coverage_fair_coverage_error_rate_is_low(count):
    assert compute_issue_rate(0.9, count, ["error"]) < 0.002


@pytest.mark.parametrize(
    ("true_coverage", "count", "severities"),
    [
        (0.88, 2000, ["warning"]),
        (0.85, 300, ["warning", "error"]),
        (0.75, 100, ["warning", "error"]),
        (0.7, 100, ["error"]),
        (0.5, 24, ["error"]),
    ],
)
def test_check_coverage_detects_low_coverage(true_coverage, count, severities):
    assert compute_issue_rate(true_coverage, count, severities) > 0.9


def test_fit_small_gaussian_frame_has_no_coverage_issue():
    rng = np.random.default_rng(11)
    size, is_missing = rng.normal(size=12), rng.random((12, 3)) < 0.15
    frame = pd.DataFrame(
        {
            "height": 170 + 10 * size,
            "weight": 70 + 12 * (size + rng.normal(0, 0.5, 12)),
            "income": rng.normal(30_000, 5000, 12),
        }
    )
    result = sidefill.fit(frame.mask(is_missing), seed=1)
    assert not {"low_coverage", "low_column_coverage"} & {issue.code for issue in result.issues}
