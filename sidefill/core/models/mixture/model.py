"""The mixture, as an `interface.Model`."""

from typing import Any

from sidefill.core import thresholds
from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import (
    AdaptedModel,
    LikelihoodProposals,
    ProblemSize,
    Sampler,
    SamplerDefaults,
    SpecProposal,
)
from sidefill.core.models.mixture.sampler import (
    DRAWS_PER_RESTART,
    RESTART_WARMUP_SWEEPS,
    SWEEPS_PER_DRAW,
    MixtureSampler,
)
from sidefill.core.models.mixture.sweep import count_warmup_rows
from sidefill.core.posterior.components import COMPONENT_COUNT
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext

description = "the rows fall into many small groups, each with its own means and covariances"
capabilities = (
    Capability.FAMILIES
    | Capability.SEPARATE_SCALES
    | Capability.OUTLIER_REMOVAL
    | Capability.CENSORING
    | Capability.CATEGORIES
    | Capability.CLUSTER_EFFECTS
    | Capability.RANDOM_EFFECTS
    | Capability.OUTLIER_CLUSTERS
)
screen_outliers = None
sampler_defaults = SamplerDefaults(chains=4, warmup=25, draws=60, max_draws=400, pilot_draws=30)
_LEVEL_MATRIX_COPIES = 14  # of rows × levels, while the level probabilities are averaged


def propose_specs(
    problem: Problem, config: FitConfig, likelihoods: LikelihoodProposals
) -> list[SpecProposal]:
    if config.model == "auto" and not _is_worth_trying(problem, likelihoods):
        return []
    margins = thresholds.DEFAULT_MARGIN_Z, thresholds.MARGIN_OVER_LATENT_Z
    if problem.x is not None:  # The latent model is the safer one for new values of x.
        margins = thresholds.DEFAULT_MARGIN_Z, thresholds.DEFAULT_MARGIN_Z
    elif problem.categories:  # They need this fit anyway, so it wins unless it is clearly worse.
        margins = -thresholds.DEFAULT_MARGIN_Z, -thresholds.DEFAULT_MARGIN_Z
    # The components give a continuous column its shape, so it needs no skewed family.
    return [SpecProposal(likelihoods.gaussian_column_spec, 30, *margins, uses_normal_scores=True)]


def _is_worth_trying(problem: Problem, likelihoods: LikelihoodProposals) -> bool:
    """A table of ratings or counts on one scale is left to the latent model."""
    has_separate_scales = any(spec.columns for spec in likelihoods.specs)
    return problem.categories is not None or has_separate_scales or likelihoods.is_continuous


def estimate_sweep_seconds(data: ModelData, spec: ModelSpec) -> float:
    d, n = data.observations.shape[1] + 4, data.rows.size
    interval_count = len(data.standardized.intervals.indices)
    warmup_fraction = count_warmup_rows(n, d) / n
    sweeps = SWEEPS_PER_DRAW + warmup_fraction * RESTART_WARMUP_SWEEPS / DRAWS_PER_RESTART
    return sweeps * (1e-4 + 3e-8 * d**3 + n * (2e-7 + 1e-9 * d**2) + 4e-8 * interval_count)


def estimate_memory(size: ProblemSize, spec: ModelSpec) -> tuple[int, int]:
    d = size.q + min(size.p, thresholds.MAX_MIXTURE_COVARIATES)
    state_size = size.n * d // 4 + COMPONENT_COUNT * (d * d + size.levels)
    return state_size, size.n * (8 * (d + COMPONENT_COUNT) + _LEVEL_MATRIX_COPIES * size.levels)


def get_signal_shape(data: ModelData) -> tuple[int, int]:
    return data.observations.shape


def adapt_model(context: RunContext, data: ModelData, spec: ModelSpec) -> AdaptedModel:
    return AdaptedModel(data, spec)


def create_sampler(context: RunContext, data: ModelData, spec: ModelSpec) -> Sampler[Any]:
    return MixtureSampler(context.create_rng(), data, spec.is_pilot)
