"""Adjusted means, their pairwise differences, and tests of the interactions."""

from collections import Counter
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sidefill.core.mixed.model import MarginalMeans, NormalMixture
from sidefill.errors import InputError
from sidefill.ingest.text.labels import get_natural_sort_key
from sidefill.issues import Issue
from sidefill.queries.experiments.design import describe_design
from sidefill.queries.experiments.trait_model import (
    EXAMPLE_ANALYSIS,
    MAX_MEANS,
    estimate_model_cost,
    fit_trait_model,
)
from sidefill.queries.interface import EXAMPLE_ESTIMATES, Query
from sidefill.queries.tables import tabulate_comparisons, tabulate_means
from sidefill.schemas.experiments import Comparisons, Means, MeansRequest
from sidefill.stored_fit import StoredFit

MAX_COMPARED_MEANS = 200  # which have 19,900 pairs
_MAX_TESTED_COMBINATIONS = 400


class InteractionTest(NamedTuple):
    factors: tuple[str, str]
    p_value: float


class _MeansTable:
    def __init__(self, fit: StoredFit, request: MeansRequest) -> None:
        self._request, design = request, describe_design(fit)
        self.by = design.find_factors(request.by) or design.select_fixed([])
        if not self.by:
            raise InputError("Y has no factor with two levels.", code="invalid_argument")
        self._trait = design.resolve_trait(request.trait)
        self._fitted = fit_trait_model(fit, design, self._trait, design.select_fixed(self.by))
        self.model = self._fitted.model
        self.factors = [self._fitted.factors[factor.name] for factor in self.by]

    @cached_property
    def means(self) -> MarginalMeans:
        """Entries are sorted by name, and other levels keep their order, such as that of doses."""
        means, keys = self.model.build_marginal_means(self.factors), []
        for factor, codes in zip(self.by, means.codes.T, strict=True):
            levels = factor.levels
            if factor.kind in ("entry", "site"):
                order = sorted(range(len(levels)), key=lambda k: get_natural_sort_key(levels[k]))
                codes = np.argsort(order)[codes]
            keys.append(codes)
        rows = np.lexsort(keys[::-1])
        return MarginalMeans(means.codes[rows], means.weights[rows])

    @property
    def levels(self) -> list[list[str]]:
        return [
            [factor.levels[code] for factor, code in zip(self.by, codes, strict=True)]
            for codes in self.means.codes
        ]

    def require_count(self, max_count: int, advice: str) -> None:
        if (count := len(self.means.codes)) > max_count:
            message = f"by gives {count:,} means, and the limit is {max_count:,}. {advice}"
            raise InputError(message, code="too_large")

    def summarize_estimates(self, estimates: NormalMixture) -> dict[str, Any]:
        """Return the fields that means and comparisons share."""
        level, issues = self._request.level, list(self._fitted.issues)
        if (estimates.sd > self.model.max_estimable_sd).any():
            message = "The design confounds some levels, so their intervals are uninformative."
            issues.append(Issue("not_estimable", "warning", message))
        return {
            "by": [factor.name for factor in self.by],
            "trait": self._trait,
            "level": level,
            "environments": self._fitted.environments,
            "sd": estimates.sd.tolist(),
            "lower": estimates.compute_quantile((1 - level) / 2).tolist(),
            "upper": estimates.compute_quantile((1 + level) / 2).tolist(),
            "issues": issues,
        }


def estimate_means(fit: StoredFit, request: MeansRequest) -> Means:
    table = _MeansTable(fit, request)
    table.require_count(MAX_MEANS, "Use fewer factors, or ranking.")
    (codes, weights), count = table.means, len(table.means.codes)
    average = sparse.csr_array(np.full((1, count), 1 / count)) @ weights
    both = table.model.estimate_means(sparse.vstack([weights, average], "csr"))
    estimates = NormalMixture(both.means[:, :-1], both.variances[:, :-1])
    # The mean variance of a difference follows from those of the means and of their average.
    deviation_variance = np.mean(estimates.sd**2) - both.sd[-1] ** 2
    mean_sed = None
    if count > 1:
        mean_sed = float(np.sqrt(2 * count / (count - 1) * max(deviation_variance, 0)))
    observed = Counter(zip(*(factor.codes.tolist() for factor in table.factors), strict=True))
    return Means(
        ids=list(map("/".join, table.levels)),
        levels=table.levels,
        mean=estimates.mean.tolist(),
        n_observed=[observed[tuple(combination)] for combination in codes.tolist()],
        mean_sed=mean_sed,
        **table.summarize_estimates(estimates),
    )


def compare_means(fit: StoredFit, request: MeansRequest) -> Comparisons:
    table = _MeansTable(fit, request)
    table.require_count(MAX_COMPARED_MEANS, "Use fewer factors, or the means and their mean_sed.")
    if len(table.means.codes) < 2:
        raise InputError("by has only one observed level.", code="invalid_argument")
    differences = table.model.estimate_differences(table.means.weights)
    first, second = zip(*combinations(map("/".join, table.levels), 2), strict=True)
    return Comparisons(
        first=list(first),
        second=list(second),
        difference=differences.mean.tolist(),
        p_positive=differences.p_positive.tolist(),
        **table.summarize_estimates(differences),
    )


def assess_interactions(fit: StoredFit, trait: str | None = None) -> list[InteractionTest]:
    """Test each pair of crossed fixed factors whose interaction is estimated without shrinkage."""
    design, tests = describe_design(fit), []
    fixed = design.select_fixed([])
    if len(fixed) < 2:
        return []
    fitted = fit_trait_model(fit, design, design.resolve_trait(trait), fixed)
    for first, second in combinations(fixed, 2):
        factors = [fitted.factors[first.name], fitted.factors[second.name]]
        shape = [len(np.unique(factor.codes)) for factor in factors]
        is_testable = min(shape) > 1 and shape[0] * shape[1] <= _MAX_TESTED_COMBINATIONS
        if is_testable and fitted.model.design.is_flat_crossing(factors):
            weights = fitted.model.build_marginal_means(factors).weights
            if weights.shape[0] == shape[0] * shape[1]:
                contrasts = np.kron(*(np.diff(np.eye(count), axis=0) for count in shape))
                p_value = fitted.model.compute_p_value(sparse.csr_array(contrasts) @ weights)
                tests.append(InteractionTest((first.name, second.name), p_value))
    return tests


MEANS = Query(
    request_model=MeansRequest,
    reply_model=Means,
    compute=estimate_means,
    estimate_cost=estimate_model_cost,
    tabulate=tabulate_means,
    example={"by": ["nitrogen"], "ids": ["40"], "levels": [["40"]], "n_observed": [12]}
    | {"mean_sed": 0.2, **EXAMPLE_ESTIMATES, **EXAMPLE_ANALYSIS},
)
COMPARISONS = Query(
    request_model=MeansRequest,
    reply_model=Comparisons,
    compute=compare_means,
    estimate_cost=estimate_model_cost,
    tabulate=tabulate_comparisons,
    example={"by": ["nitrogen"], "first": ["0"], "second": ["40"], "difference": [-0.6]}
    | {"sd": [0.2], "lower": [-1.0], "upper": [-0.2], "p_positive": [0.003], **EXAMPLE_ANALYSIS},
)
