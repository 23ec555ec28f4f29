"""A plan that the release stored still reads its tables into the same data set."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.regression.reading import describe_differences, load_corpus
from benchmarks.regression.support.reading_cases import describe_dataset, normalize_value
from benchmarks.regression.support.reading_inputs import decode_input
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import make_ids, read_tables, serialize_dataset

# The release listed this case's unobserved records under a column that has none.
MISINDEXED_CASE = "roles/a_trait_has_no_column_where_it_was_not_scored/2"


def is_plan_replay(case):
    """Whether the release was given the plan that it then reported."""
    options = case["input"].get("reading") or {}
    is_first_upload = case["input"].keys() == {"tables", "reading"}
    return is_first_upload and case["expected"].get("reading") == normalize_value(options)


def replay_plan(tables, reading):
    dataset = read_dataset(*decode_input(tables), ReadOptions.parse_input(reading))
    outcome = normalize_value(describe_dataset(serialize_dataset(dataset)))
    for axis_name in ("rows", "columns"):
        for covariate in outcome[axis_name].get("encoding", []):
            covariate.pop("unit", None)  # Format 3 has no such field.
        for part in outcome[axis_name].get("parts", []):
            part["kind"] = part["kind"].replace("treatment", "other")  # and no such kind
    return outcome


@pytest.mark.slow
def test_release_plans_reproduce_release_datasets():
    cases = {name: case for name, case in load_corpus().items() if is_plan_replay(case)}
    del cases[MISINDEXED_CASE]["expected"]["unobserved_records"]
    assert len(cases) > 700
    differences = {
        name: describe_differences(case["expected"], replay_plan(**case["input"]))
        for name, case in cases.items()
    }
    assert {name: lines for name, lines in differences.items() if lines} == {}


def test_release_plan_of_numeric_frame_keeps_counter_and_spellings():
    """Such a plan has no number format for Y."""
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), make_ids(30), list("abc"))
    y.insert(0, "k", np.arange(1.0, 31))
    x = pd.DataFrame({"soil": ["Clay", "clay", "loam"] * 10}, y.index)
    x_plan = {"decimal": ".", "ids": "index", "missing": [], "percent": False}
    x_plan |= {"kinds": {"*": "category"}, "similarity": False, "match": "exact"}
    plan = {"y_layout": "wide", "y": {"ids": "index", "missing": []}}
    assert read_tables(y, **plan).description.columns.ids == list(y)
    rows = read_tables(y, x, **plan, x_layout="rows", x=x_plan).description.rows
    assert rows.names == ["soil=Clay", "soil=clay", "soil=loam"]
