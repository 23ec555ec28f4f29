"""An option or a data set excludes exactly the models that cannot support it."""

from dataclasses import replace

import numpy as np
import pytest

import sidefill
from sidefill.core.config import FitConfig
from sidefill.core.data import Observations, Problem
from sidefill.core.selection.candidates import find_candidates
from sidefill.core.selection.requirements import resolve_model
from tests.support.issues import list_codes

ROW_COUNT = 400
SHORT_RUN = {"chains": 2, "draws": 60, "seed": 1}


def simulate_curves(seed=0):
    """Return a table whose rows lie along a curve, a mask of missing cells, and a covariate."""
    rng = np.random.default_rng(seed)
    position, covariate = rng.uniform(-3, 3, ROW_COUNT), rng.uniform(0, 1, ROW_COUNT)
    signal = np.column_stack(
        [position + covariate, np.sin(2 * position), position**2 - 3, np.cos(position)]
    )
    values = signal + rng.normal(0, 0.1, signal.shape)
    return values, rng.random(values.shape) < 0.1, covariate[:, None]


VALUES, IS_MISSING, X = simulate_curves()
Y = np.where(IS_MISSING, np.nan, VALUES)


def list_models(problem, **options):
    candidates = find_candidates(problem, resolve_model(FitConfig(**options)))
    return {candidate.model for candidate in candidates}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "bilinear latent mixture"),
        ({"outliers": "keep"}, "bilinear latent mixture"),
        ({"censoring": "none"}, "bilinear latent mixture"),
        ({"family": "gaussian"}, "bilinear latent mixture"),
        ({"covariates": "linear", "pattern": False}, "bilinear latent mixture"),
        ({"method": "gibbs", "bounds": (-9, 9)}, "bilinear latent mixture"),
        ({"censoring": (-2, np.inf)}, "latent mixture"),
        ({"family": {0: "gaussian"}}, "latent mixture"),
        ({"column_bounds": {0: (-9, 9)}}, "latent mixture"),
        ({"column_scales": "separate"}, "latent mixture"),
        ({"column_scales": "shared"}, "bilinear latent"),
        ({"intercept": False}, "bilinear latent"),
        ({"rank": 2}, "latent"),
        ({"gaps": "low"}, "latent"),
        ({"pattern": True}, "latent"),
        ({"tau": 1.0}, "bilinear"),
        ({"method": "mala", "outliers": "keep"}, "bilinear"),
    ],
)
def test_option_excludes_only_incapable_models(options, expected):
    """No table suits every model: the bilinear model needs Z, and the mixture excludes it."""
    observations = Observations.from_matrix(Y / np.nanstd(Y, axis=0))
    problems = Problem(observations), Problem(observations, X, np.arange(4.0)[:, None])
    models = set().union(*(list_models(problem, **options) for problem in problems))
    assert models == set(expected.split())


def test_mixture_is_candidate_only_with_narrow_interpolating_x():
    problem = Problem(Observations.from_matrix(Y), X)
    assert "mixture" in list_models(problem)
    assert "mixture" not in list_models(problem, covariates="linear")
    assert "mixture" not in list_models(replace(problem, x=np.tile(X, 13)))
    # Whole rows, or just one column, may be missing where the covariate is high.
    for columns in (slice(None), 0):
        truncated = Y.copy()
        truncated[X[:, 0] > 0.85, columns] = np.nan
        problem = Problem(Observations.from_matrix(truncated), X)
        assert "mixture" not in list_models(problem)
        assert list_models(problem, model="mixture") == {"mixture"}


@pytest.mark.parametrize(
    "arguments",
    [
        {"outliers": "keep"},
        {"family": "gaussian", "censoring": {"below": -3}},
        {"x": X},
    ],
    ids=["outliers", "family_and_censoring", "x"],
)
@pytest.mark.slow
def test_mixture_wins_on_curves_with_supported_arguments(arguments):
    result = sidefill.fit(Y, **arguments, **SHORT_RUN)
    errors = (result.completed().mean.to_numpy() - VALUES) / VALUES.std(axis=0)
    assert result.model == "mixture"
    assert result.validation.mixture.rmse < result.validation.latent.rmse
    assert np.sqrt(np.mean(errors[IS_MISSING] ** 2)) < 0.45  # The latent model's is over 0.7.


@pytest.mark.parametrize("model", ["latent", "mixture"])
@pytest.mark.slow
def test_new_row_beyond_range_of_x_is_flagged_with_or_without_values(model):
    result = sidefill.fit(Y, X, model=model, covariates="linear", chains=1, draws=20, seed=1)
    for observed in ({}, {"new": {1: 0.5}}):
        for covariate, expected in ((0.5, False), (3.0, True)):
            prediction = result.predict(
                ["new"], [0], new_rows={"new": [covariate]}, observed=observed
            )
            assert ("extrapolation" in list_codes(prediction)) == expected


def test_conflict_names_option_that_implied_model():
    censored = np.where(IS_MISSING, "<0", VALUES.astype(object))
    with pytest.raises(sidefill.InputError, match=r"censored cells.*latent or mixture.*tau=1"):
        sidefill.fit(censored, tau=1)
