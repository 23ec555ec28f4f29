"""Posterior draws, in one representation for every model.

In draw s, the signal at row i and column j, on the link scale, is

    level[s] · constant[i] · constant[j] + scale · (⟨u[i, s], v[j, s]⟩ + the terms' effects),

where u and v are the row and column factors. The column's family maps it to the scale of Y.
A column on a separate scale also has a center, which is added to the level, and an sd, which
multiplies its factors.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sidefill.core.arrays import Array, Bounds, select_evenly_spaced
from sidefill.core.families.links import Links
from sidefill.core.posterior.axis import AxisPosterior
from sidefill.core.posterior.mixture import MixtureDraws
from sidefill.core.posterior.quantization import FactorArray, quantize_factors
from sidefill.core.posterior.term_draws import TermDraws

_PROBE_COUNT = 7


@dataclass(frozen=True)
class Posterior:
    """Every axis of draws holds the chains one after another."""

    rows: AxisPosterior
    columns: AxisPosterior
    level: Array  # draws: the intercept, on the link scale
    scale: float
    sigma: Array  # draws: the noise sd, on the link scale
    tau: Array  # draws: the scale of the prior
    chains: int
    bounds: Bounds | None  # the signal is clipped to these
    links: Links = field(default_factory=Links)
    terms: tuple[TermDraws, ...] = ()
    mixture: MixtureDraws | None = None  # never thinned
    # columns × draws: the noise variance over its mean, for convergence checks. It is not stored.
    column_noise: Array | None = None
    # Whether a cell's rounding must not depend on the other cells of a query. It is not stored.
    is_batch_invariant: bool = False

    @property
    def axes(self) -> tuple[AxisPosterior, AxisPosterior]:
        return self.rows, self.columns

    @property
    def is_single_precision(self) -> bool:
        """Whether the sampler found that float32 resolves the noise."""
        arrays = (axis.loadings if axis.factors is None else axis.factors for axis in self.axes)
        return any(array is not None and array.dtype == np.float32 for array in arrays)

    def thin_draws(self, step: int, start: int = 0) -> Posterior:
        return replace(
            self,
            rows=self.rows.thin_draws(step, start),
            columns=self.columns.thin_draws(step, start),
            level=self.level[start::step],
            sigma=self.sigma[start::step],
            tau=self.tau[start::step],
            chains=1,
            terms=tuple(term.thin_draws(step, start) for term in self.terms),
        )

    def quantize_draws(self) -> Posterior:
        axes = list(self.axes)
        for index, axis in enumerate(self.axes):
            if isinstance(axis.factors, np.ndarray):
                compute_probes = partial(_compute_probes, self.axes[1 - index])
                axes[index] = replace(axis, factors=quantize_factors(axis.factors, compute_probes))
        return replace(self, rows=axes[0], columns=axes[1])

    def is_finite(self) -> bool:
        arrays: list[FactorArray | None] = [self.level, self.sigma, self.tau]
        for axis in self.axes:
            arrays += [axis.loadings, axis.factors]
        return all(
            np.isfinite(array.sum(dtype=float)) for array in arrays if isinstance(array, np.ndarray)
        )


def _compute_probes(axis: AxisPosterior) -> Array:
    entities = axis.get_entities()
    average = entities.combine_linearly(np.full((1, len(entities)), 1 / len(entities)))
    sample = entities[select_evenly_spaced(len(entities), _PROBE_COUNT)]
    return np.concatenate([average.compute_factors(), sample.compute_factors()])


def pop_draws(blocks: list[dict[str, Array]], name: str) -> Array:
    """Remove `name` from blocks of chains × draws × …, and return it as (chains · draws) × …."""
    draws = np.hstack([block.pop(name) for block in blocks])
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
