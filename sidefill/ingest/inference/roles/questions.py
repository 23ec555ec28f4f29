"""The errors that ask for roles. Each offers the most likely roles first."""

import os
import re
from collections import defaultdict

import numpy as np

from sidefill.core.arrays import compute_keys
from sidefill.errors import InputError
from sidefill.ingest.build.cells import read_calendar_days
from sidefill.ingest.build.roles import match_headers
from sidefill.ingest.factors import count_distinct
from sidefill.ingest.inference.column_sets import Assignment, ForeignKeys, quote_titles
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.roles import assignment
from sidefill.ingest.inference.roles.assignment import RoleAssignment, dump_roles
from sidefill.ingest.reporting import Suggestion, create_error
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_text
from sidefill.ingest.text.headers import GROUP_MEANINGS, is_id_header, normalize_header
from sidefill.ingest.text.labels import get_natural_sort_key
from sidefill.schemas.reading import Role

_FIXED_ATTRIBUTE = re.compile(
    "species|art|especie|espece|sex[eo]?|gender|geschlecht|breed|rasse|strain|taxon|"
    "(dateof)?birth(date|year)?|dob"
)
_MIN_FAMILY_SIZE, _MAX_FAMILY_COUNT = 3, 4
_MIN_EXPORT_KEY_COUNT = 3  # A frame has an id, and perhaps a name.


def suggest_roles(question: str, schema: ReadSchema, *options: dict[str, Role]) -> Suggestion:
    return Suggestion(
        question, "roles", *((schema.explicit.roles or {}) | roles for roles in options)
    )


def _suggest_data_frame() -> Suggestion:
    return Suggestion("Is it a data frame, whose every record is a row?", "y_layout", "wide")


def require_certain_roles(result: RoleAssignment, schema: ReadSchema) -> None:
    """The error offers the inferred roles, and then the uncertain columns in other roles."""
    if not result.uncertain:
        return
    best = result.roles
    options, uncertain = [best], [column for column in result.uncertain if best[column] != "row"]
    alternatives: list[Role] = ["group", "column", "value"]
    for role in alternatives:
        changed = [c for c in uncertain if best[c] != role and (role != "value" or not c.is_text)]
        options += [best | {column: role} for column in changed[-1:]]
    if len(uncertain) < len(result.uncertain):
        row = result.row
        swapped: dict[Role, Role] = {"row": "column", "column": "row"}
        if result.select("column"):
            options.append({column: swapped.get(role, role) for column, role in best.items()})
        labels = [c for c in best if c is row or (c.dtype == "text" and best[c] != "ignore")]
        wide: Assignment = {
            c: "ignore" if c.is_text or best[c] == "ignore" else "value" for c in best
        }
        is_category = row.record_count > 10 * row.level_count and row.level_count < 6
        has_blocks = any(c.meaning in GROUP_MEANINGS for c in result.select("column", "group"))
        options.insert(
            0 if is_category and not has_blocks else 1, wide | dict.fromkeys(labels, "covariate")
        )
    kept = [column for column in result.treatments if column not in result.uncertain]
    answers = [dump_roles(roles, kept) for roles in options]
    if uncertain and (kept or result.row.names_varieties):
        answers.append(dump_roles(best | {uncertain[-1]: "column"}, [*kept, uncertain[-1]]))
    message = f"cannot infer the role of {quote_titles(dict.fromkeys(result.uncertain))}"
    if empty := [c for c in result.columns if c.has_entity_header and c.dtype == "empty"]:
        message += f", and the id column {quote_titles(empty)} is empty"
    raise create_error(
        "ambiguous_roles",
        f"{message}. The most likely roles are listed first.",
        suggest_roles("", schema, *answers),
        None if schema.y_layout or schema.explicit.roles else _suggest_data_frame(),
    )


def check_individuals(result: RoleAssignment, schema: ReadSchema) -> None:
    """An id with several species or sexes is a tag that was reused for another individual."""
    rows = result.combine_roles("row")
    for column in result.roles:
        is_attribute = result.roles[column] in ("ignore", "covariate")
        if is_attribute and _FIXED_ATTRIBUTE.fullmatch(normalize_header(column.name)):
            is_known = column.known_codes >= 0
            id_count = count_distinct(rows[is_known])
            conflict_count = count_distinct(rows[is_known], column.codes[is_known]) - id_count
            if 10 * conflict_count > id_count and conflict_count > 2 and result.select("column"):
                ids = quote_titles(result.select("row"))
                raise create_error(
                    "reused_id",
                    f"one id in {ids} has several values of {quote_text(column.title)}, so the ids "
                    "may be reused for different individuals.",
                    _suggest_data_frame(),
                    suggest_roles("Is each id one individual?", schema, result.dump_roles()),
                )


def check_visits(result: RoleAssignment, schema: ReadSchema) -> None:
    """Records of one cell that were taken on different days may be visits, and not replicates."""
    ignored = result.ignored[assignment.TIMESTAMP] + result.ignored[assignment.OTHER_LABEL]
    for column in ignored:
        if column.present_count < column.record_count or not column.holds_instants:
            continue
        keys = result.select("row", "column", "group", "position")
        keys += [other for other in result.roles if other.meaning == "plot"]
        cells = compute_keys(*(key.codes for key in keys))
        if 3 * (repeat_count := len(cells) - count_distinct(cells)) < len(cells):
            continue
        days = read_calendar_days(column.table, column.index, schema)
        codes = np.unique(days, return_inverse=True)[1]
        if 2 * (len(cells) - count_distinct(cells, codes)) < repeat_count:
            raise create_error(
                "ambiguous_roles",
                f"the records of one cell have different days in {quote_text(column.title)}, so "
                "they could be separate visits or replicates.",
                suggest_roles("Are they visits?", schema, {str(column.key): "column"}),
                suggest_roles("Are they replicates?", schema, {str(column.key): "ignore"}),
            )


def is_export(columns: list[ColumnProfile], labels: list[ColumnProfile]) -> bool:
    """Whether similarly named values stand among other numbers and several ids or timestamps."""
    keys = [column for column in labels if not column.has_repeats]
    has_timestamp = any(column.is_timestamp for column in keys)
    if len(keys) + has_timestamp < _MIN_EXPORT_KEY_COUNT:
        return False
    values = [column for column in columns if column not in labels and column.dtype != "empty"]
    patterns = _find_header_patterns(values, headers := [column.name for column in columns])
    return bool(patterns) and len(match_headers(patterns[0], headers)) < len(values)


def create_export_error(
    columns: list[ColumnProfile], labels: list[ColumnProfile], schema: ReadSchema, keys: ForeignKeys
) -> InputError:
    """Ask which of a wide table's labels are its ids, and which columns are its values."""
    named = [c for c in labels if c.dtype != "date" and not c.is_sparse] or labels
    candidates = [c for c in labels if c.level_count >= max(other.level_count for other in named)]
    explicit = [c for c in labels if str(schema.id_column) in (str(c.key), str(c.position))]
    row = choose_wide_id(explicit or candidates, keys)
    values = [column for column in columns if column not in labels and column.dtype != "empty"]
    roles: dict[str, Role] = {str(row.key): "row"}
    for column in labels:
        if column is not row and column.has_repeats and column in named and column.level_count > 1:
            roles[str(column.key)] = "covariate"
    patterns = _find_header_patterns(values, [column.name for column in columns])
    ignored: dict[str, Role] = {
        str(column.key): "ignore"
        for column in labels
        if str(column.key) not in roles and (column.dtype != "date" or column.meaning)
    }
    options: list[dict[str, Role]] = [roles | {pattern: "value"} for pattern in patterns]
    options.append(roles | ignored | {"*": "value"})
    return create_error(
        "ambiguous_roles",
        f"the columns {quote_titles(labels)} all look like labels. Which holds the ids, "
        "and which columns are the values?",
        suggest_roles("", schema, *options),
        _suggest_data_frame(),
    )


def choose_wide_id(candidates: list[ColumnProfile], keys: ForeignKeys) -> ColumnProfile:
    return max(
        candidates,
        key=lambda column: (
            column.is_among(keys[0]),
            column.dtype != "date" and column.meaning != "position",
            is_id_header(column.name.removesuffix("s")),
            column.has_entity_header,
            -len(column.name),
        ),
    )


def _find_header_patterns(values: list[ColumnProfile], headers: list[str]) -> list[str]:
    """Return a pattern for each family of similarly named columns, the largest family first."""
    families, sizes = defaultdict(list), {}
    for column in values:
        if prefix := re.match(r"[^\W\d_]+(?=[\W\d_])", column.name):
            families[prefix[0]].append(column.name)
    for names in families.values():
        stem = re.sub(r"(?<=[\W_])[^\W_]+$|\d+$", "", os.path.commonprefix(names)[:80])  # noqa: RUF071
        if len(names) >= _MIN_FAMILY_SIZE and len(match_headers(f"{stem}*", headers)) == len(names):
            sizes[f"{stem}*"] = len(names)
    ranked = sorted(sizes, key=lambda key: (-sizes[key], -len(key), get_natural_sort_key(key)))
    return ranked[:_MAX_FAMILY_COUNT]
