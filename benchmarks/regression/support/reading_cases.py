"""Read an input through the public API, and describe the stored data set or the refusal.

An input has `tables` (Y, X and Z) with `reading` options, or `paths`, or a `json` request body.
With `base`, a stored data set, it is appended to that.
"""

import io
from collections.abc import Mapping
from typing import Any

import httpx
import numpy as np
from scipy import sparse

import sidefill
from benchmarks.regression.support.digests import read_archive
from benchmarks.regression.support.reading_inputs import decode_input
from benchmarks.regression.support.reading_service import get_service

DATASET_MEDIA_TYPE = "application/vnd.sidefill.dataset"
SCHEMA_KEYS = ("reading", "rows", "columns", "levels", "categories", "percentages", "context")
# The last digits of a derived value may depend on the order of operations.
SIGNIFICANT_DIGITS = 12


class InterceptedUploadError(Exception):
    """Stops the client. Its argument is the data set that the client was about to upload."""


def intercept_upload(request: httpx.Request) -> httpx.Response:
    raise InterceptedUploadError(request.read())


def read_tables(tables: list[Any], reading: Mapping[str, Any]) -> bytes:
    with sidefill.Client(transport=httpx.MockTransport(intercept_upload)) as client:
        try:
            client.submit(*tables, reading=reading)
        except InterceptedUploadError as upload:
            return upload.args[0]
    raise AssertionError("Client.submit uploaded no data set.")


def post_dataset(path: str, content: bytes, media_type: str) -> str:
    response = get_service().http.post(path, content=content, headers={"Content-Type": media_type})
    return response.raise_for_status().json()["id"]


def read_input(case: Mapping[str, Any]) -> bytes:
    """Return the stored form of the data set."""
    tables = case.get("paths") or decode_input(case.get("tables"))
    if "base" not in case and tables:
        return read_tables(tables, case["reading"])
    service, path = get_service(), "/v1/datasets"
    if "base" in case:
        base_id = post_dataset(path, decode_input(case["base"]), DATASET_MEDIA_TYPE)
        path = f"/v1/datasets/{base_id}/observations"
    if tables:
        with sidefill.Client(service.url) as client:
            dataset_id = client.add_observations(base_id, *tables, reading=case["reading"]).id
    else:
        dataset_id = post_dataset(path, decode_input(case["json"]), "application/json")
    return service.read_stored_dataset(dataset_id)


def normalize_value(value: Any) -> Any:
    """Round floats, turn NaN into None, and drop the empty entries of mappings."""
    match value:
        case float():
            return None if np.isnan(value) else float(f"{value:.{SIGNIFICANT_DIGITS}g}")
        case list() | tuple():
            return [normalize_value(item) for item in value]
        case dict():
            entries = {key: normalize_value(item) for key, item in value.items()}
            return {key: item for key, item in entries.items() if item not in (None, [], {})}
    return value


def list_records(arrays: Mapping[str, np.ndarray], prefix: str, schema: Mapping) -> list[dict]:
    """Return a record for each observation, with ids in place of indices."""
    if f"{prefix}rows" not in arrays:
        return []
    fields = {
        name: [schema[f"{name}s"]["ids"][index] for index in arrays[f"{prefix}{name}s"]]
        for name in ("row", "column")
    }
    for name in ("values", "censored", "weights", "context"):
        if prefix + name in arrays:
            fields[name] = arrays[prefix + name].tolist()
    return [dict(zip(fields, record, strict=True)) for record in zip(*fields.values(), strict=True)]


def list_covariates(arrays: Mapping[str, np.ndarray], name: str, ids: list[str]) -> list[list]:
    """Return each id's covariates, or for a sparse matrix its pairs of index and value."""
    if f"{name}/data" in arrays:
        parts = tuple(arrays[f"{name}/{part}"] for part in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(parts).tolil()
        rows = [list(zip(*row, strict=True)) for row in zip(matrix.rows, matrix.data, strict=True)]
    elif name in arrays:
        rows = arrays[name].tolist()
    else:
        return []
    return [[row_id, *row] for row_id, row in zip(ids, rows, strict=True)]


def describe_dataset(content: bytes) -> dict[str, Any]:
    metadata, arrays = read_archive(io.BytesIO(content))
    schema = {key: metadata.get(key) for key in SCHEMA_KEYS}
    ordinal_indices = np.flatnonzero(arrays.get("graded", []))
    return schema | {
        "ordinal_columns": [schema["columns"]["ids"][index] for index in ordinal_indices],
        "caution_count": len(metadata["cautions"]),
        "observations": list_records(arrays, "", schema),
        "unobserved_records": list_records(arrays, "blanks/", schema),
        "x": list_covariates(arrays, "x", schema["rows"]["ids"]),
        "z": list_covariates(arrays, "z", schema["columns"]["ids"]),
    }


def run_case(case: Mapping[str, Any]) -> dict[str, Any]:
    try:
        outcome = describe_dataset(read_input(case))
    except sidefill.InputError as error:
        outcome = {"error": type(error).__name__, "answers": list(error.answers)}
    except httpx.HTTPStatusError as error:
        answers = error.response.json().get("answers")
        outcome = {"error": f"HTTP {error.response.status_code}", "answers": answers}
    return normalize_value(outcome)
