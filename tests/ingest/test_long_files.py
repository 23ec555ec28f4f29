"""Parsing in batches and inferring roles on a sample give the data set of a single pass."""

import numpy as np
import pandas as pd
import pytest

from sidefill.errors import InputError
from sidefill.ingest.inference import profile
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.sources import delimited


def build_triplets():
    rng = np.random.default_rng(0)
    items, users = np.divmod(np.sort(rng.choice(4000, 2000, replace=False)), 200)
    values = np.where(rng.random(2000) < 0.5, rng.normal(size=2000), 1.5)
    return pd.DataFrame({"user": [f"u{user}" for user in users], "item": items, "value": values})


def assert_equal_datasets(actual, expected):
    np.testing.assert_equal(vars(actual.problem.observations), vars(expected.problem.observations))
    assert actual.description == expected.description


@pytest.mark.parametrize("id_", ["u7", 'a "b", c', "two\nlines" * 200])
def test_read_dataset_batch_size_invariance(monkeypatch, id_):
    content = b"A title\n\n" + build_triplets().replace("u7", id_).to_csv(index=False).encode()
    expected = read_dataset(content)
    monkeypatch.setattr(delimited, "_BATCH_CHARACTERS", 1000)
    assert_equal_datasets(read_dataset(content), expected)


def test_read_dataset_later_batch_error_has_line_number(monkeypatch):
    lines = build_triplets().to_csv(index=False).splitlines()
    lines[1500] = "u1,2"
    monkeypatch.setattr(delimited, "_BATCH_CHARACTERS", 1000)
    with pytest.raises(InputError, match="line 1501 has 2 fields"):
        read_dataset("\n".join(lines).encode())


@pytest.mark.parametrize("has_index", [False, True])
def test_read_dataset_sampled_roles_match_full_inference(monkeypatch, has_index):
    content = build_triplets().to_csv(index=has_index).encode()
    expected = read_dataset(content)
    monkeypatch.setattr(profile, "_RUN_LENGTH", 10)
    assert_equal_datasets(read_dataset(content), expected)
