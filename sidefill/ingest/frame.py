"""Read a frame for `impute`: every record is a row, and only an empty cell is missing."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.build.join import build_dataset
from sidefill.ingest.build.layout import apply_drops, find_columns
from sidefill.ingest.build.records import apply_schema, unpivot_wide
from sidefill.ingest.build.response import build_response
from sidefill.ingest.build.roles import resolve_roles
from sidefill.ingest.build.values import encode_values
from sidefill.ingest.dataset import Dataset, Description
from sidefill.ingest.inference import auxiliary_columns, text_columns, wide
from sidefill.ingest.inference.clusters import infer_clusters
from sidefill.ingest.inference.number_format import infer_number_format
from sidefill.ingest.inference.profile import ColumnProfile, profile_columns
from sidefill.ingest.reporting import collect_issues, create_error
from sidefill.ingest.schema import ReadSchema, create_schema, dump_schemas, load_schema
from sidefill.ingest.sources.loader import mark_levels
from sidefill.ingest.sources.memory import load_frame
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import format_id, quote_list
from sidefill.ingest.text.tokens import Kind, is_text
from sidefill.schemas.reading import ReadOptions

_FRAME_OPTIONS = (
    "categories", "levels", "missing", "missing_in", "zeros", "drop_columns", "keep_columns",
    "decimal", "percent", "day_first", "min_year", "match", "merge_labels", "roles",
)  # fmt: skip
_FRAME_ROLES = ("group", "value", "ignore")


def list_column_names(frame: pd.DataFrame) -> list[str]:
    """A label that is empty or repeats gets its position as a suffix."""
    names: dict[str, None] = {}
    for position, name in enumerate(map(format_id, frame.columns)):
        while not name or name in names:
            name = f"{name}.{position}"
        names[name] = None
    return list(names)


def read_frame(frame: pd.DataFrame, options: ReadOptions) -> Dataset:
    """Y has the frame's rows by position, and those of its columns that can be imputed."""
    fields = options.model_dump(exclude_none=True)
    names = [*fields.pop("y"), *fields.pop("x"), *fields.pop("z"), *fields]
    _require_supported("reading options", names, _FRAME_OPTIONS)
    schema = create_schema("y", options).update(y_layout="wide", ids=False, not_missing=["*"])
    with collect_issues() as issues:
        table, schema = _declare_levels(_load_table(frame), frame, schema.set_default(missing=[]))
        is_filled = table.cells.any(axis=0)
        if not is_filled.any():
            raise create_error("empty_table", "the frame has no value: every cell is missing.")
        schema = schema.extend("drop_columns", np.array(table.names, object)[~is_filled])
        schema = _infer_columns(table, schema)
        schema = infer_number_format(apply_drops(table, schema), schema)
        response = build_response(apply_schema(table, schema), schema)
        dataset = build_dataset(response, schema, (None, None))
    rows = dataset.description.rows.replace_fields(numbered=True)
    reading = dump_schemas({"y": schema})
    return dataset.update_description(rows=rows, reading=reading).add_issues(issues)


def _require_supported(subject: str, names: Iterable[str], supported: Collection[str]) -> None:
    if unsupported := [name for name in names if name not in supported]:
        message = f"The {subject} {quote_list(unsupported)} do not apply to a frame."
        message += f" Those that do are {', '.join(supported)}."
        raise InputError(message, code="invalid_argument")


def _infer_columns(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """Find the clusters and the categories, and drop the ids and the free text."""
    roles = resolve_roles(table, schema)
    _require_supported("roles", sorted({*roles.values()}), _FRAME_ROLES)
    columns = profile_columns(table, schema)
    ignored = [column.name for column in columns if roles.get(column.position) == "ignore"]
    schema = schema.extend("drop_columns", ignored)

    def select_values() -> list[ColumnProfile]:
        kept = apply_drops(table, schema).column_positions
        return [c for c in columns if c.position in kept and roles.get(c.position) != "group"]

    schema, clusters = infer_clusters(columns, select_values(), schema)
    roles |= {column.position: "group" for column in clusters}
    schema = text_columns.infer_text_columns(select_values(), schema)[0]
    ids = [c for c in wide.find_integer_ids(select_values()) if c.position not in roles]
    return auxiliary_columns.drop_columns({"ids": ids}, schema)


def _load_table(frame: pd.DataFrame) -> RawTable:
    frame = frame.reset_index(drop=True).set_axis(list_column_names(frame), axis=1)
    for name in [name for name in frame if isinstance(frame[name].dtype, pd.PeriodDtype)]:
        frame[name] = frame[name].dt.start_time
    for name in [name for name in frame if frame[name].dtype.kind == "M"]:
        elapsed = pd.to_datetime(frame[name], utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        frame[name] = (elapsed / pd.Timedelta(days=1)).astype(float)
    return load_frame(frame)


def _declare_levels(
    table: RawTable, frame: pd.DataFrame, schema: ReadSchema
) -> tuple[RawTable, ReadSchema]:
    """A categorical column of numbers can hold no other number, so it is imputed like text."""
    find_columns(table, [*(schema.missing_in or {})], "missing")
    explicit = find_columns(table, schema.categories or [], "categories")
    categories = [table.names[column] for column in explicit]
    orders = dict(table.source.level_orders)
    for name, dtype in zip(table.names, frame.dtypes, strict=True):
        if isinstance(dtype, pd.CategoricalDtype) and name not in orders:
            levels = list(map(format_id, dtype.categories))
            if dtype.ordered:
                orders[name] = levels
            elif not any(map(is_text, levels)):
                categories.append(name)
    table = replace(table, source=replace(table.source, level_orders=orders))
    return mark_levels(table, schema), schema.update(categories=list(dict.fromkeys(categories)))


def encode_frame(
    frame: pd.DataFrame, description: Description, binary_names: Collection[str]
) -> tuple[Array, Array]:
    """Encode new rows as the fitted frame was, and mask their missing cells.

    A level that the fit lacks is NaN, but is not missing.
    """
    schema, table = load_schema(description.reading), _load_table(frame)
    table = table.take_columns(map(table.names.index, description.columns.ids))
    is_unknown = (table.kinds == Kind.TEXT) & np.isin(table.names, list(binary_names))
    records = unpivot_wide(replace(table, cells=table.cells * ~is_unknown), schema)
    levels = description.levels | description.categories
    base = description.model_copy(update={"levels": {}, "categories": levels})
    values = encode_values(records, schema.update(not_missing=["*"]), base).values
    is_missing = np.isnan(values) & ~is_unknown
    level_counts = [len(levels[name]) if name in levels else np.inf for name in table.names]
    return np.where(values >= level_counts, np.nan, values), is_missing
