"""Compute the verdict of a result whose release stored none, from its stored scores."""

from collections.abc import Iterator

import numpy as np

from sidefill.assessment import design_checks, holdout_checks
from sidefill.assessment.verdict import build_verdict
from sidefill.core import thresholds
from sidefill.core.data import Observations
from sidefill.ingest.dataset import Description
from sidefill.issues import Issue
from sidefill.schemas.results import FitFacts
from sidefill.schemas.verdict import Verdict

# These results have no Monte Carlo errors, so R-hat decides whether the chains disagree.
_MAX_RHAT = 1.5
_MAX_MEDIAN_RHAT = 1.1


def compute_verdict(facts: FitFacts, cells: Observations, description: Description) -> Verdict:
    issues = [Issue("unclassified", "warning", text) for text in facts.warnings]
    diagnostics = facts.diagnostics
    if diagnostics.rhat_max > _MAX_RHAT or diagnostics.rhat_median > _MAX_MEDIAN_RHAT:
        message = "The chains disagree, so the results depend on the seed."
        issues.append(Issue("chains_disagree", "error", message))
    issues += design_checks.check_constant_table(cells)
    issues += design_checks.check_connectivity(cells, description)
    issues += _check_scores(facts)
    issues += design_checks.check_unobserved_entities(cells, description)
    if facts.column_scales == "separate":
        issues += design_checks.check_constant_columns(cells, description)
    return build_verdict(issues, holdout_count=None)


def _check_scores(facts: FitFacts) -> Iterator[Issue]:
    validation, score = facts.validation, facts.model_score
    if not (validation and validation.baseline and score):
        yield holdout_checks.build_unvalidated_issue("few_cells" if validation else "fixed_work")
        return
    excess_error = score.rmse / (validation.baseline.rmse or np.inf) - 1
    if excess_error > 2 * thresholds.SLIGHT_GAIN:  # a wider margin, for lack of a standard error
        yield holdout_checks.build_baseline_issue(excess_error, "RMSE")
    yield from holdout_checks.check_coverage(score.coverage, validation.n_held_out)
