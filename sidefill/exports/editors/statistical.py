"""Replace cells of an SPSS, Stata or SAS transport file.

Dates and durations stay the numbers that the file stores, since converting them loses information.
"""

import io
import tempfile
from pathlib import Path
from typing import Any

import pyreadstat

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.exports.editors.interface import Editor, SkipReason
from sidefill.exports.frames import ColumnEdit, edit_pandas_frame, fits_integer_dtype
from sidefill.ingest.text.formatting import quote_text


class StatisticalEditor(Editor):
    def __init__(self, content: bytes, file_format: str, encoding: str | None) -> None:
        self._header, self._format = content[:80], file_format
        options = {} if file_format == "xport" else {"user_missing": True}
        self._frame, self._meta = getattr(pyreadstat, f"read_{file_format}")(
            io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True, **options
        )
        self._edits: list[ColumnEdit] = []

    def read_cells(self, rows: Array, column: int) -> list[Any]:
        return list(self._frame.iloc[rows, column].tolist())

    def write_cells(self, edit: ColumnEdit, example_rows: Array) -> list[SkipReason]:
        name = self._frame.columns[edit.column]
        if self._meta.readstat_variable_types[name] == "string":
            cells: list[Any] = list(map(str, edit.cells))
        else:  # Text is a level that no observed cell has.
            value_labels = self._meta.variable_value_labels.get(name, {})
            codes = {label: code for code, label in value_labels.items()}
            cells = [codes.get(cell) if isinstance(cell, str) else cell for cell in edit.cells]
        indices = [index for index, cell in enumerate(cells) if cell is not None]
        self._edits.append(ColumnEdit(edit.column, edit.rows[indices], [cells[i] for i in indices]))
        return ["unsupported_value"] * (len(cells) - len(indices))

    def serialize_file(self) -> bytes:
        frame = edit_pandas_frame(self._frame, self._edits).infer_objects()
        for name, storage_type in self._meta.readstat_variable_types.items():
            # pyreadstat writes Stata's integers as doubles unless their dtype has 32 bits.
            is_integer = storage_type.startswith("int") and frame[name].dtype != object
            if is_integer and fits_integer_dtype(frame[name].dropna().tolist(), "int32"):
                frame[name] = frame[name].astype("Int32")
        write = getattr(pyreadstat, f"write_{self._format}")
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "filled")
            try:
                write(frame, path, **self._build_write_options(frame))
            except (pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
                raise InputError(
                    f"Cannot write this .{self._format} file: {quote_text(str(error))}. Save it as "
                    "CSV, or use the completed table of a fit.",
                    code="unwritable_file",
                ) from error
            return path.read_bytes()

    def _build_write_options(self, frame: Any) -> dict[str, Any]:
        meta = self._meta
        formats = {name: value for name, value in meta.original_variable_types.items() if value}
        options = {
            "file_label": meta.file_label or "",
            "column_labels": meta.column_labels,
            "variable_format": formats,
        }
        if self._format == "xport":
            version = 5 if b"LIBRARY" in self._header else 8
            return options | {"table_name": meta.table_name, "file_format_version": version}
        if self._format == "sav":
            is_zlib = self._header.startswith(b"$FL3")
            return options | {
                "variable_value_labels": meta.variable_value_labels,
                "missing_ranges": meta.missing_ranges,
                "variable_measure": meta.variable_measure,
                "variable_display_width": meta.variable_display_width,
                "note": meta.notes or None,
                "compress": is_zlib,
                "row_compress": not is_zlib and any(self._header[72:76]),
            }
        # The label of a Stata missing code, such as `.a`, can be written only if a cell has one.
        missing_codes = {
            name: codes
            for name, codes in meta.missing_user_values.items()
            if frame[name].dtype == object
        }
        value_labels = {
            name: {
                code: label
                for code, label in labels.items()
                if name in missing_codes or not isinstance(code, str)
            }
            for name, labels in meta.variable_value_labels.items()
        }
        return options | {
            "variable_value_labels": value_labels,
            "missing_user_values": missing_codes,
            "version": 15 if b"<release>119" in self._header else 14,  # the first with Unicode
        }
