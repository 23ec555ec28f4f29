"""Draws of the inner products of paired row and column factors, in batches that fit the cache."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, iterate_batches, iterate_groups, iterate_slices
from sidefill.core.posterior.entities import Entities

_CHUNK_ELEMENTS = 2**18  # which stay in the cache
_COLUMN_BLOCK_ELEMENTS = 2**23  # of the factors
_MAX_TILE_CELLS, _TILE_WIDTH = 4000, 100
_MIN_DENSITY_FOR_TILES = 0.05  # pairs / (distinct rows × distinct columns)


class ProductBatch(NamedTuple):
    indices: Array  # of the pairs
    compute_draws: Callable[[slice], Array]  # returns a new array of those draws × cells
    draw_count: int
    cell_count: int
    positions: Array  # of the pairs among the cells

    @classmethod
    def from_array(cls, indices: Array, draws: Array) -> ProductBatch:
        """`draws` is draws × pairs."""
        positions = np.arange(len(indices))
        return cls(indices, lambda chunk: draws[chunk].copy(), len(draws), len(indices), positions)

    def iterate_chunks(self) -> Iterator[Array]:
        """Yield `compute_draws` of consecutive slices."""
        for chunk in iterate_slices(self.draw_count, _CHUNK_ELEMENTS // self.cell_count):
            yield self.compute_draws(chunk)

    def select_pairs(self, mask: Array) -> ProductBatch:
        return self._replace(indices=self.indices[mask], positions=self.positions[mask])

    def store_draws(self) -> ProductBatch:
        """Compute the draws once, for a caller that reads them twice."""
        draws = self.compute_draws(slice(None))
        return self._replace(compute_draws=lambda chunk: draws[chunk].copy())

    def to_array(self) -> Array:
        """Return pairs × draws."""
        return np.hstack([draws.T[self.positions] for draws in self.iterate_chunks()])


@dataclass(frozen=True)
class PairProducts:
    """The functions return the factors to multiply, as entities × (draws or 1) × factors."""

    draw_count: int
    batch_elements: int  # the limit on a batch's cells × draws, and on its factors
    compute_row_factors: Callable[[Entities], Array] = Entities.compute_factors
    compute_column_factors: Callable[[Entities], Array] = Entities.compute_factors
    allows_tiles: bool = True  # whose rounding depends on their shape

    def iterate_batches(self, rows: Entities, columns: Entities) -> Iterator[ProductBatch]:
        """Cover the pairs (rows[k], columns[k]), by matrix products if they share entities."""
        _raise_malloc_trim_threshold()
        (distinct_rows, i), (distinct_columns, j) = rows.find_distinct(), columns.find_distinct()
        min_pairs = _MIN_DENSITY_FOR_TILES * len(distinct_rows) * len(distinct_columns)
        is_dense = len(rows) > max(len(distinct_rows), len(distinct_columns), min_pairs)
        if is_dense and self.allows_tiles:
            return self._iterate_tiles(distinct_rows, distinct_columns, i, j)
        return self._iterate_scattered(distinct_rows, distinct_columns, i, j)

    def iterate_draws(self, rows: Entities, columns: Entities) -> Iterator[tuple[Array, Array]]:
        """Yield indices of pairs, with their draws × pairs. Small batches are merged."""
        indices, draws, pair_count = [], [], 0
        for batch in self.iterate_batches(rows, columns):
            indices.append(batch.indices)
            draws.append(batch.compute_draws(slice(None)).take(batch.positions, axis=1))
            pair_count += len(batch.indices)
            if pair_count * self.draw_count >= self.batch_elements // 2:
                yield np.hstack(indices), np.hstack(draws)
                indices, draws, pair_count = [], [], 0
        if indices:
            yield np.hstack(indices), np.hstack(draws)

    def _iterate_scattered(
        self, rows: Entities, columns: Entities, i: Array, j: Array
    ) -> Iterator[ProductBatch]:
        """Go in the order of the rows, so that a row's factors are computed about once."""
        order = np.argsort(i, kind="stable")
        for batch in iterate_batches(len(i), self._count_entities(rows, self.batch_elements)):
            indices = order[batch]
            left = _gather_factors(self.compute_row_factors, rows, i[indices])
            right = _gather_factors(self.compute_column_factors, columns, j[indices])
            products = np.einsum("csr,csr->cs", left, right).T
            shape = self.draw_count, len(indices)
            yield ProductBatch.from_array(indices, np.broadcast_to(products, shape))

    def _iterate_tiles(
        self, rows: Entities, columns: Entities, i: Array, j: Array
    ) -> Iterator[ProductBatch]:
        cell_count = int(np.clip(self.batch_elements // self.draw_count, 1, _MAX_TILE_CELLS))
        block_width = self._count_entities(rows, _COLUMN_BLOCK_ELEMENTS)
        width = min(len(columns), block_width, _TILE_WIDTH, max(int(2 * cell_count**0.5) - 1, 1))
        height = min(cell_count // width, self._count_entities(rows, self.batch_elements))
        tiles_per_block = block_width // width
        for block, members in iterate_groups(j // (width * tiles_per_block)):
            first_column = block * width * tiles_per_block
            column_tiles = [
                self._move_draws_first(self.compute_column_factors(columns[start : start + width]))
                for start in range(first_column, len(columns), width)[:tiles_per_block]
            ]
            column_tiles = [np.ascontiguousarray(tile.mT) for tile in column_tiles]
            for strip, in_strip in iterate_groups(i[members] // height):
                left = self.compute_row_factors(rows[strip * height : (strip + 1) * height])
                left, pairs = self._move_draws_first(left), members[in_strip]
                tiles, offsets = np.divmod(j[pairs] - first_column, width)
                for tile, in_tile in iterate_groups(tiles):
                    right = column_tiles[tile]
                    positions = i[pairs[in_tile]] % height * right.shape[2] + offsets[in_tile]
                    for batch in iterate_batches(len(in_tile), cell_count):  # Pairs may repeat.
                        yield ProductBatch(
                            pairs[in_tile[batch]],
                            partial(_multiply_tile, left, right),
                            self.draw_count,
                            left.shape[1] * right.shape[2],
                            positions[batch],
                        )

    def _move_draws_first(self, factors: Array) -> Array:
        return np.broadcast_to(factors.swapaxes(0, 1), (self.draw_count, *factors.shape[::2]))

    def _count_entities(self, entities: Entities, max_elements: int) -> int:
        return max(max_elements // (self.draw_count * entities.factor_count), 1)


def _raise_malloc_trim_threshold() -> None:
    """glibc retains up to twice the largest block that it has freed, and releases the rest.

    Without this block each batch would page-fault its memory in again, at several times its cost.
    """
    np.empty(2**21)


def _gather_factors(
    compute: Callable[[Entities], Array], entities: Entities, indices: Array
) -> Array:
    distinct, inverse = np.unique(indices, return_inverse=True)
    if 2 * len(distinct) > len(indices):
        return compute(entities[indices])
    return compute(entities[distinct])[inverse]


def _multiply_tile(left: Array, right: Array, draws: slice) -> Array:
    return (left[draws] @ right[draws]).reshape(-1, left.shape[1] * right.shape[2])
