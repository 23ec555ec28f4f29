// The product of a large, constant matrix A with a narrow matrix B, in single precision. A is packed
// once into panels, whereas BLAS would pack it in every call.
#include "common.h"

#define TILE_VECTORS (VECTOR_BYTES == 64 ? 4 : 2)
#define PANEL_WIDTH (TILE_VECTORS * FLOAT_LANES)  // columns of A
#define TILE_HEIGHT 6                             // columns of B

// out = Aᵀ B diag(scales), where out is rows × columns and A is panels × inner × PANEL_WIDTH.
typedef struct {
  Index rows, inner, columns;
  float *panels, *b;
  double *scales, *out;
} PanelProduct;

ALWAYS_INLINE void multiply_tile(const PanelProduct *job, Index row, Index column, Index height) {
  const float *a = job->panels + row * job->inner;
  Floats sums[TILE_HEIGHT][TILE_VECTORS] = {0};
  FOR(i, job->inner) FOR(t, height) FOR(v, TILE_VECTORS)
    sums[t][v] += job->b[i * job->columns + column + t] * ((const Floats *)(a + i * PANEL_WIDTH))[v];
  float tile[TILE_HEIGHT][PANEL_WIDTH];
  FOR(t, height) FOR(v, TILE_VECTORS) ((Floats *)tile[t])[v] = sums[t][v];
  FOR(j, MIN(PANEL_WIDTH, job->rows - row)) FOR(t, height)
    job->out[(row + j) * job->columns + column + t] = tile[t][j] * job->scales[column + t];
}

static void multiply_panel(void *argument, Index panel, Index thread) {
  const PanelProduct *job = argument;
  Index row = panel * PANEL_WIDTH, column = 0;
  // Tiles of equal height, since a flat one has too few sums to hide the latency of additions.
  for (Index tile_count = (job->columns - 1) / TILE_HEIGHT + 1; tile_count; tile_count--) {
    Index height = (job->columns - column) / tile_count;
    switch (height) {
      case 1: multiply_tile(job, row, column, 1); break;
      case 2: multiply_tile(job, row, column, 2); break;
      case 3: multiply_tile(job, row, column, 3); break;
      case 4: multiply_tile(job, row, column, 4); break;
      case 5: multiply_tile(job, row, column, 5); break;
      case 6: multiply_tile(job, row, column, 6); break;
    }
    column += height;
  }
}
