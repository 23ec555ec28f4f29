// The SVD of a small matrix by one-sided Jacobi rotations (Hestenes, 1958). At the sizes of a factor
// covariance, it is several times as fast as LAPACK.
#include "common.h"

#define MAX_JACOBI_SWEEPS 40
// Convergence is quadratic, so a sweep whose squared cosines are all below this is the last.
#define FINAL_SQUARED_COSINE 1e-11

// The rotations of one round are of disjoint pairs, so they are computed together.
ALWAYS_INLINE bool rotate_pairs(Index dim, Index width, double *rows, double *norms, Index round) {
  Index cycle = (dim - 1) | 1, first[dim], second[dim], count = 0;
  for (Index i = round, j = round, pair = 0; 2 * pair < cycle; pair++) {
    first[count] = i;
    second[count] = pair ? j : cycle;
    count += second[count] < dim;
    i = i + 1 < cycle ? i + 1 : 0;
    j = (j ? j : cycle) - 1;
  }
  double products[dim], differences[dim], tangents[dim], cosines[dim];
  bool is_orthogonal = true;
  FOR(p, count) {
    products[p] = dot_padded(width, rows + first[p] * width, rows + second[p] * width);
    differences[p] = (norms[second[p]] - norms[first[p]]) / 2;
    is_orthogonal &= !(products[p] * products[p] > FINAL_SQUARED_COSINE * norms[first[p]] * norms[second[p]]);
  }
  FOR(p, count) {
    double root = sqrt(differences[p] * differences[p] + products[p] * products[p]) + 1e-300;
    tangents[p] = products[p] / (differences[p] + copysign(root, differences[p]));
    cosines[p] = 1 / sqrt(1 + tangents[p] * tangents[p]);
  }
  FOR(p, count) {
    Doubles *a = (Doubles *)(rows + first[p] * width), *b = (Doubles *)(rows + second[p] * width);
    double cosine = cosines[p], sine = cosine * tangents[p];
    FOR(v, width / DOUBLE_LANES) {
      Doubles x = a[v], y = b[v];
      a[v] = cosine * x - sine * y;
      b[v] = sine * x + cosine * y;
    }
    norms[first[p]] -= tangents[p] * products[p];
    norms[second[p]] += tangents[p] * products[p];
  }
  return is_orthogonal;
}

// Rotates `dim` rows until they are orthogonal, and writes their squared norms. They are padded with
// zeros to `width`, a multiple of DOUBLE_LANES.
static void orthogonalize_rows(Index dim, Index width, double *rows, double *norms) {
  bool is_orthogonal = false;
  FOR(sweep, MAX_JACOBI_SWEEPS) {
    FOR(i, dim) norms[i] = dot_padded(width, rows + i * width, rows + i * width);
    if (is_orthogonal) return;
    is_orthogonal = true;
    FOR(round, (dim - 1) | 1) is_orthogonal &= rotate_pairs(dim, width, rows, norms, round);
  }
}
