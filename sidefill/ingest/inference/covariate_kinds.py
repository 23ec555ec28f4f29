"""Infer whether X or Z is a similarity matrix, and otherwise the kind of each covariate."""

from collections import Counter, defaultdict

import numpy as np

from sidefill.ingest.build import similarity
from sidefill.ingest.build.cells import mask_missing_codes, mask_unparsed, parse_numbers
from sidefill.ingest.build.covariates import count_labels, get_kind
from sidefill.ingest.build.matching import Axis, align_table
from sidefill.ingest.inference.missing_codes import infer_sentinels
from sidefill.ingest.inference.number_format import infer_literal_na, infer_number_format
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.inference.text_columns import have_units
from sidefill.ingest.reporting import Suggestion, collect_issues, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable, list_covariate_names
from sidefill.ingest.text import dates, genotypes
from sidefill.ingest.text.formatting import create_default_ids, quote_list, quote_text
from sidefill.ingest.text.headers import is_header_of, is_id_header
from sidefill.ingest.text.tags import infer_tag_separator
from sidefill.ingest.text.tokens import Kind

_MIN_UNNAMED_SIMILARITY_SIZE = 4  # A smaller table may be symmetric by chance.
_NOTES = {
    "dropped": "dropped, since nearly every value is different, as with ids",
    "date": "read as dates, in days since 1970",
    "category": "read as categories, with one indicator for each level",
    "tags": "read as lists of tags, with one indicator for each tag",
    "marker": "read as markers: doses from 0 to 2 of the allele that is later in the alphabet. "
    "Calls such as NN and -- are missing. A column that is no marker can be read as categories",
}


def infer_covariates(table: RawTable, schema: ReadSchema, axis: Axis) -> ReadSchema:
    """`table` has a row for each entity."""
    schema = infer_number_format(table, schema)
    if schema.explicit.missing is None:
        schema = infer_sentinels(table, infer_literal_na(table, schema))
    table = mask_missing_codes(table, schema)
    if schema.similarity is None:
        schema = schema.update(similarity=_is_similarity(table, schema, axis))
    return schema if schema.similarity else _infer_kinds(table, schema)


def _is_similarity(table: RawTable, schema: ReadSchema, axis: Axis) -> bool:
    (height, width), headers = table.shape, table.headers or []
    if height < 2:
        return False
    with collect_issues():
        alignment = align_table(axis, table.ids, height, schema)
    ids = alignment.rename_table_rows(table.ids or create_default_ids(height))
    table = similarity.label_rows(table, ids) if height == width else table
    has_row_names, has_column_names = map(similarity.are_names, (table.ids, table.headers))
    is_named, own_ids = has_row_names and has_column_names, {*(table.ids or [])}
    if height == width and headers and not (has_row_names or {*headers} == own_ids):
        return False
    try:
        with collect_issues():
            similarity.encode_similarity(table, ids, schema, mirror_zeros=is_named)
    except similarity.SimilarityError as error:
        if is_named and error.is_intended:
            raise error.to_input_error() from None
        if has_column_names and 2 * len({*ids, *own_ids} & {*headers}) > width > 2:
            message = f"ids are on both axes, but {error.cause}"
            report_issue("similarity", f"{message}. So these are read as ordinary covariates.")
        return False
    if is_named or (table.ids and height >= _MIN_UNNAMED_SIMILARITY_SIZE):
        suggestion = Suggestion("Are these ordinary covariates?", "similarity", False)
        report_issue("similarity", "read as a similarity matrix between the ids.", suggestion)
        return True
    message = "the table is square and symmetric, but is read as ordinary covariates."
    report_issue(
        "similarity", message, Suggestion("Is it a similarity matrix?", "similarity", True)
    )
    return False


def _infer_kinds(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """The most frequent kind goes under `*`, so that the options stay short."""
    names = list_covariate_names(schema.name, table.headers, table.shape[1])
    kinds = [get_kind(name, schema) for name in names]
    is_text = mask_unparsed(table, parse_numbers(table, schema))
    open_columns = [j for j, kind in enumerate(kinds) if kind is None]
    has_text = is_text.any(axis=0)
    has_units = table.kind_counts[:, Kind.QUANTITY]
    label_counts = {j: count_labels(table, j, schema) for j in open_columns if has_text[j]}
    calls = {column: genotypes.drop_no_calls(counts) for column, counts in label_counts.items()}
    markers, inferred = genotypes.detect_markers(calls), defaultdict(list)
    for column in open_columns:
        name = names[column]
        if column in markers:
            kind = "marker"
            _check_calls(table, column, calls[column] - markers[column].call_counts, name, schema)
        elif has_text[column] and (separator := infer_tag_separator(label_counts[column])):
            kind = f"tags{separator}"
        elif name in table.source.categorical_headers or (
            has_units[column] and ColumnProfile(table, column, schema).has_quantity_labels
        ):
            kind = "category"
        elif has_text[column]:
            kind = _infer_text_kind(table, column, is_text[:, column], name, schema)
        else:
            kind = _infer_numeric_kind(table, column, name, schema)
        kinds[column] = kind
        inferred[kind.rstrip("|;,")].append(name)
    for kind, text in _NOTES.items():
        if kind in inferred:
            report_issue("covariate_coding", f"{quote_list(inferred[kind])} {text}.")
    default = Counter(kinds).most_common(1)[0][0] if kinds and "*" not in names else "number"
    exceptions = {name: kind for name, kind in zip(names, kinds, strict=True) if kind != default}
    orders = {
        dates.infer_day_first(count_labels(table, j, schema))
        for j, kind in enumerate(kinds)
        if kind == "date"
    }
    schema = schema.set_default(day_first=orders.pop()) if len(orders) == 1 else schema
    return schema.update(kinds={"*": default} | exceptions)


def _check_calls(
    table: RawTable, column: int, typos: Counter[str], name: str, schema: ReadSchema
) -> None:
    if typos:
        typo = min(typos)
        raise table.create_cell_error(
            [label.upper() for label in table.get_column_labels(column)].index(typo.upper()),
            column,
            "a genotype call like the rest",
            schema.suggest_extension(f"Does {quote_text(typo)} mean no call?", "missing", [typo]),
            schema.suggest_extension("Is the column no marker?", "categories", [name]),
        )


def _infer_numeric_kind(table: RawTable, column: int, name: str, schema: ReadSchema) -> str:
    if not (is_id_header(name) or is_header_of("cluster", name)):
        return "number"
    profile = ColumnProfile(table, column, schema)
    steps = np.diff(np.sort(profile.numbers[~np.isnan(profile.numbers)]))
    if is_id_header(name) and len(steps) and (steps >= 1).all():
        return "dropped"
    return "category" if profile.has_numbered_labels else "number"


def _infer_text_kind(
    table: RawTable, column: int, is_text: np.ndarray, name: str, schema: ReadSchema
) -> str:
    texts = count_labels(table.take_columns([column]).take_rows(is_text), 0, schema)
    counts = count_labels(table, column, schema)
    excluded = {*texts, *(schema.not_missing or [])}
    numbers = Counter({label: count for label, count in counts.items() if label not in excluded})
    if 2 * table.kind_counts[column, Kind.DATE] > counts.total():
        return "date"
    # Levels may be quantities, such as 5 mg, 10 mg and control.
    has_quantities = table.kind_counts[column, Kind.QUANTITY] and len(numbers) <= 12
    are_typos = numbers.total() >= texts.total() or len(numbers) > max(len(texts), 3)
    if have_units(texts) or (are_typos and not has_quantities):
        extend = schema.suggest_extension
        suggestions = [extend("Is the column a category?", "categories", [name])]
        if numbers and len(texts) <= 3:
            suggestions.append(extend("Does it mean missing?", "missing", sorted(texts)))
        expected = "a number like the rest" if numbers else "a number with a known unit"
        raise table.create_cell_error(np.flatnonzero(is_text), column, expected, *suggestions)
    return "dropped" if len(counts) > max(0.9 * counts.total(), 2) else "category"
