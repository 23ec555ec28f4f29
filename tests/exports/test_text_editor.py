"""The text editor replaces one field, whatever the rest of its record contains."""

from types import SimpleNamespace

import numpy as np
import pytest

from sidefill.exports.editors.text import TextEditor
from sidefill.exports.frames import ColumnEdit


def edit_record(record, delimiter, column, text="7", encoding="utf-8"):
    """Return the edited record, which is between two others, and the reasons for skipping."""
    rows, header, footer = np.array([1]), "header\r\n", '\r\nlast,"\r\n'
    source = SimpleNamespace(
        encoding=encoding, delimiter=delimiter, first_rows=rows, last_rows=rows + record.count("\n")
    )
    editor = TextEditor((header + record + footer).encode(encoding), source)
    skipped = editor.write_cells(ColumnEdit(column, rows, [text]), rows[:0])
    return editor.serialize_file().decode(encoding).removeprefix(header).removesuffix(
        footer
    ), skipped


@pytest.mark.parametrize(
    ("template", "delimiter", "column"),
    [
        ('a,"b,\n""c""",{},d', ",", 2),
        ('a,",{},d', ",", 2),
        ('a,"12 inch,{},d', ",", 2),
        ('a,12" pot,{},6" pot', ",", 2),
        ('a,"big" one,{},"d"', ",", 2),
        ('a,",{},"d"', ",", 2),
        ('a, "b,c" , {} ,d', ",", 2),
        ('a,"{}",d', ",", 1),
        ('  a  "b c"   {}  d ', " ", 2),
        ("a::b:c::{}", "::", 2),
        ("a\t\t{}\t", "\t", 2),
        ("a," + " " * 100_000 + "b,{}", ",", 2),
    ],
    ids=range(12),
)
def test_edit_keeps_other_fields(template, delimiter, column):
    assert edit_record(template.format("NA"), delimiter, column) == (template.format("7"), [])


def test_edit_extends_short_record_and_quotes_delimiter():
    assert edit_record("a,b", ",", 3, 'x,"y"') == ('a,b,,"x,""y"""', [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_edit_keeps_encoding(encoding):
    assert edit_record("é,", ",", 1, "ü", encoding) == ("é,ü", [])


def test_edit_skips_text_outside_encoding():
    assert edit_record("a,", ",", 1, "Ω", "cp1252") == ("a,", ["unsupported_value"])
