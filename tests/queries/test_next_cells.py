import numpy as np
import pytest

import sidefill
from sidefill.queries.greedy_design import GreedyDesign
from tests.support.issues import get_issue, list_codes

QUICK = {"chains": 2, "draws": 200, "seed": 1, "model": "latent", "family": "gaussian"}


def test_greedy_design_matches_gaussian_conditioning():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(24, 4)) * [3, 2, 1, 1]
    draws = (design @ rng.normal(size=(4, 300))).reshape(6, 4, 300)
    covariance, noise = np.cov(draws.reshape(24, -1), bias=True), rng.uniform(1, 3, 24)
    total, is_candidate = np.trace(covariance), np.ones(24, bool)
    batch = GreedyDesign(draws, noise.reshape(6, 4), (1, 1), None).iterate_cells(
        is_candidate.reshape(6, 4)
    )
    for i, j, gain in list(batch)[:8]:
        gains = is_candidate * (covariance**2).sum(axis=0) / (np.diag(covariance) + noise)
        cell = 4 * i + j
        assert cell == gains.argmax() and gain == pytest.approx(gains.max() / total, rel=1e-3)
        covariance -= np.outer(covariance[cell], covariance[cell]) / (
            covariance[cell, cell] + noise[cell]
        )
        is_candidate[cell] = False


@pytest.fixture(scope="module")
def trial():
    """Rows 0 to 3 are unobserved. 4 to 7 are good, and 8 to 11 bad, by one value each."""
    rng = np.random.default_rng(0)
    merit = np.concatenate([np.zeros(4), np.full(4, 2), np.full(4, -3), np.linspace(-2, 2, 40)])
    y = merit[:, None] + rng.normal(size=15) + 0.5 * rng.normal(size=(52, 15))
    y[:4] = y[4:12, 1:] = np.nan
    return y, sidefill.fit(y, **QUICK)


def test_next_selects_distinct_missing_cells(trial):
    y, result = trial
    batch = result.next(4)
    assert sorted(batch.row) == [0, 1, 2, 3]
    everything = result.next(2000)
    assert (
        len(everything) == np.isnan(y).sum() == len(everything.drop_duplicates(["row", "column"]))
    )
    assert np.isnan(y[everything.row, everything.column]).all()


def test_next_best_skips_noncontenders(trial):
    _, result = trial
    assert set(range(4, 8)) <= set(result.next(10, "best").row) <= set(range(8))
    assert not set(range(4, 8)) & set(result.next(6, "best", order="lowest").row)
    assert set(result.next(5, "best", over=[3, 4]).column) <= {3, 4}
    assert len(result.next(5, "best", side="columns")) == 5
    with pytest.raises(sidefill.InputError, match="Set goal to best"):
        result.next(top=3)


def test_next_complete_table_offers_replicates(trial):
    batch = sidefill.fit(trial[0][12:], **QUICK).next(3)
    assert len(batch) == 3 and list_codes(batch) == ["no_missing_cells"]


def test_next_reports_empty_column(trial):
    y = np.column_stack([trial[0][12:], np.full(40, np.nan)])
    batch = sidefill.fit(y, column_scales="separate", **QUICK).next(3)
    assert "'15'" in get_issue(batch, "column_scale_unknown").message


@pytest.mark.slow
def test_next_ignores_outlier_when_scaling_columns():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, 1)) + rng.normal(size=(80, 6)) * 0.4
    y[rng.random(y.shape) < [0.5, 0.1, 0.1, 0.1, 0.1, 0.1]] = np.nan
    y *= [1, 10, 100, 1, 10, 100]
    row, picks = np.flatnonzero(~np.isnan(y[:, 0]))[0], []
    for value in (np.nan, 5000):
        y[row, 0] = value
        result = sidefill.fit(
            y, model="latent", column_scales="separate", family="gaussian", draws=300, seed=0
        )
        picks.append((result.next(30).column == 0).sum())
    assert result.suspects().observed.tolist() == [5000]
    assert picks[0] >= 10 and abs(picks[1] - picks[0]) <= 4
    far = result.predict(["new"], [1], observed={"new": {0: 4000}})
    assert "extreme_new_values" in list_codes(far)
