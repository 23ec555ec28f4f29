"""Write an xlsx workbook. Arrow formats each sheet's XML, with no Python object for a number."""

import io
import zipfile
from collections.abc import Sequence
from enum import IntFlag
from html import escape
from itertools import islice, product
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
import pyarrow
from pyarrow import compute

from sidefill.core.arrays import Array
from sidefill.exports.csv_output import FORMULA_PATTERN
from sidefill.ingest.sources.workbook import escape_cell_text

_MAX_TEXT_LENGTH = 32_767  # of a cell in Excel
_SCHEMAS = "http://schemas.openxmlformats.org"
_NAMESPACE = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_RELATIONSHIPS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_DECLARATION = b'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_FROZEN_PANE = (
    '<pane xSplit="1" ySplit="1" topLeftCell="B2" activePane="bottomRight" state="frozen"/>'
)
# The XML before and after the content of a blank cell, of a number and of text.
_CONTENT_PREFIXES = ">", "><v>", ' t="inlineStr"><is><t xml:space="preserve">'
_CONTENT_SUFFIXES = "</c>", "</v></c>", "</t></is></c>"


class Style(IntFlag):
    """Each combination's value is the index of its cell format."""

    BOLD = 1
    SHADED = 2  # and italic
    WRAPPED = 4
    QUOTED = 8  # Text that resembles a formula then stays text, even after an edit.


_STYLE_COUNT = 2 ** len(Style)


class Sheet(NamedTuple):
    name: str
    header: list[str]  # Unless it is empty, it and the first column do not scroll.
    columns: Sequence[Array]  # Text has the dtype object. NaN, infinity and "" are blank.
    styles: Array | int = 0  # broadcast to the rows below the header
    first_column_width: int = 22


def format_workbook(sheets: Sequence[Sheet], active_index: int = 0) -> bytes:
    """The archive has no timestamps, so equal sheets give equal bytes."""
    paths = [f"xl/worksheets/sheet{index + 1}.xml" for index in range(len(sheets))]
    kinds = dict.fromkeys(paths, "worksheet") | {"xl/styles.xml": "styles"}
    entries = "".join(
        f'<sheet name="{escape(sheet.name)}" sheetId="{number}" r:id="rId{number}"/>'
        for number, sheet in enumerate(sheets, 1)
    )
    parts = {
        "[Content_Types].xml": _format_content_types({"xl/workbook.xml": "sheet.main"} | kinds),
        "_rels/.rels": _format_relationships({"xl/workbook.xml": "officeDocument"}),
        "xl/_rels/workbook.xml.rels": _format_relationships(kinds, base="xl/"),
        "xl/workbook.xml": f'<workbook {_NAMESPACE} xmlns:r="{_RELATIONSHIPS}"><bookViews>'
        f'<workbookView activeTab="{active_index}"/></bookViews><sheets>{entries}</sheets>'
        "</workbook>",
        "xl/styles.xml": _format_styles(),
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:

        def write_part(path: str, xml: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(path), _DECLARATION + xml, zipfile.ZIP_DEFLATED, 1)

        for path, text in parts.items():
            write_part(path, text.encode())
        for index, (path, sheet) in enumerate(zip(paths, sheets, strict=True)):
            write_part(path, _format_sheet(sheet, index == active_index))
    return buffer.getvalue()


def _format_content_types(kinds: dict[str, str]) -> str:
    prefix = "application/vnd.openxmlformats-"
    overrides = "".join(
        f'<Override PartName="/{path}" '
        f'ContentType="{prefix}officedocument.spreadsheetml.{kind}+xml"/>'
        for path, kind in kinds.items()
    )
    return (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{prefix}package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>'
    )


def _format_relationships(kinds: dict[str, str], base: str = "") -> str:
    entries = "".join(
        f'<Relationship Id="rId{number}" Type="{_RELATIONSHIPS}/{kind}" '
        f'Target="{path.removeprefix(base)}"/>'
        for number, (path, kind) in enumerate(kinds.items(), 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{entries}</Relationships>'


def _format_styles() -> str:
    """A font's index is the two lowest bits of a style. Excel reserves the first two fills."""
    fonts = "".join(
        f'<font>{emphasis}<sz val="11"/><name val="Calibri"/></font>'
        for emphasis in ("", "<b/>", "<i/>", "<b/><i/>")
    )
    formats = "".join(
        f'<xf numFmtId="0" fontId="{style & 3:d}" fillId="{style & Style.SHADED:d}" borderId="0" '
        f'xfId="0" quotePrefix="{Style.QUOTED in style:d}" applyFont="1" applyFill="1" '
        'applyAlignment="1">'
        + ('<alignment vertical="top" wrapText="1"/>' if Style.WRAPPED in style else "")
        + "</xf>"
        for style in map(Style, range(_STYLE_COUNT))
    )
    return (
        f'<styleSheet {_NAMESPACE}><fonts count="4">{fonts}</fonts><fills count="3">'
        '<fill><patternFill patternType="none"/></fill>'
        '<fill><patternFill patternType="gray125"/></fill>'
        '<fill><patternFill patternType="solid"><fgColor rgb="FFFFF3D1"/></patternFill></fill>'
        '</fills><borders count="1"><border/></borders><cellStyleXfs count="1">'
        '<xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
        f'<cellXfs count="{_STYLE_COUNT}">{formats}</cellXfs><cellStyles count="1">'
        '<cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
    )


def _format_sheet(sheet: Sheet, is_active: bool) -> bytes:
    start = (
        f'<worksheet {_NAMESPACE}><sheetViews><sheetView tabSelected="{is_active:d}" '
        f'workbookViewId="0">{_FROZEN_PANE if sheet.header else ""}</sheetView></sheetViews>'
        '<sheetFormatPr defaultColWidth="13" defaultRowHeight="15"/><cols>'
        f'<col min="1" max="1" width="{sheet.first_column_width}" customWidth="1"/></cols>'
        "<sheetData>"
    )
    return b"".join([start.encode(), _format_rows(sheet), b"</sheetData></worksheet>"])


def _encode_cells(sheet: Sheet) -> tuple[Array, Array, Array, list[str]]:
    """Return the cells' numbers, text indices and styles, and the texts, of which 0 is blank."""
    start, text_indices = int(bool(sheet.header)), {"": 0}
    shape = start + len(sheet.columns[0]), len(sheet.columns)
    numbers, indices, styles = np.full(shape, np.nan), np.zeros(shape, int), np.zeros(shape, int)

    def index_texts(texts: Sequence[str] | Array) -> list[int]:
        return [text_indices.setdefault(text, len(text_indices)) for text in texts]

    if sheet.header:
        indices[0], styles[0] = index_texts(sheet.header), Style.BOLD
    for index, column in enumerate(sheet.columns):
        if column.dtype == object:
            indices[start:, index] = index_texts(column)
        else:
            numbers[start:, index] = column
    styles[start:] = sheet.styles
    is_formula = np.array([bool(FORMULA_PATTERN.match(text)) for text in text_indices])
    return numbers, indices, styles + Style.QUOTED * is_formula[indices], list(text_indices)


def _format_rows(sheet: Sheet) -> bytes:
    numbers, text_indices, styles, texts = _encode_cells(sheet)
    row_count, column_count = numbers.shape
    rows, columns = np.indices(numbers.shape)
    types = np.where(text_indices > 0, 2, np.isfinite(numbers))
    texts = [escape(escape_cell_text(text[:_MAX_TEXT_LENGTH]), quote=False) for text in texts]
    contents = compute.coalesce(
        pyarrow.array(numbers.ravel(), mask=types.ravel() != 1).cast("large_string"),
        _take_texts(texts, text_indices),
    )
    names = ("".join(name) for size in (1, 2, 3) for name in product(ascii_uppercase, repeat=size))
    row_tags = ["", *(f'<row r="{row + 1}">' for row in range(row_count))]
    prefixes = [
        f'" s="{style}"{prefix}' if style else f'"{prefix}'
        for prefix, style in product(_CONTENT_PREFIXES, range(_STYLE_COUNT))
    ]
    suffixes = [suffix + end for suffix in _CONTENT_SUFFIXES for end in ("", "</row>")]
    cells = compute.binary_join_element_wise(
        _take_texts(row_tags, (rows + 1) * (columns == 0)),
        _take_texts([f'<c r="{name}' for name in islice(names, column_count)], columns),
        _take_texts([str(row + 1) for row in range(row_count)], rows),
        _take_texts(prefixes, _STYLE_COUNT * types + styles),
        contents,
        _take_texts(suffixes, 2 * types + (columns == column_count - 1)),
        pyarrow.scalar("", "large_string"),
    )
    # The strings of an array are adjacent in its data buffer.
    return cells.buffers()[2][: compute.sum(compute.binary_length(cells)).as_py()]


def _take_texts(texts: list[str], indices: Array) -> pyarrow.Array:
    return pyarrow.array(texts, "large_string").take(indices.ravel())
