"""Rank-normalized split R-hat and effective sample sizes (Vehtari and others, 2021).

Traces have the shape quantities × chains × draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from sidefill.core.arrays import Array

MIN_DRAWS = 8


class MixingDiagnostics(NamedTuple):
    """Each field has one entry per quantity."""

    rhat: Array
    bulk_ess: Array
    tail_ess: Array


def compute_diagnostics(traces: Array) -> MixingDiagnostics:
    half = traces.shape[2] // 2
    split = np.concatenate([traces[:, :, :half], traces[:, :, -half:]], axis=1)
    scores = _normalize_ranks(split)
    folded_scores = _normalize_ranks(np.abs(split - _compute_quantiles(split, [0.5])[0]))
    low, high = _compute_quantiles(traces, [0.05, 0.95])
    return MixingDiagnostics(
        rhat=np.maximum(_compute_rhat(scores), _compute_rhat(folded_scores)),
        bulk_ess=_compute_ess(scores),
        tail_ess=np.minimum(_compute_ess(split <= low), _compute_ess(split <= high)),
    )


def _compute_quantiles(traces: Array, probabilities: list[float]) -> Array:
    """Like `np.quantile` over chains and draws, whose partition is slower than numpy's sort."""
    pooled = np.sort(traces.reshape(len(traces), -1))
    fractions, positions = np.modf(np.multiply(probabilities, pooled.shape[1] - 1))
    below, above = (pooled[:, positions.astype(int) + offset] for offset in (0, 1))
    return (below + fractions * (above - below)).T[..., None, None]


def _normalize_ranks(traces: Array) -> Array:
    """Replace each draw by the normal quantile of its rank among all chains."""
    pooled = traces.reshape(len(traces), -1)
    size = pooled.shape[1]
    order = np.argsort(pooled, axis=1)
    is_increasing = np.diff(np.take_along_axis(pooled, order, axis=1), axis=1) > 0
    ranks = np.arange(size)
    doubled_ranks = 2 * ranks[None]
    if not is_increasing.all():  # ties get their mean rank
        first = np.where(np.pad(is_increasing, ((0, 0), (1, 0))), ranks, 0)
        last = np.where(np.pad(is_increasing, ((0, 0), (0, 1))), ranks, size - 1)
        doubled_ranks = np.maximum.accumulate(first, axis=1)
        doubled_ranks += np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(pooled.shape, np.float32)
    np.put_along_axis(scores, order, quantiles[doubled_ranks], axis=1)
    return scores.reshape(traces.shape)


def _compute_rhat(traces: Array) -> Array:
    draws = traces.shape[2]
    within = traces.var(axis=2, ddof=1).mean(axis=1)
    between = traces.mean(axis=2).var(axis=1, ddof=1)
    rhat = np.sqrt((draws - 1) / draws + between / np.maximum(within, 1e-12))
    return np.where(within + between > 1e-12, rhat, 1.0).astype(float)


def _compute_ess(traces: Array) -> Array:
    """Geyer's initial monotone sequence estimator. A constant trace counts as independent."""
    _, chains, draws = traces.shape
    means = traces.mean(axis=2, keepdims=True, dtype=np.float32)
    fft_length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(traces - means, fft_length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, fft_length)[:, :draws].astype(float) / draws
    within = autocovariance[:, :1] * draws / (draws - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    autocorrelation = 1 - (within - autocovariance) / np.maximum(total, 1e-12)
    autocorrelation[:, 0] = 1
    lag_count = (draws - 1) // 2 * 2
    even_lags = autocorrelation[:, 0:lag_count:2]
    pair_sums = even_lags + autocorrelation[:, 1:lag_count:2]
    is_included = np.logical_and.accumulate(pair_sums > 0, axis=1)
    is_included[:, -1] = False
    next_even_lag = even_lags[np.arange(len(even_lags)), is_included.sum(axis=1)]
    time = 2 * (np.minimum.accumulate(pair_sums, axis=1) * is_included).sum(axis=1) - 1
    time = np.maximum(time + np.maximum(next_even_lag, 0), 1 / np.log10(chains * draws))
    return chains * draws / np.where(total[:, 0] > 1e-12, time, 1.0)
