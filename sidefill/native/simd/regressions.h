// The Gram matrices, Cholesky factors and triangular solves of latent/factors.py, which has the formulas.
#include "common.h"

#define GRAM_TILE 8    // rows of a Gram matrix that are accumulated in registers
#define MAX_UNTILED_ROWS 2  // rows that remain after the tiles, and are cheaper one by one
#define GATHER_SIZE 64  // observations that are gathered, and stay in the cache while they are multiplied
#define PREFETCH_DISTANCE 16  // observations
#define CACHED_TABLE_BYTES (1 << 22)  // a smaller table of regressors needs no prefetching

// One Bayesian linear regression for each entity of an axis.
typedef struct {
  Index dim, entity_count, other_count;
  int32_t *starts, *others;                  // the observations, grouped by entity
  int32_t *indices;                          // their indices, or NULL if they are in that order
  int32_t *missing_starts, *missing_others;  // the unobserved cells, or NULL
  double *values, *root_weights;             // by observation; `root_weights` may be NULL
  double *design, *offsets, *scales;         // by entity of the other axis; a scale is √weight
  double *precisions, *prior_sds, *prior_means, *factors, *squared_errors;  // by entity
  Index first;  // entity of the current batch

  // Buffers, in the precision of the kernel that runs.
  void *table;       // design · scales, with rows padded to whole vectors
  void *total_gram;  // tableᵀ table
  void *systems;     // for each entity of the batch: its linear system, and then Dᵀr
  void *scratch;
  Index scratch_bytes;  // per thread
} Regressions;

// The kernels of one precision. Each task handles `lanes` entities.
typedef struct { Index lanes; void (*prepare)(Regressions *); Task factorize, solve; } Kernels;

#define Real float
#define Reals Floats
#define LANES FLOAT_LANES
#define NAME(name) name##_single
#include "regressions_template.h"

#define Real double
#define Reals Doubles
#define LANES DOUBLE_LANES
#define NAME(name) name##_double
#include "regressions_template.h"
