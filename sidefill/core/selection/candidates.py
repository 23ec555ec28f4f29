"""Collect the specs that the capable models propose, in order of preference."""

from dataclasses import replace
from typing import NamedTuple

from sidefill.core import thresholds
from sidefill.core.config import FamilySpec, FitConfig, Kernels, LikelihoodSpec, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import SpecProposal
from sidefill.core.models.registry import MODELS, find_most_general
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.selection.likelihoods import LikelihoodProposer
from sidefill.core.selection.requirements import find_suitable_models

_MAX_COST_RATIO = 3  # of a costly model's sweep to the reference model's


class Candidate(NamedTuple):
    model: str
    proposal: SpecProposal = SpecProposal()
    pattern: bool = False  # whether its kernels include the pattern of observation

    @property
    def likelihood(self) -> LikelihoodSpec:
        return self.proposal.likelihood

    def has_capability(self, capability: Capability) -> bool:
        return capability in MODELS[self.model].capabilities

    def simplify_families(self) -> Candidate:
        """Replace each family with its fallback."""

        def simplify_family(spec: FamilySpec) -> FamilySpec:
            return FAMILIES[spec.family].create_fallback(spec.floor, spec.ceiling)

        default, columns, traits = self.likelihood
        columns = columns and tuple(map(simplify_family, columns))
        likelihood = LikelihoodSpec(simplify_family(default), columns, traits)
        return self._replace(proposal=self.proposal._replace(likelihood=likelihood))

    def apply_to(self, spec: ModelSpec, kernels: Kernels = (None, None)) -> ModelSpec:
        """Set the model and the likelihood of `spec`, and clear what the model cannot use."""
        spec = replace(
            spec,
            model=self.model,
            likelihood=self.likelihood,
            uses_normal_scores=self.proposal.uses_normal_scores,
            kernels=kernels,
        )
        if self.has_capability(Capability.FAMILIES):
            spec = replace(spec, bounds=None)  # The likelihood has them as floors and ceilings.
        if not self.has_capability(Capability.RANK):
            spec = replace(spec, rank=None, adaptation=None)
        return spec


def find_candidates(problem: Problem, config: FitConfig) -> list[Candidate]:
    likelihoods = LikelihoodProposer(problem, config)
    candidates = [
        Candidate(name, proposal)
        for name in find_suitable_models(problem, config)
        for proposal in MODELS[name].propose_specs(problem, config, likelihoods)
    ]
    return sorted(candidates, key=lambda candidate: candidate.proposal.order)


def find_reference(candidates: list[Candidate]) -> Candidate:
    """Return the first candidate of the most general model, which runs before any comparison."""
    model = find_most_general(candidate.model for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.model == model)


def filter_affordable(
    problem: Problem, candidates: list[Candidate], spec: ModelSpec
) -> list[Candidate]:
    """Drop the models whose sweeps are slow, and much slower than the reference model's."""
    # A model with its own run lengths takes far fewer draws, so its cost is not comparable.
    names = {model for model, *_ in candidates if MODELS[model].sampler_defaults is None}
    reference_model = find_reference(candidates).model
    if names <= {reference_model}:
        return candidates
    data = build_model_data(problem, spec)
    reference_seconds = MODELS[reference_model].estimate_sweep_seconds(data, spec)
    max_seconds = max(thresholds.COSTLY_SWEEP_SECONDS, _MAX_COST_RATIO * reference_seconds)
    costly = {
        name for name in names if MODELS[name].estimate_sweep_seconds(data, spec) > max_seconds
    }
    return [candidate for candidate in candidates if candidate.model not in costly]
