"""Extend an axis's ids and covariates with the new entities of added records."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, Matrix
from sidefill.errors import InputError
from sidefill.ingest.build.attributes import collect_covariates
from sidefill.ingest.build.cells import mask_missing_codes, merge_spellings, read_factor
from sidefill.ingest.build.covariates import list_unknown_levels
from sidefill.ingest.build.id_parts import extend_id_part
from sidefill.ingest.build.records import Records
from sidefill.ingest.build.sparse_covariates import densify_matrix
from sidefill.ingest.dataset import AXIS_NAMES, Description, Labels
from sidefill.ingest.new_entities import (
    CellsById,
    create_entity_schema,
    encode_new_entities,
    validate_covariates,
)
from sidefill.ingest.reporting import report_issue, use_table_name
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.memory import load_rows
from sidefill.ingest.text.formatting import ID_SEPARATOR, quote_list, quote_text
from sidefill.ingest.text.labels import are_integers, find_labels


class ExtendedAxis(NamedTuple):
    labels: Labels
    covariates: Matrix | None
    indices: Array  # for each of the records' entities, its index in `labels`, or -1 if unused
    new_entities: CellsById  # everything that is known of each new id


def extend_axis(
    description: Description,
    matrix: Matrix | None,
    axis: int,
    records: Records,
    declared: Mapping[str, Any],
    schema: ReadSchema,
) -> ExtendedAxis:
    """`declared` has the covariates of new ids, as the user gave them."""
    labels, name = description.sides[axis], AXIS_NAMES[axis]
    ids = _resolve_spellings(records.entities[axis].ids, labels, declared, schema)
    codes = np.unique(records.column_codes if axis else records.row_codes)
    new_ids = [
        id_
        for id_ in dict.fromkeys([*(ids[code] for code in codes), *declared])
        if id_ not in labels.position
    ]
    if "" in new_ids:
        raise InputError(f"A new {name} has no id. Give it one.", code="missing_id")
    if unchanged := [id_ for id_ in declared if id_ in labels.position]:
        report_issue(
            "new_ids", f"these {name}s keep the covariates that they have: {quote_list(unchanged)}."
        )
    entities = _describe_entities(new_ids, labels, axis, records, declared)
    if new_ids:
        report_issue("new_ids", f"new {name}s, {len(new_ids):,} in all: {quote_list(new_ids)}.")
        if matrix is not None:
            labels, matrix = _append_covariates(labels, matrix, entities, axis, schema)
        elif described := [
            id_ for id_ in new_ids if {*(declared.get(id_) or ())} - {description.exposure}
        ]:
            raise InputError(
                f"new_{name}s has covariates for {quote_list(described)}, but the data set has "
                f"none for its {name}s. Leave them out, or upload all the data again.",
                code="invalid_argument",
            )
        labels = labels.replace_fields(
            ids=labels.ids + new_ids,
            numbered=labels.numbered and are_integers(new_ids),
            parts=[extend_id_part(part, entities.values(), schema) for part in labels.parts],
        )
    return ExtendedAxis(
        labels, matrix, np.array([labels.position.get(id_, -1) for id_ in ids], np.intp), entities
    )


def _resolve_spellings(
    ids: list[str], labels: Labels, declared: Mapping[str, Any], schema: ReadSchema
) -> list[str]:
    """Another spelling of a known id is that id, unless it is declared as new or both occur."""
    if not schema.should_merge_labels:
        return ids
    used = {*ids}
    aliases = {
        id_: labels.ids[index]
        for id_, index in zip(ids, find_labels(ids, labels.ids), strict=True)
        if index >= 0 and labels.ids[index] not in used and id_ not in declared
    }
    if aliases:
        pairs = [f"{quote_text(alias)} as {quote_text(id_)}" for alias, id_ in aliases.items()]
        report_issue("merged_labels", f"read as ids that the data set has: {', '.join(pairs[:5])}.")
    return [aliases.get(id_, id_) for id_ in ids]


def _describe_entities(
    new_ids: list[str], labels: Labels, axis: int, records: Records, declared: Mapping[str, Any]
) -> CellsById:
    """Declared covariates override the records' columns, and those override the parts of the id."""
    part_names, own = [part.name for part in labels.parts], records.entities[axis]
    entities: CellsById = {}
    for id_ in new_ids:
        levels = id_.split(ID_SEPARATOR) if len(part_names) > 1 else [id_]
        has_parts = len(levels) == len(part_names)
        entities[id_] = dict(zip(part_names, levels, strict=True)) if has_parts else {}
    columns = {name: own.parts[name] for name in part_names if name in own.parts}
    if records.attributes is not None and new_ids:
        table = collect_covariates(records.attributes, records, axis)
        names = {covariate.name for covariate in labels.encoding} & {*table.names}
        columns |= {name: table.get_column_labels(table.names.index(name)) for name in names}
    for name, cells in columns.items():
        for id_, cell in zip(own.ids, cells, strict=True):
            if id_ in entities:
                entities[id_][name] = cell or entities[id_].get(name, "")
    with use_table_name(f"new_{AXIS_NAMES[axis]}s"):
        for id_ in entities.keys() & declared.keys():
            entities[id_] |= validate_covariates(id_, declared[id_], labels)
    return entities


def _append_covariates(
    labels: Labels, matrix: Matrix, entities: CellsById, axis: int, schema: ReadSchema
) -> tuple[Labels, Matrix]:
    argument, names = f"new_{AXIS_NAMES[axis]}s", {covariate.name for covariate in labels.encoding}
    required = {item.name for item in labels.encoding if item.kind not in ("dropped", "sparse")}
    if incomplete := [id_ for id_, entity in entities.items() if required - entity.keys()]:
        names_to_give = quote_list(sorted(required - entities[incomplete[0]].keys()))
        raise InputError(
            f"The data set has no {AXIS_NAMES[axis]} with these ids: {quote_list(incomplete)}.",
            suggestions=(
                f"If they are new, give {names_to_give} for each, in {argument} or in a file "
                f"{'xz'[axis]}.",
                "Leave a covariate empty, or null, where it is unknown.",
            ),
            code="missing_covariates",
        )
    unused_parts = {part.name for part in labels.parts} - names
    rows = {
        id_: {key: row[key] for key in row if key not in unused_parts}
        for id_, row in entities.items()
    }
    if not isinstance(matrix, np.ndarray):
        added = sparse.csr_array(encode_new_entities(argument, rows, labels))
        stacked = sparse.vstack([matrix, added], format="csr")
        stacked.sum_duplicates()
        return labels, stacked
    labels, matrix = _add_indicators(labels, matrix, rows)
    schema.limits.check_cells("xz"[axis], (len(matrix) + len(rows)) * matrix.shape[1])
    encoded = encode_new_entities(argument, rows, labels)
    return labels, np.vstack([matrix, densify_matrix(encoded)])


def _add_indicators(labels: Labels, matrix: Array, rows: CellsById) -> tuple[Labels, Array]:
    """A level that only new entities have gets an indicator, which is 0 for the others."""
    schema, encoding, offsets, offset = create_entity_schema("x", labels), [], list[int](), 0
    for covariate in labels.encoding:
        offset += len(covariate.encoded_names)
        if covariate.has_indicators:
            name = covariate.name
            table = load_rows([[row[name]] for row in rows.values()]).set_headers([name])
            factor = read_factor(mask_missing_codes(table, schema), 0, schema)
            levels = list_unknown_levels(merge_spellings(factor, name, schema).levels, covariate)
            means = covariate.fill and covariate.fill + [0.0] * len(levels)
            fields = {"levels": covariate.levels + levels, "fill": means}
            covariate = covariate.model_copy(update=fields)
            offsets += [offset] * len(levels)
        encoding.append(covariate)
    if not offsets:
        return labels, matrix
    zeros = 0 * matrix[:, np.subtract(offsets, 1)]  # NaN where the covariate is missing
    return labels.replace_fields(encoding=encoding), np.insert(matrix, offsets, zeros, axis=1)
