"""SPSS, Stata and SAS files."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.ingest.support import build_frame, read_tables
from tests.support.cases import CASES
from tests.support.issues import raises_code

STATA = CASES / "stata-file-not-read" / "y.dta"
SURVEY = pd.DataFrame(
    {"region": [1.0, 2, 3, 9] * 3, "mood": [3.0, 1, 2, 2] * 3, "hours": [0.0, 7.5, -1, 40] * 3}
)
LABELS = {
    "region": {1: "north", 2: "east", 3: "south", 9: "refused"},
    "mood": {1: "low", 2: "fair", 3: "high"},
    "hours": {0: "none"},
}


def test_stata_file_is_read():
    assert build_frame(read_tables(STATA)).shape == (20, 4)


def test_missing_pyreadstat_raises_with_package_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with raises_code("missing_dependency", "pip install pyreadstat"):
        read_tables(STATA)


@pytest.mark.parametrize("compress", [False, True])
def test_spss_labels_and_missing_codes_are_applied(tmp_path, compress):
    pyreadstat.write_sav(
        SURVEY,
        path := tmp_path / "y",
        compress=compress,
        variable_value_labels=LABELS,
        missing_ranges={"region": [9], "hours": [{"lo": -5, "hi": -1}]},
        variable_measure={"mood": "ordinal"},
    )
    dataset = read_tables(path)
    assert dataset.description.categories == {"region": ["east", "north", "south"]}
    assert dataset.description.levels == {"mood": ["low", "fair", "high"]}
    expected = [[1, 2, 0], [0, 0, 7.5], [2, 1, np.nan], [np.nan, 1, 40]]
    np.testing.assert_array_equal(build_frame(dataset)[:4], expected)


@pytest.mark.parametrize("version", [8, 14])
def test_stata_extended_missing_values_are_missing(tmp_path, version):
    frame = SURVEY.assign(region=pd.Series([1, 2, 3, "a"] * 3, dtype=object))
    labels = {"region": {1: "north", 2: "east", 3: "south", "a": "refused"}}
    options = {"variable_value_labels": labels, "missing_user_values": {"region": ["a"]}}
    pyreadstat.write_dta(frame, path := tmp_path / "y", version=version, **options)
    dataset = read_tables(path)
    assert dataset.description.categories == {"region": ["east", "north", "south"]}
    assert build_frame(dataset).region.isna().sum() == 3


def test_sas_transport_file_is_read(tmp_path):
    pyreadstat.write_xport(SURVEY.assign(sex=list("fm") * 6), path := tmp_path / "y")
    assert build_frame(read_tables(path)).shape == (12, 4)


@pytest.mark.parametrize(
    ("data", "name"),
    [(STATA.read_bytes()[:900], "dta"), (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "sas7bdat")],
    ids=["Stata", "SAS"],
)
def test_corrupt_file_raises_with_format_name(data, name):
    with raises_code("invalid_file", name):
        read_tables(data)
