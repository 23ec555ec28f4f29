"""Hold out observed cells in a pattern that mimics the missing ones.

Missing cells often form the tail of a row, a block or a whole row. So an entity (a row or a column)
is given the missing cells of a random template entity, if it has nearly all the template's observed
cells. Such held-out cells are called structured. Single random cells stand for the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy import sparse

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem
from sidefill.core.preprocessing.ordering import compute_canonical_order
from sidefill.core.terms.experiment import has_replicates, is_single_trial

_TEMPLATE_COUNT, _POOL_SIZE = 256, 1024  # of the entities that are compared in one batch
_MAX_BATCHES = 60
_WIDE_ASPECT_RATIO = 4  # columns per row
_MAX_DENSE_SIZE = 2e7
_NOT_HELD_OUT = -1


class Fold(NamedTuple):
    training: Problem
    held_out: Observations
    is_structured: Array  # for each held-out observation

    @classmethod
    def from_mask(
        cls, problem: Problem, is_held_out: Array, is_structured: Array | None = None
    ) -> Self:
        training = problem.select_subset(~is_held_out)
        held_out = problem.observations.select_subset(is_held_out)
        if is_structured is None:
            is_structured = np.zeros_like(is_held_out)
        held_out = held_out.normalize_weights(training.observations)
        return cls(training, held_out, is_structured[is_held_out])


def make_folds(rng: Generator, problem: Problem, mimics_missingness: bool = True) -> list[Fold]:
    """Make one fold for a large table, several for a small one, and none for a tiny one.

    A cell's replicates are held out together, unless that would leave nothing of its row, the
    cells are few, or they are treatments, of which none has to be predicted.
    """
    observations = problem.observations
    row_ranks, column_ranks = compute_canonical_order(problem)
    shape = observations.shape
    cell_keys, cell_indices = np.unique(
        row_ranks[observations.rows] * shape[1] + column_ranks[observations.columns],
        return_inverse=True,
    )
    has_treatments = any(part.kind == "treatment" for parts in problem.id_parts for part in parts)
    has_few_cells = len(cell_keys) < thresholds.MIN_CELLS_FOR_HOLDOUT
    splits_cells = is_single_trial(problem) or has_treatments or has_few_cells
    if splits_cells and has_replicates(observations):
        cell_indices = np.argsort(np.argsort(cell_indices, kind="stable"))
        cell_keys, mimics_missingness = np.arange(len(cell_indices)), False
    cell_count = len(cell_keys)
    if cell_count < thresholds.MIN_CELLS_FOR_HOLDOUT:
        return []
    fold_size = min(round(thresholds.HOLDOUT_FRACTION * cell_count), thresholds.MAX_HOLDOUT_SIZE)
    fold_count = min(-(-thresholds.TARGET_HOLDOUT_SIZE // fold_size), thresholds.MAX_FOLDS)
    random_order = rng.permutation(cell_count)
    cell_folds, structured_fraction = np.full(cell_count, _NOT_HELD_OUT), 0.0
    entities = np.divmod(cell_keys, shape[1])
    # Tails of rows are also blocks of columns. Rows are taken to drop out, unless they are few.
    axes = (1, 0) if shape[1] > _WIDE_ASPECT_RATIO * shape[0] else (0, 1)
    for axis in axes if mimics_missingness else ():
        has_covariates = (problem.x, problem.z)[axis] is not None
        matcher = _PatternMatcher(
            rng, entities[axis], entities[1 - axis], (shape[axis], shape[1 - axis]), has_covariates
        )
        fraction = min(matcher.nested_fraction, 1 - structured_fraction)
        if fraction >= thresholds.MIN_STRUCTURED_FRACTION:
            matcher.assign_folds(cell_folds, fold_count, fraction * fold_size)
            structured_fraction += fraction
    is_structured = cell_folds != _NOT_HELD_OUT
    structured_counts = np.bincount(cell_folds[is_structured], minlength=fold_count)
    single_counts = _count_single_cells(structured_counts, structured_fraction, fold_size)
    singles = np.flatnonzero(~is_structured)
    singles = singles[np.argsort(random_order[singles])][: single_counts.sum()]
    cell_folds[singles] = np.repeat(np.arange(fold_count), single_counts)[: len(singles)]
    # The other rows of its cluster would reveal a cluster-level value.
    cell_folds[cell_indices[problem.mask_cluster_level(observations.columns)]] = _NOT_HELD_OUT
    masks = (cell_folds[cell_indices] == fold_index for fold_index in range(fold_count))
    return [
        Fold.from_mask(problem, mask, is_structured[cell_indices])
        for mask in masks
        if 0 < mask.sum() < len(observations)
    ]


def _count_single_cells(structured_counts: Array, fraction: float, fold_size: int) -> Array:
    """Keep the structured `fraction` of each fold, unless too few cells would then be held out."""
    fold_count = len(structured_counts)
    sizes = np.full(fold_count, fold_size)
    if fraction:
        sizes = np.minimum(structured_counts / fraction, fold_size)
    counts = (1 - fraction) * sizes
    min_total = min(fold_count * fold_size, thresholds.MIN_HOLDOUT_TO_DROP_CANDIDATE)
    shortfall = max(min_total - structured_counts.sum() - counts.sum(), 0)
    capacity = np.maximum(fold_size - structured_counts - counts, 0)
    return np.round(counts + capacity * shortfall / max(capacity.sum(), 1)).astype(int)


class _PatternMatcher:
    """Finds entities of one axis that have nearly all the observed cells of a template, and more.

    Cell c lies in `entities[c]` on this axis, and in `crossing[c]` on the other.
    """

    def __init__(
        self,
        rng: Generator,
        entities: Array,
        crossing: Array,
        shape: tuple[int, int],
        has_covariates: bool,
    ) -> None:
        self._rng, self._crossing = rng, crossing
        cell_numbers = np.arange(1, len(entities) + 1)  # From 1, since 0 would not be stored.
        self._cells = sparse.csr_array((cell_numbers, (entities, crossing)), shape)
        self._counts = np.diff(self._cells.indptr)
        self._crossing_counts = np.bincount(crossing, minlength=shape[1])
        self._is_available = self._counts > 0
        # Only covariates can distinguish an unobserved entity from an average one.
        missing_counts = np.where(
            self._counts,
            np.count_nonzero(self._crossing_counts) - self._counts,
            shape[1] * has_covariates,
        )
        self._templates = np.flatnonzero(missing_counts)
        self.nested_fraction = 0.0  # of the missing cells, in patterns that can be copied
        if len(self._templates):
            templates, _, surplus = self._compare_batch()
            is_nested, weights = _mask_common(surplus), missing_counts[templates]
            if self._is_nesting_coincidental(templates, is_nested):
                # Only unobserved entities remain as templates.
                self._templates = self._templates[self._counts[self._templates] == 0]
                is_nested = self._counts[templates] == 0
            nested_count = missing_counts.sum() * np.average(is_nested, weights=weights)
            self.nested_fraction = nested_count / (shape[0] * shape[1] - len(entities))

    def assign_folds(self, cell_folds: Array, fold_count: int, size: float) -> None:
        """Assign about `size` cells to each fold. A crossing entity keeps half of its cells."""
        for fold_index in range(fold_count):
            held_out_counts = np.zeros(len(self._crossing_counts))
            self._is_available = self._counts > 0
            for entity, cells in self._iterate_matches():
                self._is_available[entity] = False
                crossing = self._crossing[cells]
                totals = self._crossing_counts[crossing]
                is_excessive = ((2 * (held_out_counts[crossing] + 1) > totals) & (totals > 3)).any()
                is_excessive |= len(cells) > max(2 * size, len(cell_folds) / 4)
                if not is_excessive and (cell_folds[cells] == _NOT_HELD_OUT).all():
                    cell_folds[cells] = fold_index
                    held_out_counts[crossing] += 1
                if held_out_counts.sum() >= size:
                    break

    def _iterate_matches(self) -> Iterator[tuple[int, Array]]:
        """Yield an entity, and the cells that it would lose to match a random template."""
        for _ in range(_MAX_BATCHES):
            if not (available_count := np.count_nonzero(self._is_available)):
                return
            templates, pool, surplus = self._compare_batch()
            is_common = _mask_common(surplus)
            for template, sizes in zip(templates[is_common], surplus[is_common], strict=True):
                totals = np.cumsum(sizes * self._is_available[pool])
                if totals[-1]:
                    entity = pool[totals.searchsorted(totals[-1] * self._rng.random(), "right")]
                    is_missing = np.ones(len(self._crossing_counts), bool)
                    is_missing[self._crossing[self._get_cells(template)]] = False
                    cells = self._get_cells(entity)
                    yield entity, cells[is_missing[self._crossing[cells]]]
            if np.count_nonzero(self._is_available) == available_count:
                return

    def _compare_batch(self) -> tuple[Array, Array, Array]:
        """Draw templates and a pool. Count each pool entity's surplus cells over each template."""
        templates = self._rng.choice(self._templates, _TEMPLATE_COUNT)
        pool = self._rng.permutation(np.flatnonzero(self._is_available))[:_POOL_SIZE]
        distinct, inverse = np.unique(templates, return_inverse=True)
        template_masks, pool_masks = (
            self._cells[entities].astype(bool).astype(np.float32) for entities in (distinct, pool)
        )
        if (len(distinct) + len(pool)) * pool_masks.shape[1] <= _MAX_DENSE_SIZE:
            overlap = (template_masks.toarray() @ pool_masks.toarray().T)[inverse]
        else:
            overlap = (template_masks @ pool_masks.T).toarray()[inverse]
        is_nested = overlap >= thresholds.MIN_PATTERN_OVERLAP * self._counts[templates, None]
        return templates, pool, (self._counts[pool] - overlap) * is_nested

    def _is_nesting_coincidental(self, templates: Array, is_nested: Array) -> bool:
        """Return whether the table is sparse, and the nested templates hold few observations."""
        cell_count = np.count_nonzero(self._counts) * np.count_nonzero(self._crossing_counts)
        is_sparse = self._counts.sum() < thresholds.MAX_SPARSE_DENSITY * cell_count
        counts = self._counts[templates]
        min_count = thresholds.MIN_NESTED_OBSERVATION_FRACTION * counts.sum()
        return bool(is_sparse and counts[is_nested].sum() < min_count)

    def _get_cells(self, entity: int) -> Array:
        return self._cells.data[self._cells.indptr[entity] : self._cells.indptr[entity + 1]] - 1


def _mask_common(surplus: Array) -> Array:
    """Mask the templates that too many entities match for it to be a coincidence."""
    return (surplus > 0).mean(axis=1) >= thresholds.MIN_NESTED_ENTITY_FRACTION
