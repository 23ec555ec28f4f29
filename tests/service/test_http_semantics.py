"""HEAD, Allow, Range and problem types."""

import re

import pytest

from harness.jobs import (
    ENDLESS,
    QUICK,
    ROOT,
    expect_json,
    expect_problem,
    get_problem_type,
    make_dataset_body,
    run_job,
    submit_job,
)


@pytest.fixture(scope="module")
def job(http):
    return run_job(http, make_dataset_body(), **QUICK)


def test_head_matches_get_without_body(http, job):
    for path in ("/healthz", "/readyz", "/", job, f"{job}/archive", f"{job}/draws", "/v1/jobs/no"):
        head, get = http.head(path), http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert int(head.headers["content-length"]) == len(get.content)
    active_job = submit_job(http, make_dataset_body(), **ENDLESS)
    assert http.head(f"{active_job}/events").status_code == 200
    expect_json(http.post(f"{active_job}/cancel"))  # This reuses the connection.


def test_allow_header_lists_every_method(http):
    for path, methods in expect_json(http.get("/openapi.json"))["paths"].items():
        response = http.put(path.format(job_id="a", dataset_id="a"))
        expected = {*map(str.upper, methods)} | ({"HEAD"} if "get" in methods else set())
        expect_problem(response, 405)
        assert set(response.headers["allow"].split(", ")) == expected


def test_range_request_is_served_or_rejected(http, job):
    content = http.get(f"{job}/archive").content
    assert http.get(f"{job}/archive", headers={"Range": "bytes=5-9"}).content == content[5:10]
    for path in (f"{job}/archive", "/style.css", "/static-offline-docs/swagger-ui.css"):
        assert "Range" in expect_problem(http.get(path, headers={"Range": "bytes=a"}), 400)
    response = http.get(f"{job}/archive", headers={"Range": f"bytes={len(content)}-"})
    expect_problem(response, 416)
    assert response.headers["content-range"] == f"bytes */{len(content)}"


def test_problems_have_specific_types(http, job):
    active_job = submit_job(http, make_dataset_body(), **ENDLESS)
    dataset_id = expect_json(http.get(active_job))["dataset_id"]
    cases = [
        (404, "no-route", http.get("/v2")),
        (404, "no-job", http.get("/v1/jobs/a/result")),
        (404, "no-job", http.get("/v1/jobs/a/events")),
        (404, "no-dataset", http.get("/v1/datasets/a")),
        (404, "no-dataset", http.post("/v1/jobs", json={"dataset_id": "a"})),
        (409, "not-ended", http.get(f"{active_job}/result")),
        (409, "in-use", http.delete(f"/v1/datasets/{dataset_id}")),
        (409, "ended", http.post(f"{job}/cancel")),
        (415, "wrong-media-type", http.post("/v1/datasets", content=b"a,b")),
        (422, "bad-input", http.post("/v1/datasets", json={"y": [[]]})),
    ]
    expect_json(http.post(f"{active_job}/cancel"))
    cases.append((409, "cancelled", http.get(f"{active_job}/result")))
    for status, problem_type, response in cases:
        assert expect_problem(response, status) and get_problem_type(response) == problem_type


def test_docs_list_every_problem_type():
    directories = [ROOT / "service", ROOT / "sidefill" / "jobs", ROOT / "sidefill" / "storage"]
    source = "".join(path.read_text() for root in directories for path in root.rglob("*.py"))
    pattern = r'problem(?:_type)?="([\w-]+)"|^    \d{3}: "([a-z-]+)",|^    "([a-z-]+)": \((?!")'
    problem_types = list(map("".join, re.findall(pattern, source, re.M)))
    manual = (ROOT / "docs" / "http.md").read_text()
    assert len(problem_types) > 20
    assert [name for name in problem_types if f"`{name}`" not in manual] == []
