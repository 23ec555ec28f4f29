"""The mixed-model analysis of one trait of a designed experiment, as the report presents it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sidefill.errors import InputError
from sidefill.queries.experiments.design import Design, describe_design
from sidefill.queries.experiments.means import assess_interactions, compare_means, estimate_means
from sidefill.queries.experiments.variances import estimate_variances
from sidefill.schemas.experiments import (
    Comparisons,
    Means,
    MeansRequest,
    Variances,
    VariancesRequest,
)
from sidefill.stored_fit import StoredFit

MAX_COMPARED_LEVELS = 100
_MAX_OBSERVATIONS = 20_000  # of one trait
_MAX_TRAITS, _MAX_OBSERVATIONS_FOR_ALL_TRAITS = 4, 2000
_MIN_MEAN_REPLICATES = 1.5  # per cell, without blocks. Fewer are more probably duplicates.


class Interaction(NamedTuple):
    means: Means  # of the combinations of two factors
    p_value: float


@dataclass(frozen=True)
class TraitAnalysis:
    trait: str | None
    entry: str | None  # the name of the varieties' factor
    means: dict[str, Means]  # by factor, the treatments first
    comparisons: dict[str, Comparisons]  # for the factors with at most MAX_COMPARED_LEVELS
    interactions: list[Interaction]  # in ascending order of p-value
    variances: Variances

    @property
    def treatments(self) -> list[str]:
        return [name for name in self.means if name != self.entry]

    @classmethod
    def from_fit(cls, fit: StoredFit, design: Design, trait: str | None, level: float) -> Self:
        def build_request(*factors: str) -> MeansRequest:
            return MeansRequest(by=list(factors), trait=trait, level=level)

        factors = filter(None, [*design.treatments, design.entry])
        means = {name: estimate_means(fit, build_request(name)) for name in factors}
        comparisons = {
            name: compare_means(fit, build_request(name))
            for name in means
            if 1 < len(means[name].ids) <= MAX_COMPARED_LEVELS
        }
        interactions = [
            Interaction(estimate_means(fit, build_request(*test.factors)), test.p_value)
            for test in sorted(assess_interactions(fit, trait), key=lambda test: test.p_value)
        ]
        variances = estimate_variances(fit, VariancesRequest(trait=trait, level=level))
        return cls(trait, design.entry, means, comparisons, interactions, variances)


def analyze_trait(
    fit: StoredFit, design: Design, trait: str | None, level: float
) -> TraitAnalysis | InputError:
    """Return the error if the trait has no replication or is too large, so that it can be shown."""
    if _is_too_large(fit, design):
        return InputError(
            f"The report omits them above {_MAX_OBSERVATIONS:,} observations of a trait. The query "
            "means has a higher limit.",
            code="too_large",
        )
    try:
        key = "trait_analysis", trait, level
        return fit.compute_once(key, lambda: TraitAnalysis.from_fit(fit, design, trait, level))
    except InputError as error:
        return error


def list_workbook_traits(fit: StoredFit, design: Design) -> list[str]:
    """Return all traits of a small experiment, but none of a multi-environment variety trial."""
    is_small = len(fit.observations) <= _MAX_OBSERVATIONS_FOR_ALL_TRAITS
    is_small &= len(design.traits) <= _MAX_TRAITS
    return design.traits if is_small and (design.treatments or not design.environments) else []


def count_mixed_models(fit: StoredFit, is_workbook: bool = False) -> int:
    """Each trait needs one model with fixed entries, and one with random entries."""
    if (design := find_experiment_design(fit)) is None or _is_too_large(fit, design):
        return 0
    return 2 * max(len(list_workbook_traits(fit, design)) if is_workbook else 1, 1)


def find_experiment_design(fit: StoredFit) -> Design | None:
    """Return None unless the table has a treatment, or is a replicated trial.

    Repeated measures alone, or a few duplicated cells, do not make it an experiment.
    """
    if not len(fit.observed):
        return None
    design = describe_design(fit)
    if "treatment" in (fit.reading.get("roles") or {}).values():
        return design if design.treatments else None
    has_layout = any(column.role in ("group", "position") for column in fit.description.context)
    mean_replicates = len(fit.observations) / len(fit.observed)
    is_trial = design.has_replicates and (has_layout or mean_replicates >= _MIN_MEAN_REPLICATES)
    return design if is_trial and design.entry else None


def _is_too_large(fit: StoredFit, design: Design) -> bool:
    columns = fit.observations.columns
    traits = design.trait_factor.codes[columns] + 1 if design.trait_factor else 0 * columns
    return bool(np.bincount(traits).max() > _MAX_OBSERVATIONS)
