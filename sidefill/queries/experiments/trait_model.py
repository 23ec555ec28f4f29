"""Fit the mixed model of one trait, with given fixed factors, to a fit's observations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, is_nested
from sidefill.core.data import Observations
from sidefill.core.mixed.design import MixedDesign
from sidefill.core.mixed.model import MixedModel
from sidefill.core.terms.strata import Factor, Stratum
from sidefill.errors import InputError
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.issues import Issue
from sidefill.queries.costs import Cost, estimate_table_scan
from sidefill.queries.experiments.design import Design, EntityFactor
from sidefill.schemas.experiments import MeansRequest, VariancesRequest
from sidefill.stored_fit import LEGACY_FIT_TEXT, StoredFit

EXAMPLE_ANALYSIS = {"trait": "yield", "level": 0.95, "environments": ["year"]}
MAX_MEANS = 10_000
MAX_OBSERVATIONS = 200_000
MAX_SHORTER_AXIS = 1500  # A factorization costs about its cube.
MAX_COMBINATIONS = 100_000  # of the fixed factors
_MAX_FIXED_COVARIATE_LEVELS = 30
_MIN_RELATIVE_VARIANCE = 0.01


class TraitModel(NamedTuple):
    model: MixedModel
    factors: dict[str, Factor]  # by name
    issues: list[Issue]

    @property
    def environments(self) -> list[str]:
        random = (factor for factor in self.factors.values() if not factor.is_fixed)
        return [f.name for f in random if f.kind in ("site", "season") and np.ptp(f.codes)]


def fit_trait_model(
    fit: StoredFit, design: Design, trait: str | None, fixed: list[EntityFactor]
) -> TraitModel:
    key = "mixed_model", trait, frozenset(factor.name for factor in fixed)
    return fit.compute_once(key, lambda: _build_model(fit, design, trait, fixed))


def estimate_model_cost(fit: StoredFit, request: VariancesRequest) -> Cost:
    """The sampler's budgets bound its time, but for a minimum of sweeps and factorizations."""
    observation_count = min(len(fit.observations), MAX_OBSERVATIONS)
    levels = min(*fit.observed.shape, MAX_SHORTER_AXIS)
    seconds = 3 + 1e-4 * observation_count + 1e-8 * levels**3
    if isinstance(request, MeansRequest):  # Each mean takes a solve for each of a few draws.
        mean_count = min(max(fit.observed.shape), MAX_MEANS)
        seconds += 2e-8 * mean_count * (3 * observation_count + levels**2)
    return Cost(seconds, 2e8 + 2000 * observation_count).add_costs(estimate_table_scan(fit))


def _build_model(
    fit: StoredFit, design: Design, trait: str | None, fixed: list[EntityFactor]
) -> TraitModel:
    entity_factors = design.factors + [factor for factor in design.attributes if factor in fixed]
    observations = _select_observations(fit, design, trait, fixed)
    factors = [
        Factor(item.name, item.kind, _encode_levels(item, observations), item in fixed)
        for item in entity_factors
    ]
    groups, covariates, positions, exposures = [], {}, {}, np.ones(len(observations))
    contexts = () if observations.context is None else observations.context.T
    for field, values in zip(fit.description.context, contexts, strict=False):
        is_known = ~np.isnan(values)
        levels, codes = np.unique(values[is_known], return_inverse=True)
        all_codes = np.full(len(values), -1)
        all_codes[is_known] = codes
        if field.role == "exposure":
            exposures = values
        elif len(levels) < 2:
            continue
        elif field.role == "group" or (field.levels and len(levels) > _MAX_FIXED_COVARIATE_LEVELS):
            groups.append(Factor(field.name, "group", all_codes + 1))
        elif field.role == "position":
            positions[field.name] = all_codes
        else:
            matrix = np.eye(len(levels))[codes, 1:] if field.levels else values[is_known, None]
            covariates[field.name] = np.zeros((len(values), matrix.shape[1]))
            covariates[field.name][is_known] = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    weights = observations.all_weights * exposures
    mixed_design = MixedDesign(
        factors=factors + groups,
        values=observations.values / exposures,
        weights=weights / np.median(weights),
        relations=observations.relations,
        relative_variances=_compute_relative_variances(fit, observations, weights / exposures**2),
        covariates=covariates,
        positions=positions,
    )
    _require_replication(mixed_design)
    issues = list(_iterate_issues(fit, mixed_design))
    return TraitModel(MixedModel(mixed_design), {item.name: item for item in factors}, issues)


def _encode_levels(factor: EntityFactor, observations: Observations) -> Array:
    """An unknown level of a random factor is one more level."""
    codes = factor.codes[observations.indices[factor.axis]]
    return np.where(codes < 0, len(factor.levels), codes)


def _select_observations(
    fit: StoredFit, design: Design, trait: str | None, fixed: list[EntityFactor]
) -> Observations:
    if fit.lacks.has_only_cell_means:
        message = f"{LEGACY_FIT_TEXT}, which kept only the cells' means. Fit again."
        raise InputError(message, code="earlier_release")
    observations = fit.training_observations
    is_selected = np.ones(len(observations), bool)
    if design.trait_factor and trait is not None:
        is_selected = design.trait_factor.codes[observations.columns] == design.traits.index(trait)
    for factor in fixed:
        is_selected &= factor.codes[observations.indices[factor.axis]] >= 0
    observations = observations.select_subset(is_selected)
    shorter_axis = min(len(np.unique(indices)) for indices in observations.indices)
    if len(observations) > MAX_OBSERVATIONS or shorter_axis > MAX_SHORTER_AXIS:
        raise InputError(
            f"The mixed model takes at most {MAX_OBSERVATIONS:,} observations of a trait, in at "
            f"most {MAX_SHORTER_AXIS:,} rows or columns. Use ranking or contrasts.",
            code="too_large",
        )
    if len(observations) < 3:
        raise InputError("The trait has fewer than 3 numeric values.", code="no_replication")
    return observations


def _compute_relative_variances(fit: StoredFit, observations: Observations, units: Array) -> Array:
    """The variance of counts, amounts and proportions depends on their mean."""
    links = fit.predictive.links
    indices = np.unique(links.get_family_indices(np.unique(observations.columns)))
    variances = np.ones(len(observations))
    if all(links.families[index].is_identity for index in indices):
        return variances
    for batch, cells in fit.predictive.limit_draws(50).iterate_observations(observations):
        variances[batch] = cells.approximate_variance() * units[batch]
    return np.maximum(variances / max(variances.mean(), 1e-300), _MIN_RELATIVE_VARIANCE)


def _require_replication(design: MixedDesign) -> None:
    fixed = design.fixed_factors
    level_counts = [len(np.unique(factor.codes)) for factor in fixed]
    if np.prod(level_counts, dtype=float) > MAX_COMBINATIONS:
        raise InputError(
            f"{quote_list([factor.name for factor in fixed])} have over {MAX_COMBINATIONS:,} "
            "combinations. Give the role ignore to a factor that is not a treatment.",
            code="too_large",
        )
    for factor, level_count in zip(fixed, level_counts, strict=True):
        if level_count == len(design.values):
            raise InputError(
                f"Each level of {quote_text(factor.name)} has one value, so the error variance "
                "cannot be estimated.",
                code="no_replication",
            )


def _iterate_issues(fit: StoredFit, design: MixedDesign) -> Iterator[Issue]:
    if design.fixed_factors:
        combinations = Stratum(tuple(design.fixed_factors)).codes
        for stratum in design.strata:
            if stratum.has_group and is_nested(combinations, stratum.codes):
                yield Issue(
                    "unreplicated_units",
                    "warning",
                    f"Each level of {quote_text(stratum.name)} has its own treatments, so their "
                    "effects cannot be separated, and the intervals rest on the prior.",
                    ("Apply each treatment to several such units.",),
                )
    for component in design.components:
        if component.prior != "flat" and component.grid_codes is not None:
            yield Issue(
                "shrunken_interaction",
                "info",
                f"The interaction {quote_text(component.name)} has empty cells or few replicates, "
                "so it is a random effect.",
            )
    if excluded_count := len(fit.observations) - len(fit.training_observations):
        yield Issue(
            "means_omit_outliers",
            "notice",
            f"The outliers that the fit excluded are omitted: {excluded_count:,}.",
            ("To include them, fit with outliers set to keep.",),
        )
