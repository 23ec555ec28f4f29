# Type aliases for the Cython modules, and the interface of the C kernels in simd/.
from libc.stdint cimport int32_t, uint64_t
from numpy.random cimport bitgen_t

ctypedef Py_ssize_t Index
ctypedef void *Pointer
ctypedef bitgen_t *BitGeneratorState
ctypedef int32_t[::1] Indices
ctypedef double[::1] Vector
ctypedef double[:, ::1] Matrix
ctypedef double[:, :, ::1] Tensor
ctypedef float[::1] FloatVector
ctypedef float[:, ::1] FloatMatrix

cdef enum:
    INTERVAL_BLOCK_SIZE = 256

ctypedef struct Intervals:  # of standard normals times `sign`
    Index count
    double[INTERVAL_BLOCK_SIZE] sign, lower, upper, lower_cdf, mass

ctypedef struct Product:  # out is rows × columns
    double *a
    double *b
    double *out
    Index rows, inner, columns
    bint transpose_a, transpose_b

cdef extern from "simd/common.h" nogil:
    enum: DOUBLE_LANES, MAX_THREADS
    ctypedef void (*Task)(void *job, Index item, Index thread) noexcept nogil
    double dot(Index count, double *a, double *b)
    double dot_padded(Index count, double *a, double *b)
    double sum_range(double *values, Index start, Index stop)
    void add_scaled(Index count, double scale, double *x, double *y)
    void add_outer_product(Index dim, double *x, double *out)
    void multiply_symmetric(Index dim, double *matrix, double *x, double *out)
    double log_gamma(double x)
    Index choose_thread_count(Index cores, double estimated_seconds)
    void parallel_for(Task task, void *job, Index item_count, Index thread_count)

cdef extern from "simd/normals.h" nogil:
    enum: NORMAL_PAIRS
    void transform_normals(Index pair_count, uint64_t *words, double *out)

cdef extern from "simd/jacobi.h" nogil:
    void orthogonalize_rows(Index dim, Index width, double *rows, double *norms)

cdef extern from "simd/panels.h" nogil:
    enum: PANEL_WIDTH
    ctypedef struct PanelProduct:
        Index rows, inner, columns
        float *panels
        float *b
        double *scales
        double *out
    void multiply_panel(void *job, Index panel, Index thread)

cdef extern from "simd/regressions.h" nogil:
    ctypedef struct Regressions:
        Index dim, entity_count, other_count, first, scratch_bytes
        int32_t *starts
        int32_t *others
        int32_t *indices
        int32_t *missing_starts
        int32_t *missing_others
        double *values
        double *root_weights
        double *design
        double *offsets
        double *scales
        double *precisions
        double *prior_sds
        double *prior_means
        double *factors
        double *squared_errors
        void *table
        void *total_gram
        void *systems
        void *scratch
    ctypedef struct Kernels:
        Index lanes
        void (*prepare)(Regressions *job) noexcept nogil
        Task factorize, solve
    Kernels kernels_single, kernels_double

cdef extern from "simd/batches.h" nogil:
    enum: BATCH_BLOCK
    void factorize_batch(Index dim, Index size, double *lower)
    void solve_batch(Index dim, Index size, double *lower, double *x)
    void solve_transposed_batch(Index dim, Index size, double *lower, double *x, Index length)
    void compute_gram_batch(Index dim, Index size, double *a, double *gram)

cdef extern from "simd/assignment.h" nogil:
    enum: COMPONENT_COUNT
    void add_log_densities(Index dim, float *buffer, double *z, int32_t *columns,
                           Index observed_count, float *log_probabilities)
    void normalize_probabilities(float *probabilities)
    Index sample_label(float *probabilities, double uniform)
