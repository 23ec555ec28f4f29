"""A conservative estimate of a fit's peak memory, from sizes alone."""

from sidefill.core import thresholds
from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.mcmc.chunks import compute_storage_budget
from sidefill.core.mcmc.diagnostics import MIN_DRAWS
from sidefill.core.models.interface import ProblemSize
from sidefill.core.models.registry import MODELS
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.embedding import count_sparse_components
from sidefill.core.preprocessing.kernels import count_max_landmarks
from sidefill.core.selection.requirements import (
    allows_covariate_kernels,
    build_default_spec,
    find_category_model,
)
from sidefill.core.selection.sample import compute_sample_size

_INTERPRETER_BYTES = 250e6
_BYTES_PER_OBSERVATION, _PILOT_BYTES_PER_OBSERVATION = 96, 190
_MIN_OBSERVATIONS_FOR_TWO_CHAINS = 1_000_000
_COVARIATE_COPIES = 7
_KERNEL_COPIES = 3
_STATE_COPIES = 24  # in a chain's working arrays
_MAX_DRAWS = 4000


def estimate_bytes(size: ProblemSize, config: FitConfig) -> float:
    float_count, widths = 0, []
    for entity_count, covariate_count, entry_count in zip(
        (size.n, size.q), (size.p, size.k), size.entries, strict=True
    ):
        width = covariate_count
        if entry_count is not None:
            width = count_sparse_components(entity_count, covariate_count)
            float_count += _COVARIATE_COPIES * entry_count
            float_count += _KERNEL_COPIES * covariate_count * width
        float_count += _COVARIATE_COPIES * entity_count * width
        if covariate_count and allows_covariate_kernels(config):
            float_count += _KERNEL_COPIES * entity_count * count_max_landmarks(entity_count)
        widths.append(width)
    if config.gaps != "random":
        size = size._replace(observed=size.observed + size.n * size.q)
    size = size._replace(p=widths[0], k=widths[1])
    # `auto` runs the other models only where they are about as cheap as the default one.
    spec = build_default_spec(config)
    model_bytes = _estimate_model_bytes(size, spec, config)
    if size.levels and spec.model != (category_model := find_category_model()):
        frame_size = size._replace(q=min(size.q, thresholds.MAX_FRAME_COLUMNS))
        model_bytes += _estimate_model_bytes(frame_size, config.to_spec(category_model), config)
    fixed_bytes = _INTERPRETER_BYTES + _BYTES_PER_OBSERVATION * size.observed
    sample_size = compute_sample_size(size.observed, min(size.n, size.q))
    fixed_bytes += _PILOT_BYTES_PER_OBSERVATION * sample_size
    return fixed_bytes + 8 * float_count + model_bytes


def count_levels(problem: Problem) -> int:
    return len(CategoryEncoder.from_observations(problem.categories).values)


def _estimate_model_bytes(size: ProblemSize, spec: ModelSpec, config: FitConfig) -> float:
    state_size, scratch_size = MODELS[spec.model].estimate_memory(size, spec)
    chains = config.chains or (4 if size.observed < _MIN_OBSERVATIONS_FOR_TWO_CHAINS else 2)
    draw_bytes = 8 * state_size
    stored_bytes = min(compute_storage_budget(draw_bytes), _MAX_DRAWS * draw_bytes)
    stored_bytes = max(stored_bytes, MIN_DRAWS * chains * draw_bytes)
    # Between rounds, the draws are held both in their buffer and in a posterior.
    return _STATE_COPIES * chains * draw_bytes + 8 * scratch_size + 2 * stored_bytes
