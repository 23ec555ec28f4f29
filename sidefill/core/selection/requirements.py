"""Match the options and the data against the capabilities of the registered models."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.config import DEFAULT_FAMILY, FitConfig, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.registry import MODELS, find_most_general, list_models
from sidefill.core.selection import extrapolation
from sidefill.core.terms.context import build_exposure_key
from sidefill.core.terms.experiment import has_replicates
from sidefill.core.terms.groupings import compute_trait_indices
from sidefill.errors import InputError


class Requirement(NamedTuple):
    capability: Capability
    source: str  # the option or the property of the data, as an error message names it


def list_option_requirements(config: FitConfig) -> list[Requirement]:
    is_default_family = config.family in ("auto", DEFAULT_FAMILY)
    rules = [
        ("method", config.method in ("mala", "lmc"), Capability.LANGEVIN),
        ("precondition", not config.precondition, Capability.LANGEVIN),
        ("step_size", config.step_size is not None, Capability.LANGEVIN),
        ("tuning", config.tuning != "learn", Capability.TEMPERATURE),
        ("temperature", config.temperature is not None, Capability.TEMPERATURE),
        ("tau", config.tau is not None, Capability.TEMPERATURE),
        ("rank", config.rank is not None, Capability.RANK),
        ("family", not is_default_family, Capability.FAMILIES),
        ("column_scales", config.column_scales == "shared", Capability.SHARED_SCALE),
        ("column_scales", config.column_scales == "separate", Capability.SEPARATE_SCALES),
        ("censoring", isinstance(config.censoring, tuple), Capability.CENSORING),
        ("covariates", config.covariates == "kernel", Capability.KERNELS),
        ("pattern", config.pattern is True, Capability.KERNELS),
        ("gaps", config.gaps != "random", Capability.SOFT_LIMITS),
        ("intercept", not config.intercept, Capability.RAW_SCALE),
        ("standardize", not config.standardize, Capability.RAW_SCALE),
        ("family", isinstance(config.family, Mapping), Capability.SEPARATE_SCALES),
        ("column_bounds", config.column_bounds is not None, Capability.SEPARATE_SCALES),
    ]
    return [
        Requirement(capability, _describe_option(name, getattr(config, name)))
        for name, is_set, capability in rules
        if is_set
    ]


def _describe_option(field_name: str, value: object) -> str:
    name = "bounds" if field_name == "column_bounds" else field_name
    if isinstance(value, Mapping):
        return f"{name} by column"
    return f"{name} with limits" if isinstance(value, tuple) else f"{name}={value!r}"


def list_data_requirements(problem: Problem) -> list[Requirement]:
    observations, max_columns = problem.observations, thresholds.MAX_MIXTURE_COLUMNS
    is_wide = observations.shape[1] > max_columns
    rules = [
        ("censored cells", observations.censored is not None, Capability.CENSORING),
        ("weights", observations.weights is not None, Capability.WEIGHTS),
        ("an exposure", build_exposure_key(problem) is not None, Capability.TERMS),
        ("a context", observations.context is not None, Capability.REPLICATES),
        ("replicates", observations.mask_repeats().any(), Capability.REPLICATES),
        ("covariates of its columns", problem.z is not None, Capability.COLUMN_COVARIATES),
        (f"over {max_columns} columns", is_wide, Capability.WIDE_TABLES),
    ]
    return [
        Requirement(capability, f"y with {name}") for name, applies, capability in rules if applies
    ]


def find_preferred_capabilities(problem: Problem, config: FitConfig) -> Capability:
    """Return what `auto` also requires. A model that is selected by name may fit badly without."""
    has_terms = (
        problem.fields
        or has_replicates(problem.observations)
        or compute_trait_indices(problem).any()
    )
    has_x, has_narrow_x = problem.x is not None, _has_narrow_x(problem)
    exceeds_x_range = has_narrow_x and extrapolation.exceeds_covariate_ranges(problem)
    rules = {
        Capability.TERMS: has_terms,
        Capability.WIDE_TABLES: not _is_tall(problem.observations),
        Capability.MANY_COVARIATES: has_x and not has_narrow_x,
        Capability.LINEAR_EFFECTS: has_x and config.covariates == "linear",
        Capability.EXTRAPOLATION: exceeds_x_range or is_extrapolated_frame(problem),
    }
    return reduce(or_, (key for key, applies in rules.items() if applies), Capability(0))


def _is_tall(observations: Observations, extra_column_count: int = 0) -> bool:
    row_count, column_count = map(np.count_nonzero, observations.entity_counts)
    column_count += extra_column_count
    min_rows = max(thresholds.MIN_FRAME_ROWS, thresholds.MIN_FRAME_ROWS_PER_COLUMN * column_count)
    return bool(row_count >= min_rows and column_count <= thresholds.MAX_FRAME_COLUMNS)


def _has_narrow_x(problem: Problem) -> bool:
    """Whether x is a few ordinary covariates, which could be further columns of a tall Y."""
    if problem.x is None or problem.layouts[0].has_common_unit or problem.id_parts[0]:
        return False
    width = problem.x.shape[1]
    return width <= thresholds.MAX_MIXTURE_COVARIATES and _is_tall(problem.observations, width)


def find_capable_models(config: FitConfig, requirements: Iterable[Requirement] = ()) -> list[str]:
    """Return the models that can honor `config` and `requirements`, or raise `InputError`."""
    names = list(MODELS) if config.model == "auto" else [config.model]
    for requirement in (*list_option_requirements(config), *requirements):
        names = [name for name in names if name in list_models(requirement.capability)]
        if not names:
            raise _build_conflict_error(requirement, config)
    return names


def find_suitable_models(problem: Problem, config: FitConfig) -> list[str]:
    """Return the capable models that have the preferred capabilities, or all if none has."""
    names = find_capable_models(config, list_data_requirements(problem))
    preferred_names = list_models(find_preferred_capabilities(problem, config))
    names = [name for name in names if name in preferred_names] or names
    if not problem.clusterings:
        return names
    # A held-out cell shares its cluster with training cells, so it cannot show a missing effect.
    return [name for name in names if name in list_models(Capability.CLUSTER_EFFECTS)] or names


def _build_conflict_error(requirement: Requirement, config: FitConfig) -> InputError:
    """Blame an option before `config.model`, which that option may have implied."""
    conflicts = [
        option.source
        for option in list_option_requirements(config)
        if not list_models(option.capability | requirement.capability)
    ]
    conflict = conflicts[0] if conflicts else f"model={config.model!r}"
    return InputError(
        f"{requirement.source} requires model {' or '.join(list_models(requirement.capability))}, "
        f"which conflicts with {conflict}. Remove {conflict}.",
        code="unsupported_by_model",
    )


def resolve_model(config: FitConfig) -> FitConfig:
    """Reject conflicting options, and replace `auto` if they leave only one model."""
    family = FAMILIES.get(config.family) if isinstance(config.family, str) else None
    if config.bounds and family and not family.overlaps_bounds(config.bounds):
        raise InputError(
            f"bounds={list(config.bounds)} exclude every value of family={config.family!r}.",
            code="conflicting_options",
        )
    if config.pattern is True and config.gaps != "random":
        raise InputError(
            f"pattern=True and gaps={config.gaps!r} would count each missing cell twice. "
            "Remove one.",
            code="conflicting_options",
        )
    names = find_capable_models(config)
    return replace(config, model=names[0]) if len(names) == 1 else config


def build_default_spec(config: FitConfig) -> ModelSpec:
    return config.to_spec(find_most_general(find_capable_models(config)))


def collect_capabilities(config: FitConfig) -> Capability:
    """Return every capability of the models that `config` allows."""
    return reduce(or_, (MODELS[name].capabilities for name in find_capable_models(config)))


def allows_covariate_kernels(config: FitConfig) -> bool:
    return config.covariates != "linear" and Capability.KERNELS in collect_capabilities(config)


def find_category_model() -> str:
    return find_most_general(list_models(Capability.CATEGORIES))


def find_category_obstacle(problem: Problem) -> str | None:
    """Name a property of the data that the model for categorical columns does not support."""
    capabilities = MODELS[find_category_model()].capabilities
    requirements = list_data_requirements(problem)
    return next((source for needed, source in requirements if needed not in capabilities), None)


def is_extrapolated_frame(problem: Problem) -> bool:
    return is_data_frame(problem) and extrapolation.exceeds_column_ranges(problem.observations)


def is_data_frame(problem: Problem) -> bool:
    """Whether Y is tall, and the model for categorical columns supports it."""
    return _is_tall(problem.observations) and not find_category_obstacle(problem)
