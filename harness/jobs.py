"""Functions that call the HTTP API. A job is identified by its path."""

import json
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
KEYS = {"ada": "ada-7f3c9e1b5d", "bea": "bea-2a8d4f6c0e"}
ENDLESS = {"model": "bilinear", "draws": 50_000_000}  # The job runs until it is cancelled.
QUICK = {"model": "bilinear", "draws": 20}


def load_reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def to_json_rows(matrix):
    return np.where(np.isnan(matrix), None, matrix).tolist()


def make_dataset_body(seed=0, n=24, q=8):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(n, 3)), rng.normal(size=(2, q))
    y = 5 + x @ rng.normal(size=(3, 2)) @ z + 0.3 * rng.normal(size=(n, q))
    y[rng.random(y.shape) < 0.25] = np.nan
    return {"y": to_json_rows(y), "x": x.tolist(), "z": z.tolist()}


def expect_json(response, status=200):
    """Assert the status, and return the body."""
    assert response.status_code == status, response.text
    return response.json()


def expect_problem(response, status):
    """Assert an RFC 9457 response with this status, and return its `detail`."""
    problem = expect_json(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    return problem["detail"]


def expect_field_errors(response):
    """Assert a 422, and return the code of each of its `errors` by pointer."""
    expect_problem(response, 422)
    errors = response.json()["errors"]
    assert all(error["detail"] for error in errors)
    return {error["pointer"]: error["code"] for error in errors}


def get_problem_type(response):
    return response.json()["type"].removeprefix("urn:sidefill:problem:")


def iter_operations(http, job):
    """Yield the method, path template and path of every operation, for this job and its data."""
    info = expect_json(http.get(job))
    for template, methods in expect_json(http.get("/openapi.json"))["paths"].items():
        path = template.format(job_id=info["id"], dataset_id=info["dataset_id"])
        for method in methods:
            yield method, template, path


def upload_dataset(http, dataset):
    return expect_json(http.post("/v1/datasets", json=dataset), 201)["id"]


def submit_job(http, dataset, **options):
    dataset_id = upload_dataset(http, dataset)
    response = http.post("/v1/jobs", json={"dataset_id": dataset_id, "options": options})
    expect_json(response, 202)
    return response.headers["location"]


def submit_files(http, directory, **options):
    files = {path.stem: path.read_bytes() for path in Path(directory).glob("[xyz].*")}
    response = http.post("/v1/jobs", files=files, data={"options": json.dumps(options)})
    expect_json(response, 202)
    return response.headers["location"]


def wait_for_job(http, job):
    return expect_json(http.get(job, params={"wait": 110}))


def wait_for_success(http, job):
    info = wait_for_job(http, job)
    assert info["status"] == "succeeded", info
    return job


def run_job(http, dataset, **options):
    return wait_for_success(http, submit_job(http, dataset, **options))


def get_matrices(http, path, **params):
    page = expect_json(http.get(path, params=params))
    return {name: np.array(page[name]) for name in ("mean", "sd", "lower", "upper")}


def is_sampling(http, job):
    return expect_json(http.get(job))["progress"]["stage"] in ("warm-up", "sampling")
