"""Infer the header, and the rows under it that describe the columns, from the body's types."""

import re
from collections.abc import Collection

import numpy as np

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.ingest.build.layout import join_header_rows
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.headers import is_entity_header
from sidefill.ingest.text.labels import count_overlap
from sidefill.ingest.text.tokens import Kind, mask_values

UNIT_PATTERN = re.compile(
    r"[(\[].*[)\]]|[^\s/]+ ?/ ?\S+|%|°.?|[µμmnkcdp]?(m|g|l|L|M|s)|t|ha|pp[mb]|days?|1-\d+"
)
YEAR_PATTERN = re.compile(r"(19|20)\d\d")
_MAX_SUBHEADER_ROWS, _MAX_INSPECTED_COLUMNS = 4, 200
_SUBHEADER_NAME = re.compile(
    r"(?i)\W*(units?|uom|descriptions?|labels?|types?|methods?|traits?|years?|seasons?|dates?)\W*"
)
_DETECTION_LIMIT_NAME = re.compile(r"(?i)lod|loq|mdl|detection limits?")


def infer_header(
    grid: RawTable,
    schema: ReadSchema,
    row_keys: Collection[str] = (),
    column_keys: Collection[str] = (),
) -> ReadSchema:
    """The keys are the ids that other tables have for this table's rows and columns."""
    if not grid.source.is_grid:
        return schema
    grid = grid.transpose() if schema.is_transposed else grid
    if schema.header_rows is None and schema.header is not False and _has_two_header_rows(grid):
        example = quote_text(join_header_rows([grid.get_row_labels(row) for row in (0, 1)])[-1])
        message = f"the first two rows are joined into names, such as {example}."
        report_issue("header", message, Suggestion("Is one enough?", "header_rows", 1))
        schema = schema.update(header_rows=2)
    if schema.header is None:
        is_evident = grid.source.has_row_names or schema.header_rows is not None
        has_header = is_evident or _has_header(grid, schema, row_keys, column_keys)
        schema = schema.update(header=has_header)
        if not schema.header:
            suggestion = Suggestion("Is it a header?", "header", True)
            report_issue("header", "the first row is read as values.", suggestion)
    return schema.set_default(header_rows=1) if schema.header else schema


def _has_two_header_rows(grid: RawTable) -> bool:
    """The first row's names span several columns, and the second row distinguishes those."""
    if min(grid.shape) < 3:
        return False
    top, second = grid.get_row_labels(0), grid.get_row_labels(1)
    names, kinds = list(filter(None, top[1:])), grid.take_rows(slice(3)).kinds
    if not top[1] or len(set(names)) == len(top) - 1 or not all(second[1:]):
        return False
    if len(set(joined := join_header_rows([top, second])[1:])) < len(joined):
        return False

    def are_names(row: int, labels: list[str]) -> bool:
        filled = kinds[row, 1:][kinds[row, 1:] > Kind.EMPTY]
        is_text = (filled > Kind.NUMBER).all() and (filled >= Kind.DATE).any()
        return bool(is_text) or all(map(YEAR_PATTERN.fullmatch, labels))

    has_corner = not (top[0] and second[0] and kinds[2, 1:].any()) or second[0].lower() == "year"
    has_corner |= is_entity_header(top[0]) or is_entity_header(second[0])
    is_numbered = (kinds[1, 1:] == Kind.INTEGER).all() and is_entity_header(second[0])
    below = kinds[2, 1:]
    is_above_values = 2 * (below >= Kind.DATE).sum() <= (below > Kind.PLACEHOLDER).sum()
    is_second_names = are_names(1, second[1:]) or is_numbered
    return bool(has_corner and are_names(0, names) and is_second_names and is_above_values)


def _has_header(
    grid: RawTable, schema: ReadSchema, row_keys: Collection[str], column_keys: Collection[str]
) -> bool:
    """A header's cells differ in kind from their columns, or name what other tables name."""
    top = grid.get_row_labels(0)
    grid = grid.take_columns(range(min(grid.shape[1], _MAX_INSPECTED_COLUMNS)))
    kinds, body, corner = grid.take_rows(slice(1)).kinds[0], grid.take_rows(slice(1, None)), top[0]
    counts, names = body.kind_counts, slice(1 if grid.shape[1] > 1 else 0, None)
    # Censored values and levels are values in Y, and ordinary text in X and Z.
    first_text = Kind.DATE if schema.name == "y" else Kind.CENSORED
    text_counts = counts[:, first_text:].sum(axis=1)
    present_counts = counts[:, Kind.INTEGER :].sum(axis=1)
    holds_values = 2 * (text_counts - counts[:, Kind.DATE]) <= present_counts
    is_unlike = counts[np.arange(len(kinds)), kinds] == 0
    may_be_name = (kinds >= Kind.LEVEL) | (kinds == Kind.QUANTITY)  # such as depths, 10 cm
    may_be_name |= (kinds >= Kind.INTEGER) & (counts[:, Kind.LEVEL] == present_counts)
    is_name = (kinds == Kind.TEXT) | (may_be_name & is_unlike & (present_counts > 0))
    signs = set(np.sign(grid.pool.tokens.relations[grid.cells[0]]).tolist())
    # A header may name classes, from <5 to >60.
    if schema.name != "y" or signs >= {-1, 1} or (is_name & holds_values)[names].any():
        is_name |= (kinds == Kind.CENSORED) & is_unlike
    is_repeated = (body.cells[:1000] == grid.cells[0]).any(axis=0)
    is_recurring = (kinds >= first_text) & is_repeated
    has_numerals = np.isin(kinds, (Kind.INTEGER, Kind.NUMBER, Kind.CENSORED)).any()
    if is_recurring[0] and has_numerals and not is_entity_header(corner):
        return False
    if not body.shape[0]:
        return bool(2 * (kinds[names] >= first_text).sum() > len(kinds[names]))
    # A censored value or a level that recurs in its own column may be a value and not a name.
    has_repeated_value = (is_repeated & np.isin(kinds, (Kind.CENSORED, Kind.LEVEL)))[names].any()
    name_count = np.count_nonzero((is_name & holds_values)[names])
    if name_count and (2 * name_count >= holds_values[names].sum() or is_entity_header(corner)):
        has_text_names = is_entity_header(corner) or (kinds[names] == Kind.TEXT).any()
        if has_repeated_value and not has_text_names:
            raise _create_header_error(top)
        return True
    if kinds[0] == Kind.TEXT and count_overlap([corner], row_keys):
        return False
    is_distinct = len(set(top[names])) == len(top[names])
    if is_distinct and 2 * count_overlap(top[1:], column_keys) > len(top):
        return True
    if is_entity_header(corner) and (corner or not counts[0, Kind.EMPTY]):
        return True
    has_text_corner = kinds[0] == Kind.TEXT
    is_above_numbers = holds_values[0] and counts[0, Kind.CENSORED] < present_counts[0]
    if has_text_corner and (is_above_numbers or count_overlap(body.get_factor(0).levels, row_keys)):
        return True
    if not holds_values[names].any():  # In a text column, the header does not recur as a level.
        return not is_recurring[names].any()
    if not has_numerals and (kinds >= first_text).sum() > 1:  # such as r, c, y above yes and no
        if has_repeated_value and not is_recurring.any():
            raise _create_header_error(top)
        return not is_recurring.any()
    if not is_distinct or len(top[names]) < 2 or not mask_values(kinds[names]).all():
        return False
    if has_text_corner and all(re.search(r"\d|^$", id_) for id_ in body.get_column_labels(0, 1000)):
        return not re.search(r"\d", corner)  # such as `dose` above g1, g2
    return _has_numeric_header(grid, top, counts)


def _has_numeric_header(grid: RawTable, top: list[str], counts: Array) -> bool:
    """Decide on a first row of distinct numbers, such as years. `counts` are the body's kinds."""
    kinds, names = grid.pool.tokens.kinds[grid.cells[0]], slice(1, None)
    has_text_corner = kinds[0] == Kind.TEXT
    if (kinds[names] == Kind.INTEGER).all():
        numbers = grid.pool.tokens.point_values[grid.cells[0, names]]
        if (np.diff(numbers) < 0).any():
            return False
        if len(numbers) > 2 and counts[names, Kind.NUMBER].any():
            return True
        is_ambiguous = len(numbers) > (2 if has_text_corner else 4)
        is_ambiguous |= has_text_corner and numbers[1] - numbers[0] == 1
    else:
        is_ambiguous = (kinds == Kind.CENSORED).any() and not counts[:, Kind.CENSORED].any()
        is_ambiguous &= not (kinds == Kind.NUMBER).any()
    if is_ambiguous:
        raise _create_header_error(top)
    return False


def _create_header_error(first_row: list[str]) -> InputError:
    message = f"the first row, {quote_list(first_row)}, could be names or values."
    suggestion = Suggestion("Is it a header?", "header", True, False)
    return create_error("ambiguous_header", message, suggestion)


def infer_subheader_rows(table: RawTable, schema: ReadSchema) -> ReadSchema:
    """Drop the rows under the header that hold units, descriptions or detection limits."""
    if not table.headers or table.shape[0] < 3:
        return schema
    head = table.take_rows(slice(50)).take_columns(range(table.shape[1])[:_MAX_INSPECTED_COLUMNS])
    kept, rows, texts = set(map(str, schema.keep_rows or [])), list[int](), list[str]()
    for row in range(min(_MAX_SUBHEADER_ROWS, table.shape[0] - 2)):
        labels, start = head.get_row_labels(row), 0 if head.ids else 1
        name, kinds = head.ids[row] if head.ids else labels[0], head.kinds[row:, start:]
        if {name, str(row)} & kept or not _is_subheader(name, labels[start:], kinds):
            break
        if row not in (schema.drop_rows or []):
            rows.append(row)
            texts += filter(None, labels)
    if not rows:
        return schema
    message = f"left out as units or more of the header: {quote_list(texts)}."
    return schema.drop_with_note("rows", rows, "ignored_line", message)


def _is_subheader(name: str, labels: list[str], kinds: Array) -> bool:
    """`kinds` are those of this row, and of the rows below it."""
    present_counts = (kinds[1:] > Kind.PLACEHOLDER).sum(axis=0)
    holds_values = 2 * mask_values(kinds[1:]).sum(axis=0) > present_counts
    if not holds_values.any() or not any(labels):
        return bool(holds_values.any() and name and is_entity_header(name))  # as pandas writes it
    texts = [labels[j] for j in np.flatnonzero(holds_values & (kinds[0] > Kind.PLACEHOLDER))]
    has_values = mask_values(kinds[0, holds_values]).any()
    if _DETECTION_LIMIT_NAME.fullmatch(name) or not (name or texts):
        return True
    if _SUBHEADER_NAME.fullmatch(name):
        is_season = name.lower().startswith(("year", "season"))
        return not has_values or (is_season and all(map(YEAR_PATTERN.fullmatch, texts)))
    if not texts or has_values:
        return False
    # A survey export has its questions above every column.
    phrase_count = sum(len(text.split()) > 1 or text.startswith("{") for text in texts)
    are_questions = len(set(texts)) == holds_values.sum() > 2 and 2 * phrase_count > len(texts)
    return is_entity_header(name) or are_questions or all(map(UNIT_PATTERN.fullmatch, texts))
