"""Classify a table's text as values, categories or free text, and its numbers as labels."""

import re
from collections import Counter, defaultdict
from typing import Literal

from sidefill.ingest.factors import count_distinct
from sidefill.ingest.inference.auxiliary_columns import drop_columns, omit_kept
from sidefill.ingest.inference.column_statistics import MAX_REPEATING_FRACTION
from sidefill.ingest.inference.profile import ColumnProfile
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.labels import normalize_case, normalize_level
from sidefill.ingest.text.tokens import BINARY_INITIALS, BINARY_LEVELS, Kind

type TextClass = Literal["values", "category", "ids or free text", "one level throughout"]
"""`values` are numbers, dates, yes and no, or ordered levels, with any typos among them."""

_MAX_TYPO_COUNT = 10


def infer_text_columns(columns: list[ColumnProfile], schema: ReadSchema) -> tuple[ReadSchema, bool]:
    """Also return whether any column holds text other than values."""
    classes: dict[str, list[ColumnProfile]] = defaultdict(list)
    explicit, categories = schema.explicit.roles or {}, set(schema.categories or [])
    optional = set(omit_kept(columns, schema))
    for column in columns:
        if column.count_kinds(Kind.QUANTITY) and str(column.key) not in categories:
            text_class = classify_text(column, schema)
            is_required = column not in optional or explicit.get(str(column.key)) == "value"
            classes["category" if is_required and text_class != "values" else text_class].append(
                column
            )
    unused = {reason: classes[reason] for reason in ("ids or free text", "one level throughout")}
    if sum(map(len, unused.values())) == len(columns):
        return schema, False  # Nothing would be left, so the error should name a cell.
    schema = drop_columns(unused, schema)
    if names := [str(column.key) for column in classes["category"]]:
        message = f"{quote_list(names)} read as categories, whose levels have no order."
        report_issue("value_coding", message, Suggestion("Do they have one?", "levels"))
        schema = schema.extend("categories", names)
    return schema, bool(names) or any(unused.values())


def classify_text(column: ColumnProfile, schema: ReadSchema) -> TextClass:
    if column.declared_levels or column.dtype == "date" or not column.count_kinds(Kind.QUANTITY):
        return "values"
    if column.has_id_header and has_varied_labels(column):
        return "ids or free text"
    if column.has_quantity_labels:
        return "category"
    if not column.count_kinds(Kind.DATE):
        return "values"
    counts, is_varied = column.label_counts, has_varied_labels(column)
    kinds = dict(
        zip(column.labels, column.table.pool.tokens.kinds[column.entries].tolist(), strict=True)
    )
    texts = Counter({label: count for label, count in counts.items() if kinds[label] > Kind.NUMBER})
    unknown = [label for label in texts if kinds[label] >= Kind.DATE]
    numbers = [kinds[label] for label in counts if kinds[label] <= Kind.CENSORED]
    if not unknown or _has_explicit_levels(column, texts, schema) or have_units(texts):
        return "values"
    if is_varied and len(unknown) > _MAX_TYPO_COUNT and set(numbers) <= {Kind.INTEGER}:
        return "ids or free text"  # such as ticket numbers
    is_binary = {*map(normalize_case, texts)} & {*BINARY_LEVELS, *BINARY_INITIALS}
    has_one_typo = is_binary and sum(texts[label] for label in unknown) == 1
    if 2 * texts.total() <= counts.total() or len(numbers) > max(len(unknown), 3) or has_one_typo:
        return "values"
    if is_varied:
        return "ids or free text"
    levels = [level for level in column.levels if level not in (schema.missing or [])]
    has_literal = any(kinds[level] == Kind.MISSING for level in levels) and schema.not_missing
    is_several = len(counts) > 1 or {*levels} == {"+", "-"} or has_literal
    return "category" if is_several else "one level throughout"


def have_units(label_counts: Counter[str]) -> bool:
    """Whether they are numbers with an unknown unit, and too many to be levels."""
    are_many = len(label_counts) > min(12, max(0.9 * label_counts.total(), 2))
    pattern = re.compile(r"[<>~$€£]? ?[+-]?\d+([.,]\d+)? ?\D{0,6}")
    return are_many and all(map(pattern.fullmatch, label_counts))


def has_varied_labels(column: ColumnProfile) -> bool:
    codes = column.known_codes[column.known_codes >= 0]
    return count_distinct(codes) > max(MAX_REPEATING_FRACTION * len(codes), 2)


def _has_explicit_levels(column: ColumnProfile, texts: Counter[str], schema: ReadSchema) -> bool:
    """Whether `levels` is meant for this column, so that any other text is a typo."""
    if isinstance(schema.levels, dict):
        return normalize_case(str(column.key)) in map(normalize_case, schema.levels)
    keys = set(map(normalize_level, schema.levels or []))
    return (
        2 * sum(n for label, n in texts.items() if normalize_level(label) in keys) >= texts.total()
    )


def infer_numbered_categories(covariates: list[ColumnProfile], schema: ReadSchema) -> ReadSchema:
    names = [c.name for c in omit_kept(covariates, schema) if c.has_numbered_labels]
    if not names:
        return schema
    suggestion = Suggestion(
        "Is one an amount?", "kinds", (schema.explicit.kinds or {}) | {names[0]: "number"}
    )
    report_issue(
        "covariate_coding", f"the numbers in {quote_list(names)} are read as labels.", suggestion
    )
    return schema.extend("categories", names)
