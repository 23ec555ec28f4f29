"""The one step between the posterior and every query: what the table tells of single cells.

- An order truncates a missing cell's distribution at the known values of its row.
- Sums, and orders between missing cells, project those cells onto the constraints.
- A soft limit conditions a cell on whether it is missing or observed.

Each query takes the model's value of a cell, unless `mask_adjusted` selects that cell.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, iterate_batches, iterate_groups
from sidefill.core.data import EXACT, Observations
from sidefill.core.predictive import Entities, Predictive, Summarizer, Summary
from sidefill.core.predictive.cells import CellDistribution
from sidefill.core.predictive.imputation import derive_uniforms
from sidefill.core.predictive.truncated import TruncatedCells
from sidefill.core.preprocessing.constraints import ConstrainedRows, ConstraintSystem
from sidefill.queries.common import orient_pair
from sidefill.queries.soft_limits import SoftLimits
from sidefill.stored_fit import StoredFit

_BATCH_CELLS = 500_000


class _Adjustment(NamedTuple):
    """A constrained cell has its unconstrained distribution plus `shift`, clipped to a range."""

    summary: Summary
    shift: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class PostProcessor:
    """`rows` and `columns` in its methods index `entities`, and are paired or broadcast."""

    fit: StoredFit
    predictive: Predictive
    entities: Sequence[Entities]  # by axis: those of the fit, then any new ones
    get_context: Callable[[Array, Array], Array] | None = None  # returns cells × context fields
    new_rows: Observations | None = None  # their values, with NaN where one is stated as missing
    is_completion: bool = False  # whether the query is for the completed table

    @classmethod
    def from_fit(cls, fit: StoredFit, predictive: Predictive, jointly: bool = False) -> Self:
        """Cover the fitted rows and columns, with no context."""
        return cls(fit, predictive, [predictive.get_entities(axis, jointly) for axis in (0, 1)])

    @classmethod
    def from_matrix_kind(cls, fit: StoredFit, is_completion: bool, jointly: bool = False) -> Self:
        """The completed table has its cells' own contexts, and the fitted one their exposures."""
        context = fit.cell_context if is_completion else fit.cell_context.select_role("exposure")
        entities = [fit.predictive.get_entities(axis, jointly) for axis in (0, 1)]
        get_context = context.get_values_at if context.field_values else None
        return cls(fit, fit.predictive, entities, get_context, is_completion=is_completion)

    def get_pairs(self, rows: Array, columns: Array) -> tuple[Entities, Entities]:
        """Return the row and the column of each cell, in the cell's context."""
        pairs = self.entities[0][rows], self.entities[1][columns]
        if self.get_context is None:
            return pairs
        context = self.get_context(rows, columns)
        return self.predictive.apply_context(context, pairs, (rows, columns))

    def mask_adjusted(self, rows: Array, columns: Array) -> Array:
        rows, columns = np.broadcast_arrays(rows, columns)
        is_adjusted = np.zeros(rows.shape, bool)
        if self.fit.lacks.postprocessing and not self.is_completion:
            return is_adjusted
        for system in self.fit.constraints:
            is_member = np.isin(columns, system.columns)
            is_adjusted[is_member] = self._mask_missing(rows[is_member], columns[is_member])
        if self._soft_limits:
            is_limited = self._soft_limits.mask_cells(rows.ravel(), columns.ravel())
            is_adjusted |= is_limited.reshape(rows.shape)
            if self.is_completion:  # It reports the observed cells as they are.
                is_adjusted &= self._mask_missing(rows.ravel(), columns.ravel()).reshape(rows.shape)
        return is_adjusted

    def adjust_statistics(
        self,
        statistics: dict[str, Array],
        rows: Array,
        columns: Array,
        summarizer: Summarizer,
        where: Array | bool = True,
    ) -> None:
        """Overwrite the adjusted cells in `statistics`, whose keys are fields of `Summary`."""
        rows, columns = np.broadcast_arrays(rows, columns)
        if (mask := self.mask_adjusted(rows, columns) & where).any():
            summary = self._adjust_cells(rows[mask], columns[mask], summarizer).summary
            for name, values in statistics.items():
                values[mask] = getattr(summary, name)

    def adjust_cdf(
        self,
        cdf: Array,
        rows: Array,
        columns: Array,
        threshold: float,
        inclusive: bool,
        where: Array,
    ) -> None:
        """Overwrite the adjusted cells in `cdf`: P(Y < threshold), or with ≤ if `inclusive`."""
        if not (mask := self.mask_adjusted(rows, columns) & where).any():
            return
        rows, columns = rows[mask], columns[mask]
        summarizer = Summarizer(self.predictive, "predictive")
        _, shift, low, high = self._adjust_cells(rows, columns, summarizer)
        is_below, thresholds = np.less_equal if inclusive else np.less, threshold - shift
        unconstrained = np.empty(len(rows))
        for indices, cells in self._iterate_cells(rows, columns):
            unconstrained[indices] = cells.compute_cdf(thresholds[indices], inclusive)
        cdf[mask] = np.where(is_below(high, threshold), 1, unconstrained * is_below(low, threshold))

    def adjust_means(
        self, means: Array, axis: int, indices: Array, others: Array, weights: Array
    ) -> None:
        """Adjust `means` in place: for each of `indices`, draws of its weighted sum over `others`.

        The draws of an adjusted cell are shifted to its mean, and those of a constrained cell are
        scaled to its sd. Scaling under a soft limit would make the intervals miss the signal.
        """
        if not (self.fit.constraints or self.fit.soft_limits) or self.fit.description.exposure:
            return  # Averages are at a common exposure, so they are not of the table's own cells.
        for batch in iterate_batches(len(indices), max(_BATCH_CELLS // max(len(others), 1), 1)):
            i, j = np.nonzero(self.mask_adjusted(*orient_pair(axis, indices[batch, None], others)))
            if not len(i):
                continue
            rows, columns = orient_pair(axis, indices[batch[i]], others[j])
            summarizer = Summarizer(self.predictive, "credible")
            summary, _, low, _ = self._adjust_cells(rows, columns, summarizer)
            for pairs, cells in self.predictive.iterate_pairs(*self.get_pairs(rows, columns)):
                draws = cells.draw_means()
                mean, sd = draws.mean(axis=1, keepdims=True), draws.std(axis=1, keepdims=True)
                is_scaled = np.isfinite(low[pairs, None]) & (sd > 0)
                scales = np.divide(summary.sd[pairs, None], sd, np.ones(sd.shape), where=is_scaled)
                changes = summary.mean[pairs, None] + scales * (draws - mean) - draws
                targets, inverse = np.unique(batch[i[pairs]], return_inverse=True)
                summation = sparse.coo_array((weights[j[pairs]], (inverse, np.arange(len(pairs)))))
                means[targets] += summation.tocsr() @ changes

    def adjust_imputations(self, imputations: Array, rows: Array, uniforms: Array) -> None:
        """Impose the constraints in place. Both arrays are `rows` × all columns × imputations."""
        for system in self.fit.constraints:
            observed = self._get_observed_block(system, rows)
            constrained = ConstrainedRows(system, observed)
            # Redrawing only the values outside their range gives the truncated distribution.
            low, high = constrained.compute_truncation()[..., None]
            block = imputations[:, system.columns]
            is_outside = (block < low) | (block > high)
            i, j = np.nonzero(is_outside.any(axis=2))
            redraws, positions = block[i, j], derive_uniforms(uniforms[i, system.columns[j]])
            for batch, cells in self._iterate_cells(rows[i], system.columns[j]):
                assert isinstance(cells, TruncatedCells)
                indices = (positions[batch] * cells.values.shape[1]).astype(np.intp)
                redraws[batch] = np.take_along_axis(cells.values, indices, axis=1)
            block[i, j] = np.where(is_outside[i, j], redraws, block[i, j])
            for index, values in enumerate(block.transpose(2, 0, 1)):
                projected = constrained.project_values(constrained.sort_values(values))
                imputations[:, system.columns, index] = np.where(
                    np.isnan(observed), projected, values
                )

    def add_soft_limits(
        self, rows: Array, observed: Observations, censored: Observations | None
    ) -> tuple[Observations, Observations | None]:
        """Add the missing cells beyond a soft limit to a block of `rows`, as censored values."""
        if self._soft_limits is None:
            return observed, censored
        limits = self._soft_limits.missing.select_block(rows, np.arange(observed.shape[1]))
        observed = observed.merge_with(Observations(*limits.indices, limits.values, limits.shape))
        limits = replace(limits, cell_fractions=np.ones(len(limits)))
        return observed, censored.merge_with(limits) if censored else limits

    def select_new_limits(self) -> Observations | None:
        """Return the new rows' missing cells beyond a soft limit, as censored observations."""
        if self.fit.lacks.postprocessing or not self.new_rows or self._soft_limits is None:
            return None
        limits = self._soft_limits.missing
        limits = limits.select_subset(limits.rows >= self.fit.observed.shape[0])
        return limits.select_subset(~self.predictive.links.mask_impossible(limits))

    def mask_determined(self, rows: Array, columns: Array) -> Array:
        """Return `rows` × `columns`, with True in the constrained cells whose value is known."""
        is_known = np.zeros((len(rows), len(columns)), bool)
        for system in self.fit.constraints:
            known = ConstrainedRows(system, self._get_observed_block(system, rows)).known
            _, in_system, in_block = np.intersect1d(system.columns, columns, return_indices=True)
            is_known[:, in_block] = ~np.isnan(known[:, in_system])
        return is_known

    @cached_property
    def _observed(self) -> Observations:
        """Every observed cell. The value is infinite if it is censored or was excluded."""
        observed, outliers = self.fit.observed, self.fit.outliers
        shape = len(self.entities[0]), len(self.entities[1])
        excluded = slice(None if self.fit.facts.outliers == "auto" else 0)
        unreliable = [(outliers.rows[excluded], outliers.columns[excluded])]
        if self.fit.censored:
            unreliable.append(self.fit.censored.indices)
        keys = np.concatenate([np.ravel_multi_index(cells, observed.shape) for cells in unreliable])
        is_unreliable = np.isin(observed.compute_cell_keys(), keys)
        values = np.where(is_unreliable, np.inf, observed.values)
        observed = Observations(observed.rows, observed.columns, values, shape)
        if new := self.new_rows:
            values = np.where(new.relations != EXACT, np.inf, new.values)
            new = Observations(new.rows, new.columns, values, shape)
            observed = observed.merge_with(new.select_subset(~np.isnan(values)))
        return observed

    @cached_property
    def _soft_limits(self) -> SoftLimits | None:
        if not self.fit.soft_limits:
            return None
        limits = SoftLimits(self.fit, self._observed)
        if self.new_rows:
            missing = self.new_rows.select_subset(np.isnan(self.new_rows.values))
            limits.add_missing_cells(missing, self.predictive, self.get_pairs(*missing.indices))
        return limits

    def _mask_missing(self, rows: Array, columns: Array) -> Array:
        return np.isnan(self._observed.get_values_at(rows, columns))

    def _get_observed_block(self, system: ConstraintSystem, rows: Array) -> Array:
        return self._observed.select_block(rows, system.columns).to_matrix()

    def _adjust_cells(self, rows: Array, columns: Array, summarizer: Summarizer) -> _Adjustment:
        statistics, shift = np.empty((len(Summary._fields), len(rows))), np.zeros(len(rows))
        low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        is_unconstrained = np.ones(len(rows), bool)
        for mask, constrained, distinct_rows, i, j in self._iterate_systems(rows, columns):
            block = self._constrain_rows(constrained, distinct_rows, summarizer)
            statistics[:, mask] = np.array(block.summary)[:, i, j]
            shift[mask], low[mask], high[mask] = np.array(block[1:])[:, i, j]
            is_unconstrained &= ~mask
        cells = rows[is_unconstrained], columns[is_unconstrained]
        statistics[:, is_unconstrained] = self._summarize_cells(*cells, summarizer)
        return _Adjustment(Summary(*statistics), shift, low, high)

    def _constrain_rows(
        self, constrained: ConstrainedRows, rows: Array, summarizer: Summarizer
    ) -> _Adjustment:
        """Return arrays of `rows` × the columns of their system."""
        is_unknown = np.isnan(constrained.known)
        i, j = np.nonzero(is_unknown)
        statistics = np.zeros((len(Summary._fields), *is_unknown.shape))
        statistics[:, i, j] = self._summarize_cells(
            rows[i], constrained.system.columns[j], summarizer
        )
        model, (low, high) = Summary(*statistics), constrained.compute_ranges()
        mean, median = map(constrained.project_values, (model.mean, model.median))
        # The median's shift keeps a predictive interval on the values of a discrete family.
        shift = mean - model.mean if summarizer.target == "credible" else median - model.median
        summary = Summary(
            mean=mean,
            sd=np.where(is_unknown, np.minimum(model.sd, (high - low) / 2), constrained.errors / 2),
            lower=np.where(is_unknown, (model.lower + shift).clip(low, high), low),
            upper=np.where(is_unknown, (model.upper + shift).clip(low, high), high),
            median=median,
        )
        return _Adjustment(summary, shift, low, high)

    def _summarize_cells(self, rows: Array, columns: Array, summarizer: Summarizer) -> Array:
        """Return the fields of `Summary` × cells, before any projection."""
        statistics = np.empty((len(Summary._fields), len(rows)))
        for indices, cells in self._iterate_cells(rows, columns):
            statistics[:, indices] = summarizer.summarize_cells(cells)
        return statistics

    def _iterate_cells(
        self, rows: Array, columns: Array
    ) -> Iterator[tuple[Array, CellDistribution | TruncatedCells]]:
        """Yield batches of cells, with their indices. A soft limit takes the place of an order."""
        ranges = np.tile([[-np.inf], [np.inf]], len(rows))
        for mask, constrained, _, i, j in self._iterate_systems(rows, columns):
            ranges[:, mask] = constrained.compute_truncation()[:, i, j]
        is_limited = np.zeros(len(rows), bool)
        if self._soft_limits and len(
            limited := np.flatnonzero(self._soft_limits.mask_cells(rows, columns))
        ):
            is_limited[limited] = True
            limits = self._soft_limits.build_limits(rows[limited], columns[limited])
            pairs = self.get_pairs(*limits.indices)
            for batch, cells in self.predictive.iterate_pairs(*pairs, limits.weights):
                yield limited[batch], TruncatedCells.from_limits(cells, limits.select_subset(batch))
        free = np.flatnonzero(~is_limited)
        for is_truncated, members in iterate_groups(np.isfinite(ranges[:, free]).any(axis=0) * 1):
            selected = free[members]
            pairs = self.get_pairs(rows[selected], columns[selected])
            for batch, cells in self.predictive.iterate_pairs(*pairs):
                indices = selected[batch]
                yield (
                    indices,
                    TruncatedCells.from_ranges(cells, *ranges[:, indices])
                    if is_truncated
                    else cells,
                )

    def _iterate_systems(
        self, rows: Array, columns: Array
    ) -> Iterator[tuple[Array, ConstrainedRows, Array, Array, Array]]:
        """Yield a mask of each system's missing cells, their distinct rows under it, those rows'
        indices, and the cells' rows and columns in that block."""
        is_missing = self._mask_missing(rows, columns)
        for system in self.fit.constraints:
            if (mask := is_missing & np.isin(columns, system.columns)).any():
                distinct_rows, i = np.unique(rows[mask], return_inverse=True)
                constrained = ConstrainedRows(
                    system, self._get_observed_block(system, distinct_rows)
                )
                yield (
                    mask,
                    constrained,
                    distinct_rows,
                    i,
                    np.searchsorted(system.columns, columns[mask]),
                )
