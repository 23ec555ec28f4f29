"""Join Y's observations with the covariates of both axes into a `Dataset`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, Matrix
from sidefill.core.data import Observations, Problem
from sidefill.ingest.build import counts
from sidefill.ingest.build.attributes import infer_attribute_kind
from sidefill.ingest.build.cells import mask_missing_codes, require_numbers
from sidefill.ingest.build.covariates import encode_covariates, learn_encoding
from sidefill.ingest.build.id_parts import build_id_parts
from sidefill.ingest.build.matching import Alignment, Axis, align_table
from sidefill.ingest.build.response import Response
from sidefill.ingest.build.roles import find_exposure_column
from sidefill.ingest.build.similarity import SimilarityError, encode_similarity
from sidefill.ingest.build.sparse_covariates import (
    CovariateTable,
    SparseTable,
    encode_sparse,
    mark_unknown_rows,
)
from sidefill.ingest.dataset import (
    AXIS_NAMES,
    ROW_TOTALS,
    ContextColumn,
    Dataset,
    Description,
    Labels,
)
from sidefill.ingest.reporting import (
    Suggestion,
    collect_issues,
    create_error,
    report_issue,
    use_table_name,
)
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.memory import load_array
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import create_default_ids, quote_list, quote_text
from sidefill.ingest.text.tokens import MAX_MAGNITUDE
from sidefill.schemas.datasets import Matching

type SideTable = tuple[CovariateTable, ReadSchema] | None
"""X or Z with a row for each entity, and its schema."""

_MAX_RESPELLINGS = 10


class _JoinedAxis(NamedTuple):
    labels: Labels
    covariates: Matrix | None
    y_indices: Array  # for each of Y's entities, its index in `labels`
    exposures: Array | None = None


def describe_axes(y: Response, schema: ReadSchema) -> list[Axis]:
    axes = []
    for name, entities in zip(AXIS_NAMES, y.entities, strict=True):
        headers: list[Any] = schema.list_headers(name) or [schema.id_column] * (name == "row")
        header = headers[0] if len(headers) == 1 and isinstance(headers[0], str) else None
        dropped_ids = {key for key in schema.list_dropped(f"{name}s") if isinstance(key, str)}
        axes.append(Axis(name, entities, y.is_long, dropped_ids, header))
    return axes


def build_dataset(y: Response, schema: ReadSchema, sides: Sequence[SideTable]) -> Dataset:
    schema.limits.check_shape("y", *y.observations.shape)
    context = list(y.attributes.context_columns)
    has_exposure = bool(context) and context[-1].role == "exposure"
    if has_exposure and (schema.exposure or "").casefold() not in ("", context[-1].name.casefold()):
        message = f"exposure is {schema.exposure!r}, but roles has {quote_text(context[-1].name)}."
        raise create_error("conflicting_options", message)
    exposure_name = None if has_exposure else schema.exposure
    rows, columns = (
        _add_own_covariates(_join_axis(axis, side, exposure_name), y, index, schema)
        for index, (axis, side) in enumerate(zip(describe_axes(y, schema), sides, strict=True))
    )
    shape = len(rows.labels.ids), len(columns.labels.ids)
    row_map, column_map = rows.y_indices.astype(np.int32), columns.y_indices.astype(np.int32)
    observations, unobserved = (
        cells.reindex_cells(row_map[cells.rows], column_map[cells.columns], shape)
        for cells in (y.observations, y.unobserved)
    )
    if schema.unlisted == "zero":
        y_shape = int(row_map.max()) + 1, int(column_map.max()) + 1
        is_listed = counts.create_cell_mask(y_shape, schema)
        is_listed[observations.indices] = is_listed[unobserved.indices] = True
        observations = counts.add_zeros(observations, ~is_listed, has_exposure)
    if not y.is_long:  # A missing cell has its row's context.
        unobserved = unobserved.select_subset(slice(0))
    if exposure_name is not None:
        observations, unobserved = _add_exposure(observations, unobserved, rows, exposure_name)
        context.append(ContextColumn(name=exposure_name, role="exposure"))
    if has_exposure or exposure_name is not None:
        counts.check_exposure(observations, context[-1].name, rows.labels.ids, schema)
    _report_cell_counts(observations)

    def rename_keys[T](by_id: Mapping[str, T]) -> dict[str, T]:
        pairs = zip(y.entities[1].ids, columns.y_indices.tolist(), strict=True) if by_id else ()
        return {columns.labels.ids[index]: by_id[id_] for id_, index in pairs if id_ in by_id}

    levels, units = rename_keys(y.levels), rename_keys(y.units)
    description = Description(
        rows=rows.labels,
        columns=columns.labels,
        levels=levels,
        categories=rename_keys(y.categories),
        clusters=list(rename_keys(dict.fromkeys(y.cluster_ids))),
        percentages=[id_ for id_, unit in units.items() if unit == "%"],
        units={id_: unit for id_, unit in units.items() if unit != "%"},
        context=context,
    )
    return assemble_dataset(
        description, observations, unobserved, rows.covariates, columns.covariates
    )


def assemble_dataset(
    description: Description,
    observations: Observations,
    unobserved: Observations,
    x: Matrix | None,
    z: Matrix | None,
) -> Dataset:
    ids, records = description.columns.ids, None
    is_ordinal = np.isin(ids, list(description.levels)) if description.levels else None
    if unobserved.context is not None and len(unobserved):
        context = np.where(np.abs(unobserved.context) <= MAX_MAGNITUDE, unobserved.context, np.nan)
        zeros = np.zeros(len(unobserved))
        records = Observations.from_arrays(
            *unobserved.indices, zeros, unobserved.shape, context=context
        )
    return Dataset(Problem(observations, x, z, is_ordinal, unobserved_records=records), description)


def _add_exposure(
    observations: Observations, unobserved: Observations, rows: _JoinedAxis, name: str
) -> tuple[Observations, Observations]:
    """Append the exposure from X, or the row totals, to the context."""
    if rows.exposures is None and name != ROW_TOTALS:
        raise create_error(
            "unknown_name",
            f"exposure names {quote_text(name)}, but neither y nor x has such a column.",
            Suggestion("Is it each row's sum?", "exposure", ROW_TOTALS),
        )
    exposures = (
        counts.compute_row_totals(observations) if rows.exposures is None else rows.exposures
    )

    def append_context(cells: Observations, values: Array) -> Observations:
        existing = [] if cells.context is None else [cells.context]
        return replace(cells, context=np.column_stack([*existing, values]))

    if unobserved.context is None:
        unobserved = unobserved.select_subset(slice(0))
    unobserved = append_context(unobserved, np.full(len(unobserved), np.nan))
    if rows.exposures is not None:  # A row with no observation keeps its exposure here.
        empty = np.setdiff1d(np.arange(observations.shape[0]), observations.rows)
        context = np.full((len(empty), unobserved.context.shape[1]), np.nan)  # type: ignore[union-attr]
        context[:, -1] = exposures[empty]
        extra = Observations(empty, 0 * empty, 0.0 * empty, observations.shape, context=context)
        unobserved = unobserved.merge_with(extra)
    return append_context(observations, exposures[observations.rows]), unobserved


def _report_cell_counts(observations: Observations) -> None:
    if censored_count := np.count_nonzero(observations.relations):
        message = f"{censored_count:,} values are written as limits, and count as censored there."
        report_issue("censored_values", message)
    if repeat_count := np.count_nonzero(observations.mask_repeats()):
        message = f"{repeat_count:,} observations repeat a cell, and count as replicates."
        report_issue("replicates", message)
    if len(observations) - repeat_count == observations.shape[0] * observations.shape[1]:
        report_issue("complete_table", "every cell is observed, so there is nothing to impute.")


def _join_axis(axis: Axis, side: SideTable, exposure_name: str | None) -> _JoinedAxis:
    if side is None:
        return _JoinedAxis(Labels(ids=axis.entities.ids), None, np.arange(axis.size))
    (table, schema), exposures = side, None
    with use_table_name(schema.name):
        alignment = align_table(axis, table.ids, table.shape[0], schema)
        if isinstance(table, SparseTable):
            encoding, matrix = encode_sparse(table, schema)
        elif schema.similarity:
            ids = alignment.rename_table_rows(table.ids or create_default_ids(table.shape[0]))
            try:
                encoding, matrix = encode_similarity(mask_missing_codes(table, schema), ids, schema)
            except SimilarityError as error:
                raise error.to_input_error() from None
            if not set(ids) <= set(alignment.ids):
                message = "a similarity matrix needs each of its ids in y, and only once."
                raise create_error("invalid_similarity", message)
        else:
            table = mask_missing_codes(table, schema)
            column = find_exposure_column(table, exposure_name) if axis.name == "row" else None
            if column is not None:
                values = require_numbers(table.take_columns([column]), schema, "an exposure")
                exposures = _take_rows(values, alignment.table_rows)[:, 0]
                kinds = (schema.kinds or {}) | {table.names[column]: "dropped"}
                schema = schema.update(kinds=kinds)
            encoding = learn_encoding(table, schema)
            matrix = encode_covariates(table, encoding, schema)
        if not matrix.shape[1]:
            report_issue("covariate_coding", "no covariate is left, so the fit has none.")
    labels = Labels(
        ids=alignment.ids,
        encoding=encoding if matrix.shape[1] else [],
        matching=_summarize_matching(table.ids, alignment, schema),
        missing=schema.missing or [],
        missing_in=schema.missing_in or {},
    )
    covariates = _take_rows(matrix, alignment.table_rows) if matrix.shape[1] else None
    return _JoinedAxis(labels, covariates, alignment.y_indices, exposures)


def _summarize_matching(
    table_ids: list[str] | None, alignment: Alignment, schema: ReadSchema
) -> Matching:
    y_count = int(alignment.y_indices.max()) + 1
    rows = zip(alignment.ids[:y_count], alignment.table_rows.tolist(), strict=False)
    pairs = [(id_, table_ids[row]) for id_, row in rows if table_ids and row >= 0]
    lacking_count = int((alignment.table_rows < 0).sum())
    return Matching(
        by=schema.match or "exact",
        n_matched=y_count - lacking_count,
        n_lacking=lacking_count,
        n_added=len(alignment.ids) - y_count,
        respelled=dict([pair for pair in pairs if pair[0] != pair[1]][:_MAX_RESPELLINGS]),
    )


def _take_rows(matrix: Matrix, rows: Array) -> Matrix:
    """The row -1 is all missing."""
    if isinstance(matrix, np.ndarray):
        return np.where((rows < 0)[:, None], np.nan, matrix[rows])
    if not np.array_equal(rows, np.arange(matrix.shape[0])):
        unknown = mark_unknown_rows(sparse.csr_array((1, matrix.shape[1])), np.zeros(1, np.intp))
        matrix = sparse.vstack([matrix, unknown], format="csr")[rows]
    matrix.sum_duplicates()
    return matrix


def _add_own_covariates(
    joined: _JoinedAxis, y: Response, axis: int, schema: ReadSchema
) -> _JoinedAxis:
    """Add the covariates in Y's own file, and the parts of composite ids."""
    entities = y.entities[axis]
    y_rows = np.full(len(joined.labels.ids), -1)  # each entity's index in `entities`
    y_rows[joined.y_indices[::-1]] = np.arange(len(entities.ids))[::-1]
    if (table := y.attributes.covariates[axis]) is not None:
        table = table.take_rows(np.isin(table.ids, entities.ids))
        kinds = {name: infer_attribute_kind(table, j, schema) for j, name in enumerate(table.names)}
        known_count = len(joined.labels.encoding)
        joined = _append_covariates(joined, table, y_rows, schema.update(kinds=kinds))
        added = {covariate.name for covariate in joined.labels.encoding[known_count:]}
        if omitted := [name for name in table.names if name not in added]:
            report_issue(
                "ignored_column",
                f"{quote_list(omitted)} left out, since the {AXIS_NAMES[axis]}s' own table has "
                "that name too, or is a sparse or a similarity matrix.",
            )
    if len(entities.parts) > 1:
        table = load_array(np.array(list(entities.parts.values()), object).T)
        options = schema.update(kinds={"*": "category"}, merge_labels=False, not_missing=["*"])
        joined = _append_covariates(
            joined, table.set_headers(list(entities.parts)), y_rows, options
        )
    if parts := build_id_parts(entities, y_rows, axis, y.level_orders, schema):
        joined = joined._replace(labels=joined.labels.replace_fields(parts=parts))
    return joined


def _append_covariates(
    joined: _JoinedAxis, table: RawTable, rows: Array, schema: ReadSchema
) -> _JoinedAxis:
    labels, matrix = joined.labels, joined.covariates
    if isinstance(matrix, sparse.csr_array) or labels.anchors is not None:
        return joined
    known = {covariate.name for covariate in labels.encoding}
    table = table.drop_columns(j for j, name in enumerate(table.names) if name in known)
    with collect_issues():
        encoding = learn_encoding(table, schema)
        values = encode_covariates(table, encoding, schema)
    if not isinstance(values, np.ndarray) or not values.shape[1]:
        return joined
    encoding = labels.encoding + [item for item in encoding if item.kind != "dropped"]
    blocks = [*([] if matrix is None else [matrix]), _take_rows(values, rows)]
    return joined._replace(
        labels=labels.replace_fields(encoding=encoding), covariates=np.hstack(blocks)
    )
