"""Distinguish a quoted field that spans lines from a quote that is an ordinary character."""

import re


def escape_unpaired_quotes(
    text: str, delimiter: str, multiline: bool | None
) -> tuple[str, list[int]]:
    """Escape each quote that would swallow the following records, and return those lines.

    Such a quote is never closed at the end of a field, or encloses lines that are whole records.
    """
    separator = re.escape(delimiter)
    quoted_field = re.compile(rf'"(?:(?<={separator}")|(?<={separator} ")|(?<![^\n]"))')
    rest_of_field = re.compile(rf'((?:[^"]++|"")*+)(" *+(?={separator}|\n))?')
    pieces, lines, start, position, line = [], [], 0, 0, 1
    multiline_end = 0
    while opening := quoted_field.search(text, position):
        field = rest_of_field.match(text, position := opening.end())
        assert field is not None
        is_closed = multiline is None and field[2] is not None
        if "\n" not in field[1]:
            position = field.end()
        elif is_closed and not _spans_records(text, field.span(), delimiter, multiline_end):
            position = multiline_end = field.end()
        else:
            pieces.append(text[start : opening.start()])
            lines.append(line := line + pieces[-1].count("\n"))
            start = opening.start()
    # After whitespace a quote is an ordinary character, and cells are trimmed later.
    return "\v".join([*pieces, text[start:]]), lines


def _spans_records(text: str, span: tuple[int, int], delimiter: str, multiline_end: int) -> bool:
    """Whether each line that the field touches has as many fields as the record before it.

    `multiline_end` is the position after the last field that was accepted as spanning lines.
    """
    start, stop = text.rfind("\n", 0, span[0]) + 1, text.find("\n", span[1])
    previous_line = text[text.rfind("\n", 0, max(start - 1, 0)) + 1 : start]
    lines = [previous_line, *filter(None, text[start:stop].split("\n"))]
    if multiline_end > start - len(previous_line):
        return False  # The previous line is not a whole record.
    # Prose has a space after its commas, and a record has none unless the first line has.
    is_spaced = f"{delimiter} " in text[: min(text.find("\n"), 1000)]
    ignored = '"[^"]*"' if is_spaced else f'"[^"]*"|{re.escape(delimiter)} '
    expected, *counts = (re.sub(ignored, "", line).count(delimiter) for line in lines)
    is_record = [count == expected for count in counts]
    return expected > 0 and is_record[0] and is_record[-1] and 2 * sum(is_record) > len(counts)
