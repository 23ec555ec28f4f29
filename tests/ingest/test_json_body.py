"""Read a data set from a JSON request body."""

import json
import tracemalloc

import numpy as np
import pytest

from sidefill import InputError
from sidefill.ingest.json_body import read_json_dataset
from sidefill.ingest.limits import Limits
from sidefill.ingest.sources.json_text import parse_json


def read_text(text):
    return read_json_dataset(parse_json(text, Limits(), advice=""), Limits())[0]


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (b'{"y": [[1, NaN]]}', r"y\[0\]\[1\].*finite"),
        (b'{"y": [[null, 1e999]]}', r"y\[0\]\[1\].*finite"),
        (b'{"y": [[1, 1' + b"0" * 400 + b"]]}", r"y\[0\]\[1\]"),
        (b'{"y": [[1, true]]}', r"y\[0\]\[1\]"),
        (b'{"y": [[1, [2]]]}', r"y\[0\]\[1\]"),
        (b'{"y": [[1, 2], [3]]}', "row 1 has 1 values"),
        (b'{"y": [[1]], "x": [[-Infinity]]}', r"x\[0\]\[0\].*finite"),
        (b'{"y": [[]]}', "empty"),
        (b'{"y": [[1]]', "Invalid JSON"),
        (b"[[1]]", "must be an object"),
    ],
)
def test_read_json_dataset_invalid_body_raises(text, pattern):
    with pytest.raises(InputError, match=pattern):
        read_text(text)


def test_read_json_dataset_memory_is_proportional_to_text():
    y = np.full((1000, 1000), None)
    y[::5, ::4] = 3
    text = json.dumps({"y": y.tolist()}).encode()
    tracemalloc.start()
    dataset = read_text(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(dataset.problem.observations) == 50_000 and peak < 6 * len(text)
