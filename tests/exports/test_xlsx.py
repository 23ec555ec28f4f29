"""The xlsx writer, against openpyxl's reader and LibreOffice."""

import io
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest

from sidefill.exports.xlsx import Sheet, Style, format_workbook
from sidefill.ingest.sources.workbook import unescape_cell_text

TEXTS = ["=1+1", " <a&b> ", "007", "_x0041_", "bell\x07", "é\n漢"]
NUMBERS = [0.1 + 0.2, -1e-300, 1.5e22, 3, np.nan, np.inf]
SHEETS = [
    Sheet("notes", [], [np.array(["long" * 10_000, "", "last"], object)], Style.WRAPPED, 120),
    Sheet(
        "table",
        ["id", "-value"],
        [np.array(TEXTS, object), np.array(NUMBERS)],
        np.array([0, Style.SHADED]),
    ),
    Sheet("wide", list(map(str, range(703))), np.arange(703.0)[:, None]),
    Sheet("empty", ["id"], [np.array([], object)]),
]


@pytest.fixture(scope="module")
def book():
    return openpyxl.load_workbook(io.BytesIO(format_workbook(SHEETS, active_index=1)))


def test_format_workbook_keeps_text_and_exact_numbers(book):
    header, *records = book["table"].values
    assert header == ("id", "-value")
    assert [unescape_cell_text(text) for text, _ in records] == TEXTS
    assert [number for _, number in records] == [*NUMBERS[:4], None, None]
    assert {cell.data_type for cell in book["table"]["A"]} == {"s"}
    assert [value for [value] in book["notes"].values] == [("long" * 10_000)[:32_767], None, "last"]
    assert book["wide"]["AAA2"].value == 702 and list(book["empty"].values) == [("id",)]


def test_format_workbook_applies_styles(book):
    table, notes = book.active, book["notes"]
    assert (table.title, table.freeze_panes, notes.freeze_panes) == ("table", "B2", None)
    assert [cell.font.b for cell in table["B"][:2]] == [True, False]
    assert [cell.fill.fgColor.rgb for cell in table[3]] == ["00000000", "FFFFF3D1"]
    assert [cell.quotePrefix for cell in (*table[1], *table[2])] == [False, True, True, False]
    assert notes["A1"].alignment.wrap_text and notes.column_dimensions["A"].width == 120


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_reads_text_numbers_and_styles(tmp_path):
    (path := tmp_path / "book.xlsx").write_bytes(format_workbook(SHEETS))
    command = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    command += ["--convert-to", "xlsx", "--outdir", tmp_path / "saved", path]
    subprocess.run(command, check=True, capture_output=True)
    table = openpyxl.load_workbook(tmp_path / "saved" / path.name)["table"]
    assert [unescape_cell_text(cell.value) for cell in table["A"][1:4]] == TEXTS[:3]
    assert {cell.data_type for cell in table["A"]} == {"s"}
    assert [cell.value for cell in table["B"][1:5]] == pytest.approx(NUMBERS[:4], rel=1e-14, abs=0)
    assert table["B2"].fill.fgColor.rgb == "FFFFF3D1" and table["A1"].font.b
