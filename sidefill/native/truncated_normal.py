"""The standard normal truncated to an interval. Φ and Φ⁻¹ are interpolated from tables.

The functions take up to INTERVAL_BLOCK_SIZE values, in short loops that the compiler vectorizes.
"""

from typing import Any

import cython
import numpy as np
from cython import address, p_double, void
from cython.cimports.libc.math import INFINITY, copysign
from cython.cimports.libc.string import memcpy
from cython.cimports.simd import INTERVAL_BLOCK_SIZE, Index, Intervals, Matrix
from numpy.typing import NDArray
from scipy import special


@cython.wraparound(True)
def _fit_cubics(knots: NDArray[Any], values: NDArray[Any], slopes: NDArray[Any]) -> NDArray[Any]:
    """Return each segment's cubic Hermite coefficients, in t from 0 to 1 across the segment."""
    rise, left, right = np.diff(values), np.diff(knots) * slopes[:-1], np.diff(knots) * slopes[1:]
    return np.column_stack(
        [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )


def _compute_density(x: NDArray[Any]) -> NDArray[Any]:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _tabulate_cdf() -> NDArray[Any]:
    """Φ from −37 to 9, in steps of 1/128. The first segment is 0."""
    x = np.arange(-37 * 128, 9 * 128 + 2) / 128
    table = _fit_cubics(x, special.ndtr(x), _compute_density(x))
    table[0] = 0
    return table


@cython.wraparound(True)
def _tabulate_quantile() -> NDArray[Any]:
    """Φ⁻¹ from 2⁻¹⁰⁰⁰ to ½, in 32 steps between powers of 2."""
    probabilities = np.outer(2.0 ** np.arange(-1000, 0), 1 + np.arange(32) / 32).ravel()[:-30]
    x = special.ndtri(probabilities)
    return _fit_cubics(probabilities, x, 1 / _compute_density(x))


CDF_TABLE = cython.declare(Matrix, _tabulate_cdf())
QUANTILE_TABLE = cython.declare(Matrix, _tabulate_quantile())


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def evaluate_cubic(coefficients: p_double, t: float) -> float:
    return coefficients[0] + t * (coefficients[1] + t * (coefficients[2] + t * coefficients[3]))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def compute_normal_cdf(count: Index, x: p_double, out: p_double) -> void:
    segments = cython.declare(cython.int[INTERVAL_BLOCK_SIZE])
    for i in range(count):  # in the next loop, these would be compiled to branches
        out[i] = min(9.0, max(-37.0, x[i]))  # this order maps NaN to −37
    for i in range(count):
        position = (out[i] + 37) * 128
        segments[i] = cython.cast(cython.int, position)
        out[i] = position - segments[i]
    for i in range(count):
        out[i] = evaluate_cubic(address(CDF_TABLE[0, 0]) + 4 * segments[i], out[i])


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def compute_normal_quantile(count: Index, probabilities: p_double, out: p_double) -> void:
    """The segment is given by the exponent and the first 5 mantissa bits of the tail's area."""
    tails = cython.declare(cython.double[INTERVAL_BLOCK_SIZE])
    bits: cython.longlong = 0
    for i in range(count):
        tails[i] = max(2.0**-1000, min(probabilities[i], 1 - probabilities[i]))
    for i in range(count):
        memcpy(address(bits), address(tails[i]), 8)
        segment = (bits >> 47) - 32 * (1023 - 1000)
        t = (bits - (bits >> 47 << 47)) * 2.0**-47
        quantile = evaluate_cubic(address(QUANTILE_TABLE[0, 0]) + 4 * segment, t)
        out[i] = copysign(quantile, probabilities[i] - 0.5)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def prepare_intervals(intervals: cython.pointer[Intervals]) -> void:
    """Given `count`, `lower` and `upper`, set the other fields.

    An interval whose midpoint is above 0 is reflected, since Φ is precise only in the left tail.
    """
    count = intervals.count
    two_sided_count: Index = 0
    for i in range(count):
        lower, upper = intervals.lower[i], intervals.upper[i]
        intervals.sign[i] = copysign(1, -lower - upper)
        intervals.lower[i], intervals.upper[i] = min(lower, -upper), min(upper, -lower)
        intervals.lower_cdf[i] = 0
        two_sided_count += upper - lower < INFINITY
    if two_sided_count:
        compute_normal_cdf(count, intervals.lower, intervals.lower_cdf)
    compute_normal_cdf(count, intervals.upper, intervals.mass)
    for i in range(count):
        intervals.mass[i] -= intervals.lower_cdf[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def apply_truncated_cdf(intervals: cython.pointer[Intervals], z: p_double) -> void:
    """In place, and measured from the end that is further from 0. It is ½ outside the interval."""
    for i in range(intervals.count):
        z[i] *= intervals.sign[i]
    compute_normal_cdf(intervals.count, z, z)
    for i in range(intervals.count):
        probability = (z[i] - intervals.lower_cdf[i]) / intervals.mass[i]
        z[i] = probability if min(probability, 1 - probability) > 0 else 0.5


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def apply_truncated_quantile(intervals: cython.pointer[Intervals], probabilities: p_double) -> void:
    """The inverse of `apply_truncated_cdf`. If Φ underflows, it is the end that is nearer to 0."""
    quantiles = cython.declare(cython.double[INTERVAL_BLOCK_SIZE])
    for i in range(intervals.count):
        probabilities[i] = intervals.lower_cdf[i] + probabilities[i] * intervals.mass[i]
    compute_normal_quantile(intervals.count, probabilities, quantiles)
    for i in range(intervals.count):
        z = min(max(quantiles[i], intervals.lower[i]), intervals.upper[i])
        fallback, tail = min(intervals.upper[i], 0.0), min(probabilities[i], 1 - probabilities[i])
        probabilities[i] = intervals.sign[i] * (z if tail > 0 else fallback)
