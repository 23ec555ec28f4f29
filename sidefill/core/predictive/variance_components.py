"""The variance decomposition of Y on the link scale, and the heritability of the row means.

Let the factors U and V have means ū and v̄, and covariances A and B, over the entities. The
signal's variance is v̄ᵀAv̄ among rows, ūᵀBū among columns, and tr AB in their interaction.

An id part acts through the factors as well as through its term. So with terms or id parts, the
variances come from an analysis of variance of each draw of a sample of the signal.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.data import Observations
from sidefill.core.posterior.axis import AxisPosterior
from sidefill.core.posterior.term_draws import TermDraws
from sidefill.core.predictive.future import FutureSeason
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.terms.groupings import BY_ENTITY

IdPartLevels = tuple[dict[str, Array], dict[str, Array]]
"""For the rows and for the columns: maps the name of an id part to each entity's level."""

TermsByComponent = dict[str, dict[str, Array]]
"""Maps a component's name to the draws of the terms within it, by name."""

RESIDUAL_TERM = "residual"

_MAX_CELLS, _MAX_CONTEXTS = 20_000, 2000
_HERITABILITY_DRAWS, _HERITABILITY_ROWS = 400, 2000
_MAX_DRAWS, _MAX_ENTITIES = 200, 2000
_COMPONENT_NAMES = ("rows", "columns", "interaction", "noise", "covariates")


class _Moments(NamedTuple):
    mean: Array  # draws × r
    covariance: Array  # draws × r × r

    @classmethod
    def from_factors(cls, factors: Array) -> Self:
        mean = factors.mean(axis=0)
        deviations = (factors - mean).transpose(1, 0, 2)
        return cls(mean, deviations.mT @ deviations / len(factors))


def draw_variance_fractions(
    predictive: Predictive, observations: Observations, id_parts: IdPartLevels
) -> tuple[dict[str, Array], TermsByComponent]:
    """Draw the fraction of the variance in each of `_COMPONENT_NAMES`, and in each term.

    The first four components sum to 1. In every draw, a component's terms sum to at most it.
    """
    predictive = predictive.limit_draws(_MAX_DRAWS)
    posterior = predictive._posterior
    context_terms = [
        (term, term.key.noise)
        for term in posterior.terms
        if term.key and term.key.noise.any() and observations.context is not None
    ]
    residual_variance = (posterior.sigma / posterior.scale) ** 2
    moments, sample_moments, residual_moments = [], [], []
    for axis in (0, 1):
        axis_draws = replace(posterior.axes[axis], scales=None)
        indices = observations.select_observed_entities(axis, _MAX_ENTITIES)
        entities = axis_draws.get_entities()[indices]
        # A column's noise factor includes its context terms, which are drawn separately below.
        context_noise = sum(noise[indices] for _, noise in context_terms) if axis else 0
        residual_variance = residual_variance * np.mean(entities.noise - context_noise)
        moments.append(_Moments.from_factors(entities.compute_factors()))
        sample, residual = _partial_out_covariates(axis_draws, moments[axis])
        sample_moments.append(sample)
        residual_moments.append(residual)
    variances = _decompose_variance(*moments)
    sample_variance = np.maximum(_decompose_variance(*sample_moments).sum(axis=0), 1e-300)
    unexplained = _decompose_variance(*residual_moments).sum(axis=0) / sample_variance
    explained = np.clip(1 - unexplained, 0, 1) * variances.sum(axis=0)
    terms: TermsByComponent = {}
    if posterior.terms or any(id_parts):
        variances, terms = _draw_signal_variances(predictive, observations, id_parts)
    noise_terms = {RESIDUAL_TERM: residual_variance}
    for term, _ in context_terms:
        variance = _draw_context_variance(predictive, term, observations)
        noise_terms[term.name] = noise_terms.get(term.name, 0) + variance
    if context_terms:
        terms["noise"] = noise_terms
    signal, noise = variances.sum(axis=0), np.sum([*noise_terms.values()], axis=0)
    total = signal + noise
    fractions = np.array([*variances, noise, np.minimum(explained, signal)]) / total
    return dict(zip(_COMPONENT_NAMES, fractions, strict=True)), {
        component: {name: variance / total for name, variance in members.items()}
        for component, members in terms.items()
    }


def _decompose_variance(rows: _Moments, columns: _Moments) -> Array:
    among_rows = np.vecdot(columns.mean, np.matvec(rows.covariance, columns.mean))
    among_columns = np.vecdot(rows.mean, np.matvec(columns.covariance, rows.mean))
    interaction = (rows.covariance * columns.covariance).sum(axis=(1, 2))
    return np.maximum([among_rows, among_columns, interaction], 0)


def _partial_out_covariates(
    axis_draws: AxisPosterior, moments: _Moments
) -> tuple[_Moments, _Moments]:
    """Return the moments of the sampled entities, as fitted and with equal covariates."""
    if axis_draws.design is None:
        return moments, moments
    if axis_draws.factors is None or axis_draws.sample is None:  # covariates determine the factors
        return moments, moments._replace(covariance=0 * moments.covariance)
    features = axis_draws.compute_features(axis_draws.sample.values)
    explained = axis_draws.build_expected_entities(features).compute_factors()
    factors = axis_draws.get_entities()[axis_draws.sample.indices].compute_factors()
    residuals = factors - explained + explained.mean(axis=0)
    return _Moments.from_factors(factors), _Moments.from_factors(residuals)


def _draw_signal_variances(
    predictive: Predictive, observations: Observations, id_parts: IdPartLevels
) -> tuple[Array, TermsByComponent]:
    """Draw the variances of rows, columns and their interaction, and those of their terms."""
    max_columns = max(int(_MAX_CELLS**0.5), _MAX_CELLS // observations.shape[0])
    columns = observations.select_observed_entities(1, max_columns)
    rows = observations.select_observed_entities(0, _MAX_CELLS // len(columns))
    signal = predictive.draw_signal(
        predictive.get_standardized_entities(0)[rows],
        predictive.get_standardized_entities(1)[columns],
    )
    signal = signal / predictive.scale
    signal -= signal.mean(axis=(0, 1))
    main_effects = signal.mean(axis=1)[:, None], signal.mean(axis=0)[None]
    interaction = signal - (main_effects[0] + main_effects[1])
    terms: TermsByComponent = {"rows": {}, "columns": {}, "interaction": {}}
    for axis, indices in enumerate((rows, columns)):
        parts = {name: levels[indices] for name, levels in id_parts[axis].items()}
        main_effect = main_effects[axis].swapaxes(0, axis)
        terms[_COMPONENT_NAMES[axis]] = _estimate_between_variances(main_effect, parts)
        crossed = _estimate_between_variances(interaction.swapaxes(0, axis), parts)
        for name, variance in crossed.items():
            terms["interaction"][f"row × {name}" if axis else f"{name} × column"] = variance
    for term in predictive._posterior.terms:
        if term.parts == (BY_ENTITY, BY_ENTITY):
            variance = np.mean(term.prior_sds[term.groups[columns]] ** 2, axis=0)
            terms["interaction"][term.name] = variance
    variances = np.array([np.mean(item**2, axis=(0, 1)) for item in (*main_effects, interaction)])
    # The interaction's terms overlap, and the cell's is a population variance, not a sample's.
    term_sum = np.maximum(sum(terms["interaction"].values()), 1e-300)
    shrinkage = np.minimum(variances[2], term_sum) / term_sum
    terms["interaction"] = {name: shrinkage * draws for name, draws in terms["interaction"].items()}
    return variances, terms


def _estimate_between_variances(effects: Array, parts: dict[str, Array]) -> dict[str, Array]:
    """Run a sequential ANOVA along axis 0, and subtract each part's expectation under the null."""
    mean_squares, residual_degrees = {}, len(effects) - 1
    for name, levels in parts.items():
        codes = np.unique(levels, return_inverse=True)[1]
        degrees = codes.max()
        if 0 < degrees < len(effects) - 1:  # otherwise it is constant, or the entity itself
            averaging = (codes == np.arange(degrees + 1)[:, None]) / np.bincount(codes)[:, None]
            means = np.tensordot(averaging, effects, axes=1)[codes]
            mean_squares[name] = np.mean(means**2, axis=(0, 1)), degrees
            effects = effects - means
            residual_degrees -= degrees
    error = np.mean(effects**2, axis=(0, 1)) / residual_degrees if residual_degrees > 0 else 0
    return {
        name: np.maximum(mean_square - degrees * error, 0)
        for name, (mean_square, degrees) in mean_squares.items()
    }


def _draw_context_variance(
    predictive: Predictive, term: TermDraws, observations: Observations
) -> Array:
    sample = observations.select_subset(select_evenly_spaced(len(observations), _MAX_CONTEXTS))
    assert sample.context is not None
    rows = predictive.get_entities(0)[sample.rows]
    rows = predictive.apply_row_context(sample.context, rows, sample.rows)
    columns = predictive.get_standardized_entities(1)
    effects = term.compute_effects(rows, columns, np.arange(len(sample)), sample.columns)
    return np.mean(effects**2, axis=0)


def draw_heritability(
    predictive: Predictive, rows: Array, future: FutureSeason, weights: Array
) -> Array:
    """Draw 1 − the squared error of the long-run row means over their variance (Cullis, 2006)."""
    predictive = predictive.limit_draws(_HERITABILITY_DRAWS)
    series_weights = np.bincount(future.series, weights)[None]
    average = future.build_long_run_entities(predictive).combine_linearly(series_weights)
    sample = rows[select_evenly_spaced(len(rows), _HERITABILITY_ROWS)]
    means = predictive.draw_signal(predictive.get_entities(0, jointly=True)[sample], average)[:, 0]
    means -= means.mean(axis=0)
    errors = means - means.mean(axis=1, keepdims=True)
    total = np.maximum(np.sum(means**2, axis=0), 1e-300)
    return np.clip(1 - np.sum(errors**2, axis=0) / total, 0, 1)
