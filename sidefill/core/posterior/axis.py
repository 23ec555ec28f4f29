"""Posterior draws of the row factors, or of the column factors.

An entity with features f has the factors f · loadings, plus a residual if the model has one.
Coefficients and new rows are entities too. The component that the data do not identify comes from
the prior. For marginal summaries all entities share one stored draw of it. Entities requested
`jointly` get independent draws, as contrasts and rankings need.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.families.interface import Family
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.membership import build_membership, scale_membership
from sidefill.core.posterior.prior_draws import create_level_sampler, create_prior_sampler
from sidefill.core.posterior.quantization import FactorArray
from sidefill.core.preprocessing.category_basis import CategoryBasis
from sidefill.core.preprocessing.covariate_range import CovariateRange
from sidefill.core.preprocessing.design import Design, Features
from sidefill.core.preprocessing.embedding import Embedding, Projection
from sidefill.core.preprocessing.kernels import KernelBasis, KernelInputs
from sidefill.core.preprocessing.model_data import ModelData

_FITTED_LEVEL_STREAM = 2  # Unobserved entities use stream 0, and new ones stream 1.
_MIN_SCALE_COUNT = 3  # of observations. With fewer, the t interval would be practically unbounded.


class CovariateSample(NamedTuple):
    """An evenly spaced sample of the observed entities."""

    indices: Array
    values: Array  # sample × embedded covariates


class LinkScales(NamedTuple):
    """The location and scale of separately scaled columns. Unobserved columns have family 0."""

    family: Array  # columns: the index into `Links.families`
    center: Array  # families
    sd: Array  # families
    noise_inflation: Array | None = None  # families: multiplies the noise variance

    @classmethod
    def from_data(cls, data: ModelData, predictor_count: int = 0) -> Self | None:
        """`predictor_count` is the number of slopes that a column's values also have to give."""
        if data.links.family_indices is None:
            return None
        links, center, sd = data.links, data.standardized.center, data.standardized.scale
        indices = links.get_family_indices(data.columns.observed)
        counts = np.bincount(indices, data.observations.entity_counts[1], len(sd))
        inflation = _compute_noise_inflation(links.families, counts, predictor_count)
        return cls(data.links.family_indices, center, sd, inflation)

    def append_scale(self, family: Family, center: float, sd: float, count: int) -> Self:
        """`center` and `sd` are those of `count` values."""
        inflation = np.ones(len(self.sd)) if self.noise_inflation is None else self.noise_inflation
        added_inflation = _compute_noise_inflation([family], np.array([count]))
        return self._replace(
            center=np.append(self.center, center),
            sd=np.append(self.sd, sd),
            noise_inflation=np.append(inflation, added_inflation),
        )

    def get_sd_inflations(self, columns: Array) -> Array:
        """Return the multiplier of each column's noise sd."""
        if self.noise_inflation is None:
            return np.ones(len(columns))
        return np.sqrt(self.noise_inflation[self.family[columns]])

    def apply_to(self, entities: Entities, family: Array) -> Entities:
        sd, membership = self.sd[family], entities.membership
        inflation = 1 if self.noise_inflation is None else self.noise_inflation[family]
        return Entities(
            factors=lambda indices: entities.factors(indices) * sd[indices, None, None],
            constant=entities.constant,
            noise=entities.noise * sd**2 * inflation,
            center=self.center[family],
            family=family,
            membership=None if membership is None else scale_membership(membership, sd),
        )


def _compute_noise_inflation(
    families: Sequence[Family], counts: Array, predictor_count: int = 0
) -> Array:
    """Widen a normal 95% interval to the t interval for a new value, for each continuous family.

    The samplers treat a center and a scale as known, although a few values may have given them.
    """
    n = np.maximum(counts, _MIN_SCALE_COUNT)
    degrees = np.maximum(n - predictor_count, _MIN_SCALE_COUNT) - 1
    inflation = (special.stdtrit(degrees, 0.975) / special.ndtri(0.975)) ** 2 * (1 + 1 / n)
    is_continuous = np.array([not family.is_discrete for family in families])
    return np.where(is_continuous & (counts > 0), inflation, 1)


@dataclass(frozen=True)
class AxisPosterior:
    """An axis of draws has length 1 if all draws are equal. r is the number of factors."""

    design: Design | None = None  # if the axis has covariates
    features: Features | None = None  # of every entity, if they determine its factors
    loadings: Array | None = None  # (features + 1) × draws × r. The last is for the null space
    factors: FactorArray | None = None  # entities × draws × r, unless `features` determine them
    residual_draws: Array | None = None  # draws × r: the residual of a new entity
    noise: Array | None = None  # entities: the multiplier of the noise variance
    scales: LinkScales | None = None
    kernel_basis: KernelBasis | None = None
    category_basis: CategoryBasis | None = None  # if Y's categories are features of the rows
    linear_projection: Array | None = None  # design's features × features, if the two differ
    embedding: Embedding | None = None  # maps raw covariates to the design's
    support: CovariateRange | None = None
    # For standard normal g, g · root is a prior draw of the last loading, or of a residual.
    null_space_root: Array | None = None  # draws × k × r
    residual_root: Array | None = None  # draws × k × r
    sample: CovariateSample | None = None
    levels: Array | None = None  # entities × groupings, if the fit has terms
    context_noise: Array | None = None  # entities: added to `noise` if the context is unknown
    cell_noise: Array | None = None  # rows × families, if the noise variance is not separable
    level_scales: Array | None = None  # rows × levels: multiplies a missing category's effect
    axis: int = 0  # 1 for the columns. It seeds the prior draws

    def get_entities(self, jointly: bool = False) -> Entities:
        entities = replace(self._get_unscaled_entities(jointly), cell_noise=self.cell_noise)
        if self.level_scales is not None:
            root = self.compute_level_root()
            entities = entities.add_factors(
                create_level_sampler(self.level_scales, root, _FITTED_LEVEL_STREAM, is_joint=True)
            )
        if self.context_noise is not None:
            entities = replace(entities, noise=entities.noise + self.context_noise)
        if self.levels is not None:
            entities = replace(entities, membership=build_membership(self.levels))
        if self.scales is not None:
            entities = self.scales.apply_to(entities, self.scales.family)
        return entities

    def _get_unscaled_entities(self, jointly: bool) -> Entities:
        """Without `features`, the draws in `factors` are already joint."""
        features, factors = self.features, self.factors
        is_unidentified = features is not None and features.residual_norm.any()
        needs_prior_draws = jointly and is_unidentified and self.null_space_root is not None
        if factors is None:
            assert features is not None
            return self.build_entities(
                features if needs_prior_draws else replace(features, residual_factor=None)
            )
        entities = Entities.from_array(factors)
        if self.noise is not None:
            entities = replace(entities, noise=self.noise)
        if features is None or not needs_prior_draws:
            return entities
        indices = np.arange(len(factors)) + len(factors) * (features.residual_norm > 0)
        return entities.concatenate_with(self.build_entities(features))[indices]

    def compute_features(
        self,
        values: Array,
        imputation_variance: Array | None = None,
        jointly: bool = False,
        categories: Observations | None = None,
    ) -> Features:
        """`values` are embedded covariates, with no columns if the axis has no design."""
        features = self._compute_base_features(values, imputation_variance, jointly)
        if self.category_basis is None:
            return features
        return self.category_basis.extend_features(features, categories)

    def _compute_base_features(
        self, values: Array, imputation_variance: Array | None, jointly: bool
    ) -> Features:
        assert self.loadings is not None
        count = len(values)
        if self.design is not None:
            intercept = self.design.intercept
            features = self.design.compute_features(values, imputation_variance)
            factor = self.design.compute_residual_factor(values, features) if jointly else None
            inputs = KernelInputs.from_features(values, imputation_variance, features, intercept)
        else:
            kernel_rank = self.kernel_basis.directions.shape[1] if self.kernel_basis else 0
            basis = self.category_basis
            intercept = (len(basis.slopes) if basis else len(self.loadings) - 1) > kernel_rank
            # Without residuals the design is the identity, and a new entity is a new direction.
            residual_norm = np.full(count, float(self.residual_draws is None))
            features = Features(np.ones((count, int(intercept))), residual_norm, np.ones(count))
            factor = np.zeros((count, 0)) if jointly else None
            inputs = KernelInputs.create_empty(count)
        if self.kernel_basis is None:
            return replace(features, residual_factor=factor)
        return self.kernel_basis.compute_features(inputs, factor).prepend_constant(intercept)

    def build_entities(
        self, features: Features, with_residual: bool = False, stream: int = 0
    ) -> Entities:
        """The draws are joint if `features` has a `residual_factor`, and independent by stream."""
        assert self.loadings is not None
        loadings = self.loadings.astype(float, copy=False)
        draw_prior = None
        if features.residual_factor is not None and self.null_space_root is not None:
            residual_root = self.residual_root if with_residual else None
            seed = self.axis, stream
            draw_prior = create_prior_sampler(features, self.null_space_root, residual_root, seed)

        def compute_factors(indices: Array) -> Array:
            coordinates = features.coordinates[indices]
            if draw_prior is not None:
                return np.tensordot(coordinates, loadings[:-1], axes=1) + draw_prior(indices)
            weights = np.column_stack([coordinates, features.residual_norm[indices]])
            factors = np.tensordot(weights, loadings, axes=1)
            if with_residual and self.residual_draws is not None:
                return factors + self.residual_draws
            return factors

        entities = Entities.from_factors(compute_factors, features.constant)
        if features.missing_levels is None or not features.missing_levels.any():
            return entities
        root, is_joint = self.compute_level_root(), features.residual_factor is not None
        return entities.add_factors(
            create_level_sampler(features.missing_levels, root, stream, is_joint)
        )

    def compute_level_root(self) -> Array:
        assert self.category_basis is not None and self.loadings is not None
        assert self.null_space_root is not None
        root = self.category_basis.compute_level_root(self.loadings[:-1])
        # The loadings of a transposed bilinear fit are constant, but the levels need every draw.
        return np.broadcast_to(root, (len(self.null_space_root), *root.shape[1:]))

    def build_expected_entities(self, features: Features) -> Entities:
        """Omit the residual and the unidentified component, whose expectations are 0."""
        zeros = np.zeros_like(features.residual_norm)
        return self.build_entities(Features(features.coordinates, zeros, features.constant))

    def build_new_entities(
        self, features: Features, levels: Array | None, templates: Array
    ) -> Entities:
        entities = self.build_entities(features, with_residual=True, stream=1)
        if self.context_noise is not None:
            entities = replace(entities, noise=entities.noise + self.context_noise.mean())
        if levels is not None:
            entities = replace(entities, membership=build_membership(levels))
        return self.apply_scales(entities, templates)

    def apply_scales(self, entities: Entities, templates: Array) -> Entities:
        """Each entity takes the scale of the fitted one at `templates`, or family 0 for −1."""
        if self.scales is None:
            return entities
        return self.scales.apply_to(entities, np.hstack([self.scales.family, 0])[templates])

    def build_linear_entities(self, features: Features) -> Entities:
        """`features` are in the design's coordinates. Under a kernel this is a linear summary."""
        if self.linear_projection is None:
            return self.build_entities(features)
        weight = self.kernel_basis.linear_weight if self.kernel_basis else 1.0
        factor = features.residual_factor
        projection = Features(
            coordinates=features.coordinates @ self.linear_projection,
            residual_norm=features.residual_norm * weight,
            constant=features.constant,
            residual_factor=None if factor is None else factor * weight,
        )
        return self.build_entities(projection)

    def get_coefficients(self, jointly: bool = False) -> Entities:
        """Return the entities whose signal is the coefficients of the raw covariates."""
        if self.design is None:
            return self.get_entities(jointly)
        entities = self.build_linear_entities(self.design.compute_coefficient_features(jointly))
        if not isinstance(self.embedding, Projection):
            return entities
        matrix, intercept_count = self.embedding.matrix, int(self.design.adds_intercept)
        factors = entities[intercept_count:].compute_factors()
        slopes = Entities.from_factors(
            lambda indices: np.tensordot(matrix[indices], factors, axes=1), np.zeros(len(matrix))
        )
        return entities[:intercept_count].concatenate_with(slopes)

    def thin_draws(self, step: int, start: int = 0) -> AxisPosterior:
        def thin_array(array: Array | None, axis: int) -> Array | None:
            return None if array is None else array.swapaxes(0, axis)[start::step].swapaxes(0, axis)

        return replace(
            self,
            loadings=thin_array(self.loadings, 1),
            factors=None if self.factors is None else self.factors[:, start::step],
            residual_draws=thin_array(self.residual_draws, 0),
            null_space_root=thin_array(self.null_space_root, 0),
            residual_root=thin_array(self.residual_root, 0),
        )
