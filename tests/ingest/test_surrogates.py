"""A lone surrogate is rejected in a request, and replaced in a table."""

import pandas as pd
import pytest

from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.options import FitOptions
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import reload_dataset
from tests.support.issues import raises_code


@pytest.mark.parametrize(
    ("model", "fields", "pointer"),
    [
        (ReadOptions, r'missing="\ud800"', "/missing/0"),
        (ReadOptions, r'y.sheet="\ud800"', "/y/sheet"),
        (ReadOptions, r'levels=["low", "\udfff"]', "/levels/1"),
        (ReadOptions, {"drop_rows": [0, "\ud800"]}, "/drop_rows/1"),
        (FitOptions, {"bounds": {"\ud800": [0, 1]}}, "/bounds/\ufffd\ufffd\ufffd"),
    ],
)
def test_request_with_lone_surrogate_is_rejected(model, fields, pointer):
    with raises_code("invalid_argument", match="lone surrogate") as raised:
        model.parse_input(fields)
    assert [error.pointer for error in raised.value.errors] == [pointer]


def test_surrogate_pair_and_empty_string_are_accepted():
    assert ReadOptions.parse_input(r'missing=["\ud83c\udf3e", ""]').missing == ["\U0001f33e", ""]


def test_lone_surrogates_in_frame_labels_are_replaced():
    index = pd.Index(["r\udce9", "s", "t"], dtype=object)
    columns = pd.Index(["a\udce9", "b"], dtype=object)
    frame = pd.DataFrame([[1.5, 2], [2, None], [4, 4.5]], index, columns)
    description = reload_dataset(read_dataset(frame)).description
    assert (description.rows.ids[0], description.columns.ids[0]) == ("r?", "a?")
