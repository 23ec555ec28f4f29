"""Timestamps give cycles, checked on simulated sensors whose signal is known."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.ingest.pipeline import read_dataset
from sidefill.ingest.timestamps import add_time_covariates
from sidefill.schemas.reading import ReadOptions

NOISE_SD = 0.3
QUICK = {"seed": 1, "chains": 2, "draws": 60, "model": "latent"}


def simulate_signal(day_count=22):
    """Each sensor has its own daily profile and weekend effect, which no low rank can express."""
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-03-04", periods=8 * day_count, freq="3h"),
    )
    profiles, weekends = rng.normal(0, 2, (12, 8)), rng.normal(0, 2, (12, 1))
    values = 20 + profiles[:, times.hour // 3] + weekends * (times.day_of_week >= 5)
    return pd.DataFrame(values, [f"s{k}" for k in range(12)], times.strftime("%Y-%m-%d %H:%M"))


@pytest.fixture(scope="module")
def series():
    """The last day is omitted, and a third of the other timestamps have no value."""
    rng, signal = np.random.default_rng(1), simulate_signal()
    y = (signal + rng.normal(0, NOISE_SD, signal.shape)).iloc[:, :-8]
    y.loc[:, rng.random(y.shape[1]) < 0.3] = np.nan
    return y, signal


@pytest.fixture(scope="module")
def result(series, tmp_path_factory):
    sidefill.fit(series[0], **QUICK).save(path := tmp_path_factory.mktemp("series") / "fit.npz")
    return sidefill.Result.load(path)


def compute_rmse(predicted, expected):
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(expected)) ** 2)))


def test_unobserved_timestamps_follow_cycles(series, result):
    y, signal = series
    missing = y.columns[y.isna().all()]
    fitted = result.fitted()
    assert compute_rmse(fitted.mean[missing], signal[missing]) < NOISE_SD
    is_covered = (fitted.lower[missing] < signal[missing]) & (
        signal[missing] < fitted.upper[missing]
    )
    assert is_covered.mean(axis=None) > 0.9


def test_future_timestamps_follow_cycles(series, result):
    expected = series[1].iloc[:, -8:].stack()
    rows, columns = map(list, zip(*expected.index, strict=True))
    assert compute_rmse(result.predict(rows, columns)["mean"], expected) < NOISE_SD
    named = result.predict(rows[:1], ["next"], new_columns={"next": {"date": columns[0]}})
    assert named["mean"].iloc[0] == pytest.approx(expected.iloc[0], abs=3 * NOISE_SD)
    with pytest.raises(sidefill.InputError):
        result.predict(rows[:1], ["next"], new_columns={"next": {"rain": 1}})


@pytest.mark.slow
def test_update_keeps_cycles(series, result):
    updated = result.update(series[1].iloc[:, -8:-7], seed=1)
    assert updated.coefficients().mean.columns.equals(result.coefficients().mean.columns)


@pytest.mark.slow
def test_timestamp_covariate_of_rows_gives_cycles(series):
    y, signal = (frame.T for frame in series)
    ids = [f"t{k}" for k in range(len(y))]
    x = pd.DataFrame({"when": y.index}, ids)
    result = sidefill.fit(y.set_axis(ids), x, **QUICK)
    assert compute_rmse(result.fitted().mean, signal[: len(y)]) < NOISE_SD
    new = result.predict(["new"], ["s0"], new_rows={"new": {"when": signal.index[-1]}})
    assert new["mean"].iloc[0] == pytest.approx(signal["s0"].iloc[-1], abs=3 * NOISE_SD)


def list_derived(times, z=None):
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(3, len(times))), [*"abc"], times)
    dataset = add_time_covariates(read_dataset(y, None, z, ReadOptions()))
    return [item.name for item in dataset.description.columns.encoding if item.is_derived]


@pytest.mark.parametrize(
    ("frequency", "count", "expected"),
    [
        ("h", 20, ["date"]),
        ("h", 72, ["date", "hour of day"]),
        ("D", 60, ["date", "weekend"]),
        ("D", 600, ["date", "weekend", "day of year"]),
        ("MS", 40, ["date", "day of year"]),
        ("YS", 30, ["date"]),
    ],
)
def test_only_resolved_cycles_become_covariates(frequency, count, expected):
    times = pd.date_range("1965-01-01", periods=count, freq=frequency)
    assert list_derived(times.strftime("%Y-%m-%d %H:%M")) == expected


def test_redundant_and_irregular_dates_add_no_covariate():
    times = pd.date_range("2024-01-01", periods=60).strftime("%Y-%m-%d")
    assert list_derived(times, pd.DataFrame({"day": range(60)}, times)) == ["weekend"]
    ids, days = [f"p{k}" for k in range(60)], np.random.default_rng(0).integers(9000, size=60)
    births = pd.DataFrame({"born": pd.to_datetime(days, unit="D").strftime("%Y-%m-%d")}, ids)
    assert list_derived(ids, births) == []
