import numpy as np
import pytest

from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.posterior.finalize import finalize_posterior
from sidefill.core.posterior.from_factors import build_factor_posterior
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.model_data import build_model_data


def test_build_factor_posterior_reproduces_values_and_predicts_unobserved_row():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2))
    truth = 5 + x @ rng.normal(size=(2, 4))
    problem = Problem(Observations.from_matrix(np.vstack([truth[:-1], np.full(4, np.nan)])), x)
    data = build_model_data(problem, ModelSpec())
    factors = data.observations.to_matrix()[:, None], np.eye(4)[:, None]
    posterior = build_factor_posterior(rng, data, factors, np.ones(8), chains=1)
    for draws in (posterior, finalize_posterior(posterior, problem, data, [None, None])):
        predictive = Predictive(draws)
        actual = predictive.compute_means(predictive.get_entities(0), predictive.get_entities(1))
        assert actual == pytest.approx(truth, abs=1e-4)
