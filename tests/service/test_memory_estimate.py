"""A job's memory estimate accounts for the levels of its categorical columns."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import sidefill
from harness.jobs import expect_problem, get_problem_type
from sidefill.core.config import FitConfig
from sidefill.core.models.interface import ProblemSize
from sidefill.core.models.mixture.model import estimate_memory


def make_frame(row_count, level_count):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"height": rng.normal(size=row_count).round(2)})
    frame["weight"] = rng.normal(size=row_count).round(2)
    return frame.assign(code=rng.permutation(row_count) % level_count)


def test_mixture_estimate_is_within_factor_2_of_measured_peak():
    row_count, level_count = 2800, 700
    options = {"model": "mixture", "family": {"code": "categorical"}, "draws": 8, "warmup": 2}
    tracemalloc.start()
    try:
        sidefill.fit(make_frame(row_count, level_count), **options)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    size = ProblemSize(row_count, 3, 0, 0, 3 * row_count, levels=level_count)
    estimated_bytes = 8 * sum(estimate_memory(size, FitConfig().to_spec("mixture")))
    assert peak_bytes < estimated_bytes < 2 * peak_bytes


@pytest.mark.parametrize("is_text", [False, True])
def test_job_with_18000_levels_is_refused(http, is_text):
    frame, options = make_frame(36_000, 18_000), {"family": {"code": "categorical"}}
    if is_text:
        frame["code"], options = frame["code"].map("k{}".format), {}
    files = {"y": frame.to_csv(index_label="id").encode()}
    response = http.post("/v1/jobs", files=files, data={"options": json.dumps(options)})
    assert "18,000 levels" in expect_problem(response, 422)
    assert get_problem_type(response) == "fit-too-large"
