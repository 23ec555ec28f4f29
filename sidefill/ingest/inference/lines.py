"""Find the lines of a file that are outside its table: titles, comments and footnotes."""

import re
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.ingest.build.layout import select_lines
from sidefill.ingest.inference.header import UNIT_PATTERN, YEAR_PATTERN
from sidefill.ingest.inference.summaries import is_evident_statistic
from sidefill.ingest.reporting import Suggestion, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.headers import is_entity_header
from sidefill.ingest.text.tokens import Kind, mask_values, match_texts

_MAX_MARGIN_LINES = 30  # above or below the table
_MAX_INSPECTED_CELLS = 100
_MIN_SENTENCE_LENGTH = 5  # words
_RULE = re.compile(r"[-=_~`*+]{3,}")  # such as a Markdown fence
_FOOTNOTE = re.compile(
    r"(?i)[*†‡§#©¹²³]{1,9} ?[^\W\d]|(sources?|notes?|n\.?b\.?|legend|key|abbreviations?) ?[:.] |"
    r"[^:]{1,40}: \S|\S{1,8} = \S|\(\d+ rows?( affected)?\)"
)


class _Line(NamedTuple):
    """A record that is not empty."""

    number: int
    field_count: int
    kinds: Array  # of its cells, up to the last that is filled
    texts: list[str]  # of its filled cells
    follows_blank: bool

    @property
    def has_values(self) -> bool:
        return bool(mask_values(self.kinds[1:]).any())

    @property
    def is_names(self) -> bool:
        """Whether it could be a complete header, apart from an empty corner."""
        names = self.kinds[1:] if len(self.kinds) > 1 else self.kinds
        is_distinct = len(set(self.texts)) == len(self.texts)
        are_years = len(self.texts) > 2 and all(map(YEAR_PATTERN.fullmatch, self.texts[1:]))
        is_text = (names >= Kind.QUANTITY).all() and (names >= Kind.DATE).any()
        return is_distinct and bool(is_text or (are_years and is_entity_header(self.texts[0])))


def _list_lines(grid: RawTable, rows: Array) -> list[_Line]:
    left = int(grid.cells[rows].any(axis=0).argmax())
    selected, lines = grid.take_rows(rows), []
    for row, number, count in zip(rows, selected.line_numbers, selected.field_counts, strict=True):
        filled = np.flatnonzero(cells := grid.cells[row])
        kinds = grid.pool.tokens.kinds[cells[left : filled[-1] + 1]]
        follows_blank = row > 0 and not grid.cells[row - 1].any()
        texts = grid.pool.get_labels(cells[filled[:_MAX_INSPECTED_CELLS]])
        lines.append(_Line(int(number), int(count) - left, kinds, texts, follows_blank))
    return lines


def infer_lines(table: RawTable, schema: ReadSchema) -> ReadSchema:
    if not table.source.is_grid:
        return schema
    grid = select_lines(table, schema)
    frequencies = np.bincount(grid.field_counts[grid.mask_filled_rows()])
    field_count = int(np.flatnonzero(frequencies == frequencies.max())[-1])
    if schema.skip_rows is None:
        titles = _find_titles(grid, field_count)
        if titles:
            texts = quote_list([line.texts[0] for line in titles])
            suggestion = Suggestion("Is it part of the table?", "skip_rows", 0)
            report_issue("ignored_line", f"skipped as a title: {texts}.", suggestion)
        schema = schema.update(skip_rows=titles[-1].number if titles else 0)
    if schema.drop_lines is not None:
        return schema
    grid = select_lines(table, schema) if schema.skip_rows else grid
    for description, find_rows in (
        ("comments", _find_comments),
        ("repeats of the header", _find_repeated_headers),
        ("footnotes", _find_footnotes),
    ):
        if len(rows := find_rows(grid, field_count)):
            texts = quote_list([line.texts[0] for line in _list_lines(grid, rows[:5])])
            suggestion = Suggestion("Are they data?", "drop_lines", schema.drop_lines or [])
            report_issue("ignored_line", f"left out as {description}: {texts}.", suggestion)
            schema = schema.extend("drop_lines", grid.line_numbers[rows].tolist())
            grid = select_lines(table, schema)
    return schema.extend("drop_lines", [])


def _list_first_lines(grid: RawTable) -> list[_Line]:
    return _list_lines(grid, np.flatnonzero(grid.mask_filled_rows())[: 2 * _MAX_MARGIN_LINES])


def _find_titles(grid: RawTable, field_count: int) -> list[_Line]:
    """Return the lines above the last complete header, and any further lines that are short."""
    lines = _list_first_lines(grid)
    field_count -= int(grid.cells[: 4 * _MAX_MARGIN_LINES].any(axis=0).argmax())
    width = min(max(len(line.kinds) for line in lines), field_count)
    start = 0
    for index, line in enumerate(lines[1:-1][:_MAX_MARGIN_LINES], start=1):
        is_complete = 1 < width <= len(line.kinds) <= field_count <= line.field_count + 1
        if is_complete and line.is_names and not UNIT_PATTERN.fullmatch(line.texts[-1]):
            is_above_values = any(below.has_values for below in lines[index + 1 : index + 5])
            has_id_header = bool(line.kinds[0]) and is_entity_header(
                line.texts[0].removesuffix(" Labels")
            )
            if all(
                _is_title_of(above, line, has_id_header, is_above_values) for above in lines[:index]
            ):
                start = index
            break
    for line, below in zip(lines[start:_MAX_MARGIN_LINES], lines[start + 1 :], strict=False):
        is_single_text = len(line.kinds) == 1 and line.kinds[0] >= Kind.DATE
        # Above two columns with values, a single name is R's header.
        has_level_name = below.kinds[-1] == Kind.LEVEL and lines[-1].kinds[-1] <= Kind.NUMBER
        is_above_names = not below.has_values or (has_level_name and lines[-1].has_values)
        is_single_title = is_single_text and (width > 2 or (width == 2 and is_above_names))
        is_marked = (
            line.texts[0].startswith("#") or line.texts[0].endswith(":") or below.follows_blank
        )
        is_above_header = not below.has_values or is_entity_header(below.texts[0])
        is_preamble = (
            is_marked and line.kinds[0] and len(line.texts) < len(below.texts) and is_above_header
        )
        if not (is_single_title or is_preamble or line.field_count < width - 1):
            break
        start += 1
    return lines[:start]


def _is_title_of(line: _Line, header: _Line, has_id_header: bool, is_above_values: bool) -> bool:
    """Distinguish a title from a header above a row of units, and from a first record."""
    if not line.kinds[0]:
        return False
    is_narrow = len(line.kinds) <= 2 < len(header.kinds)
    is_other_length = line.field_count != header.field_count
    is_prose = len(line.texts[0].split()) > 1 or header.follows_blank
    if is_entity_header(line.texts[0]) and not (is_narrow or is_other_length):
        return False
    if has_id_header:
        return is_narrow or is_other_length or is_prose or not line.is_names
    return is_above_values and (
        is_other_length or header.follows_blank or (is_prose and not line.is_names)
    )


def _find_comments(grid: RawTable, field_count: int) -> Array:
    """An id may start with # too, but its record is complete."""
    is_text = grid.pool.tokens.kinds[: len(grid.pool.texts)] == Kind.TEXT
    entries = np.flatnonzero(match_texts(grid.pool.texts, "^(#|//)", is_text))
    rows = 1 + np.flatnonzero(np.isin(grid.cells[1:, 0], entries))
    texts = grid.pool.get_labels(grid.cells[rows, 0])
    is_prose = [text.lstrip("#/").startswith(" ") or len(text.split()) > 2 for text in texts]
    has_values = mask_values(grid.pool.tokens.kinds[grid.cells[rows, 1:]]).any(axis=1)
    return rows[(grid.field_counts[rows] != field_count) | (np.array(is_prose, bool) & ~has_values)]


def _find_repeated_headers(grid: RawTable, _field_count: int) -> Array:
    """These occur where files were concatenated."""
    header, kinds = grid.cells[0], grid.pool.tokens.kinds[grid.cells[:20]]
    is_header = len(header) > 1 and (kinds[0][header > 0] > Kind.NUMBER).all()
    if not is_header or not np.isin(kinds[1:, 1:], (Kind.INTEGER, Kind.NUMBER)).any():
        return np.zeros(0, np.intp)
    rows = 1 + np.flatnonzero(grid.cells[1:, 1] == header[1])
    return rows[(grid.cells[rows] == header).all(axis=1)]


def _find_footnotes(grid: RawTable, field_count: int) -> Array:
    """Return the rows from the first footnote on, where no later row resembles a record."""
    rows = np.flatnonzero(grid.mask_filled_rows())[-2 * _MAX_MARGIN_LINES :]
    lines, start = _list_lines(grid, rows), len(rows)
    field_count -= int(grid.cells[rows].any(axis=0).argmax())
    blocks = [index for index, line in enumerate(lines) if line.follows_blank]
    if field_count > 2 and len(blocks) == 1 and rows[blocks[0]] > 3:  # such as "Sown:, 4 May"
        block = lines[blocks[0] :]
        is_named = len(block) > 1 or bool(re.search(r" |:$", block[0].texts[0]))
        if is_named and all(len(line.kinds) <= 2 and line.kinds[0] > Kind.NUMBER for line in block):
            start = blocks[0]
    for index in reversed(range(max(len(lines) - _MAX_MARGIN_LINES, 2), len(lines))):
        line = lines[index]
        is_ragged, text = line.field_count != field_count, line.texts[0]
        if not is_ragged and (line.has_values or len(line.texts) == field_count):
            break
        min_length = 2 if line.follows_blank else _MIN_SENTENCE_LENGTH
        is_prose = not line.has_values and len(" ".join(line.texts).split()) >= min_length
        is_footnote = (is_ragged or len(line.texts) == 1) and (is_prose or _FOOTNOTE.match(text))
        is_rule = len(line.texts) == 1 and _RULE.fullmatch(text)
        if is_footnote or (is_ragged and (is_rule or is_evident_statistic(text))):
            start = min(start, index)
        elif line.has_values:
            break
    # In a list of long names, the last one is no footnote.
    has_long_ids = any(
        _FOOTNOTE.match(line.texts[0]) or len(line.texts[0].split()) >= _MIN_SENTENCE_LENGTH - 1
        for line in lines[1:start]
    )
    is_adjacent = any(
        line.field_count == field_count and not line.follows_blank for line in lines[start:][:1]
    )
    return rows[len(rows) if has_long_ids and is_adjacent else start :]


def suggest_header_line(table: RawTable, schema: ReadSchema) -> Suggestion | None:
    """After an error, suggest a line further down that looks more like a header."""
    if not table.source.is_grid or not table.cells.any() or schema.skip_rows is None:
        return None
    lines = _list_first_lines(select_lines(table, schema))[:_MAX_MARGIN_LINES]
    line = max(lines, key=lambda candidate: (len(candidate.texts), candidate.is_names))
    if line is lines[0] or not line.is_names or len(line.texts) < 2:
        return None
    return Suggestion(f"Is line {line.number} the header?", "skip_rows", line.number - 1)
