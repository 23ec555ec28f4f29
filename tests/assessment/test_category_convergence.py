"""A separate fit of the categories is judged by the categories, since its numbers are unused."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.core import thresholds
from tests.support.issues import list_codes


def fit_birds(**options):
    rng = np.random.default_rng(1)
    kind = rng.integers(3, size=40)
    columns = {
        "species": np.array(["tern", "auk", "skua"])[kind],
        "bill": rng.normal(30 + 8 * kind, 2).round(1),
        "mass": rng.normal(400 + 300 * kind, 60).round(),
    }
    return sidefill.fit(pd.DataFrame(columns).mask(rng.random((40, 3)) < 0.1), seed=1, **options)


@pytest.mark.slow
def test_small_frame_has_converged_categories():
    assert "categories_not_converged" not in list_codes(fit_birds().verdict)


def test_category_error_above_tolerance_warns(monkeypatch):
    monkeypatch.setattr(thresholds, "MAX_IMPUTATION_ERROR", 0.001)
    assert "categories_not_converged" in list_codes(fit_birds(draws=20).verdict)
