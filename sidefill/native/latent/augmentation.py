"""The latent value z of each interval observation: a truncated normal (Albert and Chib, 1993)."""

import cython
import numpy as np
from cython import address, cast, void
from cython.cimports import simd
from cython.cimports.libc.math import exp, log, sqrt
from cython.cimports.libc.string import memcpy
from cython.cimports.simd import INTERVAL_BLOCK_SIZE, Index, Intervals, Pointer, Vector

if not cython.compiled:
    from sidefill.native.latent.factor_prior import FactorPrior
    from sidefill.native.latent.signal import Signal
    from sidefill.native.overrelaxation import RelaxedRandom
    from sidefill.native.truncated_normal import (
        apply_truncated_cdf,
        apply_truncated_quantile,
        compute_normal_cdf,
        compute_normal_quantile,
        prepare_intervals,
    )

SIGNAL_RESCALING_FRACTION = cython.declare(cython.double, 0.5)  # of the sweeps


@cython.final
@cython.cclass
class Augmentation:
    rng: RelaxedRandom
    signal: Signal
    row_prior: FactorPrior
    column_prior: FactorPrior
    rescaling_step: float  # 0 if the signal is never rescaled
    scale: float  # of the signal: proposed, and then accepted
    alpha: float  # of z's over-relaxation, which needs its previous value
    noise: Vector  # these two cover one of the signal's batches
    block_log_ratios: Vector

    def __init__(self, signal: Signal, priors: list[FactorPrior], rescaling_step: float) -> None:
        self.row_prior, self.column_prior = priors
        self.rng, self.signal, self.rescaling_step = self.row_prior.rng, signal, rescaling_step
        self.noise = np.empty(len(signal.means))
        self.block_log_ratios = np.empty((len(self.noise) - 1) // INTERVAL_BLOCK_SIZE + 1)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample(self, term_totals: Vector, cores: Index) -> void:
        """`term_totals` is by observation, or empty if the model has no terms."""
        interval_count = len(self.signal.interval_indices)
        thread_count = simd.choose_thread_count(cores, 6e-9 * interval_count)
        self.alpha = self.rng.normal_alpha if len(self.signal.latent_values) else 0
        self.signal.load_factors()
        self.load_batch(0, term_totals, cores)
        self.scale = 1
        if self.rescaling_step and self.rng.draw_uniform() < SIGNAL_RESCALING_FRACTION:
            self.sample_scale(term_totals, thread_count)
        start: Index = 0
        while start < interval_count:
            if start != self.signal.start:
                self.load_batch(start, term_totals, cores)
            if self.alpha:
                self.rng.fill_normal(self.noise[: self.signal.count])
            else:
                self.rng.fill_uniform(self.noise[: self.signal.count])
            block_count = self.count_blocks()
            simd.parallel_for(sample_interval_block, cast(Pointer, self), block_count, thread_count)
            start += self.signal.count

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def load_batch(self, start: Index, term_totals: Vector, cores: Index) -> void:
        self.signal.compute_moments(start, True, cores)
        if len(term_totals):
            for i in range(self.signal.count):
                self.signal.means[i] += term_totals[self.signal.interval_indices[start + i]]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def count_blocks(self) -> Index:
        return (self.signal.count - 1) // INTERVAL_BLOCK_SIZE + 1

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_scale(self, term_totals: Vector, thread_count: Index) -> void:
        """A Metropolis step on the scale of the whole signal, with z integrated out.

        If the noise is fixed, the signal and z otherwise hold each other's scale nearly constant.
        The rows' factors and the main effects of both axes are rescaled.
        """
        self.scale = scale = exp(self.rescaling_step * self.rng.draw_normal())
        log_ratio: float = 0
        start: Index = 0
        while start < len(self.signal.interval_indices):
            if start:
                self.load_batch(start, term_totals, thread_count)
            count = self.count_blocks()
            simd.parallel_for(evaluate_interval_block, cast(Pointer, self), count, thread_count)
            log_ratio += simd.sum_range(address(self.block_log_ratios[0]), 0, count)
            start += self.signal.count
        log_ratio += self.row_prior.compute_prior_log_ratio(scale, scale)
        log_ratio += self.column_prior.compute_prior_log_ratio(1, scale)
        if self.rng.accept_proposal(log_ratio):
            self.row_prior.apply_scales(scale, scale)
            self.column_prior.apply_scales(1, scale)
        else:
            self.scale = 1

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def standardize_block(
        self, start: Index, scale: float, intervals: cython.pointer[Intervals]
    ) -> void:
        means = address(self.signal.means[start])
        inverse_sds = address(self.signal.inverse_sds[start])
        first = self.signal.start + start
        intervals.count = min(self.signal.count - start, INTERVAL_BLOCK_SIZE)
        if self.signal.has_single_bounds:
            for i in range(intervals.count):
                intervals.lower[i] = self.signal.single_lower_bounds[first + i]
                intervals.upper[i] = self.signal.single_upper_bounds[first + i]
        else:
            memcpy(intervals.lower, address(self.signal.lower_bounds[first]), 8 * intervals.count)
            memcpy(intervals.upper, address(self.signal.upper_bounds[first]), 8 * intervals.count)
        for i in range(intervals.count):
            intervals.lower[i] = (intervals.lower[i] - scale * means[i]) * inverse_sds[i]
            intervals.upper[i] = (intervals.upper[i] - scale * means[i]) * inverse_sds[i]
        prepare_intervals(intervals)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def evaluate_block(self, block: Index) -> void:
        """Compute the block's log likelihood ratio of `scale` to 1."""
        current = cython.declare(Intervals)
        proposed = cython.declare(Intervals)
        self.standardize_block(block * INTERVAL_BLOCK_SIZE, 1, address(current))
        self.standardize_block(block * INTERVAL_BLOCK_SIZE, self.scale, address(proposed))
        ratios = cython.declare(cython.double[INTERVAL_BLOCK_SIZE])
        log_ratio: float = 0
        ratio: float = 1
        for i in range(current.count):
            ratios[i] = max(1e-150, proposed.mass[i]) / max(1e-150, current.mass[i])
        for i in range(current.count):
            ratio *= ratios[i]
            if not 1e-100 < ratio < 1e100:  # a logarithm is taken only before an overflow
                log_ratio += log(ratio)
                ratio = 1
        self.block_log_ratios[block] = log_ratio + log(ratio)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def sample_block(self, block: Index) -> void:
        """z's normal score does not depend on the signal, so it is kept through a rescaling."""
        start, alpha, scale = block * INTERVAL_BLOCK_SIZE, self.alpha, self.scale
        means = address(self.signal.means[start])
        inverse_sds = address(self.signal.inverse_sds[start])
        noise, first_interval = address(self.noise[start]), self.signal.start + start
        z = noise
        if len(self.signal.latent_values):
            z = address(self.signal.latent_values[first_interval])
        intervals = cython.declare(Intervals)
        if alpha:  # turn the normal `noise` into over-relaxed uniforms
            self.standardize_block(start, 1, address(intervals))
            for i in range(intervals.count):
                z[i] = (z[i] - means[i]) * inverse_sds[i]
            apply_truncated_cdf(address(intervals), z)
            compute_normal_quantile(intervals.count, z, z)
            noise_sd = sqrt(1 - alpha * alpha)
            for i in range(intervals.count):
                noise[i] = alpha * z[i] + noise_sd * noise[i]
            compute_normal_cdf(intervals.count, noise, noise)
        if not alpha or scale != 1:
            self.standardize_block(start, scale, address(intervals))
        apply_truncated_quantile(address(intervals), noise)
        for i in range(intervals.count):
            z[i] = scale * means[i] + noise[i] / inverse_sds[i]
        for i in range(intervals.count):
            self.signal.values[self.signal.interval_indices[first_interval + i]] = z[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def evaluate_interval_block(augmentation: Pointer, block: Index, thread: Index) -> void:
    cast(Augmentation, augmentation).evaluate_block(block)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def sample_interval_block(augmentation: Pointer, block: Index, thread: Index) -> void:
    cast(Augmentation, augmentation).sample_block(block)
