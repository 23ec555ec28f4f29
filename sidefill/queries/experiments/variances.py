"""The variance components of a designed experiment."""

import numpy as np

from sidefill.queries.experiments.design import describe_design
from sidefill.queries.experiments.trait_model import (
    EXAMPLE_ANALYSIS,
    estimate_model_cost,
    fit_trait_model,
)
from sidefill.queries.interface import Query
from sidefill.queries.tables import tabulate_variances
from sidefill.schemas.experiments import Variances, VariancesRequest
from sidefill.stored_fit import StoredFit

_MIN_RANDOM_ENTRIES = 6  # Fewer are compared as treatments, and say little about a variance.


def estimate_variances(fit: StoredFit, request: VariancesRequest) -> Variances:
    design = describe_design(fit)
    trait = design.resolve_trait(request.trait)
    fixed = [
        factor
        for factor in design.select_fixed([])
        if factor.kind != "entry" or len(factor.levels) < _MIN_RANDOM_ENTRIES
    ]
    fitted = fit_trait_model(fit, design, trait, fixed)
    draws, values = fitted.model.variance_draws, fitted.model.design.values
    probabilities = [(1 - request.level) / 2, 0.5, (1 + request.level) / 2]
    lower, median, upper = np.quantile(list(draws.values()), probabilities, axis=1)
    has_cv = values.min() >= 0 and values.max() > 0
    return Variances(
        trait=trait,
        level=request.level,
        environments=fitted.environments,
        components=list(draws),
        variance=median.tolist(),
        lower=lower.tolist(),
        upper=upper.tolist(),
        sd=np.sqrt(median).tolist(),
        cv=float(100 * np.sqrt(median[-1]) / values.mean()) if has_cv else None,
        issues=fitted.issues,
    )


VARIANCES = Query(
    request_model=VariancesRequest,
    reply_model=Variances,
    compute=estimate_variances,
    estimate_cost=estimate_model_cost,
    tabulate=tabulate_variances,
    example={"components": ["residual"], "variance": [0.25], "lower": [0.17], "upper": [0.4]}
    | {"sd": [0.5], "cv": 9.6, **EXAMPLE_ANALYSIS},
)
