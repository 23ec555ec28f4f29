"""A kernel ridge regression of each categorical column on the rest of its row.

With few rows per component, the mixture predicts categories only roughly. The two predictors make
different errors, so their probabilities are averaged.

On seven real frames, that lowers the Brier score by 4% on average, with a range from 29% lower to
12% higher.
"""

import numpy as np
from scipy import linalg, special

from sidefill.core.arrays import Array
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.kernels import compute_squared_distances

_MAX_WORK = 2e10  # categorical columns × rows³, beyond which the mixture has enough rows
_MIN_ROWS = 20
_RIDGE = 0.2
_COVARIANCE_JITTER = 0.02
_INVERSE_TEMPERATURES = np.geomspace(0.5, 30, 24)


def blend_kernel_ridge(
    values: Array,
    is_missing: Array,
    indicators: Array,
    probabilities: Array,
    encoder: CategoryEncoder,
) -> Array:
    """Average the mixture's `probabilities`, which are rows × levels, with the regressions'.

    The imputations in `values` depend on their row's categories. They would leak the observed
    categories and make the probabilities too sharp, so they are imputed again from numbers alone.
    """
    if not 0 < len(encoder.starts) * float(len(values)) ** 3 <= _MAX_WORK:
        return probabilities
    is_observed = encoder.sum_within_columns(indicators) > 0
    categories = np.where(is_observed, indicators, probabilities.mean(axis=0))
    features = np.hstack([_impute_from_numbers(values, is_missing), categories])
    all_distances = compute_squared_distances(features, features)
    blended = probabilities.copy()
    for levels in encoder.get_column_slices().values():
        column, is_training = categories[:, levels], is_observed[:, levels.start]
        distances = np.maximum(all_distances - compute_squared_distances(column, column), 0)
        if is_training.sum() >= _MIN_ROWS and distances.mean() > 1e-9:
            kernel = np.exp(-np.sqrt(distances[:, is_training] / distances.mean()))
            predicted = _predict_probabilities(kernel, is_training, indicators[is_training, levels])
            blended[:, levels] = (probabilities[:, levels] + predicted) / 2
    return blended


def _impute_from_numbers(values: Array, is_missing: Array) -> Array:
    """Under one normal with precision P, the centered missing values m are −P_mm⁻¹ P_mo z_o."""
    values = values - values.mean(axis=0)
    covariance = values.T @ values / len(values) + _COVARIANCE_JITTER * np.eye(values.shape[1])
    precision = np.linalg.inv(covariance)
    for row in np.flatnonzero(is_missing.any(axis=1)):
        missing = is_missing[row]
        gradient = precision[missing] @ values[row]
        values[row, missing] -= np.linalg.solve(precision[np.ix_(missing, missing)], gradient)
    return values


def _predict_probabilities(kernel: Array, is_training: Array, targets: Array) -> Array:
    """Training rows get leave-one-out predictions, which also set the softmax's temperature."""
    lower = linalg.cholesky(kernel[is_training] + _RIDGE * np.eye(len(targets)), lower=True)
    inverse = linalg.lapack.dtrtri(lower, lower=True)[0]
    weights = inverse.T @ (inverse @ (targets - targets.mean(axis=0)))
    scores = targets.mean(axis=0) + kernel @ weights
    scores[is_training] = loo_scores = targets - weights / np.vecdot(inverse.T, inverse.T)[:, None]
    log_likelihoods = [
        np.sum(targets * special.log_softmax(beta * loo_scores, axis=1))
        for beta in _INVERSE_TEMPERATURES
    ]
    return special.softmax(_INVERSE_TEMPERATURES[np.argmax(log_likelihoods)] * scores, axis=1)
