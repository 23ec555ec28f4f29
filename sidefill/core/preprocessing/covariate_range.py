"""The range of the observed entities' covariates, outside which a prediction extrapolates."""

from typing import NamedTuple, Self

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.preprocessing.design import Design


class CovariateRange(NamedTuple):
    low: Array  # (p,) with a margin
    high: Array  # (p,)
    variances: Array  # along each direction of the design, and last of the residual
    radius: Array  # scalar: the largest Mahalanobis distance of an observed entity
    extrapolated: Array  # indices of the fit's unobserved entities that are out of range

    @classmethod
    def from_design(
        cls, design: Design, covariates: Array, observed: Array, has_common_unit: bool
    ) -> Self:
        """Covariates with a common unit are components, whose separate ranges mean nothing."""
        training = covariates[observed]
        low, high = training.min(axis=0), training.max(axis=0)
        margin = thresholds.MAX_EXTRAPOLATION_FRACTION * (high - low) + 1e-9 * np.abs(high)
        if has_common_unit or len(low) > thresholds.MAX_RANGE_CHECKED_COVARIATES:
            margin = np.full(len(low), np.inf)
        coordinates = design.compute_features(training).coordinates[:, design.intercept :]
        variances = np.hstack([(coordinates**2).mean(axis=0), 0])
        # A small sample understates most variances. A new entity's is larger by about 1 / n.
        variances += (variances.sum() or 1.0) / len(training)
        radius = np.array(_compute_distances(design, training, variances).max())
        limits = cls(low - margin, high + margin, variances, radius, np.zeros(0, np.intp))
        unobserved = np.setdiff1d(np.arange(len(covariates)), observed)
        is_extrapolated = limits.mask_extrapolated(design, covariates[unobserved])
        return limits._replace(extrapolated=unobserved[is_extrapolated])

    def mask_extrapolated(self, design: Design, covariates: Array) -> Array:
        is_outside = ((covariates < self.low) | (covariates > self.high)).any(axis=1)
        max_distance = thresholds.MAX_RADIUS_RATIO * self.radius + 1e-6
        return is_outside | (_compute_distances(design, covariates, self.variances) > max_distance)


def _compute_distances(design: Design, covariates: Array, variances: Array) -> Array:
    features = design.compute_features(covariates)
    offsets = np.column_stack([features.coordinates[:, design.intercept :], features.residual_norm])
    return np.sqrt(offsets**2 @ (1 / variances))
