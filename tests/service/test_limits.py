"""Each limit gives a specific error, in processes whose address space is capped."""

import gzip
import io
import zipfile

import numpy as np
import pytest

from harness.jobs import (
    ENDLESS,
    KEYS,
    expect_json,
    expect_problem,
    is_sampling,
    make_dataset_body,
    run_job,
    submit_job,
    wait_for_job,
)
from harness.processes import wait_until

JSON_HEADERS = {"Content-Type": "application/json"}
MATRIX_MARKET_HEADER = b"%%MatrixMarket matrix coordinate real general\n"


def test_body_limit_applies_with_and_without_content_length(guarded):
    for body in (b" " * 9_000_000, iter([b" " * 1_000_000] * 9)):
        assert "8 MB" in expect_problem(
            guarded.http.post("/v1/datasets", content=body, headers=JSON_HEADERS), 413
        )
    response = guarded.http.post("/v1/jobs", files={"y": b" " * 9_000_000})
    assert "8 MB" in expect_problem(response, 413) and response.headers["x-request-id"]
    assert not list((guarded.data_dir / "scratch").iterdir())


def test_compressed_upload_is_limited_by_unpacked_size(guarded):
    workbook = io.BytesIO()
    with zipfile.ZipFile(workbook, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 60_000_000)
    for content in (gzip.compress(b"1," * 5_000_000) * 500, workbook.getvalue()):
        assert "50 MB" in expect_problem(
            guarded.http.post("/v1/datasets", files={"y": content}), 413
        )


@pytest.mark.parametrize("route", ["/v1/datasets", "/v1/jobs"])
def test_json_depth_limit_ignores_brackets_in_strings(guarded, route):
    assert "nested" in expect_problem(
        guarded.http.post(route, content=b"[" * 100_000, headers=JSON_HEADERS), 422
    )
    expect_json(
        guarded.http.post("/v1/datasets", json={"y": [[1]], "row_ids": ['\\"' + "[" * 99]}), 201
    )


def test_json_size_and_predicted_cells_are_limited(guarded):
    http, body = guarded.http, b'{"y":[[' + b"1," * 3_000_000 + b"1]]}"
    assert "as files" in expect_problem(
        http.post("/v1/datasets", content=body, headers=JSON_HEADERS), 413
    )
    route = f"{run_job(http, make_dataset_body(), model='bilinear', draws=20)}/predictions"
    expect_json(http.post(route, json={"rows": [0] * 1000, "columns": [0] * 1000}))
    too_many = http.post(route, json={"rows": [0] * 1001, "columns": [0] * 1001})
    assert "SIDEFILL_MAX_PREDICTED_CELLS" in expect_problem(too_many, 413)


def build_npy_header():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    return file.getvalue()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"json": {"y": {"rows": [10**12], "columns": [0], "values": [1]}}}, "SIDEFILL_MAX_LINES"),
        ({"json": {"y": {"rows": [4 * 10**6], "columns": [0], "values": [1]}}}, "only 1 entries"),
        (
            {"files": {"y": MATRIX_MARKET_HEADER + b"1000000000 1000000000 1\n1 1 1\n"}},
            "SIDEFILL_MAX_LINES",
        ),
        ({"files": {"y": MATRIX_MARKET_HEADER + b"10 10 4000000000\n1 1 1\n"}}, "more entries"),
        (
            {"files": {"y": b"1.5\n2.5\n", "x": MATRIX_MARKET_HEADER + b"2 4000000 1\n1 1 1\n"}},
            "only 1 entries",
        ),
        ({"json": [{f"k{index}": 1} for index in range(40_000)]}, "SIDEFILL_MAX_TABLE_CELLS"),
        ({"files": {"y": build_npy_header()}}, "damaged"),
        ({"files": {"y": gzip.compress(b"1\n" * 22_000_000, 1)}}, "SIDEFILL_MAX_TABLE_CELLS"),
    ],
)
def test_small_request_declaring_huge_matrix_is_rejected(guarded, arguments, expected):
    assert expected in expect_problem(guarded.http.post("/v1/datasets", **arguments), 422)


def test_job_exceeding_memory_limit_is_rejected(guarded):
    diagonal = "".join(f"r{i},c{i},{i % 7}.5\n" for i in [0, *range(30_000)])
    before = expect_json(guarded.http.get("/v1/datasets"))
    response = guarded.http.post(
        "/v1/jobs", files={"y": diagonal}, data={"options": '{"model": "bilinear"}'}
    )
    assert "MB of memory" in expect_problem(response, 422)
    assert expect_json(guarded.http.get("/v1/datasets")) == before


def test_queued_jobs_are_limited_per_key_and_run_time_per_job(guarded):
    http = guarded.http
    running = submit_job(http, make_dataset_body(), **ENDLESS)
    wait_until(lambda: is_sampling(http, running))
    queued = [submit_job(http, make_dataset_body(), model="bilinear", draws=20) for _ in range(2)]
    form = {"files": {"y": b"1.5,2\n3,4\n"}}
    response = http.post("/v1/jobs", **form)
    assert "queued" in expect_problem(response, 429) and response.headers["retry-after"]
    expect_json(
        http.post("/v1/jobs", **form, headers={"Authorization": f"Bearer {KEYS['bea']}"}), 202
    )
    assert "8 seconds" in wait_for_job(http, running)["error"]
    assert [wait_for_job(http, job)["status"] for job in queued] == ["succeeded"] * 2
