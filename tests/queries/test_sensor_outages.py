"""Sensors that miss whole days, simulated hourly with a known signal."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.core.families.series_power import estimate_series_power
from sidefill.core.terms.calendar import CALENDAR_PARTS, compute_calendar_levels

SENSOR_COUNT, DAY_COUNT, NOISE_SD = 16, 20, 0.3
TIMES = pd.date_range("2024-03-04", periods=24 * DAY_COUNT, freq="h").strftime("%Y-%m-%d %H:%M")
LIKELIHOOD = {"family": "gaussian", "column_scales": "shared"}
SHORT_RUN = {"seed": 1, "chains": 2, "draws": 60, "rank": 3, "model": "latent", "pattern": False}


def simulate_sensors():
    """All sensors load on one daily level. The first also has an independent one, of sd 1."""
    rng, (days, hours) = np.random.default_rng(0), np.divmod(np.arange(len(TIMES)), 24)
    shared = rng.normal(size=DAY_COUNT)[days] + 0.5 * rng.normal(size=len(TIMES))
    signal = rng.normal(1, 0.5, (SENSOR_COUNT, 1)) * shared
    signal += rng.normal(size=(SENSOR_COUNT, 24))[:, hours]
    signal[0] += (own_levels := rng.normal(size=DAY_COUNT)[days])
    is_missing = (rng.random((SENSOR_COUNT, DAY_COUNT)) < 0.3)[:, days]
    return (
        signal,
        signal + rng.normal(0, NOISE_SD, signal.shape),
        is_missing,
        own_levels[~is_missing[0]],
    )


@pytest.mark.parametrize("time_axis", [0, 1])
def test_completed_missing_days_follow_other_sensors(time_axis, tmp_path):
    signal, values, is_missing, own_levels = simulate_sensors()
    y = pd.DataFrame(values, [f"s{k}" for k in range(SENSOR_COUNT)], TIMES).mask(is_missing)
    result = sidefill.fit(y if time_axis else y.T, **LIKELIHOOD, **SHORT_RUN)
    result.save(tmp_path / "fit.npz")
    completed = sidefill.Result.load(tmp_path / "fit.npz").completed()
    assert np.allclose(completed.upper, result.completed().upper)
    frames = completed.mean, completed.lower, completed.upper
    mean, lower, upper = ((frame if time_axis else frame.T).to_numpy() for frame in frames)
    assert np.sqrt(np.mean((mean - signal)[1:][is_missing[1:]] ** 2)) < 0.6 * NOISE_SD
    assert 0.92 < np.mean(((lower < values) & (values < upper))[is_missing]) < 0.98
    widths = np.average(upper - lower, axis=1, weights=is_missing)
    assert widths[0] > 1.5 * widths[1:].max()
    assert widths[0] == pytest.approx(3.92 * np.hypot(own_levels.std(), NOISE_SD), rel=0.15)


@pytest.mark.parametrize(("log_noise_sd", "expected"), [(0, 0.5), (1, 0)])
def test_estimate_series_power_follows_noise_of_counts(log_noise_sd, expected):
    rng = np.random.default_rng(0)
    series, times = np.divmod(rng.permutation(6000), 300)
    log_rates = 2 + series / 8 + np.sin(times / 20) + log_noise_sd * rng.normal(size=len(times))
    logs = np.log(rng.poisson(np.exp(log_rates)) + 0.5)
    assert estimate_series_power(logs, series, times) == pytest.approx(expected, abs=0.1)


def test_compute_calendar_levels_separates_hours_and_weekend_times():
    texts = ["2024-03-04 08:00", "2024-03-04 08:50", "2024-03-05 08:00", "2024-03-09 08:00"]
    days = (pd.to_datetime(texts) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    names = [part.name for part in CALENDAR_PARTS]
    levels = pd.DataFrame(compute_calendar_levels(days.to_numpy()), columns=names)
    assert levels["hour"].factorize()[0].tolist() == [0, 0, 1, 2]
    assert levels["weekend × time of day"].factorize()[0].tolist() == [0, 1, 0, 2]
