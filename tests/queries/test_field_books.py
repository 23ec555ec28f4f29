"""Queries on field books with one trait: selectors, checks, future seasons and plot context."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sidefill
from benchmarks.trial_designs import DESIGNS, simulate_trial
from sidefill.core.predictive import averages
from tests.queries.seasons import SDS, SITES, VARIETIES, YEARS, simulate_seasons
from tests.support.issues import get_issue, raises_code
from tests.support.options import GAUSSIAN, LATENT_GAUSSIAN

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(scope="module")
def trial():
    book, truth, reps = simulate_seasons(0)
    return sidefill.fit(book[book.year < 2025].drop(columns="oil"), seed=1), truth, reps


@pytest.mark.slow
def test_ranking_level_selector_matches_ids(trial):
    result, truth, _ = trial
    by_name = result.ranking(over=["loc=Ames", "loc=Cedar", "year=2022"])
    by_id = result.ranking(over=["Ames/2022", "Cedar/2022"])
    assert by_name["mean"].to_dict() == pytest.approx(by_id["mean"].to_dict())
    index = result.ranking(weights={"loc=Ames": 3, "loc=Boone": -1})["mean"].sort_index()
    means = result.fitted().mean.sort_index()
    expected = (
        3 * means.filter(like="Ames").mean(axis=1) - means.filter(like="Boone").mean(axis=1)
    ) / 4
    assert index.to_numpy() == pytest.approx(expected.to_numpy(), abs=0.02)
    contrast = result.contrasts({"columns": "loc=Ames"}, {"columns": "loc=Boone"})
    assert contrast.lower < truth[:, 0, :4].mean() - truth[:, 1, :4].mean() < contrast.upper
    with raises_code("unknown_id", "'Paris'.*'Ames'"):
        result.ranking(over="loc=Paris")


@pytest.mark.slow
def test_ranking_several_checks_give_difference_and_percentage(trial):
    result = trial[0]
    ranking = result.ranking(against=["v00", "v01"])
    checks = ranking["mean"][["v00", "v01"]].mean()
    assert ranking.difference.to_numpy() == pytest.approx(ranking["mean"] - checks, abs=1e-6)
    assert ranking.percent_of_checks.to_numpy() == pytest.approx(100 * ranking["mean"] / checks)
    contrast = result.contrasts({"rows": "v07"}, {"rows": ["v00", "v01"]})
    comparison = ranking.loc["v07", ["difference_lower", "difference_upper", "p_beats"]].tolist()
    assert comparison == pytest.approx(
        [contrast.lower, contrast.upper, contrast.p_positive], abs=0.03
    )


@pytest.mark.slow
def test_ranking_future_sd_matches_design(trial):
    result, truth, _ = trial
    past, ahead = (
        result.ranking(against="v00", future=case).sort_index()[1:] for case in (False, True)
    )
    sds = [(case.difference_upper - case.difference_lower).mean() / 3.92 for case in (past, ahead)]
    of_a_year = SDS["year"] ** 2 + SDS["cell"] ** 2 / 3
    assert sds[0] == pytest.approx(np.sqrt(2 * SDS["noise"] ** 2 / 24), rel=0.15)
    assert sds[1] == pytest.approx(np.sqrt(2 * of_a_year * (1 + 1 / 4) + sds[0] ** 2), rel=0.2)
    assert np.corrcoef(ahead.difference, truth[1:, :, 4].mean(axis=1))[0, 1] > 0.75


@pytest.mark.slow
def test_predict_new_year_keeps_site_effects(trial):
    result, truth, _ = trial
    ames, boone = (result.predict(VARIETIES, [f"{site}/2025"] * 40) for site in SITES[:2])
    differences = (truth[:, 0] - truth[:, 1]).mean(axis=1)
    assert np.corrcoef(ames["mean"] - boone["mean"], differences)[0, 1] > 0.85
    assert ((ames.lower < truth[:, 0, 4]) & (truth[:, 0, 4] < ames.upper)).mean() > 0.85
    with raises_code("unknown_id"):
        result.predict(["v00"], ["Paris/2025"])


@pytest.mark.slow
def test_predict_context_selects_plot_and_defaults_to_average(trial, tmp_path):
    result, _, reps = trial
    site, year = np.unravel_index(np.abs(reps[:, :4, 0]).argmax(), (3, 4))
    cells = ["v00"] * 4, [f"{SITES[site]}/{YEARS[year]}"] * 4
    result.save(tmp_path / "fit")
    reloaded = sidefill.Result.load(tmp_path / "fit")
    predictions = reloaded.predict(
        *cells, context={"rep": [1, "2", None, 9]}, interval="predictive"
    )
    average = result.predict(*cells)["mean"][0]
    assert predictions["mean"].to_numpy() - average == pytest.approx(
        [*reps[site, year], 0, 0], abs=0.2
    )
    assert predictions.sd[2] ** 2 - predictions.sd[0] ** 2 == pytest.approx(
        reps[site, year, 0] ** 2, rel=0.3
    )
    assert predictions.sd[3] > 1.3 * predictions.sd[0]
    assert "'9'" in get_issue(predictions, "new_context_levels").message


@pytest.mark.parametrize(
    ("context", "message"),
    [
        ({"block": [1]}, "does not have 'block'. It has 'rep'"),
        ({"rep": [1, 2]}, "2 entries for 'rep', and there are 1 cells"),
        ({"rep": "1"}, "a list for each name"),
    ],
)
@pytest.mark.slow
def test_predict_invalid_context_raises(trial, context, message):
    with raises_code("invalid_argument", message):
        trial[0].predict(["v00"], ["Ames/2021"], context=context)


@pytest.mark.slow
def test_effects_term_fractions_and_heritability_match_design(trial):
    result, truth, reps = trial
    attributes = result.effects().attrs
    total = truth[..., :4].var() + np.mean(reps[:, :4] ** 2) + SDS["noise"] ** 2
    variances = {name: entry["mean"] * total for name, entry in attributes["terms"].items()}
    assert variances["rep"] == pytest.approx(np.mean(reps[:, :4] ** 2), rel=0.15)
    assert variances["residual"] == pytest.approx(SDS["noise"] ** 2, rel=0.15)
    assert variances["row × loc"] == pytest.approx(SDS["site"] ** 2 * 2 / 3, rel=0.4)
    assert variances["row × year"] == pytest.approx(SDS["year"] ** 2 * 3 / 4, rel=0.4)
    error = SDS["year"] ** 2 / 4 + SDS["cell"] ** 2 / 12 + SDS["noise"] ** 2 / 24
    assert (
        0.7
        < attributes["heritability"]["lower"]
        < 1 / (1 + error)
        < attributes["heritability"]["upper"]
    )
    main = ("rows", "columns", "interaction", "noise")
    assert sum(attributes["shares"][entry]["mean"] for entry in main) == pytest.approx(1)


@pytest.mark.slow
def test_next_respects_selector_and_latest_period(trial):
    for goal in ("accuracy", "best"):
        assert set(trial[0].next(6, goal).column) <= {f"{site}/2024" for site in SITES}
        assert set(trial[0].next(6, goal, over="loc=Boone").column) == {"Boone/2024"}


@pytest.mark.slow
def test_ranking_covers_truth_with_incomplete_blocks():
    directory = CASES / "incomplete-blocks-ignored"
    ranking, truth = (
        sidefill.fit(directory / "y.csv", seed=1).ranking(),
        pd.read_csv(directory / "truth.csv", index_col=0),
    )
    truth = truth.true_mean[ranking.index]
    assert ranking.index[0] == "line10"
    assert ((ranking.lower < truth) & (truth < ranking.upper)).sum() >= 57


def test_bilinear_warns_of_ignored_context():
    result = sidefill.fit(
        CASES / "incomplete-blocks-ignored" / "y.csv", model="bilinear", draws=20, seed=1
    )
    assert "'block'" in get_issue(result.verdict, "context_ignored").message


@pytest.mark.slow
def test_ranking_covers_means_in_simulated_trials():
    covered = []
    for seed, design in enumerate(DESIGNS * 2):
        book, truth = simulate_trial(np.random.default_rng(seed), design)
        ranking = (
            sidefill.fit(book, seed=1, draws=250, **LATENT_GAUSSIAN).ranking().loc[truth.index]
        )
        covered.append((ranking.lower < truth) & (truth < ranking.upper))
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.slow
def test_predict_context_accepts_original_labels():
    book = simulate_trial(np.random.default_rng(0), "spatial", 24)[0]
    book["sown"] = np.where(book.index % 3, "2026-04-02", "2026-04-12")
    book["yield"] += 2 * (book.sown > "2026-04-05")
    numeric_book = book.assign(sown=np.where(book.index % 3, 20545, 20555))
    book = book.assign(row="R0" + book.row.astype(str), rep="0" + book.rep.astype(str))
    result = sidefill.fit(
        book, reading={"roles": {"sown": "covariate"}}, seed=1, draws=100, **LATENT_GAUSSIAN
    )
    means = [
        result.predict(
            records.variety, records.site, context=records[["rep", "row", "col", "sown"]]
        )["mean"]
        for records in (book, numeric_book)
    ]
    assert means[0].tolist() == means[1].tolist()
    assert np.std(means[0] - book["yield"]) < 0.7
    assert result.ranking(over="site=site1").equals(result.ranking(over="site1"))


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.slow
def test_completed_uses_cell_covariates(is_listed):
    rng = np.random.default_rng(0)
    levels = [[f"p{i:02}" for i in range(60)], [1, 2, 3, 4]]
    visits = pd.MultiIndex.from_product(levels, names=["patient", "visit"]).to_frame(False)
    visits["age"] = rng.integers(25, 85, 60).repeat(4) + visits.visit
    truth = 100 + 0.8 * visits.age + rng.normal(0, 4, 60).repeat(4) + rng.normal(0, 3, 240)
    visits["sbp"] = truth.mask(is_gap := np.arange(240) % 5 == 0)
    result = sidefill.fit(visits if is_listed else visits.dropna(), seed=1, draws=100, **GAUSSIAN)
    for table, max_error in ((result.completed().mean, 4.5), (result.imputations(1)[0], 6.5)):
        filled = table.sort_index().sort_index(axis=1).to_numpy().ravel()
        assert np.std((filled - truth)[is_gap]) < max_error
    slope = result.effects().loc["age, per unit"]
    assert slope.lower < 0.8 < slope.upper < slope.lower + 0.2
    assert "'age'" in get_issue(result.predict(["p00"], [1]), "context_averaged").message


@pytest.mark.parametrize("extra_columns", [["loc", "year"], ["oil"]])
@pytest.mark.slow
def test_single_trial_is_validated_and_has_heritability(extra_columns):
    book = simulate_seasons(0)[0].query("loc == 'Ames' and year == 2021")
    result = sidefill.fit(book[["variety", "rep", "yield", *extra_columns]], seed=1, draws=500)
    error = book.groupby("variety")["yield"].diff().var() / 4
    expected = 1 - error / book.groupby("variety")["yield"].mean().var()
    assert result.verdict.trust != "poor"
    assert result.effects().attrs["heritability"]["mean"] == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_predict_new_column_accepts_listed_parts(trial):
    named, listed = (
        trial[0].predict(VARIETIES, ["new"] * 40, new_columns={"new": covariates})
        for covariates in ({"loc": "Ames", "year": 2024}, ["Ames", 2024])
    )
    assert named.equals(listed)
    with raises_code("unknown_id"):
        trial[0].predict(["v00"], ["Ames/2O25"])
    with raises_code("invalid_argument", "weights.*future"):
        trial[0].ranking(weights={"year=2021": 1, "year=2022": -1}, future=True)
    assert set(trial[0].next(40, over=["Ames/2021", "Boone/2024"]).column) == {
        "Ames/2021",
        "Boone/2024",
    }


@pytest.mark.slow
def test_ranking_with_sampled_columns_keeps_terms(monkeypatch):
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(np.arange(20 * 150).repeat(2), 150)
    z = rng.normal(0, 0.1, 20)[rows] + rng.normal(0, 0.2, 3000).repeat(2) + rng.normal(0, 0.1, 6000)
    long = pd.DataFrame({"user": rows, "item": columns, "value": np.exp(z)})
    result = sidefill.fit(
        long,
        reading={"y_columns": [*long]},
        family="positive",
        column_scales="shared",
        rank=1,
        seed=1,
        draws=50,
    )
    exact = result.ranking().sort_index()
    monkeypatch.setattr(averages, "_MAX_ELEMENTS", 1)
    sampled = result.ranking().sort_index()
    assert ((sampled["mean"] - exact["mean"]) / exact.sd).abs().max() < 0.2
    assert sampled.sd.mean() == pytest.approx(exact.sd.mean(), rel=0.15)
