"""The paper's Algorithms 1 and 2 as published: Langevin steps on all of M, at fixed λ and τ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.config import ModelSpec
from sidefill.core.models.bilinear import prior
from sidefill.core.models.bilinear.kernel import KernelState, LangevinKernel
from sidefill.core.models.bilinear.langevin import LangevinState, dot_chains
from sidefill.core.models.bilinear.preconditioned import PreconditionedSampler
from sidefill.core.models.bilinear.sampler import BilinearSampler
from sidefill.core.models.divergence import convert_linalg_error
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext
from sidefill.issues import Issue

_LEAST_SQUARES_ITERATIONS = 200
_PILOT_SWEEPS = 40  # of warm-up, and again of draws
_FIXED_SCALES_WARNING = Issue(
    "fixed_hyperparameters",
    "warning",
    "With precondition=false, tau and temperature are fixed. Those not set were estimated by a "
    "short preconditioned run, so the intervals omit their uncertainty.",
)


class UnpreconditionedState(NamedTuple):
    langevin: LangevinState  # whose position is M
    kernel_states: tuple[KernelState]
    level: Array  # (chains,): always 0
    sigma: Array  # (chains,): fixed
    tau: Array  # (chains,): fixed


class UnpreconditionedSampler(BilinearSampler[UnpreconditionedState]):
    def __init__(
        self, rng: Generator, data: ModelData, spec: ModelSpec, initial_signal: Array
    ) -> None:
        super().__init__(rng, data, spec.bounds)
        assert spec.temperature is not None and spec.tau is not None
        self.method = "lmc" if spec.method == "lmc" else "mala"
        # numpy scalars overflow to infinity, where Python floats raise.
        self._sigma, self._tau = np.array(
            [data.convert_temperature_to_sigma(spec.temperature), spec.tau]
        )
        # The designs' right singular vectors, so that A = vxᵀ M vz.
        self._vx, self._vz = (
            axis.design.directions
            if axis.design and axis.linear_projection is None
            else np.eye(axis.dimension)
            for axis in self.data.axes
        )
        self._step_size, self._initial_signal = spec.step_size, initial_signal
        self._kernel = LangevinKernel(
            is_adjusted=self.method == "mala", is_adaptive=not spec.step_size, crank_nicolson=False
        )

    @convert_linalg_error()
    def init_state(self, rng: Generator, chains: int) -> UnpreconditionedState:
        matrix = self._vx @ (self._solve_least_squares() / self.signal_scales) @ self._vz.T
        likelihood_curvature = self.signal_scales.max() ** 2 / self._sigma**2
        curvature = likelihood_curvature + (sum(matrix.shape) + 2) / self._tau**2
        return UnpreconditionedState(
            langevin=self.evaluate_target(np.repeat(matrix[None], chains, axis=0)),
            kernel_states=(KernelState(self._step_size or float(1 / curvature)),),
            level=np.zeros(chains),
            sigma=np.full(chains, self._sigma),
            tau=np.full(chains, self._tau),
        )

    def run_sweep(
        self, rng: Generator, state: UnpreconditionedState, warmup_fraction: float | None
    ) -> UnpreconditionedState:
        is_warmup = warmup_fraction is not None
        langevin, kernel_state = self._kernel.run_steps(
            rng, state.langevin, self.evaluate_target, state.kernel_states[0], 1, is_warmup
        )
        return state._replace(langevin=langevin, kernel_states=(kernel_state,))

    def compute_coefficients(self, state: UnpreconditionedState) -> Array:
        return self._vx.T @ state.langevin.position @ self._vz

    def evaluate_target(self, matrices: Array) -> LangevinState:
        """Evaluate the paper's log ρ(M) and its gradient."""
        signal = self.signal_scales * (self._vx.T @ matrices @ self._vz)
        error, score = self.likelihood.compute_error(signal, clip=True)
        log_prior, prior_gradient = prior.compute_log_density_and_gradient(matrices, self._tau)
        log_density = log_prior - error / (2 * self._sigma**2)
        gradient = self._vx @ (self.signal_scales * score / self._sigma**2) @ self._vz.T
        return LangevinState(matrices, log_density, gradient + prior_gradient)

    def _solve_least_squares(self) -> Array:
        """Return the least-squares B nearest to the initial signal, by steepest descent."""
        signal = np.zeros((1, *self.signal_scales.shape)) + self._initial_signal
        _, score = self.likelihood.compute_error(signal, clip=False)
        for _ in range(_LEAST_SQUARES_ITERATIONS):
            product = self.likelihood.gram.apply_to(score)
            curvature = dot_chains(score, product)
            if curvature[0] <= 1e-20 * self._sigma**2:
                break
            step_size = dot_chains(score, score) / curvature
            signal, score = signal + step_size * score, score - step_size * product
        return signal[0]


@convert_linalg_error()
def create_unpreconditioned_sampler(
    context: RunContext, data: ModelData, spec: ModelSpec
) -> UnpreconditionedSampler:
    """The paper starts from least squares on a low-rank imputation of Y. A short Gibbs run gives
    that imputation, and τ and λ if they are not set."""
    rng = context.create_rng()
    pilot = PreconditionedSampler(rng, data, ModelSpec(method="gibbs"))
    state, scales, signal = pilot.init_state(rng, 1), [], np.zeros(pilot.signal_scales.shape)
    for sweep in range(2 * _PILOT_SWEEPS):
        context.report_progress("preparing")
        state = pilot.run_sweep(rng, state, sweep / (2 * _PILOT_SWEEPS))
        if sweep >= _PILOT_SWEEPS:
            scales.append([state.sigma[0], state.tau[0]])
            signal += state.signal[0] / _PILOT_SWEEPS
    sigma, tau = np.median(scales, axis=0)
    temperature = len(data.observations) / (2 * (sigma * data.scale) ** 2)
    fixed_spec = replace(spec, temperature=spec.temperature or temperature, tau=spec.tau or tau)
    sampler = UnpreconditionedSampler(rng, data, fixed_spec, signal)
    if fixed_spec != spec:
        sampler.warnings.append(_FIXED_SCALES_WARNING)
    return sampler
