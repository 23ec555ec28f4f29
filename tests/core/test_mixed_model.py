"""The mixed model against the analysis of variance, and against dense least squares."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from sidefill.core.data import BELOW
from sidefill.core.mixed.design import MixedDesign
from sidefill.core.mixed.model import MixedModel, NormalMixture
from sidefill.core.terms.strata import Factor, find_strata

KINDS = {"variety": "entry", "site": "site", "year": "season", "dose": "treatment"}


def build_factors(**codes):
    kinds = {name: KINDS.get(name, "group") for name in codes}
    return {
        name: Factor(name, kind, codes[name], kind in ("entry", "treatment"))
        for name, kind in kinds.items()
    }


def cross_levels(**counts):
    return dict(zip(counts, np.indices(counts.values()).reshape(len(counts), -1), strict=True))


def build_design(factors, values, **fields):
    ones = np.ones(len(values))
    design = MixedDesign(list(factors.values()), values, ones, 0 * ones.astype(int), ones, {}, {})
    return replace(design, **fields)


def compare_levels(model, factor):
    return model.estimate_differences(model.build_marginal_means([factor]).weights)


def list_strata(**codes):
    return {item.name: item.is_implied for item in find_strata([*build_factors(**codes).values()])}


def test_find_strata_split_plot_implies_both_main_plots():
    assert list_strata(**cross_levels(variety=3, dose=4, block=4)) == {
        "block": False,
        "block × variety": True,
        "block × dose": True,
    }


def test_find_strata_named_unit_replaces_implied_one():
    codes = cross_levels(variety=3, dose=4, block=4)
    strata = list_strata(**codes, plot=3 * codes["block"] + codes["variety"])
    assert strata == {"block": False, "block × plot": False, "block × dose": True}


def test_find_strata_nests_blocks_in_sites_and_lets_plots_persist_over_years():
    strata = list_strata(**cross_levels(variety=3, site=2, year=2, block=2))
    assert [name for name in strata if "block" in name] == [
        "site × year × block",
        "site × block",
        "site × block × variety",
    ]


def test_find_strata_crossover_crosses_period_with_subject():
    codes = cross_levels(subject=8, period=4)
    strata = list_strata(dose=(codes["subject"] + codes["period"]) % 4, **codes)
    assert {"subject", "period"} <= strata.keys()


def test_subsamples_match_analysis_of_variance():
    rng, codes = np.random.default_rng(0), cross_levels(variety=5, block=4, plant=6)
    del codes["plant"]
    plots = rng.normal(0, 2, (5, 4)) + rng.normal(0, 3, 4)
    values = plots[codes["variety"], codes["block"]] + rng.normal(size=120)
    model = MixedModel(build_design(factors := build_factors(**codes), values))
    means = values.reshape(5, 4, 6).mean(axis=2)
    errors = means - means.mean(axis=0) - means.mean(axis=1, keepdims=True) + means.mean()
    sed, (first, second) = np.sqrt(2 * (errors**2).sum() / 12 / 4), np.triu_indices(5, 1)
    differences = compare_levels(model, factors["variety"])
    expected = means.mean(axis=1)[first] - means.mean(axis=1)[second]
    assert differences.mean == pytest.approx(expected, abs=1e-3)
    half_widths = differences.compute_quantile(0.975) - differences.mean
    assert half_widths == pytest.approx(sed * stats.t.ppf(0.975, 12), rel=0.06)
    within = values.reshape(20, 6).var(axis=1, ddof=1).mean()
    interval = np.quantile(model.variance_draws["residual"], [0.025, 0.975])
    assert interval == pytest.approx(100 * within / stats.chi2.ppf([0.975, 0.025], 100), rel=0.05)
    weights = model.build_marginal_means([factors["variety"]]).weights
    p_value = model.compute_p_value(sparse.csr_array(np.diff(np.eye(5), axis=0)) @ weights)
    statistic = means.mean(axis=1).var(ddof=1) / (sed**2 / 2)
    assert p_value == pytest.approx(stats.f.sf(statistic, 4, 12), rel=0.25)


@pytest.mark.slow
def test_unbalanced_weighted_means_match_dense_least_squares():
    rng = np.random.default_rng(1)
    variety, block, stand = rng.integers(5, size=600), np.arange(600) // 4, rng.normal(size=600)
    stand -= stand.mean()
    weights = rng.uniform(0.3, 3, 600)
    values = variety + rng.normal(size=150)[block] + stand + rng.normal(0, 0.5 / weights**0.5)
    factors = build_factors(variety=variety, block=block)
    model = MixedModel(
        build_design(factors, values, weights=weights, covariates={"stand": stand[:, None]})
    )
    estimates = model.estimate_means(model.build_marginal_means([factors["variety"]]).weights)
    fixed = np.column_stack([np.eye(5)[variety], stand])
    whitened = np.linalg.solve(np.equal.outer(block, block) + np.diag(0.25 / weights), fixed)
    covariance = np.linalg.inv(fixed.T @ whitened)
    assert estimates.mean == pytest.approx((covariance @ whitened.T @ values)[:5], abs=0.01)
    assert estimates.sd == pytest.approx(np.sqrt(covariance.diagonal()[:5]), rel=0.1)


def test_censored_values_do_not_bias_means():
    rng, codes = np.random.default_rng(2), cross_levels(dose=2, plant=200)
    truth = 2.0 * codes["dose"] + rng.normal(size=400)
    factors = build_factors(dose=codes["dose"])
    design = build_design(factors, np.maximum(truth, 0), relations=BELOW * (truth < 0))
    expected = truth[:200].mean() - truth[200:].mean()
    assert compare_levels(MixedModel(design), factors["dose"]).mean == pytest.approx(
        expected, abs=0.1
    )


@pytest.mark.slow
def test_surface_removes_field_trend():
    rng, (row, column) = np.random.default_rng(3), np.divmod(np.arange(120), 12)
    factors = build_factors(variety=rng.permutation(np.arange(120) % 40))
    values = 2 * np.sin(row / 3 + column / 4) + rng.normal(0, 0.3, 120)
    model = MixedModel(build_design(factors, values, positions={"row": row, "column": column}))
    differences = compare_levels(model, factors["variety"])
    assert np.sqrt(np.mean(differences.mean**2)) < 0.35  # 0.24 without a trend, and 1.1 with it
    assert np.mean(np.abs(differences.mean) < 2 * differences.sd) > 0.9


@pytest.mark.slow
def test_empty_cell_leaves_marginal_means_estimable():
    rng, codes = np.random.default_rng(4), cross_levels(variety=3, dose=3, block=4)
    is_kept = codes["variety"] + codes["dose"] < 4
    factors = build_factors(**{name: values[is_kept] for name, values in codes.items()})
    values = (codes["variety"] + 5 * codes["dose"] + rng.normal(0, 0.2, 36))[is_kept]
    differences = compare_levels(MixedModel(build_design(factors, values)), factors["variety"])
    assert differences.mean == pytest.approx([-1, -2, -1], abs=0.25)
    assert differences.sd.max() < 0.3


def test_normal_mixture_quantile_matches_student_t():
    variances = 5 / stats.chi2.ppf((np.arange(4000) + 0.5) / 4000, 5)[:, None]
    mixture = NormalMixture(np.ones_like(variances), variances)
    assert mixture.compute_quantile(0.975) == pytest.approx(1 + stats.t.ppf(0.975, 5), rel=1e-3)
