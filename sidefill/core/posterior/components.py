"""A mixture's components, and draws of rows under them.

A row of component k has values N(μₖ, Pₖ⁻¹), and categories with that component's probabilities.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array
from sidefill.native.loader import load_extension

COMPONENT_COUNT = 32  # as in native/simd/assignment.h


class Components(NamedTuple):
    log_weights: Array  # with ½ log |Pₖ| added
    means: Array  # components × dim
    precisions: Array  # components × dim × dim
    level_probabilities: Array  # components × the levels of all categorical columns


class RowDraws(NamedTuple):
    """`means` and `variances` are conditional on the row's component and its other values.

    For a missing value, the row's other missing values are integrated out.
    """

    probabilities: Array  # rows × components
    labels: Array
    values: Array  # with the missing values drawn
    means: Array
    variances: Array

    def inflate_values(self, cells: Any, inflations: Array) -> Array:
        """Return the values at the index `cells`, with their deviations multiplied."""
        means = self.means[cells]
        return means + inflations * (self.values[cells] - means)


def draw_rows(
    components: Components,
    values: Array,
    indicators: sparse.csr_array,
    uniforms: Array,
    normals: Array,
) -> RowDraws:
    """Draw each row's component with its missing values integrated out, and then those values.

    `uniforms` has an entry for each row, and `normals` one for each NaN in `values`.
    """
    means = np.array(components.means, float, order="C")
    precisions = np.array(components.precisions, float, order="C")
    row_count, dim = values.shape
    # The extension checks no bounds, and `components` may come from a file.
    if means.shape != (COMPONENT_COUNT, dim) or precisions.shape != (COMPONENT_COUNT, dim, dim):
        raise ValueError(f"Expected {COMPONENT_COUNT} components of dimension {dim}.")
    probabilities = np.empty((row_count, COMPONENT_COUNT), np.float32)
    log_levels = np.log(components.level_probabilities.T.astype(float))
    probabilities[:] = components.log_weights + indicators @ log_levels  # exponentiated in place
    labels, values = np.empty(row_count, np.int32), values.copy()
    rows = load_extension().Rows(means, precisions, values, labels, probabilities)
    moments = rows.sample_with_moments(np.array(uniforms), np.array(normals))
    return RowDraws(probabilities, labels, values, *moments)


def draw_levels(probabilities: Array, uniforms: Array) -> Array:
    return (probabilities.cumsum(axis=1)[:, :-1] < uniforms[:, None]).sum(axis=1)
