"""The protocols that a model and its sampler implement."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import AdaptationResult, FitConfig, LikelihoodSpec, ModelSpec
from sidefill.core.data import Problem
from sidefill.core.models.capabilities import Capability
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext
from sidefill.issues import Issue

DrawBlock = dict[str, Array]
"""The stored draws of some sweeps. Every array is chains × sweeps × …."""


class State(Protocol):
    """The state of a batch of chains: named tuples of arrays and numbers, and nothing else.

    With the generator's state, it is all that a run needs to resume.
    """

    @property
    def sigma(self) -> Array: ...


class Chunk(NamedTuple):
    """Some sweeps, and which of them to record."""

    warmup_fractions: Sequence[float | None]  # the fraction of warm-up done, and None after it
    draw_indices: Array  # negative during warm-up
    is_traced: Array  # like all these fields but the last, with one entry for each sweep
    is_stored: Array
    storage_dtype: type[np.floating]  # float16 only for a `HalfPrecisionSampler`


class Sampler[S: State](Protocol):
    """Holds the data, and nothing that a sweep changes. So threads may share one."""

    method: str
    warnings: list[Issue]
    data: ModelData
    is_compiled: bool
    numbers_per_draw: int  # as stored, which includes the factors of unobserved entities

    def init_state(self, rng: Generator, chains: int) -> S: ...

    def run_chunk(
        self, rng: Generator, state: S, chunk: Chunk, cores: int
    ) -> tuple[S, list[Array], list[DrawBlock]]:
        """Return the new state, and blocks of the traces and the draws that `chunk` requests.

        Traces are chains × sweeps × quantities: σ, τ, and then some cells and coefficients.
        """

    def build_posterior(self, context: RunContext, blocks: list[DrawBlock]) -> Posterior:
        """May empty `blocks` as it goes, to save memory."""


@runtime_checkable
class HalfPrecisionSampler[S: State](Protocol):
    """A sampler that can store its largest array as float16, and the others as float32."""

    def count_half_precision_numbers(self, state: S) -> int:
        """Return that array's size in one draw, or 0 if float16 is too coarse near `state`."""


class StepStatistics(NamedTuple):
    """Of the Langevin steps after warm-up."""

    acceptance_rate: float  # the mean Metropolis–Hastings acceptance probability
    step_size: float  # the median over batches of chains and kinds of update


@runtime_checkable
class LangevinSampler[S: State](Protocol):
    """A sampler that may take Langevin steps."""

    def summarize_steps(self, states: list[S]) -> StepStatistics | None:
        """`states` has the last state of each batch. Return None if no such step was taken."""


class AdaptedModel(NamedTuple):
    """The data and the spec, with everything tuned that stays fixed during sampling."""

    data: ModelData
    spec: ModelSpec
    state: State | None = None  # of the adaptation chain, if there was one
    is_truncated: bool = False  # by the deadline


class ProblemSize(NamedTuple):
    """Y is n×q. `p` and `k` count the covariates, and are 0 for an axis with none."""

    n: int
    q: int
    p: int
    k: int
    observed: int
    entries: tuple[int | None, int | None] = (None, None)  # stored, where x or z is sparse
    levels: int = 0  # of all categorical columns


class SamplerDefaults(NamedTuple):
    """The run lengths of a model whose draws each take many sweeps."""

    chains: int
    warmup: int
    draws: int
    max_draws: int
    pilot_draws: int


class LikelihoodProposals(Protocol):
    """The likelihoods that the values and the options allow, from which a model chooses."""

    @property
    def specs(self) -> list[LikelihoodSpec]:
        """The most plausible first."""

    @property
    def gaussian_column_spec(self) -> LikelihoodSpec:
        """Separate scales, and Gaussian wherever that is plausible. Amounts have a floor at 0."""

    @property
    def is_continuous(self) -> bool:
        """Whether the table's most plausible family is continuous."""

    @property
    def allows_gaussian(self) -> bool:
        """Whether one Gaussian family, with no floor or ceiling, is plausible for the table."""

    @property
    def prefers_gaussian(self) -> bool:
        """Whether the table's most plausible family is Gaussian."""


class SpecProposal(NamedTuple):
    """A model's entry in the comparison on held-out observations."""

    likelihood: LikelihoodSpec = LikelihoodSpec()
    order: int = 100  # The lowest of all proposals is the incumbent, and the others challenge it.
    # The z-score of the gain that beats an incumbent with a shared scale, or with separate ones
    shared_margin_z: float = thresholds.DEFAULT_MARGIN_Z
    separate_margin_z: float = thresholds.DEFAULT_MARGIN_Z
    uses_normal_scores: bool = False  # as in `ModelSpec`


class Model(Protocol):
    """A module with these attributes, and a line in `registry.MODELS`."""

    @property
    def description(self) -> str:
        """A clause for the report."""

    @property
    def capabilities(self) -> Capability: ...

    @property
    def screen_outliers(
        self,
    ) -> Callable[[RunContext, ModelData, ModelSpec], tuple[Array, AdaptationResult | None]] | None:
        """Returns the indices of the observations that a robust chain downweights."""

    @property
    def sampler_defaults(self) -> SamplerDefaults | None:
        """None if a draw is one sweep."""

    def propose_specs(
        self, problem: Problem, config: FitConfig, likelihoods: LikelihoodProposals
    ) -> list[SpecProposal]:
        """Called only if `capabilities` suffice. May be empty only if `config.model` is auto."""

    def estimate_sweep_seconds(self, data: ModelData, spec: ModelSpec) -> float:
        """Estimate the time of one chain's sweep from sizes, so that runs are reproducible."""

    def estimate_memory(self, size: ProblemSize, spec: ModelSpec) -> tuple[int, int]:
        """Return the number of floats in one chain's state, and in a sweep's scratch space."""

    def get_signal_shape(self, data: ModelData) -> tuple[int, int]:
        """Return the dimensions in which the signal is free to vary."""

    def adapt_model(
        self, context: RunContext, data: ModelData, spec: ModelSpec
    ) -> AdaptedModel: ...

    def create_sampler(
        self, context: RunContext, data: ModelData, spec: ModelSpec
    ) -> Sampler[Any]: ...
