"""Only a failed chain is reported as one, with advice on the options that were set."""

import re

import numpy as np
import pytest

import sidefill
from sidefill.core.mcmc.convergence import ConvergenceMonitor
from sidefill.core.models.bilinear import preconditioned
from tests.support.issues import raises_code

rng = np.random.default_rng(0)
X, Z = rng.normal(size=(14, 3)), rng.normal(size=(2, 6))
Y = X[:, :2] @ Z + rng.normal(size=(14, 6))
Y[0, 0] = np.nan
OPTION_PATTERN = r"step_size|tau|temperature|standardize|precondition|method|tuning"


def fit_table(y=Y, x=X, **options):
    return sidefill.fit(y, x, Z, **{"model": "bilinear", "warmup": 20, "draws": 10} | options)


def list_suggested_options(**arguments):
    with raises_code("chain_failed", error_type=sidefill.FitError) as raised:
        fit_table(seed=0, **arguments)
    return set(re.findall(OPTION_PATTERN, str(raised.value)))


@pytest.mark.parametrize(
    "options",
    [
        {"temperature": 1e-100},
        {"step_size": 50, "precondition": False},
        {"step_size": 50, "precondition": False, "method": "lmc"},
    ],
)
def test_fit_extreme_option_names_only_set_options(options):
    assert list_suggested_options(**options) == set(options)


@pytest.mark.parametrize("options", [{"standardize": False}, {"tuning": "theory"}])
def test_fit_unscaled_extreme_data_names_only_set_options(options):
    assert list_suggested_options(y=1e90 * Y, x=1e-90 * X, **options) == set(options)


@pytest.mark.parametrize("options", [{}, {"tuning": "cross_validation"}])
def test_fit_divergence_without_options_names_no_option(monkeypatch, options):
    monkeypatch.setattr(preconditioned, "draw_sigma", lambda _, sigma, *rest: sigma * np.nan)
    assert list_suggested_options(**options) == set()


@pytest.mark.parametrize(
    ("owner", "name", "error_type"),
    [
        (preconditioned, "draw_sigma", ZeroDivisionError),
        (preconditioned, "draw_sigma", OverflowError),
        (ConvergenceMonitor, "assess_convergence", np.linalg.LinAlgError),
    ],
)
def test_fit_programming_error_propagates(monkeypatch, owner, name, error_type):
    def raise_error(*_):
        raise error_type

    monkeypatch.setattr(owner, name, raise_error)
    with pytest.raises(error_type):
        fit_table(seed=0)


@pytest.mark.slow
def test_fit_values_beyond_single_precision_succeeds():
    actual = fit_table(y=1e50 * Y, standardize=False, draws=200, seed=0).fitted().mean / 1e50
    expected = fit_table(standardize=False, draws=200, seed=0).fitted().mean
    assert np.allclose(actual, expected, atol=0.1)
