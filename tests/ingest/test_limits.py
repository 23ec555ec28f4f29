"""Inputs that would hang or exhaust memory if reading were not linear, or not bounded."""

import gzip
import io
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pytest
from pyarrow import parquet

import sidefill
from sidefill.errors import InputError, TooLargeError
from sidefill.ingest.limits import Limits
from sidefill.ingest.pipeline import read_dataset
from tests.exports.support import fit_and_fill
from tests.ingest.support import build_frame, encode_csv, make_response, write_bytes
from tests.support.frames import QUICK

SERVICE_LIMITS = Limits(unpacked_bytes=2 * 10**9, entities=5_000_000, cells=200_000_000)
with_each_limit = pytest.mark.parametrize("limits", [Limits(), SERVICE_LIMITS])


@pytest.mark.parametrize("unit", [" ", "1", "-", "(", "aA", "C", '""', "\u00a0", "\u0301"])
def test_long_runs_in_headers_ids_and_cells_are_read(unit):
    text = f"a{unit * 100_000}b"
    varieties = ["u", "v", "w", text]
    records = [f"{site},{id_},{j}.5,{text}" for site in "pq" for j, id_ in enumerate(varieties)]
    y = "\n".join([text, f"site,variety,{text},notes", *records])
    x = "\n".join([f"variety,{text}", *(f"{id_},{j}.5" for j, id_ in enumerate(varieties))])
    problem = read_dataset(y.encode(), x.encode(), limits=SERVICE_LIMITS).problem
    assert (problem.observations.shape, problem.x.shape) == ((4, 2), (4, 1))


@pytest.mark.parametrize("unit", [" ", "1", "1,", "<"])
def test_long_run_in_value_raises_short_error(unit):
    y = f"id;a;b\ng1;1.5;2.5\ng2;1{unit * 100_000}x;3.5\ng3;2.5;4.5\ng4;0.5;1.5\n"
    with pytest.raises(InputError, match="row 'g2'") as raised:
        read_dataset(y.encode())
    assert len(str(raised.value)) < 1000


@pytest.mark.slow
def test_many_dropped_columns_are_read():
    header = ",".join(f"c{j},c{j}_notes" for j in range(25_000))
    rows = [f"g{i}," + ",".join([f"{i}.5,"] * 25_000) for i in range(3)]
    dataset = read_dataset("\n".join([f"id,{header}", *rows]).encode(), limits=SERVICE_LIMITS)
    assert dataset.problem.observations.shape == (3, 25_000)


@pytest.mark.parametrize("title", [b"", b"Title\n\n\n"])
def test_five_million_columns_are_refused(title):
    with pytest.raises(InputError, match="SIDEFILL_MAX_LINES"):
        read_dataset(title + (b"1," * 5_000_001 + b"1\n") * 2, limits=SERVICE_LIMITS)


@pytest.mark.slow
def test_five_million_rows_are_refused():
    with pytest.raises(InputError, match="SIDEFILL_MAX_LINES"):
        read_dataset(b"a,b\n" + b"1.5,2.5\n" * 5_000_001, limits=SERVICE_LIMITS)


def test_memory_error_is_reported_as_too_large(monkeypatch):
    def raise_memory_error(*_):
        raise MemoryError

    monkeypatch.setattr(gzip, "decompress", raise_memory_error)
    with pytest.raises(TooLargeError, match="not enough memory"):
        read_dataset(gzip.compress(encode_csv(make_response(5))))


def replace_in_archive(content, *pairs):
    source = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as target:
        for name in source.namelist():
            part = source.read(name)
            for old, new in pairs:
                part = part.replace(old, new)
            target.writestr(name, part)
    return buffer.getvalue()


def make_workbook(sheet_data_end):
    content = write_bytes(make_response(5).to_excel)
    return replace_in_archive(content, (b"</sheetData>", sheet_data_end.encode()))


@with_each_limit
def test_huge_merged_range_is_ignored(limits):
    content = make_workbook('</sheetData><mergeCells><mergeCell ref="E1:XFD1048576"/></mergeCells>')
    assert np.allclose(build_frame(read_dataset(content, limits=limits)), make_response(5))


@with_each_limit
@pytest.mark.parametrize(("row", "message"), [(2**20, "far from"), (10**9, "row number")])
@pytest.mark.slow
def test_distant_cell_is_refused(limits, row, message):
    content = make_workbook(f'<row r="{row}"><c r="XFD{row}"><v>1</v></c></row></sheetData>')
    with pytest.raises(InputError, match=message):
        read_dataset(content, limits=limits)


def make_numbers():
    return dict(zip("ab", np.random.default_rng(0).normal(size=(2, 20)), strict=True))


def test_strict_workbook_is_read_and_filled():
    frame = pd.DataFrame(make_numbers()).rename(index="g{}".format)
    frame.iloc[3, 0] = np.nan
    uris = [
        (
            f"schemas.openxmlformats.org/{part}/2006/".encode(),
            f"purl.oclc.org/ooxml/{part}/".encode(),
        )
        for part in ("spreadsheetml", "officeDocument")
    ]
    filled = fit_and_fill(replace_in_archive(write_bytes(frame.to_excel), *uris)).content
    assert b"purl.oclc.org" in zipfile.ZipFile(io.BytesIO(filled)).read("xl/worksheets/sheet1.xml")
    transitional = replace_in_archive(filled, *(pair[::-1] for pair in uris))
    sheet = openpyxl.load_workbook(io.BytesIO(transitional)).active
    assert isinstance(sheet["B5"].value, float)
    assert sheet["C5"].value == pytest.approx(frame.iloc[3, 1])


@pytest.mark.parametrize(
    ("library", "cells", "dtype", "first_value"),
    [
        (pd, list(pd.period_range("1970-02", periods=19, freq="M")), "period[M]", 31),
        (pd, [date(1550 + j, 1, 1) for j in range(19)], "datetime64[s]", -153_402),
        (polars, [date(1550 + j, 1, 1) for j in range(19)], polars.Date, -153_402),
        (polars, [7 + j * j for j in range(19)], polars.Int128, 7),
    ],
)
def test_unusual_dtype_is_read_and_imputed(library, cells, dtype, first_value):
    frame = library.DataFrame(make_numbers() | {"c": library.Series([*cells, None], dtype=dtype)})
    assert build_frame(read_dataset(frame))["c"].iloc[0] == first_value
    imputed = sidefill.impute(frame, statistic="median", **QUICK)["c"]
    assert imputed.dtype == frame["c"].dtype
    assert list(imputed[:19]) == list(frame["c"][:19]) and not pd.isna(imputed[19])


def test_parquet_map_is_left_out():
    cells = [*([("key", j)] for j in range(19)), None]
    maps = pyarrow.array(cells, pyarrow.map_(pyarrow.string(), pyarrow.int64()))
    table = pyarrow.table(make_numbers() | {"tags": maps})
    dataset = read_dataset(write_bytes(lambda file: parquet.write_table(table, file)))
    assert dataset.description.columns.ids == ["a", "b"]
    with pytest.warns(UserWarning, match="not imputed: 'tags'"):
        assert sidefill.impute(table.to_pandas(), **QUICK)["tags"].tolist() == cells


@pytest.mark.slow
def test_five_million_columns_are_refused_by_default():
    with pytest.raises(InputError, match="2,000,000") as raised:
        read_dataset((b"1," * 5_000_000 + b"1\n") * 2)
    assert raised.value.code == "too_large"
