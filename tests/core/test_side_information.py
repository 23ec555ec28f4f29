"""Fits of simulated tables whose side information is nonlinear, incomplete, wide or implicit."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import sidefill
from tests.support.issues import get_issue, list_codes, raises_code

SHORT_RUN = {"chains": 2, "warmup": 80, "draws": 120, "seed": 0}
GAUSSIAN_RUN = SHORT_RUN | {"family": "gaussian", "column_scales": "shared", "rank": 4}
DAYS = np.append(np.arange(0.0, 30), np.arange(45.0, 60))


def compute_rmse(estimates, truth):
    return np.sqrt(np.mean((np.asarray(estimates) - truth) ** 2))


def compute_coverage(estimates, truth):
    return np.mean((np.asarray(estimates.lower) < truth) & (truth < np.asarray(estimates.upper)))


def simulate_waves(days):
    sizes = np.random.default_rng(0).normal(1, 0.5, (25, 2))
    return sizes @ [np.sin(days / 4), np.cos(days / 7)] + days / 10


@pytest.fixture(scope="module")
def time_series_fits():
    y = simulate_waves(DAYS) + np.random.default_rng(1).normal(0, 0.2, (25, len(DAYS)))
    z = pd.DataFrame({"day": DAYS})
    return sidefill.fit(y, z=z, **GAUSSIAN_RUN), sidefill.fit(
        y, z=z, covariates="linear", **GAUSSIAN_RUN
    )


def predict_day(result, day):
    return result.predict(range(25), ["new"] * 25, new_columns={"new": [day]})


def test_kernel_interpolates_and_widens_intervals_away_from_data(time_series_fits):
    nonlinear, linear = time_series_fits
    assert (nonlinear.summary().covariates, linear.summary().covariates) == ("kernel", "linear")
    truth = simulate_waves(np.array([18.5]))[:, 0]
    assert (
        compute_rmse(predict_day(nonlinear, 18.5)["mean"], truth)
        < 0.1
        < 0.5
        < compute_rmse(predict_day(linear, 18.5)["mean"], truth)
    )
    near, between, beyond = (predict_day(nonlinear, day)["sd"].mean() for day in (18.5, 37, 80))
    assert 1.3 * near < between < beyond / 1.3
    assert (
        compute_coverage(predict_day(nonlinear, 37), simulate_waves(np.array([37.0]))[:, 0]) > 0.85
    )


def test_kernel_coefficients_match_least_squares(time_series_fits):
    slopes = np.polyfit(DAYS, simulate_waves(DAYS).T, 1)[0]
    assert np.allclose(time_series_fits[0].coefficients().mean["day"], slopes, atol=0.006)


def test_new_entity_outside_range_gets_extrapolation_note(time_series_fits):
    for result in time_series_fits:
        assert "extrapolation" not in list_codes(predict_day(result, 65))
        assert "extrapolation" in list_codes(predict_day(result, 200))


def test_unusual_covariate_combination_gets_extrapolation_note():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1)) + 0.05 * rng.normal(size=(60, 2))
    x[0], y = [1.5, -1.5], x @ rng.normal(size=(2, 4)) + rng.normal(size=(60, 4))
    y[:2] = np.nan
    result = sidefill.fit(y, x, **GAUSSIAN_RUN)
    assert get_issue(result, "extrapolation").message.endswith(": '0'.")
    predictions = [result.predict([row], [0]) for row in (0, 1)]
    assert ["extrapolation" in list_codes(frame) for frame in predictions] == [True, False]


def test_loaded_result_predicts_new_entities_identically(time_series_fits, tmp_path):
    time_series_fits[0].save(path := tmp_path / "result.npz")
    loaded = sidefill.Result.load(path)
    for day in (18.5, None, 200):
        before, after = predict_day(time_series_fits[0], day), predict_day(loaded, day)
        assert before.equals(after)
        assert before.attrs == after.attrs
    assert loaded.coefficients().sd.equals(time_series_fits[0].coefficients().sd)


@pytest.mark.slow
def test_linear_effects_select_linear_design_unless_kernel_is_set():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 3))
    y = x @ rng.normal(size=(3, 10)) + rng.normal(size=(80, 10))
    assert sidefill.fit(y, x, **GAUSSIAN_RUN).summary().covariates == "linear"
    assert sidefill.fit(y, x, covariates="kernel", **GAUSSIAN_RUN).summary().covariates == "kernel"
    with raises_code("unsupported_by_model", match="covariates='kernel'.*latent"):
        sidefill.fit(y, x, model="bilinear", covariates="kernel")


@pytest.mark.parametrize("form", ["similarity", "distance"])
@pytest.mark.slow
def test_similarity_matrix_matches_gaussian_process(form):
    rng, ids = np.random.default_rng(0), [f"line{i}" for i in range(130)]
    distances = cdist(*[rng.normal(size=(130, 2))] * 2)
    kernel = np.exp(-distances / np.median(distances))
    effects = np.linalg.cholesky(kernel) @ rng.normal(size=(130, 2))
    signal = effects @ rng.normal(size=(2, 10))
    y = pd.DataFrame(signal + rng.normal(0, 0.2, signal.shape), ids)
    x = pd.DataFrame(kernel if form == "similarity" else distances, ids, ids)
    result = sidefill.fit(y[:90], x.iloc[:90, :90], **GAUSSIAN_RUN)
    estimates = result.predict(np.repeat(ids[90:], 10), list(range(10)) * 40, new_rows=x[90:])
    ideal = kernel[90:, :90] @ np.linalg.solve(kernel[:90, :90], signal[:90])
    assert compute_rmse(estimates["mean"], signal[90:].ravel()) < 1.1 * compute_rmse(
        ideal, signal[90:]
    )
    assert 0.88 < compute_coverage(estimates, signal[90:].ravel()) <= 1
    assert list(result.coefficients().mean.index) == ["intercept", *ids[:90]]


@pytest.mark.slow
def test_missing_covariates_are_imputed_and_widen_intervals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 1)) + 0.2 * rng.normal(size=(120, 2))
    signal = x[:, :1] * np.linspace(3, 1, 6)
    y = signal + rng.normal(0, 0.5, signal.shape)
    x[:20, 0], y[:20] = np.nan, np.nan  # known by their second covariate alone
    x[20:40], y[20:40, 1:] = np.nan, np.nan  # known by one value alone
    x[40:50], y[40:50] = np.nan, np.nan  # not known at all
    y[50:60] = np.nan
    estimates = sidefill.fit(y, x, **GAUSSIAN_RUN | {"chains": 4, "draws": 1000}).fitted()
    for rows in (slice(20), slice(20, 40)):
        assert compute_rmse(estimates.mean[rows], signal[rows]) < 0.45 * signal[rows].std()
    partly, unknown, known = (
        estimates.sd[a:b].mean(axis=None) for a, b in ((0, 20), (40, 50), (50, 60))
    )
    assert 2 * known < partly < unknown / 2
    is_inside = (estimates.lower < signal) & (signal < estimates.upper)
    assert is_inside[:50].mean(axis=None) > 0.88


@pytest.mark.slow
def test_pattern_is_selected_only_if_informative():
    rng = np.random.default_rng(0)
    preference, genre = rng.uniform(-1, 1, (600, 1)), np.resize([-1, 1], 40)
    signal = 2 * preference * np.ones(40)
    y = signal + rng.normal(0, 3, signal.shape)
    chosen = np.where(rng.random(y.shape) < 0.3 * (1 + preference * genre), y, np.nan)
    used, ignored = (
        sidefill.fit(chosen, pattern=option, **GAUSSIAN_RUN) for option in ("auto", False)
    )
    assert (used.summary().pattern, ignored.summary().pattern) == (True, False)
    assert [trial.pattern for trial in used.summary().trials] == [False, True]
    assert compute_rmse(used.fitted().mean, signal) < 0.8 * compute_rmse(
        ignored.fitted().mean, signal
    )
    at_random = np.where(rng.random(y.shape) < 0.3, y, np.nan)
    assert not sidefill.fit(at_random, **GAUSSIAN_RUN).summary().pattern
    assert sidefill.fit(at_random, pattern=True, **GAUSSIAN_RUN).summary().pattern


@pytest.mark.slow
def test_wide_sparse_covariates_predict_new_rows():
    rng = np.random.default_rng(0)
    series = rng.integers(10, size=300)
    active_features = np.hstack(
        [rng.integers(40_000, size=(10, 5))[series], rng.integers(40_000, size=(300, 5))]
    )
    x = sparse.csr_array(
        (np.ones(3000), (np.arange(300).repeat(10), active_features.ravel())), (300, 40_000)
    )
    signal = rng.normal(size=(10, 3))[series]
    result = sidefill.fit(
        signal + rng.normal(0, 0.3, (300, 3)), x, covariates="linear", **GAUSSIAN_RUN
    )
    new = {"new": {f"x{feature + 1}": 1 for feature in active_features[0, :5]}}
    estimates = result.predict(["new"] * 3, range(3), new_rows=new)["mean"]
    assert np.allclose(estimates, signal[0], atol=0.25)
    slopes = result.coefficients().mean
    assert np.allclose(slopes.loc[["intercept", *new["new"]]].sum(), estimates, atol=0.02)
    by_name = {f"x{feature + 1}": 1 for feature in active_features[0]}
    both = result.predict(["a", "b"], [0, 0], new_rows={"a": x[[0]], "b": by_name})
    assert both["mean"][0] == both["mean"][1]


@pytest.mark.parametrize(
    "days", [np.arange(100.0), np.append(np.arange(50.0), 3650 + np.arange(50))], ids=["one", "two"]
)
def test_short_cycle_is_detected_in_one_or_two_periods(days):
    rng = np.random.default_rng(0)
    signal = np.outer(np.sin(days * 0.6), rng.normal(size=8))
    y = signal + rng.normal(0, 0.3, signal.shape)
    y[5::10] = np.nan
    result = sidefill.fit(y, days[:, None], **GAUSSIAN_RUN | {"seed": 1})
    assert compute_rmse(result.fitted().mean[5::10], signal[5::10]) < 0.25


def test_mostly_missing_covariate_does_not_hide_nonlinearity():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 2))
    signal = np.outer(np.sin(2.5 * x[:, 0]), rng.normal(2, 1, 8))
    y = signal + rng.normal(0, 0.3, signal.shape)
    x[:96, 1], y[:20] = np.nan, np.nan
    assert (
        compute_rmse(sidefill.fit(y, x, **GAUSSIAN_RUN).fitted().mean[:20], signal[:20])
        < 0.3 * signal.std()
    )


@pytest.mark.parametrize("model", ["bilinear", "latent"])
@pytest.mark.slow
def test_unobserved_kinship_group_has_between_group_sd(model):
    rng, ids = np.random.default_rng(0), [f"line{i}" for i in range(120)]
    kinship = np.kron(np.eye(24), 0.8 * np.ones((5, 5))) + 0.2 * np.eye(120)
    sizes = rng.normal(1, 0.3, 6)
    signal = np.linalg.cholesky(kinship) @ rng.normal(size=(120, 1)) * sizes
    y = pd.DataFrame(signal + rng.normal(0, 0.3, signal.shape), ids)
    result = sidefill.fit(y[:70], pd.DataFrame(kinship, ids, ids), model=model, **SHORT_RUN)
    assert result.fitted().sd[70:].mean(axis=None) == pytest.approx(sizes.mean(), rel=0.3)
