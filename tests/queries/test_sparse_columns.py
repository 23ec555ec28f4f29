"""Columns whose separate scales rest on a few values."""

import numpy as np
import pytest
from scipy import stats

import sidefill

OPTIONS = {"model": "latent", "family": "gaussian", "column_scales": "separate", "pattern": False}


@pytest.mark.slow
def test_intervals_of_independent_columns_match_t_intervals(tmp_path):
    counts = np.repeat([4, 8, 60], 8)
    y = np.random.default_rng(0).normal(size=(80, len(counts))) * np.geomspace(1, 1000, len(counts))
    y[np.arange(len(y))[:, None] >= counts] = np.nan
    sidefill.fit(y[:61], seed=1, **OPTIONS).save(tmp_path / "fit.npz")
    completed = sidefill.Result.load(tmp_path / "fit.npz").completed()
    widths = (completed.upper - completed.lower).to_numpy()[-1]
    sds = np.nanstd(y, axis=0, ddof=1) * np.sqrt(1 + 1 / counts)
    assert widths == pytest.approx(2 * stats.t.ppf(0.975, counts - 1) * sds, rel=0.2)


@pytest.mark.slow
def test_mixture_intervals_and_imputations_of_sparse_columns_match_t_intervals():
    y = np.random.default_rng(0).normal(size=(80, 8))
    y[6:, 4:] = np.nan
    result = sidefill.fit(y, model="mixture", draws=60, seed=1)
    completed = result.completed()
    expected = 2 * stats.t.ppf(0.975, 5) * y[:6, 4:].std(ddof=1, axis=0) * np.sqrt(7 / 6)
    quantiles = np.quantile(np.array(result.imputations(100)), [0.025, 0.975], axis=0)
    for lower, upper in ((completed.lower.to_numpy(), completed.upper.to_numpy()), quantiles):
        assert np.mean((upper - lower)[6:, 4:] / expected) == pytest.approx(1, abs=0.15)
