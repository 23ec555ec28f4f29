"""Upload, preview, extend and list data sets."""

import json

import numpy as np
import pandas as pd
import pytest

from harness.jobs import (
    expect_field_errors,
    expect_json,
    expect_problem,
    make_dataset_body,
    upload_dataset,
)

CSV = b"id,a,b\nr,1,2\ns,2,\nt,4,4\n"


def get_preview(http, dataset_id):
    return expect_json(http.get(f"/v1/datasets/{dataset_id}/preview"))


def upload_files(http, files, **data):
    return expect_json(http.post("/v1/datasets", files=files, data=data), 201)


@pytest.fixture(scope="module")
def frame():
    """A data frame with a categorical column and one missing value."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(50, 9, (40, 2)).round(2), columns=["mass", "length"])
    frame.insert(0, "id", [f"bird{index}" for index in range(40)])
    frame["colour"] = rng.choice(["red", "green", "blue"], 40)
    frame.loc[3, "mass"] = np.nan
    return frame


def test_suggested_answer_resolves_ambiguity_and_preview_shows_result(http):
    files = {
        "y": b"id;a;b\nr;1.234;<2\ns;2;-\n",
        "x": b"id;soil;sown\nS;clay;2024-03-01\nr;sand;2024-03-05\nt;sand;\n",
    }
    problem = expect_json(http.post("/v1/datasets", files=files), 422)
    assert problem["code"] == "ambiguous_number" and "'1.234'" in problem["question"]
    answer = problem["answers"][1]
    assert answer == {"option": 'y.decimal=","', "reading": {"y": {"decimal": ","}}}
    info = upload_files(http, files, reading=answer["option"])
    for reading in (answer["reading"], info["reading"]):
        assert upload_files(http, files, reading=json.dumps(reading))["reading"] == info["reading"]
    preview = get_preview(http, info["id"])
    assert preview["y"]["rows"] == [[1234, "<2"], [2, None], [None, None]]
    assert preview["y"]["columns"][0] == {
        "name": "a",
        "kind": "whole number",
        "kind_option": None,
        "low": 2,
        "high": 1234,
        "levels": [],
        "n_missing": 1,
    }
    assert preview["x"]["rows"] == [["sand", "2024-03-05"], ["clay", "2024-03-01"], ["sand", None]]
    assert preview["x"]["matching"] == {
        "by": "case",
        "n_matched": 2,
        "n_lacking": 0,
        "n_added": 1,
        "respelled": {"s": "S"},
    }


def test_long_records_with_covariates_match_csv(http):
    cells = [
        ("ada", "north", 5.1),
        ("ada", "south", 6),
        ("bea", "north", 4.2),
        ("cyd", "south", 7.1),
    ]
    tables = {
        "y": pd.DataFrame(cells, columns=["variety", "site", "yield"]),
        "x": pd.DataFrame({"variety": ["cyd", "ada", "bea"], "height": [101.5, 92, 85]}),
        "z": pd.DataFrame({"site": ["north", "south"], "rain": [380.5, 510]}),
    }
    body = {name: table.to_dict("records") for name, table in tables.items()}
    actual = get_preview(http, upload_dataset(http, body))
    files = {name: table.to_csv(index=False).encode() for name, table in tables.items()}
    expected = get_preview(http, upload_files(http, files)["id"])
    assert actual["y"]["rows"] == [[5.1, 6], [4.2, None], [None, 7.1]]
    assert [actual[name] for name in "yxz"] == [expected[name] for name in "yxz"]


def test_wide_records_treat_absent_keys_and_nulls_as_missing(http):
    records = [
        {"id": "r", "a": 1.5, "b": 2.5},
        {"id": "s", "b": 3.5},
        {"id": "t", "a": 4.5, "b": None},
    ]
    table = get_preview(http, upload_dataset(http, records))["y"]
    assert table["row_ids"] == ["r", "s", "t"]
    assert table["rows"] == [[1.5, 2.5], [None, 3.5], [4.5, None]]


def test_records_accept_suggested_reading_option(http):
    values = {"r": 1.5, "s": "x", "t": 4.5}
    records = [{"id": id_, "a": value, "b": 2.5} for id_, value in values.items()]
    answer = expect_json(http.post("/v1/datasets", json=records), 422)["answers"][0]
    dataset_id = upload_dataset(http, {"y": records, "reading": answer["reading"]})
    assert get_preview(http, dataset_id)["y"]["rows"][1] == [None, 2.5]


def test_metadata_is_stored_by_every_upload_route(http):
    metadata = {"order": "A-17", "größe": "☀"}
    form = {"files": {"y": CSV}, "data": {"metadata": json.dumps(metadata)}}
    base = upload_dataset(http, {"y": [[1.5]], "row_ids": ["q"], "column_ids": ["a"]})
    observation = {"rows": "p", "columns": "a", "values": 2, "metadata": metadata}
    for response in (
        http.post("/v1/datasets", json=make_dataset_body() | {"metadata": metadata}),
        http.post("/v1/datasets", **form),
        http.post(f"/v1/datasets/{base}/observations", json=observation),
        http.post(f"/v1/datasets/{base}/observations", **form),
    ):
        assert expect_json(response, 201)["metadata"] == metadata
        assert expect_json(http.get(response.headers["location"])) == response.json()
    assert expect_json(http.get(f"/v1/datasets/{base}"))["metadata"] == {}


@pytest.mark.parametrize(("column", "value"), [("length", 44.4), ("colour", "red")])
def test_second_value_in_frame_with_categories_is_rejected(http, frame, column, value):
    dataset_id = upload_files(http, {"y": frame.to_csv(index=False).encode()})["id"]
    route = f"/v1/datasets/{dataset_id}/observations"
    csv = f"row,column,value\nbird5,{column},{value}\n".encode()
    for response in (
        http.post(route, json={"rows": "bird5", "columns": column, "values": value}),
        http.post(route, files={"y": csv}),
    ):
        assert list(expect_field_errors(response).values()) == ["unsupported_data"]
        assert f"row 'bird5', column '{column}'" in response.json()["detail"]
    expect_json(http.post(route, json={"rows": "bird3", "columns": "mass", "values": 44.4}), 201)


@pytest.mark.parametrize("encoding", ["json", "files"])
def test_observations_are_replayed_after_base_deletion(http, encoding):
    def post_value(value, key=encoding, **params):
        bodies = {
            "json": {"rows": "s", "columns": "b", "values": value},
            "files": {"y": f"row,column,value\ns,b,{value}\n".encode()},
        }
        request = {encoding: bodies[encoding], "headers": {"Idempotency-Key": key}}
        return http.post(f"{base}/observations", params=params, **request)

    base = f"/v1/datasets/{upload_files(http, {'y': CSV})['id']}"
    first = post_value(3)
    assert http.delete(base).status_code == 204
    retry = post_value(3)
    assert expect_json(retry, 201) == expect_json(first, 201)
    assert retry.headers["location"] == first.headers["location"]
    for response in (post_value(4), post_value(3, temporary=True)):
        assert "different request" in expect_problem(response, 422)
    expect_problem(post_value(3, key="unused"), 404)


def test_list_datasets_pages_by_cursor(http):
    ids = [upload_dataset(http, make_dataset_body(seed)) for seed in range(5)]
    first = expect_json(http.get("/v1/datasets", params={"limit": 3}))
    params = {"limit": 2, "cursor": first["next_cursor"]}
    second = expect_json(http.get("/v1/datasets", params=params))
    assert [item["id"] for item in first["items"] + second["items"]] == ids[::-1]
