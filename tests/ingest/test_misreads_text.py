"""Titles, quotes, numbers and dates that a parser can misread without an error."""

import datetime

import httpx
import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.exports.csv_output import format_records
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.assignments import parse_assignment
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import (
    LARGE_FILE_BYTES,
    append_observations,
    build_frame,
    encode_csv,
    encode_new_rows,
    encode_records,
    get_notes,
    get_read_error,
    list_answers,
    list_suggested_options,
    make_ids,
    read_columns,
    read_tables,
    read_with_answer,
    write_bytes,
)
from tests.support.issues import raises_code


def make_yields(row_count=30, columns="abc"):
    values = np.random.default_rng(0).normal(6, 0.6, (row_count, len(columns))).round(2)
    return pd.DataFrame(values, pd.Index(make_ids(row_count), name="variety"), list(columns))


@pytest.mark.parametrize(
    ("title", "columns"),
    [
        ("Yield trial, north, 2024\n", "abc"),
        ("Yield trial, north, 2024, final\n", "abc"),
        ("Yield trial, north, spring, final\n", "abc"),
        ("Yield trial, north, 2024, final, t/ha, dry\n", "abc"),
        ('"Yield trial, north, 2024",,,\n', "abc"),
        ("Yield trial, north\nSown 4 May, cut 2 August, 2024\n\n", "abc"),
        ("Yield, 2024\n\n", "a"),
        ("Yield, 2024\n", "a"),
    ],
)
def test_title_with_commas_is_skipped(title, columns):
    y = make_yields(columns=columns)
    dataset = read_tables(title.encode() + encode_csv(y))
    assert build_frame(dataset).equals(y) and "Yield" in get_notes(dataset, "ignored_line")


@pytest.mark.parametrize("row_count", [300, 8000])
@pytest.mark.parametrize("cell", ["1.250", "1,250"])
def test_late_ambiguous_number_raises_question_at_any_size(row_count, cell):
    padding = "x" * 270
    records = [f"{padding}{i};{i % 900 + 1};{7 * i % 900 + 1}\n" for i in range(row_count)]
    content = "".join(["id;a;b\n", *records, f"last;{cell};3\n"]).encode()
    assert (len(content) > LARGE_FILE_BYTES) == (row_count > 300)
    with raises_code("ambiguous_number", cell) as raised:
        read_dataset(content)
    assert sorted(raised.value.answers) == ['y.decimal=","', 'y.decimal="."']
    for answer in raised.value.answers:
        dataset = read_dataset(content, options=ReadOptions.parse_input(answer))
        is_decimal = parse_assignment(answer)["y"]["decimal"] in cell
        assert dataset.problem.observations.values[-2] == (1.25 if is_decimal else 1250)


@pytest.mark.parametrize("row_count", [30, 6000])
@pytest.mark.parametrize(
    "comments",
    [
        {0.5: '"lodged'},
        {0.0: '"lodged'},
        {1.0: '"lodged'},
        {0.2: '"lodged', 0.7: '"hail'},
        {0.2: '"lodged', 0.7: 'cut at 12"'},
        {0.1: 'cut at 12"', 0.14: '"', 0.7: '"'},
        {0.1: "wet spot", 0.2: '"', 0.7: '"'},
        {0.1: "wet spot", 0.14: '"', 0.17: '"', 0.2: '"', 0.24: '"'},
        {0.1: "wet spot", 0.2: '"', 0.5: '"', 0.7: '"'},
    ],
    ids=str,
)
def test_unpaired_quotes_drop_no_record(row_count, comments):
    y = make_yields(row_count).rename(index=lambda id_: id_ + "x" * 360)
    lines = [f"{line}," for line in y.to_csv().splitlines()]
    lines[0] += "remarks"
    for fraction, text in comments.items():
        lines[1 + round(fraction * (row_count - 1))] += text
    content = "\n".join([*lines, ""]).encode()
    assert (len(content) > LARGE_FILE_BYTES) == (row_count > 30)
    dataset = read_dataset(content)
    assert build_frame(dataset).equals(y) and get_notes(dataset, "unpaired_quote")


def test_quoted_multiline_comment_is_one_field():
    y = make_yields()
    content = encode_csv(y.assign(remarks=['wet,\nthen 3" of hail', *[""] * 29]))
    dataset = read_tables(content)
    assert build_frame(dataset).equals(y) and not get_notes(dataset, "unpaired_quote")


def test_multiline_answer_joins_records_between_quotes():
    content = b'id,a,remarks\nr,1.5,"wet\ns,2.5,dry\nt,3.5,hail"\nu,4.5,\nv,5.5,\n'
    dataset = read_tables(content)
    assert dataset.description.rows.ids == list("rstuv")
    assert "y.multiline=true" in list_answers(dataset)
    assert read_with_answer("y.multiline=true", content).description.rows.ids == list("ruv")


def test_ditto_marks_in_id_column_repeat_previous_id():
    y = make_yields(8)
    records = y.stack().reset_index().itertuples(index=False)
    lines = [f"{id_ if site == 'a' else '"'},{site},{value}" for id_, site, value in records]
    dataset = read_tables("\n".join(["variety,site,yield", *lines]).encode())
    assert build_frame(dataset).equals(y) and get_notes(dataset, "ditto_mark")


def get_years(days):
    return pd.to_datetime(days, unit="D").year.tolist()


@pytest.mark.parametrize(
    "years",
    [[1945, 1960, 1975, 1985, 1995], [1968, 1969, 1970], [1997, 1999, 2000, 2003], [2019, 2024]],
    ids=str,
)
def test_two_digit_years_stay_contiguous(years):
    dataset = read_columns({"born": [f"13/01/{year % 100:02}" for year in years]})
    assert get_years(dataset.problem.x[:, 0]) == years and get_notes(dataset, "century")
    assert "x.min_year" in list_suggested_options(dataset)
    # The plan and the stored encoding fix the century, so that neither depends on the date.
    assert 0 <= years[0] - dataset.description.reading["x"]["min_year"] < 100
    assert get_years(encode_new_rows(dataset, a=[f"13/01/{years[0] % 100}"])[0][0]) == years[:1]


def test_min_year_sets_century():
    dataset = read_columns({"born": ["13/01/45", "13/01/60", "13/01/05"]}, min_year=1830)
    assert get_years(dataset.problem.x[:, 0]) == [1845, 1860, 1905]
    assert get_years(encode_new_rows(dataset, a=["13/01/50"])[0][0]) == [1850]


@pytest.mark.parametrize("options", [{}, {"decimal": ","}, {"decimal": "."}], ids=str)
def test_xlsx_numeric_cells_ignore_decimal_mark(options):
    y = pd.DataFrame(
        np.arange(12).reshape(4, 3) + 1.125,
        pd.Index([0.125, 1.375, 2.5, 12.625], name="id"),
        [1.125, 2.25, 3.375],
    )
    actual = build_frame(read_tables(write_bytes(y.to_excel), header=True, **options))
    assert actual.equals(y.rename(index=str, columns=str))


def test_xlsx_dates_ignore_day_first():
    y, dates = make_yields(3), [datetime.date(2024, month, 4 - month) for month in (1, 2, 3)]
    x = write_bytes(pd.DataFrame({"sown": dates}, y.index).to_excel)
    for options in ({}, {"day_first": True}, {"day_first": False}):
        days = read_tables(y, x, **options).problem.x[:, 0]
        assert pd.to_datetime(days, unit="D").date.tolist() == dates


@pytest.mark.parametrize("options", [{}, {"y_layout": "long"}], ids=str)
@pytest.mark.parametrize("headers", ["site,variety,yield", "yield,site,variety"])
def test_long_layout_keeps_varieties_as_rows(headers, options):
    y = make_yields()
    records = y.rename_axis(columns="site").stack().reset_index(name="yield")
    actual = build_frame(read_tables(encode_records(records[headers.split(",")]), **options))
    assert actual.equals(y)


def test_append_error_lists_answers():
    base, content = read_tables(make_yields()), b"variety;a;b;c\nnew;1.250;2.100;3.400\n"
    with raises_code("ambiguous_number") as raised:
        append_observations(base, content)
    first_values = {
        answer: build_frame(append_observations(base, content, **parse_assignment(answer))).a["new"]
        for answer in raised.value.answers
    }
    assert first_values == {'y.decimal="."': 1.25, 'y.decimal=","': 1250}


def test_client_error_lists_answers():
    answers = [{"option": 'y.decimal=","', "reading": {}}]
    problem = {"type": "urn:sidefill:problem:bad-input", "detail": "?", "answers": answers}
    transport = httpx.MockTransport(lambda _: httpx.Response(422, json=problem))
    with (
        sidefill.Client(transport=transport) as client,
        pytest.raises(sidefill.InputError) as raised,
    ):
        client.add_observations("id", b"id,a\nx,1\n")
    assert raised.value.answers == ['y.decimal=","']


def test_format_records_nan_is_empty_field():
    assert format_records([b"null"], np.array([[np.nan, 1.5, np.nan]])) == b"null,,1.5,\n"


@pytest.mark.parametrize(
    ("template", "unit"),
    [("{} kg", "kg"), ("{}kg", "kg"), ("{} t/ha", "t/ha"), ("{} °C", "°C"), ("${}", "$")],
)
def test_number_with_unit_is_number_in_y_and_x(template, unit):
    y = make_yields()
    labeled = y.assign(a=y.a.map(template.format))
    dataset = read_tables(encode_csv(labeled), encode_csv(labeled[["a"]]))
    assert build_frame(dataset).equals(y) and dataset.description.units == {"a": unit}
    assert dataset.problem.x[:, 0].tolist() == y.a.tolist()


def test_mixed_units_raise_in_y_and_x():
    y = make_yields()
    mixed = encode_csv(y.assign(a=[*y.a[1:].map("{} kg".format), "500 g"]))
    assert get_read_error(mixed).code == get_read_error(y, mixed).code == "mixed_units"
