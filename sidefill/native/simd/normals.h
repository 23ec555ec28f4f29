// Standard normals by the Box–Muller transform, in single precision and without branches, so that
// the compiler vectorizes it. Their magnitude is at most 6.66, which one in 4e10 normals exceeds.
#include "common.h"

#define NORMAL_PAIRS 128  // per call of `transform_normals`

// Maps each of `pair_count` random words to two normals. A word's halves give the radius and the angle.
static void transform_normals(Index pair_count, const uint64_t *restrict words, double *restrict out) {
  FOR(i, pair_count) {
    float uniform = ((int32_t)(words[i] >> 33) + 0.5f) * 0x1p-31f;
    float radius = sqrtf(fabsf(2 * approximate_log(uniform)));
    // The Taylor series of the sine and cosine of half the angle, which is within ±π/2.
    float x = (int32_t)words[i] * (float)(M_PI * 0x1p-32), t = -x * x;
    float sine = x + x * t * (1.f / 6 + t * (1.f / 120 + t * (1.f / 5040 + t * (1.f / 362880 + t * (1.f / 39916800)))));
    float cosine = 1 + t * (1.f / 2 + t * (1.f / 24 + t * (1.f / 720 + t * (1.f / 40320 + t * (1.f / 3628800 + t * (1.f / 479001600))))));
    out[2 * i] = radius * 2 * sine * cosine;
    out[2 * i + 1] = radius * (cosine * cosine - sine * sine);
  }
}
