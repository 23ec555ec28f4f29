"""Completed matrices, each from one stored draw and new noise."""

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, iterate_groups, iterate_slices
from sidefill.core.data import Observations
from sidefill.core.posterior.entities import Entities
from sidefill.core.predictive.cells import Noise
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.predictive.truncated import draw_truncated_values

_BATCH_VALUES = 2**15  # whose temporaries fit in the cache


def derive_uniforms(uniforms: Array) -> Array:
    """The low-order digits of a uniform are independent of its leading ones."""
    return uniforms * 2**20 % 1


def draw_missing_values(
    predictive: Predictive,
    entities: tuple[Entities, Entities],
    uniforms: Array,
    observed: Observations,
    censored: Observations | None,
    context_pairs: tuple[Entities, Entities] | None = None,
) -> Array:
    """Return rows × columns × imputations, the shape of `uniforms`, from the first draws.

    `context_pairs` has the row and the column of every cell, conditioned on the cell's context.
    """
    rows, columns = entities
    count, families = uniforms.shape[2], predictive.links.families
    bounds = predictive._posterior.bounds or (-np.inf, np.inf)
    sigma = predictive._posterior.sigma[:count]
    signal = predictive.draw_signal(rows, columns)[..., :count].clip(*bounds)
    sd = Noise.from_factors(sigma, rows.noise[:, None], columns.noise).sd_draws
    if context_pairs:
        for indices, cells in predictive.on_link_scale.iterate_pairs(*context_pairs):
            i, j = np.divmod(indices, len(columns))
            signal[i, j], sd[i, j] = cells.draws[:, :count], cells.noise.sd_draws[:, :count]
    values = np.empty(uniforms.shape)
    for family, indices in iterate_groups(columns.family):
        for batch in iterate_slices(len(rows), _BATCH_VALUES // (len(indices) * count)):
            cells = np.s_[batch, indices if len(indices) < len(columns) else slice(None)]
            z = signal[cells] + sd[cells] * special.ndtri(uniforms[cells].clip(1e-300))
            values[cells] = families[family].invert_link(z).clip(*bounds)
    values[observed.indices] = observed.values[:, None]
    if not censored:
        return values
    for family, indices in iterate_groups(columns.family[censored.columns]):
        limits = censored.select_subset(indices)
        assert limits.cell_fractions is not None
        i, j = limits.indices
        sd = Noise.from_factors(sigma, rows.noise[i], columns.noise[j], limits.weights).sd_draws
        normals = special.ndtri(derive_uniforms(uniforms[i, j]).clip(1e-9))
        intervals = families[family].compute_intervals(limits)
        z = draw_truncated_values(
            intervals, limits.limit_sharpness, signal[i, j], sd, uniforms[i, j], normals
        )
        # Replace each limit with its draw, in the mean of the cell's replicates.
        changes = families[family].invert_link(z) - limits.values[:, None]
        np.add.at(values, (i, j), limits.cell_fractions[:, None] * changes)
    return values
