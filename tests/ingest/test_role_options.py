"""Set the roles of columns with the reading options `roles` and `y_columns`."""

import numpy as np
import pytest

from sidefill.ingest.preview import build_preview
from sidefill.schemas.assignments import parse_assignment
from sidefill.schemas.reading import ReadOptions
from tests.ingest.field_books import DESIGN, FIELD_BOOK
from tests.ingest.support import (
    build_frame,
    encode_records,
    get_notes,
    get_read_error,
    list_answers,
    list_context,
    read_tables,
)
from tests.support.cases import CASES
from tests.support.issues import raises_code


@pytest.mark.parametrize("header", [False, list("abcdef")])
def test_unknown_headers_raise_one_question(header):
    data = encode_records(
        FIELD_BOOK[["yield", "rep", "loc", "block", "gen", "year"]], header=header
    )
    dataset = read_tables(data, **parse_assignment(get_read_error(data).answers[0]))
    assert (
        dataset.description.columns.ids[0] == "north/2021"
        and dataset.summarize_shape().n_rows == 12
    )
    assert [role for _, role in list_context(dataset)] == ["group", "group"]


def test_y_columns_keeps_ids_and_uses_design():
    dataset = read_tables(encode_records(FIELD_BOOK), y_columns="gen,loc,yield")
    assert dataset.description.columns.ids == ["north", "south", "east"]
    assert list_context(dataset) == [("year", "group"), *DESIGN]
    assert [covariate.name for covariate in dataset.description.rows.encoding] == ["family"]
    assert 'roles={"year": "column"}' in list_answers(dataset)
    assert "'height'" in get_notes(dataset, "ignored_column")
    separated = read_tables(
        encode_records(FIELD_BOOK), y_columns="gen,loc,yield", roles={"year": "column"}
    )
    assert separated.description.columns.ids[0] == "north/2021"


def test_y_columns_is_equivalent_to_roles():
    roles = {"gen": "row", "loc": "column", "yield": "value"}
    expected = read_tables(encode_records(FIELD_BOOK), roles=roles)
    actual = read_tables(encode_records(FIELD_BOOK), y_columns="gen,loc,yield")
    assert build_preview(actual).roles == build_preview(expected).roles
    np.testing.assert_array_equal(actual.problem.x, expected.problem.x)


def test_stored_plans_with_y_columns_gain_no_covariates():
    data = encode_records(FIELD_BOOK[["gen", "loc", "rep", "family", "yield"]])
    format2_plan = {
        "y_layout": "long",
        "y_columns": ["gen", "loc", "yield"],
        "y": {"decimal": ".", "missing": [], "percent": False},
    }
    dataset = read_tables(data, **format2_plan)
    assert dataset.problem.x is None and list_context(dataset) == []

    roles = {"gen": "row", "loc": "column", "yield": "value", "rep": "group", "family": "ignore"}
    dataset = read_tables(data, **format2_plan, roles=roles)  # as format 3 stores it
    assert dataset.problem.x is None and list_context(dataset) == [("rep", "group")]


def test_explicit_roles_keep_order_and_others_are_inferred():
    roles = {"year": "column", "loc": "column", "yield": "value", "height": "covariate"}
    dataset = read_tables(encode_records(FIELD_BOOK), roles=roles)
    assert dataset.description.columns.ids[0] == "2021/north"
    assert list_context(dataset) == [*DESIGN, ("height", "covariate")]
    assert (
        build_preview(dataset).roles.keys() == set(FIELD_BOOK)
        and build_preview(dataset).roles["gen"] == "row"
    )


def test_read_options_parses_roles():
    options = ReadOptions.parse_input('roles={"LFQ *": "value"}\nroles.plot.no=ignore')
    assert options.roles == {"LFQ *": "value", "plot.no": "ignore"}


@pytest.mark.parametrize(
    ("options", "code", "pattern"),
    [
        ({"roles": {"bloc": "group"}}, "unknown_name", "'bloc'"),
        ({"roles": {"LFQ *": "value"}}, "unknown_name", "LFQ"),
        ({"roles": {"rep": "block"}}, "invalid_argument", "roles.rep"),
        (
            {"roles": dict.fromkeys(["row", "col", "plot"], "position")},
            "conflicting_options",
            "position",
        ),
        ({"roles": {"loc": "position"}}, "invalid_cell", "'loc'"),
        ({"roles": {"loc": "column"}, "y_layout": "wide"}, "conflicting_options", "y_layout"),
        (
            {"roles": {"loc": "group"}, "y_columns": "gen,loc,yield"},
            "conflicting_options",
            "y_columns",
        ),
    ],
)
def test_invalid_roles_raise(options, code, pattern):
    with raises_code(code, pattern):
        read_tables(encode_records(FIELD_BOOK), **options)


def test_drop_columns_accepts_site_trait_or_column():
    ids = read_tables(
        encode_records(FIELD_BOOK), drop_columns="south/2021,north/2022/yield"
    ).description.columns.ids
    assert len(ids) == 9 and "north/2022/height" in ids
    assert (
        read_tables(encode_records(FIELD_BOOK), drop_columns="height").description.columns.ids[0]
        == "north/2021"
    )


@pytest.mark.parametrize(
    ("file", "roles", "options", "shape"),
    [
        (
            "protein-groups-export-cures/y.tsv",
            ["Protein IDs", "LFQ intensity *"],
            {"missing": [0]},
            (30, 6),
        ),
        ("survey-export-three-header-rows/y.csv", ["ResponseId", "Q*"], {}, (40, 4)),
    ],
)
def test_wide_export_needs_one_answer(file, roles, options, shape):
    answer = parse_assignment(get_read_error(CASES / file).answers[0])
    assert answer == {"roles": dict(zip(roles, ["row", "value"], strict=True))}
    dataset = read_tables(CASES / file, **answer, **options)
    assert build_frame(dataset).shape == shape and not dataset.description.columns.parts
    assert build_frame(read_tables(CASES / file, roles={roles[1]: "value"}, **options)).equals(
        build_frame(dataset)
    )


def test_wide_roles_may_name_dropped_column():
    roles = {"id": "row", "*": "value", "c": "ignore"}
    y = b"id,a,b,c\nr,1.5,2.5,3.5\ns,2.1,3.1,4.1\n"
    dataset = read_tables(y, roles=roles, drop_columns=["c"])
    assert dataset.description.columns.ids == ["a", "b"]
