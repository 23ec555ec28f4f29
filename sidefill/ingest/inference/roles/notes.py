"""Report the roles that were inferred, each with the option that would change it."""

from sidefill.ingest.inference.column_sets import quote_titles, select_role
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles import assignment
from sidefill.ingest.inference.roles.assignment import RoleAssignment
from sidefill.ingest.inference.roles.questions import suggest_roles
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.headers import GROUP_MEANINGS
from sidefill.schemas.reading import Role

_ALTERNATIVE_ROLES: dict[str, Role] = {
    assignment.OTHER_MEASUREMENT: "value",
    assignment.DISPERSION: "value",
    assignment.OTHER_LABEL: "covariate",
    assignment.SUBSAMPLE: "treatment",
}
_MAX_NAMED_COLUMNS = 30


def report_roles(result: RoleAssignment, schema: ReadSchema, may_be_wide: bool) -> None:
    inferred = {c: role for c, role in result.roles.items() if c not in result.explicit}
    if select_role(inferred, "row", "column", "value"):
        _report_layout(result, schema, may_be_wide)
    _report_treatments(result, schema)
    for role in ("group", "position"):
        if columns := select_role(inferred, role):
            pooled = [c for c in columns if role == "group" and not _is_named_group(c)]
            question = f"A cell is the average over {quote_titles(pooled)}. Should they be columns?"
            message = f"used as {role}s: {quote_titles(columns, _MAX_NAMED_COLUMNS)}."
            report_issue("roles", message, _suggest_role(question, schema, pooled, "column"))
    for reason, columns in result.ignored.items():
        if not columns:
            continue
        suggestion = None
        if other_role := _ALTERNATIVE_ROLES.get(reason):
            # Naming one value would exclude those that were inferred.
            changed = [
                *(select_role(inferred, "value") if other_role == "value" else []),
                columns[0],
            ]
            suggestion = _suggest_role(f"Is one a {other_role}?", schema, changed, other_role)
        message = f"left out, {reason}: {quote_titles(columns, _MAX_NAMED_COLUMNS)}."
        report_issue("ignored_column", message, suggestion)


def _report_layout(result: RoleAssignment, schema: ReadSchema, may_be_wide: bool) -> None:
    ids = ("+".join(c.title for c in result.select(role)) for role in ("row", "column"))
    values = [column.title for column in result.select("value")]
    parts = "row id, column id and value" if result.select("column") else "row id and values"
    parts = parts if values else "row id and column id"
    titles = quote_list([*filter(None, ids), *values])
    may_be_wide &= bool(values) and not result.select("weight")
    suggestion = Suggestion("Is it wide?", "y_layout", "wide") if may_be_wide else None
    report_issue("layout", f"read as a {schema.y_layout} table of {parts} ({titles}).", suggestion)


def _report_treatments(result: RoleAssignment, schema: ReadSchema) -> None:
    for column in select_role(result.explicit, "treatment"):
        if column.level_count == 1 or column.is_distinct:
            levels = "one level" if column.level_count == 1 else "a different level in each record"
            message = f"the treatment {quote_text(column.title)} has {levels}"
            report_issue("roles", f"{message}, so no difference between levels can be tested.")
    if inferred := [column for column in result.treatments if column not in result.explicit]:
        sites = [c for c in inferred if c.is_text and not c.meaning and result.row.names_varieties]
        question = f"Does {quote_titles(sites)} name sites instead?"
        message = f"used as treatments: {quote_titles(inferred, _MAX_NAMED_COLUMNS)}."
        report_issue("roles", message, _suggest_role(question, schema, sites, "column"))


def _suggest_role(
    question: str, schema: ReadSchema, columns: list[ColumnProfile], role: Role
) -> Suggestion | None:
    roles = {str(column.key): role for column in columns}
    return suggest_roles(question, schema, roles) if roles else None


def _is_named_group(column: ColumnProfile) -> bool:
    is_unit = column.names_clusters or column.names_subsamples
    return is_unit or column.meaning in ("plot", "subject", *GROUP_MEANINGS)
