"""The posterior predictive distribution of cells, computed one tile at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sidefill.core.arrays import (
    Array,
    compute_thinning_step,
    iterate_batches,
    iterate_groups,
    iterate_slices,
)
from sidefill.core.data import Observations
from sidefill.core.families.gaussian import Gaussian
from sidefill.core.families.links import Links
from sidefill.core.posterior.entities import Entities
from sidefill.core.posterior.membership import build_membership, merge_memberships
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.predictive.cells import CellDistribution, LinkedCells, Noise, StudentCells
from sidefill.core.predictive.normal_means import MeanInterpolator
from sidefill.core.predictive.products import PairProducts

_TILE_ELEMENTS = 2**19
_MAX_PRECOMPUTED_TERMS = 2**20  # pairs × draws


class Predictive:
    """Maps row and column `Entities` to the `CellDistribution` of their cells."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior  # private to this package and to `serialization`
        self.links = posterior.links
        self.draw_count = len(posterior.sigma)
        self.chain_count = posterior.chains
        self.scale = posterior.scale  # about the sd of the values, on the link scale
        self.has_residuals = posterior.rows.residual_draws is not None  # besides the covariates
        self.has_terms = any(term.key is None for term in posterior.terms)  # in the signal
        self.is_mixture = posterior.mixture is not None
        self.has_separate_scales = self.links.are_separate
        self.is_batch_invariant = posterior.is_batch_invariant

    @property
    def is_linear(self) -> bool:
        """Whether E Y equals the signal."""
        is_identity = all(family.is_identity for family in self.links.families)
        return is_identity and not self._posterior.bounds

    @property
    def on_link_scale(self) -> Predictive:
        """The same posterior with identity links and no bounds."""
        links = replace(self.links, families=(Gaussian(),) * len(self.links.families))
        return Predictive(replace(self._posterior, bounds=None, links=links))

    @property
    def cell_count(self) -> int:
        return len(self.get_entities(0)) * len(self.get_entities(1))

    @property
    def has_bounds(self) -> bool:
        """Whether the signal is clipped."""
        return self._posterior.bounds is not None

    @property
    def degrees_of_freedom(self) -> float:
        return Noise(self._posterior.sigma, np.ones(0)).degrees_of_freedom

    @property
    def scalars(self) -> dict[str, Array]:
        return {"sigma": self._posterior.sigma, "tau": self._posterior.tau}

    def make_batch_invariant(self) -> Predictive:
        """Return a slower one, whose cells are the same bit for bit in any query."""
        return Predictive(replace(self._posterior, is_batch_invariant=True))

    def limit_draws(self, max_draws: float) -> Predictive:
        return self.thin_draws(compute_thinning_step(self.draw_count, max_draws))

    def thin_draws(self, step: int, start: int = 0) -> Predictive:
        """Keep every `step`th draw from `start` on, without copying."""
        return Predictive(self._posterior.thin_draws(step, start))

    def quantize_draws(self) -> Predictive:
        """The same posterior, in less memory if it is large."""
        return Predictive(self._posterior.quantize_draws())

    def get_entities(self, axis: int, jointly: bool = False) -> Entities:
        """With `jointly`, the draws are from the joint distribution, as a contrast needs."""
        return self._posterior.axes[axis].get_entities(jointly)

    def get_standardized_entities(self, axis: int) -> Entities:
        """Separately scaled columns all get center 0 and sd 1."""
        return replace(self._posterior.axes[axis], scales=None).get_entities()

    def get_coefficients(self, axis: int, jointly: bool = False) -> Entities:
        return self._posterior.axes[axis].get_coefficients(jointly)

    def get_column_sds(self, columns: Entities) -> Array | float:
        """Return the ratio of each column's scale to its standardized scale."""
        scales = self._posterior.columns.scales
        return 1 if scales is None else scales.sd[columns.family]

    def compute_noise_variances(self, columns: Entities) -> Array:
        """Return the link-scale noise variance of a typical observation in each column."""
        return Noise.from_factors(self._posterior.sigma, np.ones(1), columns.noise).variance

    def compute_noise(
        self, rows: Entities, columns: Entities, weights: Array | None = None
    ) -> Noise:
        """Return the noise of the cells (rows[k], columns[k])."""
        row_factors = rows.get_noise_factors(columns.family)
        return Noise.from_factors(self._posterior.sigma, row_factors, columns.noise, weights)

    def has_student_cells(self, family: Array | int) -> Array:
        """A mixture has none, since its cells may be multimodal."""
        is_identity = np.array([family.is_identity for family in self.links.families])
        return is_identity[family] & (not self.is_mixture)

    def mask_unknown_scales(self, columns: Entities) -> Array:
        """Mask the `columns` that have a separate scale and no observation to estimate it."""
        return self.has_separate_scales & (columns.family == 0)

    def get_crossing_links(self, others: Entities, family: int) -> Links:
        """Return the links of the cells where a new entity of `family` crosses `others`."""
        return Links(self.links.families, others.family + family)

    def apply_context(
        self, context: Array, entities: tuple[Entities, Entities], indices: tuple[Array, Array]
    ) -> tuple[Entities, Entities]:
        """Condition each pair of a row and a column, with these `indices` in Y, on its context."""
        rows, columns = entities
        explained = np.zeros(len(columns))
        for key in (term.key for term in self._posterior.terms if term.key):
            noise = np.append(key.noise, key.noise.mean()).take(indices[1], mode="clip")
            explained += noise * ~np.isnan(key.compute_multipliers(context, indices[0]))
        noise = columns.noise - explained * self.get_column_sds(columns) ** 2
        return self.apply_row_context(context, rows, indices[0]), replace(columns, noise=noise)

    def apply_row_context(self, context: Array, rows: Entities, indices: Array) -> Entities:
        """Add the levels of each row's context to its membership. NaN has no effect."""
        keys = {term.parts[0]: term.key for term in self._posterior.terms if term.key}
        if not keys or rows.membership is None:
            return rows
        levels = [key.find_levels(key.compute_codes(context, indices)) for key in keys.values()]
        weights = [key.compute_multipliers(context, indices) for key in keys.values()]
        membership = build_membership(
            np.column_stack(levels), np.array(list(keys)), np.nan_to_num(np.column_stack(weights))
        )
        return replace(rows, membership=merge_memberships(rows.membership, membership))

    def iterate_observations(
        self, observations: Observations
    ) -> Iterator[tuple[Array, CellDistribution]]:
        """Like `iterate_pairs`, for the cells of `observations` with their weights and context."""
        rows = self.get_entities(0)[observations.rows]
        columns = self.get_entities(1)[observations.columns]
        if (context := observations.context) is not None:
            rows, columns = self.apply_context(context, (rows, columns), observations.indices)
        return self.iterate_pairs(rows, columns, observations.weights)

    def iterate_pairs(
        self, rows: Entities, columns: Entities, weights: Array | None = None
    ) -> Iterator[tuple[Array, CellDistribution]]:
        """Yield the cells (rows[k], columns[k]) in batches of one family, with their indices k."""
        noise = self.compute_noise(rows, columns, weights)
        pair_products = PairProducts(
            self.draw_count, _TILE_ELEMENTS, allows_tiles=not self.is_batch_invariant
        )
        terms = None  # They cost per call, and each of many families may have only a few pairs.
        if self._posterior.terms and 0 < len(rows) * self.draw_count <= _MAX_PRECOMPUTED_TERMS:
            terms = self.sum_paired_terms(rows, columns)
        for family, members in iterate_groups(columns.family):
            for batch, by_draw in pair_products.iterate_draws(rows[members], columns[members]):
                indices = members[batch]
                left, right, products = rows[indices], columns[indices], by_draw.T
                if terms is not None:
                    products = products + terms[indices]
                elif self._posterior.terms:
                    products = products + self.sum_paired_terms(left, right)
                draws = self._compute_signal(products, left.constant, right)
                batch_noise = noise._replace(factor=noise.factor[indices])
                yield indices, self._build_distribution(draws, batch_noise, family)

    def iterate_tiles(
        self, rows: Entities, columns: Entities
    ) -> Iterator[tuple[slice, slice, CellDistribution]]:
        """Yield blocks of `rows` × `columns` that have one family, with cells in C order."""
        for i, j, signal in self.iterate_signals(rows, columns, "C"):
            family = columns.family[j.start]
            noise_factors = np.outer(rows[i].get_noise_factors(family), columns.noise[j]).ravel()
            noise = Noise(self._posterior.sigma, noise_factors)
            draws = signal.reshape(len(noise_factors), -1)
            yield i, j, self._build_distribution(draws, noise, family)

    def iterate_signals(
        self, rows: Entities, columns: Entities, order: str = "K"
    ) -> Iterator[tuple[slice, slice, Array]]:
        """Yield the signal of each tile, as rows × columns × draws in numpy's memory `order`."""
        cell_count = max(_TILE_ELEMENTS // self.draw_count, 1)
        max_entities = self._count_batch_entities(rows, tile_count=16)
        # A tile has one family. Its signal is sliced from a wider one, since terms cost per call.
        tile_width = 1 if columns.family.any() else max(len(columns), 1)
        height = min(max(int(cell_count**0.5), cell_count // tile_width), max_entities)
        width = min(max(cell_count // max(min(height, len(rows)), 1), 1), max_entities)
        for block in iterate_batches(len(columns), max_entities):
            block_factors = columns[block].compute_factors().transpose(1, 2, 0)
            for i in iterate_slices(len(rows), height):
                left = rows[i]
                row_factors = left.compute_factors().transpose(1, 0, 2)
                for batch in iterate_slices(len(block), width):
                    products = np.moveaxis(row_factors @ block_factors[:, :, batch], 0, -1)
                    j = block[batch]
                    right = columns[j]
                    if self._posterior.terms:
                        products = products + self._sum_crossed_terms(left, right)
                    signal = self._compute_signal(products, left.constant[:, None], right, order)
                    for tile in iterate_slices(len(j), tile_width):
                        tile_columns = slice(j[0] + tile.start, j[0] + tile.stop)
                        yield i, tile_columns, np.asarray(signal[:, tile], order=order)

    def create_interpolator(self, index: int) -> MeanInterpolator:
        """Return one for the family at `index`. A signal's bounds act as a floor and a ceiling."""
        if self.links.families[index].is_identity and (bounds := self._posterior.bounds):
            return MeanInterpolator(Gaussian(floor=bounds[0], ceiling=bounds[1]))
        return MeanInterpolator(self.links.families[index])

    def compute_tile_noise(self, rows: Entities, columns: Entities) -> Array:
        """Return the noise variances that E Y depends on, as rows × columns of one family."""
        index, variance = columns.family[0], np.mean(self._posterior.sigma**2)
        if self.links.families[index].is_identity and self.has_bounds:  # They clip only the signal.
            return np.full((len(rows), len(columns)), 1e-4 * variance)
        return np.outer(variance * rows.get_noise_factors(index), columns.noise)

    def draw_means(
        self, entities: Entities, others: Entities, axis: int = 0, step: int = 1
    ) -> Array:
        """Return E Y as entities × others × every `step`th draw. `entities` are along `axis`."""
        if step > 1:
            entities, others = entities.thin_draws(step), others.thin_draws(step)
            return self.thin_draws(step).draw_means(entities, others, axis)
        rows, columns = (others, entities) if axis else (entities, others)
        out = np.empty((len(rows), len(columns), self.draw_count))
        for i, j, cells in self.iterate_tiles(rows, columns):
            out[i, j] = cells.draw_means().reshape(out[i, j].shape)
        return out.swapaxes(0, axis)

    def draw_signal(self, rows: Entities, columns: Entities) -> Array:
        """Return rows × columns × draws. Assigning one family to all columns allows wide tiles."""
        return self.on_link_scale.draw_means(rows, replace(columns, family=0 * columns.family))

    def draw_terms(self, rows: Entities, columns: Entities) -> Array:
        """Return the terms' contribution to the signal, as rows × columns × (draws or 1)."""
        return self.scale * self._sum_crossed_terms(rows, columns)

    def sum_paired_terms(self, rows: Entities, columns: Entities) -> Array:
        """Return the terms of (rows[k], columns[k]), in the units of the factors' products."""
        diagonal = np.arange(len(rows))
        return self._sum_terms(rows, columns, diagonal, diagonal)

    def compute_means(self, rows: Entities, columns: Entities) -> Array:
        """Return the posterior mean of Y as rows × columns, without cell draws where possible."""
        if self.is_linear:
            return self._compute_linear_means(rows, columns)
        out = np.empty((len(rows), len(columns)))
        for i, j, cells in self.iterate_tiles(rows, columns):
            out[i, j] = cells.compute_mean().reshape(out[i, j].shape)
        return out

    def _compute_linear_means(self, rows: Entities, columns: Entities) -> Array:
        out = np.empty((len(rows), len(columns)))
        batch_size = self._count_batch_entities(rows, tile_count=8)
        for i in iterate_slices(len(rows), batch_size):
            left = rows[i].compute_factors()
            for j in iterate_slices(len(columns), batch_size):
                right = columns[j].compute_factors()
                if left.shape[1] != right.shape[1]:  # one of them is the same in all draws
                    out[i, j] = left.mean(axis=1) @ right.mean(axis=1).T
                else:
                    products = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
                    out[i, j] = products / left.shape[1]
        if self._posterior.terms:
            for i in iterate_slices(len(rows), _TILE_ELEMENTS // len(columns)):
                out[i] += self._sum_crossed_terms(rows[i], columns, mean_only=True)[..., 0]
        level = self._posterior.level.mean() * columns.constant + columns.center
        return self.scale * out + np.outer(rows.constant, level)

    def _count_batch_entities(self, entities: Entities, tile_count: int) -> int:
        """Return how many entities have factors that take the memory of `tile_count` tiles."""
        return max(tile_count * _TILE_ELEMENTS // (self.draw_count * entities.factor_count), 1)

    def _sum_terms(
        self, rows: Entities, columns: Entities, i: Array, j: Array, mean_only: bool = False
    ) -> Array:
        total = np.zeros((len(i), 1))
        for term in self._posterior.terms:
            effects = term.compute_effects(rows, columns, i, j, mean_only)
            # The array with all draws takes the sum, which saves an allocation.
            total = np.add(total, effects, out=max(total, effects, key=np.size))
        return total

    def _sum_crossed_terms(
        self, rows: Entities, columns: Entities, mean_only: bool = False
    ) -> Array:
        i, j = np.divmod(np.arange(len(rows) * len(columns)), len(columns))
        return self._sum_terms(rows, columns, i, j, mean_only).reshape(len(rows), len(columns), -1)

    def _compute_signal(
        self, products: Array, row_constant: Array, columns: Entities, order: str = "C"
    ) -> Array:
        draws = np.multiply(products, self.scale, order=order)
        if (row_constant == 1).all() and (columns.constant == 1).all():
            draws += self._posterior.level
        else:
            draws += (row_constant * columns.constant)[..., None] * self._posterior.level
        if columns.center.any():
            draws += (row_constant * columns.center)[..., None]
        return draws

    def _build_distribution(self, draws: Array, noise: Noise, index: int) -> CellDistribution:
        family = self.links.families[index]
        if self.has_student_cells(index):
            return StudentCells(draws, noise, family, self._posterior.bounds)
        return LinkedCells(draws, noise, family)
