"""Every result route, for every family."""

import html
import io

import arviz
import numpy as np
import pandas as pd
import pytest

import sidefill
from harness.jobs import expect_json, expect_problem, get_matrices, run_job, to_json_rows

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 1))
LATENT = 0.7 * X + 0.4 * RNG.normal(size=(40, 1)) + 0.5 * RNG.normal(size=(40, 5))
IS_MISSING = RNG.random(LATENT.shape) < 0.2
TABLES = {
    "gaussian": LATENT,
    "positive": np.exp(LATENT),
    "binary": 1.0 * (LATENT > 0),
    "ordinal": np.clip(np.round(3 + 1.3 * LATENT), 1, 5),
    "count": 1.0 * RNG.poisson(np.exp(0.5 + LATENT)),
}
MIXED = {str(number): name for number, name in enumerate(TABLES)}
TABLES["mixed"] = np.column_stack([y[:, j] for j, y in enumerate(TABLES.values())])
OPTIONS = {"rank": 2, "chains": 2, "warmup": 60, "draws": 80, "seed": 0}
IS_IN_SUPPORT = {
    "gaussian": np.isfinite,
    "positive": lambda y: y > 0,
    "binary": lambda y: np.isin(y, [0, 1]),
    "ordinal": lambda y: np.isin(y, [1, 2, 3, 4, 5]),
    "count": lambda y: (y >= 0) & (y % 1 == 0),
}


def make_dataset(name):
    return {"y": to_json_rows(np.where(IS_MISSING, np.nan, TABLES[name])), "x": X.tolist()}


@pytest.fixture(scope="module", params=list(TABLES)[1:])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def job(http, name):
    return run_job(http, make_dataset(name), **OPTIONS)


def test_result_reports_selected_family_and_reasons(http, job, name):
    result = expect_json(http.get(f"{job}/result"))
    is_mixed = name == "mixed"
    assert result["family"] == (MIXED if is_mixed else name)
    assert result["column_scales"] == ("separate" if is_mixed else "shared")
    assert (result["censoring"], result["outliers"], result["n_suspects"]) == ("none", "auto", 0)
    assert all(reason.endswith(".") for reason in result["reasons"].values())
    assert result["reasons"]["family"] in html.unescape(http.get(f"{job}/report").text)
    assert expect_json(http.get(f"{job}/suspects"))["rows"] == []


def test_imputations_are_in_support(http, job, name):
    page, truth = expect_json(http.get(f"{job}/completed")), TABLES[name]
    for column, family in enumerate(MIXED.values() if name == "mixed" else [name] * 5):
        for statistic in ("median", "lower", "upper"):
            assert IS_IN_SUPPORT[family](np.array(page[statistic])[:, column]).all()
    assert np.array_equal(np.array(page["median"])[~IS_MISSING], truth[~IS_MISSING])
    assert ((page["lower"] <= truth) & (truth <= page["upper"]))[IS_MISSING].mean() > 0.85
    for statistic in ("mean", "median"):
        text = http.get(f"{job}/completed", params={"format": "csv", "statistic": statistic}).text
        assert np.allclose(pd.read_csv(io.StringIO(text), index_col=0), page[statistic])


def test_mean_equals_integral_of_exceedance_probabilities(http, job, name):
    """E Y = ∫ P(Y > y) dy for a Y that is never negative."""
    cells = {"rows": ["3", "new"], "columns": ["4", "4"], "new_rows": {"new": [1.0]}}
    step = 0.4 if name == "positive" else 1
    predictions = [
        expect_json(http.post(f"{job}/predictions", json=cells | {"above": y}))
        for y in step * (np.arange(45) + 0.5)
    ]
    total = step * np.sum([prediction["probability"] for prediction in predictions], axis=0)
    assert total == pytest.approx(predictions[0]["mean"], rel=0.02)
    below = expect_json(http.post(f"{job}/predictions", json=cells | {"below": step / 2}))[
        "probability"
    ]
    assert np.add(below, predictions[0]["probability"]) == pytest.approx(1)


def test_top_draws_and_archive_match_fitted_matrix(http, job, tmp_path):
    fitted = get_matrices(http, f"{job}/fitted")
    best = expect_json(http.get(f"{job}/top", params={"column": "4", "limit": 2}))
    assert best["mean"] == pytest.approx(np.sort(fitted["mean"][IS_MISSING[:, 4], 4])[:-3:-1])
    (tmp_path / "draws.nc").write_bytes(http.get(f"{job}/draws").content)
    draws = arviz.from_netcdf(tmp_path / "draws.nc").posterior["fitted"]
    assert (np.abs(draws.mean(["chain", "draw"]) - fitted["mean"]) < 0.1 * fitted["sd"]).all()
    assert np.allclose(draws.std(["chain", "draw"]), fitted["sd"], rtol=0.2)
    (tmp_path / "fit.npz").write_bytes(http.get(f"{job}/archive").content)
    assert np.array_equal(
        sidefill.Result.load(tmp_path / "fit.npz").fitted().upper, fitted["upper"]
    )
    slopes = get_matrices(http, f"{job}/coefficients")["mean"][1]
    assert (slopes > 0).all()


def test_file_with_censoring_levels_and_outlier(http):
    y = pd.DataFrame(
        {"zinc": np.exp(LATENT[:, 0]).round(3), "height": (150 + 9 * LATENT[:, 1]).round(1)}
    )
    is_censored = y["zinc"] < 0.5
    y["zinc"] = y["zinc"].astype(str).mask(is_censored, "<0.5")
    y.loc[7, "height"] *= 10
    y["sick"] = np.where(LATENT[:, 2] > 0, "yes", "no")
    y["stage"] = np.array(["bud", "flower", "fruit"])[np.digitize(LATENT[:, 3], [-0.5, 0.5])]
    form = {"reading": '{"levels": ["bud", "flower", "fruit"]}'}
    files = {"y": y.rename(index="=plant{}".format).to_csv(index_label="id").encode()}
    dataset_id = expect_json(http.post("/v1/datasets", files=files, data=form), 201)["id"]
    body = {"dataset_id": dataset_id, "options": {"model": "bilinear"}}
    assert "censored" in expect_problem(http.post("/v1/jobs", json=body), 422)
    job = http.post("/v1/jobs", json=body | {"options": OPTIONS}).headers["location"]
    assert expect_json(http.get(job, params={"wait": 100}))["status"] == "succeeded"
    families = list(expect_json(http.get(f"{job}/result"))["family"].values())
    assert families == ["positive", "gaussian", "binary", "ordinal"]
    zinc = get_matrices(http, f"{job}/completed")["mean"][is_censored, 0]
    assert ((zinc > 0) & (zinc < 0.5)).all()
    outliers = expect_json(http.get(f"{job}/suspects"))
    assert (outliers["rows"], outliers["columns"]) == (["=plant7"], ["height"])
    assert outliers["expected"] == pytest.approx([outliers["observed"][0] / 10], abs=15)
    lines = http.get(f"{job}/suspects?format=csv").text.splitlines()
    assert lines[0] == "row,column,observed,expected" and lines[1].startswith("'=plant7,height,")


def test_long_csv_adds_columns_only_on_request(http):
    job, cells = (
        run_job(http, make_dataset("gaussian"), **OPTIONS),
        {"rows": ["0"], "columns": ["0"]},
    )
    default_header = "row,column,mean,sd,lower,upper"
    assert http.get(f"{job}/fitted?format=csv&statistic=all").text.split()[0] == default_header
    assert http.post(f"{job}/predictions?format=csv", json=cells).text.split()[0] == default_header
    upper = expect_json(http.post(f"{job}/predictions?interval=predictive", json=cells))["upper"][0]
    response = http.post(
        f"{job}/predictions?format=csv&with_median=true", json=cells | {"above": upper}
    )
    header, line = response.text.split()
    assert header == default_header + ",median,probability"
    assert float(line.split(",")[-1]) == pytest.approx(0.025, abs=0.001)
    response = http.post(f"{job}/predictions", json=cells | {"above": 0, "below": 1})
    assert "above or below, not both" in expect_problem(response, 422)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"family": "binary"}, "row 'a', column 'q' holds 2.5"),
        ({"family": "count"}, "row 'a', column 'q' holds 2.5"),
        ({"family": "positive"}, "row 'b', column 'p' holds 0"),
        ({"family": {"p": "binary", "q": "count"}}, "column 'q' holds 2.5"),
        ({"family": {"r": "count"}}, "family names 'r'"),
        ({"family": {"e": "count"}}, "no observation"),
        ({"family": "count", "bounds": [-2, 0]}, "exclude every value"),
        ({"bounds": [0, 2.7]}, "row 'b', column 'q' holds 3"),
        ({"bounds": {"p": [0.5, None]}}, "row 'b', column 'p' holds 0"),
        ({"family": "poisson"}, "'count'"),
        ({"family": "count", "model": "bilinear"}, "family='count' requires model latent"),
        ({"censoring": {"below": 1}, "tau": 1}, "censoring with limits requires model latent"),
        ({"censoring": {"below": 2, "above": 1}}, "less than above"),
        ({"family": {"p": "binary"}, "column_scales": "shared"}, "separate scales"),
    ],
)
def test_options_incompatible_with_values_are_rejected(http, options, expected):
    data = {"y": [[1, 2.5, None], [0, 3, None]], "row_ids": ["a", "b"], "column_ids": list("pqe")}
    dataset_id = expect_json(http.post("/v1/datasets", json=data), 201)["id"]
    response = http.post("/v1/jobs", json={"dataset_id": dataset_id, "options": options})
    assert expected in expect_problem(response, 422)
