"""A plan reproduces its data set, and every suggested answer changes the outcome."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidefill import InputError
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.preview import build_preview
from sidefill.schemas.assignments import parse_assignment
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import assert_plan_reproduces, format_values, read_tables
from tests.support.issues import raises_code

VALUES = st.sampled_from(
    ["1", "2", "7", "0", "3.5", "4.25", "", "-", "-9", "NA", "<2", "51%", "low"]
)
NAMES = st.sampled_from(
    ["", "id", "site", "year", "Entry", "Mean", "Remarks", "a", "b", "c", "2021", "rep"]
)
IDS = st.sampled_from(["ada", "bea", "cyd", "Dot", "1", "2", "3", "Total", "SE", "", "# a b c"])
EXTRAS = st.sampled_from([[], [], ["Trial of 2021"], ["", "Source: our own"], [",t/ha,t/ha"]])


@st.composite
def generate_csv(draw):
    labels, values, height = (
        draw(st.integers(0, 2)),
        draw(st.integers(1, 4)),
        draw(st.integers(2, 7)),
    )
    values_of = draw(st.sampled_from([VALUES, st.sampled_from(["1", "2.5", "4", "", "13"])]))
    row = st.tuples(*[IDS] * labels, *[values_of] * values)
    header = draw(st.lists(st.tuples(*[NAMES] * (labels + values)), max_size=1))
    lines = [",".join(cells) for cells in header + [draw(row) for _ in range(height)]]
    index = draw(st.sampled_from([0, 1, len(lines)]))
    return "\n".join(lines[:index] + draw(EXTRAS) + lines[index:]).encode()


def try_read(tables, lines):
    try:
        return read_dataset(*tables, options=ReadOptions.parse_input("\n".join(lines)))
    except InputError as error:
        return error


@settings(max_examples=400)
@given(generate_csv(), st.none() | generate_csv())
@pytest.mark.slow
def test_answers_make_progress_and_plans_reproduce(y, x):
    lines, outcome = [], try_read((y, x), [])
    for _ in range(4):
        if not isinstance(outcome, InputError):
            assert_plan_reproduces(read_tables(y, x, **outcome.description.reading), outcome)
            assert build_preview(outcome).y.n_rows == outcome.summarize_shape().n_rows
            return
        if not outcome.answers:
            return
        next_outcomes = [try_read((y, x), [*lines, answer]) for answer in outcome.answers]
        for answer, next_outcome in zip(outcome.answers, next_outcomes, strict=True):
            assert outcome.question and str(next_outcome) != str(outcome), answer
            assert ReadOptions.parse_input(answer) == ReadOptions.parse_input(
                parse_assignment(answer)
            )
        lines, outcome = [*lines, outcome.answers[0]], next_outcomes[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y.missing = -, ?", {"y": {"missing": ["-", "?"]}}),
        ("missing=-9\r\ny.decimal = ,", {"missing": ["-9"], "y": {"decimal": ","}}),
        ('y_layout = "long"\n\nheader=false', {"y_layout": "long", "header": False}),
        ("y_columns = variety, site, yield", {"y_columns": ["variety", "site", "yield"]}),
        ('missing = "a,b", "c"', {"missing": ["a,b", "c"]}),
        ("sheet=2021\ndelimiter= ", {"sheet": "2021", "delimiter": " "}),
        (
            "levels.a.b=low,high\ndelimiter=tab",
            {"levels": {"a.b": ["low", "high"]}, "delimiter": "\t"},
        ),
        ("x.kinds.sown=date", {"x": {"kinds": {"sown": "date"}}}),
        ('{"y": {"ids": true}}\ny.header=true', {"y": {"ids": True, "header": True}}),
    ],
)
def test_read_options_parses_scalars_and_lists(text, expected):
    assert ReadOptions.parse_input(text).model_dump(exclude_defaults=True) == expected


def encode_large_table(layout, last=""):
    rng = np.random.default_rng(0)
    cells = rng.choice(["1.5", "2", "", "NA", "-9", "-", "7.25"], (6000, 4)).tolist()
    if layout == "long":
        rows = [f" u{n % 700},{n * 7 % 90},{row[0]}" for n, row in enumerate(cells * 2)]
        return "\n".join(["user,item,value", *rows, last]).encode()
    rows = [f"{n},g{n},{','.join(row)}" for n, row in enumerate(cells)]
    return "\n".join(["Entry,id,a,b,c,d", *rows, last]).encode()


@pytest.mark.parametrize(
    ("layout", "last", "expected"),
    [
        ("long", "u1,007,2", "2"),
        ("long", "u1,1,<2", "<2"),
        ("long", "Source: our own,,", ""),
        ("wide", ",Mean,3,3,3,3", ""),
        ("wide", "6000,g6000,?,1,2,3", "1 2 3"),
    ],
)
def test_large_table_reads_irregular_last_record(layout, last, expected):
    baseline = Counter(format_values(read_dataset(encode_large_table(layout))).split())
    assert Counter(
        format_values(read_tables(encode_large_table(layout, last))).split()
    ) == baseline + Counter(expected.split())


def test_wide_table_without_value_column_raises():
    roles = {"a": "covariate", "b": "covariate"}
    with raises_code("empty_table", "role 'value'"):
        read_tables(b"a,b\n1.5,2\n3,4\n", roles=roles)


def test_drop_rows_unknown_id_in_large_table_raises():
    with raises_code("unknown_name", "drop_rows.*'g-1'"):
        read_tables(encode_large_table("wide"), drop_rows="g-1")


def test_plan_drops_every_summary_of_a_repeated_header():
    dataset = read_tables(b"id,a,b,Mean,Mean\nu,1,3,2,2\nv,2,6,4,4\nw,5,9,7,7")
    assert dataset.description.columns.ids == ["a", "b"]
    assert dataset.description.reading["y"]["drop_columns"] == [3, 4]
