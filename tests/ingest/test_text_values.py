"""Censored, binary and ordinal values of Y."""

import io

import numpy as np
import pandas as pd
import pytest

from sidefill.errors import InputError
from sidefill.ingest.pipeline import read_dataset
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import (
    LEVELS,
    assert_answers_apply,
    encode_formats,
    format_dataset,
    format_values,
    get_notes,
    read_inline,
    read_json,
    write_bytes,
)
from tests.support.issues import raises_code


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("<0.01", "<0.01"),
        ("< 2", "<2"),
        ("≤5", "≤5"),
        ("<=5", "≤5"),
        (">10000", ">10000"),
        ("≥ 3", "≥3"),
        (">=3", "≥3"),
        ("<0,5", "<0.5"),
        (">1.234,5", ">1234.5"),
        (">10\u00a0000", ">10000"),
        ("<\u00a01e-3", "<0.001"),
        ("<\u22124", "<-4"),
        ("\uff1c2", "<2"),
        ("\uff1e\uff1d2", "≥2"),
        ("≦2", "≤2"),
    ],
)
def test_censored_value_notations_are_parsed(cell, expected):
    dataset = read_inline(f"id;u;v/a;{cell};7/b;8;9")
    assert format_values(dataset) == f"{expected} 7 8 9"
    assert dataset.problem.observations.censored.dtype == np.int8
    assert dataset.summarize_shape().n_censored == 1
    assert get_notes(dataset, "censored_values")


def test_censored_values_inform_decimal_mark():
    assert format_values(read_inline("id;u;v/a;<0,5;1.250/b;3;4")) == "<0.5 1250 3 4"
    assert format_values(read_inline("id;u;v/a;<0.5;1,250/b;3;4")) == "<0.5 1250 3 4"
    for limit in ("<1.250", "<1,250"):
        with raises_code("ambiguous_number", r"y\.decimal"):
            read_inline(f"id;u;v/a;{limit};1/b;3;4")


def test_censored_value_is_missing_only_if_listed_with_sign():
    y = "id,u,v/a,>999,999/b,<LOD,<2"
    assert format_values(read_inline(y, missing=["999", "<LOD"])) == ">999 <2"
    assert format_values(read_inline(y, missing=["<LOD", "<2"])) == ">999 999"


def test_censored_and_text_values_are_equal_across_formats():
    cells = [["<2", "Yes", "low"], ["3.5", "no", None], ["≥9", "NO", " HIGH"]]
    wide = pd.DataFrame(cells, pd.Index(list("abc"), name="id"), list("uvw"))
    long = wide.stack().rename_axis(["id", "trait"]).rename("value").reset_index()
    triplets = dict(zip(["rows", "columns"], long.iloc[:, :2].T.to_numpy().tolist(), strict=True))
    options = ReadOptions(levels=LEVELS)
    unlabeled = [cells, np.array(cells, object)]
    datasets = [
        read_dataset(y, options=options)
        for y in encode_formats(wide) + encode_formats(long) + unlabeled
    ]
    datasets.append(read_json(y=cells, levels=LEVELS))
    datasets.append(read_json(y=triplets | {"values": np.ravel(cells).tolist()}, levels=LEVELS))
    for dataset in datasets:
        assert format_values(dataset) == "<2 1 0 3.5 0 ≥9 0 2"
        assert dataset.problem.is_ordinal.tolist() == [False, False, True]
        assert dataset.description.levels == {dataset.description.columns.ids[2]: LEVELS}
        assert "'high' is 2" in get_notes(dataset, "value_coding")
        assert "yes" in get_notes(dataset, "value_coding")


def test_real_laboratory_report(real_data):
    directory = real_data / "lapaloma"
    observations = read_dataset(directory / "y_as_reported.csv").problem.observations
    y, flags = (pd.read_csv(directory / name, index_col=0) for name in ("y.csv", "censored.csv"))
    assert observations.values.tolist() == y.to_numpy().ravel().tolist()
    assert observations.censored.tolist() == (-2 * flags).to_numpy().ravel().tolist()


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ("k,u,v/a,yes,no/b,no,no/c,yes,yes", "a b c | u v | 1 0 0 0 1 1"),
        ("k,u,v/a,yes,1.5/b,no,2/c,yes,3", "a b c | u v | 1 1.5 0 2 1 3"),
        ("k,u,v/a,<2,1/b,<2,5/c,3,4", "a b c | u v | <2 1 <2 5 3 4"),
        ("k,u/a,Present/b,absent", "a b | u | 1 0"),
        ("k,u,v/a,Y,n/b,y,N", "a b | u v | 1 0 1 0"),
        ("k,1,2/a,yes,no/b,no,no", "a b | 1 2 | 1 0 0 0"),
        ("u,v/yes,no/no,yes", "0 1 | u v | 1 0 0 1"),
        ("u,v,w/yes,no,1/no,no,2/yes,no,3", "0 1 2 | u v w | 1 0 1 0 0 2 1 0 3"),
        ("u,v,w/<2,<1,3/<2,4,5/7,<1,6", "0 1 2 | u v w | <2 <1 3 <2 4 5 7 <1 6"),
        ("u,v/<1,2/<2,3/0.5,4", "0 1 2 | u v | <1 2 <2 3 0.5 4"),
        ("u,v/1.5,<1/2,<2/3,4", "0 1 2 | u v | 1.5 <1 2 <2 3 4"),
        ("u/< 2/< 2/4", "0 1 2 | u | <2 <2 4"),
        ("yes,no/no,no/no,yes", "0 1 2 | 0 1 | 1 0 0 0 0 1"),
        ("yes,,/no,no,yes/no,yes,no", "0 1 2 | 0 1 2 | 1 0 0 1 0 1 0"),
        ("a,yes,no/b,no,yes", "a b | 0 1 | 1 0 0 1"),
        ("a,7,3/b,<2,<2/c,<2,<3", "a b c | 0 1 | 7 3 <2 <2 <2 <3"),
        ("<2,3/4,5/<1,6", "0 1 2 | 0 1 | <2 3 4 5 <1 6"),
        (",u,v/101,yes,no/102,no,no", "101 102 | u v | 1 0 0 0"),
        ("u/a,yes/b,no", "a b | u | 1 0"),
        ("u,id,v/yes,a,no/no,b,no", "a b | u v | 1 0 0 0"),
        ("r,c,y/a,u,yes/a,v,no/b,u,no", "a b | u v | 1 0 0"),
        ("a,u,<2/a,v,3/b,u,4", "a b | u v | <2 3 4"),
        ("r,year,y/a,1,yes/a,2,no/b,1,no/b,2,no", "a b | 1 2 | 1 0 0 0"),
        ("user,item,y/1,7,yes/2,7,no/1,9,no", "1 2 | 7 9 | 1 0 0"),
        ("r,c,y/a,yes,<2/a,no,<2/b,yes,<3", "a b | yes no | <2 <2 <3"),
    ],
)
def test_text_values_are_not_labels(y, expected):
    assert format_dataset(read_inline(y)) == expected


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ("r,c,y/a,yes,1/a,no,2/b,yes,3", "a b | yes no | 1 2 3"),
        ("a,yes,1/a,no,2/b,yes,3", "a b | yes no | 1 2 3"),
        ("r,c,y/yes,u,1/no,u,2/yes,v,3", "yes no | u v | 1 3 2"),
        ("r,y,c/a,1.5,yes/a,2,no/b,3,yes", "a b | yes no | 1.5 2 3"),
        (",r,c,y/1,yes,u,1/2,no,u,2/3,yes,v,3", "yes no | u v | 1 3 2"),
        (
            "k,c,y/1,yes,1/1,no,2/2,yes,3/2,no,4/3,yes,5/3,no,6",
            "1 2 3 | yes no | 1 2 3 4 5 6",
        ),
        ("r,c,y/a,N,1/a,Y,2/b,N,3", "a b | N Y | 1 2 3"),
        ("a,5-65,1/a,<5,2/a,>65,3", "a | 5-65 <5 >65 | 1 2 3"),
        ("r,c,y/<5,yes,1/<5,no,2/5-65,no,3/>65,no,4", "<5 5-65 >65 | yes no | 1 2 3 4"),
        ("k,<5,>65/<5,1,2/>65,3,4", "<5 >65 | <5 >65 | 1 2 3 4"),
        ("r,c,y/a,N,1/b,S,2/c,N,3", "a b c | N S | 1 2 3"),
        ("r,c,y/a,NO,1/b,NO2,2/c,NO,3/c,NO2,4", "a b c | NO NO2 | 1 2 3 4"),
        ("age,u/<5,1/>65,2", "<5 >65 | u | 1 2"),
        ("age,u/<5,1/5-65,2/>65,3", "<5 5-65 >65 | u | 1 2 3"),
        ("5-65,1,2/<5,3,4/>65,5,6", "5-65 <5 >65 | 0 1 | 1 2 3 4 5 6"),
        ("id,u/<5,<1/<10,2", "<5 <10 | u | <1 2"),
        ("smoker,u/yes,1/no,2", "yes no | u | 1 2"),
        ("k,<5,>65/a,1,2/b,3,4", "a b | <5 >65 | 1 2 3 4"),
        ("k,<1,<2,2-5/a,1,2,3/b,4,5,6", "a b | <1 <2 2-5 | 1 2 3 4 5 6"),
        ("id,<5,<10/a,<1,2", "a | <5 <10 | <1 2"),
        ("k,NO/a,1/b,2", "a b | NO | 1 2"),
        ("NO/1.5/2", "0 1 | NO | 1.5 2"),
        ("Air/k,NO/a,1/b,2", "a b | NO | 1 2"),
        ("k,yes,no/a,10,20/b,30,5", "a b | yes no | 10 20 30 5"),
    ],
)
def test_labels_are_not_text_values(y, expected):
    assert format_dataset(read_inline(y)) == expected


@pytest.mark.parametrize(
    ("y", "option", "options", "expected"),
    [
        ("u,v/<1,2/<2,3", "y.ids", {"ids": False}, "0 1 | u v | <1 2 <2 3"),
        ("u,v/<1,2/<2,3", "y.ids", {"ids": True}, "<1 <2 | v | 2 3"),
        ("a,<2,3/b,4,5", "y.header", {"header": False}, "a b | 0 1 | <2 3 4 5"),
        ("k,<5,>65/a,<5,7", "y.header", {"header": True}, "a | <5 >65 | <5 7"),
        ("r,c,y/a,u,y/a,v,n", "y.header", {"header": True}, "a | u v | 1 0"),
        ("u/<0,5/1,5", "y.delimiter", {"delimiter": ";"}, "0 1 | u | <0.5 1.5"),
        (
            "r,c,y/yes,yes,1/yes,no,2/no,yes,3/no,no,4",
            "y_layout",
            {"y_layout": "long"},
            "yes no | yes no | 1 2 3 4",
        ),
        (
            "k,u,v/a,low,yes/b,mid,no/c,low,no",
            "levels",
            {"levels": LEVELS},
            "a b c | u v | 0 1 1 0 0 0",
        ),
        ("k,u,v,w/a,low,mid,low", "levels", {"levels": LEVELS}, "a | u v w | 0 1 0"),
    ],
)
def test_ambiguous_text_values_suggest_option(y, option, options, expected):
    with pytest.raises(InputError) as raised:
        read_inline(y)
    assert option in [suggestion.option for suggestion in raised.value.read_issue.suggestions]
    assert_answers_apply(raised.value, y)
    assert format_dataset(read_inline(y, **options)) == expected


def test_long_table_sorted_by_binary_id():
    rows = [f"r{i},{answer},{i}" for answer in ("yes", "no") for i in range(1200)]
    assert read_inline("/".join(["r,c,y", *rows])).description.columns.ids == ["yes", "no"]


def test_covariates_keep_text_levels():
    dataset = read_inline(
        "id,u/a,yes/b,no/c,no/d,no", "id,w,age/a,yes,<5/b,no,>65/c,no,<5/d,yes,>65"
    )
    assert dataset.summarize_shape().x_names == ["w=no", "w=yes", "age=<5", "age=>65"]
    assert dataset.problem.is_ordinal is None


@pytest.mark.parametrize(
    ("y", "levels", "expected", "is_ordinal"),
    [
        ("a,low,2/b,High,1/c,low,1", LEVELS, "0 2 2 1 0 1", [True, False]),
        (
            "id,u,v/a,S,hi/b,L,lo",
            {"U": ["S", "M", "L"], "v": ["lo", "hi"]},
            "0 1 2 0",
            [True, True],
        ),
        ("id,u,v/a,no,no/b,mild,yes", ["no", "mild", "bad"], "0 0 1 1", [True, False]),
        ("id,u,v/a,no,no/b,maybe,yes", ["no", "maybe", "yes"], "0 0 1 2", [True, True]),
        ("id,u,v,w/a,1,2.0,1/b,3+,1,7", [1, 2, "3+"], "0 1 1 2 0 7", [True, True, False]),
        ("id,u,v/a,<5,<5/b,>9,7", ["<5", "5-9", ">9"], "0 <5 2 7", [True, False]),
        ("r,c,y/a,u,<5/a,v,<5", {"u": ["<5", "5+"]}, "0 <5", [True, False]),
        ("id,u/a,very  low/b,None", ["none", "Very low"], "1 0", [True]),
    ],
)
def test_levels_option_encodes_ordinal_columns(y, levels, expected, is_ordinal):
    dataset = read_inline(y, levels=levels)
    assert (format_values(dataset), dataset.problem.is_ordinal.tolist()) == (expected, is_ordinal)


def test_ordinal_columns_and_weights_follow_join():
    y = "r,c,y,w/a,u,<2,1/a,U,3,2/a,v,mid,3/b,v,low,4"
    dataset = read_inline(y, None, "id,h/t,1/v,2/u,4", levels=LEVELS, y_weights="w")
    assert format_dataset(dataset) == "a b | u v t | <2 3 1 0"
    assert dataset.problem.is_ordinal.tolist() == [False, True, False]
    assert dataset.problem.observations.weights.tolist() == [1, 2, 3, 4]


def test_ordered_categorical_defines_levels():
    def make_ordered(cells, order=LEVELS):
        return pd.Categorical(cells, order, ordered=True)

    wide = pd.DataFrame(
        {
            "u": make_ordered(["high", "low", "high"]),
            "v": make_ordered(["S", "L", None], ["S", "M", "L"]),
            "w": make_ordered([5, 3, 5], [3, 5]),
        }
    )
    long = pd.DataFrame({"r": list("aab"), "c": list("uvu"), "y": wide["u"]})
    for y, expected in ((wide, "2 0 5 0 2 3 2 5"), (long, "2 0 2")):
        for source in (y, io.BytesIO(write_bytes(y.to_parquet))):
            dataset = read_dataset(source)
            assert format_values(dataset) == expected
            assert dataset.problem.is_ordinal[:2].all()
    assert (
        format_values(read_dataset(wide, options=ReadOptions(levels=LEVELS[::-1])))
        == "0 0 5 2 2 3 0 5"
    )

    as_ids = pd.DataFrame({"dose": make_ordered(LEVELS), "u": [1.5, 2, 3]})
    assert format_dataset(read_dataset(as_ids)) == "low mid high | u | 1.5 2 3"
    as_columns = pd.DataFrame({"r": list("aab"), "dose": make_ordered(LEVELS), "y": [1.5, 2, 3]})
    assert format_dataset(read_dataset(as_columns)) == "a b | low mid high | 1.5 2 3"


@pytest.mark.parametrize(
    ("y", "options", "pattern"),
    [
        ("id,u,v/a,1,2/b,<LOD,3", {}, "row 'b', column 'u'.*'<LOD'.*limit"),
        ("k,u,v/a,<LOD,2/b,<LOD,3/c,1,4", {}, "row 'a', column 'u'.*'<LOD'"),
        ("id,u/a,1/b,<", {}, "row 'b', column 'u'.*'<'.*limit"),
        ("id,u/a,1/b,<10²", {}, "'<10²'"),
        ("id;u/a;1.5/b;2.5/c;<0,5", {}, "'<0,5'.*decimal"),
        ("id,u/a,1/b,<1e200", {}, "row 'b', column 'u'.*finite"),
        ("id,u,v/a,yes,1/b,maybe,2/c,no,3", {}, "row 'b', column 'u'.*'maybe'.*levels"),
        ("k,u,v/a,yes,1/b,maybe,2", {}, "row 'b', column 'u'.*'maybe'"),
        ("id,u/a,n/b,n", {}, "'n'.*levels"),
        ("id,u/a,yes/b,2/c,no", {}, "row 'b'"),
        ("id,u/a,1/b,2/c,no", {}, "row 'c'"),
        ("id,u/a,low/b,<2/c,mid", {"levels": LEVELS}, "row 'b'"),
        ("id,u/a,low/b,top", {"levels": LEVELS}, "row 'b'.*levels 'low'"),
        ("id,u/a,1/b,2", {"levels": {"u": LEVELS}}, "row 'a'.*levels"),
    ],
)
def test_invalid_value_raises(y, options, pattern):
    with raises_code("invalid_cell", f"(?s){pattern}"):
        read_inline(y, **options)


@pytest.mark.parametrize(
    ("y", "options", "code", "pattern"),
    [
        ("id,u/a,1/b,yes", {"levels": {"w": LEVELS}}, "unknown_name", "levels.*'w'"),
        ("id,u/a,1/b,2", {"levels": LEVELS}, "unknown_name", "levels"),
        ("id,u/a,low", {"levels": ["low", "N/A"]}, "conflicting_options", "'N/A'"),
        ("id,u/a,low", {"levels": ["low", "-"], "missing": ["-"]}, "conflicting_options", "'-'"),
        ("id,u/a,low", {"levels": ["low", " LOW"]}, "conflicting_options", "LOW"),
        ("id,u/a,low", {"levels": ["low"]}, "invalid_argument", "levels"),
    ],
)
def test_invalid_levels_raise(y, options, code, pattern):
    with raises_code(code, pattern):
        read_inline(y, **options)


@pytest.mark.parametrize(
    ("y", "pattern"),
    [
        ([[1, "2"]], r"y\[0\]\[1\] is the string '2'"),
        ([[1, True]], r"^y\[0\]\[1\]: Input should be a finite number, a string or null.$"),
        ([[1, "<LOD"]], r"y\[0\]\[1\] is '<LOD'"),
        ({"values": [1, "tall"]}, r"y.values\[1\] is 'tall'"),
        ({"values": [1, 2], "weights": [1]}, "y.weights has 1 entries"),
        ({"values": [1, 2], "weights": [1, None]}, r"y.weights\[1\]"),
        ({"values": [1, 2], "weights": [-1, 1]}, r"y.weights\[0\]"),
    ],
)
def test_invalid_json_value_raises(y, pattern):
    with pytest.raises(InputError, match=pattern):
        read_json(y=y if isinstance(y, list) else y | {"rows": [0, 1], "columns": [0, 0]})


def test_read_options_parses_levels_and_weights():
    options = ReadOptions.parse_input("levels=low,mid,high\ny_weights=1")
    assert (options.levels, options.y_weights) == (LEVELS, "1")
    for text in ("levels.q.1=low,mid,high", 'levels={"q.1": ["low", "mid", "high"]}'):
        assert ReadOptions.parse_input(text).levels == {"q.1": LEVELS}
