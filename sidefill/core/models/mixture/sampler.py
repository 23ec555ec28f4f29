"""The mixture's `Sampler`: what is traced and what is stored of its states."""

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.models.divergence import ChainError
from sidefill.core.models.interface import Chunk, DrawBlock
from sidefill.core.models.mixture.draws import assemble_posterior
from sidefill.core.models.mixture.multilevel import MultilevelTable
from sidefill.core.models.mixture.sweep import MixtureState, MixtureSweep
from sidefill.core.models.mixture.table import MixtureTable
from sidefill.core.models.states import map_leaves
from sidefill.core.posterior.components import COMPONENT_COUNT
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext
from sidefill.issues import Issue

SWEEPS_PER_DRAW = 2
# A chain stays in the first partition of the rows that it reaches, and the average over many
# partitions predicts better than any one. So it restarts from a random partition every few draws.
DRAWS_PER_RESTART = 5
RESTART_WARMUP_SWEEPS = 20
_TRACED_NUMERIC_CELLS, _TRACED_CATEGORICAL_CELLS = 150, 50


class MixtureSampler:
    method = "gibbs"
    is_compiled = True

    def __init__(self, rng: Generator, data: ModelData, is_pilot: bool) -> None:
        self._is_pilot = is_pilot
        self._multilevel = MultilevelTable(MixtureTable.from_data(data), data.clusterings)
        table = self._multilevel.row_table
        self.data, self._sweep = data, MixtureSweep(table)
        self.warnings: list[Issue] = []
        (row_count, dim), column_count = table.values.shape, data.observations.shape[1]
        component_size = dim * dim + table.indicators.shape[1]
        self.numbers_per_draw = row_count * (column_count + 1) + COMPONENT_COUNT * component_size
        self.numbers_per_draw += self._multilevel.count_cluster_values()
        is_response = np.isin(table.source_columns, data.columns.observed)
        is_missing = np.isnan(table.values[:, is_response])
        self._numeric_cells = _select_cells(rng, is_missing, _TRACED_NUMERIC_CELLS)
        first_levels = table.encoder.starts
        counts = table.encoder.sum_within_columns(table.indicators.toarray())[:, first_levels]
        rows, columns = _select_cells(rng, counts == 0, _TRACED_CATEGORICAL_CELLS)
        self._categorical_cells = rows, first_levels[columns]

    def init_state(self, rng: Generator, chain_count: int) -> MixtureState:
        clusters = tuple(model.init_state() for model in self._multilevel.cluster_models)
        offsets = self._multilevel.compute_offsets(clusters)
        states = [
            self._sweep.init_state(rng, offsets)._replace(clusters=clusters)
            for _ in range(chain_count)
        ]
        return map_leaves(lambda *leaves: np.stack(leaves), *states)

    def run_chunk(
        self, rng: Generator, state: MixtureState, chunk: Chunk, cores: int
    ) -> tuple[MixtureState, list[Array], list[DrawBlock]]:
        state = map_leaves(lambda leaf: leaf.copy(), state)
        views = [
            map_leaves(lambda leaf, k=k: leaf[k, ...], state) for k in range(len(state.labels))
        ]
        traces, blocks = [], []
        for draw, is_traced, is_stored in zip(
            chunk.draw_indices, chunk.is_traced, chunk.is_stored, strict=True
        ):
            for view in views:
                self._advance_chain(rng, view, draw)
            if is_traced:
                traces.append(np.array([[self._compute_trace(rng, view)] for view in views]))
            if is_stored:
                blocks.append(self._extract_draw(state, views))
        return state, traces, blocks

    def build_posterior(self, context: RunContext, blocks: list[DrawBlock]) -> Posterior:
        return assemble_posterior(context, self.data, self._multilevel, blocks, self._is_pilot)

    def _advance_chain(self, rng: Generator, state: MixtureState, draw: int) -> None:
        """`draw` is negative during warm-up."""
        offsets = self._multilevel.compute_offsets(state.clusters)
        if draw > 0 and draw % DRAWS_PER_RESTART == 0:
            self._sweep.reset_labels(rng, state)
            self._sweep.run_warmup(rng, state, offsets, RESTART_WARMUP_SWEEPS)
        # A long table's parameters hardly move, so a second sweep would not decorrelate its draws.
        self._sweep.run_sweeps(rng, state, offsets, 1 if self._sweep.is_long else SWEEPS_PER_DRAW)
        if not np.isfinite(state.covariance_scale).all():
            raise ChainError
        for model, clusters in zip(self._multilevel.cluster_models, state.clusters, strict=True):
            model.sample(rng, clusters, state.values, state.labels, state.components)

    def _compute_trace(self, rng: Generator, state: MixtureState) -> Array:
        """Draw a new value in each traced cell, given the rest of its row."""
        (rows, columns), components = self._numeric_cells, state.components
        precisions = components.precisions[state.labels[rows], columns]
        variances = 1 / precisions[np.arange(len(rows)), columns]
        deviations = state.values[rows] - components.means[state.labels[rows]]
        values = state.values[rows, columns] - np.vecdot(precisions, deviations) * variances
        values += np.sqrt(variances) * rng.standard_normal(len(rows))
        values += self._multilevel.compute_offsets(state.clusters)[rows, columns]
        rows, levels = self._categorical_cells
        probabilities = components.level_probabilities[state.labels[rows], levels]
        has_level = rng.random(len(rows)) < probabilities
        return np.concatenate([[state.sigma, state.degrees], values, has_level])

    def _extract_draw(self, state: MixtureState, chains: list[MixtureState]) -> DrawBlock:
        """The rows are drawn again from these, which takes far less memory than storing them."""
        cells = self._sweep.table.intervals[:2]
        offsets = [self._multilevel.compute_offsets(chain.clusters)[cells] for chain in chains]
        arrays = state.components._asdict() | self._multilevel.extract_draw(state.clusters)
        arrays |= {
            "latent_values": state.values[:, *cells] + offsets,
            "sigma": state.sigma,
            "tau": state.degrees,
        }
        return {name: array[:, None].astype(np.float32) for name, array in arrays.items()}


def _select_cells(rng: Generator, is_missing: Array, count: int) -> tuple[Array, Array]:
    """Choose among the missing cells, or among all cells if none is missing."""
    rows, columns = np.nonzero(is_missing | ~is_missing.any())
    selected = rng.choice(len(rows), min(count, len(rows)), replace=False)
    return rows[selected], columns[selected]
