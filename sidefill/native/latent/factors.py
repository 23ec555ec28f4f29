"""The factors of one axis, given the other's: a Bayesian linear regression for each entity.

In coordinates where the prior's covariance is I, an entity with design D, responses r, noise
precision w and prior mean m has the posterior N((I + G)⁻¹b, (I + G)⁻¹), where G = wDᵀD and
b = wDᵀr + m. Its current factors are converted to normal scores under that posterior, which are
over-relaxed and converted back. The cost is linear in the number of observations.
"""

from typing import Any

import cython
import numpy as np
from cython import NULL, address, bint, void
from cython.cimports import simd
from cython.cimports.libc.math import sqrt
from cython.cimports.libc.stdint import int32_t
from cython.cimports.simd import Index, Indices, Matrix, Regressions, Vector

if not cython.compiled:
    from sidefill.native.latent.factor_prior import FactorPrior
    from sidefill.native.latent.signal import Signal
    from sidefill.native.linalg import allocate_aligned, copy_matrix, multiply_matrices

# Single precision needs an observation's mean signal-to-noise ratio below the first limit, and
# the noise's precision and variance below the second, or products could underflow.
MAX_SINGLE_PRECISION_SNR = cython.declare(cython.double, 200.0)
MAX_SINGLE_PRECISION_RANGE = cython.declare(cython.double, 1e15)
# A squared error is a difference of terms as large as the whitened prior mean's squared norm. At
# this limit on that norm, rounding changes the error by about a hundredth of the noise variance.
MAX_SINGLE_PRECISION_PRIOR_SQUARE = cython.declare(cython.double, 1e5)
SNR_SAMPLE_SIZE = cython.declare(Index, 6000)


@cython.cclass
class Workspace:
    """The working memory of `Factors`. The axes share it, so that it stays in the cache."""

    batch_size: Index  # entities that are factorized and over-relaxed together
    matrices: Any
    table: Vector
    total_gram: Vector
    systems: Vector
    scratch: Matrix

    def __init__(self, max_entities: int, dim: int) -> None:
        """The sizes allow for double precision and for vectors of 16 lanes."""
        self.batch_size = min(16 * (max(2**20 // dim**2, 4 * dim) // 16 + 1), max_entities)
        width = (dim + 16) // 16 * 16
        self.matrices = np.empty((3, max_entities, dim))
        self.table = allocate_aligned((max_entities * width,))
        self.total_gram = allocate_aligned((width**2,))
        self.systems = allocate_aligned(((self.batch_size + 16) * dim * (dim + 2),))
        thread_size = 16 * (dim + 8) + 8 * (width + 1) * width
        self.scratch = allocate_aligned((simd.MAX_THREADS, thread_size))


@cython.cclass
class Factors:
    prior: FactorPrior
    signal: Signal
    batch_size: Index
    weights: Vector
    other_factors: Matrix
    other_weights: Vector

    # The arguments of the SIMD kernels, and the arrays that they point to.
    job: Regressions
    index_arrays: object
    workspace: Workspace
    missing_starts: Indices
    raw_design: Matrix  # which `whitened` overwrites
    design: Matrix
    offsets: Vector
    scales: Vector
    precisions: Vector
    prior_means: Matrix
    whitened: Matrix
    squared_errors: Vector  # of each entity, weighted by all but its own noise weight

    def __init__(
        self, prior: FactorPrior, signal: Signal, workspace: Workspace, index: Any, axes: Any
    ) -> None:
        """`axes` holds the state of this axis and then of the other. `index` groups by this one."""
        self.prior, self.signal, self.weights = prior, signal, axes[0].noise_weights
        self.other_factors, self.other_weights, _ = axes[1]
        entity_count, dim = axes[0].factors.shape
        other_count = len(self.other_factors)
        self.workspace, self.batch_size = workspace, min(entity_count, workspace.batch_size)
        self.design, self.raw_design = workspace.matrices[:2, :other_count]
        self.whitened, self.prior_means = workspace.matrices[1:, :entity_count]
        self.offsets, self.scales = np.zeros((2, other_count))
        self.precisions, self.squared_errors = np.empty((2, entity_count))

        job = address(self.job)
        job.dim, job.entity_count, job.other_count = dim, entity_count, other_count
        job.design, job.offsets = address(self.design[0, 0]), address(self.offsets[0])
        job.scales, job.precisions = address(self.scales[0]), address(self.precisions[0])
        job.prior_sds, job.prior_means = address(prior.sds[0]), address(self.prior_means[0, 0])
        job.factors = address(self.whitened[0, 0])
        job.squared_errors = address(self.squared_errors[0])

        self.index_arrays, self.missing_starts = index, index.missing_starts
        job.starts, job.others = get_pointer(index.starts), get_pointer(index.others)
        job.indices = NULL if index.indices is None else get_pointer(index.indices)
        job.missing_others = get_pointer(index.missing_others)
        job.table, job.total_gram = address(workspace.table[0]), address(workspace.total_gram[0])
        job.systems, job.scratch = address(workspace.systems[0]), address(workspace.scratch[0, 0])
        job.scratch_bytes = workspace.scratch.strides[0]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, values: Vector, cores: Index) -> void:
        """Sample the factors given `values`, which exclude the terms, and set `squared_errors`."""
        job = address(self.job)
        factors, whitener = self.prior.factors, self.prior.residual_covariance.whitener
        cholesky = self.prior.residual_covariance.cholesky
        self.build_raw_design()
        multiply_matrices(self.raw_design, cholesky, self.design, False, cores)
        for i in range(job.entity_count):
            self.precisions[i] = self.weights[i] / self.signal.sigma[0] ** 2
        multiply_matrices(self.prior.means, whitener, self.prior_means, False, cores)
        multiply_matrices(factors, whitener, self.whitened, False, cores)

        job.values, job.root_weights, job.missing_starts = address(values[0]), NULL, NULL
        if self.signal.root_weights is not None:
            job.root_weights = address(self.signal.root_weights[0])
        elif len(self.missing_starts):
            job.missing_starts = address(self.missing_starts[0])
        self.run_kernels(self.allows_single_precision(values), len(values), cores)
        multiply_matrices(self.whitened, cholesky, factors, True, cores)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def build_raw_design(self) -> void:
        """The other axis's main effect is an offset, and this axis's is multiplied by 1."""
        last = self.design.shape[1] - 1
        copy_matrix(self.other_factors, self.raw_design)
        for j in range(len(self.design)):
            self.scales[j] = sqrt(self.other_weights[j])
            if self.signal.has_intercept:
                self.offsets[j] = self.other_factors[j, last]
                self.raw_design[j, last] = 1

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def allows_single_precision(self, values: Vector) -> bint:
        job, sample_size = address(self.job), min(len(values), SNR_SAMPLE_SIZE)
        for i in range(job.entity_count):
            prior_mean = address(self.prior_means[i, 0])
            if simd.dot(job.dim, prior_mean, prior_mean) > MAX_SINGLE_PRECISION_PRIOR_SQUARE:
                return False
        mean_square = simd.dot(sample_size, job.values, job.values) / sample_size
        total: float = 0
        for j in range(job.other_count):
            row = address(self.design[j, 0])
            total += (simd.dot(job.dim, row, row) + self.offsets[j] ** 2) * self.other_weights[j]
        precision = simd.sum_range(job.precisions, 0, job.entity_count) / job.entity_count
        snr = precision * (total / job.other_count + mean_square)
        if job.root_weights:
            snr *= simd.dot(len(values), job.root_weights, job.root_weights) / len(values)
        is_in_range: bint = max(precision, 1 / precision) < MAX_SINGLE_PRECISION_RANGE
        return is_in_range and snr < MAX_SINGLE_PRECISION_SNR

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def run_kernels(self, is_single: bint, observation_count: Index, cores: Index) -> void:
        job = address(self.job)
        work = job.dim * (job.dim + 8) * (observation_count // job.entity_count + 20)
        thread_count = simd.choose_thread_count(cores, 2e-11 * self.batch_size * work)
        kernels = simd.kernels_single if is_single else simd.kernels_double
        kernels.prepare(job)
        job.first = 0
        while job.first < job.entity_count:
            stop = min(job.first + self.batch_size, job.entity_count)
            vector_count = (stop - job.first - 1) // kernels.lanes + 1
            simd.parallel_for(kernels.factorize, job, vector_count, thread_count)
            self.prior.rng.update_rows(self.whitened[job.first : stop])
            simd.parallel_for(kernels.solve, job, vector_count, 1)
            job.first = stop


@cython.cfunc
def get_pointer(indices: Indices) -> cython.pointer[int32_t]:
    return address(indices[0])
