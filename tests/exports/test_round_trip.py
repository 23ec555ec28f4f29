"""For random tables in every writable format, filling changes the missing cells and no other."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pyarrow import parquet

from tests.exports.support import fit_and_fill

ROW_COUNT = 40
LEVELS = ["=1+1", 'say "é"', "a,b;c", "two words", "<b>&", "@home"]


def generate_frame(rng):
    """An id, some value columns of random types with missing cells, and free text."""

    def draw_integers(high):
        return rng.integers(high, size=ROW_COUNT)

    start = pd.Timestamp("2020-01-01")
    columns = {
        "real": rng.normal(size=ROW_COUNT) * 10.0 ** rng.integers(-8, 9),
        "rounded": rng.normal(50, 9, ROW_COUNT).round(2),
        "amount": draw_integers(500).astype(float),
        "category": rng.choice(rng.permutation(LEVELS)[:3], ROW_COUNT),
        "answer": rng.choice(["Yes", "No"], ROW_COUNT),
        "visit": start + pd.to_timedelta(draw_integers(900), "D"),
        "instant": start + pd.to_timedelta(draw_integers(10**7), "s"),
    }
    names = ["real", *rng.permutation(list(columns)[1:])[:4]]
    frame = pd.DataFrame(columns)[rng.permutation(names)]
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    frame.insert(0, "id", [f"r{row}" for row in range(ROW_COUNT)])
    comments = [f"seen {row} times,\nnear {rng.choice(LEVELS)} twice" for row in range(ROW_COUNT)]
    frame.insert(rng.integers(1, 7), "comment", comments)
    return frame


def write_file(frame, file_format, path, rng):
    match file_format:
        case "csv" | "tsv":
            quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            options = {"quoting": int(quoting), "lineterminator": str(rng.choice(["\n", "\r\n"]))}
            frame.to_csv(path, sep="," if file_format == "csv" else "\t", index=False, **options)
        case "xlsx":
            book = openpyxl.Workbook()
            for row in [frame.columns, *frame.astype(object).where(frame.notna(), None).to_numpy()]:
                book.active.append(list(row))
            for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
                cell.data_type = "s"
            book.save(path)
        case "parquet":
            frame.to_parquet(path, row_group_size=int(rng.integers(5, 50)))
        case _:
            getattr(pyreadstat, f"write_{file_format}")(frame, path)


def read_cells(file_format, path):
    """Read the cells as they are stored, with None for a missing one."""
    match file_format:
        case "csv" | "tsv":
            text = io.StringIO(path.read_bytes().decode(), newline="")
            rows = list(csv.reader(text, delimiter="," if file_format == "csv" else "\t"))
        case "xlsx":
            rows = list(openpyxl.load_workbook(path, data_only=True).active.values)
        case "parquet":
            rows = [list(row.values()) for row in parquet.read_table(path).to_pylist()]
        case _:
            read = getattr(pyreadstat, f"read_{file_format}")
            rows = read(path, disable_datetime_conversion=True)[0].to_numpy(object)
    cells = pd.DataFrame(rows, dtype=object)
    return cells.where(cells.notna() & (cells != ""), None).to_numpy()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("file_format", ["csv", "tsv", "xlsx", "parquet", "sav", "dta", "xport"])
@pytest.mark.slow
def test_fill_changes_no_observed_cell(tmp_path, file_format, seed):
    rng = np.random.default_rng([seed, *file_format.encode()])
    write_file(generate_frame(rng), file_format, path := tmp_path / f"y.{file_format}", rng)
    source = read_cells(file_format, path)
    filled = fit_and_fill(path.read_bytes(), rng.choice(["mean", "median"]))
    path.write_bytes(filled.content)
    output, is_missing = read_cells(file_format, path), pd.isna(source)
    assert list(map(repr, output[~is_missing])) == list(map(repr, source[~is_missing]))
    assert not pd.isna(output).any() and not filled.issues
    assert filled.filled_count == is_missing.sum() > 0
