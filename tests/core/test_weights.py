"""Weights are noise precisions, in fitting, validation and imputation alike."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sidefill
from sidefill.core.data import Observations
from sidefill.core.selection.scoring import fit_additive_baseline
from tests.support.options import GAUSSIAN

READING = {"y_columns": ["row", "column", "value"], "y_weights": "weight"}


def simulate_weighted_table(seed, weight, signal_sd=1.0):
    """80 × 20 values, of which a third have the weight and the noise to go with frame."""
    rng = np.random.default_rng(seed)
    signal = signal_sd * (
        rng.normal(size=(80, 1)) + rng.normal(size=(80, 2)) @ rng.normal(size=(2, 20))
    )
    i, j = np.nonzero(rng.random(signal.shape) < 0.8)
    weights = np.where(rng.random(len(i)) < 1 / 3, weight, 1)
    values = signal[i, j] + rng.normal(0, 0.5 / np.sqrt(weights))
    ids = {"row": [f"r{n}" for n in i], "column": [f"c{n}" for n in j]}
    return pd.DataFrame(ids | {"value": values, "weight": weights, "signal": signal[i, j]})


@pytest.mark.parametrize("weight", [1 / 9, 1 / 25, 25])
@pytest.mark.slow
def test_validation_scales_noise_by_weight(weight):
    result = sidefill.fit(
        simulate_weighted_table(0, weight).drop(columns="signal"),
        reading=READING,
        seed=0,
        **GAUSSIAN,
    )
    assert result.verdict.trust == "good" and result.summary().n_suspects == 0
    assert 0.91 < result.validation.latent.coverage < 0.99


@pytest.mark.slow
def test_verdict_weighted_noise_is_poor():
    table = simulate_weighted_table(1, 1 / 100, signal_sd=0).drop(columns="signal")
    assert sidefill.fit(table, reading=READING, draws=100, seed=0).verdict.trust == "poor"


def test_additive_baseline_matches_weighted_ridge():
    rng = np.random.default_rng(0)
    (i, j), weights = np.divmod(np.arange(60), 5), rng.choice([0.1, 1, 1, 1, 4], 60)
    observations = Observations(i, j, rng.normal(size=60), (12, 5), weights)
    design = np.hstack([np.eye(12)[i], np.eye(5)[j]])
    level = np.average(observations.values, weights=weights)
    effects = np.linalg.solve(
        design.T * weights @ design + np.eye(17), design.T * weights @ (observations.values - level)
    )
    assert fit_additive_baseline(observations, observations, False)[0] == pytest.approx(
        level + design @ effects, abs=0.01
    )


@pytest.mark.slow
def test_censored_imputation_scales_noise_by_weight():
    table, options = (
        simulate_weighted_table(2, 1 / 25),
        {"censoring": {"below": -1}, "draws": 200, "seed": 0},
    )
    result = sidefill.fit(table.drop(columns="signal"), reading=READING, **options, **GAUSSIAN)
    censored = table[(table.value < -1) & (table.weight < 1)]
    completed, imputed = result.completed(), result.imputations(1)[0]
    lower, upper, imputed = (
        frame.stack()[list(zip(censored.row, censored.column, strict=True))].to_numpy()
        for frame in (completed.lower, completed.upper, imputed)
    )
    assert np.mean((lower <= censored.value) & (censored.value <= upper)) > 0.88
    assert stats.ks_2samp(imputed, censored.value).pvalue > 0.01
