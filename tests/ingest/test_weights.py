"""Weights on the values of a long Y."""

import pandas as pd
import pytest
from scipy import sparse

from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import encode_formats, format_dataset, get_notes, read_inline, read_json
from tests.support.issues import raises_code


def test_sparse_matrix_with_weights_raises():
    with raises_code("conflicting_options", "y_weights"):
        read_dataset(sparse.eye_array(2), options=ReadOptions(y_weights="w"))


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("r,c,y,w/b,u,3,2/a,v,2,0.5/a,u,1,4/b,v,,", {}),
        ("W;r;c;y/2;b;u;3/0,5;a;v;2/4;a;u;1", {}),
        (",r,c,y,w/0,2,1,3,2/1,1,2,2,0.5/2,1,1,1,4", {"y_columns": ["r", "c", "y"]}),
        ("r,c,y,w/2,1,3,2/1,2,2,0.5/1,1,1,4", {}),
        ("c,n,w,y,r/u,9,2,3,b/v,9,.5,2,a/u,9,4,1,a", {"y_columns": ["r", "c", "y"]}),
    ],
)
def test_weights_align_with_values(y, options):
    dataset = read_inline(y, y_weights="w", **options)
    assert dataset.problem.observations.values.tolist() == [3, 1, 2]
    assert dataset.problem.observations.weights.tolist() == [2, 4, 0.5]
    assert dataset.summarize_shape().weighted


def test_zero_weight_drops_observation_in_every_format():
    long = pd.DataFrame({"r": list("aab"), "c": list("uvu"), "y": [1.5, 2, 3], "w": [4, 0, 0.5]})
    fields = dict(
        zip(["rows", "columns", "values", "weights"], long.to_dict("list").values(), strict=True)
    )
    sources = [*encode_formats(long), long.set_index(["r", "c"])]
    datasets = [read_dataset(y, options=ReadOptions(y_weights="w")) for y in sources]
    for dataset in [*datasets, read_json(y=fields)]:
        assert format_dataset(dataset) == "a b | u v | 1.5 3"
        assert dataset.problem.observations.weights.tolist() == [4, 0.5]
        assert "1 observations" in get_notes(dataset, "weights")
    assert datasets[0].description.reading["roles"] == {
        "r": "row",
        "c": "column",
        "y": "value",
        "w": "weight",
    }


@pytest.mark.parametrize("name", ["se", "yield_SE", "Std. Error", "sd", "variance", "yieldSd"])
def test_weights_named_like_standard_error_get_note(name):
    assert name in get_notes(read_inline(f"r,c,y,{name}/a,u,1,2", y_weights=name), "weights")


@pytest.mark.parametrize("name", ["weight", "inv_var", "seeds", "n"])
def test_other_weight_names_get_no_note(name):
    assert not get_notes(read_inline(f"r,c,y,{name}/a,u,1,2", y_weights=name), "weights")


@pytest.mark.parametrize(
    ("y", "options", "code", "pattern"),
    [
        ("r,c,y,w/a,u,1,1/a,v,2,-1", {"y_weights": "w"}, "invalid_cell", "row 2.*'w'.*'-1'"),
        ("r,c,y,w/a,u,1,1/a,v,2,", {"y_weights": "w"}, "invalid_cell", "row 2.*'w'.*''"),
        ("r,c,y,w/a,u,1,1/a,v,2,yes", {"y_weights": "w"}, "invalid_cell", "row 2.*'w'.*'yes'"),
        ("r,c,y,w/a,u,1,1/a,v,2,<2", {"y_weights": "w"}, "invalid_cell", "row 2.*'w'.*'<2'"),
        ("r,c,y,w/a,u,1,0/a,v,2,0", {"y_weights": "w"}, "empty_table", "weight"),
        ("r,c,y,w/a,u,1,1", {"y_weights": "se"}, "unknown_name", "y_weights.*'se'"),
        (
            "r,c,y/a,u,1",
            {"y_weights": "y", "y_columns": ["r", "c", "y"]},
            "conflicting_options",
            "y_weights",
        ),
        ("id,u,v,w/a,1,2,3/b,4,5,6", {"y_weights": "w"}, "conflicting_options", "long"),
        ("id,u,v,w/a,yes,2,3/b,no,5,6/c,no,1,1", {"y_weights": "w"}, "conflicting_options", "long"),
        ("id,t,u,v,w/a,1,1,2,3/b,4,4,5,6", {"y_weights": "w"}, "conflicting_options", "long"),
        ("r,c,y,w/a,u,1,1", {"y_weights": "w", "y_layout": "wide"}, "conflicting_options", "long"),
    ],
)
def test_invalid_weights_raise(y, options, code, pattern):
    with raises_code(code, pattern):
        read_inline(y, **options)
