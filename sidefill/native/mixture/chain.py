"""One chain of the mixture: a Gibbs sweep after Murray and Reiter (2016)."""

from typing import Any

import cython
import numpy as np
from cython import address, void
from cython.cimports.libc.math import NAN, exp, log, sqrt
from cython.cimports.simd import COMPONENT_COUNT, Index, Indices, Intervals, Matrix, Vector, dot
from numpy.random import Generator

if not cython.compiled:
    from sidefill.native.linalg import allocate_aligned
    from sidefill.native.mixture.categories import Categories
    from sidefill.native.mixture.dirichlet import MIN_GAMMA_DRAW, compute_dirichlet_evidence
    from sidefill.native.mixture.gaussians import Gaussians
    from sidefill.native.mixture.rows import Rows
    from sidefill.native.rng import Random
    from sidefill.native.truncated_normal import apply_truncated_quantile, prepare_intervals

MIN_WEIGHT_CONCENTRATION = cython.declare(cython.double, 0.02)
LOG_WEIGHT_CONCENTRATION_STEP = cython.declare(cython.double, 0.5)


@cython.cclass
class MixtureChain:
    """Updates the arrays of `state`, a `MixtureState`, in place."""

    rng: Random
    gaussians: Gaussians
    categories: Categories
    rows: Rows
    missing_cells: Indices  # in the flattened values
    interval_rows: Indices
    interval_columns: Indices
    lower_bounds: Vector
    upper_bounds: Vector
    log_weights: Vector  # with ½ log |Pₖ| added
    weight_concentration: Vector  # a
    prior_weights: Vector
    count_matrix: Matrix  # whose only row is `counts`
    counts: Vector
    uniforms: Vector
    normals: Vector

    def __init__(self, model: Any, state: Any) -> None:
        self.rng, self.count_matrix = Random(), np.empty((1, COMPONENT_COUNT))
        self.counts = self.count_matrix[0]
        self.gaussians = Gaussians(self.rng, model, state, self.counts)
        self.categories = Categories(self.rng, model, state)
        self.log_weights, means, precisions, _ = state.components
        probabilities = allocate_aligned((len(state.labels), COMPONENT_COUNT), np.float32)
        self.rows = Rows(means, precisions, state.values, state.labels, probabilities)
        self.weight_concentration = state.weight_concentration.reshape(1)
        self.prior_weights = np.full(COMPONENT_COUNT, 1.0 / COMPONENT_COUNT)
        self.missing_cells = model.missing_cells
        intervals = model.table.intervals
        self.interval_rows, self.interval_columns, self.lower_bounds, self.upper_bounds = intervals
        self.uniforms = np.empty(len(state.labels))
        # With room for the intervals, which look missing once a diverged chain has made them NaN.
        self.normals = np.zeros(len(self.missing_cells) + len(self.interval_rows))

    def run_sweeps(self, generator: Generator, sweep_count: Index) -> None:
        self.rng.bind_generator(generator)
        with cython.nogil:
            for _ in range(sweep_count):
                self.counts[:] = 0
                for row in range(len(self.rows.labels)):
                    self.counts[self.rows.labels[row]] += 1
                self.gaussians.sample()
                self.categories.sample()
                self.sample_weights()
                self.sample_rows()
                self.sample_intervals()

    def assign_rows(self, generator: Generator) -> None:
        """Sample the labels and the missing values under the current components."""
        self.rng.bind_generator(generator)
        with cython.nogil:
            self.sample_rows()

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_weights(self) -> void:
        """A Metropolis step for a with the weights integrated out, then their unnormalized draw.

        The weights are Dirichlet(a), and log a is uniform. With a fixed at 1, the components that
        a small table leaves empty would keep much of the weight, and impute at random.
        """
        current = self.weight_concentration[0]
        proposal = current * exp(LOG_WEIGHT_CONCENTRATION_STEP * self.rng.draw_normal())
        log_ratio = self.compute_log_evidence(proposal) - self.compute_log_evidence(current)
        if self.rng.accept_proposal(log_ratio) and MIN_WEIGHT_CONCENTRATION <= proposal <= 1:
            self.weight_concentration[0] = proposal
        for k in range(COMPONENT_COUNT):
            shape = self.counts[k] + self.weight_concentration[0]
            self.log_weights[k] = log(self.rng.draw_gamma(shape) + MIN_GAMMA_DRAW)
            self.log_weights[k] += self.gaussians.component_wisharts.half_log_determinants[k]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_log_evidence(self, concentration: float) -> float:
        counts: Matrix = self.count_matrix
        total: float = COMPONENT_COUNT * concentration
        return compute_dirichlet_evidence(counts, self.prior_weights, 0, COMPONENT_COUNT, total)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_rows(self) -> void:
        for row in range(len(self.rows.labels)):
            for k in range(COMPONENT_COUNT):
                self.rows.probabilities[row, k] = self.log_weights[k]
        self.categories.add_log_likelihoods(self.rows.probabilities)
        values = address(self.rows.values[0, 0])
        for i in range(len(self.missing_cells)):
            values[self.missing_cells[i]] = NAN
        self.rng.fill_uniform(self.uniforms)
        self.rng.fill_normal(self.normals[: len(self.missing_cells)])
        self.rows.sample(self.uniforms, self.normals)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_intervals(self) -> void:
        """Sample each value that is an interval, given the rest of its row."""
        dim = self.rows.values.shape[1]
        interval = cython.declare(Intervals)
        interval.count = 1
        for i in range(len(self.interval_rows)):
            row, column = self.interval_rows[i], self.interval_columns[i]
            label, values = self.rows.labels[row], address(self.rows.values[row, 0])
            precisions = address(self.rows.precisions[label, column, 0])
            gradient: float = dot(dim, precisions, values)
            gradient -= dot(dim, precisions, address(self.rows.means[label, 0]))
            mean = values[column] - gradient / precisions[column]
            inverse_sd = sqrt(precisions[column])
            interval.lower[0] = (self.lower_bounds[i] - mean) * inverse_sd
            interval.upper[0] = (self.upper_bounds[i] - mean) * inverse_sd
            prepare_intervals(address(interval))
            draw = self.rng.draw_uniform()
            apply_truncated_quantile(address(interval), address(draw))
            values[column] = mean + draw / inverse_sd
