"""A new line that brings some values is predicted as a refit would."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from tests.support.issues import get_issue, list_codes, raises_code
from tests.support.options import LATENT_GAUSSIAN

QUICK = {"chains": 2, "draws": 250, "seed": 1}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(130, 2))
SIGNAL = (X + RNG.normal(size=X.shape)) @ RNG.normal(size=(2, 16)) / 2 + RNG.normal(size=16) / 2
NOISY = SIGNAL + 0.4 * RNG.normal(size=SIGNAL.shape)
NEW, QUERIED = np.repeat(np.arange(10), 8), np.tile(np.arange(8, 16), 10)
CASES = {
    "gaussian": (NOISY, LATENT_GAUSSIAN),
    "bilinear": (NOISY, {"model": "bilinear"}),
    "binary": (1 * (NOISY > 0), LATENT_GAUSSIAN | {"family": "binary"}),
    "count": (RNG.poisson(np.exp(1 + SIGNAL / 2)), LATENT_GAUSSIAN | {"family": "count"}),
    "separate": (
        NOISY * np.geomspace(1, 1000, 16),
        LATENT_GAUSSIAN | {"column_scales": "separate"},
    ),
}


@pytest.mark.parametrize(
    ("case", "side"),
    [*((case, "rows") for case in CASES), ("gaussian", "columns"), ("bilinear", "columns")],
)
@pytest.mark.slow
def test_predict_new_entity_matches_refit(case, side):
    y, options = pd.DataFrame(CASES[case][0] * 1.0), CASES[case][1]
    y.iloc[:10, 8:] = np.nan
    orient, cells = (
        (lambda frame: frame, (NEW, QUERIED))
        if side == "rows"
        else (pd.DataFrame.transpose, (QUERIED, NEW))
    )
    conditioned = sidefill.fit(orient(y[10:]), **options, **QUICK).predict(
        *cells, observed=orient(y[:10])
    )
    refit = sidefill.fit(orient(y), **options, **QUICK).predict(*cells)
    assert np.sqrt((((conditioned["mean"] - refit["mean"]) / refit.sd) ** 2).mean()) < 0.4
    assert (conditioned.sd / refit.sd).median() == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def with_covariates():
    return sidefill.fit(NOISY[10:], X[10:], **QUICK, **LATENT_GAUSSIAN)


def test_predict_combines_values_limits_and_covariates(with_covariates):
    def predict_cell(**arguments):
        return with_covariates.predict("new", 3, new_rows={"new": X[0]}, **arguments).iloc[0]

    before = predict_cell()
    assert predict_cell(observed={"new": dict(enumerate(NOISY[0, :12]))}).sd < 0.5 * before.sd
    limit = before["mean"]
    assert (
        predict_cell(observed={"new": {3: f"<{limit}", 4: None}})["mean"] < limit - 0.3 * before.sd
    )
    blocks = {"rows": "new"}, {"rows": 0}
    known = {"new_rows": {"new": X[0]}, "observed": {"new": dict(enumerate(NOISY[0]))}}
    answer = with_covariates.contrasts(*blocks, **known, level=0.999)
    assert answer.lower < (SIGNAL[0] - SIGNAL[10]).mean() < answer.upper


@pytest.mark.parametrize(
    ("observed", "cause"),
    [
        ({0: {1: 5}}, "knows both"),
        ({"new": {"nowhere": 5}}, "knows neither"),
        ({"typo": {1: 5}}, "'typo'.*new_rows"),
        ({"new": {1: "high"}}, "row 'new', column '1' holds 'high'"),
        ([1, 2], "a mapping from row to column"),
    ],
)
def test_predict_invalid_observed_raises(with_covariates, observed, cause):
    with pytest.raises(sidefill.InputError, match=cause):
        with_covariates.predict("new", 3, new_rows={"new": X[0]}, observed=observed)


@pytest.mark.slow
def test_predict_new_column_on_separate_scale():
    result = sidefill.fit(CASES["separate"][0][:, 1:], **CASES["separate"][1], **QUICK)
    amounts = 1e-3 * np.exp(NOISY[:, 0] * 1.2 / NOISY[:, 0].std())
    observed = {row: {"ppm": amounts[row]} for row in range(90)}
    predictions = result.predict(
        range(90, 130), ["ppm"] * 40, observed=observed, interval="predictive"
    )
    assert (
        predictions.lower.min() > 0
        and ((predictions.lower < amounts[90:]) & (amounts[90:] < predictions.upper)).mean() > 0.85
    )
    assert np.corrcoef(np.log(predictions["median"]), SIGNAL[90:, 0])[0, 1] > 0.9
    with raises_code("unsupported_data", "'ppm'.* 10 "):
        result.predict(1, "ppm", observed={0: {"ppm": 1}})


@pytest.mark.slow
def test_predict_unsupported_value_raises():
    result = sidefill.fit(NOISY[:30].round().clip(-1, 1), family="ordinal", model="latent", **QUICK)
    with raises_code("value_outside_support", "7.*ordinal"):
        result.predict("new", 0, observed={"new": {1: 0, 2: 7}})


@pytest.mark.parametrize("scales", ["shared", "separate"])
@pytest.mark.slow
def test_predict_reports_extreme_new_value(scales):
    result = sidefill.fit(
        NOISY, model="latent", family="gaussian", column_scales=scales, seed=1, draws=100
    )
    usual, far = (
        result.predict(["new"], [2], observed={"new": {0: 1, 1: value}}) for value in (0.5, -99)
    )
    assert not list_codes(usual)
    assert "-99 in row 'new', column '1'." in get_issue(far, "extreme_new_values").message


@pytest.mark.slow
def test_predict_empty_new_row_is_average():
    result = sidefill.fit(NOISY, **QUICK, **LATENT_GAUSSIAN)
    observed = pd.DataFrame([NOISY[0], np.full(16, np.nan)], ["known", "blank"])
    predictions = result.predict(["known", "blank"], [3, 3], observed=observed)
    assert predictions["mean"][1] == pytest.approx(NOISY[:, 3].mean(), abs=0.15)
    assert (
        predictions.sd[1] > 2 * predictions.sd[0]
        and "'blank'" in get_issue(predictions, "no_new_values").message
    )


@pytest.mark.parametrize("levels", [["low", "fair", "high"], ["1", "2", "3+"], ["no", "yes"]])
@pytest.mark.slow
def test_observed_levels_parse_like_training_data(levels):
    codes = np.digitize(NOISY[:50], [-0.4, 0.4][: len(levels) - 1])
    reading = {"missing": ["-9"]} | ({"levels": levels} if len(levels) == 3 else {})
    frame = pd.DataFrame(np.array(levels)[codes]).add_prefix("q")
    result = sidefill.fit(frame, reading=reading, **QUICK)

    def predict_row(row):
        return list(result.predict(["new"] * 16, frame.columns, observed={"new": row})["mean"])

    means = predict_row(frame.iloc[0].to_dict())
    assert np.corrcoef(means, codes[0])[0, 1] > 0.6
    assert np.mean(means) == pytest.approx(codes[0].mean(), abs=0.25)
    assert predict_row({"q0": levels[0].upper(), "q1": -9}) == predict_row({"q0": levels[0]})
    with raises_code("invalid_argument", "'q0'"):
        predict_row({"q0": 0 if "1" in levels else "perhaps"})


FILES = {
    "wide": ("id,x1,x2\nnew,0.5,-1\n", "id,0,1,2\nnew,1.5,,<2\n"),
    "long, and covariates down": ("name,new\nx2,-1\nx1,0.5\n", "a,b,c\nnew,0,1.5\nnew,2,<2\n"),
    "decimal commas": ("id;x1;x2\nnew;0,5;-1\n", "id;0;2\nnew;1,5;<2\n"),
}


@pytest.mark.parametrize("layout", FILES)
def test_new_rows_from_files_match_mappings(with_covariates, tmp_path, layout):
    paths = {name: tmp_path / f"{name}.csv" for name in ("new_rows", "observed")}
    for path, text in zip(paths.values(), FILES[layout], strict=True):
        path.write_text(text)
    mappings = {"new_rows": {"new": [0.5, -1]}, "observed": {"new": {0: 1.5, 2: "<2"}}}
    assert with_covariates.predict("new", 3, **paths).equals(
        with_covariates.predict("new", 3, **mappings)
    )


@pytest.mark.slow
def test_observed_numbers_use_training_decimal_mark(tmp_path):
    pd.DataFrame(NOISY[:30]).round(2).add_prefix("c").to_csv(
        path := tmp_path / "y.csv", sep=";", decimal=","
    )
    result = sidefill.fit(path, **QUICK, **LATENT_GAUSSIAN)
    (long := tmp_path / "long.csv").write_text("row;column;value\n1;new;1,5\n2;new;<0,5\n")
    expected = result.predict(3, "new", observed={1: {"new": 1.5}, 2: {"new": "<0.5"}})
    assert result.predict(3, "new", observed=long).equals(expected)


@pytest.mark.slow
def test_observed_frames_match_mappings():
    y = np.random.default_rng(0).integers(1, 6, (12, 4)) * 1.0
    result = sidefill.fit(pd.DataFrame(y, columns=list("abcd")), family="gaussian", draws=20)
    long = pd.DataFrame({"who": ["new", "new"], "item": ["a", "b"], "stars": [5, 4]})
    actual, expected = (
        result.predict(["new"], ["c"], observed=observed)
        for observed in (long, {"new": {"a": 5, "b": 4}})
    )
    assert actual.equals(expected)
    wide = pd.DataFrame(y[:, :3].astype(int), columns=list("xyz"))
    actual, expected = (
        result.predict([0], ["x"], observed=observed) for observed in (wide, wide.to_dict("index"))
    )
    assert actual.equals(expected)
