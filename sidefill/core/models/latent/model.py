"""The latent model, as an `interface.Model`."""

from typing import Any

from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import (
    AdaptedModel,
    LikelihoodProposals,
    ProblemSize,
    Sampler,
    SpecProposal,
)
from sidefill.core.models.latent import adaptation
from sidefill.core.models.latent.rank import (
    INITIAL_RANK,
    MAX_OBSERVATIONS_TO_RAISE_RANK,
    estimate_seconds,
)
from sidefill.core.models.latent.sampler import LatentSampler
from sidefill.core.preprocessing.category_features import add_category_features
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext

description = "rows and columns have random effects, in addition to any covariates' effects"
capabilities = ~(
    Capability.LANGEVIN
    | Capability.TEMPERATURE
    | Capability.CATEGORIES
    | Capability.CLUSTER_EFFECTS
    | Capability.OUTLIER_CLUSTERS
)
screen_outliers = adaptation.screen_outliers
sampler_defaults = None


def propose_specs(
    problem: Problem, config: FitConfig, likelihoods: LikelihoodProposals
) -> list[SpecProposal]:
    return [SpecProposal(likelihood, order=10) for likelihood in likelihoods.specs]


def estimate_sweep_seconds(data: ModelData, spec: ModelSpec) -> float:
    return estimate_seconds(data, spec.rank or INITIAL_RANK)


def estimate_memory(size: ProblemSize, spec: ModelSpec) -> tuple[int, int]:
    rank = spec.rank or INITIAL_RANK * (1 if size.observed > MAX_OBSERVATIONS_TO_RAISE_RANK else 2)
    return (size.n + size.q) * (rank + 2), 2000 * rank**2


def get_signal_shape(data: ModelData) -> tuple[int, int]:
    return data.observations.shape


def adapt_model(context: RunContext, data: ModelData, spec: ModelSpec) -> AdaptedModel:
    return adaptation.adapt_model(context, add_category_features(data), spec)


def create_sampler(context: RunContext, data: ModelData, spec: ModelSpec) -> Sampler[Any]:
    assert spec.rank is not None
    return LatentSampler(context.create_rng(), data, spec.rank)
