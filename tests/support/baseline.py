"""A seeded job that runs long enough to interrupt, and its result without interruption."""

from functools import cache

import numpy as np

import sidefill
from harness.jobs import expect_json, get_matrices, make_dataset_body

DATASET = make_dataset_body()
LONG = {"model": "bilinear", "draws": 2500, "seed": 1}


@cache
def compute_baseline(draws):
    tables = (np.array(DATASET[name], float) for name in "yxz")
    return sidefill.fit(*tables, **LONG | {"draws": draws}).fitted().upper


def assert_matches_baseline(http, job, attempts):
    info = expect_json(http.get(job))
    assert (info["status"], info["attempts"]) == ("succeeded", attempts)
    expected = compute_baseline(info["options"]["draws"])
    assert np.array_equal(get_matrices(http, f"{job}/fitted")["upper"], expected)
