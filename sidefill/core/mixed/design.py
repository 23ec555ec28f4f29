"""The components of a linear mixed model, y = Σ Zₖuₖ + e, from the factors of an experiment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, compute_group_means, is_nested, iterate_groups
from sidefill.core.terms.strata import (
    Factor,
    Stratum,
    combine_codes,
    find_strata,
    is_replicated,
    list_crossings,
)

type Prior = Literal["flat", "random", "implied"]
"""The variance of an implied component may be exactly 0."""

_SURFACE_FREQUENCIES = 8  # for each coordinate
_SURFACE_LENGTH = 4.5  # in plots: an autocorrelation of 0.8 between neighbors


class Component(NamedTuple):
    name: str
    prior: Prior
    design: sparse.csr_array  # observations × levels. If random, its columns are orthogonal.
    codes: Array | None = None  # (observations,) if the design is an indicator matrix
    grid_codes: Array | None = None  # (grid cells,) if it is part of the adjusted means


@dataclass(frozen=True)
class MixedDesign:
    """Arrays have an entry for each observation."""

    factors: Sequence[Factor]
    values: Array
    weights: Array  # the residual variance is inversely proportional to them
    relations: Array  # of the true values to `values`, which are censored unless EXACT
    relative_variances: Array  # of a non-Gaussian family, whose variance depends on the mean
    covariates: dict[str, Array]  # centered matrices, with a column for each slope
    positions: dict[str, Array]  # up to two coordinates, numbered from 0, with −1 where unknown

    @cached_property
    def fixed_factors(self) -> list[Factor]:
        return [factor for factor in self.factors if factor.is_fixed]

    @cached_property
    def strata(self) -> list[Stratum]:
        return find_strata(self.factors)

    @cached_property
    def grid(self) -> dict[Factor, Array]:
        """The codes of the combinations that adjusted means average over.

        These are all combinations of the fixed factors, but a nested factor keeps its parent.
        """
        grid: dict[Factor, Array] = {}
        for factor in self.fixed_factors:
            levels = np.unique(factor.codes)
            cell_count = len(next(iter(grid.values()), [0]))
            is_possible = np.ones((cell_count, len(levels)), bool)
            for other, codes in grid.items():
                if is_nested(factor.codes, other.codes) or is_nested(other.codes, factor.codes):
                    is_observed = np.zeros((other.codes.max() + 1, levels.max() + 1), bool)
                    is_observed[other.codes, factor.codes] = True
                    is_possible &= is_observed[codes][:, levels]
            cells, indices = np.nonzero(is_possible)
            grid = {other: codes[cells] for other, codes in grid.items()}
            grid[factor] = levels[indices]
        return grid

    @cached_property
    def scales(self) -> Array:
        """The relative sd of the residual, and of each stratum that involves a fixed factor.

        It is constant within a combination of the fixed factors, or it would bias their means.
        """
        cells = combine_codes([self._zeros, *(factor.codes for factor in self.fixed_factors)])
        variances = compute_group_means(cells, self.relative_variances)
        return np.sqrt(variances / variances.mean())

    @cached_property
    def precisions(self) -> Array:
        return self.weights / self.scales**2

    @cached_property
    def components(self) -> list[Component]:
        """The largest come first, which keeps the fill-in of a factorization small."""
        components = [*self._build_treatment_components(), *self._build_position_components()]
        for stratum in self.strata:
            prior: Prior = "implied" if stratum.is_implied else "random"
            has_treatments = any(factor.is_fixed for factor in stratum.factors)
            scales = self.scales if has_treatments else None
            design = _build_indicators(stratum.codes, stratum.level_count, scales)
            components.append(Component(stratum.name, prior, design, stratum.codes))
        for name, matrix in self.covariates.items():
            components.append(Component(name, "flat", sparse.csr_array(matrix)))
        return sorted(components, key=lambda component: -component.design.shape[1])

    def is_flat_crossing(self, factors: Sequence[Factor]) -> bool:
        """Whether every combination of `factors` has an unshrunken effect."""
        codes = Stratum(tuple(factors)).codes
        return any(
            item.prior == "flat" and item.codes is not None and is_nested(item.codes, codes)
            for item in self.components
        )

    @property
    def _zeros(self) -> Array:
        return np.zeros(len(self.values), np.intp)

    def _build_treatment_components(self) -> Iterator[Component]:
        """An interaction is random if it has empty cells, or would leave too little for the error.

        It is then still part of the adjusted means.
        """
        if not self.fixed_factors:
            yield Component("mean", "flat", _build_indicators(self._zeros, 1))
            return
        count = len(self.values)
        has_replicates = is_replicated(Stratum(tuple(self.fixed_factors)).codes)
        flat_crossings: list[set[Factor]] = []
        for factors in reversed(list_crossings(self.fixed_factors)):
            if any(crossing.issuperset(factors) for crossing in flat_crossings):
                continue
            both = combine_codes([np.append(factor.codes, self.grid[factor]) for factor in factors])
            codes, grid_codes, name = both[:count], both[count:], Stratum(factors).name
            level_count = int(both.max()) + 1
            is_estimable = codes.max() == both.max() and is_replicated(codes)
            if len(factors) == 1 or (is_estimable and (has_replicates or len(factors) == 2)):
                flat_crossings.append(set(factors))
                design = _build_indicators(codes, level_count)
                yield Component(name, "flat", design, codes, grid_codes)
            elif is_replicated(codes):
                design = _build_indicators(codes, level_count, self.scales)
                yield Component(name, "random", design, codes, grid_codes)

    def _build_position_components(self) -> Iterator[Component]:
        """Each field has an effect for each of its rows and columns, and a smooth surface."""
        if not self.positions:
            return
        coordinates = np.column_stack(list(self.positions.values()))
        fields = self._find_fields(coordinates)
        for name, coordinate in self.positions.items():
            if is_replicated(codes := combine_codes([fields, coordinate + 1])):
                yield Component(name, "implied", _build_indicators(codes, codes.max() + 1), codes)
        located = np.flatnonzero((coordinates >= 0).all(axis=1))
        blocks, order = [], []
        for _, members in iterate_groups(fields[located]):
            indices = located[members]
            basis = _build_surface_basis(coordinates[indices])
            rotation = np.linalg.eigh(basis.T * self.precisions[indices] @ basis).eigenvectors
            blocks.append(sparse.coo_array(basis @ rotation))
            order.append(indices)
        if blocks and (design := sparse.block_diag(blocks, "coo")).shape[1]:
            entries = design.data, (np.concatenate(order)[design.row], design.col)
            shape = len(fields), design.shape[1]
            yield Component("surface", "implied", sparse.csr_array(entries, shape))

    def _find_fields(self, coordinates: Array) -> Array:
        """A field is an environment, or a group within which the coordinates restart."""
        environments = [f.codes for f in self.factors if f.kind in ("site", "season")]
        groups = [factor.codes for factor in self.factors if factor.kind == "group"]
        for depth in range(len(groups) + 1):
            fields = combine_codes([self._zeros, *environments, *groups[:depth]])
            plots = combine_codes([fields, *(coordinates.T + 1)])
            if all(is_nested(plots, group) for group in groups):
                break
        return fields


def _build_indicators(
    codes: Array, level_count: int, multipliers: Array | None = None
) -> sparse.csr_array:
    data = np.ones(len(codes)) if multipliers is None else multipliers
    return sparse.csr_array((data, codes, np.arange(len(codes) + 1)), (len(codes), level_count))


def _build_surface_basis(coordinates: Array) -> Array:
    """Return the leading cosines of an AR1 × AR1 surface, centered and of mean variance 1."""
    basis = np.ones((len(coordinates), 1))
    for coordinate in (coordinates - coordinates.min(axis=0)).T:
        length = coordinate.max() + 1
        angles = np.pi * np.arange(min(length, _SURFACE_FREQUENCIES)) / length
        spectrum = 1 / (1 + _SURFACE_LENGTH**2 * (2 - 2 * np.cos(angles)))
        cosines = np.cos(np.outer(coordinate + 0.5, angles)) * np.sqrt(spectrum)
        basis = (basis[:, :, None] * cosines[:, None]).reshape(len(basis), -1)
    basis = (basis - basis.mean(axis=0))[:, 1:]
    return basis / np.sqrt(max(np.sum(basis**2) / len(basis), 1e-300))
