"""Infer the layout of small tables, and raise a question where it is ambiguous."""

import io

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.errors import InputError
from sidefill.exports.csv_output import format_matrix_csv
from sidefill.ingest.pipeline import read_dataset
from sidefill.queries.matrices import build_matrix
from sidefill.schemas.reading import ReadOptions
from tests.ingest.support import assert_answers_apply, get_notes, list_answers, read_inline
from tests.support.issues import raises_code

Y = "id,u,v/a,1.5,2/b,3,4/c,5,/d,7,8"


def format_column(*cells, name="w"):
    return f"id,{name}/" + "/".join(
        f"{id_},{cell}" for id_, cell in zip("abcd", cells, strict=True)
    )


@pytest.mark.parametrize(
    ("y", "rows", "columns", "values"),
    [
        ("id,u,v/a,1,2/b,1,2/c,1,3", "a b c", "u v", [1, 2, 1, 2, 1, 3]),
        ("u,v,w/1.5,2,3/1.5,2,4", "0 1", "u v w", [1.5, 2, 3, 1.5, 2, 4]),
        ("id,1990,1991/20,1,2/112,3,0", "20 112", "1990 1991", [1, 2, 3, 0]),
        ("cultivar,1990,1991/G1,1,2/G2,3,4", "G1 G2", "1990 1991", [1, 2, 3, 4]),
        ("g1,1.5,2/g2,3,4", "g1 g2", "0 1", [1.5, 2, 3, 4]),
        ("code,u,v/007,1,2/7,3,4", "007 7", "u v", [1, 2, 3, 4]),
        ("id,u/a,1/b,/c,2", "a b c", "u", [1, 2]),
        ("u/1.5/NA/2.5", "0 1 2", "u", [1.5, 2.5]),
        ("1,2/,/3,4", "0 1 2", "0 1", [1, 2, 3, 4]),
        ("user,item,stars/1,7,5/2,7,3/1,9,4", "1 2", "7 9", [5, 4, 3]),
        ("userId,movieId,rating,timestamp/1,7,5,99/2,7,3,98", "1 2", "7", [5, 3]),
        (",entry,u,v/1,101,5.1,6/2,102,4,2", "101 102", "u v", [5.1, 6, 4, 2]),
        ("Year,2024,//id,1,2/a,3,4/b,5,6", "a b", "1 2", [3, 4, 5, 6]),
        ("y,r,c/1,a,u/2,a,v", "a", "u v", [1, 2]),
        ("u,id,v/1.5,a,2/3,b,4", "a b", "u v", [1.5, 2, 3, 4]),
        ("r,c,y/a,u,1/a,u,3/b,v,2", "a b", "u v", [1, 3, 2]),
        ("id;u;v/a;1.234,5;2/b;3;1.000", "a b", "u v", [1234.5, 2, 3, 1000]),
    ],
)
def test_infer_layout_returns_ids_and_values(y, rows, columns, values):
    dataset = read_inline(y)
    assert dataset.description.rows.ids == rows.split()
    assert dataset.description.columns.ids == columns.split()
    assert dataset.problem.observations.values.tolist() == values


@pytest.mark.parametrize(
    ("tables", "option", "options"),
    [
        (["id;u;v/a;1.234;2/b;3;4"], "y.decimal", {"y": {"decimal": ","}}),
        (['id,u,v/a,"1,234",2/b,3,4'], "y.decimal", {"decimal": "."}),
        (["u/1,5/7,5/3,25"], "y.delimiter", {"delimiter": ";"}),
        (
            ["plot,entry,loc,yield/101,1,1,5.1/102,2,1,5.3"],
            "roles",
            {"y_columns": ["entry", "loc", "yield"]},
        ),
        (["Sorte,11,25,37/a,51,60,/b,52,,61"], "y.header", {"header": True}),
        (["Nummer,u,v/5101,5.1,6/5107,4.2,"], "y.ids", {"ids": True}),
        (["1,1,5/1,2,3/2,1,4"], "y_layout", {"y_layout": "long"}),
        (["k,u,v/31,.5,1/17,.5,2/58,.5,3/12,.5,4/99,.5,5"], "y.ids", {"ids": True}),
        (["r,c,k,w/a,u,1,5/a,u,2,6"], "roles", {"y_columns": ["r", "c", "w"]}),
        ([Y.replace("4", "x")], "y.missing", {"missing": ["x"]}),
        (
            [Y.replace("4", "40%").replace("8", "0.8").replace("2", "")],
            "y.percent",
            {"percent": True},
        ),
        (
            [Y, format_column("01\\02\\2024", "03\\04\\2024", "", "05\\06\\2024")],
            "x.day_first",
            {"day_first": True},
        ),
        ([Y, format_column(1, 2, 2, "3+")], "x.categories", {"categories": ["w"]}),
        ([Y, None, "1.5,2/3,4"], "z_layout", {"z_layout": "rows"}),
    ],
)
def test_ambiguous_table_suggests_option(tables, option, options):
    with pytest.raises(InputError) as raised:
        read_inline(*tables)
    assert option in [suggestion.option for suggestion in raised.value.read_issue.suggestions]
    assert_answers_apply(raised.value, *tables)
    assert len(read_inline(*tables, **options).problem.observations)


@pytest.mark.parametrize(
    ("tables", "code", "pattern"),
    [
        ([Y, format_column(1.5, 2.5, "tall", 4)], "invalid_cell", "x.*'c'.*'w'.*'tall'"),
        ([Y, format_column(1, 2, 3, 4) + "/b,5"], "duplicate_id", "'b'"),
        ([Y, "id,w/a,1/e,2/d,4"], "unmatched_ids", "'b', 'c'"),
        ([Y, "id,w/a,1/b,2/c,3/ D,4/D,5"], "duplicate_id", "'D'"),
        (["id,u/ab,1/c,2", "id,w/Ab,1/AB,2/c,3"], "unmatched_ids", "'ab'"),
        ([Y + "/a,1,2"], "duplicate_id", "'a'"),
        ([Y + "/e,1,2,3"], "ragged_line", "line 6"),
        ([Y + '/e,"1,2'], "invalid_cell", "row 'e', column 'u'"),
        ([Y + "/,1,2"], "missing_id", "row 5"),
        (
            [Y, format_column("2024-01-01", "2024-02-30", "2024-03-01", "")],
            "invalid_cell",
            "'2024-02-30'",
        ),
        (["r,c,y/a,u,1/b,v,2", "1.5/2.5"], "unmatched_ids", None),
    ],
)
def test_invalid_table_raises(tables, code, pattern):
    with raises_code(code, pattern):
        read_inline(*tables)


def test_covariates_are_encoded_with_notes():
    x = (
        "id,soil,sown,height,farm,tag,treatment/"
        "a,clay,1970-01-02,1,7,p,None/b,loam,1970-01-04,,7,q,N/"
        "c,clay,1970-01-06,5,7,r,None/d,,1970-01-08,0,7,s,N"
    )
    dataset = read_inline(Y, x)
    names = ["soil=clay", "soil=loam", "sown", "height", "treatment=N", "treatment=None"]
    assert dataset.summarize_shape().x_names == names
    expected = [[1, 0, 1, 1], [0, 1, 3, np.nan], [1, 0, 5, 5], [np.nan, np.nan, 7, 0]]
    assert np.array_equal(dataset.problem.x[:, :4], expected, equal_nan=True)
    assert np.allclose(dataset.description.rows.encoded_means, [2 / 3, 1 / 3, 4, 2, 0.5, 0.5])
    assert dataset.description.rows.sources.tolist() == [0, 0, 1, 2, 5, 5]
    for name in ("'farm'", "'tag'", "'sown'"):
        assert name in get_notes(dataset, "covariate_coding")
    assert "'soil', 'height'" in get_notes(dataset, "missing_covariates")


def test_csv_output_escapes_formula_ids():
    y = io.StringIO('id,@u,+v\n=1+1,1,2\n-a,3,\n"x;=2",4,5\n')
    matrix = build_matrix(sidefill.fit(y, draws=10, warmup=10)._fit, "completed")
    lines = format_matrix_csv(matrix, slice(None), "mean", header=True).decode().splitlines()
    assert lines[:2] == ["id,'@u,'+v", "'=1+1,1.0,2.0"]
    assert [line.split(",")[0] for line in lines[2:]] == ["'-a", '"x;=2"']


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932"])
def test_ambiguous_encoding_suggests_option(encoding):
    y = "id,u\nПшеница,1\nРожь,2\n".encode(encoding)
    with raises_code("unknown_encoding", r"y\.encoding"):
        read_dataset(y)
    assert read_dataset(y, options=ReadOptions(encoding=encoding)).description.rows.ids[1] == "Рожь"


@pytest.mark.parametrize(
    ("y", "x"),
    [
        (",gen,u,v/1,101,5.1,6/2,105,4,2", ",gen,h/1,105,50/2,101,10"),
        ("site,line,y/u,101,5.1/u,105,4/v,105,2", "line,h/105,50/101,10"),
        ("id,u,v/a,5.1,6/b,4,2", "trait,b,a/h,50,10"),
    ],
    ids=["row numbers beside ids", "long with its axes swapped", "x transposed"],
)
def test_covariates_align_with_rows(y, x):
    assert read_inline(y, x).problem.x.tolist() == [[10], [50]]


def test_frames_align_by_index_in_input_and_output():
    x = pd.DataFrame({"h": [1.0, 2, 3, 4.5]})
    y = pd.DataFrame({7: x["h"] * 10, 9: [1, np.nan, 3, 4]}).iloc[[3, 1, 0]]
    assert read_dataset(y, x).problem.x.ravel().tolist() == [4.5, 2, 1, 3]
    result = sidefill.fit(y, x, draws=10, warmup=10)
    assert y.fillna(result.completed().mean).notna().all(axis=None)
    assert np.allclose(result.fitted(rows=[0, 3]).mean, result.fitted().mean.loc[[0, 3]])


def test_match_case_merges_all_case_variants():
    text = b"variety,site,yield\nAPACHE,n,1.5\nApache,s,2.5\nApache,w,3.5\n"
    text += b"bo,n,4.5\nbo,S,5.5\nbo,s,6.5\n"
    assert 'y.match="case"' in list_answers(read_dataset(text))
    merged = read_dataset(text, options=ReadOptions.parse_input({"y.match": "case"}))
    assert [side.ids for side in merged.description.sides] == [["Apache", "bo"], ["n", "s", "w"]]
    assert list(merged.problem.observations.values) == [1.5, 2.5, 3.5, 4.5, 5.5, 6.5]


@pytest.mark.parametrize(
    ("header", "labels", "columns"),
    [
        ("trait", ["mass", "height"] * 2, ["n/mass", "n/height", "s/mass", "s/height"]),
        ("region", ["hills", "hills", "coast", "coast"], ["n", "s"]),
    ],
)
def test_trait_column_joins_ids_and_region_does_not(header, labels, columns):
    cells = [f"{site},{label}" for site, label in zip("nnss", labels, strict=True)]
    text = f"variety,site,{header},value/" + "/".join(f"{v},{c},1.5" for v in "ab" for c in cells)
    assert read_inline(text).description.columns.ids == columns
