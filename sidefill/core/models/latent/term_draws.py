"""The draws of the terms, in the form in which a `Posterior` holds them."""

from dataclasses import replace

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.models.interface import DrawBlock
from sidefill.core.posterior.posterior import Posterior, pop_draws
from sidefill.core.posterior.term_draws import TermDraws
from sidefill.core.preprocessing.model_data import ModelData
from sidefill.core.terms.groupings import BY_ENTITY, FIRST_CONTEXT_GROUPING, NO_GROUPING
from sidefill.core.terms.term import Term


def add_term_draws(posterior: Posterior, data: ModelData, blocks: list[DrawBlock]) -> Posterior:
    if data.levels is None:
        return posterior
    noise_variance = float(np.mean(posterior.sigma**2)) / posterior.scale**2
    terms, context_noise = [], np.zeros(data.columns.size)
    for index, term in enumerate(data.terms):
        effects = pop_draws(blocks, f"effects{index}")
        prior_sds = pop_draws(blocks, f"prior_sds{index}")
        key = term.key
        if key is not None:
            key = key._replace(noise=_compute_variances(data, term, effects) / noise_variance)
            context_noise += key.noise
        if term.is_noise:
            continue
        # For each level that determines the sd, its row of `prior_sds`. Row 0 is the common sd.
        axis = 1 if term.series_axis is None else term.series_axis
        level_count = data.levels[axis][:, term.groupings[axis]].max() + 1
        groups = np.zeros(level_count + (term.series_axis is not None), np.intp)
        groups[np.divmod(term.pairs, 2**32)[axis]] = 1 + term.blocks
        order = np.argsort(term.pairs)
        arrays = term.pairs[order], effects.T[order], prior_sds.T.astype(effects.dtype), groups
        terms.append(
            TermDraws(term.name, term.groupings, *arrays, key=key, series_axis=term.series_axis)
        )
    terms += _build_exposure_terms(data, len(posterior.sigma))
    rows = replace(posterior.rows, levels=data.levels[0])
    columns = replace(posterior.columns, levels=data.levels[1], context_noise=context_noise)
    return replace(posterior, rows=rows, columns=columns, terms=tuple(terms))


def _build_exposure_terms(data: ModelData, draw_count: int) -> list[TermDraws]:
    """Return a slope of 1 and each column's departure from it. Both are the same in every draw."""
    if data.exposure is None or (slopes := data.links.exposure_slopes) is None:
        return []
    columns, zero = np.arange(len(slopes)), np.zeros(1, np.int64)
    scales = data.standardized.scale[data.links.get_family_indices(columns)]
    key, prior_sds = data.exposure._replace(noise=np.zeros(len(slopes))), np.zeros((1, draw_count))
    terms = (
        ((FIRST_CONTEXT_GROUPING, NO_GROUPING), zero, np.array([1 / data.scale])),
        ((FIRST_CONTEXT_GROUPING, BY_ENTITY), columns, (slopes - 1) / scales),
    )
    return [
        TermDraws("exposure", groupings, pairs, effects[:, None], prior_sds, zero, key=key)
        for groupings, pairs, effects in terms
    ]


def _compute_variances(data: ModelData, term: Term, effects: Array) -> Array:
    """Return the mean square of what `term` adds to each column's observations."""
    squares = term.expand_effects(np.sqrt(np.vecdot(effects.T, effects.T) / len(effects))) ** 2
    counts = data.raw_observations.entity_counts[1]
    sums = np.bincount(data.raw_observations.columns, squares, len(counts))
    return np.where(counts > 0, sums / np.maximum(counts, 1), squares.mean())
