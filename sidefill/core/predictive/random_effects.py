"""Add random intercepts to a fit whose entities are determined by their covariates.

Such effects can be too small for any test, and still dominate the error in an entity's mean. Let
an entity have a mean residual r, noise of variance v in that mean, and leverage h. With random
effects of variance s², r ~ N(0, (1 − h)(v + s²)), and the part of the effect that the fit lacks is
N(wr, (1 − h)wv), where w = s² / (v + s²).

With simulated row effects of a fifth of the noise sd, this raises the coverage of row means from
58% to 88%.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array
from sidefill.core.data import Problem
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.posterior.term_draws import TermDraws
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.terms.groupings import (
    BY_ENTITY,
    NO_GROUPING,
    compute_entity_levels,
    encode_pairs,
)

_MIN_DRAWS, _MAX_DRAWS = 24, 200
_MAX_CELL_DRAWS = 5e7
_SD_GRID = np.geomspace(1e-3, 3, 120)[:, None]  # s / σ
_MIN_RESIDUAL_FRACTION = 0.05  # a floor on 1 − h, since h is a Monte Carlo estimate


def add_random_effects(
    rng: Generator, posterior: Posterior, problem: Problem, axes: list[int]
) -> Posterior:
    """The coefficients do not change. `problem` must have no weights and no censoring."""
    observations, sigma = problem.observations, float(posterior.sigma.mean())
    max_draws = np.clip(_MAX_CELL_DRAWS / len(observations), _MIN_DRAWS, _MAX_DRAWS)
    predictive = Predictive(posterior).limit_draws(max_draws)
    sums = [np.zeros((size, predictive.draw_count)) for size in observations.shape]
    for indices, cells in predictive.iterate_observations(observations):
        residuals = (observations.values[indices, None] - cells.draw_means()) / sigma
        for axis in axes:
            np.add.at(sums[axis], observations.indices[axis][indices], residuals)
    terms, unit = [], sigma / posterior.scale
    for axis in axes:
        entities, counts = np.unique(observations.indices[axis], return_counts=True)
        means, sds, ratios = _fit_effects(rng, sums[axis][entities], counts, len(posterior.sigma))
        zeros = np.zeros_like(entities)
        term = TermDraws(
            name="columns" if axis else "rows",
            parts=(NO_GROUPING, BY_ENTITY) if axis else (BY_ENTITY, NO_GROUPING),
            pairs=encode_pairs(zeros, entities) if axis else encode_pairs(entities, zeros),
            effects=unit * means[:, None],
            prior_sds=unit * sds[None],
            groups=np.zeros(1, np.intp),
            variance_ratios=ratios,
        )
        terms.append(term)
    rows = replace(posterior.rows, levels=compute_entity_levels(problem, 0))
    columns = replace(posterior.columns, levels=compute_entity_levels(problem, 1))
    return replace(posterior, rows=rows, columns=columns, terms=tuple(terms))


def _fit_effects(
    rng: Generator, residual_sums: Array, counts: Array, draw_count: int
) -> tuple[Array, Array, Array]:
    """Return the effects' means, draws of s, and the effects' variances over the mean of s²."""
    residuals, noise = residual_sums.mean(axis=1) / counts, 1 / counts
    degrees = np.maximum(1 - residual_sums.var(axis=1) / counts, _MIN_RESIDUAL_FRACTION)  # 1 − h
    total = noise + _SD_GRID**2
    # s / σ has a Rayleigh prior. One with mass near 0 would undercover, since this model is
    # selected when the residuals happen to be small.
    log_density = 2 * np.log(_SD_GRID) - _SD_GRID**2 / 2
    log_density -= (degrees * np.log(total) + residuals**2 / total).sum(axis=1, keepdims=True) / 2
    probabilities = np.exp(log_density - log_density.max()).ravel()
    probabilities /= probabilities.sum()
    weights = _SD_GRID**2 / total
    # The means use a half-normal prior, which loses less accuracy if there are no such effects.
    shrinkage = np.average(weights, axis=0, weights=probabilities / _SD_GRID.ravel())
    variances = degrees * (probabilities @ weights) * noise
    variances += probabilities @ (weights - shrinkage) ** 2 * residuals**2
    sds = rng.choice(_SD_GRID.ravel(), draw_count, p=probabilities)
    return shrinkage * residuals, sds, variances / np.mean(sds**2)
