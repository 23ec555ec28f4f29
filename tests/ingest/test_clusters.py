"""Which columns of a data frame are read as the ids of clusters."""

import numpy as np
import pandas as pd
import pytest

from sidefill.ingest.frame import read_frame
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.reading import ReadOptions
from tests.support.cases import CASES
from tests.support.issues import raises_code

CLINICS = pd.read_csv(CASES / "cluster-variance-lost" / "y.csv")
RNG = np.random.default_rng(0)


def read_file(frame, options):
    return read_dataset(frame.to_csv(index=False).encode(), options=options)


@pytest.mark.parametrize("read", [read_frame, read_file])
@pytest.mark.parametrize(
    ("name", "values", "roles", "is_cluster"),
    [
        ("clinic", CLINICS.clinic, None, True),
        ("site", CLINICS.clinic, None, True),
        ("school_id", RNG.integers(6, size=600), None, True),
        ("Hospital", CLINICS.clinic.map("h{}".format), None, True),
        ("unit", CLINICS.clinic, {"unit": "group"}, True),
        ("subject", CLINICS.clinic, {"SUBJ*": "group"}, True),
        ("unit", CLINICS.clinic, None, False),
        ("clinic", CLINICS.clinic, {"*": "value"}, False),
        ("school", RNG.integers(11, size=600), None, False),  # a rating
        ("region", RNG.choice(["north", "south", "east"], 600), None, False),
        ("diagnosis", RNG.choice([f"d{index}" for index in range(20)], 600), None, False),
    ],
)
def test_infer_clusters(read, name, values, roles, is_cluster):
    frame = CLINICS.assign(clinic=values).rename(columns={"clinic": name})
    description = read(frame, ReadOptions(roles=roles)).description
    assert description.clusters == [name] * is_cluster
    assert description.columns.ids == list(frame) and not description.context


def test_pupils_numbered_within_schools_need_no_option():
    assert read_dataset(CASES / "cluster-as-group-fails" / "y.csv").description.clusters == [
        "school"
    ]


@pytest.mark.parametrize("has_text", [False, True])
def test_group_of_wide_numeric_matrix_is_context(has_text):
    frame = CLINICS.join(pd.DataFrame(RNG.normal(size=(600, 40))).add_prefix("v"))
    frame["v0"] = RNG.choice(["tern", "auk"] if has_text else [0.5, 1.5], 600)
    description = read_frame(frame, ReadOptions(roles={"clinic": "group"})).description
    assert (len(description.clusters), len(description.context)) == (has_text, not has_text)


def test_read_frame_roles():
    frame = CLINICS.rename(columns={"clinic": "subject"})
    description = read_frame(frame, ReadOptions(roles={"dose": "ignore"})).description
    assert description.clusters == ["subject"] and "dose" not in description.columns.ids
    with raises_code("invalid_argument"):
        read_frame(frame, ReadOptions(roles={"dose": "weight"}))
