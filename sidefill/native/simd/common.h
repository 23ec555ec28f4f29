// Definitions that the SIMD kernels share. The kernels use the vector extensions of GCC and Clang,
// and no intrinsics. All matrices are row-major.
#pragma once

#include <math.h>
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef ptrdiff_t Index;

#define FOR(i, count) for (Index i = 0, end_##i = (count); i < end_##i; i++)
#undef MIN
#undef MAX
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ROUND_UP(count, unit) (((count) + (unit) - 1) / (unit) * (unit))
// Inlining makes a loop bound constant, which keeps the loop's accumulators in registers.
#define ALWAYS_INLINE static inline __attribute__((always_inline))

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define FLOAT_LANES (VECTOR_BYTES / 4)
#define DOUBLE_LANES (VECTOR_BYTES / 8)
typedef float Floats __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));

// `count` must be a multiple of DOUBLE_LANES.
static inline double dot_padded(Index count, const double *a, const double *b) {
  Doubles sums = {0};
  FOR(i, count / DOUBLE_LANES) sums += ((const Doubles *)a)[i] * ((const Doubles *)b)[i];
  for (Index half = DOUBLE_LANES / 2; half; half /= 2) FOR(l, half) sums[l] += sums[l + half];
  return sums[0];
}

static inline double dot(Index count, const double *a, const double *b) {
  Index remainder = count % DOUBLE_LANES, start = count - remainder;
  double sum = dot_padded(start, a, b);
  FOR(i, DOUBLE_LANES - 1) if (i < remainder) sum += a[start + i] * b[start + i];
  return sum;
}

static inline double sum_range(const double *values, Index start, Index stop) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = start; i < stop; i++) sum += values[i];
  return sum;
}

static inline void add_scaled(Index count, double scale, const double *restrict x, double *restrict y) {
  FOR(i, count) y[i] += scale * x[i];
}

// out = matrix · x. The last vector of `out` may overlap the one before, so no padding is needed.
static inline void multiply_symmetric(Index dim, const double *matrix, const double *x, double *out) {
  if (dim < DOUBLE_LANES) FOR(i, dim) out[i] = dot(dim, matrix + i * dim, x);
  else for (Index stop = DOUBLE_LANES; stop < dim + DOUBLE_LANES; stop += DOUBLE_LANES) {
    Index start = MIN(stop, dim) - DOUBLE_LANES;
    Doubles sums = {0};
    FOR(i, dim) sums += x[i] * *(const Doubles *)(matrix + i * dim + start);
    *(Doubles *)(out + start) = sums;
  }
}

// Adds xxᵀ to the lower triangle of `out`. `x` and the rows of `out` are padded to whole vectors.
static inline void add_outer_product(Index dim, const double *x, double *out) {
  Index width = ROUND_UP(dim, DOUBLE_LANES) / DOUBLE_LANES;
  FOR(v, width) {
    Doubles entries = ((const Doubles *)x)[v];
    for (Index i = v * DOUBLE_LANES; i < dim; i++) ((Doubles *)out)[i * width + v] += x[i] * entries;
  }
}

// Unlike `logf`, it can be vectorized. With x = 2ᵉm and m near 1,
// log m = 2 atanh s for s = (m − 1) / (m + 1).
ALWAYS_INLINE float approximate_log(float x) {
  int32_t bits;
  memcpy(&bits, &x, sizeof bits);
  int32_t exponent = (bits - 0x3f3504f3) >> 23;  // those are the bits of √½
  bits -= exponent * (1 << 23);
  memcpy(&x, &bits, sizeof bits);
  float s = (x - 1) / (x + 1), t = s * s;
  return exponent * (float)M_LN2 + s * (2 + t * (2.f / 3 + t * (2.f / 5 + t * (2.f / 7 + t * (2.f / 9)))));
}

// `lgamma` writes the sign to a global variable, so it is not thread-safe.
double lgamma_r(double x, int *sign);
static inline double log_gamma(double x) { return lgamma_r(x, &(int){0}); }

#define MAX_THREADS 64
#define MIN_SECONDS_PER_THREAD 3e-4  // less work does not repay the start of a thread

typedef void (*Task)(void *job, Index item, Index thread);
typedef struct { Task task; void *job; Index item_count, *next_item, thread; } Worker;

static Index choose_thread_count(Index cores, double estimated_seconds) {
  return MAX(MIN(MIN(cores, MAX_THREADS), (Index)(estimated_seconds / MIN_SECONDS_PER_THREAD)), 1);
}

static void *run_worker(void *argument) {
  const Worker *worker = argument;
  Index item;
  while ((item = __atomic_fetch_add(worker->next_item, 1, __ATOMIC_RELAXED)) < worker->item_count)
    worker->task(worker->job, item, worker->thread);
  return NULL;
}

// Runs `task` on each item. It replaces OpenMP, which Apple's compiler lacks. A task draws no random
// number and writes only its item's outputs, so results do not depend on `thread_count`.
static void parallel_for(Task task, void *job, Index item_count, Index thread_count) {
  pthread_t threads[MAX_THREADS];
  Worker workers[MAX_THREADS];
  Index next_item = 0, started = 1;
  FOR(i, thread_count) workers[i] = (Worker){task, job, item_count, &next_item, i};
  while (started < MIN(thread_count, item_count) &&
         !pthread_create(&threads[started], NULL, run_worker, &workers[started]))
    started++;
  run_worker(&workers[0]);
  while (--started) pthread_join(threads[started], NULL);
}
