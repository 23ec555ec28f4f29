"""Unusual characters and lines are read, skipped, or named in the error."""

import pytest

from tests.ingest.support import (
    encode_records,
    format_dataset,
    get_notes,
    get_read_error,
    make_field_book,
    read_tables,
)

TABLE = "id,u,v\na,1.5,4\nb,2,5\nc,3,6\n"


@pytest.mark.parametrize(("first", "last"), [("```csv", "```"), ("-----", "-----")])
def test_read_dataset_rule_lines_are_skipped(first, last):
    dataset = read_tables(f"{first}\n{TABLE}{last}\n")
    assert format_dataset(dataset) == "a b c | u v | 1.5 4 2 5 3 6"
    assert f"footnotes: {last!r}" in get_notes(dataset, "ignored_line")


@pytest.mark.parametrize("character", ["\x1b", "\x1e", "\x01"])
def test_read_dataset_control_character_error_names_line(character):
    error = get_read_error(TABLE.replace("b,", f"b{character},"))
    assert f"line 3 holds the control character {character!r}" in str(error)


def test_read_dataset_empty_id_column_error_names_column():
    book = make_field_book()[["gen", "loc", "year", "rep", "yield"]]
    book = book.assign(gen=None, sown=book["year"].astype(str) + "-04-18")
    error = get_read_error(encode_records(book))
    assert error.code == "ambiguous_roles"
    assert "the id column 'gen' is empty" in str(error)


@pytest.mark.parametrize("id_", ["Müller", "µg/L", "°C"])
def test_read_dataset_short_cp1252_file_is_not_utf16(id_):
    dataset = read_tables(f"id,a\n{id_},1\n".encode("cp1252"))
    assert format_dataset(dataset) == f"{id_} | a | 1"
