"""Each row's component with its missing values integrated out, and then those values.

A row of component k is N(μₖ, Pₖ⁻¹). With deviations d in its observed columns o and missing columns
m, the observed values' density is proportional to √(|P| / |P_mm|) exp(−(dᵀP_oo d − bᵀP_mm⁻¹b) / 2),
where b = P_mo d. The missing values are then N(μ_m − P_mm⁻¹b, P_mm⁻¹).
"""

from typing import Any

import cython
import numpy as np
from cython import address, bint, p_double, void
from cython.cimports import simd
from cython.cimports.libc.math import isnan, sqrt
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.simd import FloatMatrix, Index, Indices, Matrix, Tensor, Vector

if not cython.compiled:
    from sidefill.native.linalg import allocate_aligned

PROBABILITY_BYTES = cython.declare(Index, 4 * simd.COMPONENT_COUNT)  # of one row


@cython.final
@cython.cclass
class Rows:
    """Updates `values`, in which NaN is missing, `labels` and `probabilities` in place.

    On entry `probabilities` holds each row's log probabilities, without the normal densities.
    """

    means: Matrix
    precisions: Tensor
    values: Matrix
    labels: Indices
    probabilities: FloatMatrix
    has_moments: bint
    conditional_means: Matrix
    conditional_variances: Matrix
    variances: Matrix  # components × dim: the reciprocals of the precisions' diagonals

    buffer: FloatMatrix
    columns: Indices  # of the current row: the observed, and then the missing
    previous_inputs: Vector  # the values of a row, and then the bytes of its log probabilities
    deviations: Vector
    lower: Matrix  # L with LLᵀ = P_mm, and the reciprocals of its diagonal
    inverse_column: Vector  # of L⁻¹
    solution: Vector  # −L⁻¹b

    def __init__(
        self,
        means: Matrix,
        precisions: Tensor,
        values: Matrix,
        labels: Indices,
        probabilities: FloatMatrix,
    ) -> None:
        self.means, self.precisions, self.values = means, precisions, values
        self.labels, self.probabilities = labels, probabilities
        dim = values.shape[1]
        self.buffer = allocate_aligned(((4 + 2 * dim) * dim, simd.COMPONENT_COUNT), np.float32)
        self.columns = np.empty(dim + 1, np.int32)
        self.deviations, self.solution, self.inverse_column = np.empty((3, dim))
        self.previous_inputs = np.empty(dim + simd.COMPONENT_COUNT)
        self.lower = np.empty((dim, dim))

    def sample_with_moments(self, uniforms: Vector, normals: Vector) -> Any:
        """Sample, and return each value's mean and variance given the row's component and other
        values. For a missing value, the other missing values are integrated out."""
        moments = np.empty((2, len(self.values), self.values.shape[1]))
        self.conditional_means, self.conditional_variances = moments
        self.has_moments, self.variances = True, 1 / np.einsum("kii->ki", self.precisions).copy()
        with cython.nogil:
            self.sample(uniforms, normals)
        return moments

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, uniforms: Vector, normals: Vector) -> void:
        """There is one uniform for each row, and one normal for each missing value."""
        dim, next_normal = self.values.shape[1], address(normals[0])
        buffer, columns = address(self.buffer[0, 0]), address(self.columns[0])
        for k in range(simd.COMPONENT_COUNT):
            for i in range(dim):
                self.buffer[i, k] = self.means[k, i]
                for j in range(dim):
                    self.buffer[dim + i * dim + j, k] = self.precisions[k, i, j]
        for row in range(len(self.values)):
            observed_count = self.partition_columns(row)
            values = address(self.values[row, 0])
            probabilities = address(self.probabilities[row, 0])
            if self.has_moments and self.repeats_previous_row(row):
                memcpy(probabilities, address(self.probabilities[row - 1, 0]), PROBABILITY_BYTES)
            else:
                simd.add_log_densities(dim, buffer, values, columns, observed_count, probabilities)
                simd.normalize_probabilities(probabilities)
            self.labels[row] = label = simd.sample_label(probabilities, uniforms[row])
            if observed_count < dim:
                self.factorize_missing(row, label, observed_count)
                if self.has_moments:
                    self.compute_missing_moments(row, label, observed_count)
                self.sample_missing(row, label, observed_count, next_normal)
                next_normal += dim - observed_count
            if self.has_moments:
                self.compute_observed_moments(row, label, observed_count)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def repeats_previous_row(self, row: Index) -> bint:
        """Whether the row's inputs are the previous row's, as among a row's several candidates."""
        values, priors = address(self.values[row, 0]), address(self.probabilities[row, 0])
        previous_values = address(self.previous_inputs[0])
        previous_priors = previous_values + self.values.shape[1]
        value_bytes = 8 * self.values.shape[1]
        has_same_values: bint = row > 0 and memcmp(values, previous_values, value_bytes) == 0
        if has_same_values and memcmp(priors, previous_priors, PROBABILITY_BYTES) == 0:
            return True
        memcpy(previous_values, values, value_bytes)
        memcpy(previous_priors, priors, PROBABILITY_BYTES)
        return False

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def partition_columns(self, row: Index) -> Index:
        """Fill `columns` and return the number observed. A branch would often be mispredicted."""
        observed_count: Index = 0
        for j in range(self.values.shape[1]):
            self.columns[observed_count] = j
            observed_count += not isnan(self.values[row, j])
        count: Index = observed_count
        for j in range(self.values.shape[1]):
            self.columns[count] = j
            count += isnan(self.values[row, j]) != 0
        return observed_count

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def factorize_missing(self, row: Index, label: Index, observed_count: Index) -> void:
        dim, missing = self.values.shape[1], address(self.columns[observed_count])
        for j in range(dim):
            deviation = self.values[row, j] - self.means[label, j]
            self.deviations[j] = 0 if isnan(deviation) else deviation
        for i in range(dim - observed_count):
            precisions = address(self.precisions[label, missing[i], 0])
            remainder: float = -simd.dot(dim, precisions, address(self.deviations[0]))
            pivot: float = precisions[missing[i]]
            for j in range(i):
                entry: float = precisions[missing[j]]
                for k in range(j):
                    entry -= self.lower[i, k] * self.lower[j, k]
                self.lower[i, j] = entry = entry * self.lower[j, j]
                pivot -= entry * entry
                remainder -= entry * self.solution[j]
            self.lower[i, i] = 1 / sqrt(pivot)
            self.solution[i] = remainder * self.lower[i, i]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_missing(
        self, row: Index, label: Index, observed_count: Index, normals: p_double
    ) -> void:
        """The missing values are μ_m + L⁻ᵀ(solution + normals)."""
        missing = address(self.columns[observed_count])
        for i in range(self.values.shape[1] - observed_count - 1, -1, -1):
            deviation = (self.solution[i] + normals[i]) * self.lower[i, i]
            for j in range(i):
                self.solution[j] -= self.lower[i, j] * deviation
            self.values[row, missing[i]] = self.means[label, missing[i]] + deviation

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_missing_moments(self, row: Index, label: Index, observed_count: Index) -> void:
        count = self.values.shape[1] - observed_count
        missing = address(self.columns[observed_count])
        for j in range(count):
            mean: float = self.means[label, missing[j]]
            variance: float = 0
            for i in range(j, count):
                entry: float = 1 if i == j else 0.0
                for k in range(j, i):
                    entry -= self.lower[i, k] * self.inverse_column[k]
                self.inverse_column[i] = entry = entry * self.lower[i, i]
                mean += entry * self.solution[i]
                variance += entry * entry
            self.conditional_means[row, missing[j]] = mean
            self.conditional_variances[row, missing[j]] = variance

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_observed_moments(self, row: Index, label: Index, observed_count: Index) -> void:
        dim, deviations = self.values.shape[1], address(self.deviations[0])
        for j in range(dim):
            deviations[j] = self.values[row, j] - self.means[label, j]
        gradients = address(self.solution[0])
        simd.multiply_symmetric(dim, address(self.precisions[label, 0, 0]), deviations, gradients)
        for i in range(observed_count):
            j = self.columns[i]
            self.conditional_variances[row, j] = variance = self.variances[label, j]
            self.conditional_means[row, j] = self.values[row, j] - gradients[j] * variance
