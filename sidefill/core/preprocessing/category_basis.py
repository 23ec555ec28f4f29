"""The map from a row's categories to features, which a result keeps for new rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.design import Features


class CategoryBasis(NamedTuple):
    """Maps a row's base features, from X or a kernel, and its categories to the sampler's basis."""

    encoder: CategoryEncoder
    frequencies: Array  # levels: summing to 1 within each column
    weights: Array  # levels: the multiplier of the centered indicator
    slopes: Array  # base features × levels: the regression of the weighted indicators
    rotation: Array  # (base features + levels) × basis vectors

    def extend_features(self, base: Features, categories: Observations | None) -> Features:
        """`categories` is indexed by the rows of `base`. An unknown level counts as missing."""
        coordinates, is_missing = self.encode_rows(base, categories)
        return replace(base, coordinates=coordinates @ self.rotation, missing_levels=is_missing)

    def encode_rows(self, base: Features, categories: Observations | None) -> tuple[Array, Array]:
        """Return the features before rotation, and a mask of the missing columns' levels."""
        indicators = self.encoder.encode_one_hot(categories, len(base.constant)).toarray()
        is_known = self.encoder.sum_within_columns(indicators) > 0
        residuals = self.weights * (indicators - self.frequencies) - base.coordinates @ self.slopes
        return np.hstack([base.coordinates, residuals * is_known]), ~is_known

    def mask_missing_levels(self, categories: Observations) -> Array:
        """Return rows × levels: true if the level's column is missing, or has an unknown level."""
        indicators = self.encoder.encode_one_hot(categories, categories.shape[0]).toarray()
        return self.encoder.sum_within_columns(indicators) == 0

    def compute_level_root(self, loadings: Array) -> Array:
        """Return R as draws × levels × r, from `loadings` as basis vectors × draws × r.

        For standard normal g over a column's levels, gR has the covariance of its level's effect.
        """
        effects = self.weights * np.tensordot(loadings, self.rotation[len(self.slopes) :], (0, 1))
        effects = effects - self.encoder.sum_within_columns(self.frequencies * effects)
        return (np.sqrt(self.frequencies) * effects).mT
