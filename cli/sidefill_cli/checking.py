"""`sidefill check`: show how files are read, with no fit."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sidefill.errors import InputError
from sidefill_cli.options import ColumnCovariates, ReadingAssignments, RowCovariates
from sidefill_cli.terminal import format_cell, print_table, sanitize_text

if TYPE_CHECKING:
    from sidefill.schemas.preview import ColumnPreview, Preview, TablePreview

_MAX_SAMPLE_ROWS, _MAX_SAMPLE_COLUMNS, _MAX_LISTED_COLUMNS = 5, 8, 30


def check_files(
    files: Annotated[list[Path], Argument(help="Y, and then any X and Z.")],
    x: RowCovariates = None,
    z: ColumnCovariates = None,
    reading: ReadingAssignments = None,
    as_json: Annotated[bool, Option("--json", help="Print the preview as JSON.")] = False,
) -> None:
    """Show how the files are read: the first rows, the columns' types and the matched ids."""
    from sidefill.ingest.pipeline import read_dataset
    from sidefill.ingest.preview import build_preview
    from sidefill.schemas.assignments import parse_assignments
    from sidefill.schemas.reading import ReadOptions

    y, *remaining = files
    x, z = [path or (remaining.pop(0) if remaining else None) for path in (x, z)]
    if remaining:
        raise InputError("Pass at most three tables: Y, X and Z.")
    options = ReadOptions.parse_input(parse_assignments(reading or []))
    preview = build_preview(read_dataset(y, x, z, options))
    if as_json:
        print(preview.model_dump_json(indent=2))
    else:
        _print_preview(preview)


def _print_preview(preview: Preview) -> None:
    for name, table in ("Y", preview.y), ("X", preview.x), ("Z", preview.z):
        if table:
            _print_table_preview(name, table)
    for role in dict.fromkeys(preview.roles.values()):
        names = [name for name, column_role in preview.roles.items() if column_role == role]
        ellipsis = ", ..." if len(names) > _MAX_LISTED_COLUMNS else ""
        print(sanitize_text(f"{role}: {', '.join(names[:_MAX_LISTED_COLUMNS])}{ellipsis}"))
    for note in preview.notes:
        print(f"note: {sanitize_text(note)}")
    print(f"\nThe resolved reading options:\n{json.dumps(preview.reading, ensure_ascii=False)}")


def _print_table_preview(name: str, table: TablePreview) -> None:
    print(f"{name}: {table.n_rows:,} rows × {table.n_columns:,} columns")
    if matching := table.matching:
        key = "position" if matching.by == "position" else f"id ({matching.by})"
        print(
            f"Joined by {key}: {matching.n_matched:,} matched, "
            f"{matching.n_lacking:,} missing, {matching.n_added:,} added."
        )
    header: list[object] = ["", *(column.name for column in table.columns)]
    rows: list[list[object]] = [
        [id_, *row] for id_, row in zip(table.row_ids, table.rows, strict=False)
    ]
    print_table([row[: 1 + _MAX_SAMPLE_COLUMNS] for row in (header, *rows[:_MAX_SAMPLE_ROWS])])
    print_table([_describe_column(column) for column in table.columns[:_MAX_LISTED_COLUMNS]])


def _describe_column(column: ColumnPreview) -> list[str]:
    if column.low is None:
        values = ", ".join(column.levels)
    else:
        values = f"{format_cell(column.low)} to {format_cell(column.high)}"
    return [column.name, column.kind, values, f"missing: {column.n_missing:,}"]
