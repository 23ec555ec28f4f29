"""Format numbers for use in sentences."""

import numpy as np

_MAX_DECIMALS = 8


def format_number(value: float, sd: float = 0) -> str:
    """Round to about a tenth of `sd`, or without one to three significant digits."""
    if sd > 0 and abs(value) < 1e12:
        decimals = max(1 - int(np.floor(np.log10(2 * sd))), 0)
        if decimals <= _MAX_DECIMALS:
            return f"{value:z,.{decimals}f}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def format_probability(probability: float) -> str:
    """Never print 0% or 100%, which a finite number of draws cannot establish."""
    if probability > 0.995:
        return "over 99%"
    return "under 1%" if probability < 0.005 else f"{probability:.0%}"
