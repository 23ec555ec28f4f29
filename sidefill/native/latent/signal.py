"""The observations, and the signal and noise that the current factors imply at them."""

from typing import Any

import cython
import numpy as np
from cython import NULL, address, bint, cast, void
from cython.cimports import simd
from cython.cimports.libc.math import sqrt
from cython.cimports.libc.stdint import int32_t
from cython.cimports.simd import FloatVector, Index, Indices, Matrix, Pointer, Vector

if not cython.compiled:
    from sidefill.native.linalg import allocate_aligned

SIGNAL_BLOCK_SIZE = cython.declare(Index, 1024)


@cython.final
@cython.cclass
class Signal:
    # These are set by `set_observations`, since they change while the link transforms are adapted.
    values: Vector  # with the current latent value of each observation that is an interval
    root_weights: Vector | None
    interval_indices: Indices
    has_single_bounds: bint  # The bounds are by interval, and only those of one precision are set.
    lower_bounds: Vector
    upper_bounds: Vector
    single_lower_bounds: FloatVector
    single_upper_bounds: FloatVector
    latent_values: Vector  # by interval, or empty if the state does not keep them
    initial_values: object  # the array that `values` was copied from

    rows: Indices
    columns: Indices
    has_intercept: bint
    sigma: Vector
    row_factors: Matrix
    row_weights: Vector
    column_factors: Matrix
    column_weights: Vector

    # Rows of [factors, main effect, 1] or [factors, 1, main effect], padded with zeros.
    padded_rows: Matrix
    padded_columns: Matrix
    row_inverse_sds: Vector
    column_inverse_sds: Vector

    # The input and the outputs of `compute_moments`. The means do not include the terms.
    indices: cython.pointer[int32_t]
    start: Index
    count: Index
    means: Vector
    inverse_sds: Vector

    def __init__(self, model: Any, state: Any) -> None:
        self.rows, self.columns = model.cells
        self.sigma, self.has_intercept = state.sigma.reshape(1), model.has_intercept
        self.row_factors, self.row_weights, _ = state.axes[0]
        self.column_factors, self.column_weights, _ = state.axes[1]
        width = self.row_factors.shape[1] + self.has_intercept
        width = (width + simd.DOUBLE_LANES - 1) // simd.DOUBLE_LANES * simd.DOUBLE_LANES
        self.padded_rows = allocate_aligned((len(self.row_factors), width))
        self.padded_columns = allocate_aligned((len(self.column_factors), width))
        self.row_inverse_sds = np.empty(len(self.row_factors))
        self.column_inverse_sds = np.empty(len(self.column_factors))
        self.means, self.inverse_sds = np.empty((2, model.batch_size))

    def set_observations(self, model: Any, latent_values: Vector) -> None:
        values, intervals = model.data.observations.values, model.data.standardized.intervals
        self.has_single_bounds = intervals.low.dtype == np.float32
        if self.has_single_bounds:
            self.interval_indices, self.single_lower_bounds, self.single_upper_bounds = intervals
        else:
            self.interval_indices, self.lower_bounds, self.upper_bounds = intervals
        if values is not self.initial_values:  # a sweep starts by overwriting the intervals' values
            self.initial_values = values
            self.values = values.astype(np.float64) if len(intervals.indices) else values
        self.latent_values, self.root_weights = latent_values, model.root_weights

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def load_factors(self) -> void:
        """Call this before `compute_moments`, whenever the state has changed."""
        self.pad_factors(self.row_factors, self.padded_rows, 0)
        self.pad_factors(self.column_factors, self.padded_columns, 1)
        for i in range(len(self.row_weights)):
            self.row_inverse_sds[i] = sqrt(self.row_weights[i]) / self.sigma[0]
        for j in range(len(self.column_weights)):
            self.column_inverse_sds[j] = sqrt(self.column_weights[j])

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_moments(self, start: Index, is_by_interval: bint, cores: Index) -> void:
        """Fill `means` and `inverse_sds` for the `count` observations or intervals from `start`."""
        self.indices = address(self.interval_indices[0]) if is_by_interval else NULL
        total_count = len(self.interval_indices) if is_by_interval else len(self.rows)
        self.start, self.count = start, min(total_count - start, len(self.means))
        block_count = (self.count - 1) // SIGNAL_BLOCK_SIZE + 1
        thread_count = simd.choose_thread_count(cores, 3e-9 * self.count)
        simd.parallel_for(compute_signal_block, cast(Pointer, self), block_count, thread_count)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def pad_factors(self, factors: Matrix, out: Matrix, axis: Index) -> void:
        dim = factors.shape[1]
        for i in range(len(factors)):
            for k in range(dim):
                out[i, k] = factors[i, k]
            if self.has_intercept:
                out[i, dim] = factors[i, dim - 1]
                out[i, dim - axis] = 1

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_block(self, block: Index) -> void:
        start, width = block * SIGNAL_BLOCK_SIZE, self.padded_rows.shape[1]
        stop = min(start + SIGNAL_BLOCK_SIZE, self.count)
        for i in range(start, stop):
            index = self.get_observation_index(i)
            row, column = self.rows[index], self.columns[index]
            u, v = address(self.padded_rows[row, 0]), address(self.padded_columns[column, 0])
            self.means[i] = simd.dot_padded(width, u, v)
            self.inverse_sds[i] = self.row_inverse_sds[row] * self.column_inverse_sds[column]
        if self.root_weights is not None:
            for i in range(start, stop):
                self.inverse_sds[i] *= self.root_weights[self.get_observation_index(i)]

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def get_observation_index(self, offset: Index) -> Index:
        return self.indices[self.start + offset] if self.indices else self.start + offset


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def compute_signal_block(signal: Pointer, block: Index, thread: Index) -> void:
    cast(Signal, signal).compute_block(block)
