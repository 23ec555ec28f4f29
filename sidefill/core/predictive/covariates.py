"""The covariates of one axis, and the entities that other values of them imply."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, Matrix, select_evenly_spaced
from sidefill.core.data import Observations
from sidefill.core.posterior.axis import AxisPosterior, CovariateSample
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.membership import Membership, build_membership
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.preprocessing.design import Features
from sidefill.core.preprocessing.embedding import Projection
from sidefill.core.terms.groupings import compute_new_entity_levels

_MAX_OTHER_ENTITIES = 50
_EFFECT_SIZE_DRAWS = 200


class NewEntities(NamedTuple):
    """New rows or columns, conditioned on their covariates and categories only."""

    entities: Entities
    features: Features
    is_extrapolated: Array  # outside the range of the observed entities' covariates
    is_determined: Array  # by the covariates, so that observations would change nothing
    levels: Array | None  # entities × groupings, if the fit has terms

    def get_membership(self, index: int) -> Membership | None:
        return None if self.levels is None else build_membership(self.levels[[index]])


class Covariates:
    def __init__(self, predictive: Predictive, axis: int) -> None:
        self._predictive, self._axis = predictive, axis
        self._axis_draws = axis_draws = predictive._posterior.axes[axis]
        design, support, basis = axis_draws.design, axis_draws.support, axis_draws.kernel_basis
        self.exist = design is not None
        # Similarities and sparse features act only through their principal components.
        self.are_named = self.exist and not isinstance(axis_draws.embedding, Projection)
        self.determine_entities = self.exist and not predictive.has_residuals
        self.are_nonlinear = basis is not None and basis.kernel.is_nonlinear
        self.has_added_intercept = design is not None and design.adds_intercept
        self.is_varying = np.zeros(0, bool) if design is None else design.weight > 0
        self.extrapolated_indices = support.extrapolated if support else np.zeros(0, np.intp)

    @property
    def sample(self) -> CovariateSample:
        assert self._axis_draws.sample is not None
        return self._axis_draws.sample

    def build_new_entities(
        self,
        raw: Matrix,
        jointly: bool,
        id_codes: Array,
        templates: Array,
        categories: Observations | None = None,
    ) -> NewEntities:
        """`raw` holds encoded covariates, which may have missing values or no columns.

        `id_codes` is entities × id parts. `templates` indexes a fitted entity of the same trait.
        `categories` are observations of the new rows. Those in numeric columns are ignored.
        """
        axis_draws = self._axis_draws
        values, variance = raw, None
        if axis_draws.embedding is not None:
            values, variance = axis_draws.embedding.embed_covariates(raw)
        features = axis_draws.compute_features(values, variance, jointly, categories)
        is_extrapolated = np.zeros(len(values), bool)
        if axis_draws.support is not None and axis_draws.design is not None:
            is_extrapolated = axis_draws.support.mask_extrapolated(axis_draws.design, values)
        is_determined = (features.residual_norm == 0) & self.determine_entities
        if features.missing_levels is not None:
            is_determined &= ~features.missing_levels.any(axis=1)
        levels = None
        if axis_draws.levels is not None:
            levels = compute_new_entity_levels(axis_draws.levels, id_codes, templates)
        entities = axis_draws.build_new_entities(features, levels, templates)
        return NewEntities(entities, features, is_extrapolated, is_determined, levels)

    @cached_property
    def effect_sizes(self) -> Array:
        """The linear effect of each encoded column, as a root mean square over the other axis."""
        predictive = self._predictive.limit_draws(_EFFECT_SIZE_DRAWS).on_link_scale
        axis_draws = predictive._posterior.axes[self._axis]
        assert axis_draws.design is not None
        steps = axis_draws.build_linear_entities(axis_draws.design.compute_step_features())
        others = _subsample_others(predictive.get_standardized_entities(1 - self._axis))
        means = predictive.compute_means(steps, others)
        return np.sqrt(np.square(means).mean(axis=1)) * axis_draws.design.weight

    def compute_shifts(self, columns: Array, grid: Array, sample_size: int) -> Entities:
        """Return the centered change in the factors when `columns` take each row of `grid`.

        A nonlinear effect is averaged over `sample_size` entities, as in partial dependence.
        """
        values = self.sample.values
        points = values[select_evenly_spaced(len(values), sample_size if self.are_nonlinear else 1)]
        points = np.tile(points, (len(grid), 1, 1))
        points[..., columns] = grid[:, None]
        stacked = points.reshape(-1, values.shape[1])
        features = self._axis_draws.compute_features(stacked, jointly=True)
        assert features.residual_factor is not None

        def compute_centered_means(array: Array) -> Array:
            means = array.reshape(*points.shape[:2], -1).mean(axis=1)
            return means - means.mean(axis=0)

        coordinates = compute_centered_means(features.coordinates)
        residuals = compute_centered_means(np.pad(features.residual_factor, ((0, 0), (0, 1))))
        # Along one covariate, the unidentified component is nearly of rank 1.
        left, singular_values, _ = np.linalg.svd(residuals, full_matrices=False)
        shifts = Features(coordinates, left[:, 0] * singular_values[0], np.zeros(len(grid)))
        return Entities.from_parts([self._float64_axis_draws.build_entities(shifts)])

    def build_counterfactuals(
        self, count: int, shifts: Entities, positions: Array, points: Array
    ) -> Entities:
        """Move `count` sampled entities, at evenly spaced quantiles, to each grid point.

        `positions` is sample × grid: each entity's actual value, as interpolation weights.
        """
        ranks = ((np.arange(count) + 0.5) * len(positions) / count).astype(int)
        indices = self._order_by_mean[ranks]
        entities, offsets = self._sampled_entities[indices], shifts.compute_factors()
        baseline = entities.compute_factors() - np.tensordot(positions[indices], offsets, axes=1)
        factors = np.concatenate([baseline + offsets[point] for point in points])
        copies = entities[np.tile(np.arange(count), len(points))]
        return replace(copies, factors=factors.__getitem__)

    @cached_property
    def _sampled_entities(self) -> Entities:
        return self._axis_draws.get_entities(jointly=True)[self.sample.indices]

    @cached_property
    def _float64_axis_draws(self) -> AxisPosterior:
        """Converts the loadings once, instead of once for each covariate."""
        assert self._axis_draws.loadings is not None
        return replace(self._axis_draws, loadings=self._axis_draws.loadings.astype(float))

    @cached_property
    def _order_by_mean(self) -> Array:
        entities = self._sampled_entities
        others = _subsample_others(self._predictive.get_entities(1 - self._axis))
        rows, columns = (others, entities) if self._axis else (entities, others)
        means = self._predictive.on_link_scale.compute_means(rows, columns)
        return np.argsort(means.mean(axis=1 - self._axis))


def _subsample_others(others: Entities) -> Entities:
    return others[select_evenly_spaced(len(others), _MAX_OTHER_ENTITIES)]
