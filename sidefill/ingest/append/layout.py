"""Infer the layout of added observations from the headers and ids that the data set has."""

from contextlib import suppress

from sidefill.errors import InputError
from sidefill.ingest.build.layout import apply_header, find_id_columns
from sidefill.ingest.build.roles import ATTRIBUTE_ROLES, match_headers
from sidefill.ingest.dataset import AXIS_NAMES, Description
from sidefill.ingest.reporting import create_error, report_issue
from sidefill.ingest.schema import ReadSchema, load_schema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import create_default_ids, quote_list
from sidefill.ingest.text.labels import normalize_case
from sidefill.ingest.text.tokens import Kind, is_numeral
from sidefill.schemas.reading import Role

_NEXT_HEADERS = {"mean", "sd", "gain"}  # beside the cells, in the file that `next` writes
_LIST_ADVICE = "Or list the cells, under the headers row, column and value."


def get_base_roles(base: ReadSchema) -> dict[str, Role]:
    """Merge the synonyms of `roles`, since format 2 stored only those."""
    roles: dict[str, Role] = {}
    for index, key in enumerate(keys := base.y_columns or ()):
        role: Role = "value" if index == len(keys) - 1 else "column" if index else "row"
        names = key if isinstance(key, list) else str(key).split("+")
        roles |= {str(name).strip(): role for name in names}
    if base.y_weights is not None:
        roles[base.y_weights] = "weight"
    return roles | base.layout_roles


def infer_layout(
    grid: RawTable, schema: ReadSchema, description: Description
) -> tuple[ReadSchema, bool]:
    """Also return whether each value column is a trait, even if there is only one."""
    base = load_schema(description.reading)
    base_roles = get_base_roles(base)
    schema = _omit_known_treatments(schema, base_roles)
    if grid.source.is_grid and schema.header is None:
        schema = _infer_header(grid.get_row_labels(0), schema, base, description)
    table = apply_header(grid, schema)
    if schema.y_columns or schema.list_headers(*AXIS_NAMES):
        return schema.update(y_layout="long"), False
    roles = {name: role for name, role in base_roles.items() if _find_columns(table, name)}
    ids = {name for name, role in base_roles.items() if role in AXIS_NAMES}
    values = [name for name, role in base_roles.items() if role == "value"]
    has_base_layout = base.is_long and ids <= roles.keys() and (not values or roles.keys() & values)
    if schema.y_layout != "wide":
        if has_base_layout and (table.headers is None or not all(map(str.isdigit, ids))):
            schema = schema.set_default(fill_down=base.fill_down)
            has_traits = len(values) > 1 or any("*" in name for name in values)
            return _set_long_roles(table, roles, schema, description), has_traits
        if list_roles := _find_list_roles(table, schema, base, description):
            return _set_long_roles(table, list_roles, schema, description), False
    return _infer_wide_layout(table, roles, schema, base, description), False


def _omit_known_treatments(schema: ReadSchema, base_roles: dict[str, Role]) -> ReadSchema:
    """A treatment is laid out as in the data set, which the added records alone may not show."""
    roles = schema.roles or {}
    known = {name: base_roles[name] for name in schema.treatments if name in base_roles}
    if {*AXIS_NAMES} & {*roles.values()}:
        return schema.update(roles=roles | known)
    return schema.update(roles={name: roles[name] for name in roles if name not in known} or None)


def _infer_header(
    top: list[str], schema: ReadSchema, base: ReadSchema, description: Description
) -> ReadSchema:
    if {*AXIS_NAMES} <= {*map(normalize_case, top)}:
        return schema.update(header=True)
    names = {*map(normalize_case, ["", "id", str(base.id_column), *get_base_roles(base)])}
    ends_with_value = is_numeral(top[-1]) and top[-1] not in description.columns.position
    is_record = top[0] in description.rows.position
    is_record |= ends_with_value and normalize_case(top[0]) not in names
    schema = schema.update(header=base.header is not False and not is_record)
    return schema.set_default(header_rows=base.header_rows)


def _find_columns(table: RawTable, name: str) -> list[int]:
    with suppress(InputError):
        return find_id_columns(table, name, "roles")
    return match_headers(name, table.headers or []) if "*" in name else []


def _list_attribute_names(description: Description) -> set[str]:
    covariates = {covariate.name for labels in description.sides for covariate in labels.encoding}
    return covariates | {column.name for column in description.context}


def _find_list_roles(
    table: RawTable, schema: ReadSchema, base: ReadSchema, description: Description
) -> dict[str, Role]:
    """Return the roles of a list of cells, or none if the table is not one."""
    headers = {normalize_case(name): name for name in table.headers or []}
    known_ids = description.columns.position
    if {*AXIS_NAMES} <= headers.keys():
        attributes = map(normalize_case, _list_attribute_names(description))
        reserved = {*AXIS_NAMES, *_NEXT_HEADERS, *attributes, "weight", ""}
        values = {"value"} & headers.keys() or headers.keys() - reserved
        if len(values) != 1:
            message = "which column holds the new values? Give it the header value."
            raise create_error("ambiguous_roles", message)
        roles: dict[str, Role] = {"row": "row", "column": "column", values.pop(): "value"}
        roles["weight"] = "weight"
        return {headers[key]: role for key, role in roles.items() if key in headers}
    known_headers = map(normalize_case, [*known_ids, *get_base_roles(base)])
    if table.shape[1] == 3 and headers.keys().isdisjoint(known_headers):
        may_be_ids = base.is_long or (table.kinds[:, 1] > Kind.NUMBER).any()
        known_count = sum(label in known_ids for label in table.get_column_labels(1))
        if may_be_ids and 2 * known_count >= table.shape[0]:
            return {"0": "row", "1": "column", "2": "value"}
    if schema.is_long:
        message = "a long table needs the headers row, column and value, or else roles."
        raise create_error("ambiguous_roles", message)
    return {}


def _set_long_roles(
    table: RawTable, roles: dict[str, Role], schema: ReadSchema, description: Description
) -> ReadSchema:
    assigned = {column for name in roles for column in _find_columns(table, name)}
    others = {name for column, name in enumerate(table.headers or []) if column not in assigned}
    roles = roles | dict.fromkeys(sorted(others & _list_attribute_names(description)), "covariate")
    if unused := sorted(others - roles.keys() - _NEXT_HEADERS - {""}):
        report_issue(
            "ignored_column", f"left out, for having no role in the data set: {quote_list(unused)}."
        )
    return schema.update(y_layout="long", roles=roles | (schema.roles or {}))


def _infer_wide_layout(
    table: RawTable,
    roles: dict[str, Role],
    schema: ReadSchema,
    base: ReadSchema,
    description: Description,
) -> ReadSchema:
    headers, (rows, columns) = table.headers or [], description.sides
    has_known_header = bool(columns.position.keys() & headers)
    if base.is_long and not has_known_header:
        names = [
            name for name, role in get_base_roles(base).items() if role in (*AXIS_NAMES, "value")
        ]
        raise create_error(
            "ambiguous_layout",
            f"the data set's own file had the columns {quote_list(names)}. {_LIST_ADVICE}",
        )
    if schema.ids is None:
        keys = base.id_column if isinstance(base.id_column, list) else [base.id_column]
        if base.ids is True and headers and all(_find_columns(table, str(key)) for key in keys):
            schema = schema.update(ids=True, id_column=base.id_column)
        else:
            has_ids = rows.ids != create_default_ids(len(rows.ids)) or headers[:1] in ([""], ["id"])
            schema = schema.update(ids="index" if table.ids else has_ids)
    is_narrower = table.shape[1] - (schema.ids is True) < len(columns.ids)
    needs_headers = is_narrower or columns.ids != create_default_ids(len(columns.ids))
    if (needs_headers and not headers) or (not schema.ids and table.shape[0] < len(rows.ids)):
        raise create_error(
            "missing_id",
            "without ids and headers, these values cannot be placed. Give them, or send the "
            f"whole table. {_LIST_ADVICE}",
        )
    if 2 * len(rows.position.keys() & headers) > len(headers) and not has_known_header:
        raise create_error(
            "ambiguous_layout", "its headers are the ids of rows. Transpose the table."
        )
    dropped = base.list_dropped("columns")
    if {*columns.ids} <= {*headers}:  # The positions are unchanged.
        names = [headers[key] for key in dropped if isinstance(key, int) and key < len(headers)]
        dropped += [name for name in names if name not in columns.position]
    schema = schema.extend("drop_columns", [name for name in dropped if name in headers])
    if 0 in (base.drop_rows or []) and not {Kind.INTEGER, Kind.NUMBER} & {*table.kinds[0].tolist()}:
        schema = schema.extend("drop_rows", [0])  # a row of units
    attributes = {*headers} & _list_attribute_names(description)
    attributes -= {*columns.ids, str(schema.id_column)}
    covariates: dict[str, Role] = dict.fromkeys(sorted(attributes), "covariate")
    roles = {name: role for name, role in roles.items() if role in (*ATTRIBUTE_ROLES, "ignore")}
    schema = schema.extend("categories", description.clusters)
    return schema.update(y_layout="wide", roles=covariates | roles | (schema.roles or {}))
