"""The fixed sample of cells and coefficients whose R-hat and ESS are reported."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.preprocessing.axis import Axis
from sidefill.core.preprocessing.model_data import ModelData

_CELL_COUNT = 70
_COEFFICIENT_COUNT = 30


class TraceSelection(NamedTuple):
    """The traced quantities' coordinates on one axis."""

    cell_entities: Array  # (cells,): indices among the observed entities
    coefficients: Array  # (coefficients, features), or entity indices if there are no covariates
    constant: Array  # (cells + coefficients,): the weight of the intercept


def select_traced_quantities(
    rng: Generator, data: ModelData
) -> tuple[TraceSelection, TraceSelection]:
    rows, columns = _sample_pairs(rng, data.observations.shape, _CELL_COUNT)
    x_features, x_constant = _get_coefficient_features(data.rows)
    z_features, z_constant = _get_coefficient_features(data.columns)
    x, z = _sample_pairs(rng, (len(x_features), len(z_features)), _COEFFICIENT_COUNT)
    ones = np.ones(len(rows))
    return (
        TraceSelection(rows, x_features[x], np.append(ones, x_constant[x])),
        TraceSelection(columns, z_features[z], np.append(ones, z_constant[z])),
    )


def _get_coefficient_features(axis: Axis) -> tuple[Array, Array]:
    if axis.design is None:
        return np.arange(len(axis.observed)), np.ones(len(axis.observed))
    features = axis.design.compute_coefficient_features()
    if axis.linear_projection is None:
        return features.coordinates, features.constant
    return features.coordinates @ axis.linear_projection, features.constant


def _sample_pairs(rng: Generator, shape: tuple[int, int], count: int) -> tuple[Array, Array]:
    size = shape[0] * shape[1]
    return np.divmod(rng.choice(size, min(size, count), replace=False), shape[1])
