"""Means of Y in many cells, each of whose z is taken as normal."""

from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, Bounds, iterate_slices
from sidefill.core.families.interface import Family

_MEAN_GRID_SIZE, _LOG_VARIANCE_STEP = 256, 0.1
_MARGIN = 0.1  # of the range of the means, so that a table also covers the next tiles
_LOOKUP_ELEMENTS = 2**15  # whose temporaries fit in the cache


class _Table(NamedTuple):
    mean_grid: Array
    log_grid: Array  # of the variance
    values: Array  # log variances × means
    log_slopes: Array  # per grid step
    mean_slopes: Array

    @classmethod
    def from_ranges(cls, family: Family, means: Bounds, logs: Bounds) -> Self:
        margin, step = _MARGIN * np.ptp(means) + 1e-3 * np.exp(logs[0] / 2), _LOG_VARIANCE_STEP
        mean_grid = np.linspace(means[0] - margin, means[1] + margin, _MEAN_GRID_SIZE)
        log_grid = np.arange(logs[0] - step, logs[1] + 2 * step, step)
        grid_means, grid_sds = np.broadcast_arrays(mean_grid, np.exp(log_grid / 2)[:, None])
        values = family.compute_moments(grid_means, grid_sds, np.zeros(grid_means.shape))[0]
        return cls(mean_grid, log_grid, values, *np.array(np.gradient(values), np.float32))

    def covers_ranges(self, means: Bounds, logs: Bounds) -> bool:
        pairs = (self.mean_grid, means), (self.log_grid, logs)
        return all(grid[0] <= low and high <= grid[-1] for grid, (low, high) in pairs)


class MeanInterpolator:
    """Interpolates to first order in a table, which it keeps for as long as that covers z."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._table: _Table | None = None

    def interpolate_means(self, means: Array, variances: Array) -> Array:
        """Return E Y for z ~ N(means, variances).

        The arrays are … × rows × columns, and `variances` broadcasts along the leading axes.
        """
        logs = np.log(variances, dtype=np.float32)
        ranges = (means.min(), means.max()), (float(logs.min()), float(logs.max()))
        if (table := self._table) is None or not table.covers_ranges(*ranges):
            table = self._table = _Table.from_ranges(self._family, *ranges)
        out, row_count = np.empty(means.shape), means.shape[-2]
        for batch in iterate_slices(row_count, _LOOKUP_ELEMENTS * row_count // means.size):
            rows = np.s_[..., batch, :]
            x, dx = _quantize_values(means[rows], table.mean_grid)
            y, dy = _quantize_values(logs[rows], table.log_grid)
            x += y * _MEAN_GRID_SIZE
            indices = x.astype(np.int32).astype(np.intp)  # Only the first cast is vectorized.
            dx *= table.mean_slopes.take(indices, mode="clip")
            dx += table.log_slopes.take(indices, mode="clip") * dy
            np.add(table.values.take(indices, mode="clip"), dx, out=out[rows])
        return out


def _quantize_values(values: Array, grid: Array) -> tuple[Array, Array]:
    """Return the index of each value's nearest point, and its offset in grid steps."""
    positions = (values - float(grid[0])).astype(np.float32, copy=False)
    positions *= float((len(grid) - 1) / (grid[-1] - grid[0]))
    nearest = np.rint(positions)
    positions -= nearest
    return nearest, positions
