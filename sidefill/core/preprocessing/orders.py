"""Find the pairs of columns that are ordered in every row, such as a start and an end date."""

from collections.abc import Iterator, Sequence

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.preprocessing.constraints import Order
from sidefill.core.preprocessing.sums import SumConstraint, build_exact_matrix, select_complete_rows

_MAX_ORDERS = 32  # The cost of a projection is cubic in their number.


def find_orders(observations: Observations, sums: Sequence[SumConstraint]) -> list[tuple[int, int]]:
    """Return (lower column, higher column) pairs, without those that other constraints imply."""
    if (y := build_exact_matrix(observations)) is None:
        return []
    precedes = np.eye(y.shape[1], dtype=bool)  # the transitive closure
    in_same_sum = np.zeros(precedes.shape, bool)
    for constraint in sums:
        in_same_sum |= np.outer(constraint.signs, constraint.signs) != 0
    orders: list[tuple[int, int]] = []
    # Neighbors in a chain overlap the most, so they come before the orders that they imply.
    for _, lower, higher in sorted(_screen_orders(select_complete_rows(y)), reverse=True):
        is_ordered = precedes[lower, higher] or precedes[higher, lower]
        if is_ordered or in_same_sum[lower, higher] or (y[:, higher] < y[:, lower]).any():
            continue
        orders.append((lower, higher))
        precedes |= np.outer(precedes[:, lower], precedes[higher])
        if len(orders) == _MAX_ORDERS:
            break
    return sorted(orders)


def _screen_orders(y: Array) -> Iterator[tuple[float, int, int]]:
    """Yield (overlap, lower column, higher column) for the orders that are significant in `y`.

    The overlap is the probability that values from two different rows violate the order. If the
    columns were independent, it would hold in m rows with the probability (1 − overlap)ᵐ.
    """
    max_p_value = thresholds.ORDER_TEST_ALPHA / y.shape[1] ** 2
    for lower, column in enumerate(y.T):
        rows = y[~np.isnan(column)]
        differences = rows - rows[:, [lower]]
        has_enough_rows = (differences > 0).sum(axis=0) >= thresholds.MIN_ROWS_FOR_ORDER
        candidates = np.flatnonzero(has_enough_rows & ~(differences < 0).any(axis=0))
        if not len(candidates):
            continue
        values = rows[:, candidates]
        counts = (~np.isnan(values)).sum(axis=0)
        # NaN sorts last, so a missing value has no larger one.
        larger_counts = len(rows) - np.searchsorted(np.sort(rows[:, lower]), values, side="right")
        overlaps = larger_counts.sum(axis=0) / counts / len(rows)
        is_significant = (1 - overlaps) ** counts < max_p_value
        for index in np.flatnonzero(is_significant & (overlaps >= thresholds.MIN_ORDER_OVERLAP)):
            yield float(overlaps[index]), lower, int(candidates[index])


def describe_order(cells: Observations, lower: int, higher: int, is_discrete: bool) -> Order:
    """If the two columns never tie, their gap is at least the resolution of their values."""
    y = cells.select_block(np.arange(cells.shape[0]), np.array([lower, higher])).to_matrix()
    complete = y[~np.isnan(y).any(axis=1)]
    if not (is_tie := complete[:, 0] == complete[:, 1]).any():
        return Order(lower, higher, float(np.diff(np.unique(y[~np.isnan(y)])).min()))
    is_clipped = not is_discrete and is_tie.mean() >= thresholds.MIN_TIES_TO_CLIP
    return Order(lower, higher, 0.0, bool(is_clipped))
