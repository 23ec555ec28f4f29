"""Missingness mechanisms other than MCAR, on simulated tables with known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sidefill
from benchmarks.trust import missingness
from sidefill.core.data import Observations, Problem
from sidefill.core.selection.holdout import make_folds
from sidefill.core.selection.mnar_test import estimate_mnar_shift
from tests.support.cases import case_table
from tests.support.issues import get_issue, list_codes
from tests.support.options import GAUSSIAN


def simulate_folds(mechanism):
    y = missingness.simulate_table(mechanism, "gaussian", "tall", 0).y
    return make_folds(np.random.default_rng(0), Problem(Observations.from_matrix(y)))


@pytest.mark.parametrize("mechanism", ["dropout", "selection"])
def test_make_folds_dropout_holds_out_row_tails(mechanism):
    for training, held_out, is_structured in simulate_folds(mechanism):
        last_observed = np.zeros(120, int)
        np.maximum.at(last_observed, *training.observations.indices)
        is_in_tail = held_out.columns > last_observed[held_out.rows]
        assert is_in_tail[is_structured].all() and is_structured.mean() > 0.5


def test_make_folds_missing_blocks_holds_out_blocks():
    for _, held_out, _ in simulate_folds("blocks"):
        counts = np.bincount(held_out.rows * 3 + held_out.columns // 3)
        assert np.mean(counts[counts > 0] == 3) > 0.9


@pytest.mark.parametrize(
    ("mechanism", "families"),
    [
        ("at random", ["gaussian", "count"]),
        ("blocks", ["positive", "ordinal"]),
        ("whole rows", ["gaussian", "binary"]),
        ("dropout", ["count", "gaussian"]),
        ("selection", ["ordinal", "positive"]),
    ],
)
@pytest.mark.slow
def test_fit_ignorable_missingness_covers_truth(mechanism, families):
    runs = pd.DataFrame(
        missingness.score_simulation(mechanism, family, "tall", 0, chains=2) for family in families
    )
    assert runs.good.all() and runs.cell_coverage.min() >= 0.9 and runs.mean_coverage.mean() >= 0.9


@pytest.mark.slow
def test_fit_yearly_culling_with_shuffled_columns_reports_no_mnar():
    y = missingness.simulate_table("yearly selection", "gaussian", "square", 0).y
    y = y[:, np.random.default_rng(0).permutation(24)]
    assert "informative_missingness" not in list_codes(
        sidefill.fit(y, seed=0, draws=100, **GAUSSIAN)
    )


@pytest.mark.slow
def test_ranking_staged_selection_covers_true_means():
    result = sidefill.fit(case_table("staged-selection-overconfident"), seed=1)
    truth = case_table("staged-selection-overconfident", "truth").true_mean
    ranking = result.ranking(weights=1).loc[truth.index]
    assert ((ranking.lower < truth) & (truth < ranking.upper)).sum() >= 108
    assert ((ranking["mean"] - truth) ** 2).mean() ** 0.5 <= 0.27
    assert result.verdict.trust == "good" and f"{result.verdict.n_tested} held-out" in (
        result.verdict.headline
    )


@pytest.mark.parametrize(("sign", "direction"), [(1, "low"), (-1, "high")])
@pytest.mark.slow
def test_fit_detection_limit_warns_and_gaps_option_removes_bias(sign, direction, tmp_path):
    y, truth = (
        case_table("undetected-proteins-filled-as-unchanged", name) for name in ("y", "truth")
    )
    default = sidefill.fit(sign * y, seed=1, draws=200)
    assert default.verdict.trust != "good"
    assert get_issue(default, "informative_missingness").suggestions[0].endswith(f" {direction}.")
    censored = sidefill.fit(sign * y, gaps=direction, seed=1, draws=200)
    completed, is_missing = sign * censored.completed().mean, y.isna()
    assert (completed.loc["P001"][is_missing.loc["P001"]] < 22.5).all()
    assert abs((completed - truth).to_numpy()[is_missing].mean()) < 0.7
    assert np.array_equal(completed.to_numpy()[~is_missing], y.to_numpy()[~is_missing])
    assert censored.verdict.trust != "good" and "soft_limit" in list_codes(censored)
    censored.save(tmp_path / "fit")
    assert sidefill.Result.load(tmp_path / "fit").completed().mean.equals(censored.completed().mean)


@pytest.mark.slow
def test_fit_date_ids_interpolates_unobserved_days(tmp_path):
    y, truth = (case_table("date-ids-not-used-for-time", name) for name in ("y", "truth"))
    sidefill.fit(y, seed=1, draws=200).save(tmp_path / "fit")
    result = sidefill.Result.load(tmp_path / "fit")
    errors = (result.completed().mean - truth)[y.isna().all(axis=1)]
    assert (errors**2).mean(axis=None) ** 0.5 < 0.6 and "ids are dates" in str(result.notes)
    day_after = str((pd.Timestamp(y.index[-1]) + pd.Timedelta(days=1)).date())
    predicted = result.predict([day_after], ["station1"])["mean"].iloc[0]
    assert predicted == pytest.approx(truth.station1.iloc[-1], abs=2)


def mask_by_first_column(rng, y):
    is_missing = rng.random(y.shape) < special.expit(-1 - 1.5 * y[:, :1])
    is_missing[:, 0] = False
    return is_missing


def mask_unevenly(rng, y):
    return rng.random(y.shape) < special.expit(rng.normal(-1, 1.2, (len(y), 1)))


def estimate_shifts(mechanism, shape, transpose):
    """Return the MNAR shifts of 10 simulated tables, given their true signal."""
    shifts = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        signal = rng.normal(0, 0.8, (shape[0], 1)) + np.zeros(shape)
        y = signal + rng.normal(0, 0.7, shape)
        y[mechanism(rng, y)] = np.nan
        if transpose:
            y, signal = y.T, signal.T
        shifts.append(estimate_mnar_shift(y, signal, np.full(y.shape[1], 0.49), can_transpose=True))
    return np.array(shifts)


@pytest.mark.parametrize("transpose", [False, True])
def test_estimate_mnar_shift_detection_limit_returns_negative(transpose):
    assert (estimate_shifts(missingness.mask_by_value, (48, 24), transpose) < -0.5).all()


@pytest.mark.parametrize(
    ("mechanism", "shape"),
    [
        (missingness.mask_at_random, (48, 24)),
        (missingness.mask_dropout, (300, 9)),
        (missingness.mask_staged_selection, (120, 9)),
        (mask_by_first_column, (120, 9)),
        (mask_unevenly, (12, 600)),
    ],
)
@pytest.mark.parametrize("transpose", [False, True])
def test_estimate_mnar_shift_ignorable_missingness_returns_zero(mechanism, shape, transpose):
    assert not estimate_shifts(mechanism, shape, transpose).any()


def simulate_ratings(seed, user_count=200, item_count=400):
    """Return ratings, their true values and user covariates. Users pick items that suit them."""
    rng = np.random.default_rng(seed)
    tastes, popularity = rng.normal(size=(user_count, 4)), rng.normal(size=item_count)
    affinity = tastes @ rng.normal(size=(4, item_count)) / 2
    activity = (15 + rng.lognormal(3, 1.1, (user_count, 1))).clip(max=0.45 * item_count)
    log_popularity = np.minimum(1.4 * popularity, 4 * popularity)  # a long tail of rare items
    utility = log_popularity + 1.5 * affinity + rng.gumbel(size=affinity.shape)
    is_rated = stats.rankdata(-utility, axis=1) <= activity
    signal = 3 + rng.normal(0, 0.4, (user_count, 1)) + 0.3 * popularity + 0.4 * affinity
    truth = rng.normal(signal, 0.85).round().clip(1, 5)
    has_ratings = is_rated.any(axis=0)
    covariates = 0.3 * tastes[:, :2] + rng.normal(size=(user_count, 2))
    return np.where(is_rated, truth, np.nan)[:, has_ratings], truth[:, has_ratings], covariates


@pytest.mark.parametrize("seed", range(3))
def test_make_folds_rarely_rated_items_holds_out_single_cells(seed):
    problem = Problem(Observations.from_matrix(simulate_ratings(seed)[0]))
    [fold] = make_folds(np.random.default_rng(0), problem)
    assert not fold.is_structured.any()


def test_make_folds_early_screening_holds_out_row_tails():
    """The culled rows hold as few observations as rarely rated items, but the table is dense."""
    rng = np.random.default_rng(0)
    y = np.where(rng.random((400, 60)) < 0.3, np.nan, 1.0)
    y[:80, 3:] = np.nan
    [fold] = make_folds(rng, Problem(Observations.from_matrix(y)))
    assert fold.is_structured.mean() > 0.2


@pytest.mark.parametrize("has_covariates", [False, True])
@pytest.mark.slow
def test_fit_self_selected_ratings_uses_pattern(has_covariates):
    y, truth, covariates = simulate_ratings(0)
    x = covariates if has_covariates else None
    default, baseline = (
        sidefill.fit(y, x, seed=0, draws=60, chains=1, **options)
        for options in ({}, {"pattern": False})
    )
    error, baseline_error = (
        np.linalg.norm(result.completed().mean - truth) for result in (default, baseline)
    )
    assert default.summary().pattern and error < 0.98 * baseline_error
