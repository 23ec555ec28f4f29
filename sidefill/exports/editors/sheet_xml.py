"""Index the rows and cells of a worksheet's XML by their byte offsets."""

import re
from dataclasses import dataclass, field
from typing import Literal
from xml.parsers import expat

from openpyxl.utils import column_index_from_string, range_boundaries

from sidefill.errors import InputError

START_TAG_PATTERN = re.compile(rb"""<([^\s/>]+)(?:[^>"']++|"[^"]*+"|'[^']*+')*+>""")
_MAX_ROWS, _MAX_COLUMNS = 2**20, 2**14


@dataclass(slots=True)
class Element:
    """`sheetData`, a row or a cell."""

    name: str  # with any namespace prefix
    attributes: dict[str, str]
    start: int
    close: int = 0  # the offset of its end tag, or -1 if it is self-closing
    end: int = 0
    children: dict[int, Element] = field(default_factory=dict)  # by 0-based row or column
    value: str = ""  # of a cell
    has_formula: bool = False

    @property
    def prefix(self) -> str:
        return self.name[: self.name.find(":") + 1]


class SheetIndex:
    """Elements are matched by local name, so any prefix and the Strict namespace are accepted."""

    def __init__(self, xml: bytes) -> None:
        self.sheet_data = Element("sheetData", {}, 0)
        # The cells that cannot be written, as half-open, 0-based (top, bottom, left, right).
        self.ranges: dict[Literal["formula", "merged"], list[tuple[int, int, int, int]]]
        self.ranges = {"formula": [], "merged": []}
        self._xml = xml
        self._stack: list[Element] = []  # the open `sheetData`, row and cell
        self._row = self._column = -1
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler = self._open_element
        self._parser.EndElementHandler = self._close_element
        self._parser.StartDoctypeDeclHandler = _reject_doctype
        self._parser.Parse(xml, True)

    def get_cell(self, row: int, column: int) -> Element | None:
        row_element = self.sheet_data.children.get(row)
        return row_element.children.get(column) if row_element else None

    def _open_element(self, name: str, attributes: dict[str, str]) -> None:
        start, reference = self._parser.CurrentByteIndex, attributes.get("r")
        match len(self._stack), name.rpartition(":")[2]:
            case 2, "c":
                if reference:
                    self._column = column_index_from_string(reference.rstrip("0123456789")) - 1
                else:
                    self._column += 1
                self._push_child(self._column, Element(name, attributes, start))
            case 3, "v":
                self._parser.CharacterDataHandler = self._append_value
            case 3, "f":
                self._stack[-1].has_formula = True
                if attributes.get("t") in ("array", "dataTable") and "ref" in attributes:
                    self.ranges["formula"].append(_parse_range(attributes["ref"]))
            case 1, "row":
                self._row = int(float(reference)) - 1 if reference else self._row + 1
                self._column = -1
                self._push_child(self._row, Element(name, attributes, start))
            case 0, "sheetData":
                self.sheet_data = Element(name, attributes, start)
                self._stack.append(self.sheet_data)
            case 0, "mergeCell":
                top, bottom, left, right = _parse_range(attributes["ref"])
                # The top left cell holds the range's value, and is writable.
                self.ranges["merged"].append((top, top + 1, left + 1, right))
                self.ranges["merged"].append((top + 1, bottom, left, right))

    def _push_child(self, index: int, element: Element) -> None:
        self._stack[-1].children[index] = element
        self._stack.append(element)

    def _append_value(self, text: str) -> None:
        self._stack[-1].value += text

    def _close_element(self, name: str) -> None:
        self._parser.CharacterDataHandler = None
        if self._stack and name == self._stack[-1].name:
            element = self._stack.pop()
            tag = START_TAG_PATTERN.match(self._xml, element.start)
            assert tag is not None
            if tag[0].endswith(b"/>"):
                element.close, element.end = -1, tag.end()
            else:
                element.close = self._parser.CurrentByteIndex
                element.end = self._xml.index(b">", element.close) + 1


def _parse_range(reference: str) -> tuple[int, int, int, int]:
    left, top, right, bottom = range_boundaries(reference)
    return (top or 1) - 1, bottom or _MAX_ROWS, (left or 1) - 1, right or _MAX_COLUMNS


def _reject_doctype(*_: object) -> None:
    raise InputError("The worksheet's XML has a DOCTYPE. Save it again.", code="unwritable_file")
