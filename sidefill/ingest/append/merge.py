"""Merge added records into a data set. Existing ids, levels and codes keep their indices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.ingest.append.duplicates import drop_duplicates
from sidefill.ingest.append.entities import extend_axis
from sidefill.ingest.build import attributes, counts
from sidefill.ingest.build.cells import extend_levels, mask_missing_codes, require_numbers
from sidefill.ingest.build.join import assemble_dataset
from sidefill.ingest.build.records import Entities, Records
from sidefill.ingest.build.response import gather_observations
from sidefill.ingest.build.values import encode_values
from sidefill.ingest.dataset import ROW_TOTALS, ContextColumn, Dataset, Description
from sidefill.ingest.inference.missing_codes import infer_sentinels
from sidefill.ingest.inference.number_format import infer_number_format
from sidefill.ingest.inference.response import select_measurements
from sidefill.ingest.new_entities import CellsById
from sidefill.ingest.pool import EMPTY_CELL
from sidefill.ingest.reporting import create_error, omit_suggestions, report_issue
from sidefill.ingest.schema import ReadSchema, load_schema
from sidefill.ingest.sources.memory import load_rows
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import create_default_ids, quote_list, quote_text
from sidefill.ingest.text.labels import find_labels
from sidefill.ingest.text.tokens import Kind


def merge_records(
    dataset: Dataset, records: Records, declared: Sequence[Mapping[str, Any]], schema: ReadSchema
) -> Dataset:
    """`declared` has the covariates of new rows and of new columns, by id."""
    problem, description = dataset.problem, dataset.description
    base_schema, old_shape = load_schema(description.reading), problem.observations.shape
    has_default_ids = description.rows.ids == create_default_ids(old_shape[0])
    has_positional_rows = has_default_ids and not records.is_long
    records = _stack_cells(records, description, base_schema)
    rows, columns = (
        extend_axis(description, matrix, axis, records, declared[axis], schema)
        for axis, matrix in enumerate((problem.x, problem.z))
    )
    shape = len(rows.labels.ids), len(columns.labels.ids)
    schema.limits.check_shape("y", *shape)
    description = description.model_copy(update={"rows": rows.labels, "columns": columns.labels})
    records = replace(
        records,
        row_codes=rows.indices[records.row_codes],
        column_codes=columns.indices[records.column_codes],
        entities=(Entities(rows.labels.ids), Entities(columns.labels.ids)),
    )
    base = replace(problem.observations, shape=shape)
    added, unobserved, description = _encode_records(
        records, _inherit_levels(description, old_shape[1]), base, schema
    )
    added = drop_duplicates(added, base, has_positional_rows)
    if base.weights is not None and added.weights is None:
        report_issue("weights", "these have no weights, and so get the median of the others'.")
        added = replace(added, weights=np.full(len(added), np.median(base.weights)))
    elif base.weights is None and added.weights is not None:
        report_issue(
            "weights", "the earlier observations have no weights, and so get a weight of 1."
        )
    if problem.unobserved_records:
        unobserved = replace(problem.unobserved_records, shape=shape).merge_with(unobserved)
    if description.exposure == ROW_TOTALS:  # They are computed once all values are known.
        base, added = _set_exposure(base, 1), _set_exposure(added, 1)
    elif description.exposure:
        added = _complete_exposure(
            added, base.merge_with(unobserved), rows.new_entities, description.exposure, schema
        )
    if base_schema.unlisted == "zero":
        merged = _merge_with_zeros(base, added, records, bool(description.exposure), schema)
    else:
        merged = base.merge_with(added)
        if repeat_count := np.count_nonzero(~np.isnan(base.get_values_at(*added.indices))):
            report_issue(
                "replicates",
                f"{repeat_count:,} are of cells with a value already, and count as replicates.",
            )
    if description.exposure == ROW_TOTALS:
        merged = _set_exposure(merged, counts.compute_row_totals(merged)[merged.rows])
    if description.exposure:
        counts.check_exposure(merged, description.exposure, rows.labels.ids, schema)
    report_issue("added_observations", f"{len(added):,} observations, to the {len(base):,} before.")
    return assemble_dataset(description, merged, unobserved, rows.covariates, columns.covariates)


def _stack_cells(records: Records, description: Description, base_schema: ReadSchema) -> Records:
    """Return a record for each cell, without previously dropped ids and new, empty columns."""
    table, (rows, columns) = records.values, records.entities
    column_codes = np.broadcast_to(records.column_codes, table.shape)
    is_kept = np.ones(table.shape, bool)
    for name, labels, ids, codes in (
        ("rows", description.rows, rows.ids, records.row_codes[:, None]),
        ("columns", description.columns, columns.ids, column_codes),
    ):
        if dropped := sorted(({*base_schema.list_dropped(name)} & {*ids}) - labels.position.keys()):
            report_issue("ignored_line", f"left out, as they were before: {quote_list(dropped)}.")
            is_kept &= ~np.isin(ids, dropped)[codes]
    value_counts = np.bincount(
        column_codes[table.kinds > Kind.PLACEHOLDER], minlength=len(columns.ids)
    )
    is_kept &= (np.isin(columns.ids, description.columns.ids) | (value_counts > 0))[column_codes]
    if base_schema.unlisted == "zero" and not records.is_long:
        is_kept &= table.cells != EMPTY_CELL
    if not is_kept.any():
        raise create_error("empty_table", "there is no value to add.")
    indices = np.nonzero(is_kept)[0]
    row_codes = records.row_codes[indices]
    values = RawTable.from_cells(table.pool, table.cells[is_kept][:, None])
    return replace(
        records,
        values=replace(values, ids=np.array(rows.ids, object)[row_codes].tolist()),
        row_codes=row_codes,
        column_codes=column_codes[is_kept][:, None],
        is_long=True,
        weights=records.weights and records.weights.take_rows(indices),
        attributes=records.attributes and records.attributes.take_rows(indices),
    )


def _inherit_levels(description: Description, old_count: int) -> Description:
    """A new column gets the ordered levels of its trait, or those that every column has."""
    ids = description.columns.ids
    levels = dict(description.levels)
    trait = description.columns.find_part("trait")
    traits = trait.codes if trait else [0] * len(ids)
    for column in range(old_count, len(ids)) if levels else ():
        scales = {
            tuple(levels.get(ids[j], ())) for j in range(old_count) if traits[j] == traits[column]
        }
        if len(scales) == 1 and (scale := scales.pop()):
            levels[ids[column]] = list(scale)
    return description.model_copy(update={"levels": levels})


def _encode_records(
    records: Records, description: Description, base: Observations, schema: ReadSchema
) -> tuple[Observations, Observations, Description]:
    ids, column_codes = description.columns.ids, records.column_codes[:, 0]
    if description.categories and records.weights:
        raise create_error(
            "conflicting_options", "a table with categories takes no weights. Leave them out."
        )
    is_numeric = ~np.isin(ids, [*description.categories, *description.levels])
    numeric = replace(records.values, cells=records.values.cells * is_numeric[records.column_codes])
    schema = infer_number_format(select_measurements(replace(records, values=numeric)), schema)
    with omit_suggestions():
        infer_sentinels(numeric, schema)
    schema = schema.update(missing_in=_propagate_missing_codes(description, schema))
    values = mask_missing_codes(records.values, schema, records.column_codes, ids)
    # Among a few values, `absent` would pass for a binary answer where a measurement is expected.
    is_measured = np.bincount(base.columns, ~np.isin(base.values, (0, 1)), len(ids)) > 0
    is_measured &= is_numeric
    for row in np.flatnonzero((values.kinds[:, 0] == Kind.LEVEL) & is_measured[column_codes])[:1]:
        raise values.create_cell_error(row, 0, "a number", name=ids[column_codes[row]])
    context_columns, context = _encode_context(records, description.context, schema)
    encoded = encode_values(records := replace(records, values=values), schema, description)
    added, unobserved = gather_observations(records, encoded, context, schema)
    if not added:
        raise create_error("empty_table", "there is no value to add: every one is missing.")
    for id_, levels in encoded.categories.items():
        _report_new_levels(id_, levels[len(description.categories[id_]) :])
    categories = description.categories | encoded.categories
    updated = description.model_copy(update={"categories": categories, "context": context_columns})
    return added.reindex_cells(*added.indices, added.shape), unobserved, updated


def _propagate_missing_codes(description: Description, schema: ReadSchema) -> dict[str, list[str]]:
    """A code under a long table's header applies to all the columns that came from that header."""
    codes, base_schema = dict(schema.missing_in or {}), load_schema(description.reading)
    headers = [name for name in base_schema.list_headers("value") if name in codes]
    trait, roles = description.columns.find_part("trait"), base_schema.roles or {}
    for column, id_ in enumerate(description.columns.ids if headers else []):
        header = (
            trait.levels[trait.codes[column]] if trait and trait.name not in roles else headers[0]
        )
        if header in headers and id_ not in roles:
            codes[id_] = [*codes.get(id_, []), *codes[header]]
    return codes


def _report_new_levels(name: str, levels: list[str]) -> None:
    if levels:
        report_issue("new_ids", f"new levels of {quote_text(name)}: {quote_list(levels)}.")


def _encode_context(
    records: Records, columns: list[ContextColumn], schema: ReadSchema
) -> tuple[list[ContextColumn], Array | None]:
    table = records.attributes and attributes.mask_placeholders(records.attributes)
    indices = find_labels(
        [column.name for column in columns], table.names if table else [], str.casefold
    )
    context, extended = np.full((len(records.row_codes), len(columns)), np.nan), list(columns)
    for position, (column, index) in enumerate(zip(columns, indices, strict=True)):
        if table and index >= 0 and column.levels:
            factor = attributes.read_levels(table, index, column.role, schema)
            levels, context[:, position] = extend_levels(column.levels, factor)
            _report_new_levels(column.name, levels[len(column.levels) :])
            extended[position] = column.model_copy(update={"levels": levels})
        elif table and index >= 0:
            context[:, position] = attributes.parse_attribute(table, index, column.role, schema)
    pairs = zip(columns, indices, strict=True)
    if absent := [item.name for item, index in pairs if index < 0 and item.role != "exposure"]:
        report_issue("missing_covariates", f"unknown for these observations: {quote_list(absent)}.")
    return extended, context if columns else None


def _set_exposure(observations: Observations, exposures: Array | float) -> Observations:
    assert observations.context is not None
    (context := observations.context.copy())[:, -1] = exposures
    return replace(observations, context=context)


def _complete_exposure(
    added: Observations, base: Observations, new_rows: CellsById, name: str, schema: ReadSchema
) -> Observations:
    """A missing exposure comes from a new row's covariates, or from the cell's row or column."""
    assert added.context is not None and base.context is not None
    exposures, by_row = added.context[:, -1], np.full(added.shape[0], np.nan)
    if new_rows:
        table = load_rows([[row.get(name)] for row in new_rows.values()]).set_headers([name])
        by_row[-len(new_rows) :] = require_numbers(table, schema, "an exposure")[:, 0]
    is_known = ~np.isnan(base.context[:, -1])
    inherited = counts.broadcast_context(
        base.context[is_known, -1], base.select_subset(is_known), added
    )
    for fallback in (by_row[added.rows], inherited):
        exposures = np.where(np.isnan(exposures), fallback, exposures)
    return _set_exposure(added, exposures)


def _merge_with_zeros(
    base: Observations,
    added: Observations,
    records: Records,
    has_exposure: bool,
    schema: ReadSchema,
) -> Observations:
    """A new entity is 0 wherever it is not listed, and a listed value replaces a 0."""
    is_unlisted = counts.create_cell_mask(base.shape, schema)
    listed = (records.row_codes, records.column_codes[:, 0])
    is_unlisted[np.ix_(*map(np.union1d, base.indices, listed, strict=True))] = True
    is_unlisted[np.ix_(*map(np.unique, base.indices))] = is_unlisted[listed] = False
    is_replaced = (base.values == 0) & base.is_in(added, by_value=False)
    if count := np.count_nonzero(is_replaced):
        report_issue(
            "unlisted", f"{count:,} replace a 0, since cells that are not listed count as 0."
        )
    return counts.add_zeros(
        base.select_subset(~is_replaced).merge_with(added), is_unlisted, has_exposure
    )
