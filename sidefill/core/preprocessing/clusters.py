"""Find the clusters that a data frame's id columns define, and their cluster-level columns."""

from collections.abc import Sequence

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Clustering, Observations

_MAX_P_VALUE = 1e-3  # that a column of independent values is constant within clusters


def find_clusterings(
    observations: Observations, id_columns: Sequence[int]
) -> tuple[Clustering, ...]:
    """Return them coarsest first. A cluster-level column belongs to the first that it fits.

    `observations` includes the categorical columns.
    """
    if not id_columns:
        return ()
    by_column = observations.split_by_column()
    ids = {column: by_column.pop(column) for column in id_columns if column in by_column}
    clusterings = []
    for id_column in sorted(ids, key=lambda column: len(np.unique(ids[column].values))):
        codes, known_labels = np.unique(ids[id_column].values, return_inverse=True)
        labels = np.full(observations.shape[0], -1)
        labels[ids[id_column].rows] = known_labels
        labels[labels < 0] = len(codes) + np.arange(np.count_nonzero(labels < 0))
        columns = [j for j, cells in by_column.items() if _is_cluster_level(cells, labels)]
        by_column = {j: cells for j, cells in by_column.items() if j not in columns}
        clusterings.append(Clustering(id_column, codes, labels, np.array(columns, np.intp)))
    return tuple(clusterings)


def _is_cluster_level(cells: Observations, labels: Array) -> bool:
    """Whether one column's `cells` are constant within clusters, and too many to be by chance."""
    _, first_indices, clusters = np.unique(labels[cells.rows], True, True)
    if cells.censored is not None or (cells.values != cells.values[first_indices][clusters]).any():
        return False
    frequencies = np.unique_counts(cells.values).counts / len(cells)
    repeat_count = len(cells) - len(first_indices)
    return bool((frequencies @ frequencies) ** repeat_count < _MAX_P_VALUE)


def copy_cluster_values(
    matrix: Array, observations: Observations, clusterings: Sequence[Clustering]
) -> None:
    """Fill the NaNs in the cluster-level columns of `matrix`, where `observations` have the value.

    `matrix` has Y's columns, and its rows are matched with the clusters by their ids.
    """
    for id_column, codes, labels, columns in clusterings:
        rows = np.flatnonzero(np.isin(matrix[:, id_column], codes))
        cells = observations.select_block(np.flatnonzero(labels < len(codes)), columns)
        cluster_values = np.full((len(codes), len(columns)), np.nan)
        cluster_values[labels[labels < len(codes)][cells.rows], cells.columns] = cells.values
        known = cluster_values[codes.searchsorted(matrix[rows, id_column])]
        block = np.ix_(rows, columns)
        matrix[block] = np.where(np.isnan(matrix[block]), known, matrix[block])
