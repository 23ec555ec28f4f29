"""Read and encode the covariates and values of rows or columns that a fit has not seen."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Matrix
from sidefill.ingest.build.cells import mask_missing_codes, parse_numbers, require_numbers
from sidefill.ingest.build.covariates import encode_covariates
from sidefill.ingest.build.layout import apply_drops, apply_header, apply_ids, crop_grid
from sidefill.ingest.build.similarity import find_all_ids
from sidefill.ingest.dataset import Description, Labels
from sidefill.ingest.inference.lines import infer_lines
from sidefill.ingest.inference.number_format import infer_decimal
from sidefill.ingest.limits import MAX_DENSE_CELLS
from sidefill.ingest.reporting import create_error, report_issue, require_distinct, use_table_name
from sidefill.ingest.schema import ReadSchema, create_schema
from sidefill.ingest.sources.loader import load_source
from sidefill.ingest.sources.memory import load_rows
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.tokens import Kind

type CellsById = dict[str, dict[str, Any]]

_CELLS_PER_ENTRY = 10  # A mapping's entry takes the memory of this many cells.


def read_covariate_file(source: Any, labels: Labels, schema: ReadSchema) -> CellsById:
    """The entities may run down the table or across it."""
    with use_table_name(schema.name):
        table, names = _load_labelled_table(source, schema), {item.name for item in labels.encoding}
        if _count_known(table.ids, names) > _count_known(table.headers, names):
            table = table.transpose()
        return _nest_cells(
            table, [table.get_row_labels(row) for row in range(table.shape[0])], schema
        )


def read_value_file(source: Any, description: Description) -> CellsById:
    """A long table has three columns, and no header is one of Y's column ids."""
    with use_table_name("observed"):
        table = _load_labelled_table(source, schema := create_schema("observed"))
        ids, middle = table.ids or [], table.get_column_labels(0) if table.shape[1] else []
        is_long = table.shape[1] == 2 and not _count_known(
            table.headers, description.columns.position
        )
        # Otherwise they are two new columns of values.
        has_ids = is_long and ((table.kinds[:, 0] >= Kind.LEVEL).any() or len(set(ids)) < len(ids))
        is_long &= has_ids or not _count_known(ids, description.rows.position)
        values = table.take_columns([1]) if is_long else table
        numbers = parse_numbers(values, infer_decimal(values, schema)).tolist()
        rows = [
            [
                text if np.isnan(number) else number
                for text, number in zip(values.get_row_labels(row), numbers[row], strict=True)
            ]
            for row in range(len(ids))
        ]
        if not is_long:
            return _nest_cells(table, rows, schema)
    require_distinct(list(map(", ".join, zip(ids, middle, strict=True))), "The cells in observed")
    nested: CellsById = {}
    for row, column, [cell] in zip(ids, middle, rows, strict=True):
        nested.setdefault(row, {})[column] = cell
    return nested


def _load_labelled_table(source: Any, schema: ReadSchema) -> RawTable:
    table, schema = load_source(source, schema)
    if not isinstance(table, RawTable) or not (table.source.is_grid or table.headers):
        raise create_error("invalid_file", "the file needs a header, and ids in its first column.")
    schema.limits.check_cells(schema.name, _CELLS_PER_ENTRY * table.cells.size)
    schema = infer_lines(table, schema).update(header=True, ids="index" if table.ids else True)
    return apply_ids(apply_drops(apply_header(crop_grid(table, schema), schema), schema), schema)


def _count_known(labels: list[str] | None, known: Collection[str]) -> int:
    return sum(label in known for label in labels or ())


def _nest_cells(table: RawTable, rows: list[Any], schema: ReadSchema) -> CellsById:
    ids, headers = table.ids or [], table.headers or []
    if not headers:
        raise create_error("empty_table", "the file has ids, but no values beside them.")
    require_distinct(ids, f"The ids in {schema.name}")
    require_distinct(headers, f"The headers in {schema.name}")
    return {id_: dict(zip(headers, row, strict=True)) for id_, row in zip(ids, rows, strict=True)}


def name_covariates(cells: Mapping[str, Any] | list[Any] | None, labels: Labels) -> dict[str, Any]:
    """Key a new entity's covariates by name. A list may include or omit the dropped ones."""
    if not isinstance(cells, list):
        return dict(cells or {})
    covariates = labels.encoding
    if len(cells) != len(covariates):
        covariates = [covariate for covariate in covariates if covariate.kind != "dropped"]
    return {covariate.name: cell for covariate, cell in zip(covariates, cells, strict=False)}


def validate_covariates(id_: str, cells: Any, labels: Labels) -> dict[str, Any]:
    """Return `name_covariates`, but reject a list of the wrong length."""
    if isinstance(cells, list) and len(cells) != len(labels.encoding):
        names = [covariate.name for covariate in labels.encoding]
        if len(cells) != sum(covariate.kind != "dropped" for covariate in labels.encoding):
            counts = f"{len(cells)} values, but the fit had {len(names)} covariates"
            message = f"{quote_text(id_)} has {counts}: {quote_list(names)}."
            raise create_error("invalid_argument", message)
    return name_covariates(cells, labels)


def create_entity_schema(name: str, labels: Labels) -> ReadSchema:
    has_literal_na = any("NA" in covariate.levels for covariate in labels.encoding)
    return create_schema(name).update(
        missing=labels.missing,
        missing_in=labels.missing_in,
        not_missing=["NA"] * has_literal_na,
        percent=True,
    )


def encode_new_entities(name: str, entities: Mapping[str, Any], labels: Labels) -> Matrix:
    """Encode each entity's covariates as the fit's were. `name` is the argument that holds them."""
    with use_table_name(name):
        names = [covariate.name for covariate in labels.encoding]
        used = [covariate for covariate in labels.encoding if covariate.kind != "dropped"]
        required = {covariate.name for covariate in used if covariate.kind != "sparse"}
        rows = {id_: validate_covariates(id_, cells, labels) for id_, cells in entities.items()}
        if labels.anchors is not None:
            rows = _select_known_similarities(rows, names)
        known = set(names)
        for id_, row in rows.items():
            for state, invalid in (
                ("unknown", row.keys() - known),
                ("missing", required - row.keys()),
            ):
                if invalid:
                    raise create_error(
                        "invalid_argument",
                        f"for {quote_text(id_)}, these covariates are {state}: "
                        f"{quote_list(sorted(invalid))}. The fit had {quote_list(names)}.",
                    )
        schema = create_entity_schema(name, labels)
        used_names = [covariate.name for covariate in used]
        if not required and len(rows) * len(used) > MAX_DENSE_CELLS // 100:
            return _encode_sparse_rows(rows, used_names, schema)
        table = load_rows([[row.get(key, 0.0) for key in used_names] for row in rows.values()])
        table = replace(table, ids=list(rows)).set_headers(used_names)
        schema = infer_decimal(table, schema)
        return encode_covariates(mask_missing_codes(table, schema), used, schema)


def _select_known_similarities(rows: CellsById, ids: list[str]) -> CellsById:
    """Rows that are cut from a larger similarity matrix have columns for other entities too."""
    selected, ignored = {}, set[str]()
    for id_, row in rows.items():
        keys = list(row)
        if (indices := find_all_ids(ids, keys)) is None:
            selected[id_] = {key: row[key] for key in row.keys() - (rows.keys() - ids)}
        else:
            selected[id_] = {
                known: row[keys[index]] for known, index in zip(ids, indices, strict=True)
            }
            ignored |= set(keys) - {keys[index] for index in indices}
    if ignored := ignored - rows.keys():
        message = f"similarities to ids outside the fit are ignored: {quote_list(sorted(ignored))}."
        report_issue("similarity", message)
    return selected


def _encode_sparse_rows(rows: CellsById, names: list[str], schema: ReadSchema) -> sparse.csr_array:
    index_by_name, ids = {name: index for index, name in enumerate(names)}, list(rows)
    entries = [
        (index, index_by_name[name], cell)
        for index, row in enumerate(rows.values())
        for name, cell in row.items()
        if cell != 0 and name in index_by_name
    ]
    if not entries:
        return sparse.csr_array((len(rows), len(names)))
    row_indices, column_indices, cells = zip(*entries, strict=True)
    table = replace(load_rows(cells), ids=[ids[index] for index in row_indices])
    values = require_numbers(mask_missing_codes(table, schema), schema)[:, 0]
    if unknown := [ids[index] for index in np.unique(np.array(row_indices)[np.isnan(values)])]:
        message = f"a missing value makes all covariates unknown, for {quote_list(unknown)}."
        report_issue("missing_covariates", message)
    return sparse.csr_array((values, (row_indices, column_indices)), (len(rows), len(names)))
