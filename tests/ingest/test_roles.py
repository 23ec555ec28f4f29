"""Infer each column's role in field books, clinical exports and wide exports."""

import io

import numpy as np
import pandas as pd
import polars
import pytest

from sidefill.ingest.preview import build_preview
from sidefill.ingest.text.labels import sort_chronologically
from tests.ingest.field_books import DESIGN, FIELD_BOOK, MINIMAL_BOOK
from tests.ingest.support import (
    assert_plan_reproduces,
    build_frame,
    build_records,
    encode_records,
    get_notes,
    get_read_error,
    is_close,
    list_context,
    make_field_book,
    read_tables,
    reload_dataset,
    write_bytes,
)
from tests.support.cases import CASES


def test_field_book_reads_without_options():
    dataset = reload_dataset(read_tables(encode_records(FIELD_BOOK)))
    rows, columns = dataset.description.sides
    assert columns.ids[:2] == ["north/2021/height", "north/2021/yield"] and len(columns.ids) == 12
    kinds = [(part.name, part.kind) for part in columns.parts]
    assert kinds == [("loc", "other"), ("year", "time"), ("trait", "trait")]
    parts = zip(
        *([part.levels[code] for code in part.codes] for part in columns.parts), strict=True
    )
    assert list(map("/".join, parts)) == columns.ids
    assert list_context(dataset) == DESIGN
    assert [covariate.name for covariate in rows.encoding] == ["family"]
    assert [covariate.name for covariate in columns.encoding] == ["zone", "loc", "year", "trait"]
    assert all(
        f"'{name}'" in get_notes(dataset, "ignored_column")
        for name in ("entry", "env", "plot", "notes")
    )
    record, actual = FIELD_BOOK.iloc[40], build_records(dataset)
    cell = actual[(actual.gen == record.gen) & (actual.column == "north/2022/yield")]
    expected = [record["yield"], record.rep - 1, record.block - 1, record.row, record.col]
    assert expected in cell.drop(columns=["gen", "column"]).to_numpy().tolist()


@pytest.mark.parametrize(
    "book", [FIELD_BOOK, MINIMAL_BOOK, MINIMAL_BOOK[["gen", "loc", "yield"]]], ids=len
)
@pytest.mark.slow
def test_roles_ignore_column_order(book):
    expected, rng = read_tables(encode_records(book)), np.random.default_rng(0)
    for _ in range(4):
        actual = read_tables(encode_records(book[rng.permutation(book.columns)]))
        assert_plan_reproduces(
            read_tables(encode_records(book), **actual.description.reading), expected
        )


def test_levels_ignore_record_order():
    first, second = (
        read_tables(encode_records(FIELD_BOOK)),
        read_tables(encode_records(FIELD_BOOK.sample(frac=1, random_state=0))),
    )
    assert first.description.context == second.description.context
    pd.testing.assert_frame_equal(build_records(first), build_records(second))


@pytest.mark.parametrize(
    "names",
    [
        "Genotype,Location,Season,Replicate,IBlock,Range,Pass",
        "variety_name,Site ID,harvestYear,REP,Block No.,Field row,Field column",
        "Hybrid,Standort,Yr,Rep,Blk,Y,X",
    ],
)
def test_header_synonyms_get_same_roles(names):
    book = FIELD_BOOK[["gen", "loc", "year", "rep", "block", "row", "col", "yield", "height"]]
    renamed = read_tables(
        encode_records(book.set_axis([*names.split(","), "yield", "height"], axis=1))
    )
    assert (
        build_records(renamed).to_numpy().tolist()
        == build_records(read_tables(encode_records(book))).to_numpy().tolist()
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda book: book.astype({"gen": "category", "year": float}),
        lambda book: book.set_index("gen"),
        polars.from_pandas,
        lambda book: io.BytesIO(write_bytes(book.to_excel)),
        lambda book: encode_records(book.astype({"rep": float, "block": float, "row": float})),
        lambda book: encode_records(book) + b"Total" + b"," * 13 + b"700,13000\n",
        lambda book: encode_records(book, sep=";", decimal=","),
    ],
)
def test_field_book_is_equal_across_formats(convert):
    pd.testing.assert_frame_equal(
        build_records(read_tables(convert(FIELD_BOOK))),
        build_records(read_tables(encode_records(FIELD_BOOK))),
    )


def test_numeric_field_book_is_long():
    book = MINIMAL_BOOK.assign(
        gen=FIELD_BOOK.entry, loc=FIELD_BOOK["loc"].str.len() + (FIELD_BOOK["loc"] == "south")
    )
    dataset = read_tables(encode_records(book.assign(height=FIELD_BOOK.height)))
    assert build_frame(dataset).shape == (12, 12) and list_context(dataset) == DESIGN[:1]


def test_numbers_that_separate_replicates_are_not_values():
    data = encode_records(pd.concat([MINIMAL_BOOK.assign(N=dose) for dose in (0, 60)]))
    assert read_tables(data).description.columns.ids[0] == "north/0/2021"
    assert ("N", "group") in list_context(read_tables(data, y_columns="gen,loc+year,yield"))


def test_date_that_distinguishes_replicates_is_covariate():
    data = FIELD_BOOK[["gen", "loc", "yield"]]
    dates = pd.date_range("2021-01-01", periods=len(data)).strftime("%Y-%m-%d")
    assert list_context(read_tables(encode_records(data.assign(date=dates)))) == [
        ("date", "covariate")
    ]


def test_groups_sort_by_size_and_labels_become_positions():
    book = MINIMAL_BOOK.rename(columns={"rep": "z"}).assign(a=2 * FIELD_BOOK.rep + FIELD_BOOK.block)
    book = book.assign(
        row=FIELD_BOOK.row.map("R{:02}".format), col=FIELD_BOOK.col.map(" ABCDEF".__getitem__)
    )
    dataset = read_tables(
        encode_records(book.assign(tag=range(len(book)))),
        roles=dict.fromkeys("az", "group") | {"tag": "group"},
    )
    assert [name for name, _ in list_context(dataset)] == ["z", "a", "row", "col"]
    assert build_records(dataset)[["context.row", "context.col"]].max().tolist() == [4, 6]
    assert "'tag'" in get_notes(dataset, "ignored_column")


def test_unscored_trait_has_no_column():
    rust = np.where(
        FIELD_BOOK["loc"] == "east", np.where(FIELD_BOOK.height > 90, "high", "low"), ""
    )
    book = MINIMAL_BOOK.assign(rust=rust)
    dataset = read_tables(encode_records(book), levels={"rust": ["low", "high"]})
    assert list(dataset.description.levels) == ["east/2021/rust", "east/2022/rust"]
    assert (
        dataset.summarize_shape().n_columns == 8
        and dataset.summarize_shape().n_observed == 144 + 48
    )


def test_z_by_site_and_year_applies_to_every_trait():
    z = FIELD_BOOK[["loc", "year"]].drop_duplicates().assign(rain=[1.5, 2, 3, 4, 5, 6])
    assert is_close(
        read_tables(encode_records(FIELD_BOOK), None, encode_records(z)).problem.z[:, 0],
        z.rain.repeat(2),
    )
    by_env = read_tables(
        encode_records(FIELD_BOOK),
        None,
        encode_records(z.assign(env=FIELD_BOOK.env)[["env", "rain"]]),
    )
    assert is_close(by_env.problem.z[:, 0], z.rain.repeat(2))


def test_melted_traits_equal_field_book():
    book = MINIMAL_BOOK.assign(height=FIELD_BOOK.height, plot=FIELD_BOOK["plot"])
    melted = read_tables(
        encode_records(book.melt(["gen", "loc", "year", "rep", "plot"], var_name="trait"))
    )
    pd.testing.assert_frame_equal(
        build_records(melted), build_records(read_tables(encode_records(book)))
    )
    assert melted.description.columns.parts[-1].kind == "trait"


def test_single_site_has_one_column_for_each_trait():
    site = FIELD_BOOK.query("env == '2021north'")[
        ["plot", "gen", "rep", "block", "yield", "height"]
    ]
    assert read_tables(encode_records(site)).description.columns.ids == ["height", "yield"]
    assert read_tables(encode_records(site.drop(columns="height"))).description.columns.ids == [
        "yield"
    ]


def test_clinical_export_reads_without_options():
    visits, rng = ["Month 6", "Baseline", "Week 12", "Week 2"], np.random.default_rng(0)
    export = pd.DataFrame(
        {"patient_id": 100 + n, "visit": visit, "site": "AB"[n % 2], "sex": "FM"[n // 5]}
        | {"age": 40 + n if visit != "Week 2" else None, "visit_date": f"2023-0{k + 1}-1{n}"}
        | {"sbp": rng.integers(110, 150), "hba1c": rng.normal(6)}
        for n in range(10)
        for k, visit in enumerate(visits)
    )
    dataset = read_tables(encode_records(export))
    rows, columns = dataset.description.sides
    assert columns.ids[:2] == ["Month 6/hba1c", "Month 6/sbp"] and rows.ids[0] == "100"
    assert columns.parts[0].levels == ["Baseline", "Week 2", "Week 12", "Month 6"]
    assert [covariate.name for covariate in rows.encoding] == ["age", "sex", "site"]
    assert dataset.problem.x[:, 0].tolist() == list(range(40, 50))


@pytest.mark.parametrize(
    "times",
    ["9,10,11", "98,99,00,01", "13/01/2020,02/03/2020", "autumn 2020,spring 2021,autumn 2021"],
)
def test_sort_chronologically_returns_earliest_first(times):
    assert sort_chronologically(sorted(times.split(","))) == times.split(",")


def test_year_alone_is_id_part_without_covariate():
    dataset = read_tables(encode_records(MINIMAL_BOOK[["year", "gen", "yield"]]))
    assert [(part.kind, part.levels) for part in dataset.description.columns.parts] == [
        ("time", ["2021", "2022"])
    ]
    assert dataset.problem.z is None


def test_varieties_are_rows_in_any_position():
    frame = build_frame(read_tables(CASES / "field-book-cures-omit-genotype" / "y.csv"))
    assert frame.shape == (12, 3) and frame.mean(axis=1).idxmax() == "G08"


def test_date_trait_becomes_days():
    frame = build_frame(read_tables(CASES / "field-book-date-trait" / "y.csv"))
    assert frame.shape == (30, 4)
    assert pd.Timestamp(frame.loc["plot_1", "flowering"], unit="D") == pd.Timestamp("2024-06-03")
    assert "'1 Mar 2021'" in str(get_read_error(b"r,c,y\na,u,1\nb,u,1 Mar 2021\na,v,2\n"))


def test_wide_table_holds_row_covariates():
    data = b"id,sex,u,v\na,F,1.5,2\nb,M,3,\nc,F,5,6\nd,M,7,8\n"
    dataset = read_tables(data, roles={"sex": "covariate"})
    assert dataset.problem.x[:, 0].tolist() == [1, 0, 1, 0]
    assert build_preview(dataset).roles == {
        "id": "row",
        "sex": "covariate",
        "u": "value",
        "v": "value",
    }


def test_category_beside_measurements_is_not_row_id():
    dataset = read_tables(
        encode_records(FIELD_BOOK[["yield", "height"]].assign(variety=FIELD_BOOK.family))
    )
    assert build_frame(dataset).shape == (144, 3) and [*dataset.description.categories] == [
        "variety"
    ]


def test_large_field_book_profiles_all_records():
    data = encode_records(make_field_book(600))  # The first records are all of one site and year
    dataset = read_tables(data)
    assert build_frame(dataset).shape == (600, 12) and list_context(dataset) == DESIGN


@pytest.mark.parametrize(
    ("name", "first", "design"),
    [
        ("oats", "Ame/1997/testwt", ["block"]),
        ("soy", "Aurora/77", ["rep"]),
        ("corn_lattice", "C1", ["rep", "block", "row", "col"]),
        ("maize_texas", "BA/2008/daystoflower", ["rep"]),
        ("barley_traits", "MN92/amylase", []),
    ],
)
def test_real_field_books(real_data, name, first, design):
    if not (path := real_data.parent / "trials" / name / "y.csv").exists():
        pytest.skip("The real trials are not there")
    labels = read_tables(path).description
    assert labels.columns.ids[0] == first and [column.name for column in labels.context] == design
    assert set(labels.rows.ids) == set(pd.read_csv(path, dtype=str).gen)
