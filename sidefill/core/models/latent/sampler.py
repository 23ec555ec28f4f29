"""The latent model's `Sampler`: what is traced and what is stored of its states.

Factors are identified only up to a linear map, so only cells and coefficients are traced.
"""

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, iterate_slices
from sidefill.core.models.interface import Chunk, DrawBlock
from sidefill.core.models.latent.draws import (
    assemble_posterior,
    compute_tau,
    compute_typical_sigma,
    count_half_precision_numbers,
    extract_draws,
)
from sidefill.core.models.latent.state import AxisState, LatentState
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.models.states import map_leaves
from sidefill.core.models.traces import select_traced_quantities
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext
from sidefill.core.terms.groupings import encode_pairs
from sidefill.core.terms.term import Term
from sidefill.issues import Issue

_MAX_HISTORY_SIZE = 2**18  # numbers


class LatentSampler:
    method = "gibbs"
    is_compiled = True

    def __init__(self, rng: Generator, data: ModelData, rank: int) -> None:
        self.data, self._sweep = data, LatentSweep(data, rank)
        self.warnings: list[Issue] = []
        self._selections = select_traced_quantities(rng, data)
        self._distinct_coefficients = [
            _deduplicate_rows(selection.coefficients) for selection in self._selections
        ]
        self._traced_levels = [self._find_traced_levels(term) for term in data.terms]
        vector_count = data.rows.size + data.columns.size
        for axis in self._sweep.axes:
            root_count = 2 if len(axis.factor_prior.covariate_scales) else 1
            vector_count += len(axis.factor_prior.singular_values) + root_count * (rank + 1)
        term_size = sum(len(term.pairs) + len(term.block_starts) for term in data.terms)
        self.numbers_per_draw = vector_count * (rank + 2) + term_size

    def init_state(self, rng: Generator, chain_count: int) -> LatentState:
        return self._sweep.init_state(rng, chain_count)

    def count_half_precision_numbers(self, state: LatentState) -> int:
        return count_half_precision_numbers(self._sweep, state)

    def run_chunk(
        self, rng: Generator, state: LatentState, chunk: Chunk, cores: int
    ) -> tuple[LatentState, list[Array], list[DrawBlock]]:
        """The sweeps of a history are traced and stored together, as if they were more chains."""
        chain_count, traces, blocks = len(state.sigma), [], []

        def split_chains(array: Array) -> Array:
            return array.reshape(chain_count, len(array) // chain_count, *array.shape[1:])

        max_sweeps = _MAX_HISTORY_SIZE // (chain_count * self.numbers_per_draw)
        for sweeps in iterate_slices(len(chunk.warmup_fractions), max_sweeps):
            fractions = chunk.warmup_fractions[sweeps]
            state, history = self._sweep.run_sweeps(rng, state, fractions, cores)
            if chunk.is_traced[sweeps].any():
                traced = _select_sweeps(history, chunk.is_traced[sweeps])
                traces.append(split_chains(self._compute_trace(traced)))
            if chunk.is_stored[sweeps].any():
                stored = _select_sweeps(history, chunk.is_stored[sweeps])
                draws = extract_draws(rng, self._sweep, stored, chunk.storage_dtype)
                blocks.append({name: split_chains(array) for name, array in draws.items()})
        return state, traces, blocks

    def build_posterior(self, context: RunContext, blocks: list[DrawBlock]) -> Posterior:
        self._sweep.release_memory()
        return assemble_posterior(context, self._sweep, blocks)

    def _compute_trace(self, state: LatentState) -> Array:
        rows, columns = (self._select_factors(axis, state.axes[axis]) for axis in (0, 1))
        values = np.vecdot(rows, columns)
        for (cells, levels), term in zip(self._traced_levels, state.terms, strict=True):
            values[:, cells] += term.effects[:, levels]
        return np.column_stack([compute_typical_sigma(state), compute_tau(state), values])

    def _select_factors(self, axis: int, state: AxisState) -> Array:
        """Return the factors of the traced cells, and then those of the traced coefficients."""
        selection = self._selections[axis]
        if selection.coefficients.ndim == 2:
            features, indices = self._distinct_coefficients[axis]
            features = features / self._sweep.axes[axis].factor_prior.singular_values
            coefficients = (features @ state.prior.mean_coordinates)[:, indices]
        else:
            coefficients = state.factors[:, selection.coefficients]
        factors = np.concatenate([state.factors[:, selection.cell_entities], coefficients], axis=1)
        return self._sweep.insert_constant(axis, factors, selection.constant)

    def _find_traced_levels(self, term: Term) -> tuple[Array, Array]:
        """Return the traced cells to which a term of the signal adds, and their levels."""
        data = self.data
        if term.key is not None or data.levels is None:
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        rows = data.rows.observed[self._selections[0].cell_entities]
        columns = data.columns.observed[self._selections[1].cell_entities]
        (row_levels, column_levels), groupings = data.levels, term.groupings
        keys = encode_pairs(row_levels[rows, groupings[0]], column_levels[columns, groupings[1]])
        order = np.argsort(term.pairs)
        cells = np.flatnonzero(np.isin(keys, term.pairs))
        return cells, order[np.searchsorted(term.pairs, keys[cells], sorter=order)]


def _deduplicate_rows(features: Array) -> tuple[Array, Array]:
    """Return the distinct rows, and each row's index among them."""
    keys = [row.tobytes() for row in features]
    first, indices = np.unique([keys.index(key) for key in keys], return_inverse=True)
    return features[first], indices


def _select_sweeps(history: LatentState, is_selected: Array) -> LatentState:
    """Return the selected sweeps of all chains as one batch of states."""
    sweeps = slice(None) if is_selected.all() else is_selected
    count = len(history.sigma) * int(is_selected.sum())
    return map_leaves(lambda leaf: leaf[:, sweeps].reshape(count, *leaf.shape[2:]), history)
