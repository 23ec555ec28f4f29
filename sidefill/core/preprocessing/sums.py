"""Find the columns that sum to a constant or to another column."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from sidefill.core.arrays import Array
from sidefill.core.data import EXACT, Observations
from sidefill.core.preprocessing.constraints import ConstrainedRows, build_constraint_systems
from sidefill.core.thresholds import MIN_ROWS_FOR_SUM, MIN_SUM_AGREEMENT, SUM_TOLERANCE_SDS

_MAX_COLUMNS, _MAX_CELLS = 300, 2e7
_SAMPLE_ROWS, _SCREENING_ROWS = 500, 25
_MAX_ADJACENT_COLUMNS = 24


class SumConstraint(NamedTuple):
    """In every row, |signs · values − constant| ≤ tolerance."""

    signs: Array  # for each column: 1 for a part, −1 for a total, or 0
    constant: float
    tolerance: float

    @classmethod
    def from_signs(cls, y: Array, signs: Array) -> Self | None:
        """Return None unless the sum holds in `y`, which is NaN where a value is missing."""
        terms = y[:, signs != 0]
        terms = terms[~np.isnan(terms).any(axis=1)]
        is_nonzero = terms.any(axis=1)
        if terms.shape[1] < 3 or is_nonzero.sum() < MIN_ROWS_FOR_SUM:
            return None
        totals, min_sd = terms @ signs[signs != 0], terms[is_nonzero].std(axis=0).min()
        constant = float(np.median(totals[is_nonzero]))
        errors = np.abs(totals - constant)
        holds = errors <= SUM_TOLERANCE_SDS * min_sd
        # A row of zeros is evidence against a sum, but not for one.
        if not min_sd > 0 or min(holds.mean(), holds[is_nonzero].mean()) < MIN_SUM_AGREEMENT:
            return None
        has_few_rows = is_nonzero.sum() < 4 * MIN_ROWS_FOR_SUM
        if has_few_rows and len(np.unique(terms[is_nonzero], axis=0)) < MIN_ROWS_FOR_SUM:
            return None
        tolerance = float(errors[holds].max())
        return cls(signs, constant, tolerance if tolerance > 1e-9 * min_sd else 0.0)


def build_exact_matrix(observations: Observations) -> Array | None:
    """Return the cell means of the uncensored values, or None if the table cannot be searched."""
    (row_count, column_count), is_exact = observations.shape, observations.relations == EXACT
    if column_count > _MAX_COLUMNS or row_count * column_count > _MAX_CELLS or not is_exact.any():
        return None
    return observations.select_subset(is_exact).pool_replicates()[0].to_matrix()


def select_complete_rows(y: Array) -> Array:
    """Return a sample of the rows, of those with the fewest missing values."""
    return y[np.argsort(np.isnan(y).sum(axis=1), kind="stable")[:_SAMPLE_ROWS]]


def find_sums(observations: Observations) -> list[SumConstraint]:
    """Return linearly independent sums."""
    if (y := build_exact_matrix(observations)) is None:
        return []
    y, sums = select_complete_rows(y), list[SumConstraint]()
    for signs in (*_propose_adjacent_sums(y), *_propose_regression_sums(y)):
        constraint = SumConstraint.from_signs(y, -signs if signs.sum() < 0 else signs)
        all_signs = [signs, *(accepted.signs for accepted in sums)]
        if constraint and np.linalg.matrix_rank(all_signs) > len(sums):
            sums.append(constraint)
    return sums


def _propose_adjacent_sums(y: Array) -> Iterator[Array]:
    """Yield signs for the runs of columns whose sum is steady, with a total last, first or none."""
    column_count, magnitudes = y.shape[1], np.abs(np.nan_to_num(y)).max(axis=0)
    run_sums = y[:, :-1] + y[:, 1:]
    for length in range(3, min(column_count, _MAX_ADJACENT_COLUMNS) + 1):
        run_sums = run_sums[:, :-1] + y[:, length - 1 :]  # rows × runs
        # Rows of zeros come after the others, or every run of a sparse table would look steady.
        priorities = np.isnan(run_sums) * np.uint8(2) + (run_sums == 0)
        rows = np.argsort(priorities, axis=0, kind="stable")[:_SCREENING_ROWS]
        totals = y[:, length - 1 :], y[:, : 1 - length], 0
        constants = np.array([np.take_along_axis(run_sums - 2 * t, rows, axis=0) for t in totals])
        counts = np.isfinite(constants[0]).sum(axis=0)
        tolerances = SUM_TOLERANCE_SDS * sliding_window_view(magnitudes, length).min(axis=1)
        # If rows of zeros are common, the constant can only be 0.
        has_zeros = 4 * (run_sums == 0).sum(axis=0) > np.isfinite(run_sums).sum(axis=0)
        deviations = constants[:, 1:] - np.where(has_zeros, 0, constants[:, :-1])
        steady_counts = (np.abs(deviations) <= tolerances).sum(axis=1)
        is_proposed = (counts >= MIN_ROWS_FOR_SUM) & (2 * steady_counts >= counts - 1)
        for first, variant in np.argwhere(is_proposed.T):
            signs = np.zeros(column_count)
            signs[first : first + length] = 1
            if variant < 2:
                signs[(first + length - 1, first)[variant]] = -1
            yield signs


def _propose_regression_sums(y: Array) -> Iterator[Array]:
    """Yield the linear dependencies among as many columns as have enough complete rows."""
    order = np.argsort(np.isnan(y).sum(axis=0), kind="stable")
    is_complete = np.logical_and.accumulate(~np.isnan(y[:, order]), axis=1)
    count = int(np.sum(is_complete.sum(axis=0) >= np.arange(len(order)) + MIN_ROWS_FOR_SUM))
    if count < 3:
        return
    block = y[is_complete[:, count - 1]][:, order[:count]]
    sds = block.std(axis=0) + 1e-300
    upper, pivots = linalg.qr((block - block.mean(axis=0)) / sds, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(upper)) > SUM_TOLERANCE_SDS * len(block) ** 0.5))
    for index in range(rank, count if rank else 0):
        slopes = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, index])
        signs = np.zeros(y.shape[1])
        signs[order[pivots[:rank]]] = np.round(slopes * sds[pivots[index]] / sds[pivots[:rank]])
        signs[order[pivots[index]]] = -1
        if np.abs(signs).max() == 1:
            yield signs


def add_deduced_values(
    sums: Sequence[SumConstraint], observations: Observations, all_observations: Observations
) -> Observations:
    """Add to `observations` the values that `sums` determine, in cells that have no record.

    A value outside its column's observed range is omitted, since the family may not support it.
    """
    if (y := build_exact_matrix(observations)) is None:
        return observations
    _, minima, maxima = observations.compute_column_ranges()
    for system in build_constraint_systems(sums, (), np.array([minima, maxima]), minima):
        y[:, system.columns] = ConstrainedRows(system, y[:, system.columns]).known
    y[all_observations.indices] = np.nan
    deduced = Observations.from_matrix(y)
    if observations.weights is not None:
        deduced = replace(deduced, weights=np.full(len(deduced), np.median(observations.weights)))
    return observations.merge_with(deduced)
