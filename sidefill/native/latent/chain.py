"""One chain of the latent model: an over-relaxed Gibbs sweep (Salakhutdinov and Mnih, 2008)."""

from typing import Any

import cython
import numpy as np
from cython import address, bint, void
from cython.cimports.libc.math import exp, expm1
from cython.cimports.libc.string import memcpy
from cython.cimports.simd import Index, Indices, Matrix, Vector
from numpy.random import Generator

if not cython.compiled:
    from sidefill.native.latent.augmentation import Augmentation
    from sidefill.native.latent.factor_prior import FactorPrior
    from sidefill.native.latent.factors import Factors, Workspace
    from sidefill.native.latent.noise import Noise
    from sidefill.native.latent.signal import Signal
    from sidefill.native.latent.terms import Term
    from sidefill.native.overrelaxation import RelaxedRandom

SQUARE_ALPHA = cython.declare(cython.double, -0.95)
# Of the sweeps. A quarter of these rescale the columns, and the rest the rows.
EFFECT_RESCALING_FRACTION = cython.declare(cython.double, 0.3)
EFFECT_RESCALING_STEPS = cython.declare(cython.double[4], [1, 0.3, 0.1, 0.03])


@cython.cclass
class LatentChain:
    """Updates `flat_state` in place. `state` is a `LatentState` of views into it."""

    flat_state: Vector
    rng: RelaxedRandom
    normal_alpha: float
    signal: Signal
    augmentation: Augmentation
    first_term: Term | None
    rows: Factors
    columns: Factors
    row_noise: Noise
    column_noise: Noise
    fixed_columns: Indices  # whose noise precision is known
    fixed_precisions: Vector

    # By observation, or empty if the model has no terms.
    term_totals: Vector
    residuals: Vector

    def __init__(self, model: Any, state: Any, flat_state: Vector) -> None:
        dim = state.axes[0].factors.shape[1]
        workspace = Workspace(max(len(axis.factors) for axis in state.axes), dim)
        max_vectors = max(len(axis.prior.mean_coordinates) for axis in state.axes)
        self.flat_state, self.normal_alpha = flat_state, model.normal_alpha
        self.rng = RelaxedRandom(dim, max(workspace.batch_size, max_vectors))
        self.signal = signal = Signal(model, state)
        rows, columns = model.axes
        priors = [FactorPrior(self.rng, model.axes[k].factor_prior, state.axes[k]) for k in (0, 1)]
        self.augmentation = Augmentation(signal, priors, model.rescaling_step)
        self.rows = Factors(priors[0], signal, workspace, rows.observations, state.axes)
        self.columns = Factors(priors[1], signal, workspace, columns.observations, state.axes[::-1])
        self.row_noise, self.column_noise = [Noise(self.rng, model, state, k) for k in (0, 1)]
        self.fixed_columns, self.fixed_precisions = model.fixed_columns, model.fixed_precisions
        for design, term_state in zip(model.data.terms[::-1], state.terms[::-1], strict=True):
            self.first_term = Term(self.rng, model, design, term_state, self.first_term)
        observation_count = len(self.signal.rows) if state.terms else 0
        self.term_totals, self.residuals = np.empty((2, observation_count))

    def load_observations(self, model: Any, latent_values: Any) -> None:
        """Call this after writing to `flat_state`. `latent_values` is updated in place too."""
        self.signal.set_observations(model, latent_values)
        if self.first_term is not None:
            with cython.nogil:
                self.term_totals[:] = 0
                self.first_term.add_all_effects(self.term_totals)

    def predict_observations(self, means: Vector, sds: Vector, cores: Index) -> None:
        """Compute the signal, with all terms, and the noise's sd at each observation."""
        with cython.nogil:
            self.signal.load_factors()
            start: Index = 0
            while start < len(means):
                self.signal.compute_moments(start, False, cores)
                for i in range(self.signal.count):
                    means[start + i] = self.signal.means[i]
                    sds[start + i] = 1 / self.signal.inverse_sds[i]
                start += self.signal.count
            for i in range(len(self.term_totals)):
                means[i] += self.term_totals[i]

    def run_sweeps(
        self, rng: Generator, history: Matrix, early_count: Index, square_start: Index, cores: Index
    ) -> None:
        """Run one sweep for each row of `history`, and copy the state there.

        Normals are over-relaxed after `early_count` sweeps, and squares after `square_start`.
        """
        self.rng.bind_generator(rng)
        byte_count: Index = 8 * len(self.flat_state)
        with cython.nogil:
            self.rows.prior.update_means(cores)
            self.columns.prior.update_means(cores)
            for sweep in range(len(history)):
                self.rng.normal_alpha = 0 if sweep < early_count else self.normal_alpha
                self.rng.square_alpha = 0 if sweep < square_start else SQUARE_ALPHA
                self.run_sweep(sweep < early_count, cores)
                memcpy(address(history[sweep, 0]), address(self.flat_state[0]), byte_count)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def run_sweep(self, is_early: bint, cores: Index) -> void:
        self.sample_values(is_early, cores)
        values = self.signal.values if self.first_term is None else self.residuals

        self.rows.prior.sample(cores)
        self.rows.sample(values, cores)
        self.row_noise.sample_weights(self.rows.squared_errors, is_early)

        self.columns.prior.sample(cores)
        self.columns.sample(values, cores)
        self.column_noise.sample_weights(self.columns.squared_errors, is_early)

        # Once per sweep, since a second over-relaxed update would undo the first.
        self.column_noise.sample_sigma(self.columns.squared_errors)
        for i in range(len(self.fixed_columns)):  # their weights cancel σ
            weight = self.signal.sigma[0] ** 2 * self.fixed_precisions[i]
            self.columns.weights[self.fixed_columns[i]] = weight

        if self.signal.has_intercept and not is_early:
            uniform = self.rng.draw_uniform()
            if uniform < EFFECT_RESCALING_FRACTION / 4:
                self.rescale_main_effects(self.columns.prior, self.signal.columns, values, cores)
            elif uniform < EFFECT_RESCALING_FRACTION:
                self.rescale_main_effects(self.rows.prior, self.signal.rows, values, cores)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_values(self, is_early: bint, cores: Index) -> void:
        """Sample z and the terms. With terms, `residuals` becomes z minus the terms."""
        if len(self.signal.interval_indices):
            self.augmentation.sample(self.term_totals, cores)
        if self.first_term is None:
            return
        self.signal.load_factors()
        self.signal.compute_moments(0, False, cores)  # with terms, there is only one batch
        values = self.signal.values
        means = self.signal.means
        precisions = self.signal.inverse_sds
        for i in range(len(values)):
            self.residuals[i] = values[i] - means[i] - self.term_totals[i]
            precisions[i] *= precisions[i]
        self.first_term.sample_all(self.residuals, precisions, is_early)
        for i in range(len(values)):
            self.residuals[i] += means[i]
            self.term_totals[i] = values[i] - self.residuals[i]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def rescale_main_effects(
        self, prior: FactorPrior, entities: Indices, values: Vector, cores: Index
    ) -> void:
        """Metropolis steps on the scale of one axis's main effects a, together with their prior.

        Without them, needless main effects take thousands of sweeps to shrink. For precisions w and
        residuals r, a multiplier c changes the log likelihood by (c − 1) Σwar − (c − 1)² Σwa² / 2.
        """
        self.signal.load_factors()
        linear: float = 0
        quadratic: float = 0
        last = prior.factors.shape[1] - 1
        start: Index = 0
        while start < len(values):
            self.signal.compute_moments(start, False, cores)
            for i in range(self.signal.count):
                inverse_sd = self.signal.inverse_sds[i]
                effect = prior.factors[entities[start + i], last] * inverse_sd
                linear += effect * (values[start + i] - self.signal.means[i]) * inverse_sd
                quadratic += effect * effect
            start += self.signal.count
        log_scale, log_density = 0.0, 0.0
        for step_size in EFFECT_RESCALING_STEPS:
            proposal = log_scale + step_size * self.rng.draw_normal()
            change = expm1(proposal)
            proposed_density = change * linear - change**2 * quadratic / 2
            proposed_density += prior.compute_prior_log_ratio(1, exp(proposal))
            if self.rng.accept_proposal(proposed_density - log_density):
                log_scale, log_density = proposal, proposed_density
        if log_scale:
            prior.apply_scales(1, exp(log_scale))
