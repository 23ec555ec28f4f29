import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.example import simulate_trial
from tests.support.options import GAUSSIAN

pytestmark = pytest.mark.slow

TRIAL = simulate_trial()
Y = TRIAL.y + np.random.default_rng(0).normal(0, 0.3, (len(TRIAL.y), 1))  # row random effects
SITES = list(TRIAL.y.columns)


@pytest.fixture(scope="module", params=["bilinear", "latent"])
def fits(request):
    """Fit with the first row in X but not in Y, and with it in neither."""
    x = TRIAL.x.copy()
    x.iloc[0] = x.iloc[1]
    options = {"model": request.param, "draws": 250} | GAUSSIAN
    unobserved = sidefill.fit(Y[1:], x, TRIAL.z, seed=0, **options)
    return x, unobserved, sidefill.fit(Y[1:], x[1:], TRIAL.z, seed=1, **options)


def test_predict_unobserved_row_matches_new_row(fits):
    x, unobserved, absent = fits
    in_sample = unobserved.predict(["line01"] * len(SITES), SITES)
    out_of_sample = absent.predict(["line01"] * len(SITES), SITES, new_rows=x[:1])
    assert (np.abs(in_sample["mean"] - out_of_sample["mean"]) < 0.3 * in_sample["sd"]).all()
    assert np.allclose(in_sample["sd"], out_of_sample["sd"], rtol=0.2)
    twin = unobserved.predict(["line02"] * len(SITES), SITES)
    if unobserved.model == "latent":
        assert in_sample["sd"].mean() > twin["sd"].mean()
    else:  # the covariates determine the row
        assert np.allclose(in_sample["sd"], twin["sd"])


def test_predict_unknown_covariate_level_lies_between_known_levels(fits):
    x, _, result = fits
    families = x["family"][1:].value_counts(normalize=True)
    new = pd.DataFrame([dict(x.iloc[0]) | {"family": name} for name in [*families.index, "emmer"]])
    predictions = result.predict(new.index, ["site01"] * 4, new_rows=new)
    assert predictions["mean"][:3].min() < predictions["mean"][3] < predictions["mean"][:3].max()
    assert predictions["sd"][3] > predictions["sd"][:3].min()
    assert "'emmer'" in predictions.attrs["notes"][0]


@pytest.mark.parametrize("model", ["bilinear", "latent"])
def test_predict_new_row_covers_null_space_of_design(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(130, 60))
    signal = x @ rng.normal(size=(60, 1)) @ rng.normal(size=(1, 6))
    result = sidefill.fit(
        signal[:30] + rng.normal(size=(30, 6)), x[:30], model=model, draws=200, seed=0, **GAUSSIAN
    )
    new = {f"new{i}": x[i] for i in range(30, 130)}
    predictions = result.predict(new, [0] * 100, new_rows=new)
    assert (
        (predictions["lower"] < signal[30:, 0]) & (signal[30:, 0] < predictions["upper"])
    ).mean() > 0.85
    assert predictions["sd"].min() > 2 * result.fitted().sd[0].median()
