"""Queries on field books with several traits."""

import numpy as np
import pytest

import sidefill
from tests.queries.seasons import SDS, VARIETIES, simulate_seasons
from tests.support.issues import get_issue, list_codes
from tests.support.options import LATENT_GAUSSIAN


@pytest.fixture(scope="module")
def traits():
    book, truth, _ = simulate_seasons(1)
    book = book[book.year < 2023].copy()
    book.loc[(book["loc"] == "Ames") & (book.variety < "v20"), "yield"] = np.nan
    return book, sidefill.fit(book, seed=1), truth[..., :2]


@pytest.mark.slow
def test_predict_correlated_trait_reduces_error(traits):
    book, together, truth = traits
    alone = sidefill.fit(book.drop(columns="oil"), seed=1, **LATENT_GAUSSIAN)
    errors = [
        np.std(fit.predict(VARIETIES[:20], [column] * 20)["mean"] - truth[:20, 0, 0])
        for fit, column in ((together, "Ames/2021/yield"), (alone, "Ames/2021"))
    ]
    assert errors[0] < 0.85 * errors[1]  # 0.74 to 0.83, by the seed


@pytest.mark.slow
def test_queries_default_to_main_trait(traits, tmp_path):
    _, result, truth = traits
    default, oil = result.ranking().sort_index(), result.ranking(over="trait=oil").sort_index()
    assert "'yield'" in get_issue(default, "default_trait").message
    assert list_codes(oil) == ["observed_seasons"]
    assert default["mean"].to_numpy() == pytest.approx(truth.mean(axis=(1, 2)), abs=0.8)
    assert oil["mean"].to_numpy() == pytest.approx(900 - 50 * truth.mean(axis=(1, 2)), abs=40)
    ahead = result.ranking(over="trait=oil", future=True).sort_index()
    assert (
        ahead["mean"].to_numpy() == pytest.approx(oil["mean"], abs=40) and (ahead.sd > oil.sd).all()
    )
    assert result.predict(["v00"], ["Boone/2023/oil"])["mean"][0] == pytest.approx(
        oil["mean"]["v00"], abs=120
    )
    result.write_report(tmp_path / "report.html")
    assert "highest average yield" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_family_option_accepts_trait_names(traits):
    result = sidefill.fit(
        traits[0].assign(oil=traits[0].oil + 1000),
        family={"oil": "positive", "yield": "gaussian"},
        seed=1,
        draws=20,
    )
    assert {id_.split("/")[2] for id_, family in result.family.items() if family == "positive"} == {
        "oil"
    }
    assert len(result._fit.predictive.links.families) == 3


@pytest.mark.slow
def test_completed_keeps_extreme_variety_in_trait():
    book = simulate_seasons(2)[0].query("year < 2023 and variety < 'v15'").copy()
    book.loc[book.variety == "v00", "oil"] += 900
    book["oil"] += 1000 * (book["loc"] == "Boone")
    result = sidefill.fit(
        book.query("variety != 'v00' or loc != 'Ames'"),
        seed=1,
        draws=100,
        outliers="keep",
        family="gaussian",
    )
    filled = result.completed().mean["Ames/2021/oil"]
    assert filled["v00"] > filled.drop("v00").max() + 300


@pytest.mark.slow
def test_ranking_sd_accounts_for_shared_plot_error():
    book, truth, _ = simulate_seasons(3)
    book, rng = book.query("year == 2021").drop(columns="year"), np.random.default_rng(0)
    extra_traits = {
        name: book["yield"] + rng.normal(0, 0.2, len(book)) for name in ("height", "weight")
    }
    ranking = (
        sidefill.fit(
            book.assign(**extra_traits), seed=1, draws=300, family="gaussian", covariates="linear"
        )
        .ranking()
        .sort_index()
    )
    assert ranking.sd.mean() == pytest.approx(SDS["noise"] / 6**0.5, rel=0.2)
    assert (np.abs(ranking["mean"] - truth[..., 0].mean(axis=1)) < 1.96 * ranking.sd).mean() > 0.85
