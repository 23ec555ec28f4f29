"""Learn the encoding of a covariate table, and apply it to that table or to new entities."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, Matrix
from sidefill.ingest.build import cells
from sidefill.ingest.build.similarity import convert_distances
from sidefill.ingest.build.sparse_covariates import mark_unknown_rows
from sidefill.ingest.factors import Factor
from sidefill.ingest.limits import MAX_DENSE_CELLS
from sidefill.ingest.reporting import create_error, report_issue, require_distinct
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable, list_covariate_names
from sidefill.ingest.text import dates, genotypes
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.labels import find_labels
from sidefill.ingest.text.tags import count_tags, split_tags
from sidefill.ingest.text.tokens import Kind
from sidefill.schemas.datasets import Covariate

type _Encoding = tuple[dict[str, Any], str | None]
"""A `Covariate`'s fields, of which a dropped one has none, and a key of `_NOTES`."""

_MAX_SPARSE_DENSITY = 0.05
_NOTES = {
    "empty": "dropped as empty",
    "constant": "dropped as constant",
    "partly constant": "dropped, as one value and missing cells. If those mean no, fill them in",
    "intercept": "holds only ones, and is kept as the intercept",
    "multiallelic": "read as categories, as markers with more than two alleles",
}


def get_kind(name: str, schema: ReadSchema) -> str | None:
    kinds = schema.kinds or {}
    return "category" if name in (schema.categories or []) else kinds.get(name) or kinds.get("*")


def count_labels(table: RawTable, column: int, schema: ReadSchema) -> Counter[str]:
    return _count_factor(cells.read_factor(table, column, schema))


def _count_factor(factor: Factor) -> Counter[str]:
    counts = zip(factor.levels, factor.count_levels().tolist(), strict=True)
    return Counter({label: count for label, count in counts if label})


def learn_encoding(table: RawTable, schema: ReadSchema) -> list[Covariate]:
    """The table's missing-value codes are masked."""
    names = list_covariate_names(schema.name, table.headers, table.shape[1])
    kinds = [get_kind(name, schema) or "number" for name in names]
    numeric = [column for column, kind in enumerate(kinds) if kind == "number"]
    numeric_table = table.take_columns(numeric)
    numbers = dict(zip(numeric, cells.require_numbers(numeric_table, schema).T, strict=True))
    units = cells.find_units(numeric_table, np.array(numeric, np.intp), names)
    markers = _parse_markers(table, [j for j, kind in enumerate(kinds) if kind == "marker"], schema)
    encoding, notes = [], defaultdict[str | None, list[str]](list)
    for column, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        if kind == "number":
            fields, note = _learn_scalar(numbers[column], "intercept" in notes)
            kind = "sparse" if table.source.is_sparse else kind
            fields = fields and fields | {"kind": kind, "unit": units.get(name, "")}
        elif kind == "date":
            days = cells.require_dates(table, column, schema)
            fields, note = _learn_scalar(days, has_intercept=True)
            if fields:
                labels = count_labels(table, column, schema)
                day_first = cells.resolve_day_first(labels, name, schema.day_first)
                min_year = dates.infer_min_year(labels) and schema.min_year
                fields |= {"kind": kind, "day_first": day_first, "min_year": min_year}
        elif kind == "marker":
            fields, note = _learn_marker(markers[column])
        elif kind == "category":
            factor = cells.merge_spellings(cells.read_factor(table, column, schema), name, schema)
            counts = _count_factor(factor)
            note = _describe_constant(counts.total(), table.shape[0], len(counts) == 1)
            fields = {} if note else _describe_levels(kind, counts, counts.total())
        elif kind.startswith("tags"):
            counts, note = count_labels(table, column, schema), None
            fields = _describe_levels("tags", count_tags(counts, kind[-1]), counts.total())
            fields["separator"] = kind[-1]
        else:
            fields, note = {}, None
        encoding.append(Covariate(name=name, **(fields or {"kind": "dropped"})))
        notes[note].append(name)
    for note, text in _NOTES.items():
        if note in notes:
            report_issue("covariate_coding", f"{quote_list(notes[note])} {text}.")
    encoded_names = [name for covariate in encoding for name in covariate.encoded_names]
    require_distinct(encoded_names, f"The encoded covariate names of {schema.name}", "Rename them.")
    return encoding


def _learn_scalar(values: Array, has_intercept: bool) -> _Encoding:
    present = np.sort(values[~np.isnan(values)])  # so the mean does not depend on the rows' order
    note = _describe_constant(len(present), len(values), present[:1] == present[-1:])
    if note == "constant" and present[0] == 1 and not has_intercept:
        note = "intercept"
    return {"fill": [present.mean()]} if note in (None, "intercept") else {}, note


def _learn_marker(marker: genotypes.Marker) -> _Encoding:
    calls, alleles = marker
    if not marker.is_polymorphic:
        return {}, "constant"
    if len(alleles) > 2:
        return _describe_levels("category", calls, calls.total()), "multiallelic"
    total = sum(count * genotypes.compute_dose(call, *alleles) for call, count in calls.items())
    return {"kind": "marker", "levels": alleles, "fill": [total / calls.total()]}, None


def _describe_constant(present_count: int, row_count: int, is_constant: Any) -> str | None:
    if not present_count:
        return "empty"
    if not is_constant:
        return None
    return "constant" if present_count == row_count else "partly constant"


def _describe_levels(kind: str, counts: Counter[str], total: int) -> dict[str, Any]:
    levels = sorted(counts)
    return {"kind": kind, "levels": levels, "fill": [counts[level] / total for level in levels]}


def _parse_markers(
    table: RawTable, columns: list[int], schema: ReadSchema
) -> dict[int, genotypes.Marker]:
    """Prefer one notation for all columns, since A and B are valid in several."""
    calls = {j: genotypes.drop_no_calls(count_labels(table, j, schema)) for j in columns}
    spellings = {call.upper() for counts in calls.values() for call in counts}
    notations = sorted(genotypes.NOTATIONS, key=lambda item: not spellings <= item.alleles.keys())
    markers = {}
    for column, counts in calls.items():
        candidates = filter(None, (genotypes.parse_marker(counts, item) for item in notations))
        if not (marker := next((item for item in candidates if item.call_counts == counts), None)):
            name = quote_text(table.get_key(column))
            raise create_error(
                "invalid_cell", f"kinds has {name} as a marker, but not all are calls."
            )
        markers[column] = marker
    return markers


def encode_covariates(table: RawTable, encoding: list[Covariate], schema: ReadSchema) -> Matrix:
    """A missing cell is NaN, and so is a level or an allele that the encoding lacks."""
    used = {column: item for column, item in enumerate(encoding) if item.kind != "dropped"}
    scalars = {column: item for column, item in used.items() if not item.has_indicators}
    values = _encode_scalars(table.take_columns(scalars), list(scalars.values()), schema)
    indicators = {
        column: _encode_levels(cells.read_factor(table, column, schema), covariate)
        for column, covariate in used.items()
        if covariate.has_indicators
    }
    is_missing = dict(zip(scalars, np.isnan(values).T, strict=True))
    is_missing |= {column: np.diff(block.indptr) == 0 for column, block in indicators.items()}
    if names := [covariate.name for column, covariate in used.items() if is_missing[column].any()]:
        report_issue("missing_covariates", f"missing values in {quote_list(names)} are imputed.")
    if not indicators:
        return values
    scalar_values = dict(zip(scalars, np.nan_to_num(values).T, strict=True))
    blocks = [indicators[j] if j in indicators else scalar_values[j][:, None] for j in used]
    matrix = sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    missing_mask = np.column_stack([is_missing[column] for column in used])
    is_unknown, cell_count = missing_mask.all(axis=1), matrix.shape[0] * matrix.shape[1]
    is_sparse = cell_count > MAX_DENSE_CELLS and matrix.nnz < _MAX_SPARSE_DENSITY * cell_count
    if is_sparse and not missing_mask[~is_unknown].any():  # A sparse row is all known or unknown.
        return mark_unknown_rows(matrix, np.flatnonzero(is_unknown))
    schema.limits.check_cells(f"{schema.name}, with its indicators,", cell_count)
    dense = matrix.toarray()
    dense[missing_mask.repeat([block.shape[1] for block in blocks], axis=1)] = np.nan
    return dense


def _encode_scalars(table: RawTable, encoding: list[Covariate], schema: ReadSchema) -> Array:
    values = cells.parse_numbers(table, schema)
    is_numeric = np.array([item.kind not in ("date", "marker") for item in encoding], bool)
    table.reject_cells(cells.mask_unparsed(table, values) & is_numeric, "a number")
    names, units = [item.name for item in encoding], {item.name: item.unit for item in encoding}
    cells.find_units(table, np.arange(len(names)), names, {k: u for k, u in units.items() if u})
    # Beside calls, 0 is no call. In a row with no text, digits are doses.
    has_calls = (table.kinds[:, ~is_numeric] >= Kind.LEVEL).any(axis=1)
    unknown_calls = []
    for column, covariate in enumerate(encoding):
        if covariate.kind == "date":
            options = schema.update(day_first=covariate.day_first, min_year=covariate.min_year)
            values[:, column] = cells.require_dates(table, column, options)
        elif covariate.kind == "marker":
            codes, labels = cells.read_factor(table, column, schema)
            doses = np.array([genotypes.compute_dose(call, *covariate.levels) for call in labels])
            is_other = np.isnan(doses) & [not genotypes.is_no_call(call or "N") for call in labels]
            is_call = np.array(list(map(genotypes.is_call, labels)))
            is_dose = np.abs(values[:, column] - 1) <= 1
            is_dose &= ~has_calls | (table.cells[:, column] >= len(table.pool.texts))
            expected = "a genotype call like AG, or a dose from 0 to 2"
            table.reject_cells((is_other & ~is_call)[codes] & ~is_dose, expected, column)
            values[:, column] = np.where(is_dose, values[:, column], doses[codes])
            unknown_calls += [
                f"{covariate.name}={labels[i]}" for i in np.flatnonzero(is_other & is_call)
            ]
        elif covariate.distance_scale is not None:
            table.reject_cells(values[:, column] < 0, "a distance, as the fit's were", column)
            scale, power = covariate.distance_scale, covariate.distance_power
            values[:, column] = convert_distances(values[:, column], scale, power)
    if unknown_calls:
        report_issue(
            "unknown_level",
            "these calls have an allele that the fit never saw, and count as missing: "
            f"{quote_list(sorted(unknown_calls))}. Were they read from the other strand?",
        )
    return values


def split_levels(label: str, covariate: Covariate) -> list[str]:
    if covariate.kind == "tags":
        return split_tags(label, covariate.separator)
    return [label] if label else []


def list_unknown_levels(labels: list[str], covariate: Covariate) -> list[str]:
    levels = sorted({level for label in labels for level in split_levels(label, covariate)})
    if all(map(genotypes.is_call, covariate.levels)):
        levels = [level for level in levels if not genotypes.is_no_call(level)]
    indices = find_labels(levels, covariate.levels)
    return [level for level, index in zip(levels, indices, strict=True) if index < 0]


def _encode_levels(factor: Factor, covariate: Covariate) -> sparse.csr_array:
    """Return the (rows, levels) indicators."""
    pairs = [
        (code, level)
        for code, label in enumerate(factor.levels)
        for level in split_levels(label, covariate)
    ]
    codes = np.array([code for code, _ in pairs], np.intp)
    indices = np.array(find_labels([level for _, level in pairs], covariate.levels), np.intp)
    if unknown := list_unknown_levels(factor.levels, covariate):
        effect = "only the other tags count" if covariate.kind == "tags" else "it counts as missing"
        message = f"the fit never saw {quote_list(unknown)} in {quote_text(covariate.name)}"
        report_issue("unknown_level", f"{message}, so {effect}.")
    is_known, shape = indices >= 0, (len(factor.levels), len(covariate.levels))
    entries = np.ones(is_known.sum()), (codes[is_known], indices[is_known])
    return sparse.csr_array(entries, shape).minimum(1)[factor.codes]
