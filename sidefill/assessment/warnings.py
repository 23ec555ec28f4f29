"""Check how the sampling and the model selection went. These issues are a result's `warnings`."""

from collections.abc import Iterator, Sequence

import numpy as np

from sidefill.assessment.outliers import check_outliers
from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import ModelSpec
from sidefill.core.fit import FitOutput
from sidefill.core.mcmc.runner import SamplingRun
from sidefill.core.models.capabilities import Capability
from sidefill.core.predictive import Covariates, Entities, Predictive
from sidefill.core.terms.cell_context import CellContext
from sidefill.ingest.dataset import Description
from sidefill.ingest.nouns import Names
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.issues import Issue
from sidefill.schemas.results import Diagnostics

_MAX_SUGGESTED_DRAW_RATIO = 3
_QUANTITY_NAMES = {"fills": "the imputations", "means": "the row and column means"}
_CONVERGENCE_NOTES = {
    "noise": Issue(
        "noise_not_converged",
        "info",
        "The split between signal and noise has not converged: another seed would change sigma, "
        "the variance fractions, and fitted values or their credible intervals. The imputations "
        "are unaffected.",
    ),
    "effects": Issue(
        "effects_not_converged",
        "info",
        "Coefficients and effects have not converged: another seed would change some by over a "
        "fifth of their sd.",
        ("Fit again with more draws.",),
    ),
}


def find_warnings(fit: FitOutput, description: Description) -> list[Issue]:
    return [
        *fit.run.warnings,
        *_check_convergence(fit),
        *_check_selection(fit),
        *_check_missingness(fit),
        *_check_model_limitations(fit, description),
        *check_outliers(fit.selection, description),
        *_check_covariate_range(fit, description),
    ]


def build_convergence_notes(diagnostics: Diagnostics, *kinds: str) -> list[Issue]:
    """Report those of `kinds` that have not converged, even if the imputations have."""
    return [_CONVERGENCE_NOTES[kind] for kind in kinds if kind in diagnostics.rough]


def build_extrapolation_warnings(ids: list[str], plural_noun: str) -> list[Issue]:
    message = (
        f"These {plural_noun} have covariates far outside the observed range, so their values are "
        f"an extrapolation, and their intervals may be too narrow: {quote_list(ids)}."
    )
    return [Issue("extrapolation", "warning", message)] if ids else []


def check_column_scales(
    predictive: Predictive, columns: Entities, indices: Array, column_ids: Sequence[str]
) -> list[Issue]:
    """Check the numeric columns at `indices` of `columns` and of `column_ids`."""
    unscaled = indices[predictive.mask_unknown_scales(columns[indices])]
    ids = list(dict.fromkeys(column_ids[index] for index in unscaled))
    message = (
        "Columns have separate scales, and these have no observation, so they are predicted on "
        f"the scale of the whole table: {quote_list(ids)}."
    )
    suggestion = f"Measure about {thresholds.MIN_COLUMN_VALUES} cells of each."
    return [Issue("column_scale_unknown", "warning", message, (suggestion,))] if ids else []


def _check_convergence(fit: FitOutput) -> Iterator[Issue]:
    run, values = fit.run, fit.selection.problem.observations.values
    is_constant = len(values) > 0 and np.ptp(values) == 0  # no number of draws would converge
    if not (run.convergence.converged or is_constant):
        quantities = [
            name for kind, name in _QUANTITY_NAMES.items() if kind in run.convergence.unconverged
        ]
        yield Issue(
            "not_converged",
            "warning",
            f"The chains have not converged after {run.draws:,} draws each, so another seed would "
            f"change {' and '.join(quantities)}, or their intervals.",
            (_suggest_sampling_options(run, fit.selection.spec),),
        )
    if run.convergence.imputation_error > thresholds.FAILED_IMPUTATION_ERROR:
        yield Issue(
            "chains_disagree",
            "error",
            "The chains disagree about most cells, so the results depend on the seed.",
        )
    category_run = fit.category_fit.run
    if category_run and fit.category_fit.is_unconverged:
        yield Issue(
            "categories_not_converged",
            "warning",
            "The categorical columns' probabilities have not converged.",
            (_suggest_sampling_options(category_run, fit.selection.spec),),
        )


def _suggest_sampling_options(run: SamplingRun, spec: ModelSpec) -> str:
    # Monte Carlo error falls with the square root of the draw count.
    draw_ratio = run.convergence.required_error.ratio**2
    if run.ran_out_of_time:
        return "Fit again with a larger max_seconds."
    if run.is_storage_limited:
        remedy = "Set a lower rank, or fit" if spec.rank else "Fit"
        return (
            f"Fewer than {thresholds.MIN_STORED_DRAWS} draws fit in memory, which limits the "
            f"precision of a run of any length. {remedy} fewer rows or columns."
        )
    if 1 < draw_ratio < _MAX_SUGGESTED_DRAW_RATIO:
        draws = round(2 * draw_ratio * run.draws, 1 - len(str(run.draws)))
        return f"Fit again with draws set to {draws:.0f}."
    if spec.draws or spec.chains or spec.warmup is not None:
        return "Fit again with the default draws, chains and warmup."
    return "Fit with another seed, and rely only on what the two fits agree on."


def _check_selection(fit: FitOutput) -> Iterator[Issue]:
    skipped_steps = fit.selection.list_timed_out_steps()
    if fit.is_adaptation_truncated:
        skipped_steps.append("adapting the rank and the link functions")
    if skipped_steps:
        yield Issue(
            "steps_skipped",
            "warning",
            f"max_seconds left no time for {', nor for '.join(skipped_steps)}. "
            "The fit may be less accurate.",
        )
    check_data = "Check the table for errors, missing-value codes and censoring limits."
    if fit.selection.is_fallback and not fit.has_failed_check:
        yield Issue(
            "fallback_model",
            "warning",
            "The first fit failed the sanity check: its imputations were far from the row and "
            "column means, without support in the data. This simpler fit passed the check.",
            (check_data,),
        )
    if fit.has_failed_check:
        yield Issue(
            "sanity_check_failed",
            "error",
            "The imputations are far from the row and column means, without support in the data. "
            "Column means may be more accurate.",
            (check_data,),
        )


def _check_missingness(fit: FitOutput) -> Iterator[Issue]:
    if direction := fit.mnar_direction:
        opposite, cause = "low", "above a measurement limit"
        if direction == "low":
            opposite, cause = "high", "below a detection limit"
        yield Issue(
            "informative_missingness",
            "warning",
            f"Missing cells are concentrated where values are {direction}, so they may be {cause} "
            f"(missing not at random). Their imputations would then be too {opposite}, and their "
            "intervals too narrow.",
            (f"If a missing cell means a {direction} value, set gaps to {direction}.",),
        )
    if (limits := fit.soft_limits) is None:
        return
    direction = fit.selection.config.gaps
    message = f"No missing cell appears to be {direction}, so all are imputed as missing at random."
    if len(limits):
        limit = f"a soft limit near {limits.values[0]:.4g}"
        message = (
            f"As requested, {len(limits):,} missing cells are treated as {direction} values, "
            f"beyond {"their column's soft limit" if np.ptp(limits.values) else limit}. Their "
            "distance beyond it is an extrapolation, which no held-out value can test."
        )
    yield Issue("soft_limit", "warning", message)


def _check_model_limitations(fit: FitOutput, description: Description) -> Iterator[Issue]:
    problem, predictive = fit.selection.problem, fit.predictive
    if description.context and not predictive.has_residuals:
        names = quote_list([column.name for column in description.context])
        yield Issue(
            "context_ignored",
            "warning",
            f"The {fit.selection.spec.model} model cannot adjust for {names}, so it may be biased.",
            ("Omit model to include them.",),
        )
    if description.clusters and not fit.selection.winner.has_capability(Capability.CLUSTER_EFFECTS):
        yield Issue(
            "clusters_as_categories",
            "warning",
            f"The {fit.selection.spec.model} model treats {quote_list(description.clusters)} as "
            "categorical, so imputations may not preserve the between-cluster variance, or give a "
            "cluster-level column one value for each cluster.",
            ("For multiple imputation, set model to mixture.",),
        )
    if description.exposure:
        context = CellContext.from_observations(
            description.fields, problem.observations, problem.unobserved_records
        )
        if not context.select_role("exposure").is_complete:
            yield Issue(
                "exposure_unknown",
                "warning",
                f"Some missing cells have no known {quote_text(description.exposure)}, so they are "
                "imputed at a typical exposure.",
                ("List each such cell with its exposure and an empty value.",),
            )
    if fit.selection.theory:
        yield Issue(
            "theory_tuning",
            "warning",
            "The theorems' temperature is very conservative, so the prior dominates the estimate "
            "and sigma is not the noise sd.",
            ("Omit tuning for accurate predictions and intervals.",),
        )
    categorical_columns = problem.categories.columns if problem.categories else ()
    numeric_columns = np.setdiff1d(np.arange(problem.observations.shape[1]), categorical_columns)
    yield from check_column_scales(
        predictive, predictive.get_entities(1), numeric_columns, description.columns.ids
    )


def _check_covariate_range(fit: FitOutput, description: Description) -> Iterator[Issue]:
    for axis, noun in enumerate(Names.from_description(description).sides):
        indices = Covariates(fit.predictive, axis).extrapolated_indices
        ids = [description.sides[axis].ids[index] for index in indices]
        yield from build_extrapolation_warnings(ids, noun.plural)
