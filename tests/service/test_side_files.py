"""Genotype files, similarity matrices and sparse covariates, through every interface."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sidefill
from harness.jobs import ROOT, expect_json, expect_problem
from sidefill.client.uploads import encode_dataset
from sidefill.ingest.pipeline import read_dataset
from tests.ingest.support import make_field_book
from tests.support.commands import run_command

MARKERS = ROOT / "tests" / "cases" / "marker-map-columns-become-rows"
OPTIONS = {"chains": 1, "warmup": 10, "draws": 10, "model": "latent", "rank": 2}
Y = b"id,u,v\na,5.1,6\nb,4.2,\nc,4.4,5.2\n"


@pytest.fixture(scope="module")
def sparse_tables():
    """More cells than the service would hold densely."""
    x = sparse.random_array((30_000, 8000), density=0.0005, rng=0, format="csr")
    return np.random.default_rng(0).normal(size=(30_000, 2)), x


def serialize_matrix(write, matrix):
    write(buffer := io.BytesIO(), matrix)
    return buffer.getvalue()


def test_genotype_files_upload_unchanged(http):
    files = {"y": (MARKERS / "y.csv").read_bytes(), "x": (MARKERS / "geno.hmp.txt").read_bytes()}
    info = expect_json(http.post("/v1/datasets", files=files), 201)
    assert (info["n_rows"], len(info["x_names"])) == (80, 25)
    raw = b"FID IID PAT MAT SEX PHENOTYPE s_A\nf v 0 0 1 3.5 2\nf u 0 0 2 -9 0\n"
    assert expect_json(http.post("/v1/datasets", files={"y": Y, "z": raw}), 201)["z_names"] == [
        "s_A"
    ]


def test_similarity_option_resolves_error(http):
    files = {"y": Y, "x": b"id,a,b,c\na,1,.9,.1\nb,.1,1,.5\nc,.8,.5,1\n"}
    assert "x.similarity to false" in expect_problem(http.post("/v1/datasets", files=files), 422)
    reading = {"reading": json.dumps({"x": {"similarity": False}})}
    expect_json(http.post("/v1/datasets", files=files, data=reading), 201)


def test_cli_takes_similarity_option(tmp_path):
    (tmp_path / "y.csv").write_bytes(Y)
    np.save(tmp_path / "x.npy", np.ones((3, 2)))
    arguments = tmp_path / "y.csv", "--x", tmp_path / "x.npy", "--reading", "x.similarity=true"
    assert "--reading x.similarity=false" in run_command("check", *arguments, status=1).output


def test_roles_keep_order_over_http(http):
    files = {"y": make_field_book().to_csv(index=False).encode()}
    reading = "roles.year=column\nroles.loc=column\nroles.yield=value"
    for _ in range(2):  # The second upload uses the reported reading options.
        info = expect_json(http.post("/v1/datasets", files=files, data={"reading": reading}), 201)
        preview = expect_json(http.get(f"/v1/datasets/{info['id']}/preview"))
        assert preview["y"]["columns"][0]["name"] == "2021/north"
        assert preview["roles"]["block"] == "group"
        reading = json.dumps(expect_json(http.get(f"/v1/datasets/{info['id']}"))["reading"])


def test_cli_takes_roles(tmp_path):
    make_field_book().to_csv(tmp_path / "y.csv", index=False)
    output = run_command("check", tmp_path / "y.csv", "--reading", "roles.year=group").output
    assert "column: loc\n" in output and "group: year, block, rep" in output


def test_sparse_covariates_are_within_default_limits(http, sparse_tables):
    files = {
        "y": serialize_matrix(np.save, sparse_tables[0]),
        "x": serialize_matrix(sparse.save_npz, sparse_tables[1]),
    }
    for arguments in ({"files": files}, encode_dataset(read_dataset(*sparse_tables))):
        info = expect_json(http.post("/v1/datasets", **arguments), 201)
        assert (len(info["x_names"]), info["x_entries"]) == (8000, sparse_tables[1].nnz)
        http.delete(f"/v1/datasets/{info['id']}")


def test_sdk_fits_sparse_covariates_and_predicts_new_row(service):
    x = sparse.random_array((300, 40_000), density=0.0003, rng=0, format="csr")
    y = np.random.default_rng(0).normal(size=(300, 3))
    with sidefill.Client(service.url) as client:
        result = client.fit(y, x, **OPTIONS)
    predictions = result.predict(["new"], [0], new_rows={"new": {f"x{x.indices[0] + 1}": 1}})
    assert pd.notna(predictions["mean"]).all()
