"""Zeros, empty cells and `NA` that may or may not mean a missing value."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from tests.ingest.support import (
    FIT_OPTIONS,
    build_frame,
    encode_csv,
    encode_new_rows,
    encode_records,
    get_notes,
    get_read_error,
    list_answers,
    make_ids,
    read_columns,
    read_tables,
    read_with_answer,
)
from tests.support.cases import CASES, case_table
from tests.support.issues import get_issue

FAILED_VARIETY = pd.DataFrame(
    [*np.random.default_rng(0).normal(6, 0.6, (30, 3)).round(2), [0, 0, 0]],
    make_ids(31),
    list("abc"),
)


def encode_long(frame):
    return encode_records(
        frame.rename_axis(index="id", columns="site").stack().reset_index(name="y")
    )


@pytest.mark.parametrize("encode", [encode_csv, encode_long, pd.DataFrame.copy])
@pytest.mark.parametrize(
    "y",
    [FAILED_VARIETY, case_table("zero-intensities-read-as-counts").astype(float)],
    ids=["yields", "intensities"],
)
def test_outlying_zeros_raise_question_with_both_answers(y, encode):
    error = get_read_error(source := encode(y))
    assert error.code == "ambiguous_zero" and str((y == 0).sum(axis=None)) in error.question
    assert error.answers == ['y.missing=["0"]', "y.missing=[]"]
    masked, kept = (build_frame(read_with_answer(answer, source)) for answer in error.answers)
    assert masked.equals(y.mask(y == 0)) and kept.equals(y)


@pytest.mark.parametrize("encode", [encode_csv, encode_long])
@pytest.mark.parametrize("scale", [1, 2], ids=["5 stars", "10 stars"])
def test_zeros_beside_ratings_warn_until_missing_is_set(encode, scale):
    y = case_table("zero-for-unrated").astype(float) * scale
    y -= (y > 0) * np.random.default_rng(0).integers(scale, size=y.shape)
    dataset = read_tables(content := encode(y), missing=[])
    assert build_frame(dataset).equals(y) and not dataset.description.cautions
    dataset = read_tables(content)
    assert get_issue(dataset.description, "possible_missing_code").severity == "warning"
    assert 'y.missing=["0"]' in list_answers(dataset)
    answered = read_with_answer('y.missing=["0"]', content)
    assert build_frame(answered).equals(y.mask(y == 0)) and not answered.description.cautions


@pytest.mark.slow
def test_fit_zero_for_unrated_is_not_good_until_missing_is_set():
    path = CASES / "zero-for-unrated" / "y.csv"
    verdict = sidefill.fit(path, rank=1, family="gaussian", **FIT_OPTIONS).verdict
    assert verdict.trust != "good" and get_issue(verdict, "possible_missing_code")
    ranking = sidefill.fit(path, reading={"missing": 0}, rank=1, **FIT_OPTIONS).ranking("columns")
    assert ranking.index[0] == "film10"
    assert ranking["mean"].iloc[0] == pytest.approx(3.83, abs=0.15)


def test_wide_counts_without_zeros_warn_and_offer_unlisted():
    path, y = CASES / "blank-for-absent-wide" / "y.csv", case_table("blank-for-absent-wide")
    dataset, y = read_tables(path), y.astype(float)
    assert get_issue(dataset.description, "absent_zeros").severity == "warning"
    assert list_answers(dataset) == ['unlisted="zero"', 'unlisted="missing"']
    zero, missing = (read_with_answer(answer, path) for answer in list_answers(dataset))
    assert build_frame(zero).equals(y.fillna(0)) and (build_frame(zero) == 0).sum(axis=None) == 155
    assert build_frame(missing).equals(y)
    assert not zero.description.cautions and not missing.description.cautions


def test_unlisted_zero_in_wide_table_keeps_na_missing():
    actual = build_frame(read_tables(b"id,u,v\na,1,\nb,NA,2\nc,,\n", unlisted="zero"))
    np.testing.assert_array_equal(actual, [[1, 0], [np.nan, 2], [0, 0]])


COUNTRIES = ["DE", "NA", "FR", "NA", "DE", "ZA", "FR", "ZA"]


def test_na_among_country_codes_in_x_is_level():
    dataset = read_columns({"country": COUNTRIES})
    assert dataset.description.rows.encoding[0].levels == ["DE", "FR", "NA", "ZA"]
    assert "'NA'" in get_notes(dataset, "missing_code")
    assert encode_new_rows(dataset, a=["NA"])[0].tolist() == [[0, 0, 1, 0]]
    assert list_answers(dataset) == ["x.not_missing=[]"]
    x = read_columns({"country": COUNTRIES}, x={"not_missing": []}).problem.x
    assert np.isnan(x[:, 0]).tolist() == [code == "NA" for code in COUNTRIES]


def test_na_among_country_codes_in_y_is_level():
    frame = FAILED_VARIETY[:24].assign(country=COUNTRIES * 3)
    dataset = read_tables(content := encode_csv(frame))
    assert dataset.description.categories == {"country": ["DE", "FR", "NA", "ZA"]}
    assert "y.not_missing=[]" in list_answers(dataset)
    assert build_frame(read_with_answer("y.not_missing=[]", content)).country.isna().sum() == 6


def test_na_among_other_levels_is_missing():
    x = read_columns({"soil": ["clay", "NA", "loam", "clay", "NA", "loam"]}).problem.x
    assert np.isnan(x[:, 0]).tolist() == [False, True, False] * 2
