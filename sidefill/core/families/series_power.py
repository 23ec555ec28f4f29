"""The power of Y under which the noise within each time series has a constant variance.

Factors and noise weights absorb most of a link transform's error, so EM barely changes its overall
curvature. Differences between consecutive values determine that with no model of the signal.
"""

import numpy as np

from sidefill.core.arrays import Array, compute_group_means

_POWERS = np.linspace(0.01, 0.5, 11)  # from nearly the logarithm, to the square root for Poisson


def estimate_series_power(logs: Array, series: Array, times: Array) -> float:
    """Maximize the likelihood of differences of `logs` with sds ∝ Y^−power, times one per series.

    The arrays are (observations,).
    """
    order = np.lexsort([times, series])
    logs, series = logs[order], series[order]
    is_pair = series[1:] == series[:-1]
    squares, midpoints = np.diff(logs)[is_pair] ** 2, (logs[1:] + logs[:-1])[is_pair] / 2
    series = series[1:][is_pair]
    midpoints -= compute_group_means(series, midpoints)  # which cancels the Jacobian
    counts = np.bincount(series)

    def compute_deviance(power: float) -> float:
        sums = np.bincount(series, squares * np.exp(2 * power * midpoints))
        return float(counts @ np.log(sums + 1e-300))

    return float(min(_POWERS, key=compute_deviance))
