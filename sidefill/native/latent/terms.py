"""A term's effects and their prior, given the residuals of all else.

A level whose observations have the total precision P and the weighted sum B, under a prior variance
u, has the posterior variance v = u / (1 + uP) and mean vB. Its log evidence for u is
(vB² − log(1 + uP)) / 2, so the prior's parameters are sampled with the effects integrated out.
"""

from typing import Any

import cython
import numpy as np
from cython import address, bint, void
from cython.cimports.libc.math import exp, log, sqrt
from cython.cimports.simd import Index, Indices, Matrix, Vector, dot, sum_range

if not cython.compiled:
    from sidefill.native.latent.surface import Surface
    from sidefill.native.overrelaxation import RelaxedRandom

LOG_SD_SCALE = cython.declare(cython.double, 0.5)  # of the blocks' log sds about the common log sd
SERIES_DEGREES = cython.declare(cython.double, 3)  # of that distribution, for time series' sds
MAX_STEP_SIZE = cython.declare(cython.double, 1.5)


@cython.cclass
class TermConditional:
    """The prior's parameters, and the effects' posterior under them before any sum constraint."""

    log_common_sd: Vector
    log_sds: Vector
    log_lengths: Matrix
    means: Vector
    variances: Vector
    log_densities: Vector  # of each block's parameters

    def __init__(self, state: Any) -> None:
        log_common_sd, self.log_sds, self.log_lengths, effects = state
        self.log_common_sd = log_common_sd.reshape(1)
        self.means, self.variances = np.empty((2, len(effects)))
        self.log_densities = np.empty(len(self.log_sds))


@cython.cclass
class Term:
    rng: RelaxedRandom
    next_term: Term | None  # a linked list, since a Python list needs the GIL
    levels: Indices
    multipliers: Vector | None
    starts: Indices
    is_centered: bint
    is_delayed: bint  # in early warm-up, when a term of the signal would absorb the factors' part
    has_heavy_tails: bint  # the blocks' log sds are Student t, and not normal
    surface: Surface | None
    sd_scale: float
    sd_shape: float
    log_length_mean: float

    effects: Vector
    current: TermConditional
    proposed: TermConditional
    block_weights: Vector  # multiply the prior precisions of the blocks' log sds
    precisions: Vector  # P
    weighted_sums: Vector  # B
    changes: Vector
    scores: Vector
    scratch: Vector

    def __init__(
        self, rng: RelaxedRandom, model: Any, design: Any, state: Any, next_term: Term | None
    ) -> None:
        self.rng, self.next_term, self.starts = rng, next_term, design.block_starts
        self.levels, self.multipliers = design.levels, design.multipliers
        self.is_centered, self.is_delayed = design.is_centered, design.key is None
        self.surface = None if design.grids is None else Surface(design.block_starts, design.grids)
        self.sd_scale, self.log_length_mean = model.magnitude, model.log_length_mean
        self.sd_shape = design.sd_prior_shape
        self.has_heavy_tails = design.series_axis is not None
        self.block_weights = np.ones(len(self.starts) - 1)
        self.effects, level_count = state.effects, len(state.effects)
        self.current = TermConditional(state)
        self.proposed = TermConditional(map(np.copy, state))
        self.precisions, self.weighted_sums = np.empty((2, level_count))
        self.changes, self.scores, self.scratch = np.empty((3, level_count))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def add_all_effects(self, totals: Vector) -> void:
        """Add this term and those after it to each observation's entry of `totals`."""
        self.add_effects(self.effects, totals)
        if self.next_term is not None:
            self.next_term.add_all_effects(totals)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_all(self, residuals: Vector, noise_precisions: Vector, is_early: bint) -> void:
        """Sample this term and those after it, and keep `residuals` up to date."""
        if not (is_early and self.is_delayed):
            self.sample(residuals, noise_precisions)
        if self.next_term is not None:
            self.next_term.sample_all(residuals, noise_precisions, is_early)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def add_effects(self, effects: Vector, totals: Vector) -> void:
        for i in range(len(totals)):
            multiplier = 1.0 if self.multipliers is None else self.multipliers[i]
            totals[i] += multiplier * effects[self.levels[i]]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, residuals: Vector, noise_precisions: Vector) -> void:
        self.precisions[:] = 0
        self.weighted_sums[:] = 0
        for i in range(len(residuals)):
            multiplier = 1.0 if self.multipliers is None else self.multipliers[i]
            weight = multiplier * noise_precisions[i]
            self.precisions[self.levels[i]] += weight * multiplier
            self.weighted_sums[self.levels[i]] += weight * residuals[i]
        for level in range(len(self.effects)):
            self.weighted_sums[level] += self.precisions[level] * self.effects[level]
            self.changes[level] = self.effects[level]
        if self.surface is not None:
            self.equalize_precisions()
            self.surface.transform_blocks(self.weighted_sums, False)
            self.surface.transform_blocks(self.effects, False)
        if self.has_heavy_tails:
            self.sample_block_weights()

        # The effects' normal scores do not depend on the parameters, so they are kept.
        self.compute_conditional(self.current)
        self.compute_scores()
        self.sample_block_parameters()
        self.sample_common_sd()
        self.sample_effects()

        if self.surface is not None:
            self.surface.transform_blocks(self.effects, True)
        for level in range(len(self.effects)):
            self.changes[level] -= self.effects[level]
        self.add_effects(self.changes, residuals)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def equalize_precisions(self) -> void:
        """Augment the data to give a block's levels one precision, so that its cosines decouple."""
        self.rng.fill_normal(self.scratch)
        for block in range(len(self.starts) - 1):
            max_precision = 0.0
            for level in range(self.starts[block], self.starts[block + 1]):
                max_precision = max(max_precision, self.precisions[level])
            for level in range(self.starts[block], self.starts[block + 1]):
                added = max_precision - self.precisions[level]
                noise = sqrt(added) * self.scratch[level]
                self.weighted_sums[level] += added * self.effects[level] + noise
                self.precisions[level] = max_precision

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_block_weights(self) -> void:
        """A Student t is a normal whose precision has a gamma distribution."""
        for block in range(len(self.block_weights)):
            deviation = self.current.log_sds[block] - self.current.log_common_sd[0]
            rate = (SERIES_DEGREES + (deviation / LOG_SD_SCALE) ** 2) / 2
            self.block_weights[block] = self.rng.draw_gamma((SERIES_DEGREES + 1) / 2) / rate

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_conditional(self, conditional: TermConditional) -> void:
        means, variances = address(conditional.means[0]), address(conditional.variances[0])
        shrinkages, weighted_sums = address(self.scratch[0]), address(self.weighted_sums[0])
        if self.surface is not None:
            self.surface.compute_spectrum(conditional.log_lengths, conditional.variances)
        else:
            conditional.variances[:] = 1
        for block in range(len(self.starts) - 1):
            start, stop = self.starts[block], self.starts[block + 1]
            block_variance = exp(2 * conditional.log_sds[block])
            for level in range(start, stop):
                prior_variance = block_variance * variances[level]
                shrinkages[level] = 1 / (1 + prior_variance * self.precisions[level])
                variances[level] = prior_variance * shrinkages[level]
            for level in range(start, stop):
                means[level] = variances[level] * weighted_sums[level]
            deviance: float = -dot(stop - start, means + start, weighted_sums + start)
            product: float = 1
            for level in range(start, stop):
                product *= shrinkages[level]
                if product < 1e-200:  # a logarithm is taken only before an underflow
                    deviance -= log(product)
                    product = 1
            deviance -= log(product)
            if self.is_centered:  # the density of a sum of 0, relative to its prior density
                sum_variance = sum_range(variances, start, stop)
                sum_mean = sum_range(means, start, stop)
                deviance += log(sum_variance / block_variance) + sum_mean**2 / sum_variance
            deviation = conditional.log_sds[block] - conditional.log_common_sd[0]
            deviance += self.block_weights[block] * (deviation / LOG_SD_SCALE) ** 2
            for k in range(conditional.log_lengths.shape[1]):
                deviance += (conditional.log_lengths[block, k] - self.log_length_mean) ** 2
            conditional.log_densities[block] = -deviance / 2

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_scores(self) -> void:
        """A centered block's sum before centering is independent of the rest, and is drawn anew."""
        means, variances = address(self.current.means[0]), address(self.current.variances[0])
        for block in range(len(self.starts) - 1):
            start, stop, shift = self.starts[block], self.starts[block + 1], 0.0
            if self.is_centered:
                sum_variance = sum_range(variances, start, stop)
                noise = sqrt(sum_variance) * self.rng.draw_normal()
                shift = (sum_range(means, start, stop) + noise) / sum_variance
            for level in range(start, stop):
                deviation = self.effects[level] - means[level] + variances[level] * shift
                self.scores[level] = deviation / sqrt(variances[level])

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_effects(self) -> void:
        means, variances = address(self.current.means[0]), address(self.current.variances[0])
        effects, alpha = address(self.effects[0]), self.rng.normal_alpha
        noise_sd = sqrt(1 - alpha * alpha)
        self.rng.fill_normal(self.scratch)
        for level in range(len(self.effects)):
            score = alpha * self.scores[level] + noise_sd * self.scratch[level]
            effects[level] = means[level] + sqrt(variances[level]) * score
        if self.is_centered:
            for block in range(len(self.starts) - 1):
                start, stop = self.starts[block], self.starts[block + 1]
                shift = sum_range(effects, start, stop) / sum_range(variances, start, stop)
                for level in range(start, stop):
                    effects[level] -= variances[level] * shift

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_block_parameters(self) -> void:
        """A Metropolis step for all the sds jointly, or else for each block's sd and lengths."""
        is_joint: bint = self.rng.draw_uniform() < 0.5
        self.propose_parameters(is_joint)
        self.compute_conditional(self.proposed)
        block_count, log_ratios = len(self.starts) - 1, self.proposed.log_densities
        for block in range(block_count):
            log_ratios[block] -= self.current.log_densities[block]
        log_ratio = self.compute_common_sd_log_ratio(self.proposed.log_common_sd[0])
        log_ratio += sum_range(address(log_ratios[0]), 0, block_count)
        is_accepted: bint = is_joint and self.rng.accept_proposal(log_ratio)
        for block in range(block_count):
            if is_accepted if is_joint else self.rng.accept_proposal(log_ratios[block]):
                self.accept_block(block)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def propose_parameters(self, is_joint: bint) -> void:
        """The step size is log-uniform, from MAX_STEP_SIZE down to that over √(level count)."""
        exponent = -self.rng.draw_uniform() / 2
        step_size = MAX_STEP_SIZE * (1.0 * len(self.effects)) ** exponent
        joint_step = step_size * self.rng.draw_normal() if is_joint else 0.0
        self.proposed.log_common_sd[0] = self.current.log_common_sd[0] + joint_step
        for block in range(len(self.starts) - 1):
            level_count: float = self.starts[block + 1] - self.starts[block]
            step_size = MAX_STEP_SIZE * level_count**exponent
            step = joint_step if is_joint else step_size * self.rng.draw_normal()
            self.proposed.log_sds[block] = self.current.log_sds[block] + step
            for k in range(self.current.log_lengths.shape[1]):
                step = 0.0 if is_joint else 2 * step_size * self.rng.draw_normal()
                self.proposed.log_lengths[block, k] = self.current.log_lengths[block, k] + step

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def accept_block(self, block: Index) -> void:
        self.current.log_common_sd[0] = self.proposed.log_common_sd[0]
        self.current.log_sds[block] = self.proposed.log_sds[block]
        for k in range(self.current.log_lengths.shape[1]):
            self.current.log_lengths[block, k] = self.proposed.log_lengths[block, k]
        for level in range(self.starts[block], self.starts[block + 1]):
            self.current.means[level] = self.proposed.means[level]
            self.current.variances[level] = self.proposed.variances[level]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_common_sd(self) -> void:
        """An independence Metropolis step, whose proposal is the likelihood of the blocks' sds."""
        block_count, weights = len(self.block_weights), address(self.block_weights[0])
        total_weight = sum_range(weights, 0, block_count)
        mean = dot(block_count, weights, address(self.current.log_sds[0])) / total_weight
        proposal = mean + LOG_SD_SCALE / sqrt(total_weight) * self.rng.draw_normal()
        if self.rng.accept_proposal(self.compute_common_sd_log_ratio(proposal)):
            self.current.log_common_sd[0] = proposal

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def compute_common_sd_log_ratio(self, proposal: float) -> float:
        """The log prior ratio of a proposed log common sd. At shape 1, the sd is half-normal."""
        current = self.current.log_common_sd[0]
        tail = (exp(2 * proposal) - exp(2 * current)) / (2 * self.sd_scale**2)
        return self.sd_shape * (proposal - current) - tail
