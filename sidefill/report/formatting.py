"""Format the phrases and the tables of a section."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sidefill.assessment.formatting import format_number
from sidefill.core.arrays import Array
from sidefill.schemas.report import ColumnHeader, TableCell, TextTable


@dataclass(frozen=True)
class Column:
    title: str
    cells: Sequence[str | TableCell]
    is_minor: bool = False  # hidden on a narrow screen


class NumberColumn(Column):
    """A right-aligned column."""


def build_table(columns: Sequence[Column]) -> TextTable:
    headings = [
        ColumnHeader(
            text=column.title, is_number=isinstance(column, NumberColumn), is_minor=column.is_minor
        )
        for column in columns
    ]
    rows = [
        [TableCell(text=cell) if isinstance(cell, str) else cell for cell in row]
        for row in zip(*(column.cells for column in columns), strict=True)
    ]
    return TextTable(headings=headings, rows=rows)


def build_bar_column(fractions: Iterable[float]) -> Column:
    lengths = (min(max(fraction, 0), 1) for fraction in fractions)
    return Column("", [TableCell(span=(0, length, length)) for length in lengths])


def build_interval_columns(
    estimates: Array, sd: float, level: float, is_minor: bool = False
) -> list[Column]:
    """Show `estimates`, which is (lower, mean, upper) × rows, as text and as error bars."""
    low, high = estimates.min(), estimates.max()
    spans = ((estimates - low) / (high - low or 1)).round(3)
    texts = [format_range(lower, upper, sd) for lower, _, upper in estimates.T]
    return [
        NumberColumn(format_interval_name(level), texts, is_minor),
        Column("", [TableCell(span=tuple(span)) for span in spans.T], is_minor=True),
    ]


def join_phrases(phrases: Sequence[str], max_count: int = 12, plural: str = "") -> str:
    """Return `a, b and c`, `a, b and 3 more`, or with `plural`, `a and more in 3 other sites`."""
    phrases, excess = list(phrases), len(phrases) - max_count
    if excess > 1:
        phrases[max_count:] = [
            f"more in {excess:,} other {plural}" if plural else f"{excess:,} more"
        ]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def format_interval_name(level: float) -> str:
    return f"{100 * level:g}% interval"


def format_range(lower: float, upper: float, sd: float) -> str:
    return f"{format_number(lower, sd)} to {format_number(upper, sd)}"


def format_signed(value: float, sd: float) -> str:
    return f"{'+' if value > 0 else ''}{format_number(value, sd)}"


def format_top_title(top: int) -> str:
    return f"Probability of top {top}" if top > 1 else "Probability of rank 1"
