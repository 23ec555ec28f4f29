"""Infer roles where the headers are misleading or uninformative."""

import numpy as np
import pandas as pd
import pytest

from sidefill.schemas.assignments import parse_assignment
from tests.ingest.support import (
    build_records,
    encode_records,
    get_notes,
    get_read_error,
    list_context,
    list_headers,
    make_field_book,
    read_tables,
    read_with_answer,
)

FIELD_BOOK = make_field_book()
MINIMAL_BOOK = FIELD_BOOK[["gen", "loc", "year", "rep", "yield"]]
RNG = np.random.default_rng(0)
MEANS = MINIMAL_BOOK[MINIMAL_BOOK.rep == 1].assign(
    env=FIELD_BOOK.env, se=FIELD_BOOK.height / 300, w=FIELD_BOOK.height / 70
)
VISITS = pd.DataFrame(
    {"patient": 100 + n, "arm": "AB"[n % 2], "visit": k + 1, "date": f"2023-0{k + 1}-{10 + n}"}
    | {"sbp": RNG.integers(110, 150), "hba1c": round(RNG.normal(6), 2)}
    for n in range(16)
    for k in range(3)
)


def read_with_first_answer(data):
    return read_with_answer(get_read_error(data).answers[0], data)


@pytest.mark.parametrize(
    "names",
    [
        "Sorte,Standort,Jahr,Wiederholung,Teilblock,Reihe,Spalte,Parzelle",
        "Variedad,Localidad,Año,Repetición,Bloque,Fila,Columna,Parcela",
        "germplasmName,locationDbId,studyYear,replicate,blockNumber,rowNumber,colNumber,plotNumber",
        "seed_name,TRIAL_INSTANCE,Year,REP_NO,BLOCK_NO,Range,Pass,PN",
    ],
)
def test_foreign_and_software_headers_get_same_roles(names):
    book = FIELD_BOOK[["gen", "loc", "year", "rep", "block", "row", "col", "plot", "yield"]]
    renamed = read_tables(encode_records(book.set_axis([*names.split(","), "yield"], axis=1)))
    assert (
        build_records(renamed).to_numpy().tolist()
        == build_records(read_tables(encode_records(book))).to_numpy().tolist()
    )


def test_plot_numbers_are_not_values_but_ranks_are():
    dataset = read_tables(encode_records(MINIMAL_BOOK.assign(PN=FIELD_BOOK["plot"])))
    assert list_headers(dataset, "value") == ["yield"] and "'PN'" in get_notes(
        dataset, "ignored_column"
    )
    ranks = MEANS.groupby("env")["yield"].rank(method="first").astype(int)
    book = MEANS[["gen", "loc", "year"]].assign(standing=ranks, zone=FIELD_BOOK.zone)
    assert list_headers(read_tables(encode_records(book)), "value") == ["standing"]


def test_years_under_unknown_header_stay_distinct_with_missing_plots():
    book = MINIMAL_BOOK.rename(columns={"year": "campagne"}).assign(zone=FIELD_BOOK.zone)
    assert list_headers(
        read_tables(encode_records(book.sample(frac=0.8, random_state=0))), "column"
    ) == ["loc", "campagne"]


def test_blocks_under_unknown_header_are_groups_with_missing_plots():
    book = pd.concat(
        [MINIMAL_BOOK.assign(IB=FIELD_BOOK.block, year=FIELD_BOOK.year + n) for n in (0, 2)]
    )
    dataset = read_tables(encode_records(book.sample(frac=0.85, random_state=0)))
    assert list_headers(dataset, "value") == ["yield"]
    assert list_context(dataset) == [("rep", "group"), ("IB", "group")]


def test_entry_numbers_nested_in_sites_are_not_row_ids():
    book = MINIMAL_BOOK.rename(columns={"gen": "Pedigree"})
    book = book.assign(Entry=(FIELD_BOOK.entry + FIELD_BOOK["loc"].str.len()) % 12 + 1)
    assert set(read_with_first_answer(encode_records(book)).description.rows.ids) == set(
        FIELD_BOOK.gen
    )


def test_augmented_trial_check_type_is_not_column():
    book = pd.DataFrame(
        {"Entry": name, "type": name[:-2], "block": block, "yield": RNG.normal()}
        for block in range(1, 5)
        for name in ["check01", "check02", *(f"new{block}{n}" for n in range(9))]
    )
    dataset = read_tables(encode_records(book))
    assert dataset.description.columns.ids == ["yield"]
    assert list_context(dataset) == [("block", "group")]


def test_duplicate_position_is_used_once():
    dataset = read_tables(
        encode_records(
            MINIMAL_BOOK.assign(row=FIELD_BOOK.row, col=FIELD_BOOK.col, **{"pass": FIELD_BOOK.col})
        )
    )
    assert list_context(dataset) == [("rep", "group"), ("row", "position"), ("col", "position")]


def test_fractional_treatments_are_column_ids():
    book = pd.concat([MINIMAL_BOOK.assign(treatment=dose) for dose in (0.2, 0.4)])
    assert read_tables(encode_records(book)).description.columns.ids[0] == "north/0.2/2021"


def test_days_varying_by_plot_raise_question():
    book = MINIMAL_BOOK.drop(columns="rep").assign(days=RNG.integers(60, 70, len(MINIMAL_BOOK)))
    assert "'days'" in str(get_read_error(encode_records(book)))


def test_standard_error_is_not_value():
    dataset = read_tables(encode_records(MEANS[["gen", "env", "yield", "se"]]))
    assert list_headers(dataset, "value") == ["yield"] and "'se'" in get_notes(
        dataset, "ignored_column"
    )


@pytest.mark.parametrize("name", ["study_id", "Testperson"])
def test_patients_under_any_header_are_rows(name):
    export = VISITS.drop(columns="date").rename(columns={"patient": name})
    dataset = read_tables(encode_records(export))
    assert list_headers(dataset, "row") == [name] and list_headers(dataset, "column") == ["visit"]


def test_dates_that_separate_visits_are_covariates():
    assert list_context(read_tables(encode_records(VISITS.drop(columns="visit")))) == [
        ("date", "covariate")
    ]


def test_region_is_not_part_of_column_id():
    book = VISITS[["sbp", "hba1c"]].assign(year=2000 + VISITS.visit, region=VISITS.arm)
    dataset = read_tables(encode_records(book.assign(site=VISITS.patient.map("S{}".format))))
    assert list_headers(dataset, "column") == ["year"] and list_headers(dataset, "covariate") == [
        "region"
    ]


def test_ambiguous_row_id_answers_are_all_readable():
    data = encode_records(
        MINIMAL_BOOK.assign(gen=FIELD_BOOK.family, height=FIELD_BOOK.height).rename(
            columns={"gen": "female"}
        )
    )
    datasets = [
        read_tables(data, **parse_assignment(answer)) for answer in get_read_error(data).answers
    ]
    assert list_headers(datasets[0], "row") == ["female"]


def test_row_counter_is_not_wide_table_id():
    wide = MEANS[["yield", "w"]][:12].assign(variety=MEANS.gen, row=range(1, 13))
    assert read_tables(encode_records(wide)).description.rows.ids == wide.variety.tolist()


def test_y_layout_and_y_weights_keep_inferred_row_id():
    means = MEANS[["env", "gen", "yield", "w"]]
    assert list_headers(read_tables(encode_records(means), y_weights="w"), "row") == ["gen"]
    assert list_headers(
        read_tables(encode_records(means.drop(columns="w")), y_layout="long"), "row"
    ) == ["gen"]
    explicit = read_tables(encode_records(means), y_weights="w", y_columns="env,gen,yield")
    assert list_headers(explicit, "row") == ["env"]


@pytest.mark.parametrize("key", ["item", "id"])
def test_x_determines_row_id_among_numeric_columns(key):
    ratings = pd.DataFrame(
        {"item": item, "user": user, "rating": RNG.integers(1, 6)}
        for item in range(1, 10)
        for user in range(1, 8)
    )
    x = pd.DataFrame({key: range(1, 10), "price": RNG.random(9)})
    assert list_headers(read_tables(encode_records(ratings), encode_records(x)), "row") == ["item"]
    assert list_headers(read_tables(encode_records(ratings)), "row") == ["item"]


def test_float_plot_numbers_and_serial_dates_are_not_values():
    assert list_headers(
        read_tables(encode_records(MINIMAL_BOOK.assign(plot=FIELD_BOOK["plot"] * 1.0))), "value"
    ) == ["yield"]
    export = VISITS.assign(date=44000 + RNG.permutation(900)[: len(VISITS)])
    assert list_headers(read_tables(encode_records(export)), "value") == ["hba1c", "sbp"]


def test_free_text_is_not_row_id():
    comments = [f"seen {n % 130}x" for n in range(len(MINIMAL_BOOK))]
    assert list_headers(
        read_tables(encode_records(MINIMAL_BOOK.assign(gen=FIELD_BOOK.entry, said=comments))), "row"
    ) == ["gen"]


def test_leading_year_is_column_id():
    assert list_headers(read_tables(encode_records(MEANS[["year", "loc", "yield"]])), "column") == [
        "year"
    ]
    weighted = read_tables(encode_records(MEANS[["year", "gen", "yield", "w"]]), y_weights="w")
    assert list_headers(weighted, "column") == ["year"]
