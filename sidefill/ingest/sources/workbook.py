"""Load the sheet of an xlsx workbook that holds the table. Cells keep their types."""

import io
import re
import unicodedata
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np

from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.memory import create_cells
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list, quote_text
from sidefill.ingest.text.tokens import mask_values

MAX_SUGGESTED_SHEETS = 10
_MAX_CELLS_PER_VALUE = 1000
_MAX_ROW_COUNT = 2**20  # of the format
_UNSAVED_FORMULA = re.compile(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_NEEDS_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4})|[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_COVER_TITLE = re.compile(
    r"(?i)\W*(read.?me|cover|title|about|notes?|info(rmation)?|contents|index|legend|key|"
    r"meta.?data|instructions?|description|(data.)?dictionary|code.?book)( ?(sheet|page))?\W*"
)
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


def escape_cell_text(text: str) -> str:
    """Write what XML cannot hold in OOXML's notation, in which `_x0041_` is the letter A."""
    return _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def unescape_cell_text(text: str) -> str:
    """Also compose accents, as for delimited text."""
    return unicodedata.normalize("NFC", _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text))


def load_workbook(content: bytes, schema: ReadSchema) -> tuple[RawTable, ReadSchema]:
    sheets = {sheet.title: sheet for sheet in _open_workbook(content).worksheets}
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if schema.sheet is not None and schema.sheet not in sheets:
        raise create_error(
            "unknown_name",
            f"there is no sheet {quote_text(schema.sheet)}, only {quote_list(list(sheets))}.",
            Suggestion("", "sheet", *list(sheets)[:MAX_SUGGESTED_SHEETS]),
        )
    candidates = sorted(
        visible if schema.sheet is None else [schema.sheet],
        key=lambda name: (name.strip().lower() != schema.name, bool(_COVER_TITLE.fullmatch(name))),
    )
    tables = []
    for name in candidates:
        if table := _load_sheet(sheets[name], schema):
            tables.append((name, table))
            if _is_data_sheet(table, schema):
                tables.reverse()
                break
    if not tables:
        raise create_error("empty_table", "the workbook is empty.")
    name, table = tables[0]
    others = [other for other in visible if other != name]
    if schema.sheet is None and len(sheets) > 1:
        report_issue(
            "sheet",
            f"read sheet {quote_text(name)} of {quote_list(list(sheets))}.",
            Suggestion("Is it another?", "sheet", *others[:MAX_SUGGESTED_SHEETS]),
        )
    source = replace(table.source, other_sheets=others)
    return replace(table, source=source), schema.update(sheet=name)


def _open_workbook(content: bytes) -> Any:
    """Copy the archive into the form that openpyxl reads correctly, and open it."""
    import openpyxl

    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(copy := io.BytesIO(), "w") as target,
    ):
        for name in source.namelist():
            part = source.read(name) if name.endswith((".xml", ".rels")) else b""
            part = _STRICT_NAMESPACE.sub(rb"http://schemas.openxmlformats.org/\1/2006/", part)
            if name.endswith("sharedStrings.xml"):  # openpyxl deletes this, in shared text only.
                part = part.replace(b"x005F_", b"x005f_")
            if name.startswith("xl/worksheets/") and _UNSAVED_FORMULA.search(part):
                message = "formulas with no saved value are missing. Open and save the workbook."
                report_issue("unsaved_formula", message)
            target.writestr(name, part)
    return openpyxl.load_workbook(copy, read_only=True, data_only=True, keep_links=False)


def _load_sheet(sheet: Any, schema: ReadSchema) -> RawTable | None:
    sheet.reset_dimensions()  # Writers often declare them incorrectly.
    rows, columns, values = list[int](), list[int](), list[Any]()
    cell_count = 0
    for row, row_values in enumerate(sheet.iter_rows(values_only=True)):
        schema.limits.check_cells(schema.name, cell_count := cell_count + len(row_values) + 1)
        if row >= _MAX_ROW_COUNT:  # openpyxl yields every row up to a declared number.
            raise ValueError(f"it has a row number above {_MAX_ROW_COUNT:,}")
        for column, value in enumerate(row_values):
            if value is not None:
                rows.append(row)
                columns.append(column)
                values.append(unescape_cell_text(value) if isinstance(value, str) else value)
    if not values:
        return None
    shape = rows[-1] + 1, max(columns) + 1
    if shape[0] * shape[1] > _MAX_CELLS_PER_VALUE * max(len(values), 10_000):
        raise create_error(
            "too_large",
            f"the sheet spans {shape[0]:,} rows and {shape[1]:,} columns, but holds only "
            f"{len(values):,} values. Delete the cells that are far from the table.",
        )
    schema.limits.check_cells(schema.name, shape[0] * shape[1])
    cells = np.zeros(shape, np.int32)
    pool, cells[rows, columns] = create_cells([np.array(values, object)])
    line_numbers = np.arange(1, shape[0] + 1).repeat(2).reshape(-1, 2)
    field_counts = cells.any(axis=1) * shape[1]
    table = RawTable.from_cells(
        pool, cells, is_grid=True, line_numbers=line_numbers, field_counts=field_counts
    )
    return table if cells.any() else None


def _is_data_sheet(table: RawTable, schema: ReadSchema) -> bool:
    """A cover sheet holds prose, or a few names with their descriptions."""
    table = table.drop_empty_rows()
    if schema.name == "y":
        has_value = mask_values(table.kinds).any(axis=1)
        return len(has_value) > 1 and has_value.mean() >= 0.5
    is_prose = any(len(text.split()) > 5 for text in table.pool.get_labels(table.cells[:5].ravel()))
    return table.shape[0] > 1 and not (is_prose and table.shape[1] < 3)
