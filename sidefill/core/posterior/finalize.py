"""Add to a posterior what queries need and pilot runs do not."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.data import Problem
from sidefill.core.posterior.axis import AxisPosterior, CovariateSample
from sidefill.core.posterior.missing_levels import add_level_variance
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.preprocessing.axis import Axis
from sidefill.core.preprocessing.covariate_range import CovariateRange
from sidefill.core.preprocessing.embedding import Embedding
from sidefill.core.preprocessing.model_data import ModelData

_SAMPLE_SIZE = 200
_SAMPLE_SIZE_WITH_ID_PARTS = 2000  # so that each site is in the sample
_MAX_SAMPLE_ELEMENTS = 1_000_000


def finalize_posterior(
    posterior: Posterior, problem: Problem, data: ModelData, embeddings: list[Embedding | None]
) -> Posterior:
    axes = []
    for index, axis in enumerate(data.axes):
        category_basis = None if index else data.category_basis
        axis_draws = replace(posterior.axes[index], axis=index, category_basis=category_basis)
        values, layout = (problem.x, problem.z)[index], problem.layouts[index]
        if values is None:
            values = np.zeros((axis.size, 0))
        elif axis.design is not None:
            size = _SAMPLE_SIZE_WITH_ID_PARTS if problem.id_parts[index] else _SAMPLE_SIZE
            size = int(np.clip(_MAX_SAMPLE_ELEMENTS / values.shape[1], 2, size))
            indices = axis.observed[select_evenly_spaced(len(axis.observed), size)]
            support = CovariateRange.from_design(
                axis.design, values, axis.observed, layout.has_common_unit
            )
            sample, embedding = CovariateSample(indices, values[indices]), embeddings[index]
            axis_draws = replace(axis_draws, embedding=embedding, support=support, sample=sample)
        if not posterior.mixture:
            variance = layout.imputation_variance
            axis_draws = _redraw_unobserved(axis_draws, axis, values, variance, data)
        axes.append(axis_draws)
    posterior = replace(posterior, rows=axes[0], columns=axes[1])
    if data.category_basis is None or data.categories is None:
        return posterior
    return add_level_variance(posterior, data.categories, data.raw_observations)


def _redraw_unobserved(
    axis_draws: AxisPosterior, axis: Axis, values: Array, variance: Array | None, data: ModelData
) -> AxisPosterior:
    """Give joint prior draws to the unobserved entities, which share one draw until now."""
    unobserved = axis.unobserved
    if not len(unobserved):
        return axis_draws
    variance = None if variance is None else variance[unobserved]
    categories = None
    if axis_draws.category_basis and data.categories:
        categories = data.categories.select_block(unobserved, np.arange(data.columns.size))
    features = axis_draws.compute_features(values[unobserved], variance, True, categories)
    assert features.residual_factor is not None
    if axis_draws.features is not None:
        factor = np.zeros((axis.size, features.residual_factor.shape[1]))
        factor[unobserved] = features.residual_factor
        return replace(axis_draws, features=replace(axis_draws.features, residual_factor=factor))
    assert isinstance(axis_draws.factors, np.ndarray)
    entities = axis_draws.build_entities(features, with_residual=True)
    for indices, factors in entities.iterate_factors():
        axis_draws.factors[unobserved[indices]] = factors
    return axis_draws
