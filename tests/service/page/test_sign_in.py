"""Use the page with an API key."""

import pandas as pd
import pytest
from playwright.sync_api import expect

from harness.jobs import KEYS, make_dataset_body, run_job
from tests.support.browser import download_file, load_page, wait_until_idle


def enter_key(page, key):
    page.get_by_label("API key, kept").fill(key)
    page.keyboard.press("Enter")


@pytest.mark.parametrize("key", ["ada–7f3c9e1b5d", "wrong"], ids=["en_dash", "unknown"])
def test_invalid_key_is_rejected(page, guarded, key):
    load_page(page, guarded.url)
    enter_key(page, key)
    wait_until_idle(page)
    assert page.inner_text("#sign-in .error") == "This key is not valid."
    page.reload()
    wait_until_idle(page)
    assert page.is_visible("#sign-in")


def test_key_authorizes_downloads_until_sign_out(page, guarded):
    job_path = run_job(guarded.http, make_dataset_body(), model="bilinear", draws=20)
    load_page(page, f"{guarded.url}/#fit/{job_path.rpartition('/')[2]}")
    enter_key(page, KEYS["ada"])
    expect(page.locator("#result-title")).to_have_text("Unnamed fit")
    wait_until_idle(page)
    completed = pd.read_csv(download_file(page, "link", "Completed table").path(), index_col=0)
    assert completed.shape == (24, 8)
    with page.expect_popup() as popup:
        page.get_by_text("Open the report").click()
    expect(popup.value.locator("body")).to_contain_text(page.inner_text("#verdict strong"))

    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("#sign-in")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0
