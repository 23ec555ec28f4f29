"""Test whether values are missing not at random (MNAR), as below a detection limit.

The test regresses the missingness indicator on the fitted signal. Dropout, culling and dependence
on a complete column also give a nonzero slope, but the likelihood is valid under them, so each is
excluded.

Without its exclusion, dropout gave a false warning in 15 of 90 simulations, culling in 37 of 45,
and a complete column in 34 of 45.
"""

import math

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.data import Observations
from sidefill.core.predictive import Predictive

_MAX_CELLS = 400_000
_MAX_DRAWS = 100
_MAX_NEIGHBOR_COLUMNS = 200
_MAX_COMPLETE_COLUMNS = 50


def detect_mnar_direction(predictive: Predictive, observations: Observations) -> str:
    """Return "low" or "high" if missing values lie in that direction, and otherwise ""."""
    max_columns = max(math.isqrt(_MAX_CELLS), _MAX_CELLS // observations.shape[0])
    columns = observations.select_observed_entities(1, max_columns)
    rows = observations.select_observed_entities(0, _MAX_CELLS // len(columns))
    link_scale = predictive.limit_draws(_MAX_DRAWS).on_link_scale
    column_entities = link_scale.get_entities(1)[columns]
    shift = estimate_mnar_shift(
        observations.select_block(rows, columns).to_matrix(),
        link_scale.compute_means(link_scale.get_entities(0)[rows], column_entities),
        link_scale.compute_noise_variances(column_entities),
        can_transpose=not predictive.has_separate_scales or len(columns) > len(rows),
    )
    if not shift:
        return ""
    return "low" if shift < 0 else "high"


def estimate_mnar_shift(
    values: Array, signal: Array, noise_variances: Array, can_transpose: bool
) -> float:
    """Return how many sds missing cells lie above observed ones, or 0 without evidence of MNAR.

    `values` (NaN where missing) and `signal` are rows × columns, and `noise_variances` is by
    column. Cells are compared within columns and, if `can_transpose`, within rows.
    """
    is_missing = np.isnan(values)
    noise = np.broadcast_to(noise_variances, values.shape)
    interior_masks = _list_interior_masks(is_missing)
    if can_transpose:  # dropout along either axis explains the missingness along both
        interior_masks += [mask.T for mask in _list_interior_masks(is_missing.T)]
    is_interior = min(interior_masks, key=lambda mask: np.count_nonzero(mask & is_missing))
    shifts = [_test_within_columns(values, signal, noise, is_interior)]
    if can_transpose:
        shifts.append(_test_within_columns(values.T, signal.T, noise.T, is_interior.T))
    return max(shifts, key=abs)


def _test_within_columns(values: Array, signal: Array, noise: Array, is_interior: Array) -> float:
    is_missing = np.isnan(values)
    shift = _estimate_shift(is_missing, signal, noise, is_interior, thresholds.MNAR_MIN_Z)
    if not shift or _is_explained_by_complete_column(values, signal, is_interior):
        return 0.0
    has_neighbor = _mask_observed_in_neighbor(is_missing)
    retest = _estimate_shift(is_missing, signal, noise, has_neighbor, thresholds.SIGNIFICANT_Z)
    return shift if shift * retest > 0 else 0.0


def _estimate_shift(
    is_missing: Array, signal: Array, noise: Array, mask: Array, min_z: float
) -> float:
    """Return the shift among the cells in `mask`, or 0 if it is small or its z is below `min_z`."""
    indicator = _center_columns(is_missing, mask)
    signal = _center_columns(signal, mask)
    products = indicator * signal
    covariance = products.sum()
    if not covariance:
        return 0.0
    # Rows differ in their missing rates, so the standard error is clustered by row. With few rows
    # that estimate can be near 0, so the error for independent cells is its lower bound.
    leverages = (signal**2).sum(axis=1) / (signal**2).sum()
    clustered_error = np.linalg.norm(products.sum(axis=1) - leverages * covariance)
    standard_error = max(clustered_error, np.linalg.norm(products))
    value_sd = np.sqrt(np.mean(signal**2 + noise, where=mask))
    shift = float(covariance / (indicator**2).sum() / value_sd)
    is_significant = abs(covariance) > min_z * standard_error
    return shift if is_significant and abs(shift) >= thresholds.MNAR_MIN_SHIFT_SDS else 0.0


def _list_interior_masks(is_missing: Array) -> list[Array]:
    """Return masks of the cells that precede their row's dropout, for two orders of the columns.

    In the input order rows may also enter late. The other order puts the fullest columns first.
    """
    after_entry = _mask_before_last_observation(is_missing[:, ::-1])[:, ::-1]
    order = np.argsort(is_missing.sum(axis=0), kind="stable")
    by_count = _mask_before_last_observation(is_missing[:, order])[:, np.argsort(order)]
    return [_mask_before_last_observation(is_missing) & after_entry, by_count]


def _mask_before_last_observation(is_missing: Array) -> Array:
    is_observed = ~is_missing
    later_counts = np.cumsum(is_observed[:, ::-1], axis=1)[:, ::-1] - is_observed
    return later_counts > 0


def _mask_observed_in_neighbor(is_missing: Array) -> Array:
    """Mask the cells whose row is observed in the column with the most similar missingness.

    This excludes a row that was culled from a group of columns, such as one year's trials.
    """
    candidates = select_evenly_spaced(is_missing.shape[1], _MAX_NEIGHBOR_COLUMNS)
    signs = np.where(is_missing, -1, 1).astype(np.float32)
    agreement = signs.T @ signs[:, candidates]
    agreement[candidates, np.arange(len(candidates))] = -np.inf
    return ~is_missing[:, candidates[agreement.argmax(axis=1)]]


def _is_explained_by_complete_column(values: Array, signal: Array, mask: Array) -> bool:
    """Return whether missingness correlates more with a complete column than with the signal."""
    is_missing = np.isnan(values)
    is_incomplete = is_missing.any(axis=0)
    indicator = _center_columns(is_missing, mask)

    def compute_association(predictor: Array) -> float:
        centered = _center_columns(predictor, mask & is_incomplete)
        return float(abs(np.sum(indicator * centered)) / (np.linalg.norm(centered) or 1))

    signal_association = compute_association(signal)
    return any(
        compute_association(column[:, None]) > signal_association
        for column in values.T[~is_incomplete][:_MAX_COMPLETE_COLUMNS]
    )


def _center_columns(values: Array, mask: Array) -> Array:
    """Subtract each column's mean over `mask`, and return 0 outside `mask`."""
    means = (values * mask).sum(axis=0) / np.maximum(mask.sum(axis=0), 1)
    return (values - means) * mask
