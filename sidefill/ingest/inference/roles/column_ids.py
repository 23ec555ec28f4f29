"""Choose the columns of a long table that identify Y's columns."""

from collections.abc import Collection

from sidefill.core.arrays import Array
from sidefill.ingest.factors import combine_codes, count_distinct, is_constant_within, is_one_to_one
from sidefill.ingest.inference.column_sets import combine_columns, sort_by_preference
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles.assignment import RoleAssignment
from sidefill.ingest.inference.roles.groups import list_units, separates_repeats
from sidefill.ingest.inference.roles.row_id import is_row_alias
from sidefill.ingest.text.headers import GROUP_MEANINGS, TIME_MEANINGS

_ID_PART_ORDER = ("site", "treatment", None, "item", *TIME_MEANINGS, "trait")
_MIN_CROSSED_FRACTION = 0.8  # of a factor's levels, in the average cell


def assign_column_ids(result: RoleAssignment, keys: Collection[str]) -> None:
    """`keys` are Z's candidate ids."""
    rows, initial = result.combine_roles("row"), result.select("column")
    parts = initial if count_distinct(rows) == len(rows) else _choose_parts(result, rows, keys)
    if len(parts) > len(initial):
        parts.sort(key=_get_id_part_order)
    result.roles = {column: role for column, role in result.roles.items() if role != "column"}
    result.assign_role(parts, "column")


def _choose_parts(
    result: RoleAssignment, rows: Array, keys: Collection[str]
) -> list[ColumnProfile]:
    """Take the seasons, traits and sites, and then whatever separates the repeats of a cell."""
    units, counters = list_units(result)
    factors = [
        column
        for column in sort_by_preference(result.list_free())
        if column not in units + counters and column.is_filled and not is_row_alias(column, rows)
        if column.is_factor
        or (column.meaning in (*TIME_MEANINGS, "treatment") and column.has_repeats)
    ]
    blocks = [column for column in factors if column.implied_meaning in GROUP_MEANINGS]
    blocks += result.select("group")
    groups = blocks + [unit for unit in units if unit.names_clusters]
    parts = result.select("column") + [c for c in factors if c.meaning in ("season", "trait")]
    sites = [column for column in factors if column.meaning == "site" and not column.is_distinct]
    has_time = any(column.meaning == "time" and column.level_count > 1 for column in factors)
    if has_time or any(column.meaning == "site" for column in result.select("row")):
        sites = [site for site in sites if not site.is_determined_by(rows)]  # a row's own region
    parts += [site for site in sites if site.is_text and site.is_among(keys)][:1]  # Z's key
    pooled = [column for column in result.select("group", "ignore") if column.meaning == "season"]
    parts += _drop_redundant_sites([site for site in sites if site not in parts], parts, pooled)

    def combine_cells(*more: ColumnProfile) -> Array:
        return combine_codes(rows, *(column.codes for column in (*parts, *more)))

    meanings = (*TIME_MEANINGS, "treatment", "item", None)
    others = [column for column in factors if column.implied_meaning in meanings]
    for column in sorted(others, key=lambda other: _get_priority(other, rows)):
        if column in parts or (column.dtype == "date" and not column.meaning and parts):
            continue
        is_first = all(part.level_count == 1 for part in parts)
        cells = combine_cells(*_select_rivals(column, groups, is_first))
        if not (separates_repeats(column, cells) or _is_applied_within(column, cells)):
            continue
        crossed_count = count_distinct(combine_cells()) * column.level_count
        is_crossed = count_distinct(combine_cells(column)) >= _MIN_CROSSED_FRACTION * crossed_count
        may_be_site = column.is_text and not any(part.meaning == "site" for part in parts)
        if column.implied_meaning or is_first or is_crossed or may_be_site:
            # It may be a replicate under another name, unless the replicates are known.
            is_certain = bool(column.implied_meaning) or (column.is_text and is_first)
            is_certain |= bool(blocks) and not column.counts_from_one
            if column.meaning == "time" and column.dtype != "date" and not is_first:
                is_certain = column.is_text or _is_shared_by_rows(column, parts, rows)
            if not is_certain:
                result.uncertain.append(column)
            if is_certain or is_first or not column.is_integer_range:
                parts.append(column)
    return parts


def _is_applied_within(column: ColumnProfile, cells: Array) -> bool:
    """A named treatment is a factor if most cells have several levels, however many replicates."""
    is_treatment = column.meaning == "treatment" and column.has_repeats
    return is_treatment and count_distinct(cells, column.codes) >= 1.5 * count_distinct(cells)


def _get_id_part_order(column: ColumnProfile) -> tuple[int, int]:
    meaning = column.implied_meaning
    return _ID_PART_ORDER.index(meaning if meaning in _ID_PART_ORDER else None), column.level_count


def _get_priority(column: ColumnProfile, rows: Array) -> tuple[bool, bool, bool, float]:
    """A visit precedes its date, and a site, which has most rows, precedes a block."""
    is_unknown = column.implied_meaning is None
    if is_unknown and not column.is_text and not column.has_repeats:
        return True, True, True, 0
    coverage = count_distinct(rows, column.codes) ** 2 / column.level_count
    return is_unknown, column.dtype == "date", not column.is_text, -coverage


def _select_rivals(
    column: ColumnProfile, groups: list[ColumnProfile], is_first: bool
) -> list[ColumnProfile]:
    """Return the groups that may explain a cell's repeats before this column does."""
    if column.dtype == "date":
        return groups
    if column.meaning == "treatment" or (column.meaning and is_first):
        return []
    return [group for group in groups if not is_constant_within(column.codes, group.codes)]


def _is_shared_by_rows(column: ColumnProfile, parts: list[ColumnProfile], rows: Array) -> bool:
    """A site's rows are scored on the same days, but each has its own days to flowering."""
    before = combine_codes(*(part.codes for part in parts))
    rows_before, rows_after = (
        count_distinct(codes, rows) / count_distinct(codes)
        for codes in (before, combine_codes(before, column.codes))
    )
    return 2 * rows_after >= rows_before


def _drop_redundant_sites(
    sites: list[ColumnProfile], parts: list[ColumnProfile], pooled: list[ColumnProfile]
) -> list[ColumnProfile]:
    """Drop a site that restates the other parts, as `env` does, or that they imply, as a zone."""
    kept = list(sites)
    for is_redundant, extra in ((is_one_to_one, pooled), (is_constant_within, [])):
        for site in reversed(kept.copy()):
            others = [c for c in (*kept, *parts) if c is not site and c.meaning != "trait"]
            has_other_site = any(other.meaning == "site" for other in others)
            codes = combine_columns(others + extra, site.record_count)
            if has_other_site and is_redundant(site.codes, codes):
                kept.remove(site)
    return kept
