"""The default bilinear sampler: Gibbs, MALA or LMC updates of A, and updates of σ and τ.

Each update of A draws the prior's mixing precision P, and moves within a `Subspace`.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.config import ModelSpec
from sidefill.core.models.bilinear import gibbs, prior
from sidefill.core.models.bilinear.kernel import KernelState, LangevinKernel
from sidefill.core.models.bilinear.langevin import LangevinState, dot_chains
from sidefill.core.models.bilinear.sampler import BilinearSampler
from sidefill.core.models.bilinear.subspace import Shear, Subspace
from sidefill.core.models.divergence import convert_linalg_error
from sidefill.core.models.noise import draw_sigma
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.issues import Issue

_GIBBS_WARMUP_FRACTION = 0.4  # Langevin steps reach the posterior slowly from a distant start
_GIBBS_TOLERANCE, _PILOT_GIBBS_TOLERANCE = 1e-5, 5e-3
_LANGEVIN_STEPS = 8  # per update
_SHEAR_UPDATE_INTERVAL = 10  # sweeps
_MIN_SHEAR_DIMENSION = 24
_BOUNDS_WARNING = Issue(
    "bounds_not_fitted",
    "warning",
    "Method gibbs applies the bounds to predictions only, not while fitting.",
    ("Use method mala to apply them to both.",),
)


class PreconditionedState(NamedTuple):
    signal: Array  # chains × a × b: B, including the level
    level: Array  # (chains,): Y's intercept
    sigma: Array  # (chains,)
    tau: Array  # (chains,)
    sweep_count: int
    kernel_states: tuple[KernelState, ...]  # for the column update, and the row or shear update
    # These are adapted only during warm-up, which keeps the sampler Markovian.
    rescale_step_size: float
    shear: Shear
    rank: int  # the number of A's singular values that the data determine


class PreconditionedSampler(BilinearSampler[PreconditionedState]):
    def __init__(self, rng: Generator, data: ModelData, spec: ModelSpec) -> None:
        super().__init__(rng, data, spec.bounds)
        self._spec, self.method = spec, spec.method
        if self.method == "auto":
            # With missing cells, a Gibbs draw costs less than Langevin steps that mix as well.
            is_langevin = self.likelihood.is_balanced or data.bounds or spec.step_size
            self.method = "mala" if is_langevin else "gibbs"
        if self.method == "gibbs" and data.bounds is not None:
            self.warnings.append(_BOUNDS_WARNING)
        self._kernel = LangevinKernel(
            is_adjusted=self.method != "lmc", is_adaptive=not spec.step_size, crank_nicolson=True
        )
        rows, columns, (n, q) = self.data.rows, self.data.columns, self.data.observations.shape
        self._singular_values = rows.singular_values, columns.singular_values
        # The B of a matrix of ones.
        self._ones = np.outer(
            rows.project_onto_basis(np.ones(n)), columns.project_onto_basis(np.ones(q))
        )
        self._magnitude = self.data.magnitude
        # The τ at which the prior's signal is as large as Y.
        self._tau_scale = self._magnitude * np.sqrt(n * q / (self.signal_scales**2).sum())

    @convert_linalg_error()
    def init_state(self, rng: Generator, chains: int) -> PreconditionedState:
        sigma = self._magnitude * rng.uniform(0.3, 1, chains)
        tau = self._tau_scale * rng.uniform(0.1, 1, chains)
        if self._spec.temperature is not None:
            sigma[:] = self.data.convert_temperature_to_sigma(self._spec.temperature)
        if self._spec.tau is not None:
            tau[:] = self._spec.tau
        normals = rng.standard_normal((chains, *self.signal_scales.shape))
        signal = self._tau_scale * self.signal_scales * normals
        shear, rank = self._adapt_shear(signal / self.signal_scales, sigma)
        kernel_states = (KernelState(self._spec.step_size or 2),) * 2
        return PreconditionedState(
            signal, np.zeros(chains), sigma, tau, 0, kernel_states, 0.1, shear, rank
        )

    def compute_coefficients(self, state: PreconditionedState) -> Array:
        return (state.signal - state.level[:, None, None] * self._ones) / self.signal_scales

    def run_sweep(
        self, rng: Generator, state: PreconditionedState, warmup_fraction: float | None
    ) -> PreconditionedState:
        is_warmup, (a, b) = warmup_fraction is not None, self.signal_scales.shape
        is_early = warmup_fraction is not None and warmup_fraction < _GIBBS_WARMUP_FRACTION
        is_gibbs = self.method == "gibbs" or is_early
        tolerance = _PILOT_GIBBS_TOLERANCE if self._spec.is_pilot else _GIBBS_TOLERANCE
        # With one subspace only, A's singular vectors would hardly move. A Gibbs draw in either
        # renews most of A, so sweeps alternate between them.
        alternates = self.method == "gibbs" and b > 1 and not _needs_shear(a, b)
        for index in [state.sweep_count % 2] if alternates else range(min(b, 2)):
            if index == 0:
                state, subspace = self._draw_column_subspace(rng, state)
            else:
                subspace = self._draw_row_subspace(rng, state)
            if is_gibbs:
                signal = gibbs.draw_signal(
                    rng, state.signal, state.sigma, self.likelihood, subspace, tolerance
                )
                state = state._replace(signal=signal)
            else:
                state = self._update_by_langevin(rng, state, subspace, index, is_warmup)
        if self._spec.tau is None:
            state = self._rescale_tau(rng, state, not is_gibbs, is_warmup)
        state = self._draw_level_and_sigma(rng, state, clip=not is_gibbs)
        state = state._replace(sweep_count=state.sweep_count + 1)
        if is_warmup and state.sweep_count % _SHEAR_UPDATE_INTERVAL == 0:
            shear, rank = self._adapt_shear(self.compute_coefficients(state), state.sigma)
            state = state._replace(shear=shear, rank=rank)
        return state

    def _draw_column_subspace(
        self, rng: Generator, state: PreconditionedState
    ) -> tuple[PreconditionedState, Subspace]:
        """Also update τ and the level, given the same P."""
        factor = prior.draw_precision_factor(rng, self.compute_coefficients(state), state.tau)
        if self._spec.tau is None:
            state = state._replace(tau=prior.draw_tau(rng, factor, 3 * self._tau_scale))
        if self.data.intercept:
            # Exchange a constant between the level and A at fixed B. The level has a flat prior,
            # since fixing it at Y's mean would add 1 to A's rank.
            constant = (self._ones / self.signal_scales) @ factor
            precision = dot_chains(constant, constant)
            shift = dot_chains(constant, self.compute_coefficients(state) @ factor) / precision
            noise = rng.standard_normal(len(shift)) / np.sqrt(precision)
            state = state._replace(level=state.level + shift + noise)
        coefficients = self.compute_coefficients(state)
        return state, Subspace.rotate_columns(coefficients, factor, *self._singular_values)

    def _draw_row_subspace(self, rng: Generator, state: PreconditionedState) -> Subspace:
        coefficients, (sx, sz) = self.compute_coefficients(state), self._singular_values
        if _needs_shear(*self.signal_scales.shape):
            factor = prior.draw_precision_factor(rng, coefficients, state.tau)
            return state.shear.draw_subspace(rng, coefficients, factor, state.tau, sx, sz)
        factor = prior.draw_precision_factor(rng, coefficients.mT, state.tau)
        return Subspace.rotate_rows(coefficients, factor, sx, sz)

    def _update_by_langevin(
        self,
        rng: Generator,
        state: PreconditionedState,
        subspace: Subspace,
        index: int,
        is_warmup: bool,
    ) -> PreconditionedState:
        """Step in whitened coordinates, whose posterior is a standard normal if Y is balanced."""
        variance = state.sigma[:, None, None] ** 2
        sd = subspace.approximate_precision(self.likelihood, variance) ** -0.5
        offset = state.signal - subspace.embed_coordinates(subspace.position)

        def evaluate_target(whitened: Array) -> LangevinState:
            coordinates = sd * whitened
            signal = offset + subspace.embed_coordinates(coordinates)
            error, score = self.likelihood.compute_error(signal, clip=True)
            shrinkage = subspace.prior_precision * coordinates
            log_density = -(error / state.sigma**2 + dot_chains(coordinates, shrinkage)) / 2
            gradient = sd * (subspace.project_signal(score) / variance - shrinkage)
            return LangevinState(whitened, log_density, gradient)

        kernel_states = list(state.kernel_states)
        is_exact = self.likelihood.is_balanced and self._kernel.is_adjusted
        step_count = 1 if is_exact and kernel_states[index].step_size == 2 else _LANGEVIN_STEPS
        start = evaluate_target(subspace.position / sd)
        end, kernel_states[index] = self._kernel.run_steps(
            rng, start, evaluate_target, kernel_states[index], step_count, is_warmup
        )
        signal = offset + subspace.embed_coordinates(sd * end.position)
        return state._replace(signal=signal, kernel_states=tuple(kernel_states))

    def _rescale_tau(
        self, rng: Generator, state: PreconditionedState, clip: bool, is_warmup: bool
    ) -> PreconditionedState:
        """Rescale τ jointly with the part of A that the prior determines, since they are highly
        correlated. This is a Metropolis step on log τ at fixed A₁, K and E / τ (see `Shear`)."""
        coefficients, chains = self.compute_coefficients(state), len(state.tau)
        factor = prior.draw_precision_factor(rng, coefficients, state.tau)
        leading, residual = state.shear.split_coefficients(state.rank, coefficients, factor)
        step_size = state.rescale_step_size
        ratio = np.exp(step_size * rng.standard_normal(chains))
        signal = state.signal + (ratio - 1)[:, None, None] * self.signal_scales * residual
        taus = np.array([state.tau, ratio * state.tau])
        errors, _ = self.likelihood.compute_error(np.concatenate([state.signal, signal]), clip)
        log_prior = prior.compute_tau_log_density(leading, taus, 3 * self._tau_scale)
        current, proposed = log_prior - errors.reshape(2, chains) / (2 * state.sigma**2)
        is_accepted = -rng.standard_exponential(chains) < proposed - current
        if is_warmup:
            step_size = min(step_size * np.exp(0.3 * (is_accepted.mean() - 0.4)), 1.5)
        return state._replace(
            tau=np.where(is_accepted, taus[1], state.tau),
            signal=np.where(is_accepted[:, None, None], signal, state.signal),
            rescale_step_size=step_size,
        )

    def _adapt_shear(self, coefficients: Array, sigma: Array) -> tuple[Shear, int]:
        """Return a shear and a rank that suit the current spectrum."""
        a, b = self.signal_scales.shape
        singular_values = np.linalg.svd(self.signal_scales * coefficients, compute_uv=False)
        noise_edge = sigma[:, None] * self.data.compute_noise_edge(a, b)
        ranks = (singular_values > noise_edge / 2).sum(axis=1)
        return Shear.from_coefficients(coefficients), min(int(np.median(ranks)), b - 1)

    def _draw_level_and_sigma(
        self, rng: Generator, state: PreconditionedState, clip: bool
    ) -> PreconditionedState:
        updates_level = self.data.intercept and not (clip and self.data.bounds)
        updates_sigma = self._spec.temperature is None
        if not (updates_level or updates_sigma):
            return state
        error, score = self.likelihood.compute_error(state.signal, clip)
        count = len(self.data.observations)
        if updates_sigma:
            sigma = draw_sigma(rng, state.sigma, error, count, self._magnitude)
            state = state._replace(sigma=sigma)
        if not updates_level:
            return state
        shift = (score * self._ones).sum(axis=(1, 2)) / count
        shift += state.sigma * rng.standard_normal(len(shift)) / np.sqrt(count)
        signal = state.signal + shift[:, None, None] * self._ones
        return state._replace(level=state.level + shift, signal=signal)


def _needs_shear(a: int, b: int) -> bool:
    """Whether the row subspace's cost of a³ would dominate a sweep."""
    return a > max(_MIN_SHEAR_DIMENSION, 2 * b)
