"""The latent model on one data set: its priors, its initial states, and its compiled sweep.

With an intercept, each axis has one factor more than the rank: its main effect, which the other
axis multiplies by 1. The sweep itself is `sidefill.native.latent.chain`, which reads the public
attributes of `LatentSweep`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy import sparse

from sidefill.core.arrays import BLOCK_SIZE, Array
from sidefill.core.data import Observations
from sidefill.core.models.divergence import ChainError
from sidefill.core.models.latent.factor_prior import FactorPrior
from sidefill.core.models.latent.noise_prior import NoisePrior
from sidefill.core.models.latent.rank import Factors, truncate_factors
from sidefill.core.models.latent.state import (
    AxisState,
    LatentState,
    TermState,
    flatten_state,
    view_state,
)
from sidefill.core.models.noise import PRIOR_POWER, SIGMA_FLOOR
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.terms.term import Term
from sidefill.native.loader import load_extension

_NORMAL_ALPHA, _COVARIATE_NORMAL_ALPHA, _MIN_NORMAL_ALPHA = -0.85, -0.93, -0.98
# With more observations, a chain gets about 60 draws. Strong over-relaxation leaves their squares
# so correlated that the sds of row means would need twice as many.
_MAX_LONG_RUN_OBSERVATIONS, _SHORT_RUN_NORMAL_ALPHA = 20_000_000, -0.4
_EARLY_WARMUP_FRACTION = 0.25  # in which nothing is over-relaxed
_SIGNAL_RESCALING_STEP = 1.5
_NEW_FACTOR_SCALE = 0.4  # relative to the smallest factor, on each axis
# Multiplies a calendar term's initial sd. A large one absorbs the weak patterns that series share
# before a factor finds them, and only factors can predict a series' missing day.
_SERIES_TERM_START = 0.03
# With more intervals, the state omits z, which is then not over-relaxed. That saves 16 bytes for
# each interval and chain, and half of the time that z takes.
_MAX_STORED_LATENT_VALUES = 10_000_000


class ObservationIndex:
    """The observations grouped by the entities of one axis, as in a CSR matrix."""

    def __init__(self, observations: Observations, axis: int) -> None:
        entities, others = observations.indices[axis], observations.indices[1 - axis]
        row_indices = np.arange(observations.shape[0] + 1, dtype=np.int32)
        row_starts = np.searchsorted(observations.rows, row_indices).astype(np.int32)
        self.starts, self.others, self.indices = row_starts, others, None  # already grouped by row
        if axis:
            indices = np.arange(len(observations), dtype=np.int32)
            matrix = sparse.csr_array((indices, entities, row_starts), observations.shape).tocsc()
            self.starts, self.others, self.indices = matrix.indptr, matrix.indices, matrix.data
        self.counts = np.diff(self.starts).astype(np.intp)

        # The unobserved cells, if they are the minority and no cell has replicates.
        self.missing_starts = self.missing_others = np.zeros(0, np.int32)
        shape = observations.shape[axis], observations.shape[1 - axis]
        if shape[0] * shape[1] <= 2 * len(others):
            is_missing = np.ones(shape, bool)
            is_missing[entities, others] = False
            if is_missing.sum() + len(others) == is_missing.size:
                self.missing_starts = np.append(0, is_missing.sum(axis=1)).cumsum(dtype=np.int32)
                self.missing_others = is_missing.nonzero()[1].astype(np.int32)


class AxisModel(NamedTuple):
    observations: ObservationIndex
    factor_prior: FactorPrior
    noise_prior: NoisePrior


class LatentSweep:
    """It is immutable but for a pool of working memory, so threads may share it."""

    log_length_mean = 1.5  # A surface's log length is N(1.5, 1), which centers its AR1 on ρ = 0.8.

    def __init__(self, data: ModelData, rank: int) -> None:
        self.data, self.rank, self.has_intercept = data, rank, data.intercept
        self.magnitude, observations = data.magnitude, data.observations
        self.root_weights = None if observations.weights is None else np.sqrt(observations.weights)
        self._idle_chains: list[tuple[Any, Array]] = []  # reused, since new memory is slow to touch
        self.cells = observations.indices
        # The observations whose signal is computed at once. Terms need all of them.
        self.batch_size = len(observations) if data.terms else min(len(observations), BLOCK_SIZE)
        self.sigma_prior = self.magnitude, SIGMA_FLOOR, PRIOR_POWER

        families = data.links.get_family_indices(data.columns.observed)
        is_fixed = np.array([family.has_unit_noise for family in data.links.families])[families]
        self._has_fixed_noise = bool(is_fixed.all())
        self.fixed_columns = np.flatnonzero(is_fixed).astype(np.int32)
        self.fixed_precisions = data.standardized.scale[families][is_fixed] ** 2
        is_row_fixed = np.full(observations.shape[0], self._has_fixed_noise)
        self.axes = self._build_axis(0, is_row_fixed), self._build_axis(1, is_fixed)

        self.normal_alpha, self.rescaling_step = _NORMAL_ALPHA, 0.0
        if len(observations) > _MAX_LONG_RUN_OBSERVATIONS:
            self.normal_alpha = _SHORT_RUN_NORMAL_ALPHA
        if any(len(axis.factor_prior.covariate_scales) for axis in self.axes):
            # The factors and their regression on the covariates constrain each other tightly.
            self.normal_alpha = _COVARIATE_NORMAL_ALPHA
        if (event_count := data.minority_count) is not None:
            # If events are rare, z constrains the signal far more tightly than the data do.
            self.normal_alpha = np.clip(
                event_count / len(observations) - 1, _MIN_NORMAL_ALPHA, self.normal_alpha
            )
            if not data.terms:
                self.rescaling_step = _SIGNAL_RESCALING_STEP / (event_count + 4) ** 0.5

    def replace_data(self, data: ModelData, extra_weights: Array | None = None) -> Self:
        """Return a sweep of the same cells under other links, or with `extra_weights` on them."""
        weights = data.observations.weights
        if extra_weights is not None:
            weights = extra_weights if weights is None else extra_weights * weights
        sweep = copy(self)
        sweep.data, sweep.root_weights = data, None if weights is None else np.sqrt(weights)
        return sweep

    def init_state(self, rng: Generator, chain_count: int) -> LatentState:
        sigma = self.magnitude * rng.uniform(0.5, 1, chain_count)
        if self._has_fixed_noise:
            sigma = np.ones(chain_count)
        # Needless factors soon shrink, but factors that start small can pass for noise for long.
        scale = self.magnitude**0.5 * (rng.uniform(0.3, 1, (chain_count, 1, 1)) / self.rank) ** 0.25
        axes = []
        for axis in self.axes:
            shape = chain_count, len(axis.observations.counts)
            factors = scale * rng.standard_normal((*shape, self.rank + self.has_intercept))
            factors[..., self.rank :] *= self.magnitude**0.5  # a main effect is multiplied by 1
            prior = axis.factor_prior.init_state(rng, factors)
            axes.append(AxisState(factors, np.ones(shape), prior))
        axes[1].noise_weights[:, self.fixed_columns] = sigma[:, None] ** 2 * self.fixed_precisions
        terms = tuple(self._init_term(rng, term, chain_count) for term in self.data.terms)
        indices = self.data.standardized.intervals.indices
        is_stored = len(indices) <= _MAX_STORED_LATENT_VALUES
        latent_values = self.data.observations.values[indices if is_stored else []].astype(float)
        return LatentState(sigma, tuple(axes), terms, np.tile(latent_values, (chain_count, 1)))

    def adopt_factors(self, rng: Generator, source: LatentState) -> LatentState:
        """Start one chain from the factors and noise of `source`, whose bases may differ."""
        state, axes = self.init_state(rng, 1), []
        for axis, initial, fitted in zip(self.axes, state.axes, source.axes, strict=True):
            prior = initial.prior._replace(residual=fitted.prior.residual)
            prior = axis.factor_prior.match_factors(prior, fitted.factors)
            axes.append(fitted._replace(prior=prior))
        return state._replace(sigma=source.sigma, axes=tuple(axes))

    def run_sweeps(
        self,
        rng: Generator,
        state: LatentState,
        warmup_fractions: Sequence[float | None],
        cores: int = 1,
    ) -> tuple[LatentState, LatentState]:
        """Return the last state, and the history of all: chains × sweeps × …, with no z.

        Each sweep has the fraction of warmup that is done, or None after warmup.
        """
        fractions = [fraction for fraction in warmup_fractions if fraction is not None]
        early_count = sum(fraction < _EARLY_WARMUP_FRACTION for fraction in fractions)
        # With over-relaxed squares in warmup, a needless factor would absorb a column's noise.
        square_start = early_count if self._has_fixed_noise else len(fractions)
        parameters, latent_values = flatten_state(state), state.latent_values.copy()
        history = np.empty((len(parameters), len(warmup_fractions), parameters.shape[1]))
        for index in range(len(parameters)):
            with self._load_chain(state, parameters[index], latent_values[index]) as chain:
                chain.run_sweeps(rng, history[index], early_count, square_start, cores)
        parameters[:] = history[:, -1]
        if not np.isfinite(parameters).all():
            raise ChainError
        last_state = view_state(parameters, state)._replace(latent_values=latent_values)
        return last_state, view_state(history, state)

    def predict_observations(self, state: LatentState, cores: int = 1) -> tuple[Array, Array]:
        """Return the signal, with all terms, and the noise's sd. Both are chains × observations."""
        signals, sds = np.empty((2, len(state.sigma), len(self.data.observations)))
        for index, parameters in enumerate(flatten_state(state)):
            with self._load_chain(state, parameters, np.zeros(0)) as chain:
                chain.predict_observations(signals[index], sds[index], cores)
        return signals, sds

    def change_rank(self, rng: Generator, state: LatentState, rank: int) -> LatentState:
        """Keep one chain's leading patterns, and add any new factors well below the smallest.

        Factors that the data support soon grow, but needless ones would be slow to shrink.
        """
        old_rank, axes = self.get_rank(state), []
        leading = truncate_factors(self.get_interactions(state), min(rank, old_rank))
        for axis, axis_state, kept in zip(self.axes, state.axes, leading, strict=True):
            scale = _NEW_FACTOR_SCALE * np.sqrt(np.mean(kept[:, -1] ** 2))
            added = scale * rng.standard_normal((len(kept), max(rank - old_rank, 0)))
            factors = np.hstack([added, kept, axis_state.factors[0, :, old_rank:]])[None]
            prior = axis.factor_prior.match_factors(axis_state.prior, factors)
            axes.append(AxisState(factors, axis_state.noise_weights, prior))
        return state._replace(axes=tuple(axes))

    def release_memory(self) -> None:
        """Free the working memory, which the next sweep allocates again."""
        self._idle_chains.clear()

    def get_rank(self, state: LatentState) -> int:
        return state.axes[0].factors.shape[-1] - self.has_intercept

    def get_interactions(self, state: LatentState) -> Factors:
        """Return the first chain's factors without the main effects."""
        rows, columns = (axis.factors[0, :, : self.get_rank(state)] for axis in state.axes)
        return rows, columns

    def insert_constant(self, axis: int, factors: Array, constant: Array | float) -> Array:
        """Put `constant` after a row's main effect, or before a column's."""
        if not self.has_intercept:
            return factors
        extended = np.empty((*factors.shape[:-1], factors.shape[-1] + 1), factors.dtype)
        extended[..., :-2] = factors[..., :-1]
        extended[..., -2 + axis], extended[..., -1 - axis] = factors[..., -1], constant
        return extended

    def _build_axis(self, axis: int, is_fixed: Array) -> AxisModel:
        observations = ObservationIndex(self.data.observations, axis)
        # Among columns of rates, such as taxa's abundances, a few usually change and most do not.
        has_rates = axis == 1 and self.data.exposure is not None
        design, is_treatment = self.data.axes[axis], self.data.is_treatment[axis]
        scale, has_separate_scales = self.magnitude**0.5, axis == 1 and self.data.links.are_separate
        return AxisModel(
            observations,
            FactorPrior(design, self.has_intercept, scale, has_rates, is_treatment),
            NoisePrior(observations.counts, is_fixed, self.rank, has_separate_scales),
        )

    def _init_term(self, rng: Generator, term: Term, chain_count: int) -> TermState:
        block_count, length_count = len(term.block_starts) - 1, 0 if term.grids is None else 2
        log_common_sd = np.log(self.magnitude * rng.uniform(0.03, 0.2, chain_count))
        if term.series_axis is not None:
            log_common_sd += np.log(_SERIES_TERM_START)
        return TermState(
            log_common_sd=log_common_sd,
            log_sds=np.tile(log_common_sd[:, None], block_count),
            log_lengths=np.full((chain_count, block_count, length_count), self.log_length_mean),
            effects=np.zeros((chain_count, term.block_starts[-1])),
        )

    @contextmanager
    def _load_chain(
        self, template: LatentState, parameters: Array, latent_values: Array
    ) -> Iterator[Any]:
        """Yield a pooled compiled chain that is set to `parameters` and updates `latent_values`."""
        try:
            chain, buffer = self._idle_chains.pop()
        except IndexError:
            chain, buffer = None, np.zeros(0)
        if len(buffer) != len(parameters):  # there was none, or the rank has changed
            buffer = np.empty(len(parameters))
            state = view_state(buffer, template)
            chain = load_extension().LatentChain(self, state, buffer)
        buffer[:] = parameters
        chain.load_observations(self, latent_values)
        yield chain
        self._idle_chains.append((chain, buffer))
