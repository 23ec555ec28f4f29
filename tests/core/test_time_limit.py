"""`max_seconds` and the remaining time, under a fake clock."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import sidefill
from sidefill.assessment.holdout_checks import VALIDATION_SUGGESTIONS
from sidefill.core.mcmc import run_length
from sidefill.core.runtime import SweepProgress
from sidefill.fitting import clock
from sidefill.fitting.clock import FitClock
from tests.support.issues import get_issue, list_codes

rng = np.random.default_rng(0)
SIGNAL = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 12))
Y = np.where(rng.random(SIGNAL.shape) < 0.2, np.nan, SIGNAL + rng.normal(0, 0.3, SIGNAL.shape))


@pytest.fixture
def fake_clock(monkeypatch):
    """Advances by one second per call."""
    readings = count()
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    return lambda: next(readings)


@pytest.mark.slow
def test_max_seconds_stops_unbounded_draws(fake_clock, monkeypatch):
    monkeypatch.setattr(run_length, "_CHUNK_SECONDS", 0.01)
    result = sidefill.fit(Y, rank=3, draws=10**8, max_seconds=400, seed=0)
    assert 340 < fake_clock() < 400
    assert result.diagnostics.converged
    assert result.diagnostics.stored_draws > 1000


@pytest.mark.parametrize("options", [{}, {"tuning": "cross_validation"}, {"family": "ordinal"}])
def test_max_seconds_tiny_warns_of_skipped_steps_and_nonconvergence(options, monkeypatch):
    monkeypatch.setattr(run_length, "_CHUNK_SECONDS", 0)  # as on a large table
    result = sidefill.fit(Y, max_seconds=1e-6, seed=0, **options)
    assert not result.diagnostics.converged
    assert "max_seconds" in get_issue(result, "not_converged").suggestions[0]
    assert ("rank" in get_issue(result, "steps_skipped").message) == ("family" in options)
    assert np.corrcoef(result.fitted().mean.to_numpy().ravel(), SIGNAL.ravel())[0, 1] > 0.9


@pytest.mark.slow
def test_max_seconds_skipped_step_reports_no_finding():
    y, x = np.exp(Y / 4) * np.geomspace(1, 20, 12), np.sin(SIGNAL[:, :2])
    y[3, 4] = 500
    result = sidefill.fit(y, x, max_seconds=1e-6, seed=0)
    steps_without_fit = ["censoring", "gaps"]
    reasons = result.summary().reasons.model_dump() | {"model": result.validation.reason}
    assert [name for name, text in reasons.items() if "no time" not in text] == steps_without_fit
    assert result.validation.n_held_out == 0 and result.verdict.trust != "good"
    assert get_issue(result, "not_validated").suggestions == (VALIDATION_SUGGESTIONS["no_time"],)
    assert "holdout_too_small" not in list_codes(result)
    suspects = result.suspects()
    assert suspects.observed.tolist() == [500] and "no time" in suspects.attrs["notes"][0]
    assert result.fitted().mean.iloc[3, 4] < 10


def test_fit_tiny_table_reports_too_few_cells():
    for options in ({}, {"model": "latent"}):
        result = sidefill.fit(SIGNAL[:3, :3], seed=0, **options)
        assert get_issue(result, "not_validated").suggestions == (
            VALIDATION_SUGGESTIONS["few_cells"],
        )
        assert "too few" in result.suspects().attrs["notes"][0]


@pytest.mark.slow
def test_max_seconds_large_matches_unlimited_fit():
    unlimited, limited = (
        sidefill.fit(Y, rank=3, max_seconds=limit, seed=0) for limit in (None, 1e6)
    )
    assert limited.diagnostics.converged and limited.sigma == pytest.approx(
        unlimited.sigma, rel=0.02
    )


def test_seconds_left_extrapolates_fraction_then_sweeps(fake_clock):
    reports = []
    context = FitClock(reports.append, None, None).create_context(0)
    context.on_progress("preparing", 0, None)
    context.on_progress("comparing models", 0.25, None)
    for done in (0, 10):
        context.on_progress("sampling", 0.5, SweepProgress(done, 100))
    context.on_progress("summarising", 1, None)
    assert [report.seconds_left for report in reports] == [
        None,
        6,
        3,
        pytest.approx(9.3, abs=0.1),
        None,
    ]
