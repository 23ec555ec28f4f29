"""A 422 locates every invalid field, and no parameter is ignored."""

import json

import pytest

from harness.jobs import (
    QUICK,
    expect_field_errors,
    expect_json,
    expect_problem,
    iter_operations,
    make_dataset_body,
    run_job,
    upload_dataset,
)

Y = [[1, 2], [3, None], [5, 6]]
CSV = b"id,a,b\nr,1,2\ns,2,\nt,4,4\n"
RECORDS = [{"row": "r", "column": "a", "value": 1.5}]


@pytest.fixture(scope="module")
def dataset_id(http):
    return upload_dataset(http, make_dataset_body())


@pytest.fixture(scope="module")
def job(http):
    return run_job(http, make_dataset_body(), **QUICK)


def make_triplets(rows, columns, values, **fields):
    return {"y": {"rows": rows, "columns": columns, "values": values}} | fields


@pytest.mark.parametrize(
    ("body", "pointer", "expected"),
    [
        ({"y": [[1, 2], [3]]}, "/y", "row 1 has 1 values"),
        ({"y": [[1, 2], [3, float("inf")]]}, "/y/1/1", "y[1][1]"),
        ({"y": [[1, "2"]]}, "/y/0/1", "y[0][1]"),
        ({"y": [[1, 1e200]]}, "/y/0/1", "y[0][1]"),
        (
            {"y": [[1, 2], [3, "x"], [1, 5]]},
            "/y/1/1",
            "y[1][1] is 'x', which is not a number. Send null",
        ),
        ({"y": [[None, None]]}, "", "no observation"),
        ({"y": []}, "/y", "empty"),
        ({"y": Y, "x": [[1], [2]]}, "/x", "for 2, but y has 3 rows"),
        ({"y": Y, "x": [[1], [float("-inf")], [2]]}, "/x/1/0", "x[1][0]"),
        ({"y": Y, "x": [[1, 1], [2, 2], [3, "x"]]}, "/x/2/1", "x[2][1]"),
        ({"y": Y, "z": [[1, 2, 3], [4, 5, 6]]}, "/z", "for 3, but y has 2 columns"),
        ({"y": Y, "z": [[1, 1e200]]}, "/z/0/1", "z[0][1]"),
        ({"y": Y, "row_ids": ["a", "b"]}, "/row_ids", "row_ids has 2"),
        ({"y": Y, "row_ids": ["a", "b", "a"]}, "/row_ids", "'a'"),
        ({"y": Y, "x_names": ["a"]}, "/x_names", "x_names has 1"),
        ({"y": Y, "a/b": 1}, "/a~1b", "Unknown field"),
        ({"y": Y, "metadata": {"key": 1}}, "/metadata/key", "string"),
        ({"y": Y, "reading": {"missing": ["x"]}}, "/reading", "does not apply"),
        ({"y": Y, "x": RECORDS}, "/x", "must be a matrix"),
        ({"y": RECORDS, "x": [[1]]}, "/x", "must be a list of records"),
        ({"y": RECORDS, "row_ids": ["r"]}, "/row_ids", "does not apply"),
        ({"y": RECORDS, "reading": {"y": {"decimal": ";"}}}, "/reading/y/decimal", "','"),
        ({"y": RECORDS, "reading": {"y": {"sheet": "a"}}}, "/reading/y/sheet", "only to files"),
        ([*RECORDS, {"value": [1]}], "/1/value", "a finite number"),
        (make_triplets([0, 1], [0], [1, 2]), "/y/columns", "y.columns has 1"),
        (make_triplets([0, -1], [0, 0], [1, 2]), "/y/rows/1", "y.rows[1]"),
        (make_triplets([0, 1, 2], [0, 0, 0], [1, 2, "x"]), "/y/values/2", "'x'"),
        (make_triplets(["b"], [0], [1], row_ids=["a"]), "/y/rows/0", "'b'"),
        (make_triplets([1], [0], [1], row_ids=[1, 2]), "/row_ids", "or positions"),
    ],
)
def test_invalid_json_dataset_is_located(http, body, pointer, expected):
    for route, content, prefix in (
        ("/v1/datasets", body, ""),
        ("/v1/jobs", {"dataset": body}, "/dataset"),
    ):
        headers = {"Content-Type": "application/json"}
        response = http.post(route, content=json.dumps(content), headers=headers)
        assert list(expect_field_errors(response)) == [prefix + pointer]
        assert expected in response.json()["detail"] and "reading option" not in response.text


@pytest.mark.parametrize(
    ("files", "pointer", "expected"),
    [
        ({"y": b"id,a,b\nr,1,2\ns,3\nt,4,5\n"}, "/y", "line 3"),
        ({"y": b"id,a,b\nr,1,2\ns,3,inf\n"}, "/y", "row 's', column 'b'"),
        ({"y": b"id,a,b\nr,1,2\ns,3,4\n", "x": b"id,u\nr,1\nt,2\n"}, "/x", "'s'"),
        ({"x": b"id,u\nr,1\n"}, "/y", "required"),
        ({"y": (None, "y.csv")}, "/y", "@FILE"),
        ({"y": CSV, "w": b""}, "/w", "Unknown field"),
        ({"y": CSV, "options": (None, "")}, "/options", "Unknown field"),
        ({"y": CSV, "metadata": (None, "{")}, "/metadata", "EOF"),
        ({"y": CSV, "reading": b" " * 2**20 + b"ids=false"}, "/reading", "exceeds"),
        ([("y", CSV), ("y", CSV)], "/y", "repeated"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_invalid_form_is_located(http, files, pointer, expected):
    response = http.post("/v1/datasets", files=files)
    assert list(expect_field_errors(response)) == [pointer]
    assert expected in response.json()["detail"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"chainz": 4}, "options.chainz"),
        ({"method": "nuts"}, "'mala'"),
        ({"model": "latent", "method": "mala"}, "method='mala' requires model bilinear"),
        ({"rank": 3, "tau": 1}, "conflicts with tau=1"),
        ({"tuning": "theory", "tau": 1}, "Leave them out"),
        ({"tau": -1}, "options.tau"),
        ({"bounds": [2, 1]}, "low < high"),
        ({"bounds": [0, 1]}, "outside bounds"),
        ({"method": "gibbs", "precondition": False}, "precondition"),
        ({"method": "gibbs", "step_size": 0.1}, "step_size"),
    ],
)
def test_invalid_option_is_named(http, dataset_id, options, expected):
    response = http.post("/v1/jobs", json={"dataset_id": dataset_id, "options": options})
    [pointer] = expect_field_errors(response)
    assert pointer.startswith("/options") and expected in response.json()["detail"]
    assert "reading option" not in response.text  # This request takes none.


def test_json_job_lists_every_error(http, dataset_id):
    body = {
        "dataset": {"y": [[1, True, False], [2, 3, []]], "rows": []},
        "dataset_id": dataset_id,
        "options": {"chains": 0, "sead": 1, "censoring": {"below": "low"}},
        "metadata": {"k" * 41: "value"},
    }
    assert expect_field_errors(http.post("/v1/jobs", json=body)) == {
        "/dataset/y/0/1": "invalid_argument",
        "/dataset/y/0/2": "invalid_argument",
        "/dataset/y/1/2": "invalid_argument",
        "/dataset/rows": "unknown_field",
        "/dataset_id": "conflicting_options",
        "/options/chains": "invalid_argument",
        "/options/sead": "unknown_field",
        "/options/censoring/below": "invalid_argument",
        f"/metadata/{'k' * 41}": "invalid_argument",
    }
    body = {"dataset_id": dataset_id, "webhook": "no URL", "options": {"family": "binary"}}
    assert expect_field_errors(http.post("/v1/jobs", json=body)).keys() == {"/webhook", "/options"}


def test_large_job_body_without_dataset_returns_413(http, dataset_id):
    response = http.post("/v1/jobs", json={"dataset_id": dataset_id, "name": "n" * 2**20})
    assert "no `dataset`" in expect_problem(response, 413)


def test_form_job_lists_every_error(http):
    data = {"options": '{"chains": 0}', "reading": "y.colour=red", "name": "a\nb", "seed": "1"}
    assert expect_field_errors(http.post("/v1/jobs", files={"x": CSV}, data=data)) == {
        "/y": "missing_field",
        "/options/chains": "invalid_argument",
        "/reading/y/colour": "unknown_field",
        "/name": "invalid_argument",
        "/seed": "unknown_field",
    }


def test_query_lists_every_error(http):
    assert expect_field_errors(http.get("/v1/jobs?limit=0&status=done&page=2")) == {
        "/limit": "invalid_argument",
        "/status/0": "invalid_argument",
        "/page": "unknown_field",
    }


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ({"y": [[1, 2], [3, "x"], [1, 5], [2, "w"]]}, ["/y/1/1", "/y/3/1"]),
        ({"y": [[1, 1e200], [-1e200, 2]]}, ["/y/0/1", "/y/1/0"]),
        ({"y": [[1, "2"], ["3", 4]]}, ["/y/0/1", "/y/1/0"]),
        ({"y": Y, "z": [[1e200, 1], [2, 1e200]]}, ["/z/0/0", "/z/1/1"]),
        (make_triplets([-1, 0, -2], [0, 0, 0], [1, 2, 3]), ["/y/rows/0", "/y/rows/2"]),
    ],
)
def test_json_dataset_lists_every_invalid_cell(http, body, expected):
    assert list(expect_field_errors(http.post("/v1/datasets", json=body))) == expected


def test_file_lists_every_invalid_cell_of_column(http):
    y = b"id,a,b\nr,1.5,2\ns,2.5,x\nt,4.5,4\nu,3.5,w\nv,0.5,7\nw,5.5,9\n"
    problem = expect_json(http.post("/v1/datasets", files={"y": y}), 422)
    first, second = problem["errors"]
    assert first["detail"] == problem["detail"] and "row 's', column 'b'" in first["detail"]
    assert second["pointer"] == "/y" and "row 'u', column 'b' holds 'w'" in second["detail"]


@pytest.mark.parametrize("value", [True, 1e200])
def test_error_list_is_capped_at_100(http, value):
    response = http.post("/v1/datasets", json={"y": [[value] * 300] * 300})
    assert list(expect_field_errors(response)) == [f"/y/0/{index}" for index in range(100)]


def test_every_route_rejects_unknown_query_parameter(http, job):
    for method, _, url in iter_operations(http, job):
        response = http.request(method, url, params={"colour": "red"})
        assert expect_field_errors(response)["/colour"] == "unknown_field", (method, url)


def test_repeated_scalar_query_parameter_is_rejected(http, job):
    assert list(expect_field_errors(http.get("/v1/jobs?limit=1&limit=2"))) == ["/limit"]
    assert list(expect_field_errors(http.get(f"{job}/ranking?top=1&top=2"))) == ["/top"]
    expect_json(http.get(f"{job}/ranking?over=0&over=1"))


def test_routes_without_reading_options_suggest_none(http, job, dataset_id):
    new_row = {"rows": ["new"], "columns": ["0"]}
    covariates = {"new_rows": {"new": [1, "tall", 3]}}
    for response in (
        http.post(f"/v1/datasets/{dataset_id}/observations", json=new_row | {"values": ["tall"]}),
        http.post(
            f"/v1/datasets/{dataset_id}/observations", json=new_row | {"values": [1]} | covariates
        ),
        http.post(f"{job}/predictions", json=new_row | covariates),
        http.post(f"{job}/filled", content=b"1,2\n3,4,5\n6,7\n"),
        http.post(f"{job}/filled", content=b'1,"2\n3,4\n5,6"\n7,\x81\n'),
    ):
        assert "reading option" not in expect_problem(response, 422)
        assert "answers" not in response.json()
    markers = {"y": Y, "x": [["AA", "AA"], ["AT", "NN"], ["TT", "AT"]]}
    notes = str(expect_json(http.post("/v1/datasets", json=markers), 201)["notes"])
    assert "markers" in notes and "reading option" not in notes


def test_every_file_option_of_json_dataset_is_listed(http):
    reading = {"sheet": "a", "y": {"sheet": "a", "encoding": "utf-8"}}
    errors = expect_field_errors(http.post("/v1/datasets", json={"y": RECORDS, "reading": reading}))
    assert set(errors) == {"/reading/sheet", "/reading/y/sheet", "/reading/y/encoding"}
