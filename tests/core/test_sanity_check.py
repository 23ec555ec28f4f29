"""A fit that fails the sanity check is replaced by a fallback, and a sound fit is kept."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sidefill
from sidefill.core import fit as fitting
from sidefill.core import thresholds
from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.mcmc.pilot import run_pilot
from sidefill.core.runtime import RunContext
from sidefill.core.selection.sanity_check import (
    ImputationSample,
    fails_sanity_check,
    sample_missing_cells,
)
from tests.support.issues import list_codes
from tests.support.options import GAUSSIAN, LATENT_GAUSSIAN

RNG = np.random.default_rng(0)
VALUES = 0.8 * RNG.normal(size=(80, 1)) + 0.6 * RNG.normal(size=(80, 10))
IS_MISSING = RNG.random(VALUES.shape) < 0.25
SHORT_RUN = {"seed": 1, "draws": 150, "chains": 2}


def fit_and_score(truth, **options):
    """Return the result, and the ratio of its imputation RMSE to that of column means."""
    y = np.where(IS_MISSING, np.nan, truth)
    result = sidefill.fit(y, **SHORT_RUN | options)
    errors = result.completed().mean.to_numpy() - truth, np.nanmean(y, axis=0) - truth
    rmse, baseline_rmse = (np.mean(error[IS_MISSING] ** 2) ** 0.5 for error in errors)
    return result, rmse / baseline_rmse


def corrupt_final_runs(monkeypatch, run_count):
    """Multiply the values by 8 in the first `run_count` final runs, but in no pilot."""
    factors = iter([8] * run_count)
    build_model_data = fitting.build_model_data

    def build_corrupted_data(problem, *arguments):
        values = next(factors, 1) * problem.observations.values
        observations = replace(problem.observations, values=values)
        return build_model_data(replace(problem, observations=observations), *arguments)

    monkeypatch.setattr(fitting, "build_model_data", build_corrupted_data)


@pytest.mark.slow
def test_fit_corrupted_run_uses_fallback(monkeypatch):
    corrupt_final_runs(monkeypatch, 1)
    result, ratio = fit_and_score(VALUES, **GAUSSIAN)
    assert ratio < 0.8 and result.verdict.trust == "caution"
    assert "fallback_model" in list_codes(result)


@pytest.mark.slow
def test_fit_corrupted_fallback_returns_poor_verdict(monkeypatch):
    corrupt_final_runs(monkeypatch, 9)
    verdict = fit_and_score(VALUES, **GAUSSIAN)[0].verdict
    assert verdict.trust == "poor" and verdict.issues[0].code == "sanity_check_failed"


@pytest.mark.parametrize(
    "truth",
    [
        pytest.param(
            np.where(VALUES < 0.3, np.where(VALUES < -1.5, 3 + VALUES / 2, 4), 4 + 2 * VALUES),
            id="spike",
        ),
        pytest.param(np.maximum(6 + VALUES, np.linspace(5, 6.5, 10)), id="floors by column"),
    ],
)
@pytest.mark.slow
def test_fit_point_masses_passes_check(truth):
    result, ratio = fit_and_score(truth)
    assert ratio < 0.9 and not {"fallback_model", "sanity_check_failed"} & {*list_codes(result)}


@pytest.fixture(scope="module")
def rank_two_fit():
    """Return a nearly noiseless table, a fit to all of it, and that fit's sampled imputations."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 8)) + 0.1 * rng.normal(size=(60, 8))
    problem = Problem(Observations.from_matrix(y))
    predictive = run_pilot(RunContext(), problem, ModelSpec(model="latent"))
    cells = sample_missing_cells(rng, problem)
    return y, predictive, ImputationSample.from_predictive(predictive, cells)


@pytest.mark.parametrize(
    ("pilot_factor", "is_observed", "expected"),
    [
        pytest.param(1, False, False, id="equal to pilot"),
        pytest.param(5, False, False, id="between pilot and column means"),
        pytest.param(0, False, True, id="beyond both"),
        pytest.param(0, True, False, id="near observed values"),
    ],
)
def test_sanity_check_fails_only_outside_plausible_interval(
    rank_two_fit, pilot_factor, is_observed, expected
):
    y, predictive, imputations = rank_two_fit
    # The other cells shrink, so that the imputations lie about 2 sds from the column means.
    values = y / 2
    values[imputations.cells.indices] = y[imputations.cells.indices] if is_observed else np.nan
    problem = Problem(Observations.from_matrix(values))
    pilot = imputations._replace(mean=pilot_factor * imputations.mean)
    rng = np.random.default_rng(0)
    assert fails_sanity_check(rng, predictive, problem, pilot, None) == expected


def simulate_growth(seed, row_count=150):
    """Return a table whose maturity stages are recorded only from age 8, the ages and the truth."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 20, row_count) * rng.uniform(0.2, 1, row_count) ** 0.5
    maturity = special.expit((age + rng.normal(0, 1, row_count) - 13) / 1.2)
    log_size = rng.normal(0, 0.04, row_count) + rng.normal(0, 0.02, row_count)
    height = (50 + 130 * (age / 20) ** 0.6) * np.exp(log_size)
    weight = 3.5 * (height / 50) ** 2.3 * np.exp(rng.normal(0, 0.1, row_count))
    stages = (1 + 4 * maturity + rng.normal(0, 0.35, (3, row_count))).round().clip(1, 5)
    truth = np.column_stack([height, weight, *stages])
    y = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    y[age < 8, 2:] = np.nan
    return y, age[:, None], truth


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.slow
def test_fit_extrapolated_columns_keeps_nonlinear_fit(seed):
    y, age, truth = simulate_growth(seed)
    result = sidefill.fit(y, age, seed=0, draws=300, chains=2)
    assert result.summary().covariates == "kernel"  # a fallback is linear
    completed = result.completed()
    is_covered = (completed.lower <= truth) & (truth <= completed.upper)
    assert is_covered.to_numpy()[np.isnan(y)].mean() > 0.9


@pytest.mark.slow
def test_fit_too_many_outliers_keeps_all(monkeypatch):
    y = np.where(IS_MISSING, np.nan, VALUES)
    y[[3, 20, 41], [1, 5, 8]] = 40
    dropped = sidefill.fit(y, **SHORT_RUN, **LATENT_GAUSSIAN)
    monkeypatch.setattr(thresholds, "MAX_OUTLIERS", ((2, 0.001),))
    kept = sidefill.fit(y, **SHORT_RUN, **LATENT_GAUSSIAN)
    assert (dropped.summary().outliers, kept.summary().outliers) == ("auto", "keep")
    assert kept.verdict.trust != "good" and "too_many_outliers" in list_codes(kept)
    assert kept.fitted().mean.iloc[3, 1] > dropped.fitted().mean.iloc[3, 1] + 1


@pytest.mark.slow
def test_fit_constant_table_does_not_suggest_more_draws():
    result = sidefill.fit(np.where(IS_MISSING, np.nan, 1), seed=1)
    assert (result.verdict.trust, list_codes(result.verdict)) == ("poor", ["constant_table"])


@pytest.mark.slow
def test_fit_concrete_imputes_near_observed_range(real_data):
    directory = real_data.parent / "frames" / "concrete"
    y = pd.read_csv(directory / "y.csv", index_col=0).astype(float)
    for row, column in pd.read_csv(directory / "holdout.csv").to_numpy():
        y.loc[row, column] = np.nan
    completed = sidefill.fit(y, seed=1, draws=250, covariates="linear").completed().mean
    assert 0 <= completed.loc["r764"].iloc[4] < y.iloc[:, 4].max()
    assert (completed.max() <= y.max() + (y.max() - y.min()) / 2).all()


def test_sampled_cells_are_in_range_beyond_32_bits():
    rows, columns = np.arange(479_000, 480_000), np.arange(17_000, 18_000)
    observations = Observations.from_arrays(rows, columns, np.ones(1000), (480_000, 18_000))
    cells = sample_missing_cells(np.random.default_rng(0), Problem(observations))
    assert np.isin(cells.rows, rows).all() and np.isin(cells.columns, columns).all()
