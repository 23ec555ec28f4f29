"""Build the `FitFacts` of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sidefill.assessment.reasons import build_reasons
from sidefill.assessment.scores import build_validation, compute_score
from sidefill.core.config import LikelihoodSpec
from sidefill.core.data import Problem
from sidefill.core.fit import FitOutput
from sidefill.core.selection.steps import Selection
from sidefill.issues import Issue, format_issues
from sidefill.schemas.options import FitOptions
from sidefill.schemas.results import Censoring, FitFacts


def build_facts(
    fit: FitOutput,
    options: FitOptions,
    column_ids: list[str],
    warnings: list[Issue],
    issues: list[Issue],
) -> FitFacts:
    """`issues` has all of the fit's issues, of which `warnings` is a subset."""
    selection, problem, theory = fit.selection, fit.selection.problem, fit.selection.theory
    sigma, tau = map(np.median, fit.predictive.scalars.values())
    trials = [
        {"model": candidate.model, "pattern": candidate.pattern}
        | _describe_likelihood(candidate.likelihood, problem, column_ids)
        | dict(compute_score(selection.comparison, predictions))
        for candidate, predictions in selection.comparison.predictions.items()
    ]
    facts = {
        "model": selection.spec.model,
        "outliers": "auto" if selection.removes_outliers else "keep",
        "covariates": "kernel" if selection.spec.list_nonlinear_axes() else "linear",
        "pattern": selection.spec.has_pattern,
        **_describe_likelihood(selection.spec.likelihood, problem, column_ids),
        "censoring": _describe_censoring(options, selection, column_ids),
        "n_suspects": len(selection.outliers.indices),
        "reasons": build_reasons(fit, warnings),
        "trials": trials,
        "validation": build_validation(selection),
        "method": fit.run.method,
        "sigma": sigma,
        "tau": tau,
        "temperature": selection.spec.temperature or len(problem.observations) / (2 * sigma**2),
        "rank": fit.rank,
        "rank_cap": selection.spec.rank,
        "diagnostics": _build_diagnostics(fit),
        "cross_validation": selection.grid,
        "theory": theory and theory.compute_oracle_bound(fit.predictive, fit.rank),
        "continued": selection.previous is not None,
        "warnings": format_issues(warnings),
        "issues": issues,
    }
    return FitFacts.model_validate(facts, from_attributes=True)


def _describe_likelihood(
    likelihood: LikelihoodSpec, problem: Problem, column_ids: list[str]
) -> dict[str, Any]:
    numeric_columns = problem.observations.list_observed_entities(1).tolist()
    families = {column: likelihood.get_family_spec(column).family for column in numeric_columns}
    if problem.categories:
        families |= dict.fromkeys(problem.categories.columns.tolist(), "categorical")
    families_by_id = {column_ids[column]: families[column] for column in sorted(families)}
    return {"family": _collapse_if_uniform(families_by_id), "column_scales": likelihood.scales}


def _describe_censoring(options: FitOptions, selection: Selection, column_ids: list[str]) -> Any:
    if not isinstance(options.censoring, str):
        return Censoring(**dict(options.censoring))
    limits = selection.find_column_limits()
    limits_by_id = {
        column_ids[column]: Censoring(below=below, above=above)
        for column, (below, above) in limits.items()
        if (below, above) != (None, None)
    }
    if not limits_by_id:
        return "none"
    is_every_column = len(limits_by_id) == len(limits)
    return _collapse_if_uniform(limits_by_id) if is_every_column else limits_by_id


def _collapse_if_uniform[T](values_by_id: Mapping[str, T]) -> T | Mapping[str, T]:
    distinct_values = set(values_by_id.values())
    return distinct_values.pop() if len(distinct_values) == 1 else values_by_id


def _build_diagnostics(fit: FitOutput) -> dict[str, Any]:
    run, mixing = fit.run, fit.run.mixing
    imputation_error = run.convergence.imputation_error
    diagnostics: dict[str, Any] = {
        "sweep": "compiled" if run.is_compiled else "numpy",
        "converged": run.convergence.converged,
        "monte_carlo_error": imputation_error if np.isfinite(imputation_error) else None,
        "rough": run.convergence.unconverged,
        "chains": fit.predictive.chain_count,
        "warmup": run.warmup,
        "draws": run.draws,
        "stored_draws": fit.predictive.draw_count,
        "rhat_median": np.median(mixing.rhat),
        "rhat_max": mixing.rhat.max(),
        "ess_bulk_median": np.median(mixing.bulk_ess),
        "ess_bulk_min": mixing.bulk_ess.min(),
        "ess_tail_min": mixing.tail_ess.min(),
    }
    if run.step_statistics:
        diagnostics |= run.step_statistics._asdict()
    for index, (name, draws) in enumerate(fit.predictive.scalars.items()):
        rhat, ess = run.scale_mixing.rhat[index], run.scale_mixing.bulk_ess[index]
        is_sampled = np.ptp(draws) > 0
        diagnostics[name] = {"rhat": rhat, "ess_bulk": ess} if is_sampled else None
    return diagnostics
