// The assignment of a row to a mixture component, in single precision with one component in each lane.
// mixture/rows.py has the formulas.
#include "common.h"

#define COMPONENT_COUNT 32
#define COMPONENT_VECTORS (COMPONENT_COUNT / FLOAT_LANES)
#define EACH _Pragma("GCC unroll 8") FOR(v, COMPONENT_VECTORS)
typedef Floats PerComponent[COMPONENT_VECTORS];

// Its relative error is about 1e-6. Unlike libm's function, it can be vectorized.
static inline float approximate_exp(float x) {  // for −80 ≤ x ≤ 0
  int32_t exponent = x * 1.44269504f - 0.5f, bits = (exponent + 127) << 23;
  float r = x - exponent * 0.69314718f, power;
  memcpy(&power, &bits, 4);
  return power * (1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r / 720))))));
}

// Adds each component's log density of the observed values of `z` to `log_probabilities`.
// `columns` lists the observed columns, and then the missing ones. `buffer` is (4 + 2 dim) dim ×
// COMPONENT_COUNT, and starts with the means and the precisions.
static void add_log_densities(Index dim, float *buffer, const double *z, const int32_t *columns,
                              Index observed_count, float *log_probabilities) {
  const int32_t *observed = columns, *missing = columns + observed_count;
  PerComponent *means = (PerComponent *)buffer, *precisions = means + dim;
  PerComponent *deviations = precisions + dim * dim, *rhs = deviations + dim, *scaled = rhs + dim;
  PerComponent *lower = scaled + dim, quadratic = {0}, determinant;

  // dᵀP_oo d, two rows of P at a time, to hide the latency of the additions.
  FOR(i, observed_count) EACH deviations[i][v] = (float)z[observed[i]] - means[observed[i]][v];
  for (Index i = 0; i < observed_count; i += 2) {
    Index next = MIN(i + 1, observed_count - 1);
    PerComponent *row = precisions + observed[i] * dim, *next_row = precisions + observed[next] * dim;
    PerComponent sum, next_sum;
    EACH sum[v] = 0.5f * row[observed[i]][v] * deviations[i][v];
    EACH next_sum[v] = 0.5f * next_row[observed[next]][v] * deviations[next][v];
    EACH next_sum[v] += next_row[observed[i]][v] * deviations[i][v];
    FOR(j, i) EACH {
      sum[v] += row[observed[j]][v] * deviations[j][v];
      next_sum[v] += next_row[observed[j]][v] * deviations[j][v];
    }
    EACH quadratic[v] += 2 * sum[v] * deviations[i][v] + 2.f * (next - i) * next_sum[v] * deviations[next][v];
  }

  // bᵀP_mm⁻¹b and |P_mm|, from P_mm = LDLᵀ. `lower` is packed, with D⁻¹ on its diagonal.
  EACH determinant[v] = (Floats){0} + 1;
  FOR(i, dim - observed_count) {
    PerComponent *row = precisions + missing[i] * dim, *lower_i = lower + i * (i + 1) / 2;
    PerComponent b = {0}, pivot, entry;
    EACH pivot[v] = row[missing[i]][v];
    FOR(j, observed_count) EACH b[v] += row[observed[j]][v] * deviations[j][v];
    FOR(j, i) {
      PerComponent *lower_j = lower + j * (j + 1) / 2;
      EACH entry[v] = row[missing[j]][v];
      FOR(k, j) EACH entry[v] -= scaled[k][v] * lower_j[k][v];
      EACH {
        scaled[j][v] = entry[v];
        lower_i[j][v] = entry[v] * lower_j[j][v];
        pivot[v] -= entry[v] * lower_i[j][v];
        b[v] -= lower_i[j][v] * rhs[j][v];
      }
    }
    EACH {
      lower_i[i][v] = 1 / pivot[v];
      rhs[i][v] = b[v];
      determinant[v] *= pivot[v];
      quadratic[v] -= b[v] * b[v] * lower_i[i][v];
    }
    if (i % 5 < 4 && i < dim - observed_count - 1) continue;  // one logarithm per five pivots
    float products[COMPONENT_COUNT];
    EACH ((Floats *)products)[v] = determinant[v];
    EACH determinant[v] = (Floats){0} + 1;
    FOR(k, COMPONENT_COUNT)  // A component whose determinant is lost to rounding is excluded.
      log_probabilities[k] -= approximate_log(MAX(products[k], 1e-37f)) / 2 + (products[k] > 0 ? 0 : 1e30f);
  }
  EACH ((Floats *)log_probabilities)[v] -= quadratic[v] / 2;
}

// Replaces unnormalized log probabilities by probabilities.
static void normalize_probabilities(float *probabilities) {
  float maximum = -INFINITY, total = 0, shifted[COMPONENT_COUNT];
#pragma omp simd reduction(max : maximum)
  for (int k = 0; k < COMPONENT_COUNT; k++) maximum = MAX(maximum, probabilities[k]);
  FOR(k, COMPONENT_COUNT) shifted[k] = MAX(probabilities[k] - maximum, -30.f);
#pragma omp simd reduction(+ : total)
  for (int k = 0; k < COMPONENT_COUNT; k++) {
    probabilities[k] = approximate_exp(shifted[k]) * (shifted[k] > -30);
    total += probabilities[k];
  }
  FOR(k, COMPONENT_COUNT) probabilities[k] *= 1 / total;
}

// Inverts the CDF at `uniform`: first over groups of 4 components, which shortens the chain of additions.
static Index sample_label(const float *probabilities, double uniform) {
  float cumulative[COMPONENT_COUNT / 4 + 1] = {0}, threshold = uniform;
  Index group = 0;
  FOR(g, COMPONENT_COUNT / 4 - 1) {
    const float *p = probabilities + 4 * g;
    cumulative[g + 1] = cumulative[g] + ((p[0] + p[1]) + (p[2] + p[3]));
    group += cumulative[g + 1] < threshold;
  }
  Index label = 4 * group;
  FOR(k, 3) label += (cumulative[group] += probabilities[4 * group + k]) < threshold;
  return label;
}
