"""Orient a pair by axis, and summarize draws as the fields of a response."""

from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive import summarize_draws


def orient_pair[T](axis: int, on_axis: T, on_other_axis: T) -> tuple[T, T]:
    """Return the two values in the order (rows, columns)."""
    return (on_other_axis, on_axis) if axis else (on_axis, on_other_axis)


def summarize_estimate(draws: Array, level: float) -> dict[str, Any]:
    """Return `mean`, `sd`, `lower` and `upper` over the last axis, as floats or lists."""
    statistics = summarize_draws(np.array(draws, float), level).to_lists()
    del statistics["median"]
    return statistics


def summarize_difference(draws: Array, level: float) -> dict[str, Any]:
    p_positive = float(np.mean(np.sign(draws)) + 1) / 2  # A draw of 0 counts half.
    return summarize_estimate(draws, level) | {"p_positive": p_positive}
