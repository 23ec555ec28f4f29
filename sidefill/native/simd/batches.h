// Linear algebra on a batch of small matrices, vectorized across the batch. A batch of matrices is
// dim × dim × size and a batch of vectors is dim × size, where `size` is a multiple of BATCH_BLOCK.
// A Cholesky factor L is stored in the lower triangle, with the reciprocals of its diagonal.
#include "common.h"

#define BATCH_BLOCK 8
#define BLOCK_VECTORS (BATCH_BLOCK / DOUBLE_LANES)
#define FOR_BLOCKS(block) for (Index block = 0; block < size; block += BATCH_BLOCK)
#define ENTRY(matrices, i, j) ((matrices) + ((i) * dim + (j)) * size + block)

// target += sign · Σₖ a[k · a_step] · b[k · b_step], for each matrix of one block.
ALWAYS_INLINE void add_products(double *target, double sign, Index count, const double *a, Index a_step,
                                const double *b, Index b_step) {
  Doubles sums[BLOCK_VECTORS] = {0};
  FOR(k, count) FOR(v, BLOCK_VECTORS)
    sums[v] += ((const Doubles *)(a + k * a_step))[v] * ((const Doubles *)(b + k * b_step))[v];
  FOR(v, BLOCK_VECTORS) ((Doubles *)target)[v] += sign * sums[v];
}

ALWAYS_INLINE void scale_block(double *target, const double *factors) {
  FOR(v, BLOCK_VECTORS) ((Doubles *)target)[v] *= ((const Doubles *)factors)[v];
}

// In place. A matrix that is not positive definite gives NaN.
static void factorize_batch(Index dim, Index size, double *lower) {
  FOR(i, dim) FOR(j, i + 1) FOR_BLOCKS(block) {
    double *entry = ENTRY(lower, i, j);
    add_products(entry, -1, j, ENTRY(lower, i, 0), size, ENTRY(lower, j, 0), size);
    if (j < i) scale_block(entry, ENTRY(lower, j, j));
    else FOR(l, BATCH_BLOCK) entry[l] = 1 / sqrt(entry[l]);
  }
}

// Replaces x by L⁻¹x.
static void solve_batch(Index dim, Index size, const double *lower, double *x) {
  FOR(i, dim) FOR_BLOCKS(block) {
    add_products(ENTRY(x, 0, i), -1, i, ENTRY(lower, i, 0), size, ENTRY(x, 0, 0), size);
    scale_block(ENTRY(x, 0, i), ENTRY(lower, i, i));
  }
}

// Replaces x by L⁻ᵀx, where only the first `length` entries of x are nonzero.
static void solve_transposed_batch(Index dim, Index size, const double *lower, double *x, Index length) {
  for (Index i = length - 1; i >= 0; i--) FOR_BLOCKS(block) {
    if (i + 1 < length)
      add_products(ENTRY(x, 0, i), -1, length - i - 1, ENTRY(lower, i + 1, i), dim * size, ENTRY(x, 0, i + 1), size);
    scale_block(ENTRY(x, 0, i), ENTRY(lower, i, i));
  }
}

// Writes AᵀA to both triangles of `gram`, for a lower triangular A.
static void compute_gram_batch(Index dim, Index size, const double *a, double *gram) {
  FOR(i, dim) FOR(j, i + 1) FOR_BLOCKS(block) {
    double sums[BATCH_BLOCK] = {0};
    add_products(sums, 1, dim - i, ENTRY(a, i, i), dim * size, ENTRY(a, i, j), dim * size);
    memcpy(ENTRY(gram, i, j), sums, sizeof sums);
    memcpy(ENTRY(gram, j, i), sums, sizeof sums);
  }
}
