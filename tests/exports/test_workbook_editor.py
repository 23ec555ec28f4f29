"""A filled workbook differs from its source only in the XML of the filled cells."""

import io
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import PatternFill
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from sidefill.exports.editors.workbook import WorkbookEditor
from sidefill.exports.frames import ColumnEdit
from tests.exports.support import fit_and_fill
from tests.support.issues import get_issue, list_codes

SHEET_PATH = "xl/worksheets/sheet1.xml"
NAMESPACE = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
STRICT_URIS = {
    NAMESPACE.encode(): b"http://purl.oclc.org/ooxml/spreadsheetml/main",
    b"http://schemas.openxmlformats.org/officeDocument/2006/relationships": (
        b"http://purl.oclc.org/ooxml/officeDocument/relationships"
    ),
}


def read_members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_members(members):
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return output.getvalue()


def save_members(book):
    book.save(output := io.BytesIO())
    return read_members(output.getvalue())


def replace_uris(members, uris):
    pattern = re.compile(b"|".join(uris))
    return {name: pattern.sub(lambda match: uris[match[0]], xml) for name, xml in members.items()}


def build_members(rows_xml, trailer=""):
    xml = f'<worksheet xmlns="{NAMESPACE}"><sheetData>{rows_xml}</sheetData>{trailer}</worksheet>'
    return save_members(openpyxl.Workbook()) | {SHEET_PATH: xml.encode()}


def edit_members(members, edits):
    editor, skipped = WorkbookEditor(write_members(members), "Sheet"), []
    for column, cells in edits.items():
        edit = ColumnEdit(column, np.array(list(cells)), list(cells.values()))
        skipped += editor.write_cells(edit, np.zeros(0, int))
    return read_members(editor.serialize_file()), skipped


def read_values(members):
    """The read-only mode requires rows and cells in order."""
    book = openpyxl.load_workbook(io.BytesIO(write_members(members)), read_only=True)
    cells = (cell for row in book.active.iter_rows() for cell in row if cell.value is not None)
    return {cell.coordinate: cell.value for cell in cells}


@pytest.mark.parametrize("variant", ["transitional", "prefixed", "strict", "utf-16"])
def test_edit_inserts_cells_and_rows_in_order(variant):
    members = build_members(
        '<row r="2"><c r="C2"><v>1</v></c><c/><c><v>2</v></c></row>'
        "<!-- <row> --><row><c><v>3</v></c><c></c></row><row/>"
        "<row r='7' >\n</row >"
    )
    xml = members[SHEET_PATH].decode()
    if variant == "prefixed":
        xml = re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns", "xmlns:x")
    members[SHEET_PATH] = xml.encode("utf-16" if variant == "utf-16" else "utf-8")
    if variant == "strict":
        members = replace_uris(members, STRICT_URIS)
    edits = {
        3: {0: 10.5, 1: True, 2: 12.0, 3: 13, 5: 14, 4: 15, 6: 16, 8: 17},
        1: {1: "=1+1 <é> & _x0041_", 2: 21, 3: 22},
        0: {1: 30},
    }
    edits[3] = dict(sorted(edits[3].items()))
    output, skipped = edit_members(members, edits)
    assert not skipped and {**output, SHEET_PATH: b""} == {**members, SHEET_PATH: b""}
    output = replace_uris(output, {strict: uri for uri, strict in STRICT_URIS.items()})
    expected = {"C2": 1, "E2": 2, "A3": 3}
    for column, cells in edits.items():
        expected |= {f"{'ABCD'[column]}{row + 1}": value for row, value in cells.items()}
    assert read_values(output) == expected | {"B2": "=1+1 <é> & _x005F_x0041_"}
    assert openpyxl.load_workbook(io.BytesIO(write_members(output))).active["B2"].data_type == "s"


def test_edit_skips_formulas_and_merged_cells():
    members = build_members(
        '<row r="1"><c r="A1" t="str"><f>""</f><v></v></c></row>'
        '<row r="2"><c r="A2" t="str"><f t="array" ref="A2:A3">X</f><v/></c></row>'
        '<row r="4"><c r="A4"><f t="shared" si="0" ref="A4:A6">X</f></c></row>'
        '<row r="6"><c r="A6"><f t="shared" si="0"/></c></row>',
        '<mergeCells><mergeCell ref="B2:XFD1048576"/></mergeCells>',
    )
    edits = {0: dict.fromkeys(range(6), 1), 1: dict.fromkeys(range(3), 2), 2: {1: 3}}
    output, skipped = edit_members(members, edits)
    assert skipped == ["formula"] * 5 + ["merged"] * 2
    new_cells = b'<c r="B1"><v>2</v></c>|<c r="B2"><v>2</v></c>|<row r="5">.*?</row>'
    assert re.subn(new_cells, b"", output[SHEET_PATH]) == (members[SHEET_PATH], 3)


def build_trial_book():
    book, rng = openpyxl.Workbook(), np.random.default_rng(0)
    book.active.append(["id", "a", "b", "sown"])
    for row in range(30):
        sown = datetime(2024, 3, 1) + timedelta(row % 9)
        book.active.append([f"g{row}", *rng.normal(5, 1, 2).round(2).tolist(), sown])
    return book


def test_fill_keeps_formulas_and_every_other_member():
    book = build_trial_book()
    sheet = book.active
    sheet["B3"], sheet["B4"], sheet["C5"], sheet["C6"], sheet["C7"] = "=1", "=2", None, 5.5, None
    sheet["C5"].fill = PatternFill("solid", "FFFF00")
    chart = BarChart()
    chart.add_data(Reference(sheet, 2, 1, 2, 31))
    sheet.add_chart(chart, "G2")
    members = save_members(book) | {"xl/vbaProject.bin": b"\0macro", "xl/media/a.png": b"\x89PNG"}
    xml = members[SHEET_PATH]
    xml = re.sub(rb"<f>1</f><v ?/>", b"<f>2+2.5</f><v>4.5</v>", xml)
    xml = re.sub(rb'"B4"><f>2</f><v ?/>', b'"B4" t="str"><f>""</f><v></v>', xml)
    ranges = b'<mergeCell ref="C6:C7"/><mergeCell ref="F40:XFD1048576"/>'
    xml = xml.replace(b"</sheetData>", b"</sheetData><mergeCells>%s</mergeCells>" % ranges)
    members[SHEET_PATH] = xml
    filled = fit_and_fill(write_members(members))
    output = read_members(filled.content)
    cell_pattern = rb'<c r="C5"[^>]*?(/>|><v>[^<]*</v></c>)'
    assert list(output) == list(members) and "xl/charts/chart1.xml" in output
    for name, content in members.items():
        assert re.sub(cell_pattern, b"", output[name]) == re.sub(cell_pattern, b"", content)
    frame = pd.read_excel(io.BytesIO(filled.content), index_col=0)
    assert frame.a["g1"] == 4.5 and 2 < frame.b["g3"] < 8 and frame.isna().sum(axis=None) == 2
    book = openpyxl.load_workbook(io.BytesIO(filled.content), read_only=True)
    assert book.active["C5"].fill.fgColor.rgb == "00FFFF00"
    assert list_codes(filled) == ["formula_cells", "merged_cells", "formulas_not_recalculated"]
    assert filled.filled_count == 1 and "1 cell " in get_issue(filled, "formula_cells").message


@pytest.mark.parametrize("iso_dates", [False, True])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_fill_writes_dates_in_date_system_of_workbook(epoch, iso_dates):
    book = build_trial_book()
    book.epoch, book.iso_dates = epoch, iso_dates
    for name in ("D4", "D9"):
        book.active[name].value, book.active[name].number_format = None, "General"
    book.active["D9"].fill = PatternFill("solid", "FFFF00")
    filled = fit_and_fill(write_members(save_members(book)))
    sheet = openpyxl.load_workbook(io.BytesIO(filled.content)).active
    expected = {datetime(2024, 3, day) for day in range(1, 10)}
    assert {sheet["D4"].value, sheet["D9"].value} <= expected
