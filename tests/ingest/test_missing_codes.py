"""Numeric missing-value codes, and valid values that resemble them."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from tests.ingest.support import (
    build_frame,
    encode_csv,
    get_notes,
    get_read_error,
    list_answers,
    make_ids,
    read_tables,
    read_with_answer,
)
from tests.support.cases import case_table
from tests.support.issues import raises_code

RNG = np.random.default_rng(0)
SURVEY = "survey-refusal-codes-as-answers"


def make_survey(values):
    return pd.DataFrame(1.0 * values, make_ids(len(values))).add_prefix("q")


@pytest.mark.parametrize("name", ["y", "y-98-99", "y-negative"])
def test_codes_beside_scale_are_missing_with_note(name):
    y = case_table(SURVEY, name)
    dataset = read_tables(encode_csv(y))
    assert np.array_equal(build_frame(dataset), y.where((y >= 1) & (y <= 5)), equal_nan=True)
    assert "108" in get_notes(dataset, "missing_code")
    assert np.array_equal(build_frame(read_tables(encode_csv(y), missing=[])), y, equal_nan=True)


@pytest.mark.slow
def test_fit_ignores_missing_codes():
    y = case_table(SURVEY)
    filled = sidefill.fit(y, seed=1, draws=100).completed()
    assert filled.mean.to_numpy()[y.isna()].mean() == pytest.approx(3.07, abs=0.1)
    assert filled.upper.max(axis=None) <= 5


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(RNG.integers(1, 10, (80, 6)), id="scores to 9"),
        pytest.param(RNG.integers(0, 11, (80, 6)), id="scores to 10"),
        pytest.param(RNG.integers(-2, 3, (80, 6)), id="-2 to 2"),
        pytest.param(RNG.choice([-2, -1, 1, 2], (80, 6)), id="with no middle"),
        pytest.param(RNG.choice([-2, -1, 1, 2, 3], (80, 6)), id="lopsided"),
        pytest.param(RNG.choice([1, 3, 5, 7, 9], (80, 6)), id="odd scores"),
        pytest.param(RNG.poisson(RNG.lognormal(0, 1, (80, 6))), id="counts"),
        pytest.param(RNG.gamma(1, 9, (80, 6)).round(1) * (RNG.random((80, 6)) < 0.6), id="rain"),
        pytest.param(np.tile([[1, 1, 2], [8, 2, 1], [8, 1, 1], [1, 2, 2]], (20, 1)), id="1 or 8"),
    ],
)
def test_valid_values_are_not_codes(values):
    assert np.array_equal(build_frame(read_tables(encode_csv(make_survey(values)))), values)


@pytest.mark.parametrize(
    ("scale", "codes"),
    [((0, 4), [-1, -2]), ((1, 5), [7, 8, 9]), ((1, 7), [9]), ((2, 5), [8, 9]), ((0, 10), [98, 99])],
)
def test_codes_are_detected_beside_other_scales(scale, codes):
    rng = np.random.default_rng(0)
    y = make_survey(rng.integers(scale[0], scale[1] + 1, (120, 6)))
    is_code = rng.random(y.shape) < 0.06
    others = {"nps": rng.integers(0, 11, 120), "visits": rng.poisson(9, 120)}
    actual = build_frame(
        read_tables(encode_csv(y.mask(is_code, rng.choice(codes, y.shape)).assign(**others)))
    )
    assert np.array_equal(actual, y.mask(is_code).assign(**others), equal_nan=True)


def test_ambiguous_codes_stay_numbers_with_suggestion():
    rng = np.random.default_rng(0)
    ambiguous = rng.choice([1, 2, 3, 8, 9], 120, p=[0.3, 0.2, 0.2, 0.15, 0.15])
    y = make_survey(np.column_stack([ambiguous, rng.integers(1, 10, (120, 5))]))
    dataset, answer = read_tables(content := encode_csv(y)), 'y.missing.q0=["8", "9"]'
    assert build_frame(dataset).equals(y) and answer in list_answers(dataset)
    assert build_frame(read_with_answer(answer, content)).equals(y.assign(q0=y.q0.mask(y.q0 > 7)))


@pytest.mark.parametrize(("mean", "sd", "step"), [(120, 15, 9), (39, 5, 3)])
def test_outlying_zeros_raise_question_for_their_column(mean, sd, step):
    y = make_survey(np.column_stack([RNG.normal(mean, sd, 90).round(), RNG.poisson(2, 90)]))
    y.iloc[::step, 0] = 0
    error = get_read_error(content := encode_csv(y))
    assert error.code == "ambiguous_zero" and "'q0'" in str(error)
    masked, kept = (build_frame(read_with_answer(answer, content)) for answer in error.answers)
    assert masked.isna().sum().tolist() == [90 // step, 0] and kept.equals(y)


def test_missing_option_applies_to_one_column():
    y = make_survey(RNG.integers(1, 7, (30, 2)))
    expected = y.assign(q1=y.q1.mask(y.q1 == 6))
    long = y.stack().rename("score").rename_axis(["id", "item"]).reset_index()
    for source in (encode_csv(y), y, encode_csv(long, index=False)):
        assert build_frame(read_tables(source, missing={"q1": [6]})).equals(expected)
    assert build_frame(read_tables(y, **{"missing.q1": "6"})).equals(expected)
    x = y.set_axis(["age", "visits"], axis=1)
    coded, masked = (
        read_tables(y, x, missing={"visits": [6]}),
        read_tables(y, x.assign(visits=expected.q1)),
    )
    assert np.array_equal(coded.problem.x, masked.problem.x, equal_nan=True)
    with raises_code("unknown_name", "'q7'"):
        read_tables(y, missing={"q7": [6]})


def test_total_column_is_kept_only_if_informative():
    parts = make_survey(RNG.poisson(30, (60, 4)))
    incomplete = parts.mask(np.eye(60, 4, dtype=bool))
    informative = read_tables(encode_csv(incomplete.assign(Total=parts.sum(axis=1))))
    assert "Total" in build_frame(informative) and not get_notes(informative, "possible_summary")
    assert "Total" not in build_frame(
        read_tables(encode_csv(incomplete.assign(Total=incomplete.sum(axis=1))))
    )
