"""Queries that only a mixture answers: level probabilities, its imputations, and new rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, hash_keys, iterate_groups
from sidefill.core.data import Observations
from sidefill.core.posterior.clusters import RowClusters
from sidefill.core.posterior.components import Components, draw_levels
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.mixture import MixtureDraws, equalize_noise, initialize_latent_values
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.predictive.cells import Summary
from sidefill.core.predictive.imputation import derive_uniforms
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.preprocessing.design import Features

LevelProbabilities = dict[int, tuple[Array, Array]]
"""Maps a column to the codes of its levels, and their probabilities as rows × levels."""


class NewRows(NamedTuple):
    entities: Entities
    level_probabilities: LevelProbabilities
    imputations: Array  # rows × Y's columns × draws. NaN in the columns that were not modeled


def get_level_probabilities(predictive: Predictive) -> LevelProbabilities:
    mixture = _get_mixture(predictive)
    return _split_by_column(mixture, mixture.level_probabilities)


def summarize_levels(codes: Array, probabilities: Array, level: float) -> Summary:
    """The mean and the median are each row's mode. The sd is the probability of another level."""
    mode, cdf = codes[probabilities.argmax(axis=1)], probabilities.cumsum(axis=1)[:, :-1]
    lower = codes[(cdf < (1 - level) / 2).sum(axis=1)]
    upper = codes[(cdf < (1 + level) / 2).sum(axis=1)]
    error_rate = (1 - probabilities.max(axis=1).astype(float)).clip(0)
    return Summary(mode, error_rate, np.minimum(lower, mode), np.maximum(upper, mode), mode)


def get_imputation_draws(
    predictive: Predictive, rows: Array, draws: Array
) -> tuple[Observations, Array]:
    """Return the missing cells of the sorted `rows`, and their stored values in `draws`."""
    mixture, column_count = _get_mixture(predictive), len(predictive.get_entities(1))
    i, j = np.divmod(mixture.missing_cells, column_count)
    indices = np.flatnonzero(np.isin(i, rows))
    i, j = np.searchsorted(rows, i[indices]), j[indices]
    values = mixture.imputations[np.ix_(indices, draws % mixture.imputations.shape[1])]
    cells = Observations(i, j, np.zeros(len(indices)), (len(rows), column_count))
    return cells, _unstandardize_values(predictive, j, values)


def condition_mixture_rows(
    predictive: Predictive,
    observations: Observations,
    features: Features | None,
    seed: int | None = None,
) -> NewRows:
    """Condition new rows on their observations. Without `seed`, each row's values seed it."""
    mixture, draw_count = _get_mixture(predictive), predictive.draw_count
    encoder, numeric_count = mixture.encoder, len(mixture.columns)
    row_count, column_count = observations.shape
    level_slices = encoder.get_column_slices()
    z, indicators = _encode_rows(predictive, observations, features)
    clusters = RowClusters.from_ids(mixture.clusters, observations)

    keys = _hash_rows(observations) if seed is None else np.arange(row_count)
    rngs = [np.random.default_rng([seed or 0, key]) for key in keys.tolist()]
    uniforms = np.array([rng.random((draw_count, 1 + len(level_slices))) for rng in rngs])
    normals = np.array([rng.standard_normal((2, draw_count, z.shape[1])) for rng in rngs])

    means, variances = np.empty((2, row_count, numeric_count, draw_count))
    probabilities = np.zeros(indicators.shape)
    values = np.full((row_count, column_count, draw_count), np.nan)
    is_missing, scales = np.isnan(z), predictive._posterior.columns.scales
    assert scales is not None
    inflations = scales.get_sd_inflations(mixture.columns)
    inflations = np.where(is_missing[:, :numeric_count], inflations, 1)
    for draw in range(draw_count):
        stored = draw % len(mixture.components.means)
        components = Components(*(array[stored] for array in mixture.components))
        rows = clusters.draw_rows(
            stored, components, z, indicators, uniforms[:, draw, 0], normals[:, 0, draw][is_missing]
        )
        means[..., draw] = rows.means[:, :numeric_count]
        variances[..., draw] = rows.variances[:, :numeric_count]
        marginal = rows.probabilities @ components.level_probabilities
        probabilities += clusters.fix_levels(stored, marginal) / draw_count
        conditional = clusters.fix_levels(stored, components.level_probabilities[rows.labels])
        values[:, mixture.columns, draw] = rows.inflate_values(np.s_[:, :numeric_count], inflations)
        for index, (column, levels) in enumerate(level_slices.items(), 1):
            choices = draw_levels(conditional[:, levels], uniforms[:, draw, index])
            values[:, column, draw] = encoder.values[levels][choices]

    columns = np.tile(np.arange(column_count), row_count)
    imputations = _unstandardize_values(predictive, columns, values.reshape(-1, draw_count))
    excess_normals = normals[:, 1, :, :numeric_count].swapaxes(1, 2) * inflations[..., None]
    return NewRows(
        entities=_build_rows(predictive, means, variances, excess_normals),
        level_probabilities=_split_by_column(mixture, probabilities),
        imputations=imputations.reshape(values.shape),
    )


def keep_row_covariates(posterior: Posterior, features: Features | None) -> Posterior:
    """Keep the features of the fitted rows that `impute_categories` conditions on."""
    if features is None or posterior.mixture is None:
        return posterior
    coordinates = features.coordinates[:, : 1 + len(posterior.mixture.feature_scales)].copy()
    features = Features(coordinates, np.zeros(len(coordinates)), features.constant)
    return replace(posterior, rows=replace(posterior.rows, features=features))


def impute_categories(
    predictive: Predictive,
    values: Array,
    observations: Observations,
    uniforms: Array,
    seed: int,
    rows: Array | None = None,
) -> None:
    """Overwrite the categorical columns of `values`: with `observations`, and elsewhere with
    levels drawn given the rest of the row.

    `values` and `uniforms` are rows × Y's columns × imputations. `rows` indexes the fitted rows,
    and is None for new rows without covariates.
    """
    mixture, features = _get_mixture(predictive), predictive._posterior.rows.features
    encoder = mixture.encoder
    columns = np.unique(encoder.columns)
    values[:, columns] = observations.to_matrix()[:, columns, None]
    incomplete = np.flatnonzero(np.isnan(values[:, columns, 0]).any(axis=1))
    if not len(incomplete):
        return
    features = None if features is None or rows is None else features[rows[incomplete]]
    order = np.random.default_rng(seed).permutation(len(mixture.components.means))
    for index in range(values.shape[2]):
        block, block_uniforms = values[incomplete, :, index], uniforms[incomplete, :, index]
        draw, cells = order[index % len(order)], Observations.from_matrix(block)
        components = Components(*(array[draw] for array in mixture.components))
        z, indicators = _encode_rows(predictive, cells, features)
        clusters = RowClusters.from_ids(mixture.clusters, cells)
        label_uniforms = derive_uniforms(block_uniforms[:, columns[0]])
        normals = np.zeros(np.isnan(z).sum())
        labels = clusters.draw_rows(draw, components, z, indicators, label_uniforms, normals).labels
        conditional = clusters.fix_levels(draw, components.level_probabilities[labels])
        for column, levels in encoder.get_column_slices().items():
            choices = draw_levels(conditional[:, levels], block_uniforms[:, column])
            codes = encoder.values[levels][choices]
            block[:, column] = np.where(np.isnan(block[:, column]), codes, block[:, column])
        values[incomplete, :, index] = block


def _get_mixture(predictive: Predictive) -> MixtureDraws:
    assert predictive._posterior.mixture is not None
    return predictive._posterior.mixture


def _split_by_column(mixture: MixtureDraws, probabilities: Array) -> LevelProbabilities:
    return {
        column: (mixture.encoder.values[levels], probabilities[:, levels])
        for column, levels in mixture.encoder.get_column_slices().items()
    }


def _encode_rows(
    predictive: Predictive, observations: Observations, features: Features | None
) -> tuple[Array, sparse.csr_array]:
    """Return z and the indicators of the levels. A value outside its support counts as missing."""
    mixture, links = _get_mixture(predictive), predictive.links
    scales = predictive._posterior.columns.scales
    assert scales is not None
    numeric = observations.select_subset(np.isin(observations.columns, mixture.columns))
    numeric = numeric.select_subset(~links.mask_impossible(numeric))
    family = links.get_family_indices(numeric.columns)
    center, sd = scales.center[family], scales.sd[family]
    low, high = ((end - center) / sd for end in links.compute_intervals(numeric))
    z = np.full(observations.shape, np.nan)
    z[numeric.indices] = initialize_latent_values(links, numeric, low, high)[0]
    covariates = np.full((len(z), len(mixture.feature_scales)), np.nan)
    if features is not None:
        covariates = features.coordinates[:, 1 : 1 + covariates.shape[1]] * mixture.feature_scales
    indicators = mixture.encoder.encode_one_hot(observations, len(z))
    blocks = [z[:, mixture.columns], covariates]
    if len(mixture.columns):
        blocks.append(mixture.encoder.encode_contrasts(indicators))
    return np.hstack(blocks), indicators


def _unstandardize_values(predictive: Predictive, columns: Array, draws: Array) -> Array:
    """Map cells × draws to the scale of Y. Categories have family 0, and are codes already."""
    scales, values = predictive._posterior.columns.scales, draws.astype(float)
    assert scales is not None
    for family, indices in iterate_groups(scales.family[columns]):
        if family:
            z = scales.center[family] + scales.sd[family] * values[indices]
            values[indices] = predictive.links.families[family].invert_link(z)
    return values


def _build_rows(predictive: Predictive, means: Array, variances: Array, normals: Array) -> Entities:
    """The arrays are rows × numeric columns × draws."""
    columns, posterior = _get_mixture(predictive).columns, predictive._posterior
    assert posterior.columns.noise is not None
    signal, noise = equalize_noise(
        *(array.reshape(-1, predictive.draw_count) for array in (means, variances, normals))
    )
    factors = signal.reshape(means.shape).swapaxes(1, 2)
    factors = np.pad(factors, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    column_variances = np.mean(posterior.sigma**2) * posterior.columns.noise[columns]
    cell_noise = np.ones((len(means), len(predictive.links.families)))
    families = predictive.links.get_family_indices(columns)
    cell_noise[:, families] = noise.reshape(means.shape[:2]) / column_variances
    return replace(Entities.from_array(factors), cell_noise=cell_noise)


def _hash_rows(observations: Observations) -> Array:
    value_hashes = hash_keys(observations.values.view(np.uint64))
    cell_hashes = hash_keys(value_hashes + observations.columns.astype(np.uint64))
    hashes = np.zeros(observations.shape[0], np.uint64)
    np.add.at(hashes, observations.rows, cell_hashes)
    return hashes
