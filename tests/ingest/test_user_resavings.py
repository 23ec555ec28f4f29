"""A table reads the same however a person or a spreadsheet saves it."""

import csv
import io
import re
import unicodedata

import numpy as np
import openpyxl
import pytest

from tests.ingest.support import read_tables, write_bytes

FULL_WIDTH = str.maketrans("0123456789.", "０１２３４５６７８９．")


def make_rows(kind):
    """Return the rows of text, with the header first, and the values that they hold."""
    rng = np.random.default_rng(3)
    values = rng.normal(1500, 300, (24, 2)).round(2)
    values[[2, 7, 11], [0, 1, 1]] = np.nan
    cells = [["" if np.isnan(value) else f"{value:.2f}" for value in row] for row in values]
    header, labels = {
        "wide": (["variety"], [[f"Müller {index}"] for index in range(24)]),
        "field_book": (
            ["site", "rep", "variety"],
            [[site, rep, f"V{j}"] for site in ("Köln", "Lyon") for rep in "12" for j in range(6)],
        ),
        "frame": (
            ["id", "city"],
            [[f"P{j}", city] for j, city in enumerate(rng.choice(["Köln", "São Paulo"], 24))],
        ),
    }[kind]
    rows = [[*left, *right] for left, right in zip(labels, cells, strict=True)]
    return [[*header, "mass", "height"], *rows], values[~np.isnan(values)]


def encode_text(rows, encoding="utf-8", **dialect):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue().encode(encoding)


def encode_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(c) if re.fullmatch(r"[0-9.]+", c) else c or None for c in row])
    return write_bytes(book.save)


def map_cells(rows, convert, pattern=r"\d+\.\d\d"):
    return [[convert(c) if re.fullmatch(pattern, c) else c for c in row] for row in rows]


def format_german(text):
    return f"{float(text):,.2f}".translate(str.maketrans(",.", ".,"))


EDITS = {
    "title": lambda rows: [["Harvest report, north farm, final"], [], *rows],
    "footnote": lambda rows: [*rows, [], ["Source: annual report of the station"]],
    "margin": lambda rows: [[], *(["", *row] for row in rows)],
    "blank_rows": lambda rows: [*rows[:5], [], *rows[5:], [""] * len(rows[0])],
    "empty_column": lambda rows: [[*row, ""] for row in rows],
    "padding": lambda rows: map_cells(rows, " {} ".format, ".+"),
    "na": lambda rows: map_cells(rows, lambda _: "NA", ""),
    "error_cells": lambda rows: map_cells(rows, lambda _: "#N/A", ""),
    "thousands": lambda rows: map_cells(rows, lambda cell: f"{float(cell):,.2f}"),
    "decimal_comma": lambda rows: map_cells(rows, format_german),
    "exponent": lambda rows: map_cells(rows, lambda cell: f"{float(cell):.6E}"),
    "full_width": lambda rows: map_cells(rows, lambda cell: cell.translate(FULL_WIDTH)),
    "decomposed": lambda rows: map_cells(rows, lambda c: unicodedata.normalize("NFD", c), ".+"),
}
ENCODERS = {
    "csv": encode_text,
    "semicolon": lambda rows: encode_text(rows, "utf-8-sig", delimiter=";", lineterminator="\r\n"),
    "unicode_text": lambda rows: encode_text(rows, "utf-16", delimiter="\t"),
    "quoted": lambda rows: encode_text(rows, quoting=csv.QUOTE_ALL, lineterminator="\r"),
    "xlsx": encode_workbook,
}


def summarize_dataset(dataset):
    description, observations = dataset.description, dataset.problem.observations
    ids = [labels.ids for labels in description.sides]
    cells = np.array([*observations.indices, observations.values]).tolist()
    return ids, description.categories, cells


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize(
    ("kind", "shape"), [("wide", (24, 2)), ("field_book", (6, 4)), ("frame", (24, 3))]
)
@pytest.mark.slow
def test_read_resaved_table_is_unchanged(kind, shape, encoder):
    rows, values = make_rows(kind)
    expected = read_tables(encode_text(rows))
    observations = expected.problem.observations
    assert observations.shape == shape
    assert sorted(observations.values[observations.values > 1]) == sorted(values)
    for name, edit in EDITS.items():
        actual = read_tables(ENCODERS[encoder](edit(rows)))
        assert summarize_dataset(actual) == summarize_dataset(expected), name
