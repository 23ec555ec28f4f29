"""Replace fields of a delimited text file, and keep every other character."""

import codecs
import re
from collections import defaultdict
from typing import Any

from sidefill.core.arrays import Array
from sidefill.exports.editors.interface import Editor, SkipReason
from sidefill.exports.frames import ColumnEdit
from sidefill.ingest.locate import SourceCells

_LINE_PATTERN = re.compile(r"[^\r\n]*+(?:\r\n|\r|\n)|[^\r\n]+")
_QUOTED_FIELD = r'"(?:[^"]++|"")*+"'


class TextEditor(Editor):
    def __init__(self, content: bytes, source: SourceCells) -> None:
        # These codecs keep a byte order mark as a character, and so write it back unchanged.
        self._encoding = codecs.lookup(source.encoding or "utf-8").name.removesuffix("-sig")
        if self._encoding in ("utf-16", "utf-32"):
            self._encoding += "-be" if content.startswith((b"\xfe", b"\0")) else "-le"
        self._lines = _LINE_PATTERN.findall(content.decode(self._encoding))
        self._last_rows = dict(zip(source.first_rows, source.last_rows, strict=True))
        self._delimiter = source.delimiter or ","
        self._edits: dict[int, dict[int, str]] = defaultdict(dict)  # by row, then by column
        padding, separator = " *+", re.escape(self._delimiter)
        if self._delimiter == " ":
            padding, separator = "", " +"
        # A quote that is not closed at the end of a field is an ordinary character.
        self._field_pattern = re.compile(
            rf"({padding}{_QUOTED_FIELD}{padding}|.*?)({separator}|\Z)", re.DOTALL
        )

    def read_cells(self, rows: Array, column: int) -> list[Any]:
        return [None] * len(rows)

    def write_cells(self, edit: ColumnEdit, example_rows: Array) -> list[SkipReason]:
        skipped: list[SkipReason] = []
        for row, text in zip(edit.rows.tolist(), edit.cells, strict=True):
            try:
                text.encode(self._encoding)
            except UnicodeEncodeError:
                skipped.append("unsupported_value")
            else:
                self._edits[row][edit.column] = text
        return skipped

    def serialize_file(self) -> bytes:
        lines = list(self._lines)
        for start, fields in self._edits.items():
            end = self._last_rows[start] + 1
            record = self._edit_record("".join(lines[start:end]), fields)
            lines[start:end] = [record, *[""] * (end - start - 1)]
        return "".join(lines).encode(self._encoding)

    def _edit_record(self, record: str, fields: dict[int, str]) -> str:
        body = record.rstrip("\r\n\x1a")
        position = len(body) - len(body.lstrip("\ufeff " if self._delimiter == " " else "\ufeff"))
        parts, field_count = [body[:position]], max(fields) + 1
        for column in range(field_count):
            match = self._field_pattern.match(body, position)
            assert match is not None
            (field, separator), position = match.groups(), match.end()
            if column in fields:
                field = self._replace_field(field, fields[column])
            if not separator and column + 1 < field_count:  # the record omits its last fields
                separator = self._delimiter
            parts += [field, separator]
        return "".join(parts) + record[position:]

    def _replace_field(self, field: str, text: str) -> str:
        """Keep the quotes and the padding of `field`."""
        content = field.strip(" ")
        if content.startswith('"') or self._delimiter in text or re.search(r'["\r\n]', text):
            text = '"' + text.replace('"', '""') + '"'
        return field.replace(content, text, 1) if content else field + text
