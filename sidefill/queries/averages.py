"""Resolve the entities that a query averages over, and their weights."""

from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES, Labels
from sidefill.issues import Issue
from sidefill.queries.categorical import mask_nominal_columns, require_numeric_columns
from sidefill.queries.id_parts import (
    add_default_trait,
    is_level_selector,
    resolve_selectors,
    strip_id_header,
)
from sidefill.schemas.queries import AverageRequest
from sidefill.stored_fit import StoredFit


class WeightedEntities(NamedTuple):
    indices: Array  # on one axis
    weights: Array  # one per index

    def select_subset(self, mask: Array) -> WeightedEntities:
        return WeightedEntities(self.indices[mask], self.weights[mask])


def resolve_numeric_average(
    fit: StoredFit, axis: int, request: AverageRequest, issues: list[Issue]
) -> WeightedEntities:
    """Like `resolve_average`, but drop the nominal columns."""
    numeric, nominal = resolve_average(fit, axis, request, issues)
    if not len(numeric.indices):
        require_numeric_columns(fit, nominal.indices)
    if len(nominal.indices):
        issues.append(Issue("nominal_columns_omitted", "info", "The nominal columns are omitted."))
    return numeric


def resolve_average(
    fit: StoredFit, axis: int, request: AverageRequest, issues: list[Issue]
) -> tuple[WeightedEntities, WeightedEntities]:
    """Resolve `over` and `weights` on `axis` into the numeric entities and the nominal ones.

    The absolute weights of both together sum to 1.
    """
    labels, weights = fit.description.sides[axis], np.array(request.weights or [1.0])
    entries = split_ids(strip_id_header(request.over, fit.description, axis), labels)
    if entries or not request.weights:
        entries = add_default_trait(entries, labels, issues)
    if any(is_level_selector(entry, labels) for entry in entries):
        entry_count = len(split_ids(request.over, labels))
        if len(weights) not in (1, entry_count):
            raise InputError(
                f"weights has {len(weights):,} numbers, and over has {entry_count:,} entries.",
                code="invalid_argument",
            )
        if len(weights) == 1:
            indices = resolve_selectors(entries, None, labels)[0]
        else:  # A default trait is the last entry, with weight 1.
            indices, weights = resolve_selectors(entries, np.append(weights, 1), labels)
    elif entries:
        indices = labels.locate_ids(entries)
    elif len(weights) > 1:
        indices = np.arange(len(labels.ids))
    else:
        indices = select_joint_entities(fit, axis, issues)
    fit.lacks.require_joint_draws(axis, indices)
    if len(weights) == 1:
        weights = weights.repeat(len(indices))
    if len(weights) != len(indices):
        raise InputError(
            f"weights has {len(weights):,} numbers, for {len(indices):,} {AXIS_NAMES[axis]}s. "
            "Give one for each id in over.",
            code="invalid_argument",
        )
    if not weights.any():
        raise InputError("The weights are all 0.", code="invalid_argument")
    average = WeightedEntities(indices, weights / np.abs(weights).sum()).select_subset(weights != 0)
    is_nominal = np.zeros(len(average.indices), bool)
    if axis:
        is_nominal = mask_nominal_columns(fit, average.indices, issues)
    return average.select_subset(~is_nominal), average.select_subset(is_nominal)


def split_ids(entries: list[str], labels: Labels) -> list[str]:
    """Split each entry at commas, unless the whole entry is an id or a level selector."""
    selectors = {f"{part.name}={level}" for part in labels.parts for level in part.levels}
    exact = selectors | set(labels.ids)
    return [id_ for entry in entries for id_ in ([entry] if entry in exact else entry.split(","))]


def select_joint_entities(fit: StoredFit, axis: int, issues: list[Issue]) -> Array:
    """Return the indices of all numeric entities of `axis` that have valid joint draws."""
    if not len(fit.observed):
        raise InputError(
            "Every column is categorical, and this query needs numbers. Ask for the completed "
            "table, predictions or imputations.",
            code="categorical_column",
        )
    indices = fit.numeric_columns if axis else np.arange(fit.observed.shape[0])
    return fit.lacks.exclude_shared_draws(axis, indices, issues)
