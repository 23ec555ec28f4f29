// Included once for each precision `Real`. A Gram matrix is vectorized along its rows. The Cholesky
// factorization and the solves are vectorized across entities, with one entity in each lane.
#define ROW_WIDTH(dim) (ROUND_UP(dim, MAX(LANES, GRAM_TILE)) / LANES)  // in vectors
#define LANE(vectors, index, lane) ((Real *)((vectors) + (index)))[lane]

// `add_rows` on `length` vectors of each row.
ALWAYS_INLINE void NAME(add_row_parts)(Index count, const int32_t *indices, const Real *weights, const Reals *table,
                                       Index width, Reals *out, Index length) {
  Reals even[3] = {0}, odd[3] = {0};  // two sums hide the latency of additions
  for (Index k = 1; k < count; k += 2) FOR(j, length) {
    even[j] += weights[k - 1] * table[indices[k - 1] * width + j];
    odd[j] += weights[k] * table[indices[k] * width + j];
  }
  if (count % 2) FOR(j, length) even[j] += weights[count - 1] * table[indices[count - 1] * width + j];
  FOR(j, length) out[j] += even[j] + odd[j];
}

// Adds weights[k] times row indices[k] of `table` to `out`, for each k.
static void NAME(add_rows)(Index count, const int32_t *indices, const Real *weights, const Reals *table, Index width,
                           Reals *out) {
  Index j = 0;
  for (; j + 3 <= width; j += 3) NAME(add_row_parts)(count, indices, weights, table + j, width, out + j, 3);
  if (width - j == 2) NAME(add_row_parts)(count, indices, weights, table + j, width, out + j, 2);
  if (width - j == 1) NAME(add_row_parts)(count, indices, weights, table + j, width, out + j, 1);
}

// Sets the lower triangle of `gram` to initial + sign · Σ weights[k] xxᵀ, where x is row indices[k] of
// the table. NULL stands for an `initial` of 0, or for weights of 1.
ALWAYS_INLINE void NAME(accumulate_gram)(const Regressions *job, Index count, const int32_t *indices,
                                         const Real *weights, Real sign, const Reals *initial, Reals *gram) {
  const Reals *table = job->table;
  Index dim = job->dim, width = ROW_WIDTH(dim), i = 0;
  for (; dim - i > MAX_UNTILED_ROWS; i += GRAM_TILE) FOR(j, (i + GRAM_TILE - 1) / LANES + 1) {
    Reals sums[GRAM_TILE] = {0};
    FOR(k, count) {
      const Reals *row = table + indices[k] * width, entries = (weights ? weights[k] : 1) * row[j];
      FOR(t, GRAM_TILE) sums[t] += ((const Real *)row)[i + t] * entries;
    }
    FOR(t, GRAM_TILE) gram[(i + t) * width + j] = initial ? initial[(i + t) * width + j] + sign * sums[t] : sign * sums[t];
  }
  for (; i < dim; i++) {
    Real entries[GATHER_SIZE];
    FOR(k, count) entries[k] = sign * (weights ? weights[k] : 1) * LANE(table, indices[k] * width, i);
    FOR(j, width) gram[i * width + j] = initial ? initial[i * width + j] : (Reals){0};
    if (count) NAME(add_rows)(count, indices, entries, table, width, gram + i * width);
  }
}

// Returns `count` entries of `source` from `start`, in grouped order. They may be copied to `buffer`.
ALWAYS_INLINE const double *NAME(gather)(const Regressions *job, const double *source, Index start, Index count, double *buffer) {
  if (!job->indices) return source + start;
  const int32_t *indices = job->indices + start;
  FOR(k, count) buffer[k] = source[indices[k]];
  return buffer;
}

// Requests what the observations after `position` need. Values are gathered a whole block ahead.
ALWAYS_INLINE void NAME(prefetch)(const Regressions *job, Index position, Index width) {
  Index other = job->others[position + PREFETCH_DISTANCE];
  __builtin_prefetch((const Reals *)job->table + other * width);
  __builtin_prefetch(job->offsets + other);
  __builtin_prefetch(job->scales + other);
  if (job->indices) __builtin_prefetch(job->values + job->indices[position + GATHER_SIZE]);
}

// Writes DᵀD to `gram` and Dᵀr to `rhs`, and returns rᵀr, for the entity's weighted design D and
// responses r. If it is mostly observed, DᵀD is `total_gram` minus that of its unobserved cells.
static double NAME(compute_gram)(const Regressions *job, Index entity, Reals *gram, Reals *rhs) {
  Index first = job->starts[entity], stop = job->starts[entity + 1], width = ROW_WIDTH(job->dim);
  bool is_dense = job->missing_starts && 2 * (stop - first) > job->other_count;
  if (is_dense) {
    const int32_t *missing = job->missing_others + job->missing_starts[entity];
    Index missing_count = job->missing_starts[entity + 1] - job->missing_starts[entity];
    for (Index start = 0; start < MAX(missing_count, 1); start += GATHER_SIZE) {
      Index count = MIN(GATHER_SIZE, missing_count - start);
      NAME(accumulate_gram)(job, count, missing + start, NULL, -1, start ? gram : job->total_gram, gram);
    }
  }
  bool is_cached = job->other_count * width * sizeof(Reals) < CACHED_TABLE_BYTES;
  Index prefetch_stop = is_cached ? 0 : job->starts[job->entity_count] - GATHER_SIZE;
  double sum_of_squares = 0, buffer[GATHER_SIZE], responses[GATHER_SIZE];
  Real weights[GATHER_SIZE], multipliers[GATHER_SIZE];
  FOR(j, width) rhs[j] = (Reals){0};
  for (Index start = first; start < stop; start += GATHER_SIZE) {
    Index count = MIN(GATHER_SIZE, stop - start);
    const int32_t *others = job->others + start;
    const double *values = NAME(gather)(job, job->values, start, count, buffer);
    FOR(k, count) {
      if (start + k < prefetch_stop) NAME(prefetch)(job, start + k, width);
      multipliers[k] = responses[k] = (values[k] - job->offsets[others[k]]) * job->scales[others[k]];
    }
    const Reals *initial = start == first ? NULL : gram;
    if (job->root_weights) {
      const double *roots = NAME(gather)(job, job->root_weights, start, count, buffer);
      FOR(k, count) {
        responses[k] *= roots[k];
        multipliers[k] = responses[k] * roots[k];
        weights[k] = roots[k] * roots[k];
      }
      NAME(accumulate_gram)(job, count, others, weights, 1, initial, gram);
    } else if (!is_dense) {
      NAME(accumulate_gram)(job, count, others, NULL, 1, initial, gram);
    }
    NAME(add_rows)(count, others, multipliers, job->table, width, rhs);
    sum_of_squares += dot(count, responses, responses);
  }
  return sum_of_squares;
}

// Subtracts the rows above row i from its entries j to j + count.
ALWAYS_INLINE void NAME(eliminate)(Index dim, Reals *system, Index i, Index j, Index count) {
  Reals sums[GRAM_TILE], *row = system + i * (dim + 1);
  FOR(t, count) sums[t] = row[j + t];
  for (const Reals *above = system; above < row; above += dim + 1)
    FOR(t, count) sums[t] -= above[i] * above[j + t];
  FOR(t, count) row[j + t] = sums[t];
}

// Replaces `system` = [G, b] by [R, R⁻ᵀb], where RᵀR = I + G, and x by its normal scores Rx − R⁻ᵀb.
static void NAME(factorize_system)(Index dim, Reals *system, Reals *x) {
  FOR(i, dim) {
    Reals *row = system + i * (dim + 1), diagonal, score = {0};
    Index j = i;
    for (; j + GRAM_TILE <= dim + 1; j += GRAM_TILE) NAME(eliminate)(dim, system, i, j, GRAM_TILE);
    for (; j + 2 <= dim + 1; j += 2) NAME(eliminate)(dim, system, i, j, 2);
    if (j == dim) NAME(eliminate)(dim, system, i, j, 1);
    FOR(l, LANES) row[i][l] = MAX(row[i][l], 0) + 1;  // only rounding makes a pivot negative
    FOR(l, LANES) diagonal[l] = sqrt(row[i][l]);
    Reals inverse = 1 / diagonal;
    for (j = i; j <= dim; j++) row[j] *= inverse;
    for (j = i; j < dim; j++) score += row[j] * x[j];
    x[i] = score - row[dim];
  }
}

// Fills `table` and `total_gram`.
static void NAME(prepare_regressions)(Regressions *job) {
  Index dim = job->dim, width = ROW_WIDTH(dim);
  Reals *table = job->table;
  FOR(j, job->other_count) FOR(k, width * LANES)
    LANE(table, j * width, k) = k < dim ? job->design[j * dim + k] * job->scales[j] : 0;
  if (!job->missing_starts) return;
  for (Index start = 0; start < job->other_count; start += GATHER_SIZE) {
    int32_t indices[GATHER_SIZE];
    FOR(k, GATHER_SIZE) indices[k] = start + k;
    Index count = MIN(GATHER_SIZE, job->other_count - start);
    NAME(accumulate_gram)(job, count, indices, NULL, 1, start ? job->total_gram : NULL, job->total_gram);
  }
}

// Returns entry `column` of LANES rows that are `stride` vectors apart.
ALWAYS_INLINE Reals NAME(collect_lanes)(const Reals *rows, Index stride, Index column) {
  Reals entries;
#pragma GCC unroll 16
  FOR(l, LANES) entries[l] = ((const Real *)(rows + l * stride))[column];
  return entries;
}

// For one vector of entities: factorizes their systems, and replaces `factors` by normal scores.
static void NAME(factorize_regressions)(void *argument, Index item, Index thread) {
  const Regressions *job = argument;
  Index dim = job->dim, width = ROW_WIDTH(dim), first = job->first + item * LANES;
  Index lane_count = MIN(LANES, job->entity_count - first);
  Reals *system = (Reals *)job->systems + item * dim * (dim + 2), *rhs = system + dim * (dim + 1);
  Reals *x = (Reals *)((char *)job->scratch + thread * job->scratch_bytes), *prior_mean = x + dim;
  // Each lane's Dᵀr and then its DᵀD. An odd size maps the lanes to different cache sets.
  Reals *grams = prior_mean + dim;
  Index gram_size = (width + width * LANES * width) | 1;
  Reals precision = {0}, prior_sd = precision + 1;
  if (lane_count < LANES) {
    memset(grams + lane_count * gram_size, 0, sizeof(Reals) * (LANES - lane_count) * gram_size);
    memset(x, 0, sizeof(Reals) * 2 * dim);
  }
  FOR(l, lane_count) {
    Index entity = first + l;
    job->squared_errors[entity] = NAME(compute_gram)(job, entity, grams + l * gram_size + width, grams + l * gram_size);
    precision[l] = job->precisions[entity];
    prior_sd[l] = job->prior_sds[entity];
    FOR(i, dim) {
      LANE(x, i, l) = job->factors[entity * dim + i];
      LANE(prior_mean, i, l) = job->prior_means[entity * dim + i];
    }
  }
  FOR(i, dim) {
    Reals *row = system + i * (dim + 1), scale = precision * prior_sd * prior_sd;
    for (Index j = i; j < dim; j++) row[j] = scale * NAME(collect_lanes)(grams + (j + 1) * width, gram_size, i);
    rhs[i] = prior_sd * NAME(collect_lanes)(grams, gram_size, i);
    row[dim] = precision * rhs[i] + prior_mean[i] / prior_sd;
    x[i] /= prior_sd;
  }
  NAME(factorize_system)(dim, system, x);
  FOR(l, lane_count) FOR(i, dim) job->factors[(first + l) * dim + i] = LANE(x, i, l);
}

// For one vector of entities: replaces the normal scores in `factors` by the draws that have them,
// and rᵀr in `squared_errors` by |r − Dx|².
static void NAME(solve_regressions)(void *argument, Index item, Index thread) {
  const Regressions *job = argument;
  Index dim = job->dim, first = job->first + item * LANES;
  Index lane_count = MIN(LANES, job->entity_count - first);
  const Reals *system = (Reals *)job->systems + item * dim * (dim + 2), *rhs = system + dim * (dim + 1);
  Reals *x = (Reals *)((char *)job->scratch + thread * job->scratch_bytes);
  Reals quadratic = {0}, linear = {0};  // xᵀGx and xᵀDᵀr
  if (lane_count < LANES) memset(x, 0, sizeof(Reals) * dim);
  FOR(l, lane_count) FOR(i, dim) LANE(x, i, l) = job->factors[(first + l) * dim + i];
  for (Index i = dim - 1; i >= 0; i--) {
    const Reals *row = system + i * (dim + 1);
    Reals remainder = x[i] + row[dim];
    quadratic += remainder * remainder;
    for (Index j = i + 1; j < dim; j++) remainder -= row[j] * x[j];
    x[i] = remainder / row[i];
    quadratic -= x[i] * x[i];
    linear += x[i] * rhs[i];
  }
  FOR(l, lane_count) {
    Index entity = first + l;
    double error = job->squared_errors[entity] - 2.0 * linear[l] + quadratic[l] / job->precisions[entity];
    job->squared_errors[entity] = MAX(error, 0);
    FOR(i, dim) job->factors[entity * dim + i] = LANE(x, i, l) * job->prior_sds[entity];
  }
}

static const Kernels NAME(kernels) = {
  LANES, NAME(prepare_regressions), NAME(factorize_regressions), NAME(solve_regressions)};

#undef Real
#undef Reals
#undef LANES
#undef NAME
