"""A model, a family or a term that is registered from outside works through the public API."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from typer.testing import CliRunner

import sidefill
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.registry import MODELS
from sidefill.core.terms.context import ContextKey
from sidefill.core.terms.group import GroupTerm
from sidefill.core.terms.groupings import BY_TRAIT
from sidefill.core.terms.registry import TERMS
from sidefill_cli.commands import create_app
from sidefill_service.routes.web import render_page
from tests.core import toeplitz_model
from tests.core.logit_family import Logit

SHORT_RUN = {"chains": 2, "draws": 200, "seed": 1}
NOISE_SD = 0.3


@pytest.fixture
def toeplitz_registered(monkeypatch):
    monkeypatch.setitem(MODELS, "toeplitz", toeplitz_model)


def add_noise_and_missing_cells(signal):
    rng = np.random.default_rng(1)
    y = signal + rng.normal(0, NOISE_SD, signal.shape)
    return np.where(rng.random(y.shape) < 0.2, np.nan, y)


def simulate_toeplitz_signal():
    rng = np.random.default_rng(0)
    return 5 + linalg.toeplitz(rng.normal(size=30), rng.normal(size=20))


@pytest.mark.usefixtures("toeplitz_registered")
@pytest.mark.slow
def test_registered_model_wins_under_auto_and_round_trips(tmp_path):
    signal = simulate_toeplitz_signal()
    y = add_noise_and_missing_cells(signal)
    result = sidefill.fit(y, **SHORT_RUN)

    scores = result.validation.scores
    assert result.model == "toeplitz"
    assert set(scores) == {"latent", "toeplitz"}
    assert scores["toeplitz"].rmse < 0.6 * scores["latent"].rmse
    errors = (result.completed().mean.to_numpy() - signal)[np.isnan(y)]
    assert np.sqrt(np.mean(errors**2)) < 0.6 * NOISE_SD
    assert result.sigma == pytest.approx(NOISE_SD, rel=0.1)
    result.write_report(report_path := tmp_path / "report.html")
    report = report_path.read_text(encoding="utf-8")
    assert toeplitz_model.description in report
    assert "Toeplitz model (selected)" in report

    result.save(path := tmp_path / "result.npz")
    del MODELS["toeplitz"]
    loaded = sidefill.Result.load(path)
    assert (loaded.model, loaded.validation) == ("toeplitz", result.validation)
    assert loaded.completed().upper.equals(result.completed().upper)
    loaded.write_report(report_path)
    assert "Toeplitz model (selected)" in report_path.read_text(encoding="utf-8")


@pytest.mark.usefixtures("toeplitz_registered")
@pytest.mark.slow
def test_registered_model_loses_under_auto_on_low_rank_data():
    rng = np.random.default_rng(0)
    y = add_noise_and_missing_cells(np.outer(rng.normal(size=30), rng.normal(size=20)))
    result = sidefill.fit(y, **SHORT_RUN)
    assert "toeplitz" in result.validation.scores
    assert result.model == "latent"


def test_model_option_follows_registry_and_capabilities(monkeypatch):
    y = add_noise_and_missing_cells(simulate_toeplitz_signal())
    with pytest.raises(sidefill.InputError, match=r"^model: "):
        sidefill.fit(y, model="toeplitz")
    monkeypatch.setitem(MODELS, "toeplitz", toeplitz_model)
    assert sidefill.fit(y, model="toeplitz", **SHORT_RUN).model == "toeplitz"
    with pytest.raises(sidefill.InputError, match=r"rank=2.*model='toeplitz'"):
        sidefill.fit(y, model="toeplitz", rank=2)


@pytest.mark.usefixtures("toeplitz_registered")
def test_help_and_page_list_registered_names(monkeypatch):
    monkeypatch.setitem(FAMILIES, "logit", Logit)
    assert "toeplitz" in CliRunner().invoke(create_app(), ["fit", "--help"]).output
    page = render_page().body.decode()
    assert "<option>toeplitz" in page and '<option value="logit">' in page


def simulate_logit_signal():
    rng = np.random.default_rng(0)
    return 1 + 2 * np.outer(rng.normal(size=40), rng.normal(size=15))


@pytest.mark.slow
def test_registered_family_wins_under_auto_and_round_trips(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "logit", Logit)
    signal = simulate_logit_signal()
    y = special.expit(add_noise_and_missing_cells(signal))
    result = sidefill.fit(y, **SHORT_RUN)

    assert result.family == "logit"
    assert result.sigma == pytest.approx(np.nanstd(special.logit(y) - signal), rel=0.1)
    completed = result.completed()
    errors = (special.logit(completed.median.to_numpy()) - signal)[np.isnan(y)]
    assert np.sqrt(np.mean(errors**2)) < 0.6 * NOISE_SD
    result.write_report(tmp_path / "report.html")
    assert "logit" in (tmp_path / "report.html").read_text(encoding="utf-8")

    result.save(path := tmp_path / "result.npz")
    loaded = sidefill.Result.load(path)
    assert loaded.family == "logit"
    assert sidefill.fit(y, start_from=loaded, **SHORT_RUN).summary().continued
    assert loaded.completed().upper.equals(completed.upper)
    del FAMILIES["logit"]
    with pytest.raises(sidefill.InputError) as error:
        sidefill.Result.load(path)
    assert error.value.code == "unknown_family"


@pytest.mark.slow
def test_family_option_follows_registry_and_support(monkeypatch):
    y = special.expit(add_noise_and_missing_cells(simulate_logit_signal()))
    with pytest.raises(sidefill.InputError, match=r"^family: "):
        sidefill.fit(y, family="logit")
    monkeypatch.setitem(FAMILIES, "logit", Logit)
    y[0, 0] = 1
    with pytest.raises(sidefill.InputError) as error:
        sidefill.fit(y, family={0: "logit"})
    assert error.value.code == "value_outside_support"
    # With a bound there, the end of the support is a censored value.
    result = sidefill.fit(y, family="logit", bounds=[0, 1], **SHORT_RUN)
    assert result.family == "logit"
    assert result.sigma == pytest.approx(NOISE_SD, rel=0.3)


def propose_step_terms(experiment):
    """A step function of each covariate, with steps of 10."""
    for field, name in experiment.find_fields("covariate").items():
        key = ContextKey(np.array([field]), origins=np.zeros(1), units=np.full(1, 10.0))
        yield experiment.build_context_term(
            GroupTerm, f"{name} steps", key, nested_in=BY_TRAIT, sd_by=BY_TRAIT
        )


@pytest.mark.slow
def test_registered_term_is_fitted_under_auto_and_round_trips(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(np.arange(300), 6)
    steps, step_effects = rng.integers(4, size=300), np.array([-1.0, 1, 1, -1])
    signal = rng.normal(size=50)[rows] + rng.normal(size=6)[columns]
    table = pd.DataFrame(
        {
            "variety": [f"v{row}" for row in rows],
            "site": [f"s{column}" for column in columns],
            "heat": 10 * steps + rng.uniform(-4, 4, 300),
            "value": signal + step_effects[steps] + rng.normal(0, NOISE_SD, 300),
        }
    )
    roles = {"variety": "row", "site": "column", "heat": "covariate", "value": "value"}

    def predict_steps(result):
        return result.predict(["v0"] * 4, ["s0"] * 4, context={"heat": [0, 10, 20, 30]})["mean"]

    monkeypatch.setitem(TERMS, "step", propose_step_terms)
    result = sidefill.fit(table, reading={"roles": roles}, **SHORT_RUN)
    means = predict_steps(result)
    # The built-in term of a covariate is linear, and cannot fit these steps.
    assert (means - means.mean()).to_numpy() == pytest.approx(step_effects, abs=0.15)
    assert result.sigma == pytest.approx(NOISE_SD, rel=0.15)
    assert result.effects().attrs["terms"]["heat steps"]["mean"] > 0.2

    result.save(path := tmp_path / "result.npz")
    del TERMS["step"]
    assert predict_steps(sidefill.Result.load(path)).equals(means)
