"""The rows, or the columns, with the basis in which their side information acts."""

from dataclasses import dataclass, replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.config import Kernel, ModelSpec
from sidefill.core.data import CovariateLayout
from sidefill.core.preprocessing.design import Design, Features, decompose_design
from sidefill.core.preprocessing.kernels import KernelBasis, KernelInputs, compute_pattern_features
from sidefill.errors import InputError

_RELATIVE_RIDGE = 1e-4  # times the design's mean squared singular value


@dataclass(frozen=True)
class Axis:
    """The features of the observed entities are basis · diag(singular_values)."""

    size: int  # the number of entities, observed or not
    observed: Array  # indices of the entities with an observation, in sampling order
    singular_values: Array  # (dimension,)
    basis: Array | None = None  # (observed, dimension), orthonormal. None is the identity
    design: Design | None = None
    features: Features | None = None  # of all entities
    imputation_variance: Array | None = None  # (observed,) from missing covariates
    kernel_basis: KernelBasis | None = None  # set if `basis` is a kernel's
    linear_projection: Array | None = None  # maps its loadings to the nearest linear ones

    @classmethod
    def create_identity(cls, size: int, observed: Array) -> Axis:
        return cls(size, observed, np.ones(len(observed)))

    @property
    def dimension(self) -> int:
        return len(self.singular_values)

    @property
    def unobserved(self) -> Array:
        return np.delete(np.arange(self.size), self.observed)

    def build_kernel_inputs(
        self, covariates: Array | None, layout: CovariateLayout, intercept: bool
    ) -> KernelInputs:
        """Return the inputs of all entities. The axis must be linear."""
        if covariates is None or self.features is None:
            return KernelInputs.create_empty(self.size)
        variance = layout.imputation_variance
        return KernelInputs.from_features(covariates, variance, self.features, intercept)

    def expand_coordinates(self, coordinates: Array) -> Array:
        return coordinates if self.basis is None else self.basis @ coordinates

    def project_onto_basis(self, values: Array) -> Array:
        return values if self.basis is None else self.basis.T @ values


def build_linear_axis(
    name: str,
    covariates: Array | None,
    layout: CovariateLayout,
    size: int,
    observed: Array,
    spec: ModelSpec,
) -> Axis:
    if covariates is None:
        return Axis.create_identity(size, observed)
    design, basis, singular_values = decompose_design(
        covariates, observed, layout, intercept=spec.intercept, standardize=spec.standardize
    )
    if not len(singular_values):
        raise InputError(
            f"{name} is 0 wherever y is observed. Omit {name}, or set intercept to true.",
            code="zero_covariates",
        )
    features = design.compute_features(covariates, layout.imputation_variance)
    variance = _compute_imputation_variance(features, observed, layout)
    return Axis(size, observed, singular_values, basis, design, features, variance)


def build_kernel_axis(
    linear: Axis,
    kernel: Kernel,
    covariates: Array | None,
    layout: CovariateLayout,
    cells: tuple[Array, Array],
    intercept: bool,
) -> Axis:
    """`cells` index each observation among the observed entities of this axis, then the other."""
    observed = linear.observed
    inputs = linear.build_kernel_inputs(covariates, layout, intercept)
    pattern = np.zeros((len(observed), 0))
    if kernel.has_pattern:
        pattern = compute_pattern_features(*cells)
    kernel_basis, features = KernelBasis.from_inputs(kernel, inputs, observed, pattern, intercept)
    if not kernel_basis.directions.size:
        return linear
    features = features.prepend_constant(intercept)
    basis = features.coordinates[observed]
    singular_values = np.sqrt(np.vecdot(basis.T, basis.T))
    basis /= singular_values
    projection = None
    if linear.basis is not None:
        # (XᵀX + ridge)⁻¹Xᵀ in the design's coordinates, with no ridge on the constant.
        penalty = _RELATIVE_RIDGE * np.sum(inputs.linear[observed] ** 2) / linear.dimension
        ridge = np.full(linear.dimension, penalty)
        ridge[: int(intercept)] = 0
        inverse = linear.singular_values / (linear.singular_values**2 + ridge)
        projection = inverse[:, None] * (linear.basis.T @ basis) * singular_values
    return replace(
        linear,
        singular_values=singular_values,
        basis=basis,
        features=features,
        imputation_variance=_compute_imputation_variance(features, observed, layout),
        kernel_basis=kernel_basis,
        linear_projection=projection,
    )


def _compute_imputation_variance(
    features: Features, observed: Array, layout: CovariateLayout
) -> Array | None:
    return None if layout.imputation_variance is None else features.residual_norm[observed] ** 2
