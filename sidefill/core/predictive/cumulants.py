"""Moments and quantiles of a nearly normal variable, from its first four cumulants."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array
from sidefill.core.families.interface import Family
from sidefill.core.predictive.products import ProductBatch

_ORIGIN_DRAWS = 3
# A lattice of normals. It is the same for every query, so a cell does not depend on its batch.
_LOG_VARIANCE_STEP, _MEAN_STEP = 0.1, 0.2  # the latter in sds
_STENCIL = 0.4 * np.arange(-2, 3)  # in sds, at the spacing of the family's quadrature
_STENCIL_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL, increasing=True))


class Cumulants(NamedTuple):
    mean: Array
    variance: Array
    third: Array
    fourth: Array

    @classmethod
    def from_batch(cls, batch: ProductBatch) -> Self:
        """Sum the powers about the mean of a few draws, which avoids cancellation."""
        origin = batch.compute_draws(slice(_ORIGIN_DRAWS)).mean(axis=0)
        sums = np.zeros((4, len(origin)), origin.dtype)
        for deviations in batch.iterate_chunks():
            deviations -= origin
            squares, ones = np.square(deviations), np.ones(len(deviations), origin.dtype)
            sums[0] += ones @ deviations
            sums[1] += ones @ squares
            sums[2] += np.einsum("sc,sc->c", squares, deviations)
            sums[3] += np.einsum("sc,sc->c", squares, squares)
        m1, m2, m3, m4 = sums.take(batch.positions, axis=1).astype(float) / batch.draw_count
        squared_mean = m1 * m1
        variance = np.maximum(m2 - squared_mean, 0)
        third = m3 - m1 * (3 * variance + squared_mean)
        fourth = m4 - 4 * m1 * third - squared_mean * (6 * variance + squared_mean)
        return cls(origin[batch.positions] + m1, variance, third, fourth - 3 * variance**2)

    def add_normal(self, variance: Array) -> Self:
        return self._replace(variance=self.variance + variance)

    def compute_shape(self) -> tuple[Array, Array]:
        """Return the skewness and the excess kurtosis."""
        variance = np.maximum(self.variance, 1e-100)
        return self.third / (variance * np.sqrt(variance)), self.fourth / variance**2

    def compute_quantiles(self, probabilities: Array) -> Array:
        """Return probabilities × cells, by the Cornish–Fisher expansion."""
        z, (skewness, kurtosis) = special.ndtri(probabilities), self.compute_shape()
        polynomials = [z, (z**2 - 1) / 6, (z**3 - 3 * z) / 24, (5 * z - 2 * z**3) / 36]
        terms = [np.ones(len(skewness)), skewness, kurtosis, skewness**2]
        return self.mean + np.sqrt(self.variance) * (np.column_stack(polynomials) @ terms)


class ValueMoments(NamedTuple):
    mean: Array
    variance: Array
    log_slope: Array  # the derivative of the log variance in the mean of z
    shape_effect: Array  # how much the third and the fourth cumulants change the variance


def compute_value_moments(family: Family, z: Cumulants, unit: float) -> ValueMoments:
    """Return the moments of Y, given the cumulants of z / `unit`."""
    lattice = _Lattice.from_normals(z.mean, z.variance)
    origins, stencils = lattice.compute_stencils(family, unit)
    end_variances = np.maximum(stencils[1, [0, -1]] - stencils[0, [0, -1]] ** 2, 1e-300)
    log_slopes = np.diff(np.log(end_variances), axis=0)[0] / np.ptp(_STENCIL) / lattice.node_sds
    first, second = (_STENCIL_TO_POLYNOMIAL @ stencils).take(lattice.nodes, axis=2)
    k1, k2, inverse_sd = lattice.mean_offset, lattice.variance_offset, lattice.inverse_sd
    precision = inverse_sd * inverse_sd
    k3, k4 = z.third * precision * inverse_sd, z.fourth * precision * precision
    m2 = k2 + k1 * k1
    m3 = k1 * (m2 + 2 * k2) + k3
    m4 = k1 * (m3 + 3 * k3) + 3 * k2 * m2 + k4
    mean, square = (c[0] + c[1] * k1 + c[2] * m2 + c[3] * m3 + c[4] * m4 for c in (first, second))
    third, fourth = second[3:] - 2 * mean * first[3:]
    return ValueMoments(
        mean=origins[lattice.nodes] + mean,
        variance=square - mean * mean,
        log_slope=log_slopes[lattice.nodes],
        shape_effect=np.abs(third * k3) + np.abs(fourth * k4),
    )


def compute_conditional_means(family: Family, signal: Array, noise: Array, unit: float) -> Array:
    """Return E Y for z / `unit` ~ N(`signal`, `noise`), where `noise` broadcasts."""
    lattice = _Lattice.from_normals(signal, noise)
    origins, stencils = lattice.compute_stencils(family, unit)
    first = _STENCIL_TO_POLYNOMIAL @ stencils[0]
    nodes, k1, k2 = lattice.nodes, lattice.mean_offset, lattice.variance_offset
    means = (origins + first[0]).take(nodes) + first[1].take(nodes) * k1
    return means + first[2].take(nodes) * (k2 + k1 * k1)


class _Lattice(NamedTuple):
    """Each z is the nearest normal of the lattice, which is a node, plus an offset.

    The offset's cumulants are the differences, in units of the node's sd. The family's moments are
    about a quartic in the offset, so they follow from its first four moments.
    """

    nodes: Array  # indexes the next two arrays
    node_means: Array
    node_sds: Array
    inverse_sd: Array  # of each z's node
    mean_offset: Array
    variance_offset: Array

    @classmethod
    def from_normals(cls, mean: Array, variance: Array) -> Self:
        levels = np.rint(np.log(variance) / _LOG_VARIANCE_STEP)
        inverse_sd = np.exp(-_LOG_VARIANCE_STEP / 2 * levels)
        positions = mean * (inverse_sd / _MEAN_STEP)
        steps = np.rint(positions)
        min_level, level_count = levels.min(), int(np.ptp(levels)) + 1
        keys, nodes = _index_keys((steps * level_count + (levels - min_level)).astype(np.int64))
        sds = np.exp(_LOG_VARIANCE_STEP / 2 * (keys % level_count + min_level))
        offsets = _MEAN_STEP * (positions - steps), variance * inverse_sd**2 - 1
        return cls(nodes, _MEAN_STEP * sds * (keys // level_count), sds, inverse_sd, *offsets)

    def compute_stencils(self, family: Family, unit: float) -> tuple[Array, Array]:
        """Return Y at each node, and its two moments about that, as 2 × stencil × nodes."""
        means, sds = unit * self.node_means, unit * self.node_sds
        origins = family.invert_link(means)
        stencil = np.broadcast_arrays(means + sds * _STENCIL[:, None], sds, origins)
        return origins, np.array(family.compute_moments(*stencil))


def _index_keys(keys: Array) -> tuple[Array, Array]:
    """Like `np.unique` with `return_inverse`, but a narrow range of keys needs no sort."""
    if np.ptp(keys) > 8 * keys.size:
        return np.unique(keys, return_inverse=True)
    offsets = keys - (min_key := keys.min())
    is_present = np.bincount(offsets.ravel()) > 0
    return np.flatnonzero(is_present) + min_key, (np.cumsum(is_present) - 1).take(offsets)
