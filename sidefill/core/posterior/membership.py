"""The levels that entities belong to, with weights, as a sparse matrix.

An axis has several groupings: by entity, and for a composite id such as site/year, by site and by
year. A linear combination of entities belongs to the levels of all of them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, expand_rows

type Membership = sparse.csr_array
"""Has a row for each entity, and the column grouping · 2³² + level for each level."""

_LEVEL_BITS = 32
_COLUMN_COUNT = 2 ** (_LEVEL_BITS + 16)


def build_membership(
    levels: Array, groupings: Array | None = None, weights: Array | None = None
) -> Membership:
    """`levels` and `weights` are entities × groupings. `groupings` defaults to 0, 1, …."""
    entity_count, grouping_count = levels.shape
    groupings = np.arange(grouping_count) if groupings is None else groupings
    columns = (groupings.astype(np.int64) << _LEVEL_BITS) + levels
    data = np.ones(levels.size) if weights is None else weights.ravel()
    starts = grouping_count * np.arange(entity_count + 1)
    return sparse.csr_array((data, columns.ravel(), starts), (entity_count, _COLUMN_COUNT))


def merge_memberships(first: Membership, second: Membership) -> Membership:
    """Return the sum. Unlike `+`, this allocates nothing in proportion to the column count."""
    entities = np.concatenate([expand_rows(first), expand_rows(second)])
    order = np.argsort(entities, kind="stable")
    data = np.append(first.data, second.data)[order]
    columns = np.append(first.indices, second.indices)[order]
    return sparse.csr_array((data, columns, first.indptr + second.indptr), first.shape)


def stack_memberships(parts: Sequence[tuple[Membership | None, int]]) -> Membership | None:
    """Stack pairs of an optional membership and its entity count."""
    if all(membership is None for membership, _ in parts):
        return None
    blocks = [
        sparse.csr_array((count, _COLUMN_COUNT)) if membership is None else membership
        for membership, count in parts
    ]
    return sparse.vstack(blocks, "csr")


def combine_memberships(weights: Array, membership: Membership) -> Membership:
    """Return `weights @ membership`, computed on the nonzero columns."""
    columns, indices = np.unique(membership.indices, return_inverse=True)
    shape = membership.shape[0], len(columns)
    compact = sparse.csr_array((membership.data, indices, membership.indptr), shape)
    sums = (sparse.csr_array(weights) @ compact).sorted_indices()
    shape = len(weights), _COLUMN_COUNT
    return sparse.csr_array((sums.data, columns[sums.indices], sums.indptr), shape)


def scale_membership(membership: Membership, scales: Array) -> Membership:
    weights = membership.data * scales[expand_rows(membership)]
    return sparse.csr_array((weights, membership.indices, membership.indptr), membership.shape)


def get_grouping_entries(membership: Membership, grouping: int) -> tuple[Array, Array, Array]:
    """Return the entity, level and weight of each entry in `grouping`, sorted by entity."""
    columns = membership.indices.astype(np.int64)
    mask = columns >> _LEVEL_BITS == grouping
    levels = columns[mask] - (grouping << _LEVEL_BITS)
    return expand_rows(membership)[mask], levels, membership.data[mask]
