"""Check a fit's options against its data set, when a job is created and again when it runs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from sidefill.core.config import FitConfig
from sidefill.core.data import CovariateLayout, IdPart, Observations, Problem
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.capabilities import Capability
from sidefill.core.preprocessing.clusters import find_clusterings
from sidefill.core.selection.bounds import get_observation_bounds, mask_out_of_bounds
from sidefill.core.selection.nominal_columns import find_nominal_columns
from sidefill.core.selection.requirements import (
    collect_capabilities,
    find_capable_models,
    find_category_obstacle,
    is_data_frame,
    list_data_requirements,
)
from sidefill.core.selection.soft_limit import require_soft_limit_capacity
from sidefill.errors import InputError
from sidefill.ingest.dataset import Dataset, Description, Labels
from sidefill.ingest.nouns import list_fraction_columns
from sidefill.ingest.text.formatting import format_label, quote_list, quote_text
from sidefill.ingest.text.tokens import RELATION_SIGNS
from sidefill.schemas.options import FitOptions


def build_problem_and_config(dataset: Dataset, options: FitOptions) -> tuple[Problem, FitConfig]:
    description, config = dataset.description, options.to_config()
    problem = _split_categorical_columns(dataset.problem, description, options)
    observations = problem.observations
    if isinstance(config.censoring, tuple):
        observations = observations.apply_censoring(*config.censoring)
    if description.exposure:
        _require_rates(config, observations)
    require_soft_limit_capacity(config, observations.shape[0] * observations.shape[1])
    if config.column_bounds:
        bounds = _resolve_column_ids("bounds", config.column_bounds, description)
        _require_observed_columns("bounds", bounds, observations, description)
        config = replace(config, column_bounds=bounds)
    if config.bounds or config.column_bounds:
        require_values_within_bounds(observations, description, config)
    family = options.numeric_family
    if isinstance(family, dict):
        families = _resolve_column_ids("family", family, description)
        explicit_columns = [column for column in families if families[column] != "auto"]
        _require_observed_columns("family", explicit_columns, observations, description)
        config = replace(config, family=families)
        for name in sorted(set(families.values())):
            columns = [column for column in families if families[column] == name]
            subset = observations.select_subset(np.isin(observations.columns, columns))
            _require_supported_values(name, subset, description, config)
    else:
        _require_supported_values(family, observations, description, config)
    problem = replace(
        problem,
        observations=observations,
        layouts=(_build_layout(description.rows), _build_layout(description.columns)),
        id_parts=(_build_id_parts(description.rows), _build_id_parts(description.columns)),
        is_proportion=np.array(list_fraction_columns(description)),
        fields=description.fields,
        clusterings=find_clusterings(dataset.problem.observations, description.cluster_columns),
    )
    find_capable_models(config, list_data_requirements(problem))  # It raises if there is none.
    return problem, config


def _build_layout(labels: Labels) -> CovariateLayout:
    return CovariateLayout(labels.sources, labels.anchors)


def _build_id_parts(labels: Labels) -> tuple[IdPart, ...]:
    return tuple(IdPart(part.name, np.array(part.codes), part.kind) for part in labels.parts)


def _split_categorical_columns(
    problem: Problem, description: Description, options: FitOptions
) -> Problem:
    """Move the observations of categorical columns to `Problem.categories`."""
    observations, config = problem.observations, options.to_config()
    is_categorical = np.isin(observations.columns, _list_categorical_columns(description, options))
    is_unconstrained = config.family == "auto" and config.column_scales != "shared"
    has_separate_scales = Capability.SEPARATE_SCALES in collect_capabilities(config)
    if is_unconstrained and has_separate_scales and not is_categorical.all():
        numeric_problem = problem.select_subset(~is_categorical)
        if is_data_frame(numeric_problem):
            bounds = _resolve_column_ids("bounds", config.column_bounds or {}, description)
            nominal_columns = set(find_nominal_columns(numeric_problem)) - bounds.keys()
            is_categorical |= np.isin(observations.columns, list(nominal_columns))
    if not is_categorical.any():
        return problem
    # Neither Z nor the column count is an obstacle here, since the numbers can have another model.
    single_column = Problem(replace(observations, shape=(observations.shape[0], 1)))
    if obstacle := find_category_obstacle(single_column):
        message = f"Family categorical does not support {obstacle}."
        if replicates := observations.select_subset(observations.mask_repeats()):
            message += (
                f" {_describe_values(replicates, description, 'which is a second value')}. Keep one"
                " value for each cell. To correct a value, upload the whole table again."
            )
        raise InputError(message, code="unsupported_data")
    categories = observations.select_subset(is_categorical)
    is_invalid = (categories.values % 1 != 0) | (categories.relations != 0)
    if is_invalid.any():
        column_id = description.columns.ids[categories.columns[is_invalid][0]]
        raise InputError(
            f"y, column {quote_text(column_id)} cannot be categorical, because it holds censored "
            "or fractional values. That family supports text and integers.",
            code="value_outside_support",
        )
    return replace(problem.select_subset(~is_categorical), categories=categories)


def _list_categorical_columns(description: Description, options: FitOptions) -> list[int]:
    """List the columns that hold unordered text, or that `options.family` makes categorical."""
    if options.family == "categorical":
        return list(range(len(description.columns.ids)))
    families = options.family if isinstance(options.family, dict) else {}
    conflicting_ids = [
        column_id
        for column_id in description.categories
        if families.get(column_id, "auto") not in ("auto", "categorical")
    ]
    if conflicting_ids:
        raise InputError(
            f"{quote_list(conflicting_ids)} hold unordered text, so their family is categorical. "
            "To order them, give their levels with the data.",
            code="value_outside_support",
        )
    columns = [description.columns.position[column_id] for column_id in description.categories]
    by_column = _resolve_column_ids("family", families, description)
    return columns + [column for column, name in by_column.items() if name == "categorical"]


def _resolve_column_ids[T](
    option: str, values_by_id: Mapping[str, T], description: Description
) -> dict[int, T]:
    """Key a per-column option by column index. A trait's name stands for all of its columns."""
    labels = description.columns
    if part := labels.find_part("trait"):
        trait_values = {
            column_id: values_by_id[part.levels[code]]
            for column_id, code in zip(labels.ids, part.codes, strict=True)
            if part.levels[code] in values_by_id
        }
        column_values = {
            key: value for key, value in values_by_id.items() if key not in part.levels
        }
        values_by_id = trait_values | column_values
    if unknown_ids := [key for key in values_by_id if key not in labels.position]:
        raise InputError(
            f"{option} names {quote_list(unknown_ids)}, but y's columns are "
            f"{quote_list(labels.ids)}.",
            code="unknown_column",
        )
    return {labels.position[column_id]: value for column_id, value in values_by_id.items()}


def _require_observed_columns(
    option: str, columns: Iterable[int], observations: Observations, description: Description
) -> None:
    counts = observations.entity_counts[1]
    if empty_ids := [description.columns.ids[column] for column in columns if not counts[column]]:
        raise InputError(
            f"{option} names columns with no observation, which cannot have a separate scale: "
            f"{quote_list(empty_ids)}. Remove them from {option}.",
            code="empty_column",
        )


def _require_rates(config: FitConfig, observations: Observations) -> None:
    """An exposure multiplies Y, so Y must be counts or amounts on a log scale."""
    families = config.family.values() if isinstance(config.family, Mapping) else [config.family]
    rate_families = sorted(name for name, family in FAMILIES.items() if family.has_log_link)
    if set(families) - {"auto", *rate_families}:
        raise InputError(
            f"y has an exposure, which needs family {' or '.join(rate_families)}. Remove family, "
            "or the exposure.",
            code="unsupported_data",
        )
    if (observations.values < 0).any():
        raise InputError(
            "y has an exposure, so it must hold counts or amounts, but some values are below 0.",
            code="value_outside_support",
        )


def _require_supported_values(
    family: str, observations: Observations, description: Description, config: FitConfig
) -> None:
    if family == "auto":
        return
    low, high = get_observation_bounds(observations, config)
    is_supported = FAMILIES[family].mask_supported_within(observations, low, high)
    if invalid := observations.select_subset(~is_supported):
        raise InputError(
            f"{_describe_values(invalid, description, f'which family {family} cannot have')}. It "
            f"supports {FAMILIES[family].support_description}.",
            suggestions=("Correct the value, or omit family.",),
            code="value_outside_support",
        )


def require_values_within_bounds(
    observations: Observations,
    description: Description,
    config: FitConfig,
    noise_sd: float | None = None,
) -> None:
    invalid = observations.select_subset(mask_out_of_bounds(observations, config, noise_sd))
    if not len(invalid):
        return
    low, high = config.get_bounds(invalid.columns[0])
    clause = f"which is outside bounds [{low:.15g}, {high:.15g}]"
    raise InputError(
        f"{_describe_values(invalid, description, clause)}.",
        suggestions=("Correct the value, widen bounds, or declare it as missing if it is a code.",),
        code="value_outside_bounds",
    )


def _describe_values(invalid: Observations, description: Description, clause: str) -> str:
    """Name the first of the `invalid` observations, and count the others."""
    value = RELATION_SIGNS[invalid.relations[0]] + format_label(float(invalid.values[0]))
    row_id = description.rows.ids[invalid.rows[0]]
    column_id = description.columns.ids[invalid.columns[0]]
    others = f", like {len(invalid) - 1:,} more of its values" if len(invalid) > 1 else ""
    return (
        f"y, row {quote_text(row_id)}, column {quote_text(column_id)} holds {value}, "
        f"{clause}{others}"
    )
