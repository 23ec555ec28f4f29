"""The mixture's draws as a `Posterior`.

A row's factors are its cells' expected values and a constant. A column's factors select its cell.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import BLOCK_SIZE, Array, iterate_slices, select_evenly_spaced
from sidefill.core.models.interface import DrawBlock
from sidefill.core.models.mixture.kernel_ridge import blend_kernel_ridge
from sidefill.core.models.mixture.multilevel import MultilevelTable
from sidefill.core.models.mixture.products import (
    Quadratic,
    RowSampler,
    TiltedImputer,
    find_quadratics,
)
from sidefill.core.models.mixture.table import MixtureTable
from sidefill.core.posterior.axis import AxisPosterior, LinkScales
from sidefill.core.posterior.clusters import RowClusters
from sidefill.core.posterior.components import Components, RowDraws, draw_levels
from sidefill.core.posterior.from_factors import regress_factors
from sidefill.core.posterior.mixture import MixtureDraws, equalize_noise
from sidefill.core.posterior.posterior import Posterior, pop_draws
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.runtime import RunContext

_STORED_COMPONENT_DRAWS = 64
_MISFIT_DRAWS = 8
_BATCH_COUNT = 4  # of the draws. It does not depend on the cores, so that a seed is reproducible


class _ParameterDraws(NamedTuple):
    table: MixtureTable
    components: Components
    clusters: RowClusters
    latent_values: Array

    def draw_rows(self, rng: Generator, draw: int, rows: Array | slice, values: Array) -> RowDraws:
        """Draw the table's `rows`, given their `values`."""
        components = Components(*(array[draw] for array in self.components))
        normals = rng.standard_normal(np.count_nonzero(np.isnan(values)))
        indicators, uniforms = self.table.indicators[rows], rng.random(len(values))
        clusters = self.clusters.select_rows(rows)
        return clusters.draw_rows(draw, components, values, indicators, uniforms, normals)


class _RowSummary(NamedTuple):
    """The rows are in Y's order. The last three fields are those of `MixtureDraws`."""

    factors: Array  # rows × draws × (columns + 1)
    noise: Array  # rows × columns
    level_probabilities: Array
    missing_cells: Array
    imputations: Array


def assemble_posterior(
    context: RunContext,
    data: ModelData,
    multilevel: MultilevelTable,
    blocks: list[DrawBlock],
    is_pilot: bool,
) -> Posterior:
    chain_count, families = len(blocks[0]["sigma"]), data.links.family_indices
    assert families is not None
    sigma = pop_draws(blocks, "sigma").astype(float)
    table, clusters = multilevel.table, multilevel.pop_cluster_draws(blocks)
    components = Components(*(pop_draws(blocks, name) for name in Components._fields))
    components = multilevel.expand_components(components)
    draws = _ParameterDraws(table, components, clusters, pop_draws(blocks, "latent_values"))
    quadratics = []
    if not is_pilot:  # Only imputations need them.
        rng = context.create_step("products").create_rng()
        quadratics = _find_quadratics(rng, draws, data.observations.shape[1])
    scales = LinkScales.from_data(data, predictor_count=max(table.values.shape[1] - 1, 0))
    assert scales is not None
    inflations = scales.get_sd_inflations(data.columns.observed)
    rows = _summarize_rows(context.create_step("rows"), data, draws, quadratics, inflations)
    stored_draws = select_evenly_spaced(len(sigma), _STORED_COMPONENT_DRAWS)
    stored_components = Components(*(array[stored_draws] for array in components))
    stored_clusters = tuple(item.select_draws(stored_draws) for item in clusters.clusterings)
    observed, column_noise = data.columns.observed, rows.noise.mean(axis=0)
    cell_noise = np.ones((len(rows.noise), len(data.links.families)), np.float32)
    cell_noise[:, families[observed]] = rows.noise / column_noise
    row_posterior = regress_factors(context.create_rng(), data.rows, rows.factors)
    column_posterior = _build_columns(data, column_noise / np.mean(sigma**2), len(sigma))
    return Posterior(
        rows=replace(row_posterior, cell_noise=cell_noise),
        columns=replace(column_posterior, scales=scales),
        level=np.zeros(len(sigma)),
        scale=1.0,
        sigma=sigma,
        tau=pop_draws(blocks, "tau").astype(float),
        chains=chain_count,
        bounds=None,
        links=data.links,
        mixture=MixtureDraws(
            stored_components,
            observed,
            table.feature_scales,
            table.encoder,
            *rows[2:],
            stored_clusters,
            is_tilted=bool(quadratics),
        ),
    )


def _find_quadratics(rng: Generator, draws: _ParameterDraws, column_count: int) -> list[Quadratic]:
    """Any row-level column among the first `column_count` may be a response."""
    indices = select_evenly_spaced(len(draws.latent_values), _MISFIT_DRAWS)
    samplers: list[RowSampler] = [partial(draws.draw_rows, rng, draw) for draw in indices]
    is_response = np.ones(column_count, bool)
    for clustering in draws.clusters.clusterings:
        is_response &= ~clustering.is_cluster_level[:column_count]
    values = draws.table.insert_latent_values(draws.latent_values[0])
    return find_quadratics(samplers, values, np.flatnonzero(is_response))


def _summarize_rows(
    context: RunContext,
    data: ModelData,
    draws: _ParameterDraws,
    quadratics: list[Quadratic],
    inflations: Array,
) -> _RowSummary:
    """Draw the rows once under each of the `draws`. `inflations` multiply the columns' sds."""
    table, components, clusters, latent_values = draws
    n, q, draw_count = len(table.values), data.observations.shape[1], len(latent_values)
    is_missing, indicators = np.isnan(table.values), table.indicators.toarray()
    missing = np.nonzero(is_missing[:, :q])
    cell_inflations = inflations[missing[1]]
    column_levels, level_values = table.encoder.get_column_slices(), table.encoder.values
    missing_rows = {
        column: np.flatnonzero(~indicators[:, levels].any(axis=1))
        for column, levels in column_levels.items()
    }
    width = data.columns.size
    cell_keys = [table.rows[missing[0]] * width + data.columns.observed[missing[1]]]
    cell_keys += [table.rows[rows] * width + column for column, rows in missing_rows.items()]
    factors = np.ones((n, draw_count, q + 1), np.float32)
    variances = np.empty((len(missing[0]), draw_count), np.float32)
    # Single precision would round a long numeric code.
    dtype = np.float32 if np.abs(level_values).max(initial=0) < 2**24 else float
    imputations = np.empty((draw_count, sum(map(len, cell_keys))), dtype)

    def draw_batch(_: RunContext, batch: int) -> tuple[Array, Array]:
        """Return the batch's sums of the noise variances and of the level probabilities."""
        rng = context.create_step(str(batch)).create_rng()
        tilt_rng = context.create_step(f"products{batch}").create_rng()
        imputer = TiltedImputer(tilt_rng, quadratics, ~is_missing)
        noise, probabilities = np.zeros((n, q)), np.zeros(indicators.shape)
        for draw in np.array_split(np.arange(draw_count), _BATCH_COUNT)[batch]:
            level_probabilities = components.level_probabilities[draw]
            values = table.insert_latent_values(latent_values[draw])
            rows = draws.draw_rows(rng, draw, slice(None), values)
            factors[table.rows, draw, :q] = rows.means[:, :q]
            variances[:, draw] = rows.variances[missing]
            noise += rows.variances[:, :q]
            probabilities += clusters.fix_levels(draw, rows.probabilities @ level_probabilities)
            imputer.tilt_rows(partial(draws.draw_rows, tilt_rng, draw), values, rows)
            conditional = clusters.fix_levels(draw, level_probabilities[rows.labels])
            imputed = [rows.inflate_values(missing, cell_inflations)]
            for column, levels in column_levels.items():
                weights = conditional[missing_rows[column], levels]
                indices = draw_levels(weights, rng.random(len(weights)))
                imputed.append(level_values[levels][indices])
            imputations[draw] = np.concatenate(imputed)
        return noise, probabilities

    batch_sums = zip(*context.map_items(draw_batch, range(_BATCH_COUNT)), strict=True)
    noise, probabilities = (np.sum(sums, axis=0) / draw_count for sums in batch_sums)
    completed, rng = table.values[:, : table.numeric_count].copy(), context.create_rng()
    for block in iterate_slices(len(variances), BLOCK_SIZE // draw_count):
        rows, columns = missing[0][block], missing[1][block]
        cells = table.rows[rows], slice(None), columns
        normals = rng.standard_normal(variances[block].shape, np.float32)
        normals *= cell_inflations[block, None]
        signal, noise[rows, columns] = equalize_noise(factors[cells], variances[block], normals)
        factors[cells], completed[rows, columns] = signal, signal.mean(axis=1)
    blended = blend_kernel_ridge(
        completed, is_missing[:, : table.numeric_count], indicators, probabilities, table.encoder
    )
    for clustering in clusters.clusterings:  # The regression would differ within a cluster.
        blended[:, clustering.levels] = probabilities[:, clustering.levels]
    order = np.argsort(table.rows)
    return _RowSummary(
        factors,
        noise[order],
        blended[order].astype(np.float32),
        np.concatenate(cell_keys),
        imputations.T,
    )


def _build_columns(data: ModelData, observed_noise: Array, draw_count: int) -> AxisPosterior:
    """A new column's factors are the slopes of a ridge regression on the other columns."""
    axis, q = data.columns, len(observed_noise)
    factors, noise = np.zeros((axis.size, 1, q + 1), np.float32), np.ones(axis.size)
    factors[axis.observed, 0, np.arange(q)] = 1
    noise[axis.observed] = observed_noise
    prior_sds = np.hstack([np.full(q, (q + 1) ** -0.5), 1]).astype(np.float32)
    root = np.tile(np.diag(prior_sds), (draw_count, 1, 1))
    zeros = np.zeros((2, draw_count, q + 1), np.float32)
    return AxisPosterior(
        None, None, zeros, factors, zeros[0], noise, null_space_root=root[:, :0], residual_root=root
    )
