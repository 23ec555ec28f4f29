"""Condition new entities on the values that a request gives for them."""

from dataclasses import replace

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import FamilySpec
from sidefill.core.data import Observations
from sidefill.core.families.links import Links
from sidefill.core.predictive import Entities, Predictive
from sidefill.core.predictive.conditioning import add_column_family, condition_entity
from sidefill.core.predictive.covariates import NewEntities
from sidefill.core.selection.family_inference import infer_families
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES, Description
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.issues import Issue
from sidefill.queries.common import orient_pair
from sidefill.queries.new_entities.observed_values import EntityValues, format_cell_location
from sidefill.system.threads import map_in_threads


def condition_on_values(
    predictive: Predictive,
    labels: Description,
    axis: int,
    new: NewEntities,
    entity_values: EntityValues,
    context: Array | None,
    issues: list[Issue],
) -> tuple[Predictive, Entities]:
    """Draw those of `new` that have values. On separate scales, each new column adds a family.

    `context` is new entities × context fields, and holds any exposures.
    """
    fitted_entities, fitted_labels = predictive.get_entities(1 - axis), labels.sides[1 - axis]
    tasks, unaffected_ids = [], []
    for index, (id_, cells) in enumerate(entity_values.items()):
        if not cells:
            continue
        fitted_ids = sorted(cells)
        values, relations = map(np.array, zip(*map(cells.__getitem__, fitted_ids), strict=True))
        others = fitted_entities[fitted_labels.locate_ids(fitted_ids)]
        censored = relations.astype(np.int8) if relations.any() else None
        positions, zeros = np.arange(len(values)), np.zeros(len(values), np.intp)
        column = Observations(positions, zeros, values, (len(values), 1), censored=censored)
        family = 0
        if axis and predictive.has_separate_scales:
            family = len(predictive.links.families)
            predictive = add_column_family(predictive, column, _infer_column_family(column, id_))
        links = predictive.get_crossing_links(others, family)
        row = replace(column, rows=zeros, columns=positions, shape=(1, len(values)))
        require_supported_values(links, row, [id_], fitted_ids, axis)
        low, high = links.compute_intervals(row)
        if context is not None:
            offsets = _compute_offsets(
                predictive, new.entities[index : index + 1], context[[index]], others
            )
            low, high = low - offsets, high - offsets
        # Seeded by the values, so that an entity's draws do not depend on the rest of the request.
        rng = np.random.default_rng(np.abs(values).view(np.uint64).tolist())
        features, membership = new.features[index : index + 1], new.get_membership(index)
        tasks.append((rng, predictive, axis, features, membership, family, others, (low, high)))
        if new.is_determined[index]:
            unaffected_ids.append(id_)
    if unaffected_ids:
        issues.append(
            Issue(
                "new_values_unused",
                "warning",
                f"Under the bilinear model, the covariates fully determine a {AXIS_NAMES[axis]}, "
                f"so the observed values change nothing for {quote_list(unaffected_ids)}.",
            )
        )
    conditioned = map_in_threads(lambda arguments: condition_entity(*arguments), tasks)
    return predictive, Entities.from_parts(conditioned)


def require_supported_values(
    links: Links, observations: Observations, ids: list[str], other_ids: list[str], axis: int = 0
) -> None:
    """The rows of `observations` are the new entities, `ids`, whichever their `axis`."""
    if invalid := observations.select_subset(links.mask_impossible(observations)):
        family = links.families[links.get_family_indices(invalid.columns)[0]]
        cell = orient_pair(axis, ids[invalid.rows[0]], other_ids[invalid.columns[0]])
        raise InputError(
            f"{format_cell_location(*cell)} holds {invalid.values[0]:g}, but the fit has family "
            f"{family.name} there, which takes {family.support_description}.",
            code="value_outside_support",
        )


def _compute_offsets(
    predictive: Predictive, row: Entities, context: Array, columns: Entities
) -> Array:
    """Return what `context` adds to the signal of one new `row`, in each of `columns`."""
    in_context = predictive.apply_row_context(context, row, np.full(1, -1))
    offsets = predictive.draw_terms(in_context, columns) - predictive.draw_terms(row, columns)
    return offsets[0, :, 0]


def _infer_column_family(observations: Observations, id_: str) -> FamilySpec:
    if len(observations) < thresholds.MIN_COLUMN_VALUES:
        raise InputError(
            f"Columns are on separate scales, so the new column {quote_text(id_)} needs "
            f"{thresholds.MIN_COLUMN_VALUES} values to estimate its scale, and has "
            f"{len(observations)}.",
            code="unsupported_data",
        )
    return FamilySpec(infer_families(observations)[0])
