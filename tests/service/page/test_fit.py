"""From misread files to a result, and on to the next table."""

import pandas as pd
from playwright.sync_api import expect

from harness.jobs import expect_json
from sidefill.example import simulate_trial
from tests.support.browser import (
    MARKUP,
    assert_accessible,
    choose_file,
    download_file,
    drop_files,
    hold_responses,
    press_button,
    select_option,
    wait_until_idle,
)

TRIAL = simulate_trial()


def test_fit_from_misread_files(home, service, write_table):
    """Markup in an id, a header or a name stays text, and no request leaves the service."""
    page = home
    y, x, signal = (
        frame.rename(index={"line01": MARKUP}) for frame in (TRIAL.y, TRIAL.x, TRIAL.signal)
    )
    drop_files(
        page,
        "#upload-title",
        write_table("yields.csv", y.fillna(0)),
        write_table("varieties.csv", x.rename(columns={"family": MARKUP})),
        write_table("sites.csv", TRIAL.z),
    )
    assert "hold 0" in page.inner_text("#upload-error")
    press_button(page, "Missing-value codes: none")
    assert " 0% of the cells are missing" in page.inner_text("#table-y .shape")
    assert MARKUP in page.inner_text("#notes")
    assert_accessible(page)

    page.get_by_label("Name (optional)").fill(MARKUP)
    page.get_by_text("Advanced options").click()
    select_option(page, "Model", "latent")
    page.get_by_label("Lowest possible value").fill("-50")
    page.get_by_label("Seed").fill("1")
    # The fit waits for the pending read, and so has the correction.
    release_responses = hold_responses(page)
    page.locator("#options-y").get_by_label("Missing-value codes").fill("0")
    page.get_by_role("button", name="Start the fit").click()
    release_responses()
    expect(page.locator("#result-title")).to_have_text(MARKUP)
    wait_until_idle(page)
    job = expect_json(service.http.get(f"/v1/jobs/{page.url.rpartition('/')[2]}"))
    assert (job["options"]["model"], job["options"]["bounds"][0]) == ("latent", -50)
    assert "held-out observations" in page.inner_text("#verdict")
    assert "for each extra unit of rain_mm" in page.inner_text("#effects")

    ranked_ids = page.locator("#ranking tbody th")
    assert ranked_ids.first.inner_text() in signal.mean(axis=1).nlargest(2)
    press_button(page, "Rank ▲")
    assert ranked_ids.first.inner_text() in signal.mean(axis=1).nsmallest(3)
    page.get_by_label("Search").fill("onerror")
    assert ranked_ids.all_inner_texts() == [MARKUP]
    page.locator("#matrix td.imputed").first.click()
    assert "95% predictive interval" in page.inner_text(".readout")
    page.keyboard.press("ArrowDown")
    assert "Line line02, site" in page.inner_text(".readout")
    assert_accessible(page)

    completed = pd.read_csv(download_file(page, "link", "Completed table").path(), index_col=0)
    assert completed.shape == y.shape and completed.min(axis=None) > 0
    filled = pd.read_csv(download_file(page, "button", "Your file, imputed").path(), index_col=0)
    assert filled.min(axis=None) > 0 and filled.where(y.notna()).equals(y)
    select_option(page, "Purpose", "explain")
    assert "Which covariate affects which site" in page.inner_text("#moves")
    assert page.is_hidden("#ranking") and page.locator("img").count() == 0

    page.get_by_text("All fits").click()
    job_row = page.locator("#jobs li", has_text=MARKUP)
    expect(job_row.locator(".status")).to_have_text("passed its checks")
    urls = page.evaluate("performance.getEntriesByType('resource').map(({ name }) => name)")
    assert urls and all(url.startswith(service.url) for url in urls)


def test_new_table_after_fit_clears_form(home, write_table):
    choose_file(home, "y", write_table("y.csv", TRIAL.y))
    choose_file(home, "z", write_table("varieties.csv", TRIAL.x))
    press_button(home, "Move the files")
    press_button(home, "Drop column site18")
    home.get_by_label("Name (optional)").fill("Cancelled fit")
    home.get_by_text("Advanced options").click()
    home.get_by_label("Lowest possible value").fill("-50")
    home.get_by_label("Draws").fill("1000000")  # It cannot finish, so the page stays on this view.
    press_button(home, "Start the fit")
    job_row = home.locator("#jobs li", has_text="Cancelled fit")
    job_row.get_by_role("button", name="Cancel").click()
    expect(job_row.locator(".status")).to_have_text("cancelled")

    drop_files(home, "#upload-title", write_table("y.csv", TRIAL.y[:20]))
    assert home.locator("#upload .file-name").all_inner_texts() == ["y.csv"]
    assert "20 rows and 18 columns" in home.inner_text("#table-y .shape")
    assert [home.input_value(f"[name={name}]") for name in ("name", "low", "draws")] == [""] * 3

    job_row.get_by_role("button", name="Delete").click()
    expect(job_row).to_have_count(0)
