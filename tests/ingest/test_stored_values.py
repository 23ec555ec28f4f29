"""Censoring, levels and weights in a stored data set."""

import numpy as np
import pytest

from sidefill.errors import InputError
from sidefill.schemas.datasets import DatasetShape
from sidefill.serialization import archive
from sidefill.serialization.dataset_codec import load_dataset
from tests.ingest.support import (
    LEVELS,
    format_values,
    read_inline,
    reload_dataset,
    serialize_dataset,
    write_bytes,
)


def serialize_example():
    y = "r,c,y,w/a,u,<2,1/a,v,mid,3/b,v,low,4"
    return serialize_dataset(read_inline(y, levels=LEVELS, y_weights="w"))


def test_stored_dataset_keeps_censoring_levels_and_weights():
    dataset = load_dataset(serialize_example())
    assert format_values(dataset) == "<2 1 0"
    assert dataset.problem.observations.censored.dtype == np.int8
    assert dataset.problem.observations.weights.tolist() == [1, 3, 4]
    assert dataset.problem.is_ordinal.tolist() == [False, True]
    assert serialize_dataset(dataset) == serialize_example()


def test_numeric_dataset_stores_no_optional_arrays():
    dataset = reload_dataset(read_inline("id,u/a,1"))
    observations = dataset.problem.observations
    assert (observations.weights, observations.censored, dataset.problem.is_ordinal) == (
        None,
        None,
        None,
    )
    old = dataset.summarize_shape().model_dump(exclude={"n_censored", "weighted"})
    assert DatasetShape.model_validate(old) == dataset.summarize_shape()


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("weights", [1.0, 0, 1]),
        ("weights", [1.0, np.nan, 1]),
        ("weights", [1.0, 1]),
        ("censored", [0, 3, 0]),
        ("censored", [0.0, 1, 0]),
        ("graded", [True]),
        ("graded", [0, 1]),
    ],
)
def test_load_dataset_corrupt_array_raises(name, array):
    meta, arrays = archive.read(serialize_example(), "dataset")
    damaged = write_bytes(
        lambda file: archive.write(file, "dataset", meta, arrays | {name: np.array(array)})
    )
    with pytest.raises(InputError, match=f"{name} array"):
        load_dataset(damaged)
