"""Print to a terminal. Control characters in users' data are replaced with spaces."""

from collections.abc import Sequence


def print_table(rows: Sequence[Sequence[object]], digits: int = 6, max_width: int = 40) -> None:
    cells = [[format_cell(value, digits)[:max_width] for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  " + "  ".join(map(str.ljust, row, widths, strict=True)).rstrip())
    print()


def format_cell(value: object, digits: int = 6) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "·" if value is None else sanitize_text(str(value))


def sanitize_text(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
