import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from benchmarks.trust.chances import score_simulation, tabulate_calibration
from sidefill.core.predictive import Predictive, averages
from sidefill.serialization import archive
from tests.support.issues import get_issue, list_codes, list_issues, raises_code
from tests.support.options import LATENT_GAUSSIAN

QUICK = {"chains": 2, "draws": 200, "seed": 1}
RNG = np.random.default_rng(0)
SIGNAL = (
    RNG.normal(size=(30, 1))
    + RNG.normal(size=8)
    + np.outer(RNG.normal(size=30), RNG.normal(size=8)) / 2
)
TABLES = {
    "gaussian": SIGNAL + RNG.normal(size=SIGNAL.shape) / 2,
    "positive": np.exp(SIGNAL / 2 + RNG.normal(size=SIGNAL.shape) / 4),
    "count": RNG.poisson(np.exp(1 + SIGNAL / 2)),
    "binary": 1 * (SIGNAL + RNG.normal(size=SIGNAL.shape) > 0),
    "ordinal": (SIGNAL + RNG.normal(size=SIGNAL.shape) / 2).round().clip(-2, 2),
}


@pytest.mark.parametrize("family", [*TABLES, "bilinear"])
@pytest.mark.slow
def test_ranking_and_contrast_match_exported_draws(family):
    options = {"model": "latent", "family": family}
    if family == "bilinear":
        options = {"model": family, "bounds": [-3, 3]}
    result = sidefill.fit(
        TABLES.get(family, TABLES["gaussian"]), column_scales="shared", **options, **QUICK
    )
    draws = result.to_arviz().posterior["fitted"].to_numpy().reshape(-1, 30, 8)
    close = {"abs": 0.01 * draws.std()}
    assert draws.mean(axis=0) == pytest.approx(
        result.fitted().mean.to_numpy(), abs=3 * close["abs"]
    )
    means = draws[..., [1, 2, 5]] @ [0.5, 0.25, 0.25]
    ranks = stats.rankdata(means, axis=1)
    ranking = result.ranking(over=[1, 2, 5], weights=[2, 1, 1], top=4, order="lowest", against=3)
    assert ranking["mean"].is_monotonic_increasing and ranking.p_top.sum() == pytest.approx(4)
    ranking = ranking.sort_index()
    assert ranking["mean"].to_numpy() == pytest.approx(means.mean(axis=0), **close)
    assert ranking.upper.to_numpy() == pytest.approx(
        np.quantile(means, 0.975, axis=0, method="weibull"), **close
    )
    assert ranking.p_top.to_numpy() == pytest.approx((ranks <= 4).mean(axis=0), abs=0.03)
    assert ranking.p_beats.to_numpy() == pytest.approx(
        (means < means[:, [3]]).mean(axis=0), abs=0.03
    )
    assert ranking.rank_upper.to_numpy() == pytest.approx(
        np.quantile(ranks, 0.975, axis=0), abs=1.5
    )
    by_column = result.ranking("columns").sort_index()
    assert by_column["mean"].to_numpy() == pytest.approx(draws.mean(axis=(0, 1)), **close)
    deviations = draws - draws.mean(axis=2, keepdims=True)
    assert by_column.stability_sd.to_numpy() == pytest.approx(
        deviations.std(axis=1).mean(axis=0), **close
    )
    differences = draws[:, :5].mean(axis=(1, 2)) - draws[:, :, 7].mean(axis=1)
    answer = result.contrasts({"rows": range(5)}, {"columns": 7})
    assert (answer.mean, answer.sd) == pytest.approx(
        (differences.mean(), differences.std()), **close
    )
    assert answer.p_positive == pytest.approx((differences > 0).mean(), abs=0.02)


@pytest.mark.slow
def test_ranking_probabilities_are_calibrated():
    checks = [score_simulation(("gaussian", seed)) for seed in range(8)]
    covered = pd.DataFrame(checks).drop(columns=["kind", "probabilities"]).mean()
    assert covered.between(0.87, 1).all() and 0.92 < covered["means"] < 0.98
    chances = tabulate_calibration(checks).query("events >= 30")
    assert len(chances) > 6
    assert ((chances.true - chances.predicted).abs() < 3 * chances.se + 0.02).all()


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        *((family, (120, 250)) for family in TABLES if family != "gaussian"),
        ("ordinal", (1500, 4)),  # whose rows are poorly determined
        ("positive", (60, 2500)),  # which needs a sample
        ("ordinal", (4000, 6)),  # whose first sample is too small
    ],
)
@pytest.mark.slow
def test_ranking_of_clustered_columns_is_within_fifth_of_sd(family, shape, monkeypatch):
    rng, (row_count, column_count) = np.random.default_rng(0), shape
    signal = rng.normal(size=(row_count, 1)) / 2 + rng.normal(size=column_count)
    signal += rng.normal(size=(row_count, 2)) @ rng.normal(size=(2, column_count)) / 3
    noisy = signal + rng.normal(size=shape) / 2
    y = {
        "positive": np.exp(noisy),
        "count": rng.poisson(np.exp(signal)),
        "binary": noisy > 0,
        "ordinal": noisy.round().clip(-2, 2),
    }[family]
    y = np.where(rng.random(shape) < 0.3, y, np.nan)
    options = {"model": "latent", "column_scales": "shared", "outliers": "keep", "pattern": False}
    options |= {"rank": 3, "chains": 1, "warmup": 40, "draws": 200, "seed": 1}
    result = sidefill.fit(y, family=family, **options)
    with monkeypatch.context() as unlimited:
        unlimited.setattr(averages, "_MAX_ELEMENTS", 1e12)
        exact = {side: result.ranking(side).sort_index() for side in ("rows", "columns")}
    monkeypatch.setattr(averages, "_MAX_ELEMENTS", 1)  # as in a table with many more rows
    for side, expected in exact.items():
        ranking = result.ranking(side).sort_index()
        errors = (ranking["mean"] - expected["mean"]) / expected.sd
        assert errors.abs().max() < 0.2
        if (side == "rows") == (column_count > row_count):
            assert errors.any(), "The longer axis was not clustered."
        sd_ratios = ranking.sd / expected.sd
        assert sd_ratios.median() == pytest.approx(1, abs=0.05)
        assert sd_ratios.between(0.8, 1.25).all()


@pytest.mark.parametrize("model", ["latent", "bilinear"])
@pytest.mark.slow
def test_column_means_of_tall_table_match_direct_integration(model):
    """A mean of many rows has a small sd, which an interpolation error could exceed."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 1))
    y = np.exp(x + rng.normal(size=(4000, 3)) / 2).clip(0, 12)
    options = {"family": "positive", "column_scales": "shared", "rank": 2, "pattern": False}
    options = {"bounds": [0, 12]} if model == "bilinear" else options | {"warmup": 30}
    result = sidefill.fit(y, x, model=model, chains=1, draws=20, outliers="keep", seed=1, **options)
    predictive, expected = result._fit.predictive, np.zeros((3, 20))
    for _, j, cells in predictive.iterate_tiles(*map(predictive.get_entities, (0, 1))):
        draws = cells.draws
        if model == "latent":
            draws = cells.family.compute_moments(draws, cells.variance[:, None] ** 0.5, 0 * draws)[
                0
            ]
        expected[j] += draws.reshape(-1, j.stop - j.start, 20).sum(axis=0) / len(y)
    errors = result.ranking("columns").sort_index()["mean"] - expected.mean(axis=1)
    assert (errors.abs() < 0.03 * expected.std(axis=1)).all()


@pytest.mark.slow
def test_contrast_and_effect_match_t_test(real_data):
    y, x, z = (real_data / "potthoff_roy_dental" / f"{name}.csv" for name in "yxz")
    means, sex = pd.read_csv(y, index_col=0).mean(axis=1), pd.read_csv(x, index_col=0).Sex
    boys, girls = (means[sex == name] for name in ("Male", "Female"))
    test = stats.ttest_ind(boys, girls)
    difference = boys.mean() - girls.mean()
    result = sidefill.fit(y, x, z, seed=1)
    assert result.contrasts({"rows": boys.index}, {"rows": girls.index}).mean == pytest.approx(
        difference, abs=0.15
    )
    effect = result.effects().loc["Sex: Female − Male"]
    assert -effect["mean"] == pytest.approx(difference, abs=0.75 * difference / test.statistic)
    assert effect.sd == pytest.approx(difference / test.statistic, rel=0.2)


def test_separate_scales_require_over_or_weights():
    y = pd.DataFrame(TABLES["gaussian"][:, :3] * [1, 100, 0.01], columns=["a,b", "kg", "m"])
    result = sidefill.fit(y, column_scales="separate", family="gaussian", **QUICK)
    for query in (
        result.ranking,
        lambda: result.next(goal="best"),
        lambda: result.contrasts({"rows": 0}, {}),
    ):
        with raises_code("mixed_units", "'kg'"):
            query()
    fitted = result.fitted().mean
    index = result.ranking(weights={"a,b": 3, "kg": -1}).sort_index()
    assert index["mean"].to_numpy() == pytest.approx((3 * fitted["a,b"] - fitted.kg) / 4, abs=1e-3)
    assert not list_codes(index)
    assert result.ranking(weights=1).equals(result.ranking(weights=[2, 2, 2]))
    assert list_codes(result.ranking(over="kg,m")) == ["mixed_units"]
    for arguments, cause in [
        ({"over": "kgs"}, "'kgs'"),
        ({"over": "kg", "weights": [1, 2]}, "2 numbers, for 1 columns"),
        ({"over": "kg", "weights": [0]}, "all 0"),
        ({"over": "kg", "against": "nobody"}, "'nobody'"),
    ]:
        with pytest.raises(sidefill.InputError, match=cause):
            result.ranking(**arguments)


def test_format_1_result_answers_supported_queries():
    for path in (Path(__file__).parents[1] / "compatibility/format1/data/results").iterdir():
        result = sidefill.Result.load(path)
        means = result.fitted().mean.mean(axis=1)
        ranking = result.ranking()
        assert ranking["mean"].to_numpy() == pytest.approx(means[ranking.index], abs=1e-4)
        assert result.verdict.trust != "good" and result.warnings
        assert set(result.warnings) <= set(result.verdict.reasons)
        assert "rain_mm, per unit" in result.effects().index
        assert len(result.next(3)) == 3 and len(result.patterns().shares) == 2
        assert result.imputations(2)[1].notna().all(axis=None)
        with raises_code("earlier_release"):
            result.predict("new", "site01", observed={"new": {"site02": 5}})


def test_old_result_excludes_entities_with_shared_draws(tmp_path):
    y = TABLES["gaussian"].copy()
    y[:2] = np.nan
    sidefill.fit(y, **QUICK, **LATENT_GAUSSIAN).save(path := tmp_path / "result.npz")
    meta, arrays = archive.read(path, "result")
    with path.open("wb") as file:
        archive.write(file, "result", meta, {k: v for k, v in arrays.items() if "_root" not in k})
    result = sidefill.Result.load(path)
    ranking = result.ranking()
    assert len(ranking) == 28 and "'0', '1'" in get_issue(ranking, "earlier_release").message
    assert result.contrasts({"rows": 0}, {"rows": 5}).sd > 0
    for query in (result.imputations, lambda: result.contrasts({"rows": 0}, {"rows": 1})):
        with raises_code("earlier_release"):
            query()


def test_ranking_empty_over_raises():
    with pytest.raises(sidefill.InputError, match="over names nothing"):
        sidefill.fit([[1, 2], [3, None]], draws=50).ranking(over=[])


def test_queries_report_disconnected_groups():
    y = TABLES["gaussian"].copy()
    y[:15, 4:] = y[15:, :4] = y[0] = np.nan
    result = sidefill.fit(y, **QUICK, **LATENT_GAUSSIAN)
    within, across = (
        result.contrasts({"rows": [0, 1], "columns": 0}, {"rows": row, "columns": 0})
        for row in (2, 20)
    )
    assert not within.issues and list_codes(across) == ["spans_unlinked_groups"]
    ranking = result.ranking()
    assert list_issues(ranking) == across.issues and ranking.attrs["notes"] == across.notes
    assert json.loads(json.dumps(ranking.attrs))["issues"][0]["severity"] == "warning"


@pytest.mark.slow
def test_ranking_clusters_negative_weights(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0, 0.6, (25, 2)) @ rng.normal(0, 0.6, (2, 400)) + 1))
    options = {"family": "count", "column_scales": "shared", "rank": 3, "chains": 2, "draws": 100}
    options |= {"outliers": "keep", "pattern": False}
    result, cells = sidefill.fit(y, seed=1, **options), []
    weights = np.where(np.arange(400) % 4, 1, -1)
    exact = result.ranking(weights=weights).sort_index()
    tiles = Predictive.iterate_signals
    monkeypatch.setattr(averages, "_MAX_ELEMENTS", 1)
    monkeypatch.setattr(
        Predictive,
        "iterate_signals",
        lambda *arguments: (
            cells.append(len(arguments[1]) * len(arguments[2]) * arguments[0].draw_count)
            or tiles(*arguments)
        ),
    )
    sampled = result.ranking(weights=weights).sort_index()
    assert (sampled["mean"] / exact["mean"] - 1).abs().mean() < 0.05
    assert max(cells) < 25 * 400 * 200 / 4
