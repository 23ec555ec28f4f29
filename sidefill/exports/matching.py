"""Match a file's cells to a fit's observations."""

import re

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import EXACT
from sidefill.errors import InputError
from sidefill.ingest.locate import SourceCells
from sidefill.ingest.text.formatting import quote_text
from sidefill.stored_fit import StoredFit

_RELATIVE_TOLERANCE = 1e-9
_RELATION_PATTERN = re.compile(r"\s*[=＝]?(?:[<≤＜﹤≦⩽]|(?P<above>[>≥＞﹥≧⩾]))[=＝]?\s*")


def _find_matches(keys: Array, values: Array, known_keys: Array, known_values: Array) -> Array:
    """For each key and value, return the index of an equal known pair, or -1."""
    known = known_keys + 1j * known_values  # complex numbers sort lexicographically
    order, tolerances = np.argsort(known), _RELATIVE_TOLERANCE * np.abs(values)
    positions = np.searchsorted(known[order], keys + 1j * (values - tolerances))
    indices = order[positions.clip(max=len(order) - 1)]
    is_match = (known_keys[indices] == keys) & (abs(known_values[indices] - values) <= tolerances)
    return np.where(is_match, indices, -1)


def require_fitted_values(source: SourceCells, fit: StoredFit) -> None:
    """Raise unless the fit has the file's values. It may have more, such as those of an update."""
    rows = source.row_indices[source.row_codes][:, None]
    columns = source.column_indices[source.column_codes]
    is_compared = ~source.is_missing & (rows >= 0) & (columns >= 0)
    if source.values.size and not is_compared.any():
        raise _build_mismatch_error("the fit has none of its observed cells")
    observations = fit.observations
    if fit.categories:
        observations = observations.merge_with(fit.categories)
    column_count, reading = observations.shape[1], fit.reading
    known_keys = observations.compute_cell_keys()
    keys, values = (rows * column_count + columns)[is_compared], source.values[is_compared]
    is_valid = _find_matches(keys, values, known_keys, observations.values) >= 0
    if reading.get("y_layout") == "long":
        # A record of weight 0 is not fitted, so one matching replicate validates its cell.
        is_valid = np.isin(keys, keys[is_valid]) | ~np.isin(keys, known_keys)
    if fit.lacks.has_only_cell_means:
        _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
        is_valid |= counts[inverse] > 1
    if reading.get("unlisted") == "zero":  # where an update replaces a 0
        is_valid |= values == 0
    if not is_valid.all():
        row, column = divmod(int(keys[np.argmin(is_valid)]), column_count)
        row_id, column_id = fit.description.rows.ids[row], fit.description.columns.ids[column]
        raise _build_mismatch_error(
            f"the value in row {quote_text(row_id)}, column {quote_text(column_id)} differs"
        )


def match_censored(source: SourceCells, value_column: int, labels: Array, fit: StoredFit) -> Array:
    """For each cell that is written as a limit, return its index in `fit.censored`, or else -1.

    A plain number that the option `censoring` treats as a limit is an observed cell of the file.
    """
    indices = np.full(len(labels), -1)
    if not (censored := fit.censored):
        return indices
    rows = source.row_indices[source.row_codes]
    columns = source.column_indices[source.column_codes[:, value_column]]
    matches = list(map(_RELATION_PATTERN.match, labels))
    is_above = np.array([bool(match and match["above"]) for match in matches])
    is_limit = np.array(list(map(bool, matches))) & (rows >= 0) & (columns >= 0)
    shape = (*censored.shape, 2)
    keys = np.ravel_multi_index((rows[is_limit], columns[is_limit], is_above[is_limit]), shape)
    known_keys = np.ravel_multi_index((*censored.indices, censored.relations > EXACT), shape)
    limits = source.values[is_limit, value_column]
    indices[is_limit] = _find_matches(keys, limits, known_keys, censored.values)
    return indices


def is_censored_label(cell: object) -> bool:
    return isinstance(cell, str) and bool(_RELATION_PATTERN.match(cell))


def strip_relation(label: str) -> str:
    return _RELATION_PATTERN.sub("", label, 1)


def _build_mismatch_error(cause: str) -> InputError:
    message = f"This is not the file that the fit was made from: {cause}."
    return InputError(message, code="file_mismatch")
