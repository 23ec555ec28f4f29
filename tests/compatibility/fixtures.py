"""Locate the fixtures, each of which holds what one build stored. Never rewrite one."""

from pathlib import Path

import pytest

FIXTURE_ROOT = Path(__file__).parent


def find_fixtures(filename):
    """Return the names of the fixture directories that contain `filename`."""
    return sorted(path.parent.name for path in FIXTURE_ROOT.glob(f"format*/{filename}"))


def find_files(fixture, kind):
    """Return the paths of a fixture's `datasets` or `results`."""
    return sorted((FIXTURE_ROOT / fixture / "data" / kind).glob("*.npz"))


def assert_contains(actual, expected):
    """Later releases may add keys, but must keep each expected key and value."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(actual[key], value)
    elif isinstance(expected, list):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_contains(actual_item, expected_item)
    else:
        assert actual == (pytest.approx(expected) if isinstance(expected, float) else expected)
