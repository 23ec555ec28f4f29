"""Convert imputed values to what a file stores, which may be a code or a serial date."""

from typing import Any, NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.exports.formatting import find_boolean_pair, format_cells
from sidefill.exports.imputed_values import ImputedValues
from sidefill.ingest.dataset import Description


class Examples(NamedTuple):
    """Observed cells of one column, whose type and format its imputations copy."""

    name: str  # of the fit's column whose levels apply
    column: int  # in the file, as are `rows`
    rows: Array
    cells: list[Any]  # as the file stores them
    labels: list[str]  # as the reader shows them
    values: Array  # as the fit codes them


def encode_cells(
    imputed: ImputedValues, examples: Examples, description: Description, min_decimals: int
) -> list[Any]:
    name, cells, labels = examples.name, examples.cells, examples.labels
    has_levels = name in description.categories or name in description.levels
    if has_levels or (find_boolean_pair(labels) and not find_boolean_pair(cells)):
        cell_by_label = dict(zip(labels, cells, strict=False))
        imputed_labels = format_cells(imputed, labels, name, description)
        return [cell_by_label.get(label, label) for label in imputed_labels]
    indices = [index for index, cell in enumerate(cells) if isinstance(cell, int | float)]
    stored = np.array([cells[index] for index in indices], float)
    if not np.allclose(stored, examples.values[indices], rtol=1e-6, atol=0):
        return _encode_serial_times(imputed.values, stored, examples.values[indices])
    return format_cells(imputed, cells, name, description, min_decimals)


def _encode_serial_times(days: Array, stored: Array, observed_days: Array) -> list[Any]:
    """Each format has its own epoch and unit, which follow from the extreme observed cells."""
    first, last = observed_days.argmin(), observed_days.argmax()
    day_range = observed_days[last] - observed_days[first]
    scale = (stored[last] - stored[first]) / day_range if day_range else 0
    if not (observed_days % 1).any():
        days = np.rint(days)
    serials = stored[first] + scale * (days - observed_days[first])
    return list((serials if (stored % 1).any() else np.rint(serials)).tolist())
