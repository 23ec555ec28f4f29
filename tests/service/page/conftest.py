"""The browser tab and the fits that the page's tests share."""

import json

import pytest

from harness.jobs import expect_json, wait_for_success
from sidefill.example import simulate_book
from tests.support.browser import DESKTOP_WIDTH, MARKUP, load_page, open_browser_page, set_width
from tests.support.cases import CASES
from tests.support.frames import QUICK, birds

LATENT_OPTIONS = {"model": "latent", "covariates": "linear", "chains": 2, "draws": 200}


@pytest.fixture(scope="package")
def shared_page():
    with open_browser_page() as page:
        page.on("dialog", lambda dialog: dialog.accept())
        yield page


@pytest.fixture
def page(shared_page):
    """An uncaught exception in the page fails the test."""
    errors = []

    def record_error(error):
        errors.append(error)

    set_width(shared_page, DESKTOP_WIDTH)
    shared_page.on("pageerror", record_error)
    yield shared_page
    shared_page.remove_listener("pageerror", record_error)
    for popup in shared_page.context.pages[1:]:
        popup.close()
    assert not errors


@pytest.fixture
def home(page, service):
    load_page(page, service.url)
    return page


@pytest.fixture
def write_table(tmp_path):
    def write_file(name, content):
        """`content` is text or a frame."""
        (path := tmp_path / name).write_text(
            content if isinstance(content, str) else content.to_csv()
        )
        return path

    return write_file


@pytest.fixture(scope="session")
def fit_files(service):
    def run_fit(options, **files):
        """Return the address of the result's page. Each file is a name and its text."""
        data = {"options": json.dumps({"seed": 1} | options)}
        job_id = expect_json(service.http.post("/v1/jobs", files=files, data=data), 202)["id"]
        wait_for_success(service.http, f"/v1/jobs/{job_id}")
        return f"{service.url}/#fit/{job_id}"

    return run_fit


@pytest.fixture(scope="session")
def book_url(fit_files):
    """30 varieties at 3 sites in 2 years. Replicates would add a slow mixed model to each view."""
    book = simulate_book().groupby(["variety", "site", "year"])["yield"].mean().round(2)
    return fit_files(LATENT_OPTIONS, y=("book.csv", book.to_csv()))


@pytest.fixture(scope="session")
def birds_frame():
    return birds(gaps=0.1).replace("tern", MARKUP)


@pytest.fixture(scope="session")
def birds_url(fit_files, birds_frame):
    return fit_files(QUICK, y=("birds.csv", birds_frame.to_csv(sep=";", index=False)))


@pytest.fixture(scope="session")
def split_plot_url(fit_files):
    text = (CASES / "split-plot-main-plot-error-ignored" / "y.csv").read_text()
    return fit_files(LATENT_OPTIONS, y=("plots.csv", text))
