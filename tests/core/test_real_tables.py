"""Tables that are not Gaussian numbers on one scale. Those in tests/cases are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from harness.jobs import ROOT
from tests.support.issues import get_issue, list_codes, raises_code

SHORT_RUN = {"chains": 2, "warmup": 100, "draws": 150, "seed": 1}


def load_case(name, *tables):
    directory = ROOT / "tests" / "cases" / name
    return [pd.read_csv(directory / f"{table}.csv", index_col=0) for table in tables]


def compute_rmse(estimate, truth, is_missing):
    return ((estimate - truth)[is_missing] ** 2).mean() ** 0.5


def simulate_table(n=60, q=10, noise=0.4, seed=0):
    rng = np.random.default_rng(seed)
    signal = np.outer(rng.normal(size=n), rng.normal(0, 0.7, q)) + rng.normal(0, 0.7, (n, 1))
    return signal, signal + noise * rng.normal(size=(n, q)), rng.random((n, q)) < 0.2


@pytest.mark.slow
def test_rare_counts_get_column_specific_intervals():
    y, x, truth = load_case("rare-species-get-common-species-intervals", "y", "x", "truth")
    result, is_missing, rare = sidefill.fit(y, x, **SHORT_RUN), y.isna(), y.columns[3:]
    completed = result.completed()
    ratios = compute_rmse(completed.mean, truth, is_missing) / compute_rmse(
        y.mean(), truth, is_missing
    )
    assert result.family == "count"
    assert ratios.max() < 1.3 and stats.gmean(ratios) < 1.05
    assert completed.lower.min(axis=None) == 0 and completed.upper[rare].max(axis=None) < 20
    assert ((completed.lower <= truth) & (truth <= completed.upper))[is_missing].mean().min() > 0.8


@pytest.mark.slow
def test_separate_scales_match_manual_z_scores():
    y, truth = load_case("traits-on-different-scales", "y", "truth")
    # The widest of many intervals is noisy in a short run.
    result, is_missing = sidefill.fit(y, **SHORT_RUN | {"draws": 600}), y.isna()
    z_scored = sidefill.fit(
        (y - y.mean()) / y.std(), column_scales="shared", **SHORT_RUN
    ).completed()
    completed = result.completed()
    ratios = compute_rmse(completed.mean, truth, is_missing) / compute_rmse(
        z_scored.mean * y.std() + y.mean(), truth, is_missing
    )
    assert result.column_scales == "separate"
    assert ratios.max() < 1.1 and ratios.mean() < 1.03
    assert ((completed.lower <= truth) & (truth <= completed.upper))[is_missing].mean().min() > 0.8
    assert ((completed.upper - completed.lower).max() < 3 * y.std()).all()


@pytest.mark.slow
def test_typo_is_reported_and_removed_unless_kept():
    y, truth = load_case("one-typo-outlier", "y", "truth")
    errors = {}
    for outliers, code in (("auto", "outliers_excluded"), ("keep", "outliers_included")):
        result = sidefill.fit(y, outliers=outliers, **SHORT_RUN)
        [(row, column, observed, expected)] = result.suspects().to_numpy()
        assert (row, column, observed) == ("g03", "e02", 779) and abs(expected - 7.79) < 1.5
        assert "line 'g03', column 'e02' holds 779" in get_issue(result, code).message
        assert result.completed().mean.loc["g03", "e02"] == 779
        errors[outliers] = np.sqrt(np.nanmean((result.completed().mean - truth)[y.isna()] ** 2))
    assert errors["auto"] < 0.42 < errors["keep"]


@pytest.mark.slow
def test_typo_in_tiny_table_does_not_affect_row():
    result = sidefill.fit(*load_case("typo-outlier", "y"), **SHORT_RUN)
    assert np.allclose(result.completed().mean.loc["v3", ["a", "c"]], [5.0, 5.1], atol=0.6)
    assert "variety 'v3', column 'b'" in get_issue(result, "outliers_excluded").message


@pytest.mark.slow
def test_bilinear_model_reports_and_keeps_outlier():
    result = sidefill.fit(*load_case("one-typo-outlier", "y"), model="bilinear", **SHORT_RUN)
    assert result.suspects()["observed"].tolist() == [779]
    assert "outliers_included" in list_codes(result)


@pytest.mark.slow
def test_huge_values_get_finite_intervals():
    [y] = load_case("huge-values-nan-intervals", "y")
    completed = sidefill.fit(y, **SHORT_RUN).completed()
    assert 4e90 < completed.lower.min(axis=None) < completed.upper.max(axis=None) < 2e91
    assert (completed.lower < completed.upper)[y.isna()].all(axis=None)


@pytest.mark.slow
def test_conditional_outlier_is_detected():
    _, y, _ = simulate_table(noise=0.02)
    assert sidefill.fit(y, rank=3, **SHORT_RUN).suspects().empty
    y[7, 2] = y[:, 2].mean() - y[7, 2]
    y[7, 2] += np.sign(y[7, 2])
    assert sidefill.fit(y, rank=3, **SHORT_RUN).suspects().iloc[:, :2].to_numpy().tolist() == [
        [7, 2]
    ]


@pytest.mark.slow
def test_rating_typo_does_not_become_level():
    _, z, is_missing = simulate_table()
    y = np.where(is_missing, np.nan, np.clip(np.round(3 + z), 1, 5))
    y[4, 4], is_missing[4, 4] = 44, False
    result = sidefill.fit(y, rank=2, **SHORT_RUN)
    assert (result.family, result.suspects()["observed"].tolist()) == ("ordinal", [44])
    assert result.completed().upper.to_numpy()[is_missing].max() == 5


@pytest.mark.parametrize("is_in_text", [True, False])
def test_censored_values_are_estimated_beyond_limit(is_in_text):
    _, z, _ = simulate_table()
    is_low, is_high = z < -0.3, z > 1.5
    y, options = z.clip(-0.3, 1.5), {"censoring": {"below": -0.3, "above": 1.5}}
    if is_in_text:
        y, options = np.where(is_low, "< -0.3", np.where(is_high, ">1.5", z.astype(object))), {}
    completed = sidefill.fit(y, rank=2, **options, **SHORT_RUN).completed()
    mean, lower, upper = (
        part.to_numpy() for part in (completed.mean, completed.lower, completed.upper)
    )
    is_censored = is_low | is_high
    assert (upper[is_low] <= -0.3).all() and (lower[is_high] >= 1.5).all()
    assert np.array_equal(mean[~is_censored], z[~is_censored])
    assert compute_rmse(mean, z, is_censored) < 0.6 * compute_rmse(
        z.clip(-0.3, 1.5), z, is_censored
    )
    assert 0.9 < ((lower <= z) & (z <= upper))[is_censored].mean() < 0.99


@pytest.mark.parametrize("options", [{}, {"bounds": [0.3, 100], "censoring": "none"}])
@pytest.mark.slow
def test_floor_constrains_fit_and_estimates(options):
    _, z, is_missing = simulate_table(noise=0.2)
    truth = np.maximum(z, 0.3)
    y = np.where(is_missing, np.nan, truth)
    result = sidefill.fit(y, rank=1, family="gaussian", **options, **SHORT_RUN)
    naive = (
        sidefill.fit(y, rank=1, family="gaussian", censoring="none", **SHORT_RUN).completed().mean
    )
    completed, censoring = result.completed(), result.summary().censoring
    assert censoring == "none" if options else (censoring.below, censoring.above) == (0.3, None)
    assert min(completed.lower.min(axis=None), result.fitted().lower.min(axis=None)) >= 0.3
    clipped = naive.to_numpy().clip(0.3)
    assert compute_rmse(completed.mean.to_numpy(), truth, is_missing) < 0.85 * compute_rmse(
        clipped, truth, is_missing
    )


def test_censored_replicates_are_pooled_with_estimates():
    _, z, _ = simulate_table(n=20, q=5)
    long = pd.DataFrame(np.exp(z)).stack().reset_index().astype(object)
    long.columns = ["line", "site", "value"]
    long.loc[0, "value"], long.loc[100], long.loc[7, "value"] = "<0.5", [0, 0, 4.0], ">5000"
    result = sidefill.fit(long, rank=1, **SHORT_RUN)
    completed = result.completed()
    assert (
        2
        < completed.lower.iloc[0, 0]
        < completed.mean.iloc[0, 0]
        < completed.upper.iloc[0, 0]
        < 2.25
    )
    assert result.suspects()["observed"].tolist()[:1] == [5000]


def test_weights_act_like_replicate_counts():
    signal, _, _ = simulate_table(n=30, q=8)
    rng, (rows, columns) = np.random.default_rng(1), np.divmod(np.arange(240), 8)
    weights = rng.choice([1, 16], 240)
    values = signal.ravel() + rng.normal(size=240) / np.sqrt(weights)
    long = pd.DataFrame({"line": rows, "site": columns, "value": values, "n": weights})
    weighted = sidefill.fit(long, reading={"y_weights": "n"}, rank=1, **SHORT_RUN)
    equal = sidefill.fit(long.iloc[:, :3], reading={"y_layout": "long"}, rank=1, **SHORT_RUN)
    weighted_mse, equal_mse = (
        ((fit.fitted().mean - signal) ** 2).mean(axis=None) for fit in (weighted, equal)
    )
    assert weighted_mse < 0.5 * equal_mse
    assert weighted.sigma == pytest.approx(np.median(weights) ** -0.5, rel=0.2)
    with raises_code("unsupported_by_model", match="weights.*latent"):
        sidefill.fit(long, reading={"y_weights": "n"}, model="bilinear")


def test_coefficients_use_column_units_under_separate_scales():
    rng = np.random.default_rng(0)
    x, (slopes, levels) = rng.normal(5, 2, (80, 1)), np.array([[300, -0.02, 4], [9000, 1, -50]])
    y = levels + slopes * (x + 0.5 * rng.normal(size=(80, 3)))
    result = sidefill.fit(y, x, model="latent", **SHORT_RUN)
    design = np.column_stack([np.ones(80), x])
    coefficients = result.coefficients()
    assert (result.column_scales, result.family) == ("separate", "gaussian")
    assert (np.abs(coefficients.mean - np.linalg.lstsq(design, y)[0]) < coefficients.sd).all(
        axis=None
    )


def test_new_column_under_separate_scales_has_table_sd():
    _, z, _ = simulate_table(q=4)
    y = z * [1, 10, 100, 1000]
    result = sidefill.fit(y, z=[[1, 2, 3, 5]], column_scales="separate", rank=1, **SHORT_RUN)
    new = result.predict([0], ["new"], new_columns={"new": [4]}, interval="predictive")
    assert new["sd"][0] > 0.3 * y.std()
    assert "column_scale_unknown" in list_codes(new)
