"""The rankings, the completed table and the downloads of a result."""

import pandas as pd
import pytest

from harness.jobs import expect_json
from tests.support.browser import (
    MARKUP,
    PHONE_WIDTH,
    assert_accessible,
    download_file,
    load_page,
    press_button,
    select_option,
    set_width,
    wait_until_idle,
)

CHECK_LABEL = "Check (control) to compare with"


def list_ranked_ids(page):
    labels = page.locator("#ranking tbody th").all_inner_texts()
    return [label.removesuffix(" (check)") for label in labels]


def list_checks(page):
    return page.locator("#checks button").all_inner_texts()


def fetch_ranking(http, url, **parameters):
    return expect_json(http.get(f"/v1/jobs/{url.rpartition('/')[2]}/ranking", params=parameters))


def test_checks_and_site_persist_in_workbook_and_reload(page, http, book_url):
    expected = fetch_ranking(http, book_url, over="site=Clay", against="v07")
    load_page(page, f"{book_url}?against=")
    assert list_ranked_ids(page)[:10] != expected["ids"][:10] and not list_checks(page)
    select_option(page, CHECK_LABEL, "v07")
    press_button(page, "Add the check")
    select_option(page, "Site", "Clay")
    assert "the check, v07," in page.inner_text("#sentences")

    workbook = download_file(page, "link", "Excel workbook").path()
    sheet = pd.read_excel(workbook, "choice")
    assert list(sheet["id"]) == expected["ids"]
    assert list(sheet["difference"]) == pytest.approx(expected["difference"])
    page.reload()
    wait_until_idle(page)
    assert list_ranked_ids(page)[:10] == expected["ids"][:10] and list_checks(page) == ["v07 ×"]
    assert page.get_by_role("combobox", name="Site").input_value() == "Clay"


def test_lowest_order_changes_headline_and_report(page, http, book_url):
    lowest_id = fetch_ranking(http, book_url)["ids"][-1]
    load_page(page, book_url)
    select_option(page, "The best are the", "lowest")
    assert list_ranked_ids(page)[0] == lowest_id
    assert f"{lowest_id} has the lowest" in page.inner_text("#sentences")
    with page.expect_popup() as popup:
        page.get_by_text("Open the report").click()
    popup.value.wait_for_load_state()
    assert f"{lowest_id} has the lowest" in popup.value.inner_text("body")


def test_check_picker_adds_only_on_enter(page, book_url):
    load_page(page, book_url)
    assert list_checks(page) == ["check1 ×", "check2 ×"]
    picker = page.get_by_label(CHECK_LABEL)
    for _ in range(3):
        picker.press("ArrowDown")
    wait_until_idle(page)
    assert len(list_checks(page)) == 2
    picker.press("Enter")
    wait_until_idle(page)
    assert list_checks(page) == ["check1 ×", "check2 ×", "v03 ×"]


def test_phone_ranking_keeps_ids_visible(page, book_url):
    set_width(page, PHONE_WIDTH)
    load_page(page, book_url)
    region = page.locator("#ranking .scroll")
    assert region.evaluate("region => (region.scrollLeft = 10_000) && region.scrollLeft") > 100
    id_box = page.locator("#ranking tbody th").first.bounding_box()
    assert id_box["x"] == pytest.approx(region.bounding_box()["x"], abs=1)
    assert_accessible(page)


def test_one_column_ranking_says_expected(page, birds_url):
    load_page(page, f"{birds_url}?purpose=choose")
    select_option(page, "Column", "mass")
    assert "Expected value" in page.inner_text("#ranking thead")
    headline = page.locator("#sentences li").first.inner_text()
    assert f"{list_ranked_ids(page)[0]} has the highest expected value for mass" in headline


def test_frame_shows_categories_and_fills_file(page, birds_url, birds_frame, write_table):
    load_page(page, birds_url)
    assert MARKUP in page.inner_text("#matrix tbody")
    page.locator("#matrix td.imputed", has_text="male").first.click()
    assert "male, with a posterior probability of" in page.inner_text(".readout")
    press_button(page, "Next rows")
    assert "Rows 16 to 30" in page.inner_text("#matrix .actions")

    def fill_file(frame):
        with page.expect_file_chooser() as chooser:
            press_button(page, "Your file, imputed")
        chooser.value.set_files(write_table("birds.csv", frame.to_csv(sep=";", index=False)))
        wait_until_idle(page)

    with page.expect_download() as download:
        fill_file(birds_frame)
    assert download.value.suggested_filename == "birds-filled.csv"
    filled = pd.read_csv(download.value.path(), sep=";")
    assert filled.notna().all(axis=None) and filled.where(birds_frame.notna()).equals(birds_frame)
    fill_file(birds_frame[::-1])
    assert "not the file" in page.inner_text("#download-error")


def test_experiment_leads_with_means_and_plot(page, split_plot_url):
    load_page(page, split_plot_url)
    section_ids = page.locator("#result section[id]").evaluate_all("all => all.map(({id}) => id)")
    assert section_ids.index("means") < section_ids.index("ranking")
    assert "Adjusted mean" in page.inner_text("#means thead")
    assert page.locator("#leading-sections figure svg").first.bounding_box()["height"] > 100


def test_ranking_of_columns_changes_headline(page, book_url):
    load_page(page, book_url)
    page.get_by_role("combobox", name="Rank the").select_option(index=1)
    wait_until_idle(page)
    assert len(ids := list_ranked_ids(page)) == 6 and not list_checks(page)
    assert f"{ids[0]} has the highest" in page.inner_text("#sentences")
