import io
import pickle
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sidefill
from sidefill import InputError
from sidefill.exports.csv_output import format_matrix_csv
from sidefill.queries.matrices import build_matrix
from tests.core.frames import mask_at_random, simulate_birds
from tests.support.issues import list_codes

CASE = Path(__file__).parents[1] / "cases" / "category-codes-filled-as-ordered"
COMPLETE = simulate_birds(np.random.default_rng(0))
FRAME = mask_at_random(np.random.default_rng(1), COMPLETE)
MEASUREMENTS, SHORT = ["bill", "wing", "mass"], {"seed": 1, "chains": 2, "draws": 20, "warmup": 15}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["auto", "latent"])
def result(request):
    return sidefill.fit(
        FRAME, model=request.param, **(SHORT if request.param == "latent" else {"seed": 1})
    )


def test_completed_imputes_categorical_and_numeric_columns(result):
    actual, is_missing = result.completed(), FRAME.isna()
    assert result.family["kind"] == result.family["sex"] == "categorical"
    assert actual.mean[~is_missing].equals(FRAME.astype(actual.mean.dtypes))
    assert (actual.mean.kind == COMPLETE.kind)[is_missing.kind].mean() > 0.9
    is_wrong = (actual.mean.sex != COMPLETE.sex)[is_missing.sex]
    assert is_wrong.mean() == pytest.approx(actual.sd.sex[is_missing.sex].mean(), abs=0.15)
    if result.model == "mixture":
        validation = result.validation
        assert (
            result.verdict.trust == "good"
            and validation.mixture.crps < 0.26 < validation.latent.crps < 0.3
        )
        assert (
            result.verdict.n_tested > validation.n_held_out
            and result.diagnostics.monte_carlo_error < 0.25
        )
        assert set(actual.median.eggs % 1) == {0}


def test_predict_returns_level_probabilities_for_fitted_and_new_rows(result):
    new = {"auk": {"bill": 37.5, "wing": 189}, "tern": {"kind": "tern", "sex": "male"}, "blank": {}}
    actual = result.predict(
        ["auk", "tern", "blank", "b0"], ["kind", "wing", "kind", "kind"], observed=new
    )
    assert actual.likeliest[0] == "auk" and actual.chances[0]["auk"] > 0.9
    assert actual.chances[1] is None and actual["mean"][1] == pytest.approx(223, abs=4)
    assert list(actual.chances[2].values()) == pytest.approx([1 / 3] * 3, abs=0.1)
    assert sum(actual.chances[3].values()) == pytest.approx(1)
    alone = result.predict(["auk"], ["kind"], observed={"auk": new["auk"]})
    assert alone.chances[0] == pytest.approx(actual.chances[0])
    with pytest.raises(InputError, match="one of the levels 'auk'"):
        result.predict(["n"], ["bill"], observed={"n": {"kind": "emu"}})


def test_imputations_preserve_within_group_correlations(result):
    imputations = result.imputations(10)
    assert all(
        table[FRAME.notna()].equals(FRAME.astype(table.dtypes)) and table.notna().all(axis=None)
        for table in imputations
    )
    assert not imputations[0].equals(result.imputations(10, seed=1)[0])
    assert pd.concat([table.sex for table in imputations], axis=1).nunique(axis=1).max() == 2
    if result.model == "mixture":
        filled = pd.concat(
            [table[FRAME[["bill", "wing"]].isna().any(axis=1)] for table in imputations]
        )
        within = filled.groupby("kind").apply(lambda table: table.bill.corr(table.wing))
        assert within.gull < -0.5 and within.tern > 0.5


def test_numeric_queries_exclude_categorical_columns(result, tmp_path):
    ranked = result.ranking(over="wing")
    assert set(COMPLETE.kind[ranked.index[:20]]) == {"tern"}
    assert (
        result.contrasts({"rows": ranked.index[:5], "columns": "wing"}, {"columns": "wing"}).lower
        > 10
    )
    numbers = [*MEASUREMENTS, "eggs"]
    assert set(result.next(8).column) <= set(numbers)
    assert list(result.patterns().columns.mean.index) == list(result.coefficients().mean) == numbers
    assert set(result.top(row=FRAME.index[FRAME.kind.isna() & FRAME.bill.isna()][0]).column) <= set(
        numbers
    )
    assert 0 < result.effects().attrs["shares"]["noise"]["mean"] < 1
    with pytest.raises(InputError, match="categorical, so they have no mean or order: 'kind'"):
        result.ranking(over="kind")
    column = {row: {"span": 2 * value} for row, value in FRAME.wing.dropna()[:60].items()}
    assert result.predict([ranked.index[0]], ["span"], observed=column)["mean"][0] > 420
    restored = pickle.loads(pickle.dumps(result))
    assert restored.imputations(2)[1].equals(result.imputations(2)[1])
    assert np.isfinite(result.to_arviz().log_likelihood.y).all()
    result.write_report(tmp_path / "report.html")
    result.write_workbook(tmp_path / "book.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "book.xlsx")["completed"]
    assert [cell.value for cell in sheet["B"]][1:] == result.completed().mean.kind.tolist()
    text = format_matrix_csv(
        build_matrix(result._fit, "completed"), slice(None), "median", header=True
    )
    assert pd.read_csv(io.BytesIO(text)).sex.tolist() == result.completed().median.sex.tolist()


def test_fit_only_categorical_columns_imputes_levels(tmp_path):
    complete = COMPLETE[["kind", "sex"]].assign(
        shape=COMPLETE.kind.map({"auk": "=round", "gull": "slim", "tern": "slim"}),
        call=COMPLETE.kind.map({"auk": "low", "gull": "harsh", "tern": "shrill"}),
    )
    frame = mask_at_random(np.random.default_rng(2), complete)
    result = sidefill.fit(frame, seed=1)
    assert (result.model, result.family, result.verdict.trust) == ("mixture", "categorical", "good")
    assert (result.completed().mean.call == complete.call)[frame.call.isna()].mean() > 0.85
    assert b",'=round," in format_matrix_csv(
        build_matrix(result._fit, "completed"), slice(None), "mean", header=True
    )
    result.write_report(tmp_path / "report.html")
    result.write_workbook(tmp_path / "book.xlsx")
    result.save(tmp_path / "fit")
    assert sidefill.Result.load(tmp_path / "fit").imputations(1)[0].notna().all(axis=None)
    for query in (result.ranking, result.effects, result.next, result.patterns, result.to_arviz):
        with pytest.raises(InputError, match=r"categorical|separate scales"):
            query()


def test_mixture_uses_covariates():
    x = COMPLETE[["kind"]]
    result = sidefill.fit(FRAME[MEASUREMENTS], x, model="mixture", **SHORT)
    actual = result.predict(["a", "t"], ["wing"] * 2, new_rows={"a": ["auk"], "t": ["tern"]})
    assert actual["mean"].tolist() == pytest.approx([190, 220], abs=3)
    by_mass = sidefill.fit(FRAME[["bill", "wing"]], COMPLETE[["mass"]], model="mixture", **SHORT)
    assert (
        by_mass.predict(["a", "t"], ["wing"] * 2, new_rows={"a": [2500], "t": [7000]})[
            "mean"
        ].diff()[1]
        > 20
    )
    effects = result.effects(over="wing")
    assert effects["mean"].abs().max() == pytest.approx(28, abs=5) and effects.is_clear.all()


@pytest.mark.parametrize("family", ["auto", {"region": "categorical"}])
def test_fit_nominal_codes_imputes_categories(family):
    result = sidefill.fit(CASE / "y.csv", family=family, seed=1, chains=4)
    truth = pd.read_csv(CASE / "truth.csv", index_col=0).iloc[:, 0]
    filled = result.completed().median.region[truth.index]
    assert set(filled) <= {1, 2, 3} and ((filled == 2) == (truth == 2)).sum() >= 50
    actual = result.completed()
    assert (
        (actual.lower.region <= truth.reindex(actual.lower.index))
        & (truth.reindex(actual.lower.index) <= actual.upper.region)
    ).sum() >= 50
    assert ("nominal_codes" in list_codes(result)) == (family == "auto")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "mixture", "rank": 2}, "rank=2 requires model latent"),
        ({"family": {"bill": "categorical"}}, "'bill' cannot be categorical"),
        ({"family": {"kind": "ordinal"}}, "their family is categorical"),
        (
            {"model": "mixture", "z": pd.DataFrame({"k": range(6)}, FRAME.columns)},
            "covariates of its columns",
        ),
    ],
)
def test_fit_unsupported_mixture_options_raise(options, message):
    with pytest.raises(InputError, match=message):
        sidefill.fit(FRAME, **options)


def test_imputations_preserve_category_effect_among_many_columns():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(200, 2))
    frame = pd.DataFrame(
        factors @ rng.normal(size=(2, 15)) + rng.normal(0, 0.4, (200, 15))
    ).add_prefix("m")
    frame["arm"] = rng.choice(["drug", "placebo"], 200)
    complete = factors[:, 0] + 2 * (frame.arm == "drug") + rng.normal(0, 0.5, 200)
    frame["y"] = complete.mask(rng.random(200) < 0.35)
    imputations = sidefill.fit(frame, model="latent", **SHORT).imputations(10)
    effects = [
        table.groupby(frame.arm).mean().diff().placebo
        for table in (complete, sum(table.y for table in imputations) / 10)
    ]
    assert effects[1] == pytest.approx(effects[0], abs=0.2)


def test_numeric_queries_treat_nominal_codes_as_numbers():
    frame = pd.read_csv(CASE / "y.csv", index_col=0)
    result, known = sidefill.fit(frame, seed=1), frame.region.dropna()
    missing_rows, ranked = frame.index.difference(known.index), result.ranking(over=["region"])
    predictions = result.predict(missing_rows, ["region"] * len(missing_rows), above=1)
    probabilities = pd.DataFrame(list(predictions["chances"]), missing_rows)
    assert predictions["probability"].tolist() == pytest.approx((1 - probabilities["1"]).tolist())
    assert ranked["mean"][known.index].tolist() == known.tolist()
    expected = probabilities @ probabilities.columns.astype(float)
    assert np.abs(ranked["mean"][missing_rows] - expected).mean() < 0.1
    assert "nominal_codes_as_numbers" in list_codes(ranked)
    both = result.ranking(over=["region", "income"])["mean"]
    separate = (ranked["mean"] + result.ranking(over=["income"])["mean"]) / 2
    assert np.allclose(both, separate[both.index], rtol=1e-3)
    blocks = ({"rows": list(known.index[known == code]), "columns": ["region"]} for code in (3, 1))
    assert result.contrasts(*blocks).mean == pytest.approx(2)
    assert result.top(column="region", limit=1)["row"].item() == expected.idxmax()


def test_auto_selects_mixture_for_nonlinear_columns():
    rng = np.random.default_rng(0)
    t = rng.uniform(-3, 3, (500, 1))
    y = np.sin(t * [1, 2, 3, 1.5] + [0, 1, 2, 3]) + rng.normal(0, 0.1, (500, 4))
    result = sidefill.fit(np.where(rng.random(y.shape) < 0.15, np.nan, y), seed=0, draws=20)
    assert result.model == "mixture"


def test_next_does_not_report_categorical_columns_as_empty(result):
    assert "column_scale_unknown" not in list_codes(result.next(2))


def test_top_of_row_warns_only_if_its_missing_cells_mix_units(result):
    missing_counts = FRAME.select_dtypes("number").isna().sum(axis=1)
    assert "mixed_units" in list_codes(result.top(row=missing_counts.idxmax()))
    assert "mixed_units" not in list_codes(result.top(row=missing_counts.eq(1).idxmax()))
    assert "mixed_units" not in list_codes(result.top(column="bill"))
