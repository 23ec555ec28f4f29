"""Results as CSV, read back with pandas and the csv module."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.exports.csv_output import format_records
from sidefill.exports.mice import format_mice_csv
from sidefill.schemas.queries import ImputationsRequest
from tests.support.frames import QUICK, birds


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([[1.0, np.nan], [np.nan, np.nan]]), [["1.0", ""], ["", ""]]),
        (np.array([[np.nan], [2.5]]), [[""], ["2.5"]]),
        (np.array([[np.inf, np.nan], [-np.inf, 0.1]]), [["inf", ""], ["-inf", "0.1"]]),
        (np.array([[3, np.nan], [None, 0.5]], object), [["3", ""], ["", "0.5"]]),
        (np.array([["null", np.nan], ["a,b", 2]], object), [["null", ""], ["a,b", "2"]]),
    ],
)
def test_format_records_writes_empty_field_for_nan(values, expected):
    text = format_records([b"null", b"b"], values).decode()
    assert list(csv.reader(io.StringIO(text))) == [["null", *expected[0]], ["b", *expected[1]]]


def test_mice_csv_has_data_then_each_imputation():
    frame = birds(gaps=0.1)
    result = sidefill.fit(io.BytesIO(frame.to_csv(index=False).encode()), **QUICK)
    text = format_mice_csv(result._fit, ImputationsRequest(count=2), [slice(0, 40), slice(40, 90)])
    long = pd.read_csv(io.BytesIO(text))
    assert long[".imp"].tolist() == np.arange(3).repeat(90).tolist()
    assert long[".id"].tolist() == [*range(90)] * 3
    data, _, last = (group.iloc[:, 2:7].reset_index(drop=True) for _, group in long.groupby(".imp"))
    pd.testing.assert_frame_equal(data, frame.iloc[:, :5])
    assert last.mass.tolist() == pytest.approx(result.imputations(2)[1].mass.tolist())
