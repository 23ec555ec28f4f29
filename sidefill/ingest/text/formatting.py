"""Convert Python values to cells and labels, and quote users' text in messages."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

ID_SEPARATOR = "/"
MAX_EXACT_INTEGER = 2**53
_MAX_QUOTED_LENGTH = 60


def convert_cell(value: Any) -> str | float | None:
    """Return text, a number or None. A date becomes ISO text, and a duration becomes days."""
    if isinstance(value, str):
        return value
    import pandas as pd  # The API and the worker import this module, but need no pandas.

    if pd.isna(value) is True:
        return None
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer) and abs(int(value)) > MAX_EXACT_INTEGER:
        return str(value)  # A float would round a long id.
    if isinstance(value, Real | Decimal):
        return float(value)
    if isinstance(value, list | np.ndarray) and all(isinstance(tag, str) for tag in value):
        return "|".join(value) or None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).removesuffix(" 00:00:00")


def format_label(value: str | float | None) -> str:
    """Return the same label for 7.0 and "7", and an empty one for a missing value."""
    if isinstance(value, float):
        if value != value:
            return ""
        return str(int(value)) if value.is_integer() and abs(value) < 1e17 else str(value)
    return "" if value is None else str(value)


def format_id(value: Any) -> str:
    """Return the id for a frame's index label, which may be a tuple."""
    if isinstance(value, tuple):
        return ID_SEPARATOR.join(map(format_id, value))
    return replace_surrogates(format_label(convert_cell(value)).strip())


def replace_surrogates(text: str) -> str:
    """A Python string may hold lone surrogates, which Arrow and JSON cannot encode."""
    return text.encode(errors="replace").decode()


def create_default_ids(count: int) -> list[str]:
    return list(map(str, range(count)))


def quote_text(text: str | int) -> str:
    text = str(text)
    return repr(text if len(text) <= _MAX_QUOTED_LENGTH else f"{text[: _MAX_QUOTED_LENGTH - 3]}...")


def quote_list(texts: Sequence[str | int], max_count: int = 5) -> str:
    quoted = ", ".join(map(quote_text, texts[:max_count]))
    return quoted if len(texts) <= max_count else f"{quoted} and {len(texts) - max_count:,} more"
