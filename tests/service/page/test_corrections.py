"""Correct how a file was read, also while an earlier read is pending."""

import pandas as pd
import pytest

from sidefill.example import simulate_trial
from tests.ingest.support import make_field_book
from tests.support.browser import (
    MARKUP,
    PHONE_WIDTH,
    assert_accessible,
    choose_file,
    hold_responses,
    press_button,
    select_option,
    set_width,
    wait_until_idle,
)
from tests.support.cases import CASES

TRIAL = simulate_trial()
BOOK = make_field_book()[["gen", "loc", "year", "rep", "yield", "height"]].set_index("gen")
MISSING_LABEL = "Missing-value codes"
WAIT_FOR_READ = "import('./upload-state.js').then(({ reading }) => reading.waitUntilIdle())"


def get_shape(page):
    return page.inner_text("#table-y .shape")


def list_columns(page):
    headers = page.locator("#table-y .grid [scope=col]").all_inner_texts()
    return [header.removesuffix("×") for header in headers]


def get_role_picker(page, name):
    return page.get_by_label(f"The role of {name}")


@pytest.fixture
def wide_page(home, write_table):
    """A wide table of 8 rows and 5 columns, with its options open."""
    choose_file(home, "y", write_table("yields.csv", TRIAL.full.iloc[:8, :5]))
    home.get_by_text("Column roles").click()
    home.get_by_text("Reading options").click()
    return home


def test_error_suggestion_applies_option(home, write_table):
    set_width(home, PHONE_WIDTH)
    choose_file(home, "y", write_table("unclear.csv", "id;a\nr;1.234\ns;2\n"))
    assert "1.234" in home.inner_text("#upload-error")
    assert_accessible(home)
    press_button(home, "Decimal mark: comma")
    assert "1234" in home.inner_text("#table-y .grid tbody")
    press_button(home, "Undo my corrections")
    assert "1.234" in home.inner_text("#upload-error")


def test_note_suggestion_applies_option(home, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        TRIAL.y[:5].to_excel(book, sheet_name="old or new")
        TRIAL.y[:9].to_excel(book, sheet_name="2024 or so")
    choose_file(home, "y", path)
    first_shape = get_shape(home)
    press_button(home, "Sheet: ")
    assert {first_shape[:6], get_shape(home)[:6]} == {"5 rows", "9 rows"}


def test_suggestions_accumulate(home):
    choose_file(home, "y", CASES / "protein-groups-export-cures" / "y.tsv")
    assert get_role_picker(home, "LFQ intensity B3").input_value() == "values"
    home.locator("#suggestions button").first.click()
    wait_until_idle(home)
    press_button(home, f"{MISSING_LABEL}: 0")
    assert "30 rows and 6 columns" in get_shape(home)


def test_kind_picker_sets_covariate_kind(home):
    press_button(home, "Try an example")
    with home.expect_response("**/preview?*") as response:
        select_option(home, "Read height_cm as", "dropped")
    assert response.value.json()["x"]["columns"][0]["kind"] == "dropped"


def test_role_picker_resolves_ambiguous_column(home, write_table):
    choose_file(home, "y", write_table("book.csv", BOOK.rename(columns={"rep": MARKUP})))
    assert MARKUP in home.inner_text("#upload-error")
    assert get_role_picker(home, "year").input_value() == "column id"
    select_option(home, f"The role of {MARKUP}", "ignored")
    assert "12 rows and 12 columns" in get_shape(home) and home.locator("img").count() == 0


def test_two_pending_role_changes_both_apply(home, write_table):
    choose_file(home, "y", write_table("book.csv", BOOK))
    assert "12 rows and 12 columns" in get_shape(home)
    release_responses = hold_responses(home)
    get_role_picker(home, "height").select_option("covariate")
    get_role_picker(home, "year").select_option("group")
    release_responses()
    wait_until_idle(home)
    assert "12 rows and 3 columns" in get_shape(home)


def test_keep_column_after_role_change_applies_both(wide_page):
    press_button(wide_page, "Drop column site05")
    select_option(wide_page, "The role of site01", "ignored")
    assert "3 columns" in get_shape(wide_page)
    press_button(wide_page, "Keep column site05")
    assert list_columns(wide_page) == ["site02", "site03", "site04", "site05"]


def test_role_change_during_keep_column_applies_both(wide_page):
    press_button(wide_page, "Drop column site05")
    release_responses = hold_responses(wide_page)
    wide_page.get_by_role("button", name="Keep column site05").click()
    get_role_picker(wide_page, "site01").select_option("ignored")
    release_responses()
    wait_until_idle(wide_page)
    assert list_columns(wide_page) == ["site02", "site03", "site04", "site05"]


def test_render_keeps_typed_text_and_focus(wide_page):
    missing_field = wide_page.get_by_label(MISSING_LABEL)
    first, second = TRIAL.full.iloc[0, :2]
    release_responses = hold_responses(wide_page)
    missing_field.fill(str(first))
    wide_page.keyboard.type("\n,")
    release_responses()
    wait_until_idle(wide_page)
    assert wide_page.locator("#table-y td.missing").count() == 1
    wide_page.keyboard.type(f"{second}\n")
    wait_until_idle(wide_page)
    assert wide_page.locator("#table-y td.missing").count() == 2


def test_response_during_press_keeps_click(wide_page):
    """The response removes the first row, which would move the pressed button up."""
    release_responses = hold_responses(wide_page)
    wide_page.get_by_role("button", name="Drop row line01").click()
    wide_page.get_by_role("button", name="Drop row line03").hover()
    wide_page.mouse.down()
    release_responses()
    wide_page.evaluate(WAIT_FOR_READ)
    wide_page.mouse.up()
    wait_until_idle(wide_page)
    row_ids = wide_page.locator("#table-y .grid tbody th").all_inner_texts()
    assert row_ids[:2] == ["line02×", "line04×"]
