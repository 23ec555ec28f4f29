"""Read a data set from JSON: matrices, whose layout is explicit, or records, like a file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from sidefill.errors import InputError
from sidefill.ingest.build.join import SideTable, build_dataset, describe_axes
from sidefill.ingest.build.matching import Axis
from sidefill.ingest.build.records import Records, build_triplet_records, unpivot_wide
from sidefill.ingest.build.response import build_response
from sidefill.ingest.dataset import Dataset
from sidefill.ingest.factors import Factor
from sidefill.ingest.inference.covariate_kinds import infer_covariates
from sidefill.ingest.inference.missing_codes import infer_sentinels, infer_value_codes
from sidefill.ingest.inference.number_format import infer_number_format
from sidefill.ingest.limits import Limits
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.reporting import (
    collect_issues,
    describe_duplicates,
    omit_suggestions,
    use_table_name,
)
from sidefill.ingest.schema import ReadSchema, create_schema
from sidefill.ingest.sources.json_text import convert_numeric_matrix
from sidefill.ingest.sources.loader import mark_levels
from sidefill.ingest.sources.memory import load_array, load_rows
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import create_default_ids, quote_text
from sidefill.ingest.text.tokens import Kind, is_numeral
from sidefill.schemas.datasets import DatasetBody, Triplets, is_record_list
from sidefill.schemas.field_errors import (
    MAX_FIELD_ERRORS,
    ErrorCollector,
    FieldPath,
    create_field_error,
    format_path,
    list_field_errors,
)
from sidefill.schemas.reading import ReadOptions, TableOptions

type Ids = Sequence[str | int]


_FILE_OPTIONS = ("encoding", "delimiter", "multiline", "sheet")
_MATRIX_FIELDS = ("row_ids", "column_ids", "x_names", "z_names")


def read_json_dataset(value: Any, limits: Limits) -> tuple[Dataset, dict[str, str]]:
    """Read a parsed `DatasetBody` or `DatasetRecords`, and return its metadata too.

    To save memory, the numeric matrices are removed from `value`.
    """
    if is_record_list(value):
        try:
            return read_json_dataset({"y": value}, limits)
        except InputError as error:
            error.errors = [
                replace(item, pointer=item.pointer.removeprefix("/y"))
                for item in list_field_errors(error)
            ]
            raise
    if not isinstance(value, dict):
        raise create_field_error([], "A data set must be an object, or a list of records.")
    tables: dict[str, RawTable] = {}
    for name in "yxz":
        if (array := convert_numeric_matrix(value.get(name))) is not None:
            with use_table_name(name):
                tables[name], value[name] = load_array(array), []
    body = DatasetBody.parse_input(value)
    _reject_inapplicable_fields(body)
    if is_record_list(body.y):
        return _read_records(body, limits), body.metadata
    try:
        return _read_matrices(body, tables, limits), body.metadata
    except InputError as error:
        _reject_paths(_locate_cells(error, body), error.code)
        raise


def _reject_inapplicable_fields(body: DatasetBody) -> None:
    has_records = is_record_list(body.y)
    layout = "a list of records" if has_records else "a matrix or triplets"
    with ErrorCollector() as collector:
        for name in _MATRIX_FIELDS if has_records else ["reading"]:
            if getattr(body, name) is not None:
                message = f"{name} does not apply, since y is {layout}."
                collector.add_error(name, message)
        for name, table in (("x", body.x), ("z", body.z)):
            if table is not None and is_record_list(table) != has_records:
                message = f"{name} must be {layout if has_records else 'a matrix'}, to match y."
                collector.add_error(name, message)


def _read_records(body: DatasetBody, limits: Limits) -> Dataset:
    reading = body.reading or {}
    with ErrorCollector() as collector:
        with collector.catch_errors("reading"):
            options = ReadOptions.parse_input(reading)
        if body.levels and "levels" in reading:
            message = "Set levels or reading.levels, not both."
            collector.add_error("levels", message)
    with ErrorCollector() as collector:
        _reject_file_options(collector, options, "reading")
        for name in "yxz":
            _reject_file_options(collector, getattr(options, name), "reading", name)
    if body.levels:
        options = options.model_copy(update={"levels": body.levels})
    for name in "yxz":
        if records := getattr(body, name):  # Distinct keys could make the table quadratic in size.
            column_count = len(set().union(*records))
            limits.check_width(name, column_count)
            limits.check_cells(name, len(records) * column_count)
    return read_dataset(body.y, body.x, body.z, options, limits)


def _reject_file_options(collector: ErrorCollector, options: TableOptions, *parent: str) -> None:
    for name in _FILE_OPTIONS:
        if getattr(options, name) is not None:
            path = [*parent, name]
            with collector.catch_errors():
                raise create_field_error(path, f"{format_path(path)} applies only to files.")


def _reject_paths(defects: Iterable[tuple[FieldPath, str]], code: str = "invalid_argument") -> None:
    """Raise if there are any. Each text continues a sentence that starts with its path."""
    with ErrorCollector() as collector:
        for path, text in islice(defects, MAX_FIELD_ERRORS):
            with collector.catch_errors():
                raise create_field_error(path, f"{format_path(path)} {text}", code)


def _locate_cells(error: InputError, body: DatasetBody) -> Iterator[tuple[FieldPath, str]]:
    """Name each invalid cell by its zero-based path in the JSON."""
    for row, column, header, content in error.cells:
        name = error.read_issue.table
        path: FieldPath = [name, column, row] if name == "z" else [name, row, column]
        if name == "y" and isinstance(body.y, Triplets):
            path = [name, header, row]
        advice = "" if "weights" in path else " Send null for a missing value."
        yield path, f"is {content}{advice}"


@omit_suggestions()
def _read_matrices(body: DatasetBody, tables: dict[str, RawTable], limits: Limits) -> Dataset:
    """`tables` has those that are already loaded."""
    for name in "yxz":
        if name not in tables and isinstance(rows := getattr(body, name), list):
            with use_table_name(name):
                tables[name] = load_rows(rows)
    for name in "xz":
        table = tables[name].transpose() if name == "z" in tables else tables.get(name)
        headers = _get_labels(body, f"{name}_names", table.shape[1] if table else 0, f"{name} has")
        tables |= {name: table.set_headers(headers)} if table else {}
    options = ReadOptions(levels=body.levels, missing=[], match="position")
    schema = create_schema("y", options, limits)
    if isinstance(body.y, Triplets):
        records = _read_triplets(body, body.y, tables, limits)
    else:
        ids = _get_labels(body, "row_ids", tables["y"].shape[0], "y's rows are")
        headers = _get_labels(body, "column_ids", tables["y"].shape[1], "y's columns are")
        records = unpivot_wide(replace(tables["y"], ids=ids).set_headers(headers), schema)
    records = replace(records, values=mark_levels(records.values, schema))
    _reject_quoted_numbers(records, body)
    with collect_issues() as issues:
        schema = infer_sentinels(records.values, infer_number_format(records.values, schema))
        response = build_response(records, schema)
        infer_value_codes(response, schema)
        sides = [
            _infer_side(tables[name], create_schema(name, options, limits), axis)
            if name in tables
            else None
            for name, axis in zip("xz", describe_axes(response, schema), strict=True)
        ]
        dataset = build_dataset(response, schema, sides)
    return dataset.add_issues(issues)


def _infer_side(table: RawTable, schema: ReadSchema, axis: Axis) -> SideTable:
    with use_table_name(schema.name):
        return table, infer_sentinels(table, infer_covariates(table, schema, axis))


def _get_labels(body: DatasetBody, field: str, count: int, subject: str) -> list[str] | None:
    if (labels := getattr(body, field)) is None:
        return None
    if len(labels) != count:
        message = f"{field} has {len(labels)} entries, but {subject} {count}."
        raise create_field_error([field], message)
    texts = list(map(str, labels))
    if len(set(texts)) < len(texts):
        message = describe_duplicates(texts, field, "Rename them.")
        raise create_field_error([field], message, "duplicate_id")
    return texts


def _reject_quoted_numbers(records: Records, body: DatasetBody) -> None:
    """Beside censored values or levels, numbers often come as strings. Alone they are a mistake."""
    table = records.values
    texts = list(filter(None, table.pool.texts.to_pylist()))
    if texts and not body.levels and all(map(is_numeral, texts)):
        is_string = (table.cells < len(table.pool.texts)) & (table.kinds > Kind.EMPTY)
        _reject_paths(
            (
                ["y", "values", row] if records.is_long else ["y", row, column],
                f"is the string {quote_text(table.get_row_labels(row)[column])}. "
                "Write a number without quotes.",
            )
            for row, column in np.argwhere(is_string)[:MAX_FIELD_ERRORS].tolist()
        )


def _read_triplets(
    body: DatasetBody, y: Triplets, tables: dict[str, RawTable], limits: Limits
) -> Records:
    for name, entries in (("rows", y.rows), ("columns", y.columns), ("weights", y.weights)):
        if entries is not None and len(entries) != len(y.values):
            raise create_field_error(
                ["y", name],
                f"y.{name} has {len(entries)} entries, but y.values has {len(y.values)}.",
            )
    rows = _index_ids(y.rows, body.row_ids, tables.get("x"), "row", limits)
    columns = _index_ids(y.columns, body.column_ids, tables.get("z"), "column", limits)
    return build_triplet_records(rows, columns, y.values, y.weights, {})


def _index_ids(
    keys: Ids, declared_ids: Ids | None, covariates: RawTable | None, axis_name: str, limits: Limits
) -> Factor:
    """In `keys`, a string is an id, and an integer is a position."""
    positions = [key for key in keys if isinstance(key, int)]
    if declared_ids is not None:
        ids = list(map(str, declared_ids))
        if positions and int in map(type, declared_ids) and ids != create_default_ids(len(ids)):
            raise create_field_error(
                [f"{axis_name}_ids"],
                f"y.{axis_name}s and {axis_name}_ids both hold numbers, which could be ids or "
                "positions. Write ids as strings.",
            )
    elif covariates or positions:
        count = covariates.shape[0] if covariates else max(*positions, 0) + 1
        limits.check_declared_size("y", count, count if covariates else len(keys))
        ids = create_default_ids(count)
    else:
        ids = list(map(str, dict.fromkeys(keys)))
    index_by_id = {id_: index for index, id_ in enumerate(ids)}
    codes = [key if isinstance(key, int) else index_by_id.get(key, -1) for key in keys]
    _reject_paths(
        (
            ["y", f"{axis_name}s", index],
            f"is {quote_text(key) if isinstance(key, str) else key}, which is neither in "
            f"{axis_name}_ids nor a position from 0 to {len(ids) - 1}.",
        )
        for index, (key, code) in enumerate(zip(keys, codes, strict=True))
        if not 0 <= code < len(ids)
    )
    return Factor(np.array(codes, np.intp), ids)
