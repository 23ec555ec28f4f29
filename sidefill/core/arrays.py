"""Array types, and index utilities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
type Matrix = Array | sparse.csr_array
Bounds = tuple[float, float]

BLOCK_SIZE = 2**20
"""The observations that are processed at once, which bounds the size of temporary arrays."""


def select_evenly_spaced(count: int, max_count: int) -> Array:
    """Return up to `max_count` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, max_count)).round().astype(np.intp)


def iterate_slices(count: int, batch_size: int) -> Iterator[slice]:
    """Cover `range(count)` with slices of `batch_size` indices, or of one if that is 0."""
    batch_size = max(batch_size, 1)
    for start in range(0, count, batch_size):
        yield slice(start, min(start + batch_size, count))


def iterate_batches(count: int, batch_size: int) -> Iterator[Array]:
    """Like `iterate_slices`, but yield arrays of indices."""
    return (np.arange(batch.start, batch.stop) for batch in iterate_slices(count, batch_size))


def iterate_blocks(count: int) -> Iterator[slice]:
    return iterate_slices(count, BLOCK_SIZE)


def sum_by_label(labels: Array, label_count: int, values: Array | None = None) -> Array:
    """Like `np.bincount`, which would copy all of its arguments to 64 bits at once."""
    totals = np.zeros(label_count, np.intp if values is None else float)
    for block in iterate_blocks(len(labels)):
        totals += np.bincount(labels[block], None if values is None else values[block], label_count)
    return totals


def sort_cells(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return each cell's index in `rows` and `columns`, at that cell. Repeats keep their order.

    The two conversions are stable counting sorts.
    """
    indices = np.arange(len(rows), dtype=sparse.get_index_dtype(maxval=len(rows)))
    cells = sparse.coo_array((indices, (rows, columns)), shape)
    cells.has_canonical_format = True  # or repeats would be summed
    return cells.tocsc().tocsr()


def expand_rows(matrix: sparse.csr_array) -> Array:
    """Return the row of each stored entry."""
    return np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))


def find_largest(values: Array, max_count: int) -> Array:
    """Return the indices of the `max_count` largest values, in ascending order of index."""
    return np.sort(np.argsort(-values, kind="stable")[:max_count])


def sort_labels(labels: Array, label_count: int) -> Array:
    """Return the stable order of `labels`. numpy sorts integers of up to 16 bits in linear time."""
    return np.argsort(labels.astype(np.min_scalar_type(label_count)), kind="stable")


def iterate_groups(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each label that occurs, with its indices. Labels are non-negative integers."""
    counts = sum_by_label(labels, int(labels.max(initial=-1)) + 1)
    order, ends = sort_labels(labels, len(counts)), np.cumsum(counts)
    for label in np.flatnonzero(counts).tolist():
        yield label, order[ends[label] - counts[label] : ends[label]]


def compute_group_means(labels: Array, values: Array) -> Array:
    """Return, for each value, the mean of the values that have its label."""
    return np.bincount(labels, values)[labels] / np.bincount(labels)[labels]


def hash_keys(keys: Array) -> Array:
    """Hash unsigned 64-bit keys, identically on every platform."""
    for _ in range(2):
        keys = (keys ^ (keys >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return keys


def compute_thinning_step(count: float, max_count: float) -> int:
    """Over-relaxed draws alternate about the mean, so a short step must be odd."""
    step = int(np.ceil(count / max_count))
    return step | 1 if step < 8 else step


def compute_keys(first: Array, *others: Array) -> Array:
    """Return a non-negative integer for each combination of codes. Unlike codes, they skip some."""
    keys = np.add(first, 1, dtype=np.int64)
    for other in others:
        radix = int(other.max(initial=0)) + 2
        if int(keys.max(initial=0)) * radix > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= radix
        keys += other
        keys += 1
    return keys


def is_nested(fine: Array, coarse: Array) -> bool:
    """Whether each level of `fine` has one level of `coarse`."""
    parents = np.zeros(fine.max(initial=0) + 1, coarse.dtype)
    parents[fine] = coarse
    return bool(np.array_equal(parents[fine], coarse))
