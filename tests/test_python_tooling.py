"""Integration with type checkers, package metadata and ArviZ."""

import inspect
import subprocess
import sys
from importlib.metadata import version

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from harness.jobs import ROOT
from harness.processes import SIDEFILL
from sidefill.native.loader import describe_sweep
from sidefill.schemas.keywords import Options
from sidefill.schemas.options import FitOptions

FAST_OPTIONS = {"chains": 2, "draws": 200, "seed": 1}
RNG = np.random.default_rng(0)
SIGNAL = RNG.normal(0, 0.6, (30, 1)) + RNG.normal(0, 0.5, 12)
NOISY = SIGNAL + RNG.normal(0, 0.4, SIGNAL.shape)


def test_every_fit_option_is_keyword_parameter():
    assert Options.__annotations__.keys() == FitOptions.model_fields.keys()
    for function in (sidefill.fit, sidefill.Client.fit, sidefill.AsyncClient.submit):
        assert FitOptions.model_fields.keys() <= inspect.signature(function).parameters.keys()


@pytest.mark.slow
def test_mypy_rejects_misspelled_option(tmp_path):
    calls = [
        "fit(1, model='latent', bounds=(0, 1))",
        "fit(1, modle='latent')",
        "Client().fit(1, modle='')",
    ]
    (path := tmp_path / "user.py").write_text("\nsidefill.".join(["import sidefill", *calls]))
    command = [sys.executable, "-m", "mypy", path]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    errors = [line for line in output.splitlines() if "error:" in line]
    assert len(errors) == 2 and all('"modle"' in line for line in errors), output


@pytest.mark.slow
def test_cli_prints_version_and_short_help():
    output = subprocess.check_output([SIDEFILL, "--version"], text=True)
    version_line, sweep_line = output.splitlines()
    assert (
        version_line.split()
        == ["sidefill", sidefill.__version__]
        == ["sidefill", version("sidefill")]
    )
    assert sweep_line == f"sweep: {describe_sweep()}"
    assert "Usage" in subprocess.check_output([SIDEFILL, "predict", "-h"], text=True)


@pytest.mark.slow
def test_log_likelihood_matches_scipy_with_replicates_weights_and_censoring():
    long = pd.DataFrame(NOISY).add_prefix("c").rename("r{}".format).stack().reset_index()
    long = pd.concat([long, long[:40]], ignore_index=True).set_axis(["r", "c", "value"], axis=1)
    long["value"] += RNG.normal(0, 0.1, len(long))
    reading = {"y_columns": ["r", "c", "value"], "y_weights": "w"}
    options = {"family": "gaussian", "column_scales": "shared", "censoring": {"below": -1}}
    result = sidefill.fit(
        long.assign(w=np.where(long.c == "c0", 12.0, 3.0)),
        reading=reading,
        **options,
        **FAST_OPTIONS,
    )
    data, predictive = result.to_arviz(), result._fit.predictive
    y = data.observed_data.y
    assert sorted(y.values) == pytest.approx(sorted(long.value.clip(-1)))
    rows, columns = result._fit.description.rows.position, result._fit.description.columns.position
    i, j = [rows[id_] for id_ in y.row.values], [columns[id_] for id_ in y.column.values]
    variance = predictive.get_entities(0).noise[i] * predictive.get_entities(1).noise[j]
    sd = data.posterior.sigma.values[..., None] * np.sqrt(
        variance / np.where(y.column == "c0", 4, 1)
    )
    normal = stats.norm(data.posterior.fitted.values[:, :, i, j], sd)
    expected = np.where(y == -1, normal.logcdf(-1), normal.logpdf(y))
    assert np.allclose(data.log_likelihood.y, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("family", ["positive", "count"])
@pytest.mark.slow
def test_loo_is_in_data_units_and_prefers_true_family(family):
    truth = (
        stats.lognorm(0.4, scale=100 * np.exp(SIGNAL))
        if family == "positive"
        else stats.poisson(np.exp(1 + SIGNAL))
    )
    y = truth.rvs(SIGNAL.shape, random_state=0)
    fixed = {"column_scales": "shared", "outliers": "keep", "censoring": "none"} | FAST_OPTIONS
    elpd, gaussian_elpd = (
        arviz.loo(sidefill.fit(y, family=name, **fixed).to_arviz()).elpd / y.size
        for name in (family, "gaussian")
    )
    true_elpd = (truth.logpdf(y) if family == "positive" else truth.logpmf(y)).mean()
    assert gaussian_elpd < elpd and true_elpd - 0.15 < elpd < true_elpd
