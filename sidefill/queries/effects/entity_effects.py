"""The effect of each covariate of one axis in each entity of the other, with FDR control.

Credible intervals alone do not suffice. If a covariate affects a few entities, the low-rank prior
leaks part of that effect to others, and up to a fifth of the significant effects are false.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from sidefill.core import thresholds
from sidefill.core.arrays import Array, iterate_batches
from sidefill.core.predictive import Entities, Predictive
from sidefill.queries.effects.terms import EffectTerm, EffectTermBuilder

_MAX_PAIRS, _BATCH_PAIRS = 30_000, 4000


@dataclass(frozen=True)
class EntityEffects:
    """The last four fields are terms × entities, on the link scale."""

    axis: int  # of the entities
    terms: list[EffectTerm]
    indices: Array  # of the entities
    effect_size: Array  # the signed sd that the term adds, in standardized units
    is_significant: Array  # whether the interval excludes 0
    q_value: Array  # among the term's entities
    differs_from_average: Array  # whether the term's average effect fails to describe it

    @classmethod
    def from_terms(
        cls,
        predictive: Predictive,
        terms: list[EffectTerm],
        builder: EffectTermBuilder,
        level: float,
    ) -> Self:
        """Test `terms` in the entities of `builder`, or in the most observed if there are many."""
        indices = builder.select_most_observed(_MAX_PAIRS // len(terms))
        slopes = Entities.from_parts([term.collapsed[:1] for term in terms])
        tail = (1 - level) / 2

        def draw_effects(entities: Entities) -> Array:
            if builder.axis == 0:
                return predictive.draw_signal(entities, slopes).swapaxes(0, 1)
            scales = np.c_[predictive.get_column_sds(entities)]
            return predictive.draw_signal(slopes, entities) / scales

        def excludes_zero(draws: Array) -> Array:
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=2)
            return (lower > 0) | (upper < 0)

        average, batches = draw_effects(builder.average.collapsed), []
        for batch in iterate_batches(len(indices), max(_BATCH_PAIRS // len(terms), 1)):
            draws = draw_effects(builder.entities[indices[batch]])
            z_scores = _compute_z_scores(draws), _compute_z_scores(draws - average)
            batches.append([draws.mean(axis=2), *z_scores, excludes_zero(draws)])
        mean, z_score, deviation_z_score, significance = np.concatenate(batches, axis=2)
        is_significant, average_mean = significance > 0, average.mean(axis=2)
        is_unexpected = (
            ~excludes_zero(average)
            | (mean * average_mean < 0)
            | (np.abs(mean) > 2 * np.abs(average_mean))
        )
        deviates = deviation_z_score >= thresholds.ENTITY_INTERACTION_MIN_Z
        return cls(
            axis=builder.axis,
            terms=terms,
            indices=indices,
            effect_size=mean * np.array([[term.sd] for term in terms]),
            is_significant=is_significant,
            q_value=compute_q_values(2 * special.ndtr(-z_score)),
            differs_from_average=deviates | (is_significant & is_unexpected),
        )

    @property
    def is_discovery(self) -> Array:
        return self.is_significant & (self.q_value <= thresholds.FALSE_DISCOVERY_RATE)

    def rank_pairs(self, mask: Array) -> list[tuple[int, int]]:
        """Return the (term, entity) positions in `mask`: discoveries first, then by size."""
        terms, entities = np.nonzero(mask)
        keys = -np.abs(self.effect_size), ~self.is_significant, ~self.is_discovery
        order = np.lexsort([key[mask] for key in keys])
        return list(zip(terms[order].tolist(), entities[order].tolist(), strict=True))

    def get_q_value(self, term: EffectTerm, entity: EffectTerm) -> float | None:
        is_term = [candidate is term for candidate in self.terms]
        q_values = self.q_value[is_term][:, self.indices == entity.index]
        return float(q_values[0, 0]) if q_values.size else None


def _compute_z_scores(draws: Array) -> Array:
    return np.abs(draws.mean(axis=2)) / np.maximum(draws.std(axis=2), 1e-300)


def compute_q_values(p_values: Array) -> Array:
    """Apply Benjamini–Hochberg to each row: q₍ₖ₎ = min over j ≥ k of m p₍ⱼ₎ / j.

    scipy.stats has this too, but importing it would slow the start of every process.
    """
    order, count = np.argsort(-p_values, axis=1), p_values.shape[1]
    scaled = np.take_along_axis(p_values, order, axis=1) * count / np.arange(count, 0, -1)
    q_values = np.empty(p_values.shape)
    np.put_along_axis(q_values, order, np.minimum.accumulate(scaled, axis=1), axis=1)
    return q_values
