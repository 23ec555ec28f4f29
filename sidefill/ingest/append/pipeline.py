"""Add observations from tables or from JSON. Both become `Records`, as a first upload does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from scipy import sparse

from sidefill.errors import InputError
from sidefill.ingest.append.layout import infer_layout
from sidefill.ingest.append.merge import merge_records
from sidefill.ingest.build.layout import apply_header, crop_grid
from sidefill.ingest.build.records import add_trait_part, apply_schema, build_triplet_records
from sidefill.ingest.dataset import Dataset, Description
from sidefill.ingest.factors import Factor
from sidefill.ingest.inference.lines import infer_lines
from sidefill.ingest.inference.summaries import infer_record_summaries
from sidefill.ingest.limits import Limits
from sidefill.ingest.new_entities import read_covariate_file
from sidefill.ingest.reporting import collect_issues, omit_suggestions, require_distinct
from sidefill.ingest.schema import ReadSchema, create_schema, load_schema
from sidefill.ingest.sources.loader import load_source
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import format_id
from sidefill.ingest.text.labels import normalize_id
from sidefill.schemas.observations import NewObservations
from sidefill.schemas.reading import ReadOptions

_NOTE_PREFIX = "added to "
_TRIPLET_HEADERS = {"rows": "row", "columns": "column", "values": "value", "weights": "weight"}
_INHERITED_OPTIONS = ("missing", "missing_in", "not_missing", "zeros", "day_first", "min_year")


def append_tables(
    dataset: Dataset, sources: Sequence[Any], options: ReadOptions, limits: Limits
) -> Dataset:
    """`sources` are Y, X and Z. Y has the first upload's layout, or is wide, or lists cells."""
    description = dataset.description
    y, *sides = (
        convert_additions(source, name) for source, name in zip(sources, "yxz", strict=True)
    )
    with collect_issues() as issues:
        declared = [
            {}
            if source is None
            else read_covariate_file(source, labels, create_schema(name, options, limits))
            for source, name, labels in zip(sides, "xz", description.sides, strict=True)
        ]
        grid, schema = load_source(y, _create_schema(description, options, limits))
        if not isinstance(grid, RawTable):
            grid = load_source(convert_additions(grid, "y"), schema)[0]
            assert isinstance(grid, RawTable)
        grid = crop_grid(grid, schema := infer_lines(grid, schema))
        schema, has_traits = infer_layout(grid, schema, description)
        table = apply_header(grid, schema)
        known_ids = {*description.rows.ids, *description.columns.ids}
        records = apply_schema(table, schema, known_ids)
        keys = [set(map(normalize_id, labels.ids)) for labels in description.sides]
        if (updated := infer_record_summaries(records, schema, keys)) is not schema:
            records = apply_schema(table, schema := updated, known_ids)
        rows, columns = records.entities
        require_distinct(columns.ids, "The column ids of y")
        if has_traits and records.values.shape[1] == 1 and schema.list_headers("column"):
            columns = add_trait_part(columns, records.values.names)
            records = replace(records, entities=(rows, columns))
        return merge_records(dataset, records, declared, schema).add_issues(issues, _NOTE_PREFIX)


@omit_suggestions()
def append_request(dataset: Dataset, request: NewObservations, limits: Limits) -> Dataset:
    lists = [(name, getattr(request, name)) for name in ("columns", "values", "weights")]
    for name, entries in (*lists, *request.context.items()):
        if entries is not None and len(entries) != len(request.rows):
            raise InputError(
                f"rows has {len(request.rows):,} entries and {name} has {len(entries):,}. Give one "
                "for each observation.",
                code="invalid_argument",
            )
    if unknown := request.context.keys() - {column.name for column in dataset.description.context}:
        message = f"context names {min(unknown)!r}, which the data set's context lacks."
        raise InputError(message, code="invalid_argument")
    rows, columns = (
        Factor.from_labels(list(map(format_id, ids))) for ids in (request.rows, request.columns)
    )
    records = build_triplet_records(rows, columns, request.values, request.weights, request.context)
    schema = _create_schema(dataset.description, ReadOptions(decimal="."), limits)
    with collect_issues() as issues:
        merged = merge_records(dataset, records, (request.new_rows, request.new_columns), schema)
    return merged.add_issues(issues, _NOTE_PREFIX)


def _create_schema(description: Description, options: ReadOptions, limits: Limits) -> ReadSchema:
    """Values are spelled as before, while the file's own format is inferred again."""
    base, schema = load_schema(description.reading), create_schema("y", options, limits)
    schema = schema.set_default(**{name: getattr(base, name) for name in _INHERITED_OPTIONS})
    schema = schema.set_default(percent=base.percent or None, merge_labels=base.merge_labels)
    schema = schema.set_default(kinds=base.kinds).update(levels=description.levels or None)
    for labels, option in zip(description.sides, ("keep_rows", "keep_columns"), strict=True):
        kept = [key for key in getattr(base, option) or [] if key in labels.position]
        schema = schema.extend(option, kept)
    return schema.extend("missing", [])  # A few values are no evidence for a missing-value code.


def convert_additions(source: Any, name: str) -> Any:
    """Convert mappings, lists of triplets and sparse matrices to frames."""
    if name != "y" and isinstance(source, Mapping):
        if not all(hasattr(entity, "items") for entity in source.values()):
            message = f"{name} maps each new id to its covariates, each by its name."
            raise InputError(message, code="invalid_argument")
        return pd.DataFrame.from_dict(dict(source), orient="index") if source else None
    if name == "y" and sparse.issparse(source):
        entries = sparse.coo_array(source)
        source = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame(dict(source)).rename(columns=_TRIPLET_HEADERS)
        if name == "y" and isinstance(source, list) and all(isinstance(t, tuple) for t in source):
            return pd.DataFrame(source, columns=["row", "column", "value"])
    except ValueError as error:
        message = "y needs a row, a column and a value for each observation."
        raise InputError(message, code="invalid_argument") from error
    return source
