"""Stored data sets keep their previews and issues, and damaged metadata raises `InputError`."""

import copy
import io
from contextlib import suppress

import numpy as np
import pytest

import sidefill
from sidefill.ingest.limits import Limits
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.preview import build_preview
from sidefill.serialization.dataset_codec import load_dataset, save_dataset
from sidefill.serialization.migrations.previews import upgrade_preview
from tests.compatibility.archives import read_members, write_members
from tests.compatibility.fixtures import find_files, find_fixtures

INVALID_VALUES = [None, -1, "x"]


def iterate_paths(value, path=()):
    """Yield the path of each value in JSON, but of only the first item of a list."""
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value[:1])):
            yield from iterate_paths(value[key], (*path, key))


def replace_value(metadata, path, value):
    parent = metadata = copy.deepcopy(metadata)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return metadata


@pytest.mark.parametrize("fixture", find_fixtures("data"))
def test_stored_preview_keeps_text_and_answers(fixture):
    for path in find_files(fixture, "datasets"):
        metadata, _ = read_members(path.read_bytes())
        suggestions = metadata.get("as_read", {}).get("offers", {})
        sentences = {(name, *answers): text for text, (name, answers) in suggestions.items()}
        notes = []
        for remark in build_preview(load_dataset(path)).remarks:
            texts = []
            for part in remark.parts:
                assert not any(sentence in part.text for sentence in suggestions)
                texts.append(part.text)
                if part.option:
                    texts.append(sentences[part.option, *(item.option for item in part.answers)])
            notes.append((remark.table or "") + " ".join(filter(None, texts)))
        assert notes == metadata["notes"]


def test_upgrade_preview_splits_at_every_longest_suggestion():
    suggestions = {"Set a.": ["a", []], "Set a. Or 1.": ["y.a", ["y.a=1"]]}
    note = "y, row 2: A? Set a. Or 1. B? Set a. C? Set a. End."
    [remark] = upgrade_preview({"heads": {}, "offers": suggestions}, [note])["remarks"]
    assert remark["table"] == "y"
    assert [part["text"] for part in remark["parts"]] == [", row 2: A?", "B?", "C?", "End."]
    assert remark["parts"][0]["answers"] == [{"option": "y.a=1", "reading": {"y": {"a": 1}}}]


@pytest.mark.slow
def test_damaged_metadata_raises_input_error_or_stays_usable():
    y = b"id,a,b\nr1,1 kg,2\nr2,2 kg,-999\nr3,4 kg,5\nr4,3 kg,1"
    x = b"id,sown,soil\nr1,2020-01-02,clay\nr2,2020-02-03,sand\nr3,2020-03-04,clay\nr4,,sand"
    save_dataset(read_dataset(y, x, None, None, Limits()), buffer := io.BytesIO(), True)
    files = [path.read_bytes() for path in find_files("format3_released", "datasets")[:2]]
    files.append(buffer.getvalue())
    visited_paths, usable_count = {()}, 0
    for metadata, arrays in map(read_members, sorted(files, key=len)):
        for path in [path for path in iterate_paths(metadata) if path not in visited_paths]:
            visited_paths.add(path)
            for value in INVALID_VALUES:
                with suppress(sidefill.InputError):
                    dataset = load_dataset(
                        write_members(replace_value(metadata, path, value), arrays)
                    )
                    build_preview(dataset).model_dump_json()
                    dataset.summarize_shape().model_dump_json()
                    usable_count += 1
    assert 0 < usable_count < len(visited_paths) * len(INVALID_VALUES)


@pytest.mark.slow
def test_fit_and_update_report_each_reading_issue_once():
    counts = np.random.default_rng(0).geometric(0.5, (80, 4)) - 1
    cells = np.where(counts > 0, counts.astype(str), "")  # Counts with no 0 get a warning.
    lines = [f"r{index},{','.join(row)}" for index, row in enumerate(cells)]
    y = "\n".join(["Survey", "id,q1,q2,q3,q4", *lines]).encode()
    expected = read_dataset(y, None, None, None, Limits()).description.issues
    assert {issue.severity for issue in expected} == {"info", "warning"}
    result = sidefill.fit(y, model="latent", draws=40, warmup=20, seed=0)
    updated = result.update([("r0", "q2", 3)])
    for fit in (result, updated, updated.update([("r1", "q1", 3)])):
        assert len(set(fit.issues)) == len(fit.issues)
        assert {issue for issue in fit.issues if issue.message.startswith("y:")} == set(expected)
        assert "unclassified" not in {issue.code for issue in fit.issues}
