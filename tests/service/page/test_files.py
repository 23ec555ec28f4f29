"""Choose, drop, replace and remove the upload form's files."""

import os

import pytest

from harness.processes import wait_until
from sidefill.example import simulate_counts
from tests.support.browser import choose_file, drop_files, press_button

COUNTS = simulate_counts()
Y_SLOT = "#upload .file-slot:has([name=y])"


@pytest.fixture
def paths(write_table):
    names = ("counts.csv", "plots.csv", "species.csv")
    return dict(zip("yxz", map(write_table, names, COUNTS[:3], strict=True), strict=True))


def truncate_file(path, row_count):
    """A browser detects an edit by the modification time."""
    modified_at = path.stat().st_mtime + 10
    path.write_text(COUNTS.y[:row_count].to_csv())
    os.utime(path, (modified_at, modified_at))


def get_shape(page, table="y"):
    return page.inner_text(f"#table-{table} .shape")


def list_file_names(page):
    return page.locator("#upload .file-name").all_inner_texts()


def test_choose_edited_file_reads_again(home, paths):
    choose_file(home, "y", paths["y"])
    # Chromium fires no event for the file that an input already holds, though Playwright does.
    assert home.input_value("#upload [name=y]") == ""
    truncate_file(paths["y"], 40)
    choose_file(home, "y", paths["y"])
    assert "40 rows" in get_shape(home)


def test_add_side_table_reopens_edited_dropped_file(home, paths):
    drop_files(home, Y_SLOT, paths["y"])
    truncate_file(paths["y"], 40)
    choose_file(home, "z", paths["z"])
    assert "40 rows" in get_shape(home) and "20 were matched" in get_shape(home, "z")


@pytest.mark.parametrize("action", ["add_side_table", "start_fit"])
def test_edited_chosen_file_is_requested_again(home, paths, action):
    choose_file(home, "y", paths["y"])
    truncate_file(paths["y"], 40)
    if action == "start_fit":
        press_button(home, "Start the fit")
    else:
        choose_file(home, "z", paths["z"])
    assert "counts.csv has changed" in home.inner_text("#upload-error")
    assert not home.inner_text("#reading-status") and home.locator(".shape").count() == 0
    choose_file(home, "y", paths["y"])
    assert "40 rows" in get_shape(home)


@pytest.mark.parametrize("order", ["xzy", "yzx"])
def test_dropped_files_are_arranged_by_ids(home, paths, order):
    drop_files(home, "#upload-title", *map(paths.get, order))
    assert list_file_names(home) == ["counts.csv", "plots.csv", "species.csv"]
    assert "50 were matched" in get_shape(home, "x") and "20 were matched" in get_shape(home, "z")


def test_files_in_wrong_slots_are_named(home, paths):
    for slot, table in zip("zxy", "zyx", strict=True):
        choose_file(home, slot, paths[table])
    message = home.inner_text("#upload-error")
    assert "counts.csv under “Values (Y)”, and plots.csv under “Row covariates (X)”" in message
    assert "species.csv" not in message
    press_button(home, "Move the files")
    assert "50 rows and 20 columns" in get_shape(home)


def test_swap_exchanges_two_files(home, paths):
    drop_files(home, "#upload-title", paths["x"], paths["y"])
    press_button(home, "Swap “Values (Y)” and “Row covariates (X)”")
    assert list_file_names(home) == ["counts.csv", "plots.csv"]
    assert "50 rows and 20 columns" in get_shape(home)


def test_remove_keeps_other_files(home, paths):
    drop_files(home, "#upload-title", *paths.values())
    press_button(home, "Remove plots.csv")
    assert list_file_names(home) == ["counts.csv", "species.csv"]
    assert home.locator("#table-x").count() == 0 and "20 were matched" in get_shape(home, "z")


def test_new_table_after_example_keeps_only_new_files(home, paths):
    press_button(home, "Try an example")
    assert "80 rows and 18 columns" in get_shape(home)
    choose_file(home, "x", paths["x"])
    choose_file(home, "y", paths["y"])
    assert list_file_names(home) == ["counts.csv", "plots.csv"]
    assert not home.input_value("[name=name]")


@pytest.mark.parametrize("action", ["clear", "leave"])
def test_abandoned_preview_is_deleted(home, paths, http, action):
    with home.expect_response("**/v1/datasets?*") as response:
        choose_file(home, "y", paths["y"])
    dataset_path = f"/v1/datasets/{response.value.json()['id']}"
    assert http.get(dataset_path).status_code == 200
    if action == "clear":
        press_button(home, "Start again")
    else:
        home.reload()
    assert wait_until(lambda: http.get(dataset_path).status_code == 404)
