"""Fit a data set in this process. The worker and the Python API both call this module."""

from collections.abc import Mapping

from sidefill.assessment.facts import build_facts
from sidefill.assessment.notes import find_notes
from sidefill.assessment.outliers import collect_outliers
from sidefill.assessment.scores import build_column_scores, sample_holdout_predictions
from sidefill.assessment.verdict import assess_fit
from sidefill.assessment.warnings import find_warnings
from sidefill.core.arrays import Array
from sidefill.core.fit import FitOutput, fit_problem
from sidefill.core.selection.bounds import estimate_noise_sd
from sidefill.core.selection.requirements import allows_covariate_kernels
from sidefill.fitting import warm_start
from sidefill.fitting.clock import CheckpointPolicy, FitClock
from sidefill.fitting.progress import ProgressReporter
from sidefill.fitting.validation import build_problem_and_config, require_values_within_bounds
from sidefill.ingest.dataset import Dataset, Description
from sidefill.ingest.timestamps import add_time_covariates
from sidefill.issues import Issue, format_issues
from sidefill.schemas.options import FitOptions
from sidefill.stored_fit import StoredFit
from sidefill.system.blas import limit_blas_threads


def fit_dataset(
    dataset: Dataset,
    options: FitOptions,
    on_progress: ProgressReporter,
    checkpoint_policy: CheckpointPolicy | None = None,
    previous_fit: StoredFit | None = None,
) -> StoredFit:
    """`on_progress` is called many times a second, and may raise to cancel the fit."""
    options = options.resolve_seed()
    clock = FitClock(on_progress, options.max_seconds, checkpoint_policy)
    source_arrays = warm_start.extract_source_arrays(dataset, options)
    if allows_covariate_kernels(options.to_config()):
        dataset = add_time_covariates(dataset)
    description = dataset.description
    problem, config = build_problem_and_config(dataset, options)
    start = None
    if previous_fit:
        start = warm_start.prepare_warm_start(previous_fit, problem, description, options)
    with limit_blas_threads():
        context = clock.create_context(options.seed or 0)
        if noise_sd := estimate_noise_sd(context.create_step("bounds"), problem, config):
            require_values_within_bounds(problem.observations, description, config, noise_sd)
        fit = fit_problem(context, problem, config, None if isinstance(start, Issue) else start)
        notes = list(find_notes(fit, description, options))
        if start:
            was_used = fit.selection.previous is not None
            notes.insert(0, warm_start.describe_warm_start(start, was_used))
        return _build_stored_fit(fit, options, description, notes, source_arrays)


def _build_stored_fit(
    fit: FitOutput,
    options: FitOptions,
    description: Description,
    notes: list[Issue],
    source_arrays: Mapping[str, Array],
) -> StoredFit:
    warnings = find_warnings(fit, description)
    verdict = assess_fit(fit, description, warnings)
    notes = [*(issue for issue in description.issues if issue.severity == "info"), *notes]
    issues = [*verdict.issues, *notes]
    facts = build_facts(fit, options, description.columns.ids, warnings, issues)

    problem = fit.selection.problem
    observations, training = problem.observations, fit.selection.inliers.observations
    cells = observations.pool_replicates()[0]
    extras = observations.weights, observations.censored, observations.context
    is_pooling_lossless = len(cells) == len(observations) and all(extra is None for extra in extras)
    censored = None
    if observations.censored is not None:
        censored = observations.normalize_weights(training).select_censored()
    warm_start_state = None
    if fit.warm_start_state and verdict.trust != "poor":
        warm_start_state = warm_start.encode_warm_start(fit.warm_start_state)
    category_predictive = fit.category_fit.predictive
    return StoredFit(
        description=description.model_copy(update={"notes": format_issues(notes)}),
        options=options.model_dump(mode="json"),
        facts=facts,
        verdict=verdict,
        predictive=fit.predictive.quantize_draws(),
        observed=cells,
        raw_observations=None if is_pooling_lossless else observations,
        censored=censored,
        soft_limits=fit.soft_limits or None,
        unobserved_records=problem.unobserved_records,
        categories=problem.categories,
        separate_category_predictive=category_predictive and category_predictive.quantize_draws(),
        category_fit_imputes_numbers=fit.category_fit.imputes_numbers,
        sums=fit.sums,
        orders=fit.orders,
        outliers=collect_outliers(fit.selection),
        singular_values=fit.singular_values,
        held_out=sample_holdout_predictions(fit.selection.comparison, training),
        column_scores=build_column_scores(fit),
        source=source_arrays,
        warm_start_state=warm_start_state,
    )
