"""Positions in a field: an effect for each coordinate value, and an AR1 × AR1 surface."""

from collections.abc import Iterator

import numpy as np

from sidefill.core.arrays import Array, iterate_groups
from sidefill.core.terms.context import ContextKey
from sidefill.core.terms.experiment import Experiment, find_distinct_values
from sidefill.core.terms.group import build_group_term
from sidefill.core.terms.groupings import FIRST_CONTEXT_GROUPING, encode_pairs
from sidefill.core.terms.strata import is_replicated
from sidefill.core.terms.term import Term, factorize_labels, normalize_multipliers

_MAX_GRID_LENGTH = 64
_MAX_GRID_POINTS_PER_PLOT = 4


def propose_position_terms(experiment: Experiment) -> Iterator[Term]:
    names = experiment.find_fields("position")
    positions = list(names)[:2]
    if not positions:
        return
    groups = _find_enclosing_groups(experiment, positions)
    blocks = factorize_labels(_stack_with_environments(experiment, groups))
    field_count = len(experiment.problem.fields)
    origins, units = np.zeros(field_count), np.ones(field_count)
    origins[positions] = np.nanmin(experiment.context[:, positions], axis=0)
    units[positions] = _choose_grid_steps(experiment.context[:, positions], blocks)

    def build_key(fields: list[int]) -> ContextKey:
        return ContextKey(np.array(fields), origins[fields], units[fields])

    for position in positions:
        key = build_key([*groups, position])
        yield build_group_term(experiment, names[position], key, experiment.environment_grouping)
    yield from _propose_surface(experiment, build_key(groups + positions), len(positions), blocks)


def _propose_surface(
    experiment: Experiment, key: ContextKey, dimension: int, blocks: Array
) -> Iterator[Term]:
    """Every point of a block's grid is a level, whether or not it has a plot."""
    observations, grouping = experiment.observations, experiment.environment_grouping
    codes = key.compute_codes(experiment.context, observations.rows)
    multipliers = key.compute_multipliers(experiment.context, observations.rows)
    located = np.flatnonzero(~np.isnan(multipliers))
    if not len(located):
        return
    levels = np.zeros(len(codes), np.int32)
    points, columns, grids, starts = [], [], [], [0]
    for _, indices in iterate_groups(blocks[located]):
        members = located[indices]
        corner = codes[members].min(axis=0)
        offsets = (codes[members] - corner).astype(int)
        shape = offsets.max(axis=0) + 1
        levels[members] = starts[-1] + np.ravel_multi_index(offsets.T, shape)
        points.append(corner + np.indices(shape).reshape(len(shape), -1).T)
        columns.append(np.full(shape.prod(), experiment.column_levels[members[0], grouping]))
        grids.append([*shape[-dimension:], 1][:2])
        starts.append(starts[-1] + shape.prod())
    key = key.fit_levels(np.vstack(points))
    yield Term(
        name="surface",
        groupings=(FIRST_CONTEXT_GROUPING, grouping),
        pairs=encode_pairs(key.find_levels(np.vstack(points)), np.concatenate(columns)),
        levels=levels,
        multipliers=normalize_multipliers(multipliers),
        block_starts=np.array(starts, np.int32),
        key=key,
        grids=np.array(grids, np.int32),
    )


def _find_enclosing_groups(experiment: Experiment, positions: list[int]) -> list[int]:
    """Return the groups within which coordinates restart, as they may in each replicate."""
    groups = list(experiment.find_fields("group"))
    is_located = ~np.isnan(experiment.context[:, positions]).any(axis=1)
    for depth in range(len(groups) + 1):
        plots = _stack_with_environments(experiment, groups[:depth] + positions)
        if not is_replicated(factorize_labels(plots[is_located])):
            return groups[:depth]
    return []


def _choose_grid_steps(coordinates: Array, blocks: Array) -> Array:
    """Return the smallest spacing of each coordinate, or more if the grids would be too large."""
    minima, maxima = np.full((2, blocks.max() + 1, coordinates.shape[1]), np.nan)
    np.fmin.at(minima, blocks, coordinates)
    np.fmax.at(maxima, blocks, coordinates)
    extents = np.nan_to_num(maxima - minima)
    steps = np.array([np.diff(find_distinct_values(values)).min() for values in coordinates.T])
    steps = np.maximum(steps, extents.max(axis=0) / (_MAX_GRID_LENGTH - 1))
    while (extents / steps + 1).prod(axis=1).sum() > _MAX_GRID_POINTS_PER_PLOT * len(coordinates):
        steps *= 1.25
    return steps


def _stack_with_environments(experiment: Experiment, fields: list[int]) -> Array:
    values = np.nan_to_num(experiment.context[:, fields], nan=-1)
    return np.column_stack([experiment.column_levels[:, experiment.environment_grouping], values])
