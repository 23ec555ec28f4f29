"""Recognize an experiment that has treatments, and neither varieties nor named individuals."""

from collections.abc import Collection
from itertools import permutations

from sidefill.ingest.factors import combine_codes, is_constant_within
from sidefill.ingest.inference.column_sets import (
    Assignment,
    ForeignKeys,
    is_coarser,
    is_unique_key,
    select_role,
)
from sidefill.ingest.inference.profile import MAX_NAMED_TREATMENT_LEVELS, ColumnProfile
from sidefill.ingest.inference.roles.groups import is_subsample_counter
from sidefill.ingest.inference.roles.treatments import (
    find_combination_codes,
    find_unnamed_treatments,
    is_allocated,
    is_balanced_within,
    list_named_treatments,
    list_strata,
    may_be_treatment,
)
from sidefill.ingest.text.headers import is_id_header

_MIN_RECORD_COUNT, _MAX_COLUMN_COUNT = 6, 40
_MAX_FACTORIAL_RESPONSES, _MAX_BLOCKED_RESPONSES = 3, 8


def find_experiment_roles(
    free: list[ColumnProfile], explicit: Assignment, keys: ForeignKeys
) -> Assignment:
    """Return the row id, the treatments and the unnamed units, or nothing for any other table."""
    treatments = select_role(explicit, "treatment")
    if not treatments and not (0 < len(free) <= _MAX_COLUMN_COUNT and free[0].table.headers):
        return {}
    is_explicit, named = bool(treatments), list_named_treatments(free)
    codes = find_combination_codes(free)
    free = [column for column in free if column not in codes]
    blocks = select_role(explicit, "group", "position") + list(filter(_is_block, free))
    strata = list_strata(free)
    crossover = _find_crossover([c for c in free if c not in named + blocks], treatments + named)
    others = [column for column in free if column not in named + blocks + crossover]
    if any(_identifies_rows(column, blocks, keys[0]) for column in others):
        return {}
    candidates = [column for column in others if not column.is_among(keys[1])]
    unnamed = find_unnamed_treatments(candidates, treatments + named, [*free, *blocks])
    if not treatments + named + unnamed:
        pens = [block.codes for block in blocks if block.names_unit]
        unnamed = [c for c in candidates if any(is_allocated(c, codes) for codes in pens)]
    if not (treatments := treatments + sorted(named + unnamed, key=lambda column: column.index)):
        return {}
    strata = [column for column in strata if column not in crossover]
    others = [column for column in others if column not in treatments + strata]
    units = [column for column in others if _is_unnamed_unit(column, treatments, blocks, strata)]
    others = [column for column in others if column not in units]
    variables = select_role(explicit, "value") or list(filter(_is_variable, others))
    blocks = list(filter(_is_block, blocks)) + crossover
    strata += select_role(explicit, "column")
    is_named = bool(named)
    if not (is_explicit or _is_experiment(treatments, blocks, strata, variables, others, is_named)):
        return {}
    roles: Assignment = dict.fromkeys(treatments, "treatment")
    roles |= dict.fromkeys(crossover + units, "group")
    if units and any(column.meaning == "time" for column in strata):  # measured repeatedly
        roles[max(units, key=lambda unit: unit.level_count)] = "row"
    return roles


def _is_block(column: ColumnProfile) -> bool:
    is_named = column.names_replicates or column.names_unit
    is_named |= column.meaning in ("batch", "position")
    return is_named and column.is_factor and column.is_design_factor


def _identifies_rows(
    column: ColumnProfile, blocks: list[ColumnProfile], row_keys: Collection[str]
) -> bool:
    """Varieties do, and so do individuals with several records, and whatever X describes."""
    if column.is_label and column.is_mostly_among(row_keys):
        return True
    if column.level_count == 1 or not column.is_factor or is_subsample_counter(column, blocks):
        return False
    if column.names_individuals or (is_id_header(column.name) and column.meaning != "plot"):
        return not column.is_distinct
    is_entity = column.has_entity_header and column.meaning in (None, "item")
    return column.meaning == "subject" or (is_entity and not column.is_distinct)


def _find_crossover(
    columns: list[ColumnProfile], treatments: list[ColumnProfile]
) -> list[ColumnProfile]:
    """Find individuals that change treatment from period to period, with their sequences."""
    factors = [c for c in columns if c.is_factor and c.is_design_factor]
    unnamed = list(filter(may_be_treatment, factors))
    for subject, period in permutations(factors, 2):
        is_subject = subject.names_individuals or is_id_header(subject.name)
        if period.meaning != "time" or not is_subject:
            continue
        occasions = combine_codes(subject.codes, period.codes)
        for treatment in treatments or unnamed:
            is_switched = is_balanced_within(treatment.codes, subject.codes)
            is_switched &= is_balanced_within(treatment.codes, period.codes)
            if is_switched and is_constant_within(treatment.codes, occasions):
                fixed = [c for c in unnamed if is_constant_within(c.codes, subject.codes)]
                return [subject, period, *(column for column in fixed if not column.meaning)]
    return []


def _is_unnamed_unit(
    column: ColumnProfile,
    treatments: list[ColumnProfile],
    blocks: list[ColumnProfile],
    strata: list[ColumnProfile],
) -> bool:
    """Whether each of its levels has several records, with one treatment and in one block."""
    if column.implied_meaning or not column.has_repeats or column.dtype not in ("text", "integer"):
        return False
    if not (column.is_text or column.is_nearly_balanced or is_unique_key(column, *strata)):
        return False
    replicates = [block for block in blocks if block.names_replicates]
    is_nested = all(is_constant_within(block.codes, column.codes) for block in replicates)
    return is_nested and any(is_coarser(treatment, column) for treatment in treatments)


def _is_experiment(
    treatments: list[ColumnProfile],
    blocks: list[ColumnProfile],
    strata: list[ColumnProfile],
    variables: list[ColumnProfile],
    others: list[ColumnProfile],
    is_named: bool,
) -> bool:
    """A data frame also has balanced labels, but among many variables and with no blocks."""
    first = treatments[0]
    level_count = max(column.level_count for column in treatments)
    if first.record_count < _MIN_RECORD_COUNT or level_count > MAX_NAMED_TREATMENT_LEVELS:
        return False
    times = [column for column in strata if column.meaning == "time"]
    if not all(is_balanced_within(first.codes, time.codes) for time in times):
        return False  # It is a measured duration.
    if all(c.meaning == "covariate" or (c.is_balanced and c.level_count > 1) for c in variables):
        return False  # None is a response.
    ids = [c for c in others if c.is_label and c.is_distinct and c.meaning != "plot"]
    blocking = [block for block in blocks if _is_blocked(first, block)]
    if not is_named:
        has_frame_ids = not all(column.names_individuals for column in ids)
        if has_frame_ids and not any(block.names_replicates for block in blocking):
            return False
        if len(strata) > len(times):
            return False  # What is compared at several sites may as well be varieties.
    if blocking:
        return not ids or len(variables) <= _MAX_BLOCKED_RESPONSES
    labels = [c for c in others if c.dtype == "text" and c.has_repeats and c.meaning is None]
    if not all(c.names_subsamples or (c.names_clusters and is_named) for c in labels):
        return False
    factors = treatments + strata
    if len(variables) == 1 and (is_named or len(factors) == 1):
        return is_named or first.is_balanced
    if len(factors) == 1 or len(variables) > _MAX_FACTORIAL_RESPONSES:
        return False
    # Two ids that occur together once are the row and the column of an ordinary matrix.
    may_be_ids = not is_named and any(c.is_text or c.is_integer_range for c in factors)
    is_matrix = may_be_ids and len(factors) == 2 and is_unique_key(*factors)
    return not is_matrix and is_balanced_within(factors[0].codes, factors[1].codes)


def _is_variable(column: ColumnProfile) -> bool:
    is_numbering = column.meaning == "plot" or (column.is_distinct and column.is_integer_range)
    is_unit = column.names_subsamples or column.names_clusters or column.names_individuals
    return not (column.is_label or is_numbering or is_unit or column.dtype == "empty")


def _is_blocked(treatment: ColumnProfile, block: ColumnProfile) -> bool:
    """Whether each block has the treatment's levels evenly, or each unit has one of them."""
    return is_coarser(treatment, block) or is_balanced_within(treatment.codes, block.codes)
