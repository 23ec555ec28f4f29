"""Infer which columns of a data frame hold the ids of clusters, such as schools or patients."""

import numpy as np

from sidefill.core import thresholds
from sidefill.ingest.build.roles import resolve_roles
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.headers import is_header_of

_MIN_CLUSTER_COUNT = 5  # Fewer are a category, whose levels have fixed effects.
_MAX_RATING_LEVELS = 11  # `school` may be a rating from 0 to 10, and `family` a size.
_FRAME_MEANINGS = (None, "covariate", "value", "position")  # `beds` or `range` is no design alone.


def infer_clusters(
    columns: list[ColumnProfile], values: list[ColumnProfile], schema: ReadSchema
) -> tuple[ReadSchema, list[ColumnProfile]]:
    """Return the schema and the cluster ids, which are the groups that are also categories.

    `columns` are those of a wide Y, and `values` those that it would otherwise have as values.
    """
    table = columns[0].table
    roles = resolve_roles(table, _omit_dropped_roles(schema))
    has_context = schema.exposure or {"position", "exposure"} & {*roles.values()}
    is_matrix = len(values) > thresholds.MAX_FRAME_COLUMNS and not any(c.is_text for c in values)
    if has_context or is_matrix:
        return schema, []  # Any group is then a part of the context.
    explicit = resolve_roles(table, _omit_dropped_roles(schema.update(roles=schema.explicit.roles)))
    groups = [column for column in columns if roles.get(column.position) == "group"]
    named = {*(schema.keep_columns or []), *(schema.explicit.kinds or {}), *(schema.levels or [])}
    inferred = [
        column
        for column in find_cluster_ids(values)
        if column.position not in explicit and column.name not in named
    ]
    if names := [column.name for column in inferred]:
        answer = (schema.explicit.roles or {}) | {names[0]: "value"}
        message = f"{quote_list(names)} read as the ids of clusters, each with its own effects."
        report_issue("roles", message, Suggestion("Is one a measurement?", "roles", answer))
        schema = schema.update(roles=(schema.roles or {}) | dict.fromkeys(names, "group"))
    if clusters := [column for column in groups + inferred if column.present_count]:
        schema = schema.extend("categories", [str(column.key) for column in clusters])
    return schema, clusters


def find_cluster_ids(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Find none unless `columns` have the shape of a data frame, and some other values."""
    min_rows = max(thresholds.MIN_FRAME_ROWS, thresholds.MIN_FRAME_ROWS_PER_COLUMN * len(columns))
    if not 0 < len(columns) <= thresholds.MAX_FRAME_COLUMNS or columns[0].record_count < min_rows:
        return []
    ids = list(filter(_holds_cluster_ids, columns))
    return ids if len(ids) < len(columns) else []


def is_clustered_frame(columns: list[ColumnProfile]) -> bool:
    """Whether it has cluster ids, two or more other columns, and no header of a design."""
    ids = find_cluster_ids(columns)
    others = [column for column in columns if column not in ids]
    has_design = any(c.is_factor and c.meaning not in _FRAME_MEANINGS for c in others)
    return len(ids) == 1 and len(others) > 1 and not has_design


def _holds_cluster_ids(column: ColumnProfile) -> bool:
    is_named = is_header_of("cluster", column.name) or column.meaning == "subject"
    if not (column.has_id_header or is_named):
        return False
    level_count = len(column.label_counts)
    if column.declared_levels or not column.has_repeats or level_count < _MIN_CLUSTER_COUNT:
        return False
    if not column.is_whole:
        return column.dtype == "text"
    is_sorted = np.count_nonzero(np.diff(column.known_codes[column.known_codes >= 0])) < level_count
    return column.has_id_header or is_sorted or level_count > _MAX_RATING_LEVELS


def _omit_dropped_roles(schema: ReadSchema) -> ReadSchema:
    """The table no longer has its dropped columns, though `roles` may name them."""
    dropped = set(map(str, schema.list_dropped("columns")))
    roles = {name: role for name, role in (schema.roles or {}).items() if name not in dropped}
    return schema.update(roles=roles)
