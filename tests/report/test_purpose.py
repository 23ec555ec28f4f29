"""The inference of the purpose and of the checks."""

import numpy as np
import pandas as pd
import pytest

from sidefill.example import KINDS
from sidefill.report.check_entries import infer_checks
from tests.report.support import build_overview, fit_quickly
from tests.support.frames import birds

PURPOSES = ("choose", "explain", "fill")
MINIMAL = {"draws": 8, "warmup": 4}


@pytest.mark.parametrize(
    ("kind", "purpose", "title"),
    [
        ("counts", "explain", "Which covariate affects which species"),
        ("assay", "choose", "Which compounds are best"),
        ("ratings", "choose", "Which films are best"),
    ],
)
@pytest.mark.slow
def test_purpose_is_inferred_and_request_overrides(kind, purpose, title):
    result = fit_quickly(*KINDS[kind]()[:3], model="latent", draws=50, warmup=50)
    overview = build_overview(result)
    assert result.purpose == result.summary().purpose == overview.purpose == purpose
    assert overview.sections[0].title == title and f"purpose: {purpose}" in overview.reason
    assert ("has the highest" in overview.sentences[0]) == (purpose == "choose")
    for other in set(PURPOSES) - {purpose}:
        overview = build_overview(result, purpose=other)
        assert overview.purpose == other and "requested" in overview.reason


@pytest.mark.slow
def test_purpose_option_changes_no_number():
    y = np.where(np.eye(12, 4), np.nan, np.random.default_rng(0).normal(size=(12, 4)))
    baseline, explicit = (fit_quickly(y, purpose=name, **MINIMAL) for name in ("explain", "fill"))
    assert (baseline.purpose, explicit.purpose) == ("explain", "fill")
    assert build_overview(explicit).sections[0].id == "gaps"
    assert explicit.completed().upper.equals(baseline.completed().upper)


@pytest.mark.parametrize("table", ["categorical", "one row", "censored"])
def test_every_purpose_applies_to_degenerate_table(table):
    values = np.random.default_rng(0).normal(5, 1, (20, 4)).round(1)
    y = {
        "categorical": birds(40, 0.1)[["species", "island", "sex"]],
        "one row": [[1, 2, None, 4.5]],
        "censored": np.where(values < 4, "<4", values.astype(str)),
    }[table]
    result = fit_quickly(y, **MINIMAL)
    overviews = {purpose: build_overview(result, purpose=purpose) for purpose in PURPOSES}
    assert all("of the cells missing" in overview.size for overview in overviews.values())
    assert overviews["fill"].sections[0].id == "gaps"


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ({"is_check": [1, 1] + [0] * 10}, ["0", "1"]),
        ({"type": ["check"] * 2 + ["entry"] * 10}, ["0", "1"]),
        ({"weed_control": [1, 1] + [0] * 10}, []),
        ({"treatment": ["control"] * 3 + ["dry"] * 9}, []),
    ],
)
def test_infer_checks_from_covariates(x, expected):
    y = np.random.default_rng(0).normal(size=(12, 4))
    result = fit_quickly(y, pd.DataFrame(x), model="latent", **MINIMAL)
    assert infer_checks(result._fit).ids == expected
