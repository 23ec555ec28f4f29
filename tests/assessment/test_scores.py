"""`validation` estimates the error and the coverage of the missing cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.core.data import ABOVE, Observations
from sidefill.core.selection.scoring import draw_censoring_limits
from tests.support.issues import list_codes

SHORT_RUN = {"chains": 2, "draws": 40, "seed": 1}
RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(150, 2)), RNG.normal(size=(2, 20))
COMPLETE = X @ Z + RNG.normal(0, 0.5, (150, 20))
IS_MISSING = RNG.random(COMPLETE.shape) < 0.5


def fit_incomplete(complete, **options):
    return sidefill.fit(np.where(IS_MISSING, np.nan, complete), **SHORT_RUN | options)


@pytest.mark.slow
def test_validation_matches_missing_cells_under_heavy_tails():
    complete, tail = COMPLETE.copy(), np.geomspace(6, 24, 10) * np.resize([1, -1], 10)
    for mask in (IS_MISSING, ~IS_MISSING):  # so that both halves have the same tail
        cells = np.random.default_rng(1).choice(np.flatnonzero(mask), len(tail), replace=False)
        complete.flat[cells] += tail
    result = fit_incomplete(complete, column_scales="shared")
    estimate = result.completed()
    errors = (estimate.mean - complete).to_numpy()[IS_MISSING]
    is_covered = ((estimate.lower <= complete) & (complete <= estimate.upper)).to_numpy()
    score, trial = result.validation.scores[result.model], result.summary().trials[0]
    assert len(result.suspects()) >= 8
    assert score.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.1)
    assert score.coverage == pytest.approx(is_covered[IS_MISSING].mean(), abs=0.02)
    assert trial.rmse < score.rmse / 1.5  # models are compared without the outliers
    assert score.crps - trial.crps == pytest.approx(np.abs(tail).sum() / 1500, rel=0.2)
    column_errors = result._fit.column_scores[1]
    assert np.sqrt(np.mean(column_errors**2)) == pytest.approx(score.rmse, rel=0.1)


@pytest.mark.parametrize("typos", [[100], [-312, 470, 5000]])
@pytest.mark.slow
def test_isolated_typos_change_neither_model_nor_validation(typos):
    corrupted = COMPLETE.copy()
    corrupted.flat[np.flatnonzero(~IS_MISSING)[::400][: len(typos)]] = typos
    result = fit_incomplete(corrupted)
    assert sorted(result.suspects().observed) == typos
    trial = result.summary().trials[0]
    assert (result.model, result.family) == (trial.model, "gaussian")
    assert result.validation.scores[result.model].rmse == pytest.approx(trial.rmse)
    assert trial.rmse < 0.7


@pytest.mark.parametrize("options", [{"method": "mala"}, {"tau": 1.0}, {"model": "latent"}])
@pytest.mark.slow
def test_validation_is_reported_whenever_cells_were_held_out(options):
    result = sidefill.fit(COMPLETE[:20, :6], X[:20], Z[:, :6], seed=1, **options)
    assert result.validation.n_held_out == result.verdict.n_tested > 0
    assert result.validation.scores[result.model].rmse == pytest.approx(0.55, abs=0.15)


def test_draw_censoring_limits_follows_distribution_of_limits():
    rng = np.random.default_rng(0)
    truth, limits = rng.uniform(0, 1, (2, 4000))
    observations = Observations.from_matrix(np.minimum(truth, limits)[:, None])
    observations = replace(observations, censored=ABOVE * (limits < truth))
    low, high = draw_censoring_limits(observations, observations)
    assert (low == -np.inf).all() and (high >= observations.values).all()
    assert np.quantile(high, [0.2, 0.5, 0.8]) == pytest.approx([0.2, 0.5, 0.8], abs=0.03)


def test_draw_censoring_limits_keeps_fixed_limits():
    observations = Observations.from_matrix(COMPLETE[:, :2]).apply_censoring(-0.5, 0.4)
    assert (draw_censoring_limits(observations, observations).T == [-0.5, 0.4]).all()


@pytest.mark.slow
def test_validation_with_varying_censoring_limits_shows_skill():
    truth = COMPLETE[:60, :8]
    limits = np.random.default_rng(0).uniform(-8, 20, truth.shape)
    y = np.where(limits < truth, np.char.mod(">%.2f", limits), np.char.mod("%.2f", truth))
    result = sidefill.fit(pd.DataFrame(y), model="latent", seed=1)
    assert result.verdict.trust == "good"
    assert 0.88 < result.validation.latent.coverage < 1
    assert 0 < result.validation.latent.crps < 0.7 * result.validation.baseline.crps


@pytest.mark.slow
def test_validation_is_null_if_model_and_draws_are_fixed():
    result = sidefill.fit(COMPLETE[:20, :6], X[:20], Z[:, :6], model="bilinear", **SHORT_RUN)
    assert result.validation is None
    assert "not_validated" in list_codes(result)
    refit = sidefill.fit(COMPLETE[:22, :6], X[:22], Z[:, :6], draws=None, start_from=result)
    assert refit.validation.n_held_out > 0
