"""Map the covariates of one axis from the user's units to the sampler's coordinates, and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.data import CovariateLayout

_RANK_TOLERANCE = 1e-9
_MAX_PIVOTS = 200


@dataclass(frozen=True)
class Features:
    """Entities in the sampler's coordinates. A residual is outside the observed entities' span."""

    coordinates: Array  # (entities, dimension)
    residual_norm: Array  # (entities,)
    constant: Array  # (entities,) the multiplier of Y's overall level
    residual_factor: Array | None = None  # (entities, k) L, where LLᵀ is the residuals' Gram matrix
    missing_levels: Array | None = None  # (entities, levels) true if the level's column is missing

    def __getitem__(self, selector: Array | slice) -> Features:
        arrays = {name: array[selector] for name, array in vars(self).items() if array is not None}
        return Features(**arrays)

    def prepend_constant(self, intercept: bool) -> Features:
        """Make `constant` the first coordinate, if there is an `intercept`."""
        if not intercept:
            return self
        return replace(self, coordinates=np.column_stack([self.constant, self.coordinates]))


@dataclass(frozen=True)
class Design:
    """The scaled design is [1, (x − center) · weight], without the 1 if there is no intercept."""

    center: Array  # (p,)
    weight: Array  # (p,)
    intercept: bool
    constant_weights: Array | None  # (p,) c with Xc = 1, if the covariates include a constant
    directions: Array  # (intercept + p, dimension) the scaled design's right singular vectors

    @property
    def adds_intercept(self) -> bool:
        """Whether the coefficients start with an intercept that the covariates do not include."""
        return self.intercept and self.constant_weights is None

    def compute_features(self, covariates: Array, variance: Array | None = None) -> Features:
        """The `variance` of imputed covariates adds to the residual."""
        scaled = self._scale_covariates(covariates)
        coordinates = scaled @ self.directions
        residual_norm = _compute_residual_norm((scaled**2).sum(axis=1), coordinates)
        if variance is not None:
            residual_norm = np.sqrt(residual_norm**2 + (variance * self.weight**2).sum(axis=1))
        return Features(coordinates, residual_norm, np.ones(len(covariates)))

    def compute_residual_factor(self, covariates: Array, features: Features) -> Array:
        """Compute `Features.residual_factor`. Imputation errors are independent across entities."""
        scaled, coordinates = self._scale_covariates(covariates), features.coordinates
        return factorize_residual_gram(
            lambda pivots: scaled @ scaled[pivots].T - coordinates @ coordinates[pivots].T,
            features.residual_norm,
        )

    def compute_coefficient_features(self, jointly: bool = False) -> Features:
        """Return pseudo-entities whose predictions are the coefficients in the user's units.

        Scaled, entity k is weight[k] along covariate k, plus constant[k] times the origin x = 0.
        """
        coordinates = self.weight[:, None] * self.directions[int(self.intercept) :]
        weight, constant = self.weight, np.zeros(len(coordinates))
        origin = self._scale_covariates(constant[None])[0]
        overlap = weight * origin[int(self.intercept) :]
        if self.adds_intercept:
            coordinates = np.vstack([np.zeros(coordinates.shape[1]), coordinates])
            constant = np.hstack([1.0, constant])
            weight, overlap = np.hstack([0.0, weight]), np.hstack([0.0, overlap])
        elif self.constant_weights is not None:
            constant = self.constant_weights
        coordinates = coordinates + np.outer(constant, origin @ self.directions)
        overlap = overlap + constant * (origin @ origin) / 2
        residual_norm = _compute_residual_norm(weight**2 + 2 * constant * overlap, coordinates)

        def compute_gram(pivots: Array) -> Array:
            gram = np.outer(constant, overlap[pivots]) + np.outer(overlap, constant[pivots])
            gram[pivots, np.arange(len(pivots))] += weight[pivots] ** 2
            return gram - coordinates @ coordinates[pivots].T

        factor = factorize_residual_gram(compute_gram, residual_norm) if jointly else None
        return Features(coordinates, residual_norm, constant, factor)

    def compute_step_features(self) -> Features:
        """Return a unit step along each scaled covariate, without its residual."""
        coordinates = self.directions[int(self.intercept) :]
        return Features(coordinates, np.zeros(len(coordinates)), np.zeros(len(coordinates)))

    def _scale_covariates(self, covariates: Array) -> Array:
        scaled = (covariates - self.center) * self.weight
        return np.column_stack([np.ones(len(scaled)), scaled]) if self.intercept else scaled


def decompose_design(
    covariates: Array,
    observed: Array,
    layout: CovariateLayout,
    *,
    intercept: bool,
    standardize: bool,
) -> tuple[Design, Array, Array]:
    """Return the design, with U and s of the thin SVD of its scaled `observed` entities."""
    training, width = covariates[observed], covariates.shape[1]
    center = training.mean(axis=0) if intercept else np.zeros(width)
    weight = np.ones(width)
    if standardize:
        weight = _compute_weights(covariates, observed, layout, center)
    constant_norm = np.sqrt(len(training))
    centering_error = 1e-14 * constant_norm * np.linalg.norm(center * weight)
    u, s, vt = np.linalg.svd((training - center) * weight, full_matrices=False)
    is_retained = s > max(_RANK_TOLERANCE * s[0], centering_error)
    u, s, directions = u[:, is_retained], s[is_retained], vt[is_retained].T
    if not intercept:
        return Design(center, weight, False, None, directions), u, s
    # Centered covariates are orthogonal to the constant, which becomes the first direction.
    directions = np.pad(directions, ((1, 0), (1, 0)))
    directions[0, 0] = 1
    constant_weights = None if layout.has_common_unit else _find_constant_weights(covariates)
    basis = np.column_stack([np.full(len(u), 1 / constant_norm), u])
    design = Design(center, weight, True, constant_weights, directions)
    return design, basis, np.hstack([constant_norm, s])


def _compute_residual_norm(squared_norms: Array, coordinates: Array) -> Array:
    squares = squared_norms - (coordinates**2).sum(axis=1)
    return np.sqrt(np.where(squares > 1e-12 * squared_norms, squares, 0.0))


def _compute_weights(
    covariates: Array, observed: Array, layout: CovariateLayout, center: Array
) -> Array:
    """Return 1 / (sd · √p), so that the covariates together weigh as much as the intercept."""
    variances = ((covariates[observed] - center) ** 2).mean(axis=0)
    if layout.imputation_variance is not None:
        variances = variances + layout.imputation_variance[observed].mean(axis=0)
    min_variance = (1e-12 * center) ** 2
    varying_count = max(int((variances > min_variance).sum()), 1)
    if layout.has_common_unit:
        variances[:] = variances.sum() / varying_count
    # A covariate that varies only among unobserved entities still has a prior effect.
    is_constant = variances <= min_variance
    variances[is_constant] = ((covariates[:, is_constant] - center[is_constant]) ** 2).mean(axis=0)
    sds = np.sqrt(variances) * np.sqrt(varying_count)
    return np.divide(1, sds, out=0 * sds, where=variances > min_variance)


def _find_constant_weights(covariates: Array) -> Array | None:
    """Return weights that sum a constant column, or a full set of indicators, to 1."""
    count, width = covariates.shape
    peaks = covariates[np.abs(covariates).argmax(axis=0), np.arange(width)]
    is_peak = (covariates == peaks) & (peaks != 0)
    weights = np.zeros(width)
    constants = np.flatnonzero(is_peak.all(axis=0))
    if constants.size:
        weights[constants[0]] = 1 / peaks[constants[0]]
        return weights
    indicators = np.flatnonzero((is_peak | (covariates == 0)).all(axis=0) & (peaks != 0))
    # With more indicators than entities, any design can span a constant by accident.
    if not 0 < len(indicators) <= count:
        return None
    one_hot = is_peak[:, indicators].astype(float)
    solution = np.linalg.lstsq(one_hot, np.ones(count))[0]
    if not np.allclose(one_hot @ solution, 1, rtol=0, atol=1e-9) or solution.min() < -1e-9:
        return None
    weights[indicators] = np.where(solution > 1e-9, solution, 0) / peaks[indicators]
    return weights


def factorize_residual_gram(compute_gram: Callable[[Array], Array], residual_norm: Array) -> Array:
    """Return the Nyström factor L, with LLᵀ ≈ Gram. `compute_gram` returns the pivots' columns.

    L is exact if the pivots span all residuals. The remainder is independent across entities.
    """
    nonzero = np.flatnonzero(residual_norm)
    if not len(nonzero):
        return np.zeros((len(residual_norm), 0))
    pivots = nonzero[select_evenly_spaced(len(nonzero), _MAX_PIVOTS)]
    gram = compute_gram(pivots)
    eigenvalues, vectors = np.linalg.eigh(gram[pivots])
    is_retained = eigenvalues > 1e-9 * residual_norm.max() ** 2
    factor = gram @ (vectors[:, is_retained] / np.sqrt(eigenvalues[is_retained]))
    norms = np.linalg.norm(factor, axis=1)
    return factor * (np.minimum(residual_norm, norms) / np.maximum(norms, 1e-300))[:, None]
