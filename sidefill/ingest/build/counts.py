"""What count data add to their observations: an exposure, and the zeros that are not listed."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.ingest.dataset import ROW_TOTALS
from sidefill.ingest.reporting import create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_list, quote_text

MAX_ZERO_FILLED_CELLS = 10_000_000  # Each becomes an observation, which every sweep visits.


def compute_row_totals(observations: Observations) -> Array:
    """An incomplete row is scaled up by its columns' fraction of the sum of column means."""
    if (observations.values < 0).any():
        message = f"exposure is {ROW_TOTALS}, which is for counts, but y has negative values."
        raise create_error("invalid_exposure", message)
    cells, (row_count, column_count) = observations.pool_replicates()[0], observations.shape
    counts = np.bincount(cells.columns, minlength=column_count)
    means = np.bincount(cells.columns, cells.values, column_count) / np.maximum(counts, 1)
    covered = np.bincount(cells.rows, means[cells.columns], row_count)
    sums = np.bincount(cells.rows, cells.values, row_count)
    is_complete = np.bincount(cells.rows, minlength=row_count) == np.count_nonzero(counts)
    return np.where(is_complete, sums, sums * means.sum() / np.where(covered > 0, covered, np.inf))


def check_exposure(
    observations: Observations, name: str, ids: list[str], schema: ReadSchema
) -> None:
    """The exposure is the last column of the context."""
    assert observations.context is not None
    if (is_invalid := ~(observations.context[:, -1] > 0)).any():
        invalid_ids = [ids[row] for row in np.unique(observations.rows[is_invalid])]
        raise create_error(
            "invalid_exposure",
            f"the exposure {quote_text(name)} must be positive and known for every observation, "
            f"but is not in the rows {quote_list(invalid_ids)}.",
            schema.suggest_extension("Leave them out?", "drop_rows", invalid_ids[:100]),
        )


def create_cell_mask(shape: tuple[int, ...], schema: ReadSchema) -> Array:
    """Return an array of False with a cell for each pair that `unlisted=zero` may fill."""
    if (cell_count := shape[0] * shape[1]) > MAX_ZERO_FILLED_CELLS:
        raise create_error(
            "too_large",
            f"unlisted is zero, which would make {cell_count:,} observations, past the limit of "
            f"{MAX_ZERO_FILLED_CELLS:,}. Keep the most frequent rows and columns, or list a sample "
            "of the zeros.",
        )
    schema.limits.check_cells("y, with its zeros,", cell_count)
    return np.zeros(shape, bool)


def add_zeros(observations: Observations, is_unlisted: Array, has_exposure: bool) -> Observations:
    rows, columns = np.nonzero(is_unlisted)
    zeros = Observations(rows, columns, np.zeros(len(rows)), observations.shape)
    if observations.weights is not None:
        zeros = replace(zeros, weights=np.full(len(zeros), np.median(observations.weights)))
    if observations.context is not None:
        context = [
            broadcast_context(values, observations, zeros) for values in observations.context.T
        ]
        if has_exposure and np.isnan(context[-1]).any():
            raise create_error(
                "invalid_exposure",
                "unlisted is zero, but the exposure varies within rows and within columns, so that "
                "of an unlisted pair is unknown. List the zeros, each with its exposure.",
            )
        zeros = replace(zeros, context=np.column_stack(context))
    report_issue("unlisted", f"{len(zeros):,} cells that are empty or not listed count as 0.")
    return observations.merge_with(zeros)


def broadcast_context(values: Array, source: Observations, target: Observations) -> Array:
    """Carry `values` over to `target` if they are constant within rows or columns, or give NaN."""
    for axis, size in enumerate(source.shape):
        by_entity = np.full(size, np.nan)
        by_entity[source.indices[axis]] = values
        if np.array_equal(by_entity[source.indices[axis]], values, equal_nan=True):
            return by_entity[target.indices[axis]]
    return np.full(len(target), np.nan)
