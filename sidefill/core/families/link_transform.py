"""An increasing, piecewise linear transform z = g(t), and its MAP fit to draws of the signal."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.families import truncated_normal

# The normal prior on the differences of the segments' log slopes.
_FIRST_DIFFERENCE_SD, _SECOND_DIFFERENCE_SD = 1.0, 0.7
_MAX_ITERATIONS = 40
_MAX_LOG_SLOPE_CHANGE = 8.0  # in one fit
_TOLERANCE = 2e-3  # on the predicted decrease of the loss

_Expansion = tuple[float, Array, Array]
"""A function's value, gradient and Hessian."""


class SignalDraws(NamedTuple):
    """A model's distribution z ~ N(signal, sd²) for each observation, with a likelihood weight."""

    signal: Array
    sd: Array
    weight: Array


class LinkTransform(NamedTuple):
    """The outer segments are extrapolated linearly."""

    knots: Array  # t, ascending
    heights: Array  # g(knots)

    @classmethod
    def create_identity(cls, knots: Array | None = None) -> Self:
        knots = np.array([0.0, 1.0]) if knots is None or len(knots) < 2 else knots
        return cls(knots, knots)

    @classmethod
    def from_shape(cls, knots: Array, heights: Array) -> Self:
        """Rescale `heights` so that g(t) = t at the outer knots."""
        fractions = (heights - heights[0]) / (heights[-1] - heights[0])
        return cls(knots, knots[0] + fractions * np.ptp(knots))

    @property
    def is_nonlinear(self) -> bool:
        return len(self.knots) > 2

    def apply_forward(self, t: Array) -> Array:
        segments = np.zeros(np.shape(t), np.uint8)
        for knot in self.knots[1:-1].tolist():  # For so few, this is faster than a binary search.
            segments += t > knot
        segments, slopes = segments.astype(np.intp), np.diff(self.heights) / np.diff(self.knots)
        return self.heights.take(segments) + slopes.take(segments) * (t - self.knots.take(segments))

    def apply_inverse(self, z: Array) -> Array:
        return LinkTransform(self.heights, self.knots).apply_forward(z)

    def fit_to_signal(self, low: Array, high: Array, draws: SignalDraws, step: float = 1) -> Self:
        """Move the log slopes by `step` times their distance to the MAP, given that each t is in
        [low, high], which may be a point.

        With r(t) = (g(t) − b · signal) / sd, a point has the density φ(r) g′(t), and an interval
        the probability Φ(r(high)) − Φ(r(low)). b and the level of g are free parameters, since the
        signal was fitted under the current transform.
        """
        signal, sd, weight = draws
        is_point = low == high
        level = float(weight @ signal / weight.sum())
        segment_count = len(self.knots) - 1

        def build_design(t: Array, mask: Array) -> Array:
            """r = [level, b, slopes] · design."""
            ramps = self._compute_ramps(t[mask], level)
            return np.vstack([np.ones(mask.sum()), level - signal[mask], ramps]) / sd[mask]

        points = build_design(low, is_point) * np.sqrt(weight[is_point])
        segments = np.searchsorted(self.knots[1:-1], low[is_point])
        point_counts = np.bincount(segments, weight[is_point], segment_count)
        endpoints = np.stack([low, high])
        intervals = _IntervalLikelihood(
            designs=np.array([build_design(t, ~is_point) for t in (low, high)]),
            infinite_ends=np.where(np.isinf(endpoints), endpoints, 0)[:, ~is_point],
            weight=weight[~is_point],
        )
        log_slopes = np.log(np.diff(self.heights) / np.diff(self.knots))
        max_change = np.full(segment_count, _MAX_LOG_SLOPE_CHANGE / max(step, 1))
        optimum = _minimize_loss(
            partial(_expand_loss, points @ points.T, point_counts, intervals),
            initial=np.append([0, 1], log_slopes),
            max_change=np.append([np.inf, np.inf], max_change),
        )
        increments = np.exp(log_slopes + step * (optimum[2:] - log_slopes)) * np.diff(self.knots)
        return self.from_shape(self.knots, np.cumsum(np.hstack([0, increments])))

    def _compute_ramps(self, t: Array, level: float) -> Array:
        """Return the (segments, len(t)) basis in which g(t) − level = slopes · ramps."""
        starts, ends = np.hstack([-np.inf, self.knots[1:-1]]), np.hstack([self.knots[1:-1], np.inf])
        origin = self.apply_inverse(np.array([level])).clip(starts, ends)
        t = np.where(np.isinf(t), 0, t)
        return np.minimum(np.maximum(t, starts[:, None]), ends[:, None]) - origin[:, None]


class _IntervalLikelihood(NamedTuple):
    designs: Array  # (2 endpoints, parameters, intervals)
    infinite_ends: Array  # (2, intervals) ±∞ for an open end, and otherwise 0
    weight: Array  # (intervals,)

    def expand_loss(self, coefficients: Array) -> _Expansion:
        """Expand −Σ log P, where P = Φ(b) − Φ(a). With A = φ(a) / P and B = φ(b) / P, its gradient
        in (a, b) is (A, −B), and its Hessian has the entries A(A − a), B(B + b) and −AB."""
        (lower, upper), weight = self.designs, self.weight
        r = coefficients @ self.designs
        a, b = r + self.infinite_ends
        density_a, density_b, log_mass = truncated_normal.compute_endpoint_densities(a, b)
        gradients = lower * density_a - upper * density_b
        curvature = (upper * (weight * density_b * r[1])) @ upper.T
        curvature -= (lower * (weight * density_a * r[0])) @ lower.T
        hessian = (gradients * weight) @ gradients.T + curvature
        return -float(weight @ log_mass), gradients @ weight, hessian


def _expand_loss(
    gram: Array, point_counts: Array, intervals: _IntervalLikelihood, parameters: Array
) -> _Expansion:
    """Expand the negative log posterior in [level, b, log slopes], omitting negative curvature."""
    log_slopes, precision = parameters[2:], _compute_prior_precision(len(point_counts))
    coefficients = np.append(parameters[:2], np.exp(log_slopes))
    value, gradient, hessian = coefficients @ gram @ coefficients / 2, gram @ coefficients, gram
    if len(intervals.weight):
        interval_value, interval_gradient, interval_hessian = intervals.expand_loss(coefficients)
        value += interval_value
        gradient, hessian = gradient + interval_gradient, hessian + interval_hessian
    jacobian = np.append([1, 1], coefficients[2:])
    gradient, hessian = gradient * jacobian, hessian * np.outer(jacobian, jacobian)
    hessian[2:, 2:] += precision + np.diag(np.maximum(gradient[2:], 0))
    gradient[2:] += precision @ log_slopes - point_counts
    return value + log_slopes @ (precision @ log_slopes / 2 - point_counts), gradient, hessian


@cache
def _compute_prior_precision(segment_count: int) -> Array:
    first = np.diff(np.eye(segment_count), axis=0)
    second = np.diff(first, axis=0)
    return first.T @ first / _FIRST_DIFFERENCE_SD**2 + second.T @ second / _SECOND_DIFFERENCE_SD**2


def _minimize_loss(
    expand: Callable[[Array], _Expansion], initial: Array, max_change: Array
) -> Array:
    """Run Newton's method with step halving, within `max_change` of `initial`."""
    point, expansion, step_size = initial, expand(initial), 1.0
    for _ in range(_MAX_ITERATIONS):
        value, gradient, hessian = expansion
        # A parameter may be unidentified, as b is for a constant signal.
        ridge = np.diag(1e-9 * np.diag(hessian) + 1e-100)
        step = step_size * np.linalg.solve(hessian + ridge, -gradient)
        if not -gradient @ step > _TOLERANCE:
            break
        proposal = initial + np.clip(point + step - initial, -max_change, max_change)
        proposal_expansion = expand(proposal)
        if proposal_expansion[0] < value:
            point, expansion, step_size = proposal, proposal_expansion, min(2 * step_size, 1)
        else:
            step_size /= 2
    return point
