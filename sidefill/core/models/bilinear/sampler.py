"""The base class of the bilinear samplers, which traces and stores their states."""

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import chain
from typing import Protocol

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, Bounds, iterate_slices
from sidefill.core.models.bilinear.kernel import KernelState, LangevinKernel
from sidefill.core.models.bilinear.likelihood import Likelihood
from sidefill.core.models.bilinear.prior import extend_with_prior_draws
from sidefill.core.models.divergence import convert_linalg_error
from sidefill.core.models.interface import Chunk, DrawBlock, State, StepStatistics
from sidefill.core.models.traces import TraceSelection, select_traced_quantities
from sidefill.core.posterior.axis import AxisPosterior
from sidefill.core.posterior.posterior import Posterior, pop_draws
from sidefill.core.preprocessing.axis import Axis
from sidefill.core.preprocessing.design import Features
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext
from sidefill.issues import Issue

_CHUNK_NUMBERS = 2**20


class _BilinearState(State, Protocol):
    @property
    def tau(self) -> Array: ...

    @property
    def level(self) -> Array: ...

    @property
    def kernel_states(self) -> tuple[KernelState, ...]: ...


class BilinearSampler[S: _BilinearState](ABC):
    """A is the a×b block of M that the data identify. If a < b, the problem is transposed."""

    method: str
    is_compiled = False
    _kernel: LangevinKernel

    def __init__(self, rng: Generator, data: ModelData, bounds: Bounds | None) -> None:
        self._is_transposed = data.rows.dimension < data.columns.dimension
        self.data = data = data.oriented
        self.likelihood = Likelihood(data)
        self.warnings: list[Issue] = []
        self._bounds = bounds
        # The signal is B = signal_scales · A, elementwise.
        self.signal_scales = np.outer(data.rows.singular_values, data.columns.singular_values)
        a, b = self.signal_scales.shape
        stored_rows = data.rows.size if data.rows.design is None else a
        self.numbers_per_draw = (stored_rows + 2 * b + 3) * (b + 1)
        rows, columns = select_traced_quantities(rng, data)
        self._traced_cell_count = len(rows.cell_entities)
        self._traced_constant = rows.constant * columns.constant
        self._traced_rows = _build_selector(data.rows, rows)
        selector = _build_selector(data.columns, columns)
        self._traced_columns = selector if selector.ndim == 2 else np.eye(b)[selector]

    @abstractmethod
    def run_sweep(self, rng: Generator, state: S, warmup_fraction: float | None) -> S: ...

    @abstractmethod
    def compute_coefficients(self, state: S) -> Array:
        """Return A, as chains × a × b."""

    @convert_linalg_error()
    def run_chunk(
        self, rng: Generator, state: S, chunk: Chunk, cores: int
    ) -> tuple[S, list[Array], list[DrawBlock]]:
        traces, blocks = [], []
        for index, warmup_fraction in enumerate(chunk.warmup_fractions):
            state = self.run_sweep(rng, state, warmup_fraction)
            if chunk.is_traced[index]:
                traces.append(self._compute_traces(state)[:, None])
            if chunk.is_stored[index]:
                draw = {"level": state.level, "sigma": state.sigma, "tau": state.tau}
                draw["coefficients"] = self.compute_coefficients(state).astype(chunk.storage_dtype)
                blocks.append({name: array[:, None] for name, array in draw.items()})
        return state, traces, blocks

    @convert_linalg_error()
    def build_posterior(self, context: RunContext, blocks: list[DrawBlock]) -> Posterior:
        chains, rng = len(blocks[0]["sigma"]), context.create_rng()
        data, (a, b) = self.data, self.signal_scales.shape
        coefficients, tau = pop_draws(blocks, "coefficients"), pop_draws(blocks, "tau")
        # The last row and column stand for the part of M that the data do not identify.
        loadings = np.empty((a + 1, len(tau), b + 1), coefficients.dtype)
        row_roots, column_roots = np.empty((2, len(tau), b + 1, b + 1), coefficients.dtype)
        for chunk in iterate_slices(len(tau), _CHUNK_NUMBERS // (a * b)):
            extended, row_roots[chunk], column_roots[chunk] = extend_with_prior_draws(
                rng, coefficients[chunk], tau[chunk]
            )
            loadings[:, chunk] = extended.transpose(1, 0, 2)
        del coefficients
        # Their mean is exactly 0, so its Monte Carlo error can be removed.
        loadings[a] -= loadings[a].mean(axis=0)
        loadings[:, :, b] -= loadings[:, :, b].mean(axis=1, keepdims=True)
        rows = _build_axis_posterior(data.rows, loadings, row_roots)
        columns = _build_axis_posterior(data.columns, np.eye(b + 1)[:, None], column_roots)
        return Posterior(
            rows=columns if self._is_transposed else rows,
            columns=rows if self._is_transposed else columns,
            level=data.center + data.scale * pop_draws(blocks, "level"),
            scale=data.scale,
            sigma=data.scale * pop_draws(blocks, "sigma"),
            tau=tau,
            chains=chains,
            bounds=self._bounds,
        )

    def summarize_steps(self, states: list[S]) -> StepStatistics | None:
        return self._kernel.summarize_steps(chain(*(state.kernel_states for state in states)))

    def _compute_traces(self, state: S) -> Array:
        rows, coefficients = self._traced_rows, self.compute_coefficients(state)
        left = rows @ coefficients if rows.ndim == 2 else coefficients[:, rows]
        values = np.einsum("cij,ij->ci", left, self._traced_columns)
        values += state.level[:, None] * self._traced_constant
        if self.data.bounds is not None:
            cells = values[:, : self._traced_cell_count]
            np.clip(cells, *self.data.bounds, out=cells)
        return np.column_stack([state.sigma, state.tau, values])


def _build_selector(axis: Axis, selection: TraceSelection) -> Array:
    """Return the traced quantities' features, or their indices if the design is the identity."""
    if axis.basis is None:
        return np.concatenate([selection.cell_entities, selection.coefficients])
    features, coefficients = axis.basis * axis.singular_values, selection.coefficients
    if axis.design is None:  # The basis comes from categories, and the coefficients are entities.
        coefficients = features[coefficients]
    return np.concatenate([features[selection.cell_entities], coefficients])


def _build_axis_posterior(axis: Axis, loadings: Array, root: Array) -> AxisPosterior:
    if axis.features is not None:
        # This model treats an observed entity's imputed covariates as exact.
        residual_norm = axis.features.residual_norm.copy()
        residual_norm[axis.observed] = 0
        features = replace(axis.features, residual_norm=residual_norm)
        return AxisPosterior(
            axis.design,
            features,
            loadings,
            linear_projection=axis.linear_projection,
            null_space_root=root,
        )
    indices = np.full(axis.size, axis.dimension)
    indices[axis.observed] = np.arange(axis.dimension)
    is_unobserved = indices == axis.dimension
    features = Features(np.zeros((axis.size, 0)), 1.0 * is_unobserved, np.ones(axis.size))
    return AxisPosterior(
        None, features, loadings[-1:].copy(), loadings[indices], null_space_root=root
    )
