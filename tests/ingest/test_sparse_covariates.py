"""Sparse covariate matrices."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from sidefill.errors import InputError
from sidefill.ingest.limits import Limits
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization import archive
from sidefill.serialization.dataset_codec import load_dataset
from tests.ingest.support import (
    encode_new_rows,
    get_notes,
    is_close,
    make_ids,
    make_response,
    read_columns,
    read_tables,
    reload_dataset,
    serialize_dataset,
)
from tests.support.issues import raises_code

N, P = 6000, 2000
FEATURES = sparse.random_array((N, P), density=0.004, rng=0, format="csr")
Y = make_response(N).to_numpy()


def save_matrix(write, matrix=FEATURES):
    write(buffer := io.BytesIO(), matrix)
    return io.BytesIO(buffer.getvalue())


@pytest.fixture(scope="module")
def dataset():
    return read_tables(Y, FEATURES)


@pytest.mark.parametrize("write", [sparse.save_npz, scipy_io.mmwrite])
@pytest.mark.slow
def test_sparse_file_stays_sparse_and_is_limited_by_entries(write):
    file = save_matrix(write)
    tracemalloc.start()
    actual = reload_dataset(
        read_dataset(Y, file, None, ReadOptions(), Limits(cells=100_000))
    ).problem.x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(actual, sparse.csr_array) and not (actual != FEATURES).nnz
    assert peak < 2 * N * P


@pytest.mark.parametrize("z", [FEATURES, FEATURES.T.tocsc()])
def test_sparse_z_accepts_either_orientation(z):
    assert not (read_tables(Y.T, None, z).problem.z != FEATURES).nnz


@pytest.mark.slow
def test_sparse_frame_joins_by_id():
    frame = pd.DataFrame.sparse.from_spmatrix((FEATURES > 0).astype(int), make_ids(N))
    actual = read_tables(make_response(["new", *make_ids(N)[::-1]]), frame).problem.x
    assert np.isnan(actual[[0]].data).all() and actual[[0]].nnz
    assert not (actual[1:] != (FEATURES > 0)[::-1]).nnz


def test_missing_value_in_dropped_column_marks_row():
    missing = sparse.coo_array(([np.nan], ([3], [0])), (N, 1))
    actual = reload_dataset(read_tables(Y, sparse.hstack([FEATURES, missing])))
    assert actual.problem.x.shape == (N, P)
    assert np.flatnonzero(np.isnan(actual.problem.x.sum(axis=1))).tolist() == [3]
    assert "'3'" in get_notes(actual, "missing_covariates")
    assert "'x2001'" in get_notes(actual, "covariate_coding")


@pytest.mark.parametrize("count", [1, 100])
def test_new_row_lists_only_nonzero_covariates(dataset, count):
    matrix, _ = encode_new_rows(dataset, **{id_: {"x2": 1, "x7": 0.5} for id_ in make_ids(count)})
    expected = np.zeros((count, P))
    expected[:, [1, 6]] = 1, 0.5
    assert is_close(sparse.csr_array(matrix).toarray(), expected)
    with raises_code("invalid_argument", "unknown: 'x0'"):
        encode_new_rows(dataset, a={"x0": 1})


def test_small_sparse_matrix_is_dense_and_accepts_sparse_new_rows():
    small = read_tables(Y[:3], sparse.eye_array(3))
    assert is_close(small.problem.x, np.eye(3)) and is_close(
        encode_new_rows(small, a={"x2": 1})[0], [[0, 1, 0]]
    )


@pytest.mark.slow
def test_many_indicators_are_sparse():
    tags = [f"t{row % P}|t{(row + 1) % P}" if row % 7 else "t0" for row in range(N)]
    actual = reload_dataset(read_columns({"h": [None, *range(1, N)], "tags": [None, *tags[1:]]}))
    row, names = actual.problem.x[[5]], actual.summarize_shape().x_names
    assert [names[column] for column in row.indices] == ["h", "tags=t5", "tags=t6"]
    assert row.data.tolist() == [5, 1, 1] and np.isnan(actual.problem.x[[0]].sum())


@pytest.mark.parametrize(
    ("part", "index", "value"),
    [("data", 0, np.inf), ("indices", -1, P), ("indices", 0, P - 1), ("indptr", 1, 9999)],
)
def test_load_dataset_corrupt_sparse_array_raises(dataset, part, index, value):
    meta, arrays = archive.read(serialize_dataset(dataset), "dataset")
    arrays[f"x/{part}"] = arrays[f"x/{part}"].copy()
    arrays[f"x/{part}"][index] = value
    archive.write(buffer := io.BytesIO(), "dataset", meta, arrays)
    with pytest.raises(InputError, match=f"x/{part} array is missing or damaged"):
        load_dataset(buffer.getvalue())


def test_corrupt_npz_raises():
    broken = sparse.eye_array(3, format="csr")
    broken.indices[0] = 70
    with raises_code("invalid_file", "npz"):
        read_tables(Y[:3], save_matrix(sparse.save_npz, broken))
