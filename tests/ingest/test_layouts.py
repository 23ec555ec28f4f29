"""Tables with titles, footnotes, summaries, composite ids and other common layouts."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xarray

from sidefill import InputError
from sidefill.schemas.assignments import parse_assignment
from tests.ingest.support import (
    build_frame,
    get_notes,
    is_close,
    make_ids,
    make_response,
    read_tables,
)
from tests.support.cases import CASES
from tests.support.issues import raises_code

_ = np.nan
TRIAL = pd.DataFrame(
    [[5.1, 6, _], [4.2, _, 3.1], [_, 7.1, 5.2], [4.9, 5.8, 3.9]],
    ["Ada", "Bea", "Cyd", "Dot"],
    ["North", "South", "West"],
)


def read_case(name, *files, **options):
    return read_tables(*(file and CASES / name / file for file in files or ["y.csv"]), **options)


@pytest.mark.parametrize(
    ("name", "file", "shape", "code", "names"),
    [
        ("cover-sheet", "y.xlsx", (4, 3), "sheet", "'Yield'"),
        ("dash-missing-web", "y.csv", (4, 3), "missing_code", "'-'"),
        ("entry-and-name", "y.csv", (4, 3), "ignored_column", "'Entry'"),
        ("footnote", "y.csv", (4, 3), "ignored_line", "'Source: 2023 trial'"),
        ("remarks-column", "y.csv", (3, 3), "ignored_column", "'Remarks'"),
        ("summary-columns", "y.csv", (4, 3), "summary_ignored", "'Mean', 'Rank'"),
        ("units-row", "y.csv", (3, 2), "ignored_line", "'t/ha'"),
    ],
)
def test_metadata_is_dropped_with_note(name, file, shape, code, names):
    dataset = read_case(name, file)
    pd.testing.assert_frame_equal(build_frame(dataset), TRIAL.iloc[: shape[0], : shape[1]])
    assert names in get_notes(dataset, code)


def test_keep_and_drop_options_select_by_name():
    kept = read_case("summary-columns", keep_columns="Rank", drop_columns="west", drop_rows="Bea")
    assert build_frame(kept).shape == (3, 3) and kept.description.columns.ids[-1] == "Rank"
    long = read_case("nbsp-id", drop_columns="S", drop_rows="Bea")
    assert build_frame(long).to_dict() == {"N": {"Ada Gold": 5.1}}
    with raises_code("unknown_name", "drop_rows.*'Eve'"):
        read_case("footnote", drop_rows="Eve")


def test_percentages_and_nonbreaking_spaces_are_parsed():
    assert build_frame(read_case("percent-values")).loc["Ada", "North"] == 51
    assert read_case("nbsp-id").description.rows.ids == ["Ada Gold", "Bea"]
    x = pd.DataFrame({"soil": ["heavy clay", "heavy\u00a0clay", "sand", "sand"]}, TRIAL.index)
    assert read_tables(TRIAL, x).summarize_shape().x_names == ["soil=heavy clay", "soil=sand"]


def test_repeated_codes_are_missing_in_y_and_x():
    assert read_case("minus-nine-missing").summarize_shape().n_observed == 240 - 37
    assert read_case("minus-nine-missing", missing=[]).summarize_shape().n_observed == 240
    expected = pd.read_csv(CASES / "minus-nine-missing" / "geno.csv", index_col=0)
    assert is_close(
        read_case("minus-nine-missing", "geno_y.csv", "geno.csv").problem.x,
        expected[expected != -9],
    )
    dashed = read_case("unhelpful-cures", "y.csv", "geno_dash.csv")
    assert np.isnan(dashed.problem.x).any() and dashed.summarize_shape().x_names == list("mnop")
    assert read_case("unhelpful-cures", "y_censored.csv").summarize_shape().n_censored > 0


def test_spelling_variants_join_by_id():
    name = "mismatched-ids-joined-by-position"
    respelled, exact = (read_case(name, "y.csv", None, z) for z in ("z.csv", "z_matching.csv"))
    assert is_close(respelled.problem.z, exact.problem.z) and "'X2011' to '2011'" in get_notes(
        respelled, "id_matching"
    )
    expected = pd.read_csv(CASES / name / "x_zeros.csv", index_col=0)
    assert is_close(read_case(name, "y_zeros.csv", "x_zeros.csv").problem.x, expected.sort_index())


@pytest.mark.parametrize(
    "convert",
    [
        xarray.DataArray,
        lambda frame: frame.to_xarray(),
        lambda frame: polars.from_pandas(frame.reset_index()),
        lambda frame: polars.from_pandas(frame.reset_index()).lazy(),
        lambda frame: pyarrow.table(frame.reset_index()),
        lambda frame: frame.to_records(),
    ],
)
def test_library_tables_join_by_labels(convert):
    x = pd.DataFrame({"height": [4.5, 3, 2, 1]}, TRIAL.index[::-1])
    dataset = read_tables(convert(TRIAL), convert(x))
    pd.testing.assert_frame_equal(build_frame(dataset), TRIAL)
    assert dataset.problem.x[:, 0].tolist() == [1, 2, 3, 4.5]


@pytest.mark.parametrize("file", ["ratings.tsv", "ratings.dat"])
@pytest.mark.parametrize("options", [{}, {"y_columns": "0,1,2"}, {"y_columns": [0, 1, 2]}])
def test_ratings_drop_timestamps(file, options):
    dataset = read_case("ratings-with-timestamp-no-header", file, **options)
    observations = dataset.problem.observations
    assert (observations.shape, len(observations)) == ((12, 10), 60) and build_frame(dataset).loc[
        "1", "7"
    ] == 5


def test_numeric_field_book_is_long_and_species_table_is_wide():
    assert read_case("numeric-field-book-read-as-wide").problem.observations.shape == (6, 4)
    species = read_case("species-code-like-a-label")
    assert species.description.columns.ids == ["ABR", "TIN", "LOC", "ESO", "RUT"]


@pytest.mark.parametrize(
    "columns",
    [None, "variety,site+year,yield", ["variety", ["site", "year"], "yield"], "0,1,2,3"],
)
def test_composite_id_parts_become_covariates(columns):
    dataset = read_case("site-year-fieldbook", y_columns=columns)
    assert build_frame(dataset).loc["Ada", "N/2022"] == 7.1
    assert dataset.summarize_shape().z_names == ["site=N", "site=S", "year=2021", "year=2022"]


@pytest.mark.parametrize(
    ("z", "rain"),
    [
        ("site,rain\nS,2\nN,1\n", [1, 1, 2, 2]),
        ("year,site,rain\n2022,S,4\n2021,S,3\n2022,N,2\n2021,N,1\n", [1, 2, 3, 4]),
        ("env,rain\nS_2022,4\nS_2021,3\nN_2022,2\nN_2021,1\n", [1, 2, 3, 4]),
    ],
)
def test_composite_ids_join_by_all_parts_or_one(z, rain):
    dataset = read_tables(CASES / "site-year-fieldbook" / "y.csv", None, z.encode())
    assert dataset.problem.z[:, 0].tolist() == rain


def test_misplaced_side_table_is_transposed_or_raises():
    transposed = read_case("covariates-on-other-side", "y.csv", None, "z.csv")
    assert transposed.description.columns.ids[
        0
    ] == "e00" and transposed.summarize_shape().z_names == ["rain", "temp"]
    with raises_code("unmatched_ids") as raised:
        read_case("swapped-x-z", "y.csv", "sites.csv")
    assert raised.value.answers == ["swap_sides=true"]
    assert read_case(
        "swapped-x-z", "y.csv", "sites.csv", swap_sides=True
    ).summarize_shape().z_names == ["rain"]
    with raises_code("conflicting_options") as raised:
        read_case("same-workbook", "book.xlsx", "book.xlsx")
    assert raised.value.answers == ['x.sheet="Traits"']
    assert (
        read_case("same-workbook", "book.xlsx", **{"x.sheet": "Traits"}).summarize_shape().x_names
    )


WIDE = "Ada,5.1,6,\nBea,4.2,,3.1\nCyd,,7.1,5.2\nDot,4.9,5.8,3.9\n"
HEADER = "Variety,North,South,West\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "Unit,t/ha,t/ha,t/ha\n,(dry),(dry),(dry)\n" + WIDE,
        HEADER + "Year,2021,2021,2022\n" + WIDE,
        HEADER + WIDE.replace("Cyd", "# resown, after frost\n" + HEADER + "Cyd"),
        HEADER + WIDE + "* Means of three plots,,,\nND = not determined,,,\n",
        HEADER + WIDE + "\nYields are at 14% moisture, and were rounded\n",
        HEADER + WIDE + "Total,14.2,18.9,12.2\n",
        HEADER + WIDE + "Trial mean,4.8,6.2,4.1\nSE,0.2,0.3,0.1\nLSD (5%),ns,0.9,ns\n",
        HEADER + WIDE + "LSD (0.05),0.4\n",
        HEADER + WIDE + "Mean yield,4.73,6.3,4.07\nCheck mean,5,6,4\nError df,6,6,6\n",
        HEADER + WIDE.replace("Cyd", "Early mean,4.65,6,3.1\nCyd") + "Late mean,4.9,6.45,4.55\n",
        HEADER + WIDE + ",14.2,18.9,12.2\n",
        HEADER + WIDE + "All,14.2,18.9,12.2\n",
        HEADER + WIDE + ",,,\nPlot size (m2),12,,\nYear,2021,,\n",
        HEADER + "LOD,0.1,0.1,0.2\n,-,-,-\n" + WIDE,
        "Trial,T1,,\nYear,2021,,\n,,,\n" + HEADER + WIDE,
        "Sum of yield,Column Labels,,\nRow Labels,North,South,West\n" + WIDE,
        pd.concat([TRIAL, TRIAL.describe()]).to_csv(),
        TRIAL.assign(**{"3-yr avg": TRIAL.mean(axis=1), "% of check": 99.5}).to_csv(),
        TRIAL.assign(year=[2020, 2021] * 2).iloc[:, [3, 0, 1, 2]].to_csv(),
        TRIAL.assign(Total=TRIAL.sum(axis=1)).stack().to_csv(header=False),
        TRIAL.stack().rename_axis(["a", "b"]).rename("c").to_csv() + "Total,,45.3\n",
        HEADER + WIDE.replace("6,\n", "6,n.d.\n").replace("4.2,", "4.2,?").replace("d,,", "d,--,"),
        HEADER + WIDE.replace("6,\n", "6,-999\n").replace("4.2,", "4.2,-999"),
        "Variety,No.,North,South,West\nAda,7,5.1,6,\nBea,3,4.2,,3.1\nCyd,9,,7.1,5.2\nDot,1,4.9,5.8,3.9",
        "Variety,Mean,North,South,West\nAda,5.55,5.1,6,\nBea,3.65,4.2,,3.1\nCyd,6.15,,7.1,5.2\n"
        "Dot,4.87,4.9,5.8,3.9",
    ],
)
def test_metadata_variants_are_dropped(text):
    pd.testing.assert_frame_equal(build_frame(read_tables(text.encode())), TRIAL)


def test_ids_resembling_summaries_are_kept():
    text = "country,N,gen,SD,SE\nDE,5.1,6,2,3\nFR,4.2,1,3.1,4\nNO,3,7,5.2,\nSE,4.9,5,3.9,1\n"
    assert build_frame(read_tables(text.encode())).shape == (4, 4)
    summarized = text + "Mean,4.3,4.75,3.55,2.67\n"
    assert read_tables(summarized.encode()).description.rows.ids == ["DE", "FR", "NO", "SE"]
    temperatures = read_tables(b"id,a,b\nr,-9,-4\ns,-9,-12\nt,3,\n")
    assert temperatures.summarize_shape().n_observed == 5


def test_id_present_in_x_is_not_summary():
    y, x = b"drug,r1,r2\nTHC,1,2\nMDMA,3,\nMean,9,8\n", b"drug,mw\nMean,3\nTHC,4\nMDMA,1\n"
    assert read_tables(y, x).summarize_shape().n_observed == 5
    assert read_tables(y.replace(b"Mean", b"LSD")).summarize_shape().n_observed == 5


@pytest.mark.parametrize(("y_id", "x_id"), [("d0.05", "d0.5"), ("CD4+", "CD4-"), ("-1", "1")])
def test_ids_differing_in_value_or_sign_stay_distinct(y_id, x_id):
    x = pd.DataFrame({"h": [1.5, 2, 3, 4]}, [*TRIAL.index[:3], x_id])
    assert np.isnan(read_tables(TRIAL.rename(index={"Dot": y_id}), x).problem.x[3, 0])


def test_headers_select_join_keys():
    y = b"Tag,u,v\n3,1.5,2\n1,2.5,\n7,3.5,4\n5,1.1,2\n"
    assert read_tables(y, b"ph,Tag\n1.5,1\n3.5,3\n5.5,5\n7.5,7\n").problem.x[:, 0].tolist() == [
        3.5,
        1.5,
        7.5,
        5.5,
    ]
    with raises_code("unmatched_ids", "swap_sides"):
        read_tables(
            b"userId,movieId,rating\n1,1,5\n1,2,3\n2,1,4\n", b"movieId,year\n1,1990\n2,1995\n"
        )
    with raises_code("unmatched_ids", r"'Ada'.*'Dot 4'"):
        read_tables(TRIAL, b"ht,genotype\n1.5,Dot 4\n2.5,Cyd 3\n3.5,Bea 2\n4,Ada 1\n")


@pytest.mark.parametrize("line", ["{0},{1},4,88125094{0}", "{0}.0,{1}.0,188125094{0}.0,4.0"])
def test_timestamp_is_not_value(line):
    dataset = read_tables("\n".join(line.format(n, 20 - n) for n in range(1, 6)).encode())
    assert dataset.problem.observations.values.tolist() == [4] * 5


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("s,a,flag,v\nr,Pb,<,1\nr,Cd,,2\nt,Pb,,3\n", 'y.drop_columns=["flag"]'),
        ("site,gen,v\nnorth,a,1.1\n,b,2.2\nsouth,a,3\n,b,4\n", "y.fill_down=true"),
        (
            "".join(f"{n % 2},{n // 2 % 2},{n // 4},{n}.5\n" for n in range(8)),
            'roles={"0": "row", "1": "column", "3": "value", "2": "group"}',
        ),
    ],
)
def test_ambiguous_long_table_offers_answer(text, answer):
    with pytest.raises(InputError) as raised:
        read_tables(text.encode())
    assert answer in raised.value.answers
    assert read_tables(text.encode(), **parse_assignment(answer)).summarize_shape().n_rows == 2


def test_ambiguous_covariate_code_gets_note():
    x = pd.DataFrame({"ht": [-9, -9, *range(100, 110)], "tmin": range(-10, 2)}, make_ids(12))
    assert "'ht'" in get_notes(read_tables(make_response(12), x), "possible_missing_code")


def test_pandas_multiindex_header_is_joined():
    columns = pd.MultiIndex.from_tuples(
        [("N", 2021), ("N", 2022), ("S", 2021)], names=["site", "year"]
    )
    dataset = read_tables(TRIAL.set_axis(columns, axis=1).rename_axis("line").to_csv().encode())
    assert is_close(build_frame(dataset), TRIAL) and dataset.description.columns.ids[1] == "N/2022"


def test_two_row_header_is_joined():
    text = b",North,,South,\nVariety,2021,2022,2021,2022\nAda,5.1,6,,4\nBea,4.2,,3.1,2\n"
    assert read_tables(text).description.columns.ids == [
        "North/2021",
        "North/2022",
        "South/2021",
        "South/2022",
    ]


def test_unique_integer_pairs_raise_question():
    rows = [f"{a},{b},{a * b % 7}.5,{a}.1" for a in range(8) for b in range(4)]
    with raises_code("ambiguous_layout") as raised:
        read_tables("\n".join(["a,b,mass,height", *rows]).encode())
    assert '"a": "row", "b": "column", "mass": "value"' in raised.value.answers[0]


def test_three_integer_columns_with_missing_values_are_data_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers([18, 100, 0], [80, 600, 5], (300, 3)))
    frame = frame.set_axis(["age", "income", "kids"], axis=1).mask(rng.random((300, 3)) < 0.1)
    assert read_tables(frame).description.columns.ids == ["age", "income", "kids"]
