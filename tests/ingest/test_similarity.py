"""Square tables of similarities and distances."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from tests.ingest.support import (
    encode_csv,
    encode_new_rows,
    get_notes,
    is_close,
    list_answers,
    make_ids,
    make_response,
    read_json,
    read_tables,
    reload_dataset,
)
from tests.support.issues import raises_code

N = 12
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(N, 3))
DISTANCES = cdist(POINTS, POINTS)
KERNEL = np.exp(-(DISTANCES**2) / 8)
NOISE = RNG.normal(size=(N, N))
UPPER = ~np.tri(N, dtype=bool)


def label_matrix(matrix, labels=None):
    return pd.DataFrame(matrix, labels or make_ids(N), labels or make_ids(N))


def get_similarities(dataset, axis_name="rows"):
    """Return the stored matrix, with its columns in the order of its rows."""
    dataset = reload_dataset(dataset)
    anchors = getattr(dataset.description, axis_name).anchors
    matrix = dataset.problem.x if axis_name == "rows" else dataset.problem.z
    assert np.array_equal(matrix[anchors], matrix[anchors].T)
    return matrix[:, np.argsort(anchors)]


def encode_ragged_triangle():
    rows = (",".join([id_, *map(str, KERNEL[i, : i + 1])]) for i, id_ in enumerate(make_ids(N)))
    return io.StringIO("\n".join([",".join(["id", *make_ids(N)]), *rows]))


VARIANTS = {
    "shuffled": lambda: encode_csv(label_matrix(KERNEL).iloc[::-1, RNG.permutation(N)]),
    "in capitals": lambda: label_matrix(KERNEL, [id_.upper() for id_ in make_ids(N)]),
    "respelled by R": lambda: label_matrix(KERNEL).rename(columns=lambda id_: f"g.{id_[1:]}"),
    "no header": lambda: encode_csv(label_matrix(KERNEL), header=False, sep="\t"),
    "no row names": lambda: encode_csv(label_matrix(KERNEL), index=False),
    "lower triangle": lambda: encode_csv(label_matrix(np.where(UPPER, np.nan, KERNEL))),
    "upper triangle": lambda: label_matrix(np.triu(KERNEL)),
    "ragged triangle": encode_ragged_triangle,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_similarity_matrix_is_detected_on_either_axis(variant):
    dataset = read_tables(make_response(N), VARIANTS[variant]())
    assert is_close(get_similarities(dataset), KERNEL) and get_notes(dataset, "similarity")
    assert is_close(
        get_similarities(read_tables(make_response(N).T, None, VARIANTS[variant]()), "columns"),
        KERNEL,
    )


def test_similarity_matrix_allows_extra_and_missing_ids():
    dataset = read_tables(make_response(["new", *make_ids(N - 2)]), label_matrix(KERNEL))
    assert dataset.description.rows.anchors.tolist() == list(range(1, N + 1))
    assert is_close(get_similarities(dataset), np.vstack([np.full(N, np.nan), KERNEL]))


def test_nearly_square_table_gets_note():
    dataset = read_tables(make_response(N), label_matrix(KERNEL).iloc[:, 1:])
    assert dataset.description.rows.anchors is None and "12 rows and 11 columns" in get_notes(
        dataset, "similarity"
    )


def test_similarity_option_overrides_inference():
    y = make_response(N).to_numpy()
    assert (
        read_tables(
            make_response(N), label_matrix(KERNEL), similarity=False
        ).description.rows.anchors
        is None
    )
    inferred = read_tables(y, KERNEL)
    assert inferred.description.rows.anchors is None and "x.similarity=true" in list_answers(
        inferred
    )
    assert is_close(
        get_similarities(read_tables(y, KERNEL, np.array([[1.0, 2]]), similarity=True)), KERNEL
    )
    unlabeled = encode_csv(label_matrix(KERNEL), header=False, index=False)
    assert is_close(
        get_similarities(read_tables(y.T, None, unlabeled, z={"similarity": True}), "columns"),
        KERNEL,
    )
    with raises_code("invalid_similarity", "12 rows and 3 columns"):
        read_tables(y, POINTS, similarity=True)


@pytest.mark.parametrize("matrix", [NOISE, np.tri(N), NOISE + 9 * np.eye(N)])
def test_default_labels_do_not_imply_similarity(matrix):
    dataset = read_tables(make_response(list(range(N))), encode_csv(pd.DataFrame(matrix)))
    assert dataset.description.rows.anchors is None and is_close(dataset.problem.x, matrix)


@pytest.mark.parametrize(
    ("matrix", "note"),
    [
        (KERNEL + 0.01 * NOISE * UPPER, "asymmetric"),
        (KERNEL - 0.05 * np.eye(N), "indefinite"),
    ],
)
def test_slightly_invalid_matrix_is_repaired(matrix, note):
    dataset = read_tables(make_response(N), label_matrix(matrix))
    assert note in get_notes(dataset, "similarity") and is_close(
        get_similarities(dataset), (matrix + matrix.T) / 2
    )
    assert note not in get_notes(
        read_tables(make_response(N), label_matrix(POINTS @ POINTS.T)), "similarity"
    )


@pytest.mark.parametrize(
    ("matrix", "pattern"),
    [
        (np.where(UPPER, KERNEL / 5, KERNEL), "symmetric"),
        (
            np.where(np.eye(N, k=9), np.nan, KERNEL),
            "3 .*'g0'.*'g9'",
        ),
        (np.where(np.eye(N), 1, np.sign(NOISE + NOISE.T)), "semidefinite"),
        (np.where(np.eye(N, k=11), "x", KERNEL.astype(object)), "'g11'"),
    ],
)
def test_invalid_matrix_raises(matrix, pattern):
    with raises_code("invalid_similarity", pattern) as raised:
        read_tables(make_response(N), label_matrix(matrix))
    assert raised.value.answers == ["x.similarity=false"]


@pytest.mark.parametrize(
    "matrix", [NOISE, np.eye(N, k=1) + np.eye(N, k=-1), np.tri(N)], ids=["flows", "ties", "steps"]
)
def test_non_similarity_matrix_stays_covariates(matrix):
    dataset = read_tables(make_response(N), label_matrix(matrix))
    assert dataset.description.rows.anchors is None and is_close(dataset.problem.x, matrix)
    assert get_notes(dataset, "similarity")
    with raises_code("invalid_similarity"):
        read_tables(make_response(N), label_matrix(matrix), similarity=True)


@pytest.mark.parametrize(("metric", "power"), [("euclidean", 2), ("cityblock", 1)])
def test_distances_become_similarities_in_new_rows(metric, power):
    distances = cdist(POINTS, POINTS, metric)
    dataset = read_tables(make_response(N), label_matrix(distances))
    expected = np.exp(-((distances / (power * np.median(distances[UPPER]))) ** power))
    assert is_close(get_similarities(dataset), expected) and "distances" in get_notes(
        dataset, "similarity"
    )
    assert is_close(encode_new_rows(dataset, a=distances[3].tolist())[0], expected[[3]])
    with raises_code("invalid_cell", "distance"):
        encode_new_rows(dataset, a=[-1.0] * N)


def test_new_rows_accept_slice_of_larger_matrix():
    dataset = read_tables(make_response(9), label_matrix(KERNEL).iloc[:9, :9])
    rows = label_matrix(KERNEL).iloc[9:11, ::-1].to_dict("index")
    matrix, messages = encode_new_rows(dataset, **rows)
    assert is_close(matrix, KERNEL[9:11, :9]) and messages["similarity"].endswith(": 'g11'.")
    with raises_code("invalid_argument", "missing: 'g0'"):
        encode_new_rows(dataset, **label_matrix(KERNEL).iloc[9:, 1:].to_dict("index"))


def test_json_names_imply_similarity():
    body = {"y": make_response(N).to_numpy().tolist(), "x": KERNEL[:, ::-1].tolist()}
    body |= {"row_ids": make_ids(N), "x_names": make_ids(N)[::-1]}
    assert is_close(get_similarities(read_json(**body)), KERNEL)


@pytest.mark.parametrize("first", [0, 1, 775])
def test_similarity_ids_may_be_integers(first):
    labels = list(range(first, first + N))
    dataset = read_tables(
        encode_csv(make_response(labels)), encode_csv(label_matrix(KERNEL, labels))
    )
    assert is_close(get_similarities(dataset), KERNEL)


def test_real_drug_and_protein_similarities(real_data):
    dataset = read_tables(*(real_data / "yamanishi_gpcr" / f"{name}.csv" for name in "yxz"))
    assert get_similarities(dataset).shape == (223, 223)
    assert get_similarities(dataset, "columns").shape == (95, 95)
    assert "asymmetric" in get_notes(dataset, "similarity")
