"""Composite ids such as `Ames/2024`: selectors like `loc=Ames`, traits and time periods."""

import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive.future import FutureSeason
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES, Description, Labels
from sidefill.ingest.nouns import get_main_trait
from sidefill.ingest.reporting import require_distinct
from sidefill.ingest.text.formatting import format_id, quote_list, quote_text
from sidefill.issues import Issue


def is_level_selector(entry: str, labels: Labels) -> bool:
    name, separator, _ = entry.partition("=")
    names_part = any(name == part.name for part in labels.parts)
    return bool(separator) and names_part and entry not in labels.position


def strip_id_header(entries: list[str], description: Description, axis: int) -> list[str]:
    """If the ids come from one column, such as `loc`, read `loc=Ames` as the id `Ames`."""
    labels, roles = description.sides[axis], description.layout_roles
    headers = [name for name, role in roles.items() if role == AXIS_NAMES[axis]]
    if len(headers) != 1 or labels.parts:
        return entries
    prefix = f"{headers[0]}="
    return [entry if entry in labels.position else entry.removeprefix(prefix) for entry in entries]


def resolve_selectors(
    entries: list[str], weights: Array | None, labels: Labels
) -> tuple[Array, Array]:
    """Return the indices and weights of the entities that match one entry for each part named.

    Literal ids count as one more part. An entry's weight is divided evenly among its entities.
    """
    require_distinct(entries, "The ids asked for")
    # For each part, the entry that each entity matches, or −1.
    by_part: dict[str | None, Array] = {}
    for entry_index, entry in enumerate(entries):
        name = entry.partition("=")[0] if is_level_selector(entry, labels) else None
        entities = labels.locate_ids([entry]) if name is None else _match_selector(entry, labels)
        by_part.setdefault(name, np.full(len(labels.ids), -1))[entities] = entry_index
    matches = np.column_stack(list(by_part.values()))
    indices = np.flatnonzero((matches >= 0).all(axis=1))
    if not len(indices):
        raise InputError(f"No id has all of {quote_list(entries)}.", code="unknown_id")
    if weights is None:
        return indices, np.ones(len(indices))
    _, group, counts = np.unique(matches[indices], axis=0, return_inverse=True, return_counts=True)
    return indices, weights[matches[indices]].prod(axis=1) / counts[group.ravel()]


def _match_selector(entry: str, labels: Labels) -> Array:
    name, _, level = entry.partition("=")
    part = next(part for part in labels.parts if part.name == name)
    if level not in part.levels:
        raise InputError(
            f"There is no {name} {quote_text(level)}, only {quote_list(part.levels)}.",
            code="unknown_id",
        )
    return np.flatnonzero(np.array(part.codes) == part.levels.index(level))


def add_default_trait(entries: list[str], labels: Labels, issues: list[Issue]) -> list[str]:
    """Select the main trait unless `entries` determine one, because traits differ in units."""
    part, default = labels.find_part("trait"), get_main_trait(labels)
    if part is None or default is None:
        return entries
    for entry in entries:
        if not is_level_selector(entry, labels) or entry.startswith(f"{part.name}="):
            return entries
    other = next(level for level in part.levels if level != default)
    example = shlex.quote(f"{part.name}={other}")
    issues.append(
        Issue(
            "default_trait",
            "info",
            f"This is for {quote_text(default)}.",
            (f"For another trait, name it as in {example}.",),
        )
    )
    return [*entries, f"{part.name}={default}"]


def select_latest_period(labels: Labels, indices: Array, issues: list[Issue]) -> Array:
    if (part := labels.find_part("time")) is None:
        return indices
    codes = np.array(part.codes)[indices]
    is_current = (codes == codes.max()) | (codes < 0)
    if not is_current.all():
        issues.append(
            Issue(
                "latest_period",
                "info",
                f"These are for the latest {part.name}, {part.levels[codes.max()]}.",
            )
        )
    return indices[is_current]


def build_future_entities(labels: Labels, axis: int, indices: Array) -> FutureSeason:
    """Continue each series by a period, or if ids have no time part, replicate each entity."""
    if (time := labels.find_part("time")) is None:
        return FutureSeason(axis, indices, np.arange(len(indices)), None, np.zeros_like(indices))
    other_codes = [part.codes for part in labels.parts if part is not time]
    keys = np.column_stack([[0] * len(labels.ids), *other_codes])[indices]
    series = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    periods = np.array(time.codes)[indices]
    return FutureSeason(axis, indices, series, labels.parts.index(time), periods)


def split_id(id_: str, labels: Labels) -> dict[str, str]:
    """Return the levels of a new id by part name, or {} if it has the wrong number of parts."""
    if len(levels := id_.split("/")) != len(labels.parts):
        return {}
    return {part.name: level for part, level in zip(labels.parts, levels, strict=True)}


def encode_id_parts(labels: Labels, new_entities: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return the codes (entities × parts), and for each entity a fitted one of its trait, or −1.

    A level comes from the covariates, or else from the id. New levels follow the fitted ones.
    """
    from sidefill.ingest.new_entities import name_covariates  # It imports pandas.

    codes = np.empty((len(new_entities), len(labels.parts)), np.intp)
    templates = np.full(len(new_entities), -1)
    for part_index, part in enumerate(labels.parts):
        level_codes = {level: code for code, level in enumerate(part.levels)}
        for index, (id_, covariates) in enumerate(new_entities.items()):
            value = name_covariates(covariates, labels).get(part.name)
            level = split_id(id_, labels).get(part.name, id_) if value is None else format_id(value)
            codes[index, part_index] = level_codes.setdefault(level, len(level_codes))
        if part.kind == "trait":
            firsts = {code: index for index, code in reversed(list(enumerate(part.codes)))}
            templates[:] = [firsts.get(code, -1) for code in codes[:, part_index].tolist()]
    return codes, templates
