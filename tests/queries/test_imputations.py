import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sidefill
from sidefill.exports.csv_output import format_imputations_csv
from sidefill.queries.matrices import build_matrix
from tests.support.options import LATENT_GAUSSIAN

QUICK = {"chains": 2, "draws": 200, "seed": 1}


def simulate_pooled_slope(seed):
    """Regress column 0 on column 1. Both have missing values, column 0 depending on column 2."""
    rng, n, count = np.random.default_rng(seed), 150, 20
    loadings = np.array([[1, 0.5], [0.8, -0.4], [0.7, 0.6], [0.3, 1], [-0.6, 0.5], [0.5, 0.5]])
    covariance = loadings @ loadings.T + 0.5 * np.eye(6)
    y = rng.multivariate_normal(np.zeros(6), covariance, n)
    y[rng.random(n) < special.ndtr(y[:, 2] - 0.5), 0] = y[rng.random(n) < 0.3, 1] = np.nan
    result = sidefill.fit(y, seed=seed, **LATENT_GAUSSIAN)
    fits = [stats.linregress(sample[1], sample[0]) for sample in result.imputations(count)]
    slopes, within = (
        np.array([sample.slope for sample in fits]),
        np.mean([fit.stderr**2 for fit in fits]),
    )
    between = (1 + 1 / count) * slopes.var(ddof=1)
    half_width = (
        stats.t.ppf(0.975, (count - 1) * (1 + within / between) ** 2) * (within + between) ** 0.5
    )
    truth = covariance[0, 1] / covariance[1, 1]
    return {
        "bias": slopes.mean() - truth,
        "covered": abs(slopes.mean() - truth) < half_width,
    }


@pytest.mark.slow
def test_imputations_pooled_interval_covers_slope():
    outcomes = pd.DataFrame(map(simulate_pooled_slope, range(8)))
    assert outcomes["covered"].sum() >= 7 and abs(outcomes["bias"].mean()) < 0.06


@pytest.mark.slow
def test_imputations_match_predictive_distribution_of_each_family():
    rng = np.random.default_rng(0)
    signal = np.outer(rng.normal(size=90), [1, 0.8, 1, 0.7]) + rng.normal(size=(90, 4)) / 2
    y = pd.DataFrame(
        {
            "kg": 50 + 9 * signal[:, 0],
            "n": rng.poisson(np.exp(1 + signal[:, 1])),
            "ill": 1 * (signal[:, 2] > 0),
            "ppm": np.exp(signal[:, 3]),
        }
    ).astype(object)
    is_low = y.ppm < 0.5
    y.loc[is_low, "ppm"] = "<0.5"
    y = y.mask(is_missing := rng.random(y.shape) < 0.2)
    family = {"kg": "gaussian", "n": "count", "ill": "binary", "ppm": "positive"}
    result = sidefill.fit(y, family=family, **QUICK)
    imputations, completed = np.array(result.imputations(200)), result.completed()
    mean, sd = completed.mean.to_numpy(), completed.sd.to_numpy()
    assert (imputations[:, sd == 0] == mean[sd == 0]).all()
    scores = (imputations[:, is_missing] - mean[is_missing]) / sd[is_missing]
    assert abs(scores.mean()) < 0.05 and scores.std() == pytest.approx(1, abs=0.08)
    assert not (imputations[..., 1] % 1).any() and set(imputations[..., 2].flat) == {0, 1}
    censored = imputations[:, is_low & ~is_missing[:, 3], 3]
    assert ((censored > 0) & (censored < 0.5)).all() and censored.std(axis=0).min() > 0.01
    assert result.imputations(2)[0].equals(result.imputations(2)[0])
    assert not result.imputations(2)[0].equals(result.imputations(2, seed=1)[0])


def test_imputations_csv_renames_index_that_collides_with_column():
    y = pd.DataFrame({"imputation": [1, 2, 4], "b": [2, None, 5]})
    matrix = build_matrix(sidefill.fit(y, **QUICK)._fit, "completed")
    text = format_imputations_csv(matrix, slice(None), np.ones((2, 3, 2)), header=True)
    assert text.splitlines()[0] == b"id,.imputation,imputation,b"
