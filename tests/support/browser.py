"""The system's Chromium, headless, and the actions of a user of the web page."""

import shutil
from contextlib import contextmanager
from itertools import count
from urllib.parse import urlsplit

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

# The headless shell has no user interface to update, so it takes the least CPU time.
_EXECUTABLES = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]
CHROMIUM = next(filter(None, map(shutil.which, _EXECUTABLES)), None)
DESKTOP_WIDTH, PHONE_WIDTH = 1100, 360
_HEIGHT = 800
MARKUP = "<img src=x onerror=alert(1)>$^$"
_TIMEOUT_MS = 120_000  # This only ends a test that would hang.
# These save the CPU time of software graphics, and of a new process for each page load.
_FLAGS = [
    "--disable-gpu",
    "--disable-software-rasterizer",
    "--disable-site-isolation-trials",
    "--process-per-site",
]
_load_counter = count()

expect.set_options(timeout=_TIMEOUT_MS)


@contextmanager
def open_browser_page(width=DESKTOP_WIDTH):
    """Playwright occupies the thread's event loop, so no other test may run while this is open."""
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS) as browser,
    ):
        context = browser.new_context(viewport={"width": width, "height": _HEIGHT})
        context.set_default_timeout(_TIMEOUT_MS)
        yield context.new_page()


def set_width(page, width):
    page.set_viewport_size({"width": width, "height": _HEIGHT})


def assert_accessible(page):
    """Assert that axe-core finds no serious violation, and that the page fits its window."""
    violations = [
        (violation["id"], violation["nodes"][0]["html"])
        for violation in Axe().run(page).response["violations"]
        if violation["impact"] in ("serious", "critical")
    ]
    assert not violations, violations
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def wait_until_idle(page):
    """An action's handler sets aria-busy, which is cleared once all its results are rendered."""
    page.wait_for_function("() => document.querySelector('main').ariaBusy === 'false'", polling=20)


def load_page(page, url):
    """A unique query makes the browser load a new document, even if only the fragment differs."""
    page.goto(urlsplit(url)._replace(query=str(next(_load_counter))).geturl())
    wait_until_idle(page)


def press_button(page, name):
    page.get_by_role("button", name=name).press("Enter")
    wait_until_idle(page)


def select_option(page, label, value):
    page.get_by_role("combobox", name=label).select_option(value)
    wait_until_idle(page)


def choose_file(page, table, path):
    """Choose the file for a slot of the current view."""
    page.locator(f".file-slot:visible [name={table}]").set_input_files(path)
    wait_until_idle(page)


def drop_files(page, selector, *paths):
    """Drop files from disk on an element, through the browser's own input handling."""
    target = page.locator(selector)
    target.scroll_into_view_if_needed()
    box = target.bounding_box()
    position = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    page.evaluate("isDropped = false; addEventListener('drop', () => (isDropped = true))")
    session = page.context.new_cdp_session(page)
    for event_type in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": event_type, "data": data} | position)
    page.wait_for_function("() => isDropped", polling=20)
    wait_until_idle(page)


def hold_responses(page):
    """Delay every response, and return a function that releases them."""
    page.evaluate("""() => {
        const [originalFetch, gate] = [fetch, Promise.withResolvers()];
        window.fetch = (...parameters) => originalFetch(...parameters).finally(() => gate.promise);
        window.releaseResponses = () => {
            window.fetch = originalFetch;
            gate.resolve();
        };
    }""")
    return lambda: page.evaluate("releaseResponses()")


def download_file(page, role, name):
    with page.expect_download() as download:
        page.get_by_role(role, name=name).click()
    return download.value
