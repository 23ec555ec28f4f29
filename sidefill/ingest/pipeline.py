"""Read Y, X and Z for HTTP, the command line and the SDK: load, infer a schema, and apply it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

from sidefill.errors import InputError
from sidefill.ingest.build.join import SideTable, build_dataset, describe_axes
from sidefill.ingest.build.layout import apply_header, crop_grid
from sidefill.ingest.build.matching import Axis
from sidefill.ingest.build.response import Response, build_sparse_response
from sidefill.ingest.build.sparse_covariates import CovariateTable, load_covariates
from sidefill.ingest.dataset import Dataset, Description, Labels, get_table_name
from sidefill.ingest.inference import checks, side_tables
from sidefill.ingest.inference.arrangement import check_arrangement
from sidefill.ingest.inference.covariate_kinds import infer_covariates
from sidefill.ingest.inference.header import infer_header
from sidefill.ingest.inference.lines import infer_lines, suggest_header_line
from sidefill.ingest.inference.response import infer_layout, infer_response, infer_sparse_codes
from sidefill.ingest.limits import Limits
from sidefill.ingest.preview import build_file_head, copy_head
from sidefill.ingest.reporting import (
    ReadIssue,
    Suggestion,
    add_suggestion,
    collect_issues,
    create_error,
    use_table_name,
)
from sidefill.ingest.schema import create_schema, dump_schemas
from sidefill.ingest.sources.loader import detect_format, load_source, materialize_source
from sidefill.ingest.sources.workbook import MAX_SUGGESTED_SHEETS
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.labels import are_integers
from sidefill.schemas.assignments import parse_assignment
from sidefill.schemas.preview import FileHead, SourcePreview
from sidefill.schemas.reading import ReadOptions


def read_dataset(
    y: Any,
    x: Any = None,
    z: Any = None,
    options: ReadOptions | None = None,
    limits: Limits | None = None,
) -> Dataset:
    reader = _Reader({"y": y, "x": x, "z": z}, options or ReadOptions(), limits)
    try:
        with collect_issues() as issues:
            dataset = reader.read_tables()
    except InputError as error:
        suggested = parse_assignment(error.answers[0]).get("roles") if error.answers else None
        error.heads = reader.build_heads(suggested)
        raise
    for name in {issue.table for issue in issues if issue.code == "merged_labels"}:
        reader.schemas[name] = reader.schemas[name].update(merge_labels=True)
    dataset = dataset.update_description(reading=dump_schemas(reader.schemas)).add_issues(issues)
    remarks = [issue.to_remark() for issue in issues]
    preview = SourcePreview(heads=reader.build_heads(), remarks=remarks)
    return replace(dataset, source_preview=preview)


class _Reader:
    """Holds each table's latest schema, so that an error can show how far reading got."""

    def __init__(
        self, sources: dict[str, Any], options: ReadOptions, limits: Limits | None
    ) -> None:
        self.options, self.sources = options, dict[str, Any]()
        for name, source in sources.items():
            y, has_sheet = self.sources.get("y"), getattr(options, name).sheet
            if source is not None or name == "y":
                with use_table_name(name):
                    self.sources[name] = materialize_source(source)
            elif has_sheet and isinstance(y, bytes) and detect_format(y) == "xlsx":
                self.sources[name] = y
        self.schemas = {name: create_schema(name, options, limits) for name in self.sources}
        if len(self.sources) > 1:  # At the top level, `categories` then names covariates.
            self.schemas["y"] = self.schemas["y"].update(categories=options.y.categories)
        self.side_names = [get_table_name(axis, options.swap_sides) for axis in (0, 1)]
        self.tables: dict[str, Any] = {}  # as loaded
        self.heads: dict[str, RawTable] = {}
        self.names_of_y_file: set[str] = set()  # the tables that were loaded from y's file

    def read_tables(self) -> Dataset:
        cropped = {name: self._load_table(name) for name in self.sources}
        # Only the files' identity matters from here on, so their memory is freed.
        files = {name: source for name, source in self.sources.items() if isinstance(source, bytes)}
        self.names_of_y_file = {name for name in files if files[name] == files.get("y")}
        self.sources |= dict.fromkeys(files)
        del files
        try:
            return self._build_dataset(cropped)
        except InputError as error:
            if error.code != "too_large":
                check_arrangement(cropped)
            raise

    def _build_dataset(self, cropped: dict[str, Any]) -> Dataset:
        response = self._read_response(cropped)
        if len(cropped) < 3:  # Y's cells are freed, unless `check_arrangement` may need them.
            del cropped["y"], self.tables["y"]
        axes = describe_axes(response, self.schemas["y"])
        shaped = {
            name: self._shape_side(name, cropped[name], axes[axis], axes[1 - axis])
            for axis, name in enumerate(self.side_names)
            if name in cropped
        }
        has_square = any(table.shape[0] == table.shape[1] for table in shaped.values())
        sides = [
            self._infer_contents(name, shaped[name], axis, has_square) if name in shaped else None
            for name, axis in zip(self.side_names, axes, strict=True)
        ]
        dataset = build_dataset(response, self.schemas["y"], sides)
        self._check_option_names(dataset.description)
        checks.check_row_totals(dataset)
        return dataset.update_description(
            rows=self._describe_index(dataset.description.rows, 0, response),
            columns=self._describe_index(dataset.description.columns, 1, response),
        )

    def build_heads(self, roles: Any = None) -> dict[str, FileHead]:
        return {
            name: build_file_head(head, self.schemas[name], roles)
            for name, head in self.heads.items()
        }

    @contextmanager
    def _use_table(self, name: str) -> Iterator[None]:
        """Attribute notes to this table. An error also suggests another header line or sheet."""
        with use_table_name(name):
            try:
                yield
            except InputError as error:
                table, schema, extended = self.tables.get(name), self.schemas[name], error
                if not isinstance(table, RawTable) or error.code in ("too_large", "empty_table"):
                    raise
                if name == "y" and (suggestion := suggest_header_line(table, schema)):
                    extended = add_suggestion(extended, suggestion)
                others = table.source.other_sheets[:MAX_SUGGESTED_SHEETS]
                if schema.sheet and not schema.explicit.sheet and others:
                    question = f"Is {quote_text(schema.sheet)} the wrong sheet?"
                    extended = add_suggestion(extended, Suggestion(question, "sheet", *others))
                raise extended from error.__cause__

    def _load_table(self, name: str) -> Any:
        with self._use_table(name):
            load = load_source if name == "y" else load_covariates
            table, self.schemas[name] = load(self.sources[name], self.schemas[name])
            self.tables[name] = table
            if not isinstance(table, RawTable):
                return table
            self.schemas[name] = infer_lines(table, self.schemas[name])
            return crop_grid(table, self.schemas[name])

    def _read_response(self, tables: dict[str, Any]) -> Response:
        table, schema = tables["y"], self.schemas["y"]
        row_table, column_table = map(tables.get, self.side_names)
        keys = (
            side_tables.collect_keys(row_table, False),
            side_tables.collect_keys(column_table, True),
        )
        side_ids = {
            label
            for side in filter(None, (row_table, column_table))
            for labels in side_tables.list_edge_labels(side)
            for label in labels
        }
        with self._use_table("y"):
            if isinstance(table, RawTable):
                self.schemas["y"] = schema = infer_header(table, schema, column_keys=keys[1])
                table = apply_header(table, schema)
                self.heads["y"] = copy_head(table)
                self.schemas["y"] = schema = infer_layout(table, schema, keys)
                response, schema = infer_response(table, schema, keys, side_ids)
            else:
                response = build_sparse_response(table, schema)
                response, schema = infer_sparse_codes(response, schema)
            self.schemas["y"] = schema
            checks.check_absent_zeros(response, schema)
            checks.check_shared_ids(response, schema)
        return response

    def _shape_side(self, name: str, table: Any, axis: Axis, other: Axis) -> CovariateTable:
        """Return X or Z with a row for each entity."""
        schema, y_schema = self.schemas[name], self.schemas["y"]
        with self._use_table(name):
            is_y = name in self.names_of_y_file and schema.sheet == y_schema.sheet
            drops_columns = schema.explicit.drop_columns or y_schema.explicit.drop_columns
            if is_y and not (drops_columns or self.options.y_columns):
                message = "this is the same table as y, which cannot be its own covariates."
                raise create_error("conflicting_options", message)
            self.schemas[name] = schema = side_tables.infer_side_layout(table, schema, axis, other)
            if isinstance(table, RawTable):
                self.heads[name] = copy_head(apply_header(table, schema))
            shaped, self.schemas[name] = side_tables.infer_join(table, schema, axis)
        return shaped

    def _infer_contents(
        self, name: str, table: CovariateTable, axis: Axis, has_square: bool
    ) -> SideTable:
        schema, is_square = self.schemas[name], table.shape[0] == table.shape[1]
        if has_square and not is_square and not getattr(self.options, name).similarity:
            schema = schema.update(similarity=False)  # At the top level, it means the square table.
        if isinstance(table, RawTable):
            with self._use_table(name):
                schema = infer_covariates(table, schema, axis)
        self.schemas[name] = schema
        return table, schema

    def _check_option_names(self, description: Description) -> None:
        covariates = {item.name for labels in description.sides for item in labels.encoding}
        y_schema = self.schemas["y"]
        names = {*covariates, *(y_schema.roles or {}), *map(str, y_schema.drop_columns or [])}
        known_by_option = {
            "missing_in": {*names, *description.columns.ids},
            "categories": {*names, *description.categories},
        } | ({"kinds": {*names, "*"}} if covariates else {})
        for name, (option, known) in product(self.schemas, known_by_option.items()):
            if name == "y" and len(self.schemas) > 1 and getattr(self.options.y, option) is None:
                continue  # It is set at the top level, and is checked with X or Z.
            keys = getattr(self.schemas[name].explicit, option) or []
            unknown = [k for k in keys if k not in known and not (name == "y" and k.isdigit())]
            if unknown:
                message = f"{option} names {quote_list(unknown)}, but no column has that name."
                raise ReadIssue(name, "unknown_name", "error", message).to_error()

    def _describe_index(self, labels: Labels, axis: int, response: Response) -> Labels:
        """Results get an integer index where Y as a pandas frame has one, so that the two align."""
        y, side = self.sources["y"], self.sources.get(self.side_names[axis])
        title = side.index.name if isinstance(side, pd.DataFrame) else None
        # A file's headers are text, as in pandas.read_csv.
        is_text = axis == 1 and response.entities[1].has_ids and not response.is_long
        if isinstance(y, pd.DataFrame) and not response.is_long:
            is_text = not pd.api.types.is_integer_dtype(y.axes[axis])
            title = y.axes[axis].name or title
        return labels.replace_fields(
            numbered=not is_text and are_integers(labels.ids),
            title=title if isinstance(title, str) else "",
        )
