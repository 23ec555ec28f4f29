"""Categorical columns of Y as row features, so that they inform a model of the numeric columns.

The features are weighted indicators of the levels, less their regression on the other features.
So the effects of X stay marginal over the categories.

A missing category has the features 0 and some variance. An observed row gets a feature of its own
with that variance, whose loading stands for the unknown level's effect. If there are too many such
rows, the variance is treated like that of an imputed covariate.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, find_largest
from sidefill.core.data import Observations
from sidefill.core.preprocessing.category_basis import CategoryBasis
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.design import Features
from sidefill.core.preprocessing.model_data import ModelData

_MIN_LEVEL_COUNT = 2
# Each feature is a dense column of the basis, so these bound the cost of a sweep.
_LEVEL_LIMIT_RANGE = 20, 200  # Rarer levels count as missing.
_MAX_ROW_FEATURES = 500
_MAX_ELEMENTS = 4_000_000  # rows × features, of each of those two kinds
_MAX_VARIANCE_INFLATION = 10
_EIGENVALUE_TOLERANCE = 1e-10


def add_category_features(data: ModelData, has_identity_design: bool = False) -> ModelData:
    """Extend the basis of `data.rows`, if any category varies among the observed rows.

    With `has_identity_design`, the model has no residuals and no X, so every row needs a feature.
    """
    axis, categories = data.rows, data.categories
    if categories is None:
        return data
    max_features = _MAX_ELEMENTS // axis.size
    encoder = _select_levels(categories, axis.observed, np.clip(max_features, *_LEVEL_LIMIT_RANGE))
    if not len(encoder.values):
        return data
    has_constant = data.intercept and not has_identity_design
    ones = np.ones(axis.size)
    base = axis.features or Features(np.ones((axis.size, int(has_constant))), 0 * ones, ones)
    unit = 1.0  # the RMS norm of a row's covariates, with which the categories share a prior
    if not data.standardize:
        covariates = base.coordinates[axis.observed, int(has_constant) :]
        unit = np.linalg.norm(covariates) / len(covariates) ** 0.5 or 1.0
    basis = _fit_basis(encoder, categories, data.raw_observations, base, axis.observed, unit)
    coordinates, is_missing = basis.encode_rows(base, categories)
    variance = is_missing @ _compute_level_variances(basis) + has_identity_design
    uncertain = axis.observed[variance[axis.observed] > 0]
    if len(uncertain) <= min(max_features, _MAX_ROW_FEATURES):
        row_features = np.zeros((axis.size, len(uncertain)))
        row_features[uncertain, np.arange(len(uncertain))] = np.sqrt(variance[uncertain])
        coordinates = np.hstack([coordinates, row_features])
        variance[uncertain] = 0
    elif has_identity_design:
        return data
    residual_variance = base.residual_norm**2 + variance

    rotation = _find_rotation(coordinates[axis.observed], has_constant)
    features = Features(coordinates @ rotation, np.sqrt(residual_variance), ones)
    singular_values = np.linalg.norm(features.coordinates[axis.observed], axis=0)
    projection = None if axis.design is None else rotation[: len(basis.slopes)]
    if axis.linear_projection is not None:
        projection = axis.linear_projection @ projection
    is_imputed = axis.imputation_variance is not None or variance[axis.observed].any()
    rows = replace(
        axis,
        singular_values=singular_values,
        basis=features.coordinates[axis.observed] / singular_values,
        features=features,
        imputation_variance=residual_variance[axis.observed] if is_imputed else None,
        linear_projection=projection,
    )
    basis = basis._replace(rotation=rotation[: sum(basis.slopes.shape)])
    return replace(data, rows=rows, category_basis=basis)


def _fit_basis(
    encoder: CategoryEncoder,
    categories: Observations,
    numeric: Observations,
    base: Features,
    rows: Array,
    unit: float,
) -> CategoryBasis:
    """Fit all but the rotation, to the `rows` that have `numeric` observations."""
    indicators = encoder.encode_one_hot(categories, categories.shape[0])
    fractions = _estimate_explained_fractions(encoder, indicators, numeric)
    one_hot = indicators[rows].toarray()
    counts = one_hot.sum(axis=0)
    known_counts = encoder.sum_within_columns(counts)
    frequencies = counts / known_counts
    # The mean squared norm of a column's features is the fraction of variance that it explains.
    weights = unit * np.sqrt(
        fractions / encoder.sum_within_columns(frequencies * (1 - frequencies))
    )
    targets = weights * (one_hot - frequencies) * encoder.sum_within_columns(one_hot)
    design = base.coordinates[rows]  # whose columns are orthogonal
    precisions = np.vecdot(design.T, design.T) + unit**2  # a ridge of one row
    slopes = design.T @ targets / precisions[:, None] * (len(rows) / known_counts)
    return CategoryBasis(encoder, frequencies, weights, slopes, rotation=np.zeros(0))


def _compute_level_variances(basis: CategoryBasis) -> Array:
    """All features share one prior, which irrelevant ones shrink.

    So each variance is inflated as if the level's column were the only relevant feature.
    """
    level_counts = basis.encoder.sum_within_columns(np.ones(len(basis.weights)))
    inflation = np.minimum(sum(basis.slopes.shape) / level_counts, _MAX_VARIANCE_INFLATION)
    return inflation * basis.weights**2 * basis.frequencies * (1 - basis.frequencies)


def _find_rotation(features: Array, has_constant: bool) -> Array:
    """Return R such that `features` · R has orthogonal columns, the first being any constant."""
    start = int(has_constant)
    means = features[:, start:].mean(axis=0) * start
    centered = features[:, start:] - means
    eigenvalues, eigenvectors = np.linalg.eigh(centered.T @ centered)
    directions = eigenvectors[:, eigenvalues > _EIGENVALUE_TOLERANCE * eigenvalues[-1]][:, ::-1]
    if not has_constant:
        return directions
    rotation = np.pad(directions, ((1, 0), (1, 0)))
    rotation[0] = 1, *(-means @ directions)
    return rotation


def _select_levels(categories: Observations, rows: Array, max_levels: int) -> CategoryEncoder:
    encoder = CategoryEncoder.from_observations(categories)
    counts = encoder.encode_one_hot(categories, categories.shape[0])[rows].sum(axis=0)
    is_selected = np.zeros(len(counts), bool)
    is_selected[find_largest(counts, max_levels)] = True
    is_selected &= counts >= _MIN_LEVEL_COUNT
    is_selected &= encoder.sum_within_columns(is_selected.astype(int)) > 1
    return encoder.select_levels(is_selected)


def _estimate_explained_fractions(
    encoder: CategoryEncoder, indicators: sparse.csr_array, numeric: Observations
) -> Array:
    """Return, for each level, its column's ω² in a one-way ANOVA pooled over `numeric` columns.

    It is at least its standard error under the null, so that the sampler can find a weak effect.
    """
    columns = numeric.columns
    column_counts = np.maximum(np.bincount(columns), 1)
    deviations = numeric.values - (np.bincount(columns, numeric.values) / column_counts)[columns]
    sds = np.sqrt(np.bincount(columns, deviations**2) / column_counts)
    scores = deviations / np.where(sds > 0, sds, 1)[columns]
    sums, counts = (
        (indicators.T @ sparse.csr_array((values, numeric.indices), numeric.shape)).toarray()
        for values in (scores, np.ones(len(scores)))
    )
    fractions = np.empty(len(sums))
    for levels in encoder.get_column_slices().values():
        totals = counts[levels].sum(axis=0)
        between = (sums[levels] ** 2 / counts[levels].clip(1)).sum()
        between -= (sums[levels].sum(axis=0) ** 2 / totals.clip(1)).sum()
        degrees = max(np.count_nonzero(counts[levels]) - np.count_nonzero(totals), 1)
        fractions[levels] = max(between - degrees, np.sqrt(2 * degrees)) / totals.sum()
    return fractions
