"""Replace cells in the XML of one worksheet, and keep every other byte of the workbook's parts."""

import codecs
import copy
import io
import posixpath
import re
import zipfile
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any
from urllib.parse import unquote
from xml.sax.saxutils import escape, quoteattr

import numpy as np
from defusedxml import ElementTree
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils import get_column_letter

from sidefill.core.arrays import Array
from sidefill.exports.editors.interface import Editor, SkipReason
from sidefill.exports.editors.sheet_xml import Element, SheetIndex
from sidefill.exports.frames import ColumnEdit
from sidefill.ingest.sources.workbook import escape_cell_text

_FORMULA_TAG_PATTERN = re.compile(rb"<(?:[\w.-]+:)?f[\s/>]")
_VALUE_ATTRIBUTES = ("t", "s", "cm", "vm")
_ENCODING_BY_BOM = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}

type _Patch = tuple[int, int, str]  # the offsets of the bytes to replace, and their replacement
type _NewCell = tuple[Any, str]  # a value and a style index


class WorkbookEditor(Editor):
    """A date is its serial number here, so the 1900 and 1904 date systems need no distinction."""

    def __init__(self, content: bytes, sheet_name: str | None) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        [workbook_path] = self._find_parts("", "officeDocument").values()
        self._sheet_paths = self._find_parts(workbook_path, "worksheet")
        sheet = self._parse_part(workbook_path).iterfind("{*}sheets/{*}sheet")
        attributes = next(entry.attrib for entry in sheet if entry.get("name") == sheet_name)
        relationship_id = next(attributes[key] for key in attributes if key.endswith("}id"))
        self._path = self._sheet_paths[relationship_id]
        xml = self._archive.read(self._path)
        self._encoding = _ENCODING_BY_BOM.get(xml[:2], "utf-8")
        self._xml = xml.decode(self._encoding).encode()
        self._index = SheetIndex(self._xml)
        self._ranges = {
            reason: np.array(ranges, np.intp).reshape(-1, 4)
            for reason, ranges in self._index.ranges.items()
        }
        self._number_formats = self._read_number_formats(workbook_path)
        self._edits: dict[int, dict[int, _NewCell]] = defaultdict(dict)  # by row, then by column

    def contains_formulas(self) -> bool:
        sheets = map(self._archive.read, self._sheet_paths.values())
        return any(map(_FORMULA_TAG_PATTERN.search, sheets))

    def read_cells(self, rows: Array, column: int) -> list[Any]:
        return [_parse_value(self._index.get_cell(row, column)) for row in rows.tolist()]

    def write_cells(self, edit: ColumnEdit, example_rows: Array) -> list[SkipReason]:
        examples = (self._index.get_cell(row, edit.column) for row in example_rows.tolist())
        style_counts = Counter(cell.attributes.get("s", "0") for cell in examples if cell)
        column_style = max(style_counts, key=style_counts.__getitem__, default=None)
        reasons = self._find_range_reasons(edit)
        for index, (row, value) in enumerate(zip(edit.rows.tolist(), edit.cells, strict=True)):
            cell = self._index.get_cell(row, edit.column)
            if cell and cell.has_formula:
                reasons[index] = "formula"
            if not reasons[index]:
                self._edits[row][edit.column] = value, self._select_style(cell, column_style)
        return list(filter(None, reasons))

    def serialize_file(self) -> bytes:
        parts, position = [], 0
        for start, end, text in sorted(self._iterate_patches(), key=lambda patch: patch[:2]):
            parts += [self._xml[position:start], text.encode()]
            position = end
        xml = b"".join([*parts, self._xml[position:]]).decode().encode(self._encoding)
        with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
            archive.comment = self._archive.comment
            for member in self._archive.infolist():
                is_edited = member.filename == self._path
                archive.writestr(
                    copy.copy(member), xml if is_edited else self._archive.read(member)
                )
        return output.getvalue()

    def _parse_part(self, path: str) -> Any:
        return ElementTree.fromstring(self._archive.read(path))

    def _find_parts(self, source_path: str, relationship_type: str) -> dict[str, str]:
        """Return the paths of the parts that `source_path` refers to, by relationship id."""
        directory, name = posixpath.split(source_path)
        relationships = self._parse_part(posixpath.join(directory, "_rels", f"{name}.rels"))
        paths = {
            entry.get("Id"): posixpath.join("/", directory, unquote(entry.get("Target")))
            for entry in relationships
            if entry.get("Type").endswith(f"/{relationship_type}")
        }
        paths = {id_: posixpath.normpath(path).lstrip("/") for id_, path in paths.items()}
        return {id_: path for id_, path in paths.items() if path in self._archive.NameToInfo}

    def _read_number_formats(self, workbook_path: str) -> dict[str, str]:
        """Return the number format of each style that is a date, a time or text."""
        formats = {}
        for path in self._find_parts(workbook_path, "styles").values():
            root = self._parse_part(path)
            codes = {str(id_): code for id_, code in BUILTIN_FORMATS.items()}
            for entry in root.iterfind("{*}numFmts/{*}numFmt"):
                codes[entry.get("numFmtId")] = entry.get("formatCode")
            for index, style in enumerate(root.iterfind("{*}cellXfs/{*}xf")):
                code = codes.get(style.get("numFmtId"), "")
                if code == "@" or is_date_format(code):
                    formats[str(index)] = code
        return formats

    def _select_style(self, cell: Element | None, column_style: str | None) -> str:
        """Keep a cell's own style, unless its number format would change the value's meaning."""
        style = cell.attributes.get("s", "0") if cell else "0"
        if column_style is None:
            return style
        is_compatible = self._number_formats.get(style) == self._number_formats.get(column_style)
        return style if style != "0" and is_compatible else column_style

    def _find_range_reasons(self, edit: ColumnEdit) -> Array:
        """The cost depends on the number of ranges, and not on their sizes."""
        reasons = np.full(len(edit.rows), None, object)
        for reason, ranges in self._ranges.items():
            ranges = ranges[(ranges[:, 2] <= edit.column) & (edit.column < ranges[:, 3])]
            for start, end in np.searchsorted(edit.rows, ranges[:, :2]):
                reasons[start:end] = reason
        return reasons

    def _iterate_patches(self) -> Iterator[_Patch]:
        sheet_data, new_rows = self._index.sheet_data, {}
        for row, cells in self._edits.items():
            row_element = sheet_data.children.get(row)
            prefix, new_cells = (row_element or sheet_data).prefix, {}
            for column in sorted(cells):
                if cell := self._index.get_cell(row, column):
                    text = _format_cell(cell.prefix, cell.attributes, *cells[column])
                    yield cell.start, cell.end, text
                else:
                    attributes = {"r": f"{get_column_letter(column + 1)}{row + 1}"}
                    new_cells[column] = _format_cell(prefix, attributes, *cells[column])
            if row_element:
                yield from _insert_children(row_element, new_cells)
            else:
                text = "".join(new_cells.values())
                new_rows[row] = f'<{prefix}row r="{row + 1}">{text}</{prefix}row>'
        yield from _insert_children(sheet_data, dict(sorted(new_rows.items())))


def _insert_children(parent: Element, children: dict[int, str]) -> Iterator[_Patch]:
    """An absent child is followed by none without `r`, so inserting it renumbers no sibling."""
    if children and parent.close < 0:
        yield parent.end - 2, parent.end, f">{''.join(children.values())}</{parent.name}>"
        return
    indices = sorted(parent.children) if children else []
    for index, text in children.items():
        position = bisect(indices, index)
        offset = parent.children[indices[position - 1]].end if position else parent.close
        if indices and not position:
            offset = parent.children[indices[0]].start
        yield offset, offset, text


def _parse_value(cell: Element | None) -> float | bool | date | None:
    if cell is None or not cell.value:
        return None
    match cell.attributes.get("t", "n"):
        case "n":
            return float(cell.value)
        case "b":
            return cell.value in ("1", "true")
        case "d" if re.match(r"\d{4}-", cell.value):
            return (datetime if "T" in cell.value else date).fromisoformat(cell.value)
    return None


def _format_cell(prefix: str, attributes: dict[str, str], value: Any, style: str) -> str:
    attributes = {key: text for key, text in attributes.items() if key not in _VALUE_ATTRIBUTES}
    if style != "0":
        attributes["s"] = style
    if isinstance(value, str):  # an inline string is never evaluated as a formula
        attributes["t"] = "inlineStr"
        text = f'<{prefix}t xml:space="preserve">{escape(escape_cell_text(value))}</{prefix}t>'
        content = f"<{prefix}is>{text}</{prefix}is>"
    else:
        if isinstance(value, bool):
            attributes["t"], value = "b", int(value)
        elif isinstance(value, date):
            attributes["t"], value = "d", value.isoformat()
        content = f"<{prefix}v>{str(value).removesuffix('.0')}</{prefix}v>"
    tag = " ".join(
        [f"{prefix}c", *(f"{key}={quoteattr(text)}" for key, text in attributes.items())]
    )
    return f"<{tag}>{content}</{prefix}c>"
