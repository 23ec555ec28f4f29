"""Errors and warnings use the page's labels, and name no route or option of the API."""

from typing import get_args

from harness.jobs import ENDLESS, make_dataset_body, submit_job
from sidefill.example import simulate_ratings, simulate_trial
from sidefill.schemas.reading import ReadOptions, Role
from tests.support.browser import choose_file, load_page, press_button, wait_until_idle

TRIAL = simulate_trial()


def test_every_reading_option_and_role_has_label(home):
    names = [*ReadOptions.model_fields.keys() - {"y", "x", "z", "swap_sides"}]
    labels, roles = home.evaluate(
        """async (names) => {
            const { getOptionLabel, ROLE_LABELS } = await import("./read-options.js");
            return [names.map(getOptionLabel), Object.keys(ROLE_LABELS)];
        }""",
        names,
    )
    assert not {*names} & {*labels} and {*roles} == {*get_args(Role)}


def test_unknown_job_has_title_and_message(page, service):
    load_page(page, f"{service.url}/#fit/{'0' * 24}")
    assert page.inner_text("#result-title") == "This fit cannot be shown"
    assert page.inner_text("#result-error").startswith("There is no fit at this address.")


def test_unfinished_job_has_message(page, service):
    job_path = submit_job(service.http, make_dataset_body(), **ENDLESS)
    try:
        load_page(page, f"{service.url}/#fit/{job_path.rpartition('/')[2]}")
    finally:
        service.http.delete(job_path)
    assert page.inner_text("#result-error").startswith("This fit has not finished.")


def test_invalid_address_choices_can_be_undone(page, birds_url):
    load_page(page, f"{birds_url}?against=nobody")
    assert "this fit does not have" in page.inner_text("#result-error")
    press_button(page, "Undo my choices")
    assert page.is_hidden("#result-error") and page.inner_text("#size")


def test_rejected_options_name_fields(home, write_table):
    choose_file(home, "y", write_table("yields.csv", TRIAL.full.iloc[:8, :5]))
    home.get_by_text("Reading options").click()
    (row_count := home.get_by_label("Rows above the table")).fill("-1")
    row_count.press("Enter")
    wait_until_idle(home)
    assert home.inner_text("#upload-error") == "“Rows above the table” is not valid."
    press_button(home, "Undo my corrections")

    home.get_by_text("Advanced options").click()
    home.get_by_label("Lowest possible value").fill("50")
    press_button(home, "Start the fit")
    message = home.inner_text("#fit-form .error")
    assert "'line01'" in message and "Widen “Lowest possible value”" in message
    home.get_by_label("Highest possible value").fill("5")
    press_button(home, "Start the fit")
    assert home.inner_text("#fit-form .error").endswith("must be in that order.")


def test_warning_and_unknown_id_name_fields(page, fit_files):
    ratings = simulate_ratings()
    y = ("ratings.csv", ratings.y.iloc[:40, :10].fillna(0).to_csv())
    x = ("viewers.csv", ratings.x[:40].to_csv())
    load_page(page, fit_files({"model": "bilinear", "draws": 20}, y=y, x=x))
    reasons = page.inner_text("#reasons")
    assert "are 0" in reasons and "“Missing-value codes" in reasons and "y.missing" not in reasons

    inputs = page.locator("#entries tbody tr").last.locator("input").all()
    for field, text in zip(inputs, ["viewer5", "film01", "3"], strict=True):
        field.fill(text)
    press_button(page, "Add them and fit again")
    message = page.inner_text("#observation-form .error")
    assert "'viewer5'" in message and "misspelled" in message and "new_rows" not in message
