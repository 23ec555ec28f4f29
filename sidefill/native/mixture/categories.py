"""Each component's level probabilities for the categorical columns, given the labels.

A column's probabilities are Dirichlet(α × the levels' overall frequencies), and log α is uniform.
"""

from typing import Any

import cython
import numpy as np
from cython import bint, void
from cython.cimports.libc.math import exp, logf
from cython.cimports.simd import COMPONENT_COUNT, FloatMatrix, Index, Indices, Matrix, Vector

if not cython.compiled:
    from sidefill.native.mixture.dirichlet import MIN_GAMMA_DRAW, compute_dirichlet_evidence
    from sidefill.native.rng import Random

MIN_CONCENTRATION = cython.declare(cython.double, 0.03)
MAX_CONCENTRATION = cython.declare(cython.double, 1000.0)
LOG_CONCENTRATION_STEP = cython.declare(cython.double, 0.35)


@cython.cclass
class Categories:
    """The levels of all columns are numbered consecutively."""

    rng: Random
    column_starts: Indices  # of each column's levels
    row_starts: Indices  # of each row's entries in `levels`
    levels: Indices
    frequencies: Vector
    labels: Indices
    probabilities: Matrix  # components × levels
    concentrations: Vector  # α, by column
    counts: Matrix
    steps: Vector
    log_probabilities: FloatMatrix  # levels × components

    def __init__(self, rng: Random, model: Any, state: Any) -> None:
        self.rng, self.column_starts, self.frequencies = rng, model.column_starts, model.frequencies
        self.row_starts, self.levels = model.row_starts, model.levels
        self.labels, self.concentrations = state.labels, state.concentrations
        _, _, _, self.probabilities = state.components
        self.counts = np.empty((COMPONENT_COUNT, len(self.frequencies)))
        self.steps = np.empty(len(self.concentrations))
        by_level = np.maximum(np.transpose(self.probabilities), MIN_GAMMA_DRAW)
        self.log_probabilities = np.log(by_level, order="C", dtype=np.float32)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self) -> void:
        """A Metropolis step for each α with the probabilities integrated out, then their draw."""
        self.counts[:, :] = 0
        for row in range(len(self.labels)):
            for entry in range(self.row_starts[row], self.row_starts[row + 1]):
                self.counts[self.labels[row], self.levels[entry]] += 1
        self.rng.fill_normal(self.steps)
        for column in range(len(self.concentrations)):
            current = self.concentrations[column]
            proposal = current * exp(LOG_CONCENTRATION_STEP * self.steps[column])
            log_ratio = self.compute_log_evidence(column, proposal)
            log_ratio -= self.compute_log_evidence(column, current)
            is_in_range: bint = MIN_CONCENTRATION <= proposal <= MAX_CONCENTRATION
            if self.rng.accept_proposal(log_ratio) and is_in_range:
                self.concentrations[column] = proposal
        for k in range(COMPONENT_COUNT):
            for column in range(len(self.concentrations)):
                self.sample_probabilities(k, column)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_log_evidence(self, column: Index, concentration: float) -> float:
        start, stop = self.column_starts[column], self.column_starts[column + 1]
        return compute_dirichlet_evidence(self.counts, self.frequencies, start, stop, concentration)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_probabilities(self, k: Index, column: Index) -> void:
        start, stop = self.column_starts[column], self.column_starts[column + 1]
        total: float = 0
        for level in range(start, stop):
            shape = self.counts[k, level] + self.concentrations[column] * self.frequencies[level]
            self.probabilities[k, level] = self.rng.draw_gamma(shape) + MIN_GAMMA_DRAW
            total += self.probabilities[k, level]
        for level in range(start, stop):
            self.probabilities[k, level] /= total
            self.log_probabilities[level, k] = logf(self.probabilities[k, level])

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def add_log_likelihoods(self, out: FloatMatrix) -> void:
        """Add to `out`, which is rows × components, the log probability of each row's levels."""
        for row in range(len(self.labels)):
            for entry in range(self.row_starts[row], self.row_starts[row + 1]):
                level = self.levels[entry]
                for k in range(COMPONENT_COUNT):
                    out[row, k] += self.log_probabilities[level, k]
