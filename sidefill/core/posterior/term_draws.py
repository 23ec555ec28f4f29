"""Draws of an additive term, which has an effect for each pair of a row level and a column level.

The effect of a pair without observations is drawn from the prior.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from sidefill.core.arrays import Array, hash_keys
from sidefill.core.posterior.entities import Entities, thin_array
from sidefill.core.posterior.membership import get_grouping_entries
from sidefill.core.terms.context import ContextKey
from sidefill.core.terms.groupings import NO_GROUPING, encode_pairs

_NORMAL_QUANTILES = special.ndtri((np.arange(2**12) + 0.5) / 2**12)
_SALTS = np.array([2, 3], np.uint64)


class TermDraws(NamedTuple):
    """Effects are in the units of the factors' inner products."""

    name: str
    parts: tuple[int, int]  # the grouping of the rows, and that of the columns
    pairs: Array  # the sorted keys of the observed pairs
    effects: Array  # pairs × draws, or pairs × 1 for posterior means
    prior_sds: Array  # variance groups × draws
    groups: Array  # column levels: the variance group, repeated cyclically for new levels
    variance_ratios: Array | None = None  # pairs: posterior / prior variance, beside means
    key: ContextKey | None = None  # if the row level comes from an observation's context
    # If each entity of this axis has its own sd, `groups` is by entity, and its last entry is for
    # new ones.
    series_axis: int | None = None

    def thin_draws(self, step: int, start: int = 0) -> Self:
        effects = thin_array(self.effects, step, start)
        return self._replace(effects=effects, prior_sds=self.prior_sds[:, start::step])

    def compute_effects(
        self, rows: Entities, columns: Entities, i: Array, j: Array, mean_only: bool = False
    ) -> Array:
        """Return the effects in the cells (rows[i], columns[j]), as cells × (draws or 1)."""
        left = _EntityLevels.from_entities(rows, self.parts[0])
        right = _EntityLevels.from_entities(columns, self.parts[1])
        if not (len(left.levels) and len(right.levels)):
            return np.zeros((len(i), 1))
        keys = hash_keys(left.signatures[i]) + right.signatures[j]
        _, distinct, inverse = np.unique(keys, return_index=True, return_inverse=True)
        if len(distinct) == len(i):
            return self._compute_level_effects(left, right, i, j, mean_only)
        effects = self._compute_level_effects(left, right, i[distinct], j[distinct], mean_only)
        return effects.take(inverse, axis=0)

    def _compute_level_effects(
        self, left: _EntityLevels, right: _EntityLevels, i: Array, j: Array, mean_only: bool
    ) -> Array:
        cells, pair_indices, weights = self._find_observed_pairs(left, right, i, j)
        unique_pairs, inverse = np.unique(pair_indices, return_inverse=True)
        design = sparse.csr_array((weights, (cells, inverse)), (len(i), len(unique_pairs)))
        if mean_only:
            return design @ self.effects[unique_pairs].mean(axis=1, keepdims=True)
        effects = design @ self.effects[unique_pairs]

        # By variance group: the squared weights of all of a cell's pairs, less the observed ones.
        axis = 1 if self.series_axis is None else self.series_axis
        grouped, other = (right, left) if axis else (left, right)
        squares = grouped.sum_squared_weights(self._get_groups(grouped.levels), len(self.prior_sds))
        other_squares = other.sum_squared_weights(0 * other.levels, 1).toarray()
        total = sparse.csr_array(squares[(i, j)[axis]].multiply(other_squares[(j, i)[axis]]))
        ratios = 0 if self.variance_ratios is None else self.variance_ratios[pair_indices]
        groups = self._get_groups(np.divmod(self.pairs[pair_indices], 2**32)[axis])
        observed = sparse.csr_array((weights**2 * (1 - ratios), (cells, groups)), total.shape)
        remainder = total - observed
        uncertain = np.flatnonzero(remainder.sum(axis=1) > 1e-9 * total.sum(axis=1))
        if not len(uncertain):
            return effects

        # Cells with equal levels share their normals. All other cells are drawn independently.
        i, j = i[uncertain], j[uncertain]
        salts = hash_keys(np.array(self.parts).view(np.uint64) + _SALTS)
        seeds = hash_keys(left.hashes[i] + salts[0]) + hash_keys(right.hashes[j] ^ salts[1])
        variances = remainder[uncertain].maximum(0) @ self.prior_sds**2
        deviations = self._draw_normals(seeds)
        deviations *= np.sqrt(variances, out=variances)
        deviations[left.signs[i] != right.signs[j]] *= -1
        if len(uncertain) == len(effects):
            return np.add(deviations, effects, out=deviations)
        effects = effects + np.zeros(self.prior_sds.shape[1])
        effects[uncertain] += deviations
        return effects

    def _get_groups(self, levels: Array) -> Array:
        if self.series_axis is None:
            return self.groups[levels % len(self.groups)]
        return self.groups.take(levels, mode="clip")

    def _find_observed_pairs(
        self, left: _EntityLevels, right: _EntityLevels, i: Array, j: Array
    ) -> tuple[Array, Array, Array]:
        """Return the cell, the index into `pairs` and the weight of the cells' observed pairs."""
        right_counts = np.diff(right.starts)[j]
        counts = np.diff(left.starts)[i] * right_counts
        if counts.sum() > len(self.pairs) and 1 in (len(left.hashes), len(right.hashes)):
            # One axis is a single long linear combination, so scanning `pairs` is faster.
            row_levels, column_levels = np.divmod(self.pairs, 2**32)
            by_row, by_column = left.get_weights(row_levels), right.get_weights(column_levels)
            if len(right.hashes) == 1:
                matches = sparse.coo_array(by_row[i].multiply(by_column.toarray()))
            else:
                matches = sparse.coo_array(by_column[j].multiply(by_row.toarray()))
            return matches.row, matches.col, matches.data
        cells = np.repeat(np.arange(len(i)), counts)
        offsets = np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
        left_entries = left.starts[i][cells] + offsets // right_counts[cells]
        right_entries = right.starts[j][cells] + offsets % right_counts[cells]
        keys = encode_pairs(left.levels[left_entries], right.levels[right_entries])
        indices = np.minimum(np.searchsorted(self.pairs, keys), len(self.pairs) - 1)
        is_observed = self.pairs[indices] == keys
        weights = left.weights[left_entries] * right.weights[right_entries]
        return cells[is_observed], indices[is_observed], weights[is_observed]

    def _draw_normals(self, seeds: Array) -> Array:
        """Return seeds × draws from a counter-based hash, centered to remove Monte Carlo error."""
        counters = hash_keys(np.arange(1, self.prior_sds.shape[1] + 1, dtype=np.uint64))
        bits = (hash_keys(seeds) | np.uint64(1))[:, None] * counters
        bits >>= np.uint64(52)
        normals = _NORMAL_QUANTILES.take(bits.view(np.int64))
        normals -= normals.mean(axis=1, keepdims=True)
        return normals


class _EntityLevels(NamedTuple):
    """The levels of some entities in one grouping, in CSR layout."""

    starts: Array  # entities + 1
    levels: Array  # entries
    weights: Array  # entries
    hashes: Array  # entities: equal for equal sets of levels
    signatures: Array  # entities: equal for equal levels and weights
    signs: Array  # entities: the sign of the first weight

    @classmethod
    def from_entities(cls, entities: Entities, grouping: int) -> Self:
        count = len(entities)
        if grouping == NO_GROUPING:
            owners, levels, weights = np.arange(count), np.zeros(count, np.int64), entities.constant
        elif entities.membership is None:
            owners, levels, weights = np.zeros(0, int), np.zeros(0, np.int64), np.zeros(0)
        else:
            owners, levels, weights = get_grouping_entries(entities.membership, grouping)
        starts = np.searchsorted(owners, np.arange(count + 1))
        hashes, signatures = np.zeros((2, count), np.uint64)
        level_hashes = hash_keys(levels.astype(np.uint64) + np.uint64(1))
        np.add.at(hashes, owners, level_hashes)
        weight_bits = weights.astype(float).view(np.uint64)
        np.add.at(signatures, owners, hash_keys(level_hashes + hash_keys(weight_bits)))
        signs = np.copysign(1, np.hstack([weights, 1]))[starts[:-1]]
        return cls(starts, levels, weights, hashes, signatures, signs)

    def sum_squared_weights(self, groups: Array, group_count: int) -> sparse.csr_array:
        """Return entities × groups, given the group of each entry."""
        count = len(self.hashes)
        owners = np.repeat(np.arange(count), np.diff(self.starts))
        return sparse.csr_array((self.weights**2, (owners, groups)), (count, group_count))

    def get_weights(self, levels: Array) -> sparse.csr_array:
        """Return entities × `levels`, which may repeat."""
        unique, inverse = np.unique(self.levels, return_inverse=True)
        matches = np.flatnonzero(np.isin(levels, unique))
        entries = np.ones(len(matches)), (np.searchsorted(unique, levels[matches]), matches)
        shape = len(self.hashes), len(unique)
        weights = sparse.csr_array((self.weights, inverse, self.starts), shape)
        return weights @ sparse.csr_array(entries, (len(unique), len(levels)))
