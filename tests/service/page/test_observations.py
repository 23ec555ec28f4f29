"""Add measurements to a fit."""

from playwright.sync_api import expect

from harness.jobs import expect_json
from tests.support.browser import (
    drop_files,
    hold_responses,
    load_page,
    press_button,
    wait_until_idle,
)

SUBMIT = "Add them and fit again"


def fill_last_entry(page, *cells):
    inputs = page.locator("#entries tbody tr").last.locator("input").all()
    for field, text in zip(inputs, cells, strict=True):
        field.fill(text)


def get_latest_job_id(http):
    return expect_json(http.get("/v1/jobs"))["items"][0]["id"]


def test_new_id_needs_confirmation(page, http, book_url):
    load_page(page, book_url)
    latest_job_id = get_latest_job_id(http)
    fill_last_entry(page, "v5", "Ames/2026", "plenty")
    press_button(page, SUBMIT)
    assert "holds 'plenty'" in page.inner_text("#observation-form .error")
    fill_last_entry(page, "v5", "Ames/2026", "9.25")
    press_button(page, SUBMIT)
    assert page.inner_text("#new-labels li") == "New variety: “v5” (did you mean “v05”?)"
    assert get_latest_job_id(http) == latest_job_id

    fill_last_entry(page, 'new, "line"', "Ames/2026", "9.25")
    assert page.is_hidden("#new-labels")
    press_button(page, SUBMIT)
    press_button(page, "They are new")
    expect(page.locator("#result-title")).to_have_text("book.csv, with more values")
    wait_until_idle(page)
    for _ in range(2):
        press_button(page, "Next varieties")
    last_row = page.locator("#matrix tbody tr").last
    assert last_row.locator("th").inner_text() == 'new, "line"'
    assert last_row.locator("td:not(.imputed)").all_inner_texts() == ["9.25"]


def test_dropped_file_with_new_level_needs_confirmation(page, birds_url, birds_frame, write_table):
    load_page(page, birds_url)
    row = birds_frame["sex"].isna().argmax()
    path = write_table("more.csv", f"row,column,value\n{row},sex,mael\n")
    drop_files(page, "#observation-title", path)
    assert page.is_visible("#observation-form")
    assert page.locator(".file-name").all_inner_texts() == ["more.csv"]
    press_button(page, SUBMIT)
    assert page.inner_text("#new-labels li") == "New sex: “mael” (did you mean “male”?)"


def test_new_suggestions_keep_edited_entry(page, book_url):
    load_page(page, book_url)
    release_responses = hold_responses(page)
    page.get_by_role("combobox", name="The best are the").select_option("lowest")
    page.locator("#entries input").first.fill("half")
    release_responses()
    wait_until_idle(page)
    page.keyboard.type(" typed")
    assert page.input_value("#entries input:focus") == "half typed"


def test_ambiguous_file_offers_suggestion(page, book_url, write_table):
    load_page(page, book_url)
    path = write_table("more.csv", "row;column;value\nv99;Ames/2026;9.250\nv01;Ames/2026;9\n")
    drop_files(page, "#observation-title", path)
    press_button(page, SUBMIT)
    assert "reading option" not in page.inner_text("#observation-form .error")
    press_button(page, "Decimal mark: point")
    assert "“v99”" in page.inner_text("#new-labels")
