"""Join X and Z to Y, with missing covariates and unmatched ids."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.ingest.support import (
    encode_new_rows,
    get_notes,
    is_close,
    make_ids,
    make_response,
    read_columns,
    read_tables,
    reload_dataset,
)
from tests.support.issues import raises_code

NAN = np.nan


def test_missing_covariates_are_stored_and_accepted_in_new_rows():
    dataset = read_columns({"soil": ["clay", "loam", None, "clay"], "h": [1, None, 3, 4]})
    assert is_close(
        reload_dataset(dataset).problem.x, [[1, 0, 1], [0, 1, NAN], [NAN, NAN, 3], [1, 0, 4]]
    )
    matrix, messages = encode_new_rows(dataset, a=["peat", 2], b={"soil": "loam", "h": None})
    assert is_close(matrix, [[NAN, NAN, 2], [0, 1, NAN]])
    assert "'peat'" in messages["unknown_level"]


def test_long_y_keeps_unmatched_ids_and_merges_case_variants():
    y = io.StringIO("line,site,y\na,P,1\na,q,2\nb,p,3\nb,r,4\nb,s,5\nb,t,6\n")
    dataset = read_tables(y, None, io.StringIO("site,rain\nw,9\ns,5\np,1\nr,3\n"))
    assert dataset.description.columns.ids == ["P", "q", "r", "s", "t", "w"]
    assert is_close(dataset.problem.z.ravel(), [1, NAN, 3, 5, NAN, 9])
    assert dataset.problem.observations.columns.tolist() == [0, 1, 0, 2, 3, 4]
    assert "'q', 't'" in get_notes(dataset, "unmatched_ids")


@pytest.mark.parametrize(
    ("y_id", "x_id", "is_similar"),
    [
        ("line_12", "12", True),
        ("A1-1", "A11", True),
        ("Claremont", "Clairmont", True),
        ("hybrid11", "hybrid12", False),
        ("Ada", "Bea", False),
    ],
)
def test_similar_unmatched_ids_are_reported_in_pairs(y_id, x_id, is_similar):
    x = pd.DataFrame({"h": [1.5, 2, 3, 4]}, [*make_ids(3), x_id])
    dataset = read_tables(make_response([*make_ids(3), y_id]), x)
    assert is_close(dataset.problem.x.ravel(), [1.5, 2, 3, NAN, 4])
    assert (repr(x_id) in get_notes(dataset, "unmatched_ids")) == is_similar


@pytest.mark.parametrize(
    ("y_id", "x_id"),
    [("B-73", "B.73"), ("007", "7"), ("33-16", "X33.16"), ("Müller", "Muller"), ("12", "12.0")],
)
def test_spelling_variant_matches_with_note(y_id, x_id):
    y, x = (
        make_response([*make_ids(3), y_id]),
        pd.DataFrame({"h": [1.5, 2, 3, 4]}, [*make_ids(3), x_id]),
    )
    dataset = read_tables(y, x)
    assert is_close(dataset.problem.x.ravel(), x["h"]) and f"{y_id!r} to {x_id!r}" in get_notes(
        dataset, "id_matching"
    )
    assert np.isnan(read_tables(y, x, match="case").problem.x[3, 0])


def test_prefix_matches_only_on_one_side():
    x = pd.DataFrame({"h": [4.5, 3, 2, 1]}, ["3", "2", "1", "0"])
    assert is_close(read_tables(make_response(4), x).problem.x.ravel(), [1, 2, 3, 4.5])
    with raises_code("unmatched_ids", r"'g0'.*'e3'"):
        read_tables(make_response(4), x.rename(index="e{}".format))


def test_ambiguous_spelling_raises_with_both_ids():
    x = pd.DataFrame({"h": [1.5, 2, 3, 4, 5]}, [*make_ids(3), "B.73", "B_73"])
    with raises_code("unmatched_ids", r"'B-73'.*'B\.73', 'B_73'"):
        read_tables(make_response([*make_ids(3), "B-73"]), x)


def test_numeric_ids_match_partially():
    x = io.StringIO("code,h\n14,4.5\n11,1.5\n12,2.5\n")
    assert is_close(
        read_tables(make_response([11, 12, 13, 14]), x).problem.x.ravel(), [1.5, 2.5, NAN, 4.5]
    )


def test_mostly_unmatched_ids_raise():
    with raises_code("unmatched_ids", "'g2', 'g3'"):
        read_tables(make_response(4), pd.DataFrame({"h": [1.5, 2]}, make_ids(2)))
