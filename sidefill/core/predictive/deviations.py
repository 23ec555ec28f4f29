"""The signal of cells, less its constant part and in units of about the noise sd.

It has the precision of the stored draws, and the units keep its powers within range.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.posterior.entities import Entities
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.predictive.products import PairProducts, ProductBatch

_BATCH_ELEMENTS = 2**21


def compute_units(predictive: Predictive, columns: Entities) -> Array:
    """Return each column's unit on the link scale. It is equal within a family."""
    sigma = np.full(len(columns), predictive._posterior.sigma.mean())
    return sigma * predictive.get_column_sds(columns)


def compute_offsets(predictive: Predictive, rows: Entities, columns: Entities) -> Array:
    """Return the constant part of the signal of (rows[k], columns[k]), on the link scale."""
    return rows.constant * (predictive._posterior.level.mean() * columns.constant + columns.center)


def iterate_deviations(
    predictive: Predictive, rows: Entities, columns: Entities
) -> Iterator[ProductBatch]:
    """Cover the cells (rows[k], columns[k])."""
    posterior, draw_count = predictive._posterior, predictive.draw_count
    dtype = np.float32 if posterior.is_single_precision else np.float64
    levels = (posterior.level - posterior.level.mean()) / posterior.scale

    def compute_factors(entities: Entities, multipliers: Array) -> Array:
        """A level that differs between draws becomes one more factor."""
        factors = entities.factors(np.arange(len(entities))).astype(dtype, copy=False)
        if not np.ptp(levels):
            return factors
        out = np.empty((len(entities), draw_count, factors.shape[2] + 1), dtype)
        out[..., :-1], out[..., -1] = factors, np.outer(entities.constant, multipliers)
        return out

    def compute_column_factors(entities: Entities) -> Array:
        scales = posterior.scale / compute_units(predictive, entities)
        return compute_factors(entities.scale_factors(scales), levels)

    compute_row_factors = partial(compute_factors, multipliers=np.ones(1))
    products = PairProducts(
        draw_count, _BATCH_ELEMENTS, compute_row_factors, compute_column_factors
    )
    if not posterior.terms:
        yield from products.iterate_batches(rows, columns)
        return
    for indices, draws in products.iterate_draws(rows, columns):
        terms = predictive.sum_paired_terms(rows[indices], columns[indices])
        terms *= (posterior.scale / compute_units(predictive, columns[indices]))[:, None]
        draws += terms.astype(dtype, copy=False).T
        yield ProductBatch.from_array(indices, draws)
