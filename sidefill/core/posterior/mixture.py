"""What a mixture's posterior holds besides its factors, which are the cells' conditional means."""

from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import EXACT, Observations
from sidefill.core.families import truncated_normal
from sidefill.core.families.links import Links
from sidefill.core.posterior.clusters import ClusterDraws
from sidefill.core.posterior.components import Components
from sidefill.core.preprocessing.category_encoder import CategoryEncoder

_NOISE_QUANTILE = 0.15
_BOUNDARY_OFFSET = 0.1  # in column sds


class MixtureDraws(NamedTuple):
    components: Components  # a subsample of the draws, for new rows
    columns: Array  # Y's index of each leading column of z. Covariates and contrasts follow them
    feature_scales: Array  # covariate columns of z: their multipliers
    encoder: CategoryEncoder
    level_probabilities: Array  # rows × levels
    missing_cells: Array  # flat indices into Y
    imputations: Array  # missing cells × draws: standardized z, or a category's code
    clusters: tuple[ClusterDraws, ...] = ()  # in the same draws as `components`
    is_tilted: bool = False  # `imputations` keep some products of columns. It is not stored.


def initialize_latent_values(
    links: Links, observations: Observations, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return a point in each standardized interval, and a mask of the points to be sampled.

    A boundary mass is fixed just past its boundary, where a narrow component can fit it.
    """
    is_discrete = np.array([len(family.discrete_values) > 0 for family in links.families])
    is_sampled = is_discrete[links.get_family_indices(observations.columns)]
    is_sampled = (low < high) & (is_sampled | (observations.relations != EXACT))
    boundary_points = np.where(np.isinf(low), high - _BOUNDARY_OFFSET, low + _BOUNDARY_OFFSET)
    points = np.where(low == high, low, boundary_points)
    points[is_sampled] = truncated_normal.compute_moments(low[is_sampled], high[is_sampled])[0]
    return points, is_sampled


def equalize_noise(means: Array, variances: Array, normals: Array) -> tuple[Array, Array]:
    """Give each cell one noise variance, and move each draw's excess variance into the signal.

    The arguments are cells × draws. Return the signal's draws and the variances.
    """
    noise = np.quantile(variances, _NOISE_QUANTILE, axis=1)
    excess = np.sqrt(np.maximum(variances - noise[:, None], 0)) * normals
    return means + excess - excess.mean(axis=1, keepdims=True), noise
