"""Parse large JSON directly, since pydantic's validation needs up to 80 times its size."""

from itertools import chain
from typing import Any

import numpy as np
from pydantic_core import from_json

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.limits import Limits


def parse_json(text: bytes, limits: Limits, advice: str) -> Any:
    """`advice` says what to do if the text is too large."""
    limits.check_json_size(text, advice)
    limits.check_json_depth(text)
    try:
        return from_json(text)
    except ValueError as error:
        raise InputError(f"Invalid JSON: {error}.", code="invalid_argument") from None


def parse_json_object(text: bytes, limits: Limits, advice: str) -> dict[str, Any]:
    if not isinstance(fields := parse_json(text, limits, advice), dict):
        message = "The JSON must be an object. /docs has the shapes that are expected."
        raise InputError(message, code="invalid_argument")
    return fields


def convert_numeric_matrix(rows: Any) -> Array | None:
    """Return None unless `rows` are lists of equal length that hold finite numbers and nulls."""
    if not isinstance(rows, list) or set(map(type, rows)) != {list}:
        return None
    cell_types = set(map(type, chain.from_iterable(rows)))
    if len(set(map(len, rows))) > 1 or not cell_types <= {int, float, type(None)}:
        return None
    try:
        matrix = np.array(rows, float)
    except OverflowError:
        return None
    null_count = sum(row.count(None) for row in rows)
    return matrix if np.count_nonzero(~np.isfinite(matrix)) == null_count else None
