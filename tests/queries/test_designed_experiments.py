"""Designed experiments with no option given, against their analyses of variance."""

import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from benchmarks.experiment_designs import EXPERIMENT_DESIGNS
from benchmarks.trust.designs import assess_simulation
from harness.jobs import ROOT
from sidefill.queries.experiments.means import assess_interactions
from tests.support.cases import CASES
from tests.support.options import LATENT_GAUSSIAN
from tests.support.result_routes import create_route_client, store_result

SHARED = ROOT.parent / "shared"
SPLIT_PLOT = "split-plot-main-plot-error-ignored"


def fit_table(table, **options):
    with warnings.catch_warnings(action="ignore", category=sidefill.TrustWarning):
        return sidefill.fit(table, seed=1, **options)


@cache
def fit_case(name):
    return fit_table(CASES / name / "y.csv")


def read_case(name):
    return pd.read_csv(CASES / name / "y.csv")


def get_pair(result, by, first, second, **arguments):
    return result.compare_means(by, **arguments).set_index(["first", "second"]).loc[first, second]


def list_codes(frame):
    return [issue["code"] for issue in frame.attrs["issues"]]


def simulate_table(name, seed=0, **arguments):
    table = EXPERIMENT_DESIGNS[name].simulate_table(np.random.default_rng(seed), **arguments)
    return table.rename(columns={"y": "yield"})


@cache
def fit_split_plot():
    return fit_table(simulate_table("split plot"))


@pytest.mark.slow
def test_split_plot_seds_match_error_strata():
    result = fit_case(SPLIT_PLOT)
    varieties, doses = result.compare_means("variety"), result.compare_means("nitrogen")
    assert list(varieties) == [
        "first",
        "second",
        "difference",
        "sd",
        "lower",
        "upper",
        "p_positive",
    ]
    assert varieties["sd"].between(0.9 * 0.36, 1.3 * 0.36).all()
    assert doses["sd"].between(0.9 * 0.079, 1.3 * 0.079).all()
    assert (varieties["lower"] < 0).all() and (varieties["upper"] > 0).all()
    contrast = result.contrasts({"rows": ["B"]}, {"rows": ["C"]})
    assert contrast.lower < 0 < contrast.upper
    assert result.contrasts({"columns": ["80"]}, {"columns": ["40"]}).sd < 0.11
    assert result.effects().loc["nitrogen: 200 − 0", "is_clear"]


@pytest.mark.slow
def test_experiment_with_few_cells_is_validated_on_plots():
    result = fit_split_plot()
    assert result.summary().validation.n_held_out > 0 and result.verdict.trust == "good"


@pytest.mark.slow
def test_balanced_means_equal_raw_means_in_order_of_dose():
    result, table = fit_case(SPLIT_PLOT), read_case(SPLIT_PLOT)
    for by in (["nitrogen"], ["variety", "nitrogen"]):
        means, expected = result.estimate_means(by), table.groupby(by)["yield"]
        assert means["mean"].to_numpy() == pytest.approx(expected.mean().to_numpy(), abs=1e-3)
        assert means["n_observed"].tolist() == expected.size().tolist()
    sed = result.estimate_means("Variety").attrs["mean_sed"]
    assert sed == pytest.approx(result.compare_means("variety")["sd"].mean(), rel=0.01)


@pytest.mark.slow
def test_variances_match_expected_mean_squares():
    variances = fit_case(SPLIT_PLOT).estimate_variances()
    assert variances.loc["residual", "variance"] == pytest.approx(8 * 0.079**2, rel=0.12)
    main_plots = (12 * 0.36**2 - 8 * 0.079**2) / 6
    assert variances.loc["block × mainplot", "variance"] == pytest.approx(main_plots, rel=0.2)
    assert (variances["lower"] <= variances["variance"]).all()
    expected_cv = 100 * 8**0.5 * 0.079 / read_case(SPLIT_PLOT)["yield"].mean()
    assert variances.attrs["cv"] == pytest.approx(expected_cv, rel=0.06)


@pytest.mark.slow
def test_subsamples_do_not_count_as_replicates():
    result = fit_case("plants-in-a-plot-read-as-trials")
    assert result.ranking()["p_top"].max() < 0.8
    assert result.effects().attrs["heritability"]["lower"] < 0.2


@pytest.mark.slow
def test_dose_is_treatment_and_not_noise():
    result = fit_case("nitrogen-dose-read-as-a-trait")
    contrast = result.contrasts({"rows": ["G2"]}, {"rows": ["G1"]})
    assert contrast.mean == pytest.approx(456, abs=30) and 45 < contrast.sd < 75
    assert get_pair(result, "gen", "G1", "G2")["difference"] == pytest.approx(-456, abs=10)


@pytest.mark.slow
def test_factorial_effects_agree_with_contrasts_and_exclude_zero():
    result = fit_case("factorial-effects-too-wide")
    effects = result.effects()
    for name, level, reference, expected, sed in (
        ("sowing", "mid", "early", -0.34, 0.12),
        ("nitro", "50", "0", 0.43, 0.16),
    ):
        effect = effects.loc[f"{name}: {level} − {reference}"]
        contrast = result.contrasts(
            {"columns": [f"{name}={level}"]}, {"columns": [f"{name}={reference}"]}
        )
        assert effect["mean"] == pytest.approx(expected, abs=0.3 * sed)
        assert effect["sd"] == pytest.approx(contrast.sd, rel=0.12) and effect["sd"] < 1.3 * sed
        assert effect["lower"] * effect["upper"] > 0


@pytest.mark.slow
def test_years_are_random_in_means_and_fixed_in_contrasts():
    result = fit_case("multi-year-too-sure")
    pair = get_pair(result, "variety", "V7", "V8")
    assert pair["sd"] == pytest.approx(0.27, rel=0.12) and pair["lower"] < 0 < pair["upper"]
    assert result.estimate_means().attrs["environments"] == ["year"]
    assert "observed_seasons" in list_codes(result.ranking())
    assert result.estimate_means(["variety", "year"]).attrs["environments"] == []


@pytest.mark.slow
def test_single_site_fits_one_surface():
    result = fit_case("single-site-trial-read-as-frame")
    assert len(result.ranking()) == len(result.estimate_means("gen")) == 20
    assert result.estimate_variances()["variance"].idxmax() == "surface"


@pytest.mark.slow
def test_equal_varieties_on_persistent_plots_have_low_heritability():
    result = fit_table(simulate_table("perennial plots", effect=0))
    assert result.effects().attrs["heritability"]["mean"] < 0.5


@pytest.mark.slow
def test_one_pen_for_each_diet_is_reported():
    table = simulate_table("pens").groupby("diet").head(6)
    roles = {"diet": "treatment", "pen": "group", "animal": "ignore", "yield": "value"}
    comparisons = fit_table(table, reading={"roles": roles}).compare_means("diet")
    assert "unreplicated_units" in list_codes(comparisons)
    assert (comparisons["lower"] < 0).all() and (comparisons["upper"] > 0).all()


@pytest.mark.slow
def test_interaction_test_finds_only_real_interaction():
    assert assess_interactions(fit_split_plot()._fit)[0].p_value > 0.05
    table = simulate_table("split plot")
    table["yield"] += (table["variety"] == "V1") * table["nitrogen"] / 40
    assert assess_interactions(fit_table(table)._fit)[0].p_value < 0.001


@pytest.mark.slow
def test_counts_have_error_that_grows_with_mean():
    rng, doses = np.random.default_rng(0), np.repeat([0, 1, 2, 3], 40)
    table = pd.DataFrame({"dose": doses, "count": rng.poisson(np.where(doses < 2, 100, 4))})
    result = fit_table(table, reading={"roles": {"dose": "treatment", "count": "value"}})
    seds = result.compare_means("dose")["sd"].iloc[[0, -1]]
    assert seds.tolist() == pytest.approx(np.sqrt(np.array([100, 4]) / 20), rel=0.3)


@pytest.mark.slow
def test_category_of_data_frame_gives_group_means():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"kind": rng.choice(["a", "b"], 80), "mass": rng.normal(900, 50, 80)})
    frame["length"] = rng.normal(size=80) + (frame["kind"] == "b")
    result = fit_table(frame)
    test = stats.ttest_ind(*(group for _, group in frame.groupby("kind")["length"]))
    pair = get_pair(result, "kind", "a", "b", trait="length")
    assert [pair["lower"], pair["upper"]] == pytest.approx(test.confidence_interval(), abs=0.02)
    for arguments, code in (
        ({"by": "kind"}, "invalid_argument"),
        ({"by": "colour", "trait": "mass"}, "unknown_name"),
        ({"trait": "mass"}, "no_replication"),
    ):
        with pytest.raises(sidefill.InputError) as error:
            result.estimate_means(**arguments)
        assert error.value.code == code


@pytest.mark.slow
def test_too_many_pairs_are_refused():
    rng = np.random.default_rng(0)
    result = fit_table(
        rng.normal(size=(201, 1)) + rng.normal(size=(201, 3)), draws=20, **LATENT_GAUSSIAN
    )
    assert len(result.estimate_means()) == 201
    with pytest.raises(sidefill.InputError) as error:
        result.compare_means()
    assert error.value.code == "too_large"


@pytest.mark.slow
def test_routes_of_saved_result_match_methods(tmp_path):
    result = fit_case(SPLIT_PLOT)
    client = create_route_client(store_result(tmp_path, result))
    for route, parameters, expected in (
        ("means", {"by": ["variety"]}, result.estimate_means("variety").reset_index()),
        ("comparisons", {"by": "variety"}, result.compare_means("variety")),
        ("variances", {}, result.estimate_variances().reset_index()),
    ):
        csv = client.get(route, params=parameters | {"format": "csv"}).text
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(csv)), expected, rtol=1e-4)


@pytest.mark.slow
def test_simulated_designs_keep_error_rate_and_power():
    runs = [assess_simulation(name, seed) for name in EXPERIMENT_DESIGNS for seed in range(2)]
    intervals = pd.concat(map(pd.DataFrame, runs))
    rates = intervals.groupby(["is_null", "query"])["excludes_zero"].mean()
    assert rates[True].max() < 0.12 and rates[False, "compare_means"] > 0.5


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED / "designs").is_dir(), reason="../shared/designs is absent")
@pytest.mark.parametrize(
    "name", ["oats_split_plot", "rice_strip_plot", "oats_alpha", "wheat_years"]
)
def test_real_designs_match_lme4(name):
    references = pd.read_csv(SHARED / "reference/designs.csv", dtype={"first": str, "second": str})
    result = fit_table(SHARED / "designs" / name / "y.csv")
    lines = references[references["dataset"] == name]
    assert len(lines)
    for line in lines.itertuples():
        pair = get_pair(result, line.treatment, line.first, line.second)
        assert pair["difference"] == pytest.approx(line.difference, abs=0.3 * line.sed)
        assert 0.9 < pair["sd"] / line.sed < 1.45
