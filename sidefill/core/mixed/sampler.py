"""Sample the variances of a mixed model, by Gibbs sampling on standardized values.

A stratum whose level means have the sampling variance r gets the variance r · (eᶿ − 1), with θ
uniform. That is the reference prior, under which a balanced design gives the intervals of its
analysis of variance. For an implied stratum θ extends below 0, where the variance is 0, so a
stratum that the data reject is pooled with the error.

A sweep's cost is mostly that of its calls, so one chain warms up, and then forks into several
that advance together. Effects, residuals and variances have a column for each chain.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, is_nested
from sidefill.core.data import EXACT
from sidefill.core.families import truncated_normal
from sidefill.core.mixed.design import MixedDesign
from sidefill.core.mixed.equations import FLAT_PRIOR_SD, MixedEquations

_IMPLIED_MIN_THETA = -1.5  # A lower one gains little power, and gives over 7% false positives.
_MAX_VARIANCE_SCALE = 4.0  # of a half-normal tail on each sd, which keeps a few levels proper
_MIN_NOISE_VARIANCE = 1e-7
_LATTICE = np.arange(32)
_MAX_LATTICE_STEP = 0.4
_WARMUP_SWEEPS, _SWEEPS = 60, 100
_MAX_CHAINS = 32
_SWEEP_BUDGET = 2e7  # chains × sweeps × entries of the design
_FACTORIZATION_SECONDS = 0.1  # for each block
_MIN_FACTORIZATIONS = 16
_WARMUP_BUDGET_FRACTION = 0.3


class VarianceDraws(NamedTuple):
    variances: Array  # draws × (components + 1), with the residual variance last
    censored_values: Array  # draws × censored observations


class _RandomComponent:
    """Given all other effects its levels are independent, so they can be integrated out."""

    def __init__(self, design: MixedDesign, equations: MixedEquations, index: int) -> None:
        component = design.components[index]
        self.index, self.design, self.levels = index, component.design, equations.slices[index]
        self.weighted_transpose = equations.weighted_transpose[self.levels]
        self.precisions = (self.weighted_transpose @ self.design).diagonal()
        self.distinct_precisions, self.precision_indices, self.precision_counts = np.unique(
            self.precisions.astype(np.float32), return_inverse=True, return_counts=True
        )
        self.precision_order = np.argsort(self.precision_indices)
        self.precision_starts = self.precision_counts.cumsum() - self.precision_counts
        self.min_theta = _IMPLIED_MIN_THETA if component.prior == "implied" else 0.0
        self.min_step = 0.3 / np.sqrt(len(self.precisions))
        # The multiplier of each variance in the sampling variance of a level's mean.
        self.reference_weights = np.zeros(len(design.components) + 1)
        self.reference_weights[-1] = 1 / self.precisions[self.precisions > 0].mean()
        for other_index, other in enumerate(design.components):
            fine, coarse = other.codes, component.codes
            if other.prior == "flat" or other is component or fine is None or coarse is None:
                continue
            if is_nested(fine, coarse):
                self.reference_weights[other_index] = (coarse.max() + 1) / (fine.max() + 1)
        self.thetas, self.reference = np.ones(1), 1.0

    def sample_variances(
        self, rng: Generator, effects: Array, residuals: Array, noise_variances: Array
    ) -> Array:
        """Also draw this component's `effects`, and update `residuals`."""
        previous, chains = effects[self.levels], np.arange(len(noise_variances))
        sums = self.weighted_transpose @ residuals + self.precisions[:, None] * previous
        sums /= noise_variances
        squares = np.add.reduceat(sums[self.precision_order] ** 2, self.precision_starts)
        # A Gibbs step on a lattice that has the present value at a random position.
        step = self.min_step * (_MAX_LATTICE_STEP / self.min_step) ** rng.random() ** 0.5
        offsets = _LATTICE - rng.integers(len(_LATTICE), size=(len(chains), 1))
        thetas = self.thetas[:, None] + step * offsets
        variances = self.reference * np.expm1(np.maximum(thetas, 0))  # chains × lattice
        ratios = variances / noise_variances[:, None]
        shrinkages = 1 / (1 + ratios[..., None] * self.distinct_precisions)
        scores = variances * (np.matvec(shrinkages, squares.T) - 1 / _MAX_VARIANCE_SCALE)
        scores += np.log(shrinkages) @ self.precision_counts
        scores[thetas < self.min_theta] = -np.inf
        choices = chains, np.argmax(scores / 2 + rng.gumbel(size=scores.shape), axis=1)
        self.thetas = thetas[choices]
        posterior_variances = (variances[choices] * shrinkages[choices].T)[self.precision_indices]
        noise = np.sqrt(posterior_variances) * rng.standard_normal(sums.shape)
        drawn = posterior_variances * sums + noise
        residuals -= self.design @ (drawn - previous)
        effects[self.levels] = drawn
        return variances[choices]


class _Block:
    """Components whose effects are drawn jointly, given the effects of the others."""

    def __init__(self, design: MixedDesign, equations: MixedEquations, mask: Array) -> None:
        self._equations = equations
        if not mask.all():
            components = list(compress(design.components, mask))
            self._equations = MixedEquations(components, design.precisions)
        self._levels, self._variances = mask.repeat(equations.level_counts), np.append(mask, True)
        self._noise_sds = design.precisions[:, None] ** -0.5

    def compute_interval(self, chain_count: int, sweep_count: int, fraction: float) -> int:
        """Return the sweeps between draws at which they take `fraction` of the block's budget."""
        count = _FACTORIZATION_SECONDS / self._equations.factorization_seconds
        count_per_chain = math.ceil(fraction * max(count, _MIN_FACTORIZATIONS) / chain_count)
        return math.ceil(sweep_count / count_per_chain)

    def draw_effects(
        self, rng: Generator, effects: Array, residuals: Array, variances: Array
    ) -> None:
        """Solve the equations with perturbed values and priors, which gives an exact draw."""
        equations, drawn = self._equations, effects[self._levels]
        residuals += equations.matrix @ drawn
        noise = np.sqrt(variances[-1]) * self._noise_sds * rng.standard_normal(residuals.shape)
        sums = equations.weighted_transpose @ (residuals + noise) / variances[-1]
        for chains, sds, solve in equations.iterate_solvers(variances[self._variances].T):
            drawn.T[chains] = sds * solve(sds * sums.T[chains] + rng.standard_normal(sds.shape))
        residuals -= equations.matrix @ drawn
        effects[self._levels] = drawn


class _Chains:
    def __init__(
        self, rng: Generator, design: MixedDesign, equations: MixedEquations, standardized: Array
    ) -> None:
        self._rng, self._design, self._equations = rng, design, equations
        is_flat = np.array([component.prior == "flat" for component in design.components])
        self._random = [_RandomComponent(design, equations, k) for k in np.flatnonzero(~is_flat)]
        # The coarse effects are confounded with one another, and cheap to draw more often.
        is_coarse = is_flat | (equations.level_counts**2 <= equations.level_counts.sum())
        self._blocks = [
            _Block(design, equations, mask) for mask in (np.ones_like(is_flat), is_coarse)
        ]
        self._variances = np.append(np.where(is_flat, FLAT_PRIOR_SD**2, 0.1), 0.1)[:, None]
        self._values, self._noise_sds = standardized[:, None], design.precisions[:, None] ** -0.5
        self._censored = np.flatnonzero(design.relations != EXACT)
        self._limits = self._values[self._censored]

    def run_sweeps(self, chain_count: int, sweep_count: int, is_warmup: bool) -> VarianceDraws:
        """Fork the one chain into `chain_count`."""
        variances = self._variances = self._variances.repeat(chain_count, axis=1)
        self._values = self._values.repeat(chain_count, axis=1)
        effects = np.zeros((self._equations.matrix.shape[1], chain_count))
        residuals, fraction = self._values.copy(), _WARMUP_BUDGET_FRACTION if is_warmup else 1
        intervals = {
            block: block.compute_interval(chain_count, sweep_count, fraction)
            for block in self._blocks
        }
        history: list[Array] = []
        censored_values = []
        for sweep in range(sweep_count):
            if is_warmup:
                typical = np.median(history[sweep // 2 :] or variances.T, axis=0).ravel()
                for component in self._random:
                    component.reference = float(component.reference_weights @ typical)
            if due := [block for block in self._blocks if sweep % intervals[block] == 0]:
                due[0].draw_effects(self._rng, effects, residuals, variances)
            for component in self._random:
                drawn = component.sample_variances(self._rng, effects, residuals, variances[-1])
                variances[component.index] = drawn
            sum_squares = self._design.precisions @ residuals**2
            chi_squares = self._rng.chisquare(len(residuals), chain_count)
            variances[-1] = np.maximum(sum_squares / chi_squares, _MIN_NOISE_VARIANCE)
            if len(self._censored):
                self._draw_censored_values(residuals)
            history.append(variances.T.copy())
            censored_values.append(self._values[self._censored].T)
        return VarianceDraws(np.concatenate(history), np.concatenate(censored_values))

    def _draw_censored_values(self, residuals: Array) -> None:
        censored = self._censored
        means = self._values[censored] - residuals[censored]
        signs = np.sign(self._design.relations[censored, None])
        steps = signs * np.sqrt(self._variances[-1]) * self._noise_sds[censored]
        limits = (self._limits - means) / steps
        residuals[censored] = steps * truncated_normal.compute_quantile(
            limits, np.full(limits.shape, np.inf), self._rng.random(limits.shape)
        )
        self._values[censored] = means + residuals[censored]


def sample_variances(
    rng: Generator, design: MixedDesign, equations: MixedEquations, standardized: Array
) -> VarianceDraws:
    """A sweep draws all effects jointly, which a large model does less often, and each variance."""
    chains = _Chains(rng, design, equations, standardized)
    chains.run_sweeps(1, _WARMUP_SWEEPS, is_warmup=True)
    chain_count = int(np.clip(_SWEEP_BUDGET / _SWEEPS / equations.matrix.nnz, 1, _MAX_CHAINS))
    return chains.run_sweeps(chain_count, _SWEEPS, is_warmup=False)
