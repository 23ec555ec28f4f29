"""Parquet, SPSS, Stata and SAS files keep their metadata and their stored values."""

import io
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from pyarrow import parquet

from sidefill.exports.editors.parquet import ParquetEditor
from sidefill.exports.frames import ColumnEdit
from tests.exports.support import (
    COMPLETE,
    INCOMPLETE,
    IS_MISSING,
    assert_only_missing_cells_changed,
    fit_and_fill,
)


def write_parquet(table, **options):
    parquet.write_table(table, output := io.BytesIO(), **options)
    return output.getvalue()


def edit_parquet(content, cell):
    """Write `cell` to the second row of the first column."""
    editor = ParquetEditor(content)
    skipped = editor.write_cells(ColumnEdit(0, np.array([1]), [cell]), np.array([0]))
    return parquet.ParquetFile(io.BytesIO(editor.serialize_file())), skipped


def list_codecs(file):
    group = file.metadata.row_group(0)
    return [group.column(index).compression for index in range(group.num_columns)]


@pytest.mark.parametrize("compression", ["zstd", "none", "lz4", {"y": "gzip", "id": "brotli"}])
def test_parquet_keeps_schema_metadata_row_groups_and_compression(compression):
    columns = {
        "y": pyarrow.array([1.5, None, 3], pyarrow.float32()),
        "id": pyarrow.array([2**63 + 1, None, 1], pyarrow.uint64()),
        "small": pyarrow.array([1, None, 3], pyarrow.int8()),
        "text": pyarrow.array(["a", None, "b"], pyarrow.large_string()),
        "tags": pyarrow.array([[1], None, []], pyarrow.list_(pyarrow.int16())),
        "time": pyarrow.array([1, None, 3], pyarrow.timestamp("ns", "Asia/Tokyo")),
    }
    table = pyarrow.table(columns, metadata={"source": "survey"})
    table = table.cast(table.schema.set(0, table.field(0).with_metadata({"unit": "kg"})))
    with parquet.ParquetWriter(
        file := io.BytesIO(), table.schema, compression=compression
    ) as writer:
        writer.write_table(table, row_group_size=2)
        writer.add_key_value_metadata({"footer": "kept"})
    source = parquet.ParquetFile(file)
    output, _ = edit_parquet(file.getvalue(), 2.25)
    assert output.schema_arrow.equals(source.schema_arrow, check_metadata=True)
    assert output.metadata.metadata[b"footer"] == b"kept" and output.num_row_groups == 2
    assert list_codecs(output) == list_codecs(source)
    assert output.read().drop_columns("y") == source.read().drop_columns("y")
    assert output.read()["y"].to_pylist() == [1.5, 2.25, 3]


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        (pyarrow.array(pd.Categorical(["low", None], ["mid", "low", "high"], True)), "high"),
        (pyarrow.array(pd.Categorical(["a", None])), "new"),
        (pyarrow.array(["a", None], pyarrow.string_view()), "b"),
        (pyarrow.array([1, None], pyarrow.duration("ms")), pd.Timedelta(300, "ms")),
        (pyarrow.array([1, None], pyarrow.uint8()), 200),
    ],
)
def test_parquet_keeps_type_of_edited_column(column, cell):
    content = write_parquet(pyarrow.table({"y": column}))
    column = parquet.read_table(io.BytesIO(content))["y"].chunk(0)
    output = edit_parquet(content, cell)[0].read()["y"]
    assert (output.type, output.to_pylist()) == (column.type, [column[0].as_py(), cell])
    if getattr(column.type, "ordered", False):
        assert output.chunk(0).dictionary == column.dictionary


def test_parquet_skips_mean_that_would_round_observed_integer():
    table = pyarrow.table({"y": [2**53 + 1, None]})
    output, skipped = edit_parquet(write_parquet(table), 0.5)
    assert (output.read(), skipped) == (table, ["unsupported_value"])


def test_parquet_keeps_int96_timestamps():
    columns = {
        "y": [1.0, None],
        "old": pyarrow.array([datetime(1540, 3, 2), None]),
        "exact": pyarrow.array([1_000_000_001, None], pyarrow.timestamp("ns")),
    }
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    editor = ParquetEditor(write_parquet(pyarrow.table(columns), **options))
    content = editor.serialize_file()
    assert parquet.read_table(io.BytesIO(content))["exact"][0].value == 1_000_000_001
    table = parquet.read_table(io.BytesIO(content), coerce_int96_timestamp_unit="ms")
    assert table["old"][0].as_py() == datetime(1540, 3, 2)


@pytest.mark.parametrize("index", [["ring"], ["colony", "ring"]])
@pytest.mark.slow
def test_parquet_mean_widens_integer_column_and_keeps_index(index):
    frame = INCOMPLETE[["bill", "mass"]].astype({"mass": "Int64"})
    frame = frame.assign(ring=[f"b{n}" for n in range(90)], colony=["north", "south"] * 45)
    frame = frame.set_index(index)[["bill", "mass"]]
    output = pd.read_parquet(io.BytesIO(fit_and_fill(frame.to_parquet(), model="latent").content))
    assert_only_missing_cells_changed(output, frame)
    assert output.mass.dtype == float


@pytest.mark.parametrize(
    ("extension", "formats", "day_length"),
    [
        ("sav", {"elapsed": "TIME11", "day": "DATE11"}, 86_400),
        ("xport", {"elapsed": "TIME8.", "day": "DATE9."}, 1),
        ("dta", {"elapsed": "%tcHH:MM:SS", "day": "%td"}, 1),
    ],
)
def test_statistical_file_keeps_durations_and_date_units(tmp_path, extension, formats, day_length):
    days = (160_000 if extension == "sav" else 23_000) + COMPLETE.mass // 9
    frame = INCOMPLETE[["bill", "mass", "species"]].assign(
        elapsed=208_807.0 + 4001 * np.arange(90), day=day_length * days.mask(IS_MISSING)
    )
    write, read = (getattr(pyreadstat, f"{verb}_{extension}") for verb in ("write", "read"))
    write(frame, path := tmp_path / "y", variable_format=formats)
    expected_formats = read(path)[1].original_variable_types
    path.write_bytes(fit_and_fill(path.read_bytes()).content)
    output, meta = read(path, disable_datetime_conversion=True)
    assert_only_missing_cells_changed(output, frame)
    assert meta.original_variable_types == expected_formats
    assert not (output.day % day_length).any() and (output.day / day_length - days).abs().max() < 30


def test_stata_file_keeps_integers_and_release():
    frame = INCOMPLETE[["species", "ringed", "bill"]].astype(
        {"species": "category", "ringed": "category", "bill": "float32"}
    )
    frame = frame.assign(mass=COMPLETE.mass.astype("int32"))
    frame.to_stata(file := io.BytesIO(), write_index=False, version=118)
    content = fit_and_fill(file.getvalue()).content
    output = pd.read_stata(io.BytesIO(content))
    assert_only_missing_cells_changed(output, frame)
    assert output.mass.dtype == "int32" and b"<release>118" in content
