"""Draw the effect of a row term crossed with a column term."""

from itertools import pairwise, product, starmap
from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.predictive import Entities, Predictive
from sidefill.queries.common import summarize_estimate
from sidefill.queries.effects.terms import EffectTerm
from sidefill.schemas.queries import ScalarEstimate

SAMPLE_SIZE, INTERACTION_SAMPLE_SIZE = 24, 6  # counterfactual entities per term

type TermPair = tuple[EffectTerm, EffectTerm]
"""A row term and a column term."""


def compute_effect_sizes(
    predictive: Predictive, rows: list[EffectTerm], columns: list[EffectTerm], min_z: float
) -> list[tuple[float, TermPair]]:
    """Return each pair of terms with |z| ≥ `min_z`, and the sd that it adds to the signal."""
    row_entities, row_slices = _stack_terms(rows)
    column_entities, column_slices = _stack_terms(columns)
    scales = predictive.get_column_sds(column_entities)
    draws = predictive.draw_signal(row_entities, column_entities)
    means, sds = draws.mean(axis=2) / scales, draws.std(axis=2) / scales
    sizes = []
    for i, j in product(range(len(rows)), range(len(columns))):
        outputs = row_slices[i], column_slices[j]
        block = means[outputs]
        if abs(block[0, 0]) < min_z * sds[outputs][0, 0]:
            continue
        size = abs(block[0, 0]) * rows[i].sd * columns[j].sd
        if not min_z:  # A curve can matter although its slope is 0.
            curves = block[1:, 0], block[0, 1:]
            size = max([size, *(curve.std() for curve in curves if len(curve))])
        sizes.append((size, (rows[i], columns[j])))
    return sizes


def _stack_terms(terms: list[EffectTerm]) -> tuple[Entities, list[slice]]:
    offsets = np.cumsum([0] + [len(term.collapsed) for term in terms])
    entities = Entities.from_parts([term.collapsed for term in terms])
    return entities, list(starmap(slice, pairwise(offsets)))


def estimate_rate_ratio(predictive: Predictive, pair: TermPair, level: float) -> ScalarEstimate:
    """Measure the effect on the log of Y's average, and exponentiate it."""
    axis = int(not pair[0].covariate)
    varied, averaged = pair[axis].expand(SAMPLE_SIZE), pair[1 - axis].expand(SAMPLE_SIZE)
    cells = predictive.draw_means(varied.entities, averaged.entities, axis)
    entity_means = np.abs(averaged.weights[0]) @ cells
    point_means = entity_means.reshape(-1, varied.copies, predictive.draw_count).mean(axis=1)
    point_weights = varied.weights[0, :: varied.copies] * varied.copies
    log_ratios = point_weights @ np.log(np.maximum(point_means, 1e-12))
    return ScalarEstimate(**summarize_estimate(np.exp(log_ratios.clip(-50, 50)), level))


def summarize_shape(points: Array, fractions: Array, level: float) -> dict[str, Any]:
    """Shift each draw of a curve to the same average, within the range of each point's draws."""
    averages = fractions @ points
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    aligned = np.clip(points - averages + averages.mean(), low, high)
    return summarize_estimate(aligned, level) | {"mean": points.mean(axis=1).tolist()}


def draw_outputs(predictive: Predictive, pair: TermPair, sample_size: int) -> Array:
    """Return the row term's outputs × the column term's outputs × draws."""
    if predictive.is_linear:
        return predictive.draw_means(pair[0].collapsed, pair[1].collapsed)
    rows, columns = (term.expand(sample_size) for term in pair)
    cells = predictive.draw_means(rows.entities, columns.entities)
    return columns.weights @ np.tensordot(rows.weights, cells, axes=1)
