"""Build Y's observations from its records, or from a sparse matrix."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.ingest.build.attributes import Attributes, encode_attributes
from sidefill.ingest.build.cells import parse_numbers
from sidefill.ingest.build.records import Entities, Records, require_distinct_ids
from sidefill.ingest.build.values import EncodedValues, LevelsById, encode_values
from sidefill.ingest.reporting import create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import create_default_ids, quote_list, quote_text
from sidefill.ingest.text.headers import split_camel_case
from sidefill.ingest.text.tokens import MAX_MAGNITUDE, MIN_WEIGHT

_DISPERSION_HEADER = re.compile(
    r"(?i)(?<![a-z])(s\.?[ed]m?|std|st(d|andard)?.?(err|dev)[a-z]*|error|sigma|var|variance)"
    r"(?![a-z])"
)
_INVERSE_HEADER = re.compile(r"(?i)inv|1 ?/|weight|precision")


@dataclass(frozen=True)
class Response:
    """Y before it is joined with X and Z."""

    observations: Observations  # not yet sorted
    unobserved: Observations  # the cells that are listed with no value
    entities: tuple[Entities, Entities]
    is_long: bool = False
    attributes: Attributes = Attributes([], None, (None, None))  # noqa: RUF009
    levels: LevelsById = field(default_factory=dict)
    categories: LevelsById = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    level_orders: Mapping[str, list[str]] = field(default_factory=dict)  # of id parts, by header
    cluster_ids: tuple[str, ...] = ()


def build_response(records: Records, schema: ReadSchema) -> Response:
    require_distinct_ids(records, schema)
    attributes, encoded = encode_attributes(records, schema), encode_values(records, schema)
    observations, unobserved = gather_observations(records, encoded, attributes.context, schema)
    rows, columns = records.entities
    if records.is_long and records.values.shape[1] > 1:
        is_kept = np.bincount(observations.columns, minlength=len(columns.ids)) > 0
        is_kept |= np.isin(columns.ids, list(schema.missing_in or {}))
        if is_kept.any() and not is_kept.all():  # A trait need not be scored at every site.
            is_scored = is_kept.reshape(-1, records.values.shape[1]).any(axis=0)
            if traits := np.array(records.values.names)[~is_scored].tolist():
                report_issue("ignored_column", f"left out, as empty: {quote_list(traits)}.")
            columns, kept = columns.select_subset(is_kept), np.flatnonzero(is_kept)
            observations, unobserved = (
                cells.select_block(np.arange(len(rows.ids)), kept)
                for cells in (observations, unobserved)
            )
    elif not records.is_long:
        for axis, (name, entities) in enumerate((("rows", rows), ("columns", columns))):
            counts = np.bincount(observations.indices[axis], minlength=len(entities.ids))
            if entities.has_ids and (ids := [entities.ids[i] for i in np.flatnonzero(counts == 0)]):
                report_issue(
                    "unobserved_ids", f"these {name} hold no observation: {quote_list(ids)}."
                )
    if units := {name: unit for name, unit in encoded.units.items() if unit != "%"}:
        names, symbols = quote_list(list(units)), quote_list(sorted({*units.values()}))
        report_issue("value_coding", f"{names} read as numbers, in {symbols}.")
    return Response(
        observations,
        unobserved,
        (rows, columns),
        records.is_long,
        attributes,
        encoded.levels,
        encoded.categories,
        encoded.units,
        records.values.source.level_orders,
        records.cluster_ids,
    )


def gather_observations(
    records: Records, encoded: EncodedValues, context: Array | None, schema: ReadSchema
) -> tuple[Observations, Observations]:
    """Return the observations, and the cells that are listed with no value."""
    is_observed, weights = ~np.isnan(encoded.values), None
    if records.weights is not None:
        weights = _parse_weights(records, is_observed, schema)
        is_observed &= (weights > 0)[:, None]
    is_listed = ~is_observed
    if not records.is_long:  # Under unlisted=zero an empty cell is 0, while NA stays missing.
        is_categorical = np.isin(records.entities[1].ids, [*encoded.categories, *encoded.levels])
        is_listed &= (records.values.cells != 0) | is_categorical

    def gather_cells(mask: Array) -> Observations:
        is_complete = bool(mask.all())

        def gather_array(array: Array) -> Array:
            """`array` broadcasts to the cells. It is not copied if each cell has its own entry."""
            cells = np.broadcast_to(array, mask.shape + array.shape[2:])
            return cells.reshape(mask.size, *array.shape[2:]) if is_complete else cells[mask]

        relations = gather_array(encoded.relations)
        return Observations(
            gather_array(records.row_codes[:, None]),
            gather_array(records.column_codes),
            gather_array(encoded.values),
            (len(records.entities[0].ids), len(records.entities[1].ids)),
            None if weights is None else gather_array(weights[:, None]),
            relations if relations.any() else None,
            context=None if context is None else gather_array(context[:, None]),
        )

    return gather_cells(is_observed), gather_cells(is_listed)


def _parse_weights(records: Records, is_observed: Array, schema: ReadSchema) -> Array:
    assert records.weights is not None
    weights, name = parse_numbers(records.weights, schema)[:, 0], records.weights.names[0]
    is_invalid = is_observed.any(axis=1) & ~((weights == 0) | (weights >= MIN_WEIGHT))
    expected = "a weight: a positive number, or 0 to leave the value out"
    records.weights.reject_cells(is_invalid, expected)
    if zero_count := np.count_nonzero(is_observed[weights == 0]):
        if zero_count == is_observed.sum():
            raise create_error("empty_table", "every weight is 0, which leaves no observation.")
        report_issue(
            "weights", f"{zero_count:,} observations have a weight of 0, and are left out."
        )
    if _DISPERSION_HEADER.search(split_camel_case(name)) and not _INVERSE_HEADER.search(name):
        report_issue(
            "weights",
            f"{quote_text(name)} is used unchanged, so a larger number counts for more. If it is a "
            "standard error or a variance, give 1/se² or 1/variance as the weights instead.",
        )
    return weights


def build_sparse_response(matrix: sparse.coo_array, schema: ReadSchema) -> Response:
    if schema.y_weights is not None or schema.levels or schema.roles:
        message = "y_weights, levels and roles do not apply to a sparse matrix. Use a table."
        raise create_error("conflicting_options", message)
    if matrix.dtype.kind not in "biuf" or (np.abs(matrix.data.astype(float)) > MAX_MAGNITUDE).any():
        message = "the sparse matrix holds a value that is not a finite, real number."
        raise create_error("invalid_cell", message)
    schema.limits.check_shape("y", *matrix.shape)
    if schema.unlisted != "zero":
        message = "a sparse matrix's stored entries, zeros too, are the observations."
        report_issue("layout", f"{message} The rest is missing.")
    entries = Observations.from_arrays(matrix.row, matrix.col, matrix.data, matrix.shape)
    rows, columns = (Entities(create_default_ids(size), has_ids=False) for size in matrix.shape)
    is_missing = np.isnan(entries.values)
    return Response(
        entries.select_subset(~is_missing), entries.select_subset(is_missing), (rows, columns)
    )
