"""Infer whether Y is long or wide, and the role of each column."""

from contextlib import suppress

from sidefill.errors import InputError
from sidefill.ingest.build.layout import apply_drops
from sidefill.ingest.build.roles import resolve_roles
from sidefill.ingest.factors import count_distinct
from sidefill.ingest.inference import auxiliary_columns, text_columns, wide
from sidefill.ingest.inference.clusters import is_clustered_frame
from sidefill.ingest.inference.column_sets import (
    Assignment,
    ForeignKeys,
    is_designed_key,
    is_unique_key,
    quote_titles,
    select_labels,
    select_role,
)
from sidefill.ingest.inference.profile import MAX_INSPECTED_COLUMNS, ColumnProfile, profile_columns
from sidefill.ingest.inference.roles import assignment, questions
from sidefill.ingest.inference.roles.assignment import RoleAssignment, dump_roles
from sidefill.ingest.inference.roles.completion import complete_roles
from sidefill.ingest.inference.roles.data_frames import is_data_frame, is_narrow_data_frame
from sidefill.ingest.inference.roles.experiments import find_experiment_roles
from sidefill.ingest.inference.roles.exposure import infer_exposure
from sidefill.ingest.inference.roles.notes import report_roles
from sidefill.ingest.inference.roles.row_id import choose_row_id
from sidefill.ingest.inference.roles.triplets import find_triplet_roles
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.headers import GROUP_MEANINGS, REPLICATE_MEANINGS, TIME_MEANINGS
from sidefill.ingest.text.labels import are_integers
from sidefill.schemas.reading import IdKey

_DESIGN_MEANINGS = (*GROUP_MEANINGS, *TIME_MEANINGS, "site", "position", "trait")
_RELATION_SIGNS = ("<", ">", "<=", ">=", "≤", "≥")


def infer_roles(table: RawTable, schema: ReadSchema, keys: ForeignKeys) -> ReadSchema:
    resolved = resolve_roles(table, schema)
    table = apply_drops(table, schema, is_long=True)
    columns = profile_columns(table, schema)
    by_position = {column.position: column for column in columns}
    explicit = {by_position[key]: role for key, role in resolved.items() if key in by_position}
    free = [column for column in columns if column not in explicit]
    has_values = "value" in explicit.values()
    if len(table.pool.find_texts(_RELATION_SIGNS)):
        _check_relation_columns(free, schema, has_values)
    schema = schema.update(y_layout="long") if schema.y_columns else schema
    if schema.y_layout == "wide" and (conflicts := select_role(explicit, "column", "weight")):
        cause = f"{quote_text(conflicts[0].title)} is a {explicit[conflicts[0]]}"
        message = f"{cause}, which needs a long table. Leave y_layout out."
        raise create_error("conflicting_options", message)
    auxiliary = {} if has_values else auxiliary_columns.find_auxiliary_columns(free, schema)
    unused = {column for group in auxiliary.values() for column in group}
    free = [column for column in free if column not in unused]
    try:
        updated = _infer_design(columns, free, explicit, schema, keys)
    except InputError:  # A frame with clusters is a complete reading, so it needs no question.
        if schema.is_long or explicit or any(keys) or not is_clustered_frame(free):
            raise
        updated = None
    if updated:
        schema, auxiliary = updated, {}
    elif "weight" in explicit.values():
        message = "a weight needs a long table of row id, column id, value and weight."
        raise create_error("conflicting_options", message)
    elif schema.is_long:
        message = "y_layout is long, but no columns look like a row id and a column id."
        raise create_error("ambiguous_roles", message, Suggestion("Which are they?", "roles"))
    else:
        schema = auxiliary_columns.drop_columns(auxiliary, schema.update(y_layout="wide"))
        schema = wide.infer_ids(table, free or columns, explicit, schema, keys[0])
    return schema if schema.is_long else wide.infer_value_columns(columns, free, schema)


def _check_relation_columns(
    columns: list[ColumnProfile], schema: ReadSchema, has_values: bool
) -> None:
    """If such a column were dropped, censored values would pass for measurements."""
    for column in columns:
        signs = {*column.levels} - {"="} if column.is_factor else set()
        if not signs or not signs <= {*_RELATION_SIGNS}:
            continue
        key = column.key
        message = f"column {key!r} holds signs of limits. Write each with its number, as in <0.01."
        if not has_values:
            suggestion = schema.suggest_extension("Are the numbers exact?", "drop_columns", [key])
            raise create_error("invalid_cell", message, suggestion)
        report_issue("censored_values", message)


def _infer_design(
    columns: list[ColumnProfile],
    free: list[ColumnProfile],
    explicit: Assignment,
    schema: ReadSchema,
    keys: ForeignKeys,
) -> ReadSchema | None:
    """Try an experiment, explicit roles, a triplet and a field book. None means a wide table."""
    table, roles = columns[0].table, set(explicit.values())
    is_indexed = not are_integers((table.ids or [])[:1000])
    is_wide = schema.y_layout == "wide" or is_indexed
    has_explicit_ids = (schema.id_column, schema.ids) != (None, None)
    may_be_experiment = not ("row" in roles or is_wide or has_explicit_ids)
    if may_be_experiment and (inferred := find_experiment_roles(free, explicit, keys)):
        result = complete_roles(columns, explicit, inferred, keys)
        questions.require_certain_roles(result, schema)
        return _apply_roles(result, schema)
    if roles & {"row", "column"} or (roles & {"value", "treatment"} and not is_indexed):
        return _complete_explicit_roles(columns, explicit, schema, keys)
    if is_wide:
        return None
    is_bare = not (table.headers or table.source.is_grid or any(c.is_text for c in free[:12]))
    if schema.is_long or "weight" in roles or not is_bare or len(free) == 4:
        has_ids = len(free) == 3 and all(c.may_be_id for c in free[:2]) and not free[0].is_distinct
        is_long = schema.is_long or ("weight" in roles and has_ids)
        if triplet := find_triplet_roles(free, keys, is_long):
            if not schema.is_long and not explicit and is_narrow_data_frame(triplet, keys):
                _report_data_frame(triplet)
                return None
            result = complete_roles(columns, explicit, triplet, keys, infers_columns=False)
            return _apply_roles(result, schema, is_triplet=True)
    if is_bare:
        return None
    if len(free) > MAX_INSPECTED_COLUMNS:
        free = free[: MAX_INSPECTED_COLUMNS // 2] + free[-MAX_INSPECTED_COLUMNS // 2 :]
    labels = select_labels(free)
    if len(free) > 2 and not has_explicit_ids and _has_repeated_units(free, labels, schema, keys):
        result = complete_roles(columns, explicit, {}, keys)
        is_long = schema.is_long or bool(roles & {"weight", "group", "position"})
        if not is_long and is_data_frame(result.roles, keys):
            _report_data_frame(result.roles)
            return None
        questions.require_certain_roles(result, schema)
        questions.check_individuals(result, schema)
        return _apply_roles(result, schema)
    is_trial = len(labels) > 1 and {"plot", "subject", "site"} <= {c.meaning for c in free}
    if is_trial or questions.is_export(free, labels):
        raise questions.create_export_error(free, labels, schema, keys)
    if len(free) > 3 and not labels and (ids := _find_integer_keys(free)):
        result = complete_roles(columns, explicit, {ids[0]: "row", ids[1]: "column"}, keys)
        raise create_error(
            "ambiguous_layout",
            f"{quote_titles(ids)} are integers that identify each record, as the ids of a long "
            "table do.",
            questions.suggest_roles("Is it long?", schema, dump_roles(result.roles, [])),
            Suggestion("Is it wide?", "y_layout", "wide"),
        )
    return None


def _complete_explicit_roles(
    columns: list[ColumnProfile], explicit: Assignment, schema: ReadSchema, keys: ForeignKeys
) -> ReadSchema | None:
    inferred: Assignment = {}
    core = [c for c in columns if explicit.get(c, "value") in ("row", "column", "value")]
    is_wide = schema.y_layout == "wide"
    is_complete = {"row", "column", "value"} <= {*explicit.values()}
    if not is_wide and not is_complete:
        with suppress(InputError):  # The explicit roles may answer that question.
            inferred = find_triplet_roles(core, keys, schema.is_long) or {}
        if any(inferred.get(column) != explicit[column] for column in core if column in explicit):
            inferred = {}
    if not inferred and not select_role(explicit, "row", "column"):
        labels = select_labels([column for column in columns if column not in explicit])
        if is_wide or not _has_repeated_units(core, labels, schema, keys):
            if not (candidates := [column for column in labels if column.is_distinct]):
                return None
            inferred = {questions.choose_wide_id(candidates, keys): "row"}
    is_complete = {"row", "column", "value"} <= {*(inferred | explicit).values()}
    result = complete_roles(columns, explicit, inferred, keys, not is_wide and not is_complete)
    if not select_role(explicit, "row"):
        questions.require_certain_roles(result, schema)
    return _apply_roles(result, schema)


def _has_repeated_units(
    columns: list[ColumnProfile], labels: list[ColumnProfile], schema: ReadSchema, keys: ForeignKeys
) -> bool:
    """Whether there is a record for each plot or visit. Headers alone are not enough."""
    design = [
        c for c in columns if c.meaning in _DESIGN_MEANINGS and c.is_factor and not c.is_distinct
    ]
    subjects = [column for column in columns if column.meaning == "subject" and column.is_factor]
    row = choose_row_id([*dict.fromkeys(labels + subjects)], keys[0])
    if row is None or not (design or len(labels) > 1 or row.is_text):
        return schema.is_long
    others = [column for column in labels if column is not row]
    if not row.is_text and len(labels) < 2 and not (row.index == 0 and row.is_label):
        crossed = [c for c in design if c.meaning not in ("position", *GROUP_MEANINGS[1:])]
        candidates = (design, crossed, *([column] for column in design))
        is_designed = any(is_designed_key(row, *factors) for factors in candidates)
        return row.names_subjects and row.has_repeats and is_designed
    if row.has_repeats:
        has_ids = any(c.is_distinct and c.meaning not in ("plot", "time") for c in others)
        if has_ids and not (row.names_subjects and (design or row.is_text)):
            return False
        # Otherwise, a few repeated ids are more likely a mistake in a wide table.
        return bool(design or others or schema.y_layout) or 2 * row.level_count <= row.record_count
    grid = [column for column in design if column.meaning == "position"]
    has_grid = len(grid) == 2 and row.record_count >= 8 and is_unique_key(*grid)
    has_blocks = any(c.meaning in REPLICATE_MEANINGS and c.is_nearly_balanced for c in design)
    has_checks = not row.is_distinct and bool(design)
    return row.names_subjects and (has_grid or has_blocks or has_checks)


def _find_integer_keys(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Find integer columns whose combinations never repeat, the one with most levels first."""
    balanced = [c for c in columns[:12] if c.dtype == "integer" and c.is_balanced]
    balanced.sort(key=lambda column: -column.level_count)
    for candidates in (columns[:-1][:4], balanced[:4]):
        for count in range(2, len(candidates) + 1):
            ids = candidates[:count]
            if all(c.dtype == "integer" and c.has_repeats for c in ids) and is_designed_key(*ids):
                return sorted(ids, key=lambda column: -column.level_count)
    return []


def _report_data_frame(long_roles: Assignment) -> None:
    if select_role(long_roles, "column"):
        ids = quote_titles(select_role(long_roles, "row", "column"))
        suggestion = Suggestion(f"Is it a long table, with ids such as {ids}?", "y_layout", "long")
        report_issue("layout", "read as a data frame.", suggestion)


def _apply_roles(
    result: RoleAssignment, schema: ReadSchema, is_triplet: bool = False
) -> ReadSchema:
    """A table with no column id and no repeated row id is wide."""
    rows, columns, explicit = result.select("row"), result.select("column"), result.explicit
    if not rows or not (columns or result.select("value")):
        message = f"no column looks like the {'values' if rows else 'row ids'}."
        raise create_error("ambiguous_roles", message, Suggestion("Which is it?", "roles"))
    is_wide = not result.select("column", "weight", "group", "position") and is_unique_key(*rows)
    is_wide &= rows[0] not in result.treatments
    may_be_wide = is_triplet and schema.y_layout is None
    schema = schema.set_default(y_layout="wide" if is_wide else "long")
    if schema.is_long:
        questions.check_visits(result, schema)
        if "value" not in explicit.values():
            infer_exposure(result, schema)
    elif "value" not in explicit.values():  # In a data frame, age and sex are values too.
        covariates = [column for column in result.select("covariate") if column not in explicit]
        labels = result.ignored[assignment.OTHER_LABEL] + covariates
        if categories := [c for c in labels if text_columns.classify_text(c, schema) == "category"]:
            result.assign_role(categories + covariates, "value")
    report_roles(result, schema, may_be_wide)
    schema = schema.update(roles=result.dump_roles())
    schema = _list_treatments_of_rows(result, schema)
    schema = text_columns.infer_numbered_categories(result.select("covariate"), schema)
    row_count = count_distinct(result.combine_roles("row"))
    timestamps = [
        column.name
        for column in columns
        if column.is_timestamp and column.holds_instants
        if column.level_count * row_count > 4 * column.record_count  # Sensors share their instants.
    ]
    if timestamps and (len(columns) > len(timestamps) or result.select("group") or not is_triplet):
        report_issue("roles", f"in {quote_list(timestamps)}, each day is one level.")
        schema = schema.update(kinds=dict.fromkeys(timestamps, "date") | (schema.kinds or {}))
    if not schema.is_long:
        return schema.update(ids=True, id_column=_get_id_key(rows))
    if is_triplet or schema.y_columns:
        parts = rows, columns, result.select("value")
        is_expressible = bool(columns) and len(parts[2]) == 1
        return schema.update(y_columns=list(map(_get_id_key, parts)) if is_expressible else None)
    return schema


def _list_treatments_of_rows(result: RoleAssignment, schema: ReadSchema) -> ReadSchema:
    """Of the treatments, `categories` lists exactly those that are covariates."""
    roles = {str(column.key): result.roles[column] for column in result.treatments}
    if not roles or not schema.is_long:
        return schema
    others = [name for name in schema.categories or [] if name not in roles]
    covariates = [name for name, role in roles.items() if role == "covariate"]
    return schema.update(categories=others + covariates or None)


def _get_id_key(columns: list[ColumnProfile]) -> IdKey:
    keys = [column.key for column in columns]
    return keys if len(keys) > 1 else keys[0]
