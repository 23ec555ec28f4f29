"""A seeded random table reads the same in every format, layout and size."""

import gzip
import itertools

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest

from sidefill.ingest.pipeline import read_dataset
from tests.ingest.support import (
    LARGE_FILE_BYTES,
    build_frame,
    encode_records,
    read_json,
    write_bytes,
)

DELIMITERS, ENCODINGS = ",;\t| ", ("utf-8", "utf-8-sig", "utf-16", "cp1252")
ID_PREFIXES = ["Müller ", "é", "a,b;", 'the "new" ', "L", "O'Neil|"]


def make_table(seed, row_count=None, id_length=0):
    """Return columns of integers and decimals at several scales, with missing cells."""
    rng = np.random.default_rng(seed)
    row_count, column_count = row_count or rng.integers(8, 30), rng.integers(4, 8)
    scales = 10.0 ** rng.integers(0, 5, column_count)
    values = rng.normal(rng.choice([0, 10], column_count), 1, (row_count, column_count)) * scales
    # Two decimals in the first column determine the decimal mark.
    decimals = [2, *rng.choice([0, 1, 3, 6], column_count - 1).tolist()]
    is_missing = rng.random(values.shape) < rng.choice([0, 0.1, 0.4])
    is_missing[:, 0] = is_missing[0] = False
    ids = [
        f"{prefix}{'pedigree' * (id_length // 8)}{index}"
        for index, prefix in enumerate(rng.choice(ID_PREFIXES, row_count))
    ]
    frame = pd.DataFrame(values, pd.Index(ids, name="variety")).mask(is_missing)
    return frame.round(dict(enumerate(decimals))).add_prefix("site_")


def convert_layout(table, layout):
    if layout == "wide":
        return table.reset_index()
    return table.rename_axis(columns="site").stack().dropna().reset_index(name="value")


def encode_text(frame, delimiter, decimal, encoding):
    missing = "NA" if delimiter == " " else ""  # Consecutive spaces are one delimiter.
    text = frame.to_csv(index=False, sep=delimiter, decimal=decimal, na_rep=missing)
    return text.encode(encoding)


def encode_binary_formats(frame, directory):
    yield "gzip", gzip.compress(encode_records(frame), compresslevel=1)
    yield "xlsx", write_bytes(lambda file: frame.to_excel(file, index=False))
    yield "parquet", write_bytes(frame.to_parquet)
    for name, write in (("SPSS", pyreadstat.write_sav), ("Stata", pyreadstat.write_dta)):
        write(frame, directory / name)
        yield name, directory / name
    yield "pandas", frame
    yield "polars", polars.from_pandas(frame)


def read_as_json(table, layout):
    if layout == "long":
        records = convert_layout(table, layout).set_axis(["rows", "columns", "values"], axis=1)
        return read_json(y=records.to_dict("list"))
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return read_json(y=cells, row_ids=list(table.index), column_ids=list(table.columns))


def assert_reads_table(dataset, table, variant):
    pd.testing.assert_frame_equal(
        build_frame(dataset), table, check_exact=True, check_names=False, obj=str(variant)
    )
    assert len(dataset.problem.observations) == table.count().sum(), variant


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_small_table_is_equal_across_formats(seed, layout, tmp_path):
    frame = convert_layout(table := make_table(seed), layout)
    for index, (delimiter, decimal) in enumerate(itertools.product(DELIMITERS, ".,")):
        dialect = delimiter, decimal, ENCODINGS[(seed + index) % 4]  # The seeds cover all four.
        assert_reads_table(read_dataset(encode_text(frame, *dialect)), table, dialect)
    for name, source in encode_binary_formats(frame, tmp_path):
        assert_reads_table(read_dataset(source), table, name)
    assert_reads_table(read_as_json(table, layout), table, "JSON")


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "row_count"), [("wide", 2400), ("long", 800)])
def test_large_table_is_equal_across_formats(layout, row_count, tmp_path):
    """Long ids make the file large with few cells, which keeps the test fast."""
    frame = convert_layout(table := make_table(4, row_count, id_length=900), layout)
    for dialect in zip(DELIMITERS, ".,,..", itertools.cycle(ENCODINGS)):
        content = encode_text(frame, *dialect)
        assert len(content) > LARGE_FILE_BYTES
        assert_reads_table(read_dataset(content), table, dialect)
    for name, source in encode_binary_formats(frame, tmp_path):
        assert_reads_table(read_dataset(source), table, name)
    assert_reads_table(read_as_json(table, layout), table, "JSON")
