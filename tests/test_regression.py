"""The comparisons of benchmarks.regression detect what they are meant to."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.regression import fits, reading, seeded
from benchmarks.regression.support import environments, fits_cases, reading_cases
from benchmarks.regression.support.seeded_cases import flatten_output

FIELD_BOOK = "variety,site,rep,yield\n" + "".join(
    f"v{variety},{site},{replicate},{variety}.{replicate}5\n"
    for variety in range(1, 5)
    for site in ("north", "south")
    for replicate in (1, 2)
)


def read_text(text, **options):
    tables = [{"type": "bytes", "latin1": text}, None, None]
    return reading_cases.run_case({"tables": tables, "reading": options})


@pytest.mark.slow
def test_reading_corpus_sample_matches_recorded_outcomes():
    """The whole corpus takes about a minute, so `make regression` replays the rest."""
    cases = {
        name: case
        for name, case in list(reading.load_corpus().items())[::20]
        if case["input"].keys() == {"tables", "reading"}
    }
    expected = {name: case["expected"] for name, case in cases.items()}
    actual = {name: reading_cases.run_case(case["input"]) for name, case in cases.items()}
    assert len(cases) > 200
    assert reading.find_unaccepted_differences(expected, actual, reading.load_accepted()) == {}


def test_reading_changed_value_reports_cell():
    changed = read_text(FIELD_BOOK.replace("v2,south,1,2.15", "v2,south,1,2.150001"))
    summary, record = reading.describe_differences(read_text(FIELD_BOOK), changed)
    assert summary == "observations: length 16 -> 16, 1 items differ"
    assert '-> {"row": "v2", "column": "south", "values": 2.150001' in record


def test_reading_changed_role_is_reported():
    changed = read_text(FIELD_BOOK, roles={"rep": "ignore"})
    differences = reading.describe_differences(read_text(FIELD_BOOK), changed)
    assert 'reading.roles.rep: "group" -> "ignore"' in differences


def test_reading_column_order_matters_only_within_role():
    def create_error(*names):
        roles = {name: "row" if name == "variety" else "column" for name in names}
        return {"error": "InputError", "answers": [f"roles={json.dumps(roles)}"]}

    expected = create_error("variety", "site", "year")
    assert not reading.describe_differences(expected, create_error("site", "variety", "year"))
    assert reading.describe_differences(expected, create_error("variety", "year", "site"))


@pytest.mark.parametrize(
    ("options", "is_different"),
    [
        ({"decimal": "."}, False),
        ({"decimal": ","}, True),
        ({"decimal": ".", "delimiter": ";"}, True),
    ],
)
def test_reading_default_text_option_is_ignored_for_typed_source(options, is_different):
    without_decimal = {name: value for name, value in options.items() if name != "decimal"}
    outcomes = ({"reading": {"y": table}} for table in (options, without_decimal))
    assert bool(reading.describe_differences(*outcomes)) == is_different


def test_accept_outcomes_later_change_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "ACCEPTED_PATH", tmp_path / "accepted.json")
    reading.ACCEPTED_PATH.write_text("{}")
    expected, intended, unintended = (
        {"book": read_text(FIELD_BOOK.replace("2.15", value))} for value in ("2.15", "2.2", "2.3")
    )
    reading.accept_outcomes(intended, "The value is rounded.")
    accepted = reading.load_accepted()
    assert not reading.find_unaccepted_differences(expected, intended, accepted)
    assert reading.find_unaccepted_differences(expected, unintended, accepted).keys() == {"book"}


def test_seeded_one_bit_differs_but_wording_does_not():
    def hash_output(value, sentence):
        return dict(
            flatten_output("effects", pd.DataFrame({"mean": [value], "sentence": sentence}))
        )

    expected = hash_output(1.0, "It rises.")
    assert seeded.describe_differences(expected, hash_output(1.0, "It increases.")) == []
    [line] = seeded.describe_differences(expected, hash_output(np.nextafter(1, 2), "It rises."))
    assert line.startswith("effects.mean:")


def test_working_tree_fingerprint_changes_with_source(tmp_path, monkeypatch):
    monkeypatch.setattr(environments, "PROJECT_ROOT", tmp_path)
    (tmp_path / "sidefill").mkdir()
    fingerprints = set()
    for source in ("TAU = 1", "TAU = 2"):
        (tmp_path / "sidefill" / "prior.py").write_text(source)
        fingerprints.add(environments.get_working_tree(tmp_path).fingerprint)
    assert len(fingerprints) == 2


def test_compute_crps_matches_normal_closed_form():
    values = stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    lower, upper = stats.norm.interval(fits_cases.INTERVAL_LEVELS[:, None])
    expected = values * (2 * stats.norm.cdf(values) - 1) + 2 * stats.norm.pdf(values) - np.pi**-0.5
    actual = fits_cases.compute_crps(values, lower, upper)
    assert actual.mean() == pytest.approx(expected.mean(), rel=0.005)


@pytest.mark.parametrize(
    ("metric", "values", "expected_subjects"),
    [
        ("rmse", [1.02, 0.99], []),
        ("rmse", [1.04, 0.9], ["first"]),
        ("rmse", [1, np.nan], ["second"]),
        ("crps", [1.02, 1.02], ["geometric mean"]),
        ("coverage", [0.94, 0.92], ["second"]),
        ("coverage", [np.nan, 0.95], ["first"]),
        ("cpu_seconds", [1.3, 1], ["geometric mean"]),
        ("ess_per_second", [0.7, 1], ["geometric mean"]),
    ],
)
def test_find_violations_applies_limits(metric, values, expected_subjects):
    metrics = [*fits.ERROR_METRICS, *fits.SPEED_METRICS, "coverage"]
    baseline = pd.DataFrame(1.0, ["first", "second"], metrics)
    violations = fits.find_violations(baseline, baseline.assign(**{metric: values}))
    assert [violation.partition(":")[0] for violation in violations] == expected_subjects
