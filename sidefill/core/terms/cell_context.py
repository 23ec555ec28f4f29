"""The exposure and the context covariates of a whole cell, observed or missing."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import ContextField, Observations

_BACKFITTING_ITERATIONS = 50
_MAX_RESIDUAL_FRACTION = 0.02  # of a field's variance, for it to be additive in row and column


class _FieldValues(NamedTuple):
    cells: Array  # (cells,) row · column count + column, ascending
    values: Array  # (cells,) logarithms, for an exposure
    effects: tuple[Array, Array] | None  # of the rows and the columns, if the field is their sum


class CellContext(NamedTuple):
    """A cell takes the mean over its records. A cell with no record takes its row effect plus its
    column effect, if the field is additive, as an age at each visit is."""

    fields: Sequence[ContextField]
    shape: tuple[int, int]
    field_values: dict[int, _FieldValues]  # by index in `fields`

    @classmethod
    def from_observations(
        cls,
        fields: Sequence[ContextField],
        observations: Observations,
        unobserved_records: Observations | None,
    ) -> Self:
        """Groups and positions are omitted, since a cell stands for an average plot."""
        records = (
            observations.merge_with(unobserved_records) if unobserved_records else observations
        )
        field_values = {}
        for index, field in enumerate(fields):
            if field.role in ("exposure", "covariate") and records.context is not None:
                values = records.context[:, index]
                is_known = values > 0 if field.role == "exposure" else ~np.isnan(values)
                subset = records.select_subset(is_known)
                field_values[index] = _aggregate_field(field, subset, values[is_known])
        return cls(fields, observations.shape, field_values)

    def select_role(self, role: str) -> Self:
        selected = {k: v for k, v in self.field_values.items() if self.fields[k].role == role}
        return self._replace(field_values=selected)

    @property
    def is_complete(self) -> bool:
        """Whether every field is known in every cell."""
        return all(
            len(cells) == np.prod(self.shape)
            or (effects and not any(np.isnan(effect[:-1]).any() for effect in effects))
            for cells, _, effects in self.field_values.values()
        )

    def get_values_at(self, rows: Array, columns: Array) -> Array:
        """Return (cells, fields). An index beyond `shape` denotes a new entity."""
        n, q = self.shape
        context = np.full((len(rows), len(self.fields)), np.nan)
        keys = np.where((rows < n) & (columns < q), rows.astype(np.int64) * q + columns, -1)
        for index, (cells, values, effects) in self.field_values.items():
            default: Array | float = np.nan
            if effects:
                default = effects[0].take(rows, mode="clip") + effects[1].take(columns, mode="clip")
            matches = np.searchsorted(cells, keys).clip(max=len(cells) - 1)
            column = np.where(cells[matches] == keys, values[matches], default)
            context[:, index] = np.exp(column) if self.fields[index].role == "exposure" else column
        return context


def _aggregate_field(field: ContextField, records: Observations, values: Array) -> _FieldValues:
    cells = records.compute_cell_indices()
    counts = np.bincount(cells)
    starts = np.cumsum(counts) - counts
    rows, columns = records.rows[starts], records.columns[starts]
    keys, means = records.compute_cell_keys()[starts], np.bincount(cells, values) / counts
    if field.has_levels:
        is_constant = np.bincount(cells, values != values[starts][cells]) == 0
        return _FieldValues(keys, np.where(is_constant, means, np.nan), None)
    means = np.log(means) if field.role == "exposure" else means
    for axes in ((0,), (1,), (0, 1)):
        if effects := _fit_additive_effects((rows, columns), means, records.shape, axes):
            return _FieldValues(keys, means, effects)
    return _FieldValues(keys, means, None)


def _fit_additive_effects(
    indices: tuple[Array, Array], values: Array, shape: tuple[int, int], axes: tuple[int, ...]
) -> tuple[Array, Array] | None:
    """Each array ends with an entry for new entities, which is NaN on the fitted `axes`."""
    effects, residuals = [np.zeros(size + 1) for size in shape], values.copy()
    counts = [np.bincount(indices[axis], minlength=shape[axis] + 1) for axis in (0, 1)]
    for axis in axes * (_BACKFITTING_ITERATIONS if len(axes) > 1 else 1):
        step = np.bincount(indices[axis], residuals, shape[axis] + 1) / counts[axis].clip(1)
        effects[axis] += step
        residuals -= step[indices[axis]]
    degrees = max(len(values) - sum(np.count_nonzero(counts[axis]) for axis in axes), 0)
    # A single axis must fit exactly, or the other's effect would be lost.
    tolerance = _MAX_RESIDUAL_FRACTION if len(axes) > 1 else 1e-9
    if residuals @ residuals > tolerance * values.var() * degrees + 1e-18 * (values @ values):
        return None
    for axis in axes:
        effects[axis][counts[axis] == 0] = np.nan
    return effects[0], effects[1]
