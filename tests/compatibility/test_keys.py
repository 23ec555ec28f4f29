"""No stored key is lost, ignored or replaced by a default."""

import io
import json
import re
import zipfile

import numpy as np
import pytest

from sidefill import InputError
from sidefill.schemas.options import FitOptions
from sidefill.serialization.dataset_codec import load_dataset, save_dataset
from sidefill.serialization.fit_codec import decode_fit, load_fit, save_fit
from tests.compatibility.archives import list_json_keys, read_members, write_members
from tests.compatibility.fixtures import FIXTURE_ROOT, assert_contains, find_files, find_fixtures

FIXTURES = find_fixtures("data")
# A valid file may lack each of these alone, so only its `members` list reveals the loss of one.
OPTIONAL_RESULT_ARRAYS = re.compile(
    r"held_out|column_tests|handover|limits/noise_weights|unpooled/(weights|context|censored)"
    r"|observed/censored|source/(x|z|graded|weights|censored|context)"
    r"|(word_fit/)?(rows|columns)/(loadings|own|fresh|noise|summary|unseen_root|own_root|levels"
    r"|context_noise|cell_noise|own_constant|common)"
)
OPTIONAL_DATASET_ARRAYS = {"graded", "weights", "censored"}
HEADER_KEYS = {"format", "kind", "members"}


def resave_file(kind, data):
    load, save = (load_fit, save_fit) if kind == "results" else (load_dataset, save_dataset)
    options = {"include_preview": True} if "as_read" in read_members(data)[0] else {}
    save(load(data), buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def remove_covariate_defaults(description):
    """Earlier formats stored these, and format 3 leaves them to their defaults."""
    defaults = {"levels": [], "fill": [], "day_first": False, "separator": "|"}
    defaults |= {"distance_scale": None, "distance_power": 1}
    for axis in ("rows", "columns"):
        description[axis]["encoding"] = [
            {key: value for key, value in covariate.items() if (key, value) not in defaults.items()}
            for covariate in description[axis]["encoding"]
        ]


def remove_key(mapping, key):
    return {name: value for name, value in mapping.items() if name != key}


def rename_key(mapping, key):
    return remove_key(mapping, key) | {f"{key}2": mapping[key]}


def iterate_distinct_keys(fixture, kind):
    """Yield each array key of a fixture once, with the contents of a file that has it."""
    visited_keys = set()
    for path in find_files(fixture, kind):
        metadata, arrays = read_members(path.read_bytes())
        for key in sorted(arrays.keys() - visited_keys):
            yield metadata, arrays, key
        visited_keys.update(arrays)


@pytest.mark.parametrize("kind", ["datasets", "results"])
@pytest.mark.parametrize("fixture", FIXTURES)
def test_load_then_save_keeps_every_key_and_value(fixture, kind):
    for path in find_files(fixture, kind):
        metadata, arrays = read_members(path.read_bytes())
        if metadata["format"] < 3:
            remove_covariate_defaults(metadata.get("description", metadata))
        metadata.get("as_read", {}).pop("offers", None)  # test_datasets.py checks its upgrade
        saved_metadata, saved_arrays = read_members(resave_file(kind, path.read_bytes()))
        assert_contains(
            saved_metadata, {key: metadata[key] for key in metadata.keys() - HEADER_KEYS}
        )
        for key, array in arrays.items():
            is_index = kind == "datasets" and key.removeprefix("blanks/") in ("rows", "columns")
            expected = array.astype(np.int32, casting="same_value") if is_index else array
            np.testing.assert_array_equal(saved_arrays[key], expected, err_msg=key, strict=True)
        if kind == "results":
            options = FitOptions.parse_input(metadata["options"]).model_dump(
                mode="json", by_alias=True
            )
            assert_contains(options, metadata["options"])


def test_saved_dataset_has_format_4():
    """A reader of format 3 must refuse it, since it would ignore units and `min_year`."""
    for path in find_files("format3_released", "datasets"):
        metadata, _ = read_members(path.read_bytes())
        saved_metadata, _ = read_members(resave_file("datasets", path.read_bytes()))
        assert saved_metadata["format"] == 4
        assert saved_metadata.keys() - metadata.keys() == {
            "clusters",
            "note_codes",
            "note_suggestions",
            "units",
        }
        assert saved_metadata["members"] == metadata["members"]


@pytest.mark.slow
def test_saved_result_has_format_4_and_requires_added_keys():
    """A reader of format 3 must refuse it, since it would ignore those keys."""
    added_keys = set()
    for path in find_files("format3_released", "results"):
        released_metadata, _ = read_members(path.read_bytes())
        metadata, arrays = read_members(resave_file("results", path.read_bytes()))
        assert metadata["format"] == 4
        for key in metadata.keys() - released_metadata.keys():
            added_keys.add(key)
            with pytest.raises(InputError, match=f"lacks '{key}'"):
                decode_fit(remove_key(metadata, key), arrays)
    assert added_keys == {"orders", "word_fit_categories_only"}


@pytest.mark.parametrize("kind", ["datasets", "results"])
def test_newer_format_raises(kind):
    metadata, arrays = read_members(find_files("format3_released", kind)[0].read_bytes())
    with pytest.raises(InputError, match=r"format 5\. Upgrade"):
        resave_file(kind, write_members(metadata | {"format": 5}, arrays))


@pytest.mark.parametrize("fixture", find_fixtures("json_keys.json"))
def test_json_models_keep_every_released_key(fixture):
    released_keys = json.loads((FIXTURE_ROOT / fixture / "json_keys.json").read_text())
    assert set(released_keys) - set(list_json_keys()) == {"as_read.offers"}  # now remarks


@pytest.mark.parametrize("fixture", FIXTURES)
def test_renamed_or_missing_result_array_raises(fixture):
    for metadata, arrays, key in iterate_distinct_keys(fixture, "results"):
        with pytest.raises(InputError, match=f"(lacks|unknown key) '{key}2?'"):
            decode_fit(metadata, rename_key(arrays, key))
        if not OPTIONAL_RESULT_ARRAYS.fullmatch(key):
            with pytest.raises(InputError, match=f"lacks '{key}'"):
                decode_fit(metadata, remove_key(arrays, key))


@pytest.mark.parametrize("fixture", FIXTURES)
def test_renamed_or_missing_result_metadata_raises(fixture):
    for path in find_files(fixture, "results"):
        metadata, arrays = read_members(path.read_bytes())
        for key in metadata.keys() - HEADER_KEYS:
            with pytest.raises(InputError, match=f"'{key}2?'"):
                decode_fit(rename_key(metadata, key), arrays)
            if key != "verdict" or metadata["format"] > 2:  # an older verdict is recomputed
                with pytest.raises(InputError, match=f"lacks '{key}'"):
                    decode_fit(remove_key(metadata, key), arrays)
        for family in metadata.get("families", ()):
            for key in family:
                with pytest.raises(InputError, match=f"'{key}2?'"):
                    decode_fit(metadata | {"families": [rename_key(family, key)]}, arrays)


@pytest.mark.parametrize("fixture", FIXTURES)
def test_renamed_or_missing_dataset_key_raises(fixture):
    for metadata, arrays, key in iterate_distinct_keys(fixture, "datasets"):
        with pytest.raises(InputError, match=key):
            load_dataset(write_members(metadata, rename_key(arrays, key)))
        if key not in OPTIONAL_DATASET_ARRAYS:
            with pytest.raises(InputError, match=key):
                load_dataset(write_members(metadata, remove_key(arrays, key)))
    for path in find_files(fixture, "datasets")[:1]:
        metadata, arrays = read_members(path.read_bytes())
        for key in metadata:
            with pytest.raises(InputError):
                load_dataset(write_members(rename_key(metadata, key), arrays))


def test_members_list_reveals_missing_optional_array():
    path = find_files("format3_released", "results")[0]
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
        for name in source.namelist():
            if name != "rows/loadings.npy":
                copy.writestr(name, source.read(name))
    with pytest.raises(InputError, match="lacks 'rows/loadings'"):
        load_fit(buffer)
