"""Linear constraints within rows: sums, aᵀy = b, and orders, aᵀy ≥ b.

For the active constraints A y = b, the smallest change to a row's missing cells under weights W is
W Aᵀ (A W Aᵀ)⁺ (b − A y). Missing cell j is determined if (A⁺A)ⱼⱼ = 1, over the missing columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, iterate_groups

_ROUNDING_ERROR = 1e-7
_UNBOUNDED = 1e200  # in place of ∞, so that 0 · ∞ never arises
_TOTAL_WEIGHT = 1e4  # relative to a part's, so that a missing total follows from the parts
_ORDER_MARGIN = 1e-14  # relative to the values, so that rounding error cannot reverse an order


class Order(NamedTuple):
    lower: int
    higher: int
    min_gap: float = 0
    # A truncated continuous distribution never ties, while a clipped one has mass at the limit.
    is_clipped: bool = False


class ConstraintSystem(NamedTuple):
    """Constraints that are connected by shared columns."""

    columns: Array  # in Y. The other fields cover only these
    signs: Array  # A: constraints × columns
    constants: Array  # b
    tolerances: Array  # for each constraint
    is_order: Array  # for each constraint
    support: Array  # 2 × columns: the lowest and the highest possible value
    lower_bounds: Array  # for imputations: 0 in a sum's column that has no negative value
    is_truncated: Array  # by the orders. The other columns are only projected


def build_constraint_systems(
    sums: Sequence[tuple[Array, float, float]],
    orders: Sequence[Order],
    support: Array,
    minima: Array,
) -> list[ConstraintSystem]:
    """`sums` has (signs, constant, tolerance).

    `support` is 2 × columns, and `minima` has each column's lowest observed value.
    """
    from scipy.sparse import csgraph  # Slow to import, and not needed to read a table.

    def build_order(order: Order) -> tuple[Array, float, float]:
        return np.bincount([order.lower, order.higher], [-1, 1], len(minima)), order.min_gap, 0.0

    constraints = [*sums, *map(build_order, orders)]
    signs, constants, tolerances = map(np.array, zip(*constraints, strict=True))
    is_order = np.arange(len(constraints)) >= len(sums)
    support = support.clip(-_UNBOUNDED, _UNBOUNDED)
    is_nonnegative = signs[~is_order].any(axis=0) & (minima >= 0)
    lower_bounds = np.where(is_nonnegative, support[0].clip(0), support[0])
    is_projected = np.array([True] * len(sums) + [order.is_clipped for order in orders])
    is_truncated = ~signs[is_projected].any(axis=0)
    components = csgraph.connected_components(np.abs(signs) @ np.abs(signs).T)[1]
    systems = []
    for _, members in iterate_groups(components):
        columns = np.flatnonzero(signs[members].any(axis=0))
        system = ConstraintSystem(
            columns=columns,
            signs=signs[np.ix_(members, columns)],
            constants=constants[members],
            tolerances=tolerances[members],
            is_order=is_order[members],
            support=support[:, columns],
            lower_bounds=lower_bounds[columns],
            is_truncated=is_truncated[columns],
        )
        systems.append(system)
    return systems


class ConstrainedRows:
    """A system applied to some rows. All arrays are rows × the system's columns.

    `observed` is NaN in a missing cell. It is infinite where a value is unreliable, such as an
    outlier, and the constraints that involve that cell then do not apply to the row.
    """

    def __init__(self, system: ConstraintSystem, observed: Array) -> None:
        self.system = system
        self._applies = ~(np.isinf(observed) @ (system.signs != 0).T)  # rows × constraints
        self.known = np.where(np.isinf(observed), 0, observed)  # including deduced values
        self.errors = np.zeros(observed.shape)  # of the deduced values
        if not system.is_order.all():
            self._deduce_values()

    def _deduce_values(self) -> None:
        system, is_missing, y = self.system, np.isnan(self.known), np.nan_to_num(self.known)
        is_active = self._applies & ~system.is_order
        signs = system.signs * is_active[:, :, None] * is_missing[:, None]
        inverse = np.linalg.pinv(signs)
        values = np.matvec(inverse, system.constants - y @ system.signs.T)
        errors = np.abs(inverse) @ system.tolerances
        is_integer = np.abs(values - values.round()) < _ROUNDING_ERROR
        values = np.where(is_integer & ~(y % 1).any(axis=1, keepdims=True), values.round(), values)
        clipped = values.clip(*system.support)
        is_determined = np.einsum("njk,nkj->nj", inverse, signs) > 1 - _ROUNDING_ERROR
        is_determined &= np.abs(values - clipped) <= errors + _ROUNDING_ERROR
        self.known = np.where(is_determined, clipped, self.known)
        self.errors = errors * is_determined

    def sort_values(self, imputations: Array) -> Array:
        """Swap two missing cells that violate their order, which a projection would make equal."""
        system, y = self.system, imputations.copy()
        is_free = np.isnan(self.known) & ~system.signs[~system.is_order].any(axis=0)
        orders = system.signs[system.is_order]
        for signs in np.tile(orders, (len(orders), 1)):
            pair = [signs.argmin(), signs.argmax()]
            lower, higher = y[:, pair].T
            # A column of integers must not receive a fraction.
            swaps = is_free[:, pair].all(axis=1) & ((lower % 1 == 0) == (higher % 1 == 0))
            y[:, pair] = np.where(swaps[:, None], np.sort(y[:, pair]), y[:, pair])
        return y

    def project_values(self, imputations: Array) -> Array:
        """Move the missing cells of `imputations` onto the constraints, except in infeasible rows.

        Parts change in proportion to their size. Each pass activates a violated order, or else
        fixes one cell: at a bound that it passed, or in a row of integers at the nearest integer.
        """
        system, was_missing = self.system, np.isnan(self.known)
        start = np.where(was_missing, imputations, self.known)
        y, is_free = start.copy(), was_missing.copy()
        is_movable = self._applies & (was_missing @ (system.signs != 0).T)  # rows × constraints
        is_active = is_movable & ~system.is_order
        is_total = is_free & (system.signs[~system.is_order] < 0).any(axis=0)
        sizes = np.abs(y) + np.abs(y).mean(axis=1, keepdims=True) / 1000 + 1e-12
        weights = np.where(system.lower_bounds >= 0, sizes, 1)
        weights[is_total] *= _TOTAL_WEIGHT
        is_integer = ~((y % 1) * ~is_total).any(axis=1) & ~(system.constants % 1).any()
        margins = _ORDER_MARGIN * system.is_order * sizes.max(axis=1, keepdims=True)
        targets = system.constants + margins
        is_violated = is_movable & (y @ system.signs.T < system.constants)
        rows = np.flatnonzero((is_active | is_violated).any(axis=1))
        while len(rows):
            roots = np.sqrt(weights[rows] * is_free[rows])
            active_signs = system.signs * is_active[rows, :, None]
            inverse = np.linalg.pinv(active_signs * roots[:, None], 1e-10)
            y[rows] += roots * np.matvec(inverse, targets[rows] - y[rows] @ system.signs.T)
            violations = (system.constants - y[rows] @ system.signs.T).clip(0)
            violations *= is_movable[rows] & ~is_active[rows]
            activates = violations.any(axis=1)
            is_active[rows[activates], violations[activates].argmax(axis=1)] = True
            valid = y[rows].clip(system.lower_bounds, system.support[1])
            rounds = is_integer[rows] & ((valid == y[rows]) | ~is_free[rows]).all(axis=1)
            valid = np.where(rounds[:, None], valid.round(), valid)
            distances = np.abs(valid - y[rows]) * is_free[rows]
            fixes = distances.any(axis=1) & ~activates
            columns = distances[fixes].argmax(axis=1)
            y[rows[fixes], columns], is_free[rows[fixes], columns] = valid[fixes, columns], False
            rows = rows[activates | fixes]
        residuals = system.constants - y @ system.signs.T
        residuals = np.where(system.is_order, residuals, np.abs(residuals))
        tolerances = system.tolerances + _ROUNDING_ERROR * (1 + sizes.max(axis=1, keepdims=True))
        is_infeasible = (is_movable & (residuals > tolerances)).any(axis=1, keepdims=True)
        return np.where(is_infeasible, start, y)

    def compute_ranges(self) -> tuple[Array, Array]:
        """Return each cell's lowest and highest feasible value, by propagating bounds."""
        system, is_missing = self.system, np.isnan(self.known)
        low = np.where(is_missing, system.lower_bounds, self.known)
        high = np.where(is_missing, system.support[1], self.known)
        for _ in system.signs:
            previous = np.array([low, high])
            for index in range(len(system.signs)):
                self._tighten_bounds(index, low, high, is_missing)
            if np.array_equal(previous, [low, high]):
                break
        is_unbounded = is_missing & (low > high).any(axis=1, keepdims=True)  # an infeasible row
        low, high = low - self.errors, high + self.errors
        return np.where(is_unbounded, -np.inf, low), np.where(is_unbounded, np.inf, high)

    def compute_truncation(self) -> Array:
        """Return 2 × rows × columns: the finite ends at which orders truncate a cell."""
        system, (low, high) = self.system, self.compute_ranges()
        applies = (low < high) & system.is_truncated
        low = np.where(applies & (low > system.support[0]), low, -np.inf)
        return np.array([low, np.where(applies & (high < system.support[1]), high, np.inf)])

    def _tighten_bounds(self, index: int, low: Array, high: Array, is_missing: Array) -> None:
        """Narrow `low` and `high` in place, to what the constraint `index` allows."""
        system = self.system
        columns = np.flatnonzero(system.signs[index])
        signs, tolerance = system.signs[index, columns], system.tolerances[index]
        terms = np.sort([signs * low[:, columns], signs * high[:, columns]], axis=0)
        min_others, max_others = terms @ (1 - np.eye(len(columns)))
        min_total = system.constants[index] - tolerance
        max_total = np.inf if system.is_order[index] else system.constants[index] + tolerance
        ends = signs * (min_total - max_others), signs * (max_total - min_others)
        new_low, new_high = np.sort(ends, axis=0)
        applies = is_missing[:, columns] & self._applies[:, [index]]
        low[:, columns] = np.maximum(low[:, columns], np.where(applies, new_low, -np.inf))
        high[:, columns] = np.minimum(high[:, columns], np.where(applies, new_high, np.inf))
