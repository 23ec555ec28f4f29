"""Degenerate shapes and extreme values give finite estimates near the data."""

import numpy as np
import pytest

import sidefill
from tests.support.options import GAUSSIAN

RNG = np.random.default_rng(0)
Y = np.outer(RNG.normal(size=12), RNG.normal(size=5)) + 0.1 * RNG.normal(size=(12, 5))
X = RNG.normal(size=(12, 2))
EMPTY_ROW_AND_COLUMN = np.where(np.arange(12)[:, None] == 3, np.nan, Y) * [1, 1, np.nan, 1, 1]

CASES = {
    "one cell": ([[3.0]], None, None),
    "one column": (Y[:, :1], X, None),
    "one row": (Y[:1], None, None),
    "constant": (np.full((4, 3), 2.5), None, None),
    "zeros": (np.zeros((4, 3)), None, None),
    "empty row and column": (EMPTY_ROW_AND_COLUMN, X, None),
    "zero covariate row": (Y, X * (np.arange(12) > 0)[:, None], None),
    "repeated covariate": (Y, np.hstack([X, X]), RNG.normal(size=(9, 5))),
    "tiny": (Y * 1e-40, X * 1e30, None),
    "far from zero": (Y + 1e9, X + 1e9, None),
}


@pytest.mark.parametrize("model", ["bilinear", "latent"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_degenerate_input_gives_finite_estimates_near_data(case, model):
    y = np.array(CASES[case][0])
    result = sidefill.fit(*CASES[case], model=model, warmup=60, draws=60, seed=0)
    for estimate in (result.fitted(), result.completed(), result.coefficients()):
        assert all(np.isfinite(statistic).all(axis=None) for statistic in vars(estimate).values())
        assert (estimate.lower <= estimate.upper).all(axis=None)
    fitted = result.fitted()
    distance = np.abs(fitted.mean - np.nanmean(y))
    assert (distance <= np.nanmax(y) - np.nanmin(y) + fitted.sd).all(axis=None)
    assert np.isfinite(result.summary().singular_values.mean).all()


@pytest.mark.parametrize("model", ["bilinear", "latent"])
@pytest.mark.slow
def test_noiseless_matrix_is_recovered(model):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 12))
    y = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    result = sidefill.fit(y, model=model, draws=100, seed=0, **GAUSSIAN)
    assert np.abs(result.completed().mean - truth).max(axis=None) < 0.02
