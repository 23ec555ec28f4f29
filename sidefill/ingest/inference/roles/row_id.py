"""Choose the column of a long table that identifies Y's rows."""

from collections.abc import Collection

from sidefill.core.arrays import Array
from sidefill.ingest.factors import combine_codes, count_distinct, is_constant_within, is_one_to_one
from sidefill.ingest.inference.column_sets import (
    count_combinations,
    get_header_key,
    is_coarser,
    is_designed_key,
    is_unique_key,
    sort_by_preference,
)
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles.assignment import NUMBERING, RoleAssignment
from sidefill.ingest.text.headers import GROUP_MEANINGS, TIME_MEANINGS, is_id_header


def assign_row(result: RoleAssignment, keys: Collection[str]) -> bool:
    """Return whether any column could be the row id. `keys` are X's candidate ids."""
    if row := choose_row_id(result.list_free(), keys):
        result.roles[row] = "row"
        is_named = row.has_id_header or (row.has_entity_header and row.is_text)
        if not (is_named or row.meaning in ("subject", "plot", "treatment")):
            result.uncertain.append(row)
    return row is not None


def assign_treatment_row(result: RoleAssignment) -> None:
    """Take the first treatment that is not a coarser classification of another."""
    treatments = result.treatments
    finest = (c for c in treatments if not any(is_coarser(c, other) for other in treatments))
    result.roles[next(finest)] = "row"


def choose_row_id(columns: list[ColumnProfile], keys: Collection[str]) -> ColumnProfile | None:
    """Take the best column of the first tier that has any."""
    factors = [item for item in sort_by_preference(columns) if item.is_factor and item.is_filled]

    def select_meaning(*meanings: str | None) -> list[ColumnProfile]:
        return [column for column in factors if column.meaning in meanings]

    named = [c for c in select_meaning("subject", None) if c.meaning or c.has_entity_header]
    named = [column for column in named if column.level_count > 1] or named
    unknown = [c for c in factors if not c.implied_meaning and c.level_count > 1]
    design_meanings = ("site", "trait", *TIME_MEANINGS, *GROUP_MEANINGS)
    design = [column for column in factors if column.implied_meaning in design_meanings]
    times = [column for column in select_meaning(*TIME_MEANINGS) if column.has_repeats]
    units = unknown + [column for column in factors if is_id_header(column.name)]
    # A treatment that each patient keeps throughout describes the rows, and does not name them.
    finest = [
        column
        for column in factors
        if column.meaning == "treatment" or (column in unknown and column.dtype == "text")
        if not any(
            o.level_count > column.level_count and column.is_determined_by(o.codes) for o in units
        )
    ]
    repeating = [column for column in unknown if column.may_be_id and column.has_repeats]
    sites = [site for site in select_meaning("site") if site.has_repeats]
    candidates = (
        [column for column in named if not column.is_distinct]
        or [column for column in named if column.meaning]
        or [column for column in finest if column.meaning]
        or (select_meaning("trait") and select_meaning("plot"))
        or [site for site in sites if any(is_unique_key(site, time) for time in times)]
        or [column for column in finest if not column.is_distinct]
        or select_meaning("plot")
        or named
        or [column for column in repeating if is_designed_key(column, *design)]
        or repeating
        or [column for column in factors if column.is_label]
    )
    max_size = max((column.level_count for column in candidates), default=0)

    def score_candidate(column: ColumnProfile) -> tuple[bool, ...]:
        """Entry numbers may restart in each trial, so names rank above them."""
        may_join = column.dtype == "text" or get_header_key(column.name) in keys
        is_entry_code = column.name.lower().startswith("entry") and any(
            other.is_text
            and other.level_count < column.level_count
            and is_row_alias(column, other.codes)
            for other in candidates
        )
        return (
            may_join and column.is_mostly_among(keys),
            column.names_subjects,
            not is_entry_code,
            column.names_subjects and column.dtype == "text" and 2 * column.level_count > max_size,
            column.is_text or column.has_entity_header or column.is_balanced,
            column.level_count == max_size,
        )

    return max(candidates, key=score_candidate, default=None)


def is_row_alias(column: ColumnProfile, rows: Array) -> bool:
    """Whether it is another code for the rows, some of which may have been entered twice."""
    row_count = count_distinct(rows)
    has_similar_count = 2 < row_count <= column.level_count < 1.5 * row_count
    return has_similar_count and is_constant_within(rows, column.codes)


def prefer_names(result: RoleAssignment) -> None:
    """If entry numbers are reassigned in each trial, the names beside them are the ids."""
    row = result.row
    if row in result.initial or row.is_text:
        return
    columns = result.combine_roles("column")
    for name in sort_by_preference(result.list_free()):
        if name.dtype != "text" or not name.has_repeats or name.level_count < row.level_count:
            continue
        is_alias = is_one_to_one(*(combine_codes(columns, c.codes) for c in (row, name)))
        if is_alias and not is_constant_within(row.codes, name.codes):
            result.ignore_column(row, NUMBERING)
            result.roles[name] = "row"
            result.uncertain.append(name)
            return


def check_repeats(result: RoleAssignment) -> None:
    """A row id whose repeats no other column explains may be a category, such as species."""
    row = result.row
    has_design = row.names_subjects and result.select("column", "group", "position")
    if row not in result.initial and not has_design:
        keys = result.select("row", "column", "group", "position")
        keys += [column for column in result.columns if column.meaning in ("plot", "time")]
        if 2 * count_combinations(*keys) <= row.record_count:
            result.uncertain.append(row)
