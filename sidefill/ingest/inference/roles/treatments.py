"""Recognize treatments by their balance, whatever their headers.

An experimenter assigns each level of a factor equally often within the levels of the others.
A measurement's values combine with them at random.
"""

from collections.abc import Collection, Sequence
from itertools import combinations

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.factors import combine_codes, find_first_indices, is_constant_within
from sidefill.ingest.inference.column_sets import (
    combine_columns,
    count_combinations,
    is_coarser,
    is_unique_key,
)
from sidefill.ingest.inference.profile import (
    MAX_NAMED_TREATMENT_LEVELS,
    MAX_TREATMENT_LEVELS,
    ColumnProfile,
)
from sidefill.ingest.inference.roles.assignment import REDUNDANT, RoleAssignment
from sidefill.ingest.text.headers import TIME_MEANINGS, is_treatment_header

_MAX_IMBALANCE = 0.2  # on a scale from 0 for a perfect design to 1 for random assignment
_MIN_CROSSED_FRACTION = 0.8  # of the combinations of a variety and a level


def split_combination_codes(result: RoleAssignment, columns: list[ColumnProfile]) -> None:
    """Replace a treatment that only labels combinations with the factors that it combines."""
    for code, factors in find_combination_codes(columns).items():
        if code not in result.roles:
            result.ignore_column(code, REDUNDANT)
            added = [c for c in factors if not (c in result.roles or c.names_varieties)]
            result.treatments += added
            result.assign_role(added, "column")


def assign_treatments(result: RoleAssignment, keys: Collection[str], infers_columns: bool) -> None:
    """Add those that balance reveals beside varieties or individuals, and lay out them all."""
    row, rows, known = result.row, result.combine_roles("row"), list(result.treatments)
    named = list_named_treatments(result.columns)
    known += [c for c in named if result.roles.get(c) != "ignore" and c not in known]
    if row.names_individuals and not known:
        result.treatments += [column for column in result.list_free() if is_allocated(column, rows)]
    elif row not in result.treatments:
        crossed = [column for column in known if not column.is_determined_by(rows)]
        is_experiment = bool(crossed) or any(
            c.names_replicates or c.meaning in ("position", "plot") for c in result.columns
        )
        fixed = [*result.explicit, *result.treatments]
        parts = [column for column in result.select("column") if column not in fixed]
        candidates = [
            column
            for column in (result.list_free() if infers_columns else []) + parts
            # Text names sites or items, except in a field book.
            if (is_experiment and row.names_varieties)
            or ((is_experiment or row.names_varieties) and column.dtype in ("integer", "number"))
            if not column.is_among(keys)
        ]
        result.treatments += find_unnamed_treatments(candidates, [row, *crossed], result.columns)
    for column in result.treatments:
        if result.roles.get(column) != "row":
            is_varied = len(column.label_counts) > 1
            is_constant = is_varied and is_constant_within(column.known_codes, rows)
            result.roles[column] = "covariate" if is_constant else "column"


def add_named_treatments(result: RoleAssignment, keys: Collection[str]) -> None:
    """Beside a treatment as the rows, any other factor with few levels counts as well."""
    has_treatment_rows = result.row in result.treatments
    for column, role in result.roles.items():
        if column in result.treatments or column in result.explicit:
            continue
        is_treatment = column.meaning == "treatment"
        if role == "row":
            is_small = column.level_count <= MAX_NAMED_TREATMENT_LEVELS and not column.is_distinct
            is_treatment &= is_small and result.select("row") == [column]
        elif role == "column":
            is_small = column.level_count <= MAX_TREATMENT_LEVELS and not column.is_among(keys)
            is_factor = has_treatment_rows and not column.implied_meaning and is_small
            is_treatment = is_treatment_header(column.name) or is_factor
        else:
            is_treatment &= role == "covariate" and column.is_determined_by(result.axes[0])
        if is_treatment:
            result.treatments.append(column)


def is_balanced_within(codes: Array, cells: Array) -> bool:
    """Whether each cell has the levels of `codes` in nearly the same proportions.

    Pearson's chi-squared is compared with its minimum for these cell sizes, and with its
    expectation under independence. The margin allows for missing plots and mistyped labels.
    """
    level_counts, cell_counts = np.bincount(codes), np.bincount(cells)
    pairs = combine_codes(cells, codes)
    ratios = np.bincount(pairs)[pairs] / (level_counts[codes] * cell_counts[cells])
    chi_squared = len(codes) * (ratios.sum() - 1)
    remainders = cell_counts % len(level_counts)
    minimum = np.sum(remainders * (len(level_counts) - remainders) / cell_counts)
    expectation = (len(cell_counts) - 1) * (len(level_counts) - 1)
    return bool(chi_squared <= minimum + _MAX_IMBALANCE * (expectation - minimum) + 1e-6)


def may_be_treatment(column: ColumnProfile) -> bool:
    """Whether a column with no design header has a few levels, which occur equally often."""
    return _has_treatment_levels(column) and (
        column.is_balanced or (column.is_nearly_balanced and np.bincount(column.codes).min() > 2)
    )


def _has_treatment_levels(column: ColumnProfile) -> bool:
    if not column.has_few_levels or column.level_count == 1:
        return False
    if column.implied_meaning not in (None, "covariate") or column.dtype == "date":
        return False
    if column.names_subsamples or column.names_clusters or column.has_entity_header:
        return False
    return bool((column.known_codes >= 0).all()) or {*column.labels} == {"+", "-"}


def list_strata(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    """Return the sites, seasons and occasions, in each of which an experiment is repeated."""
    meanings = ("site", "trait", *TIME_MEANINGS)
    return [c for c in columns if c.implied_meaning in meanings and c.is_design_factor]


def find_unnamed_treatments(
    candidates: Sequence[ColumnProfile],
    factors: Sequence[ColumnProfile],
    columns: Sequence[ColumnProfile],
) -> list[ColumnProfile]:
    """Select the `candidates` that are crossed with the known `factors` and with each other.

    `factors` are varieties and treatments. `columns` supply the sites, replicates and positions.
    """
    selected: list[ColumnProfile] = []
    ordered = sorted(
        filter(may_be_treatment, candidates), key=lambda c: (c.counts_from_one, c.level_count)
    )
    for column in ordered:
        known = [*factors, *selected]
        if _is_crossed(column, known, columns) and not _has_alternative_role(
            column, known, columns
        ):
            selected.append(column)
    return selected


def is_allocated(column: ColumnProfile, units: Array) -> bool:
    """Whether its few levels divide the units, such as patients or pens, into equal groups."""
    if column.meaning or not _has_treatment_levels(column) or not column.is_determined_by(units):
        return False
    counts = np.bincount(column.codes[find_first_indices(units)])
    return bool(counts.min() > 1 and not np.ptp(counts))


def _list_replicates(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    """Return the coarsest blocking factor, if any."""
    for meaning in ("replicate", "block"):
        if replicates := [c for c in columns if c.implied_meaning == meaning and c.has_repeats]:
            return replicates[:1]
    return []


def _is_crossed(
    column: ColumnProfile, factors: list[ColumnProfile], columns: Sequence[ColumnProfile]
) -> bool:
    others = [*factors, *list_strata(columns), *_list_replicates(columns)]
    if not others:
        return column.is_text or column.is_balanced
    if not all(is_balanced_within(column.codes, other.codes) for other in others):
        return False
    # In a fractional factorial, the other factors together determine it.
    cells = combine_columns(factors, column.record_count)
    if not (is_balanced_within(column.codes, cells) or is_constant_within(column.codes, cells)):
        return False
    return all(
        count_combinations(factor, column)
        >= _MIN_CROSSED_FRACTION * factor.level_count * column.level_count
        for factor in factors
    )


def _has_alternative_role(
    column: ColumnProfile, factors: list[ColumnProfile], columns: Sequence[ColumnProfile]
) -> bool:
    """Whether it could as well label blocks, replicates, subsamples or sites."""
    strata, replicates = list_strata(columns), _list_replicates(columns)
    if not factors:
        return False
    is_unique = is_unique_key(*factors, *strata, *replicates)
    if is_unique and any(replicate.implied_meaning == "replicate" for replicate in replicates):
        return not is_constant_within(column.codes, combine_columns(factors, column.record_count))
    if column.counts_from_one and not all(f.counts_from_one and not f.meaning for f in factors):
        units = [other for other in columns if other.names_unit and other.has_repeats]
        return is_unique_key(*factors, *strata, *replicates, *units, column)
    positions = [other for other in columns if other.meaning == "position"]
    plots = combine_columns([*positions, *strata, *replicates], column.record_count)
    return len(positions) == 2 and not is_constant_within(column.codes, plots)


def list_named_treatments(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    """Return the treatments that a header names, with any combination code as its factors."""
    codes = find_combination_codes(columns)
    named = {c for c in columns if c.meaning == "treatment" and c.is_design_factor}
    named |= {c for factors in codes.values() for c in factors if not c.names_varieties}
    return [column for column in columns if column in named and column not in codes]


def find_combination_codes(
    columns: Sequence[ColumnProfile],
) -> dict[ColumnProfile, list[ColumnProfile]]:
    """Map each treatment that only labels the combinations of other columns to those columns."""
    codes = {}
    for code in (column for column in columns if column.meaning == "treatment"):
        factors = [
            column
            for column in columns
            if 1 < column.level_count <= MAX_TREATMENT_LEVELS and is_coarser(column, code)
            if column.meaning in (None, "treatment") or column.names_varieties
        ]
        is_crossed = all(
            count_combinations(first, second) == first.level_count * second.level_count
            for first, second in combinations(factors, 2)
        )
        if factors and is_crossed and count_combinations(*factors) == code.level_count:
            codes[code] = factors
    return codes
