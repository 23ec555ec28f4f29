"""The bilinear model, as an `interface.Model`."""

from typing import Any

from sidefill.core.config import FitConfig, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.models.bilinear.likelihood import estimate_gram_costs
from sidefill.core.models.bilinear.preconditioned import PreconditionedSampler
from sidefill.core.models.bilinear.unpreconditioned import create_unpreconditioned_sampler
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import (
    AdaptedModel,
    LikelihoodProposals,
    ProblemSize,
    Sampler,
    SpecProposal,
)
from sidefill.core.preprocessing.category_features import add_category_features
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext
from sidefill.issues import Issue

description = "a low-rank signal, linear in any covariates"
capabilities = (
    Capability.LANGEVIN
    | Capability.TEMPERATURE
    | Capability.SHARED_SCALE
    | Capability.RAW_SCALE
    | Capability.LINEAR_EFFECTS
    | Capability.REPLICATES
    | Capability.WIDE_TABLES
    | Capability.COLUMN_COVARIATES
    | Capability.MANY_COVARIATES
    | Capability.EXTRAPOLATION
)
screen_outliers = sampler_defaults = None

_CATEGORIES_IGNORED_WARNING = Issue(
    "categories_ignored",
    "notice",
    "The bilinear model did not use the categorical columns to predict the numeric ones. "
    "Without X, it needs levels that repeat and at most 500 rows.",
    ('Use model="latent".',),
)


def propose_specs(
    problem: Problem, config: FitConfig, likelihoods: LikelihoodProposals
) -> list[SpecProposal]:
    if config.model != "auto":
        return [SpecProposal()]
    # On an axis without covariates, the latent model has the same prior and learns more.
    if problem.x is None or problem.z is None or not likelihoods.allows_gaussian:
        return []
    if likelihoods.prefers_gaussian:
        return [SpecProposal(order=0)]
    allows_shared_scale = any(spec.columns is None for spec in likelihoods.specs)
    return [SpecProposal(order=20)] if allows_shared_scale else []


def estimate_sweep_seconds(data: ModelData, spec: ModelSpec) -> float:
    data = data.oriented
    a, b = get_signal_shape(data)
    costs = estimate_gram_costs(data)
    gram = min(costs["dense"], costs["sparse"]) if data.bounds else min(costs.values())
    return 3e-4 + 5e-11 * (30 * (gram + 2 * a * b * b + 100 * a * b) + 60 * b**3)


def estimate_memory(size: ProblemSize, spec: ModelSpec) -> tuple[int, int]:
    n, q, p, k, observed, *_ = size
    a = min(n, observed, p + 1 if p else n)
    b = min(q, observed, k + 1 if k else q)
    state = max(a if p else n, b if k else q) * min(a, b)
    scratch = (n + q) * min(a, b) + 4 * min(n * q, 10 * observed) * (spec.chains or 4)
    if not spec.precondition:
        state += (p or a) * (k or b)
        scratch += (a * a + b * b) * (spec.chains or 4)
    return state, scratch


def get_signal_shape(data: ModelData) -> tuple[int, int]:
    return data.rows.dimension, data.columns.dimension


def adapt_model(context: RunContext, data: ModelData, spec: ModelSpec) -> AdaptedModel:
    data = add_category_features(data, has_identity_design=data.rows.design is None)
    return AdaptedModel(data, spec)


def create_sampler(context: RunContext, data: ModelData, spec: ModelSpec) -> Sampler[Any]:
    sampler: Sampler[Any]
    if spec.precondition:
        sampler = PreconditionedSampler(context.create_rng(), data, spec)
    else:
        sampler = create_unpreconditioned_sampler(context, data, spec)
    if data.categories and data.category_basis is None and data.rows.design is None:
        sampler.warnings.append(_CATEGORIES_IGNORED_WARNING)
    return sampler
