"""Exposures, event lists, unlisted zeros, and tables with the same ids on both axes."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sidefill
from sidefill.ingest.build import counts
from tests.ingest.support import (
    build_frame,
    get_notes,
    is_close,
    list_answers,
    read_tables,
    reload_dataset,
)
from tests.support.cases import CASES, case_table
from tests.support.issues import get_issue, raises_code

DEPTH, PURCHASES = CASES / "read-depth-reverses-effect", CASES / "purchases-only-ones"
SURVEY = CASES / "unlisted-counts-are-zeros" / "y.csv"
FIT_OPTIONS = {"chains": 2, "warmup": 40, "draws": 40, "seed": 1}
HOURS = b"site,bird,count,hours\na,owl,3,2\na,jay,1,2\nb,owl,4,0.5\nc,jay,,1\nc,owl,2,1\n"


def get_exposures(dataset):
    assert dataset.description.context[-1].role == "exposure"
    return reload_dataset(dataset).problem.observations.context[:, -1]


def test_exposure_from_x_is_not_covariate():
    dataset = read_tables(DEPTH / "y.csv", DEPTH / "x-with-reads.csv", exposure="reads")
    assert dataset.summarize_shape().x_names == ["group=control", "group=treated"]
    assert is_close(get_exposures(dataset), case_table(DEPTH.name, "x-with-reads").reads.repeat(25))


@pytest.mark.parametrize("options", [{"exposure": "hours"}, {"roles": {"hours": "exposure"}}])
def test_exposure_from_long_y_covers_unlisted_zeros(options):
    assert get_exposures(read_tables(HOURS, **options)).tolist() == [2, 2, 0.5, 1]
    assert get_exposures(read_tables(HOURS, unlisted="zero", **options)).tolist() == [
        2,
        2,
        0.5,
        0.5,
        1,
    ]


def test_row_totals_adjust_for_missing_cells():
    dataset = read_tables(b"id,u,v\na,10,20\nb,30,100\nc,20,\n", exposure="row_totals")
    assert get_exposures(dataset).tolist() == [30, 30, 130, 130, 80]


@pytest.mark.parametrize(
    ("y", "x", "options", "code", "pattern"),
    [
        (HOURS.replace(b"0.5", b""), None, {"exposure": "hours"}, "invalid_exposure", "'b'"),
        (HOURS.replace(b"0.5", b"0"), None, {"exposure": "hours"}, "invalid_exposure", "'b'"),
        (HOURS.replace(b"0.5", b"long"), None, {"exposure": "hours"}, "invalid_cell", "'long'"),
        (
            b"id,u\na,1\nb,2\nc,3\n",
            b"id,n\na,5\nb,6\n",
            {"exposure": "n"},
            "invalid_exposure",
            "'c'",
        ),
        (b"id,u,v\na,1,2\nb,0,0\n", None, {"exposure": "row_totals"}, "invalid_exposure", "'b'"),
        (
            b"id,u,v\na,1,2\nb,-1,5\n",
            None,
            {"exposure": "row_totals"},
            "invalid_exposure",
            "negative",
        ),
        (b"id,u,v\na,1,2\n", None, {"exposure": "reads"}, "unknown_name", "'reads'"),
        (
            HOURS.replace(b"1,2", b"1,3"),
            None,
            {"exposure": "hours", "unlisted": "zero"},
            "invalid_exposure",
            "unlisted",
        ),
    ],
)
def test_invalid_exposure_raises(y, x, options, code, pattern):
    with raises_code(code, pattern):
        read_tables(y, x, **options)


def test_row_totals_associated_with_covariate_suggest_exposure():
    y, x = case_table(DEPTH.name), case_table(DEPTH.name, "x")
    dataset = read_tables(y, x)
    assert "'group'" in get_notes(dataset, "exposure")
    assert "exposure=row_totals" in get_notes(dataset, "exposure")
    assert not get_notes(read_tables(y, x, exposure="row_totals"), "exposure")
    assert not get_notes(read_tables(y, x.assign(group=["a", "b", "b", "a"] * 10)), "exposure")


@pytest.mark.slow
def test_counts_without_zeros_warn_until_unlisted_is_set():
    verdict = sidefill.fit(SURVEY, rank=1, family="gaussian", **FIT_OPTIONS).verdict
    assert verdict.trust != "good" and get_issue(verdict, "absent_zeros").severity == "warning"
    assert 'unlisted="zero"' in list_answers(read_tables(SURVEY))
    assert not read_tables(SURVEY, unlisted="missing").description.cautions
    frame = build_frame(read_tables(SURVEY, unlisted="zero"))
    assert frame.sum().sum() == 2503 and (frame == 0).sum().sum() == 278


@pytest.mark.parametrize("name", ["rating", "value"])
@pytest.mark.parametrize("probabilities", [[0.2] * 5, [0.4, 0.25, 0.15, 0.1, 0.1], [0.1] * 10])
def test_ratings_get_no_warning(name, probabilities):
    pairs = pd.read_csv(PURCHASES / "pairs.csv")
    pairs[name] = 1 + np.random.default_rng(0).choice(
        len(probabilities), len(pairs), p=probabilities
    )
    assert not read_tables(pairs).description.cautions


@pytest.mark.parametrize("file", ["y.csv", "pairs.csv"])
def test_event_list_raises_question(file):
    with raises_code("ambiguous_zero") as raised:
        read_tables(PURCHASES / file)
    assert raised.value.answers == ['unlisted="zero"', 'unlisted="missing"']
    frame = build_frame(read_tables(PURCHASES / file, unlisted="zero"))
    assert frame.shape == (60, 30) and frame.sum().sum() == 364 and frame.notna().all(axis=None)


def test_fit_event_list_with_zeros_recovers_preferences():
    reading = {"unlisted": "zero"}
    bought = build_frame(read_tables(PURCHASES / "pairs.csv", **reading))
    fitted = (
        sidefill.fit(PURCHASES / "pairs.csv", reading=reading, rank=3, **FIT_OPTIONS).fitted().mean
    )
    tops = fitted.where(bought == 0).idxmax(axis=1)
    assert np.mean([int(user[-2:]) % 3 == int(item[-2:]) % 3 for user, item in tops.items()]) > 0.7


def test_unlisted_zero_fills_sparse_matrix_up_to_limit(monkeypatch):
    assert is_close(build_frame(read_tables(sparse.eye_array(3), unlisted="zero")), np.eye(3))
    monkeypatch.setattr(counts, "MAX_ZERO_FILLED_CELLS", 8)
    with raises_code("too_large", "9 .* 8"):
        read_tables(sparse.eye_array(3), unlisted="zero")


def test_shared_row_and_column_ids_get_note():
    assert get_notes(read_tables(CASES / "crosses-not-symmetric" / "y.csv"), "shared_ids")
    assert not get_notes(
        read_tables(b"user,item,stars\n1,1,5\n2,2,3\n3,3,4\n1,2,2\n"), "shared_ids"
    )
