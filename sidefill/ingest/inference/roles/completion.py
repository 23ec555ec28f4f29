"""Give every column a role: the ids, the treatments, the groups, and then the rest."""

import re

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.factors import combine_codes, count_distinct, is_constant_within
from sidefill.ingest.inference.column_sets import (
    Assignment,
    ForeignKeys,
    is_unique_key,
    select_role,
)
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles import assignment, groups, row_id, treatments
from sidefill.ingest.inference.roles.assignment import RoleAssignment
from sidefill.ingest.inference.roles.column_ids import assign_column_ids
from sidefill.ingest.text.headers import UNNAMED_HEADERS

_MIN_CONSECUTIVE_FRACTION = 0.75  # of plot numbers that follow another, as 102 follows 101
_DISPERSION_HEADER = re.compile(
    r"s\.?[ed]\.?|S\.?[ED]\.?|(?i:(std|standard)[\W_]?(err|error|dev|deviation))"
)


def complete_roles(
    columns: list[ColumnProfile],
    explicit: Assignment,
    inferred: Assignment,
    keys: ForeignKeys,
    infers_columns: bool = True,
) -> RoleAssignment:
    """Unless `infers_columns`, no further column joins the column id."""
    result = RoleAssignment(columns, explicit, inferred)
    for column in result.list_free():
        if column.dtype == "empty":
            result.ignore_column(column, assignment.CONSTANT)
        elif column.meaning == "timestamp":
            result.ignore_column(column, assignment.TIMESTAMP)
        elif column.meaning == "comment" and (column.is_text or column.is_sparse):
            result.ignore_column(column, assignment.COMMENT)
    if infers_columns:
        treatments.split_combination_codes(result, columns)
    if select_role(inferred, "treatment") and not result.select("row"):
        row_id.assign_treatment_row(result)
    if not (result.select("row") or row_id.assign_row(result, keys[0])):
        return result
    treatments.assign_treatments(result, keys[1], infers_columns)
    if infers_columns:
        assign_column_ids(result, keys[1])
    row_id.prefer_names(result)
    groups.assign_groups_and_positions(result)
    for column in result.list_free():
        _assign_covariate_or_value(result, column)
    if not result.select("value"):
        _recover_values(result)
    row_id.check_repeats(result)
    treatments.add_named_treatments(result, keys[1])
    return result


def _assign_covariate_or_value(result: RoleAssignment, column: ColumnProfile) -> None:
    has_label_header = column.has_entity_header or column.meaning not in (None, "value")
    is_label = column.dtype == "text" or (column.is_factor and has_label_header)
    is_duration = column.meaning == "time" and "date" not in column.name.lower()
    axes = [codes for codes in result.axes if codes.any() and column.is_determined_by(codes)]
    if not np.ptp(column.known_codes):
        result.ignore_column(column, assignment.CONSTANT)
    elif axes:
        may_be_id = is_label or (column.level_count > 7 and column.is_integer_range)
        if may_be_id and column.meaning != "covariate" and _is_id_alias(result, column, axes):
            result.ignore_column(column, assignment.REDUNDANT)
        else:
            result.roles[column] = "covariate"
    elif (column.meaning in ("plot", "subject") and is_label) or _is_numbering(result, column):
        result.ignore_column(column, assignment.NUMBERING)
    elif column.is_timestamp and result.select("column", "group"):
        result.ignore_column(column, assignment.TIMESTAMP)
    elif column.meaning in ("covariate", "treatment") or _is_visit_date(result, column):
        result.roles[column] = "covariate"
    elif column.dtype == "text" or (is_label and (column.is_label or not is_duration)):
        result.ignore_column(column, assignment.OTHER_LABEL)
    elif result.has_initial_values:
        result.ignore_column(column, assignment.OTHER_MEASUREMENT)
    elif _DISPERSION_HEADER.fullmatch(column.name) and result.select("column"):
        result.ignore_column(column, assignment.DISPERSION)
    else:
        result.roles[column] = "value"


def _recover_values(result: RoleAssignment) -> None:
    """A table that seems to have no value may repeat a mean in each record, or hold ranks."""
    numberings = result.ignored[assignment.NUMBERING]
    ranks = [c for c in numberings if not (c.is_distinct or c.has_entity_header)]
    values = [
        column
        for column in ranks or result.select("covariate") + result.ignored[assignment.CONSTANT]
        if column not in result.initial and column.meaning in (None, "value")
        if column.dtype in ("integer", "number", "coded")
    ]
    result.assign_role(values, "value")


def _is_visit_date(result: RoleAssignment, column: ColumnProfile) -> bool:
    if column.dtype != "date" or column.meaning != "time":
        return False
    cells = result.combine_roles("row", "column", "group", "position")
    return not is_constant_within(column.codes, cells)


def _is_numbering(result: RoleAssignment, column: ColumnProfile) -> bool:
    """Integers that are mostly consecutive, and distinct at each site, are no measurement."""
    if column.dtype != "integer" or not is_unique_key(column, *result.trial_parts):
        return False
    is_unnamed = bool(column.table.headers) and column.name in UNNAMED_HEADERS
    if column.is_distinct and (column.has_entity_header or is_unnamed):
        return True
    is_long = column.record_count >= groups.MIN_BALANCED_COUNTS * count_distinct(result.trials)
    consecutive_count = int(np.sum(np.diff(np.unique(column.numbers)) == 1))
    is_consecutive = consecutive_count >= _MIN_CONSECUTIVE_FRACTION * column.level_count
    is_counter = column.is_counter and column.record_count > 4
    return ((is_long and is_consecutive) or is_counter) and column.meaning != "value"


def _is_id_alias(result: RoleAssignment, column: ColumnProfile, axes: list[Array]) -> bool:
    """Whether it maps one to one to an axis's ids, to one part, or to all but the trait."""
    candidates = axes + [c.codes for c in result.select("row", "column") if c.level_count > 2]
    if parts := [part.codes for part in result.select("column") if part.meaning != "trait"]:
        candidates.append(combine_codes(*parts))
    return any(map(column.maps_one_to_one, candidates))
