"""Recognize blocks, experimental units such as plots and pens, and the subsamples of a unit."""

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.factors import (
    combine_codes,
    compute_dispersion,
    count_distinct,
    count_pairs,
    is_one_to_one,
)
from sidefill.ingest.inference.column_sets import (
    combine_columns,
    count_combinations,
    is_unique_key,
    sort_by_preference,
)
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles import assignment
from sidefill.ingest.inference.roles.assignment import RoleAssignment
from sidefill.ingest.inference.roles.row_id import is_row_alias
from sidefill.ingest.inference.roles.treatments import is_balanced_within
from sidefill.ingest.text.headers import GROUP_MEANINGS, TIME_MEANINGS
from sidefill.ingest.text.labels import parse_position
from sidefill.schemas.reading import Role

MIN_BALANCED_COUNTS = 8  # so that their equality is not chance
_MIN_EXPECTED_COLLISIONS = 5  # that a measurement would have by chance, and a label has not


def assign_groups_and_positions(result: RoleAssignment) -> None:
    axes = [c for c in result.list_free() if c.name.lower() in ("x", "y") and c.is_nearly_balanced]
    if len(axes) == 2 and not any(column.meaning == "position" for column in result.columns):
        result.assign_role(axes, "position")
    units, counters = list_units(result)
    for column in sort_by_preference(result.list_free()):
        if column not in units + counters and (role := _infer_design_role(result, column)):
            _assign_design_role(result, column, role)
    for column in units:
        if _is_repeated_unit(result, column):
            result.roles[column] = "group"
        elif column.names_unit:
            result.ignore_column(column, assignment.NUMBERING)
    for column in counters:
        # A plant is a unit if it has several leaves, or is measured on several occasions.
        keys = [key for key in result.select("row", "column", "group") if key.meaning != "time"]
        if 2 * count_combinations(column, *keys) <= column.record_count:
            result.roles[column] = "group"
        else:
            result.ignore_column(column, assignment.SUBSAMPLE)


def list_units(result: RoleAssignment) -> tuple[list[ColumnProfile], list[ColumnProfile]]:
    """Return the free columns that name units, and those of subsamples, the coarsest first."""
    row, free = result.row, result.list_free()
    is_trial = row.names_varieties or row.meaning == "treatment" or row in result.treatments
    counters = [c for c in free if is_trial and is_subsample_counter(c, result.columns)]
    has_treatments = result.treatments or any(c.meaning == "treatment" for c in result.columns)
    # A variety's family describes it, whereas the patients of one clinic share their errors.
    has_clusters = has_treatments and not row.names_varieties
    named = [c for c in free if c.names_unit or c.names_individuals or c.meaning == "plot"]
    units = [
        column
        for column in free
        if column in named or (has_clusters and column.names_clusters)
        if column not in counters and column.is_factor and column.level_count > 1
    ]
    return sorted(units, key=lambda c: c.level_count), sorted(counters, key=lambda c: c.index)


def _infer_design_role(result: RoleAssignment, column: ColumnProfile) -> Role | None:
    """Groups and positions are what distinguishes the repeats of a cell."""
    meaning = column.implied_meaning
    if column.meaning == "position" and (column.has_repeats or column.dtype != "number"):
        is_position = not np.isnan(list(map(parse_position, column.label_counts))).any()
        return "position" if is_position and len(result.select("position")) < 2 else "group"
    is_covariate = any(map(column.is_determined_by, result.axes))
    if meaning in (*GROUP_MEANINGS, "season", "site") and column.is_factor:
        return None if is_covariate and meaning not in GROUP_MEANINGS else "group"
    is_date = column.dtype == "date" and column.meaning not in TIME_MEANINGS
    if column.meaning in ("plot", "subject", "value") or is_date or column.is_sparse:
        return None
    if is_covariate or (column.meaning == "covariate" and result.treatments):
        return None
    if _partitions_replicates(result, column):
        return "group"
    cells = combine_codes(*result.axes, result.combine_roles("group"))
    may_be_value = not (result.has_initial_values or column.is_text or column.meaning)
    if not (separates_repeats(column, cells) or (may_be_value and _is_blocking(result, column))):
        return None
    if may_be_value:
        result.uncertain.append(column)
    return "group"


def _assign_design_role(result: RoleAssignment, column: ColumnProfile, role: Role) -> None:
    levels = combine_codes(result.trials, column.codes)
    others = [combine_codes(result.trials, other.codes) for other in result.select(role)]
    is_duplicate = any(is_one_to_one(levels, codes) for codes in (result.trials, *others))
    is_unnamed_group = role == "group" and column.meaning not in GROUP_MEANINGS
    if column.level_count == 1:
        result.ignore_column(column, assignment.CONSTANT)
    elif is_duplicate or (is_unnamed_group and is_row_alias(column, result.axes[0])):
        result.ignore_column(column, assignment.REDUNDANT)
    elif role == "group" and count_distinct(levels) == column.record_count:
        result.ignore_column(column, assignment.NUMBERING)
    else:
        result.roles[column] = role


def is_subsample_counter(column: ColumnProfile, columns: list[ColumnProfile]) -> bool:
    """Animals that are numbered anew in each pen are counted as the plants of a plot are."""
    if not (column.names_individuals or column.names_subsamples) or not column.has_repeats:
        return False
    if column.names_individuals:
        pens = [other for other in columns if other.names_unit]
        return any(is_balanced_within(column.codes, pen.codes) for pen in pens)
    return column.is_text or column.is_nearly_balanced


def _is_repeated_unit(result: RoleAssignment, column: ColumnProfile) -> bool:
    """Whether each plot or pen has several records, of subsamples or of occasions.

    Plot numbers also repeat where they restart, but then with other varieties or treatments.
    """
    seasons = [part for part in result.trial_parts if part.implied_meaning == "season"]
    keys = [column, *(part for part in result.trial_parts if part.meaning in ("site", "trait"))]
    if column.names_unit or not column.names_clusters:  # An operator is crossed with the blocks.
        keys += result.select("group")
    if column.names_clusters:
        return not is_unique_key(*keys)
    return any(
        factor.level_count > 1
        and factor.is_determined_by(combine_columns(unit_keys, column.record_count))
        for unit_keys in (keys, keys + seasons)
        for factor in result.select("row") + result.treatments
    )


def _is_blocking(result: RoleAssignment, column: ColumnProfile) -> bool:
    """Whether 1, 2, 3 and so on occur equally often, as blocks do and scores do not."""
    return column.is_integer_range and _are_even(
        combine_codes(result.trials, column.codes), MIN_BALANCED_COUNTS, min_size=3
    )


def _partitions_replicates(result: RoleAssignment, column: ColumnProfile) -> bool:
    """Whether its labels divide each replicate evenly, as those of incomplete blocks do."""
    named = [group for group in result.select("group") if group.names_replicates]
    is_label = column.dtype == "text" or column.is_integer_range
    if column.meaning or not named or not is_label or (column.known_codes < 0).any():
        return False
    replicates = combine_codes(result.trials, min(named, key=lambda c: c.level_count).codes)
    min_count = max(2 * count_distinct(replicates), 0 if column.is_text else MIN_BALANCED_COUNTS)
    return _are_even(combine_codes(replicates, column.codes), min_count, min_size=2)


def _are_even(blocks: Array, min_count: int, min_size: int) -> bool:
    count = count_distinct(blocks)
    max_dispersion = 0.3 if count >= 20 else 0.1  # Many blocks allow missing plots.
    return (
        min_count <= count <= len(blocks) / min_size
        and compute_dispersion(blocks) <= max_dispersion
    )


def separates_repeats(column: ColumnProfile, cells: Array) -> bool:
    """A label must separate a fifth of the repeats. Numbers must separate all, beyond chance."""
    is_varied = 2 * column.level_count > min(column.record_count, 1000)
    is_measurement = column.dtype == "number" and is_varied
    if is_measurement or not column.has_repeats or (before := count_distinct(cells)) == len(cells):
        return False
    after = count_distinct(cells, column.codes)
    is_label = column.is_text or (column.implied_meaning and column.is_factor)
    if is_label and 5 * (after - before) >= len(cells) - before:
        return True
    if after == before or (column.known_codes < 0).any():
        return False
    is_unlikely = count_pairs(cells) > _MIN_EXPECTED_COLLISIONS * column.level_count
    counts = np.bincount(combine_codes(cells, column.codes))
    is_crossed = after == before * column.level_count and not np.ptp(counts)
    return is_unlikely + is_crossed + (after == len(cells)) >= 2
