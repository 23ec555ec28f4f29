"""Resolve `roles` and its synonyms `y_columns`, `y_weights` and `exposure` against a table."""

import re

from sidefill.ingest.build.layout import find_columns, find_id_columns
from sidefill.ingest.reporting import create_error
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.labels import find_labels, get_natural_sort_key
from sidefill.schemas.reading import Role

type Roles = dict[int, Role]
"""By position in the source, in the order in which ids are joined."""

ATTRIBUTE_ROLES = ("group", "position", "covariate", "exposure")
_MAX_COLUMN_COUNTS = {"weight": 1, "exposure": 1, "position": 2}


def resolve_roles(table: RawTable, schema: ReadSchema) -> Roles:
    """`table` must still have the columns that the schema drops."""
    roles = _resolve_y_columns(table, schema)
    for column, role in _resolve_patterns(table, schema.roles or {}, set(roles)).items():
        if role == "treatment" and roles.get(column) in ("row", "column"):
            roles[column] = role
        elif roles.setdefault(column, role) != role:
            raise create_error(
                "conflicting_options",
                f"{quote_text(table.get_key(column))} is a {roles[column]} by y_columns, but "
                f"roles has it as {role}. Leave y_columns out, or make them agree.",
            )
    synonyms: list[tuple[str, Role, int]] = []
    if schema.y_weights is not None:
        [column] = find_columns(table, [schema.y_weights], "y_weights")
        synonyms.append(("y_weights", "weight", column))
    if (exposure := find_exposure_column(table, schema.exposure)) is not None:
        synonyms.append(("exposure", "exposure", exposure))
    for option, role, column in synonyms:
        value_columns = [index for index in roles if roles[index] == "value"]
        if roles.get(column) in ("row", "column") or value_columns == [column]:
            name = quote_text(getattr(schema, option))
            other = "y_columns" if schema.y_columns else "roles"
            message = f"{name} is in both {option} and {other}. Keep it in one."
            raise create_error("conflicting_options", message)
        roles[column] = role
    for limited_role, max_count in _MAX_COLUMN_COUNTS.items():
        keys = [table.get_key(column) for column in roles if roles[column] == limited_role]
        if len(keys) > max_count:
            message = (
                f"at most {max_count} can have the role {limited_role}, not {quote_list(keys)}."
            )
            raise create_error("conflicting_options", message)
    return {int(table.column_positions[column]): role for column, role in roles.items()}


def find_exposure_column(table: RawTable, name: str | None) -> int | None:
    """Return None if the table lacks it, since it may be in another."""
    column = -1 if name is None else find_labels([name], table.names, str.casefold)[0]
    return None if column < 0 else column


def select_columns(table: RawTable, roles: Roles, *selected: str) -> list[int]:
    """Return the indices of the table's remaining columns that have one of these roles."""
    indices = {position: index for index, position in enumerate(table.column_positions.tolist())}
    return [indices[key] for key, role in roles.items() if role in selected and key in indices]


def match_headers(pattern: str, headers: list[str]) -> list[int]:
    """`*` is any text. Case is ignored only if nothing matches otherwise."""
    first, *middle, last = map(re.escape, pattern.split("*"))
    # Atomic groups keep a pattern with many stars from taking exponential time.
    regex = first + "".join(f"(?>.*?{piece})" for piece in middle) + f".*{last}"
    for flags in (re.DOTALL, re.DOTALL | re.IGNORECASE):
        if columns := [j for j, name in enumerate(headers) if re.fullmatch(regex, name, flags)]:
            return sorted(columns, key=lambda column: get_natural_sort_key(headers[column]))
    return []


def _resolve_y_columns(table: RawTable, schema: ReadSchema) -> Roles:
    if schema.y_columns is None:
        return {}
    rows, *middle, values = (find_id_columns(table, key, "y_columns") for key in schema.y_columns)
    columns = [column for part in middle for column in part]
    if len(values) > 1 or len({*rows, *columns, *values}) < len(rows + columns + values):
        message = "y_columns must name each column once, and end with one column of values."
        raise create_error("conflicting_options", message)
    by_role: dict[Role, list[int]] = {"row": rows, "column": columns, "value": values}
    return {column: role for role in by_role for column in by_role[role]}


def _resolve_patterns(table: RawTable, named_roles: dict[str, Role], assigned: set[int]) -> Roles:
    """A name overrides a pattern, and a longer pattern overrides a shorter one."""
    patterns = [key for key in named_roles if "*" in key and key not in table.names]
    matches = {
        key: find_columns(table, [key], "roles") for key in named_roles if key not in patterns
    }
    if len(named := {columns[0] for columns in matches.values()}) < len(matches):
        raise create_error("conflicting_options", "roles names one column twice.")
    assigned = assigned | named
    for pattern in sorted(patterns, key=lambda key: -len(key.replace("*", ""))):
        if not (columns := match_headers(pattern, table.names)):
            message = (
                f"the pattern {quote_text(pattern)} matches none of {quote_list(table.names)}."
            )
            raise create_error("unknown_name", f"in roles, {message}")
        matches[pattern] = [column for column in columns if column not in assigned]
        assigned.update(columns)
    return {column: role for key, role in named_roles.items() for column in matches[key]}
