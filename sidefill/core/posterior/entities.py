"""A lazy sequence of rows, columns or coefficients, with indexing and linear combinations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sidefill.core.arrays import Array, iterate_batches
from sidefill.core.posterior.membership import Membership, combine_memberships, stack_memberships
from sidefill.core.posterior.quantization import FactorArray

type FactorFunction = Callable[[Array], Array]
"""Maps entity indices to entities × draws (or 1) × factors, in single or double precision."""

_BATCH_ELEMENTS = 2**20


@dataclass(frozen=True)
class _SelectedFactors:
    source: FactorFunction | FactorArray
    selected: Array  # each entity's index in `source`

    def __call__(self, indices: Array) -> Array:
        selected = self.selected[indices]
        factors = self.source(selected) if callable(self.source) else self.source[selected]
        return factors.astype(np.float32) if factors.dtype == np.float16 else factors


@dataclass(frozen=True)
class Entities:
    """Factors are computed on demand, since those of all entities may not fit in memory."""

    factors: FactorFunction
    constant: Array  # entities: the multiplier of the intercept
    noise: Array  # entities: the multiplier of the noise variance
    center: Array  # entities: the offset on the link scale
    family: Array  # entities: the index into `Links.families`
    membership: Membership | None = None  # if the fit has terms
    cell_noise: Array | None = None  # entities × families: a second multiplier of the variance

    @classmethod
    def from_factors(cls, factors: FactorFunction, constant: Array) -> Self:
        count = len(constant)
        return cls(factors, constant, np.ones(count), np.zeros(count), np.zeros(count, np.intp))

    @classmethod
    def from_array(cls, factors: FactorArray) -> Self:
        selection = _SelectedFactors(factors, np.arange(len(factors)))
        return cls.from_factors(selection, np.ones(len(factors)))

    @staticmethod
    def from_parts(parts: Sequence[Entities]) -> Entities:
        """Concatenate short sequences, and compute their factors eagerly."""
        arrays = [part.compute_factors() for part in parts]
        shape = np.max([array.shape[1:] for array in arrays], axis=0)
        factors = np.concatenate([np.broadcast_to(array, (len(array), *shape)) for array in arrays])
        return _concatenate_attributes(parts, factors.__getitem__)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, key: Array | slice) -> Entities:
        selected = np.arange(*key.indices(len(self))) if isinstance(key, slice) else key
        factors = _SelectedFactors(self.factors, selected)
        if isinstance(self.factors, _SelectedFactors):
            factors = _SelectedFactors(self.factors.source, self.factors.selected[selected])
        return Entities(
            factors=factors,
            constant=self.constant[selected],
            noise=self.noise[selected],
            center=self.center[selected],
            family=self.family[selected],
            membership=None if self.membership is None else self.membership[selected],
            cell_noise=None if self.cell_noise is None else self.cell_noise[selected],
        )

    @property
    def factor_count(self) -> int:
        return self.factors(np.arange(1)).shape[2] if len(self) else 1

    def compute_factors(self) -> Array:
        return self.factors(np.arange(len(self))).astype(float, copy=False)

    def find_distinct(self) -> tuple[Entities, Array]:
        """Return one of each entity that indexing has repeated, and each entity's index in them."""
        positions = np.arange(len(self))
        if not isinstance(self.factors, _SelectedFactors):
            return self, positions
        selected = self.factors.selected
        representatives = np.full(selected.max(initial=0) + 1, -1)
        representatives[selected] = positions
        is_present = representatives >= 0
        return self[representatives[is_present]], (np.cumsum(is_present) - 1)[selected]

    def iterate_factors(self) -> Iterator[tuple[Array, Array]]:
        """Yield batches of indices, each with its factors."""
        for indices in self._iterate_batches():
            yield indices, self.factors(indices).astype(float, copy=False)

    def get_noise_factors(self, family: Array | int) -> Array:
        """Return each row's multiplier of the noise variance in the columns of `family`."""
        if self.cell_noise is None:
            return self.noise
        last = self.cell_noise.shape[1] - 1  # A new column's family comes after it.
        cell_noise = self.cell_noise[np.arange(len(self)), np.minimum(family, last)]
        return self.noise * np.where(family > last, 1, cell_noise)

    def thin_draws(self, step: int, start: int = 0) -> Entities:
        factors = self.factors
        if isinstance(factors, _SelectedFactors) and not callable(factors.source):
            thinned = thin_array(factors.source, step, start)  # a view
            return replace(self, factors=_SelectedFactors(thinned, factors.selected))
        return replace(self, factors=lambda indices: thin_array(factors(indices), step, start))

    def materialize_draws(self, step: int, start: int = 0) -> Entities:
        """Like `thin_draws`, but compute the factors once."""
        thinned = self.thin_draws(step, start)
        batches = [thinned.factors(indices).copy() for indices in self._iterate_batches()]
        return replace(self, factors=Entities.from_array(np.concatenate(batches)).factors)

    def combine_linearly(self, weights: Array) -> Entities:
        """Return one entity for each row of `weights`, whose signal is that weighted sum."""
        sums: Array = np.zeros(())
        for indices, factors in self.iterate_factors():
            sums = sums + np.tensordot(weights[:, indices], factors, axes=1)
        membership = self.membership
        return Entities(
            factors=sums.__getitem__,
            constant=weights @ self.constant,
            noise=np.ones(len(weights)),
            center=weights @ self.center,
            family=np.full(len(weights), self.family[0], np.intp),
            membership=None if membership is None else combine_memberships(weights, membership),
        )

    def add_factors(self, offsets: FactorFunction) -> Entities:
        return replace(self, factors=lambda indices: self.factors(indices) + offsets(indices))

    def scale_factors(self, scales: Array) -> Entities:
        """Multiply each entity's factors and constant by its element of `scales`."""
        return replace(
            self,
            factors=lambda indices: self.factors(indices) * scales[indices, None, None],
            constant=self.constant * scales,
        )

    def shift_factors(self, offset: Entities) -> Entities:
        """Add the factors of the single entity `offset` to those of every entity."""
        shift = offset.compute_factors()
        return self.add_factors(lambda _: shift)

    def concatenate_with(self, other: Entities) -> Entities:
        def compute_factors(indices: Array) -> Array:
            is_first = indices < len(self)
            first = self.factors(indices[is_first])
            second = other.factors(indices[~is_first] - len(self))
            factors = np.empty((len(indices), *np.maximum(first.shape[1:], second.shape[1:])))
            factors[is_first] = first
            factors[~is_first] = second
            return factors

        return _concatenate_attributes([self, other], compute_factors)

    def _iterate_batches(self) -> Iterator[Array]:
        return iterate_batches(len(self), _BATCH_ELEMENTS // self.factors(np.arange(1)).size)


def _concatenate_attributes(parts: Sequence[Entities], factors: FactorFunction) -> Entities:
    cell_noise = next((part.cell_noise for part in parts if part.cell_noise is not None), None)
    if cell_noise is not None:
        family_count = cell_noise.shape[1]
        blocks = [
            np.ones((len(part), family_count)) if part.cell_noise is None else part.cell_noise
            for part in parts
        ]
        cell_noise = np.vstack(blocks)
    return Entities(
        factors=factors,
        constant=np.concatenate([part.constant for part in parts]),
        noise=np.concatenate([part.noise for part in parts]),
        center=np.concatenate([part.center for part in parts]),
        family=np.concatenate([part.family for part in parts]),
        membership=stack_memberships([(part.membership, len(part)) for part in parts]),
        cell_noise=cell_noise,
    )


def thin_array(draws: FactorArray, step: int, start: int) -> Array:
    """Thin the second axis, unless its length is 1 and it serves all draws."""
    return draws[:, start % draws.shape[1] :: step]
