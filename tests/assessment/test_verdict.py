"""The verdict's checks, on simulated tables with known defects."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sidefill
from benchmarks.paper_models import simulate_paper_model
from sidefill import Issue
from sidefill.assessment.verdict import build_verdict
from sidefill.core import thresholds
from sidefill.core.data import Observations
from sidefill.core.selection.residual_correlation import are_residuals_correlated, do_rows_differ
from sidefill.core.selection.scoring import compute_marginal_crps
from tests.support.cases import CASES
from tests.support.issues import get_issue, list_codes
from tests.support.options import GAUSSIAN

RNG = np.random.default_rng(0)
CLEAN = (
    RNG.normal(size=(80, 1))
    + RNG.normal(size=(80, 2)) @ RNG.normal(size=(2, 20))
    + RNG.normal(size=(80, 20)) / 2
)
NOISE = {
    "normal": RNG.normal(size=(60, 12)),
    "skewed": RNG.lognormal(size=(60, 12)),
    "rare events": 1 * (RNG.random((60, 12)) < 0.15),
    "mixed units": RNG.normal(size=(60, 8)) * np.geomspace(1, 1000, 8) + 100 * np.arange(8),
}


def compute_coverage(ranking, truth):
    ranking = ranking.sort_index()
    return ((ranking.lower < truth) & (truth < ranking.upper)).mean()


def test_build_verdict_headline_counts_held_out_observations_only_if_good():
    assert "1,200 held-out observations" in build_verdict([], holdout_count=1200).headline
    assert build_verdict([], holdout_count=None).headline == "The fit passed its checks."
    verdict = build_verdict([Issue("no_skill", "error", "")], holdout_count=1200)
    assert verdict.headline == "Do not rely on these results."


@pytest.mark.parametrize(
    ("severities", "trust", "expected_codes"),
    [
        (["info"], "good", []),
        (["info", "notice"], "good", ["notice"]),
        (["notice", "warning"], "caution", ["warning", "notice"]),
        (["warning", "info", "error", "notice"], "poor", ["error", "warning", "notice"]),
    ],
)
def test_build_verdict_follows_highest_severity(severities, trust, expected_codes):
    verdict = build_verdict([Issue(name, name, name) for name in severities], holdout_count=1)
    assert verdict.trust == trust
    assert list_codes(verdict) == verdict.reasons == expected_codes


@pytest.mark.slow
def test_clean_table_is_good_without_warning():
    with warnings.catch_warnings(action="error"):
        verdict = sidefill.fit(CLEAN, family="gaussian", seed=1).verdict
    assert (verdict.trust, verdict.issues) == ("good", [])


@pytest.mark.parametrize("distribution", NOISE)
@pytest.mark.slow
def test_pure_noise_is_poor_and_warns_at_call_site(distribution):
    with pytest.warns(sidefill.TrustWarning) as caught:
        result = sidefill.fit(NOISE[distribution], seed=1, draws=200)
    assert result.verdict.trust == "poor"
    assert str(get_issue(result, "no_skill")) in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_disconnected_design_warns():
    verdict = sidefill.fit(CASES / "disconnected-design/y.csv", seed=1, draws=200).verdict
    assert verdict.trust != "good"
    assert " 2 " in get_issue(verdict, "disconnected_design").message


@pytest.mark.slow
def test_additive_factorial_is_good():
    roles = {"variety": "row", "management": "column", "nitrogen": "column", "block": "group"}
    path = CASES / "sound-factorial-called-poor/y.csv"
    result = sidefill.fit(path, reading={"roles": roles | {"yield": "value"}}, seed=1)
    assert result.verdict.trust == "good"
    # For calibrated normal predictions, the ratio is 1/√π.
    assert result.validation.latent.crps < 0.7 * result.validation.latent.rmse


@pytest.mark.parametrize(
    ("variety_step", "trust", "code"),
    [(0.3, "good", "weak_skill"), (0, "caution", "rows_not_distinguished")],
)
@pytest.mark.slow
def test_factorial_with_small_variety_effects_is_not_poor(variety_step, trust, code):
    table = pd.read_csv(CASES / "sound-factorial-called-poor/y.csv")
    noise = np.random.default_rng(0).normal(0, 0.7, len(table))
    table["yield"] = 5 + table.nitrogen / 40 + variety_step * table.variety + noise
    roles = {"variety": "row", "management": "column", "nitrogen": "column", "block": "group"}
    verdict = sidefill.fit(table, reading={"roles": roles | {"yield": "value"}}, seed=1).verdict
    assert (verdict.trust, list_codes(verdict)) == (trust, [code])


@pytest.mark.parametrize("shape", [(3, 15), (12, 4)])
@pytest.mark.parametrize("has_separate_scales", [False, True])
def test_do_rows_differ_false_positive_rate_is_low(shape, has_separate_scales):
    tables = np.random.default_rng(0).lognormal(size=(500, *shape)) + np.arange(shape[1])
    results = [do_rows_differ(Observations.from_matrix(y), has_separate_scales) for y in tables]
    assert np.mean(results) <= 0.01


@pytest.mark.slow
def test_converged_fit_worse_than_baseline_is_poor():
    y = CLEAN + 3 * RNG.normal(size=(80, 1))
    result = sidefill.fit(y, RNG.normal(size=(80, 1)), model="bilinear", seed=1)
    assert result.diagnostics.converged and result.verdict.trust == "poor"
    assert result.issues[0].code == "worse_than_baseline"


@pytest.mark.slow
def test_low_column_coverage_names_column():
    y = np.tile(CLEAN[:, :12], (4, 1)) + RNG.normal(size=(320, 12)) / 3
    x = np.linalg.svd(y, full_matrices=False).U[:, :3]
    y[:, 5] += 4 * RNG.normal(size=320)
    result = sidefill.fit(y, x, model="bilinear", seed=1)
    assert get_issue(result, "low_column_coverage").message.endswith(": '5'.")


@pytest.mark.parametrize(
    ("outliers", "trust", "code"),
    [("auto", "good", "outliers_excluded"), ("keep", "caution", "outliers_included")],
)
@pytest.mark.slow
def test_outlier_lowers_trust_only_if_fitted(outliers, trust, code):
    y = CLEAN.copy()
    y[3, 4] = 18
    result = sidefill.fit(y, outliers=outliers, seed=1, **GAUSSIAN)
    assert result.verdict.trust == trust
    assert "row '3', column '4'" in get_issue(result, code).message
    assert result.warnings == result.verdict.reasons == [str(get_issue(result, code))]


@pytest.mark.slow
def test_unvalidated_fit_is_not_good():
    assert get_issue(sidefill.fit([[1, 2], [3, None]]), "not_validated").severity == "warning"
    y = CLEAN.copy()
    y[:30] = np.nan
    verdict = sidefill.fit(y, seed=1, **GAUSSIAN).verdict
    assert (verdict.trust, verdict.issues[0].code) == ("caution", "unobserved_entities")


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (-1, np.inf), (-2, 1.5), (-9, 9)])
def test_marginal_crps_matches_definition(limits):
    clipped = CLEAN[:12, :2].clip(*limits)
    training, held_out = map(Observations.from_matrix, (CLEAN[:7, :2], clipped[7:]))
    sample = clipped[:7, 1]
    distances = np.abs(sample - clipped[7:, 1:]).mean(axis=1)
    expected = distances - np.abs(sample - sample[:, None]).sum() / 84
    actual = compute_marginal_crps(training, held_out, np.outer(limits, np.ones(10)))
    assert actual[0, 1::2] == pytest.approx(expected)


@pytest.mark.parametrize("axis_name", ["rows", "columns"])
@pytest.mark.parametrize("effect_sd", [0, 0.2])
@pytest.mark.slow
def test_bilinear_fit_with_random_effects_warns(axis_name, effect_sd):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(40, 1)), rng.normal(size=(1, 12))
    y = 3 * x + 2 * z + x * z + rng.normal(0, effect_sd, (40, 1)) + rng.normal(0, 0.3, (40, 12))
    y[rng.random(y.shape) < 0.2] = np.nan
    tables = (y, x, z) if axis_name == "rows" else (y.T, z.T, x.T)
    verdict = sidefill.fit(*tables, model="bilinear", seed=1).verdict
    assert verdict.trust == ("caution" if effect_sd else "good")
    assert list_codes(verdict) == (["correlated_residuals"] if effect_sd else [])
    assert all(axis_name in issue.message for issue in verdict.issues)


def test_residual_correlation_false_positive_rate_is_low():
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    sds = np.exp(rng.normal(size=40) / 2)[rows]
    min_z = thresholds.RESIDUAL_CORRELATION_WARN_Z
    rejections = [
        are_residuals_correlated(sds * rng.normal(size=400), rows, min_z) for _ in range(2000)
    ]
    assert np.mean(rejections) < 0.025


@pytest.mark.slow
def test_constant_table_skips_other_checks():
    verdict = sidefill.fit(np.full((12, 6), 2.5), seed=1, draws=100).verdict
    assert (verdict.trust, list_codes(verdict)) == ("poor", ["constant_table"])
    assert "2.5" in verdict.reasons[0]


@pytest.mark.parametrize("effect_sd", [0, 0.07, 0.15])
@pytest.mark.slow
def test_ranking_covers_truth_with_small_random_effects(effect_sd):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(60, 1)), rng.normal(size=(1, 12))
    signal = 3 * x + 2 * z + x * z + rng.normal(0, effect_sd, (60, 1))
    y = signal + rng.normal(0, 0.5, signal.shape)
    ranking = sidefill.fit(y, x, z, seed=1, draws=200, **GAUSSIAN).ranking()
    assert compute_coverage(ranking, signal.mean(axis=1)) > 0.85
    assert "no_random_effects" not in list_codes(ranking)
    if not effect_sd:
        ranking = sidefill.fit(y, x, z, seed=1, draws=50, model="bilinear").ranking()
        assert "no_random_effects" in list_codes(ranking)


@pytest.mark.slow
def test_auto_bilinear_fit_covers_undetected_random_effects(tmp_path):
    coverages = []
    for seed in range(4):
        data = simulate_paper_model(rng := np.random.default_rng(seed), 1, 100, 2, missing=0.3)
        effects = rng.normal(0, 0.15, (100, 1))
        result = sidefill.fit(data.y + effects, data.x, data.z, seed=seed, draws=200, **GAUSSIAN)
        if result.model == "bilinear":
            ranking = result.ranking(weights=1)
            coverages.append(compute_coverage(ranking, (data.signal + effects).mean(axis=1)))
            result.save(tmp_path / "fit")
            reloaded = sidefill.Result.load(tmp_path / "fit")
            assert reloaded.ranking(weights=1).upper.equals(ranking.upper)
    assert len(coverages) > 1
    assert np.mean(coverages) > 0.9


@pytest.mark.slow
def test_constant_column_does_not_shrink_noise_of_others():
    y = CLEAN[:14, :5].copy()
    y[0, 0] = np.nan
    constant_column = np.append(np.nan, np.full(13, 0.7))
    baseline, result = (
        sidefill.fit(table, column_scales="separate", seed=1, draws=500)
        for table in (y, np.column_stack([y, constant_column]))
    )
    expected_sd = baseline.fitted().sd.mean(axis=None)
    assert result.fitted().sd.iloc[:, :5].mean(axis=None) == pytest.approx(expected_sd, rel=0.3)
    assert result.completed().mean.iloc[0, 5] == pytest.approx(0.7)
    assert "constant_columns" in list_codes(result)
