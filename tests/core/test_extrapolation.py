"""`auto` excludes the mixture where imputations must continue a trend in another column."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.core.config import FitConfig
from sidefill.core.data import Observations, Problem
from sidefill.core.selection.requirements import find_suitable_models


def simulate_table(slope, seed=0):
    table = np.random.default_rng(seed).normal(size=(300, 6))
    table[:, 1] += slope * table[:, 0]
    return table


def list_models(table, **options):
    return find_suitable_models(Problem(Observations.from_matrix(table)), FitConfig(**options))


@pytest.mark.parametrize("tail", [1, -1])
@pytest.mark.parametrize("slope", [2, -2])
def test_missing_tail_of_correlated_column_excludes_mixture(slope, tail):
    table = simulate_table(slope)
    table[tail * table[:, 0] > 0.5, 1] = np.nan
    assert list_models(table) == ["bilinear", "latent"]
    assert list_models(table, model="mixture") == ["mixture"]


def test_missing_tail_of_unrelated_column_keeps_mixture():
    table = simulate_table(slope=0)
    table[table[:, 0] > 0.5, 1] = np.nan
    assert "mixture" in list_models(table)


@pytest.mark.parametrize("missing_fraction", [0, 0.02, 0.3, 0.7])
def test_random_missingness_in_skewed_columns_keeps_mixture(missing_fraction):
    rng = np.random.default_rng(1)
    for seed in range(10):
        table = np.exp(simulate_table(slope=2, seed=seed))
        table[rng.random(table.shape) < missing_fraction] = np.nan
        assert "mixture" in list_models(table)


@pytest.mark.slow
def test_frame_with_category_continues_trend_into_missing_tail():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 6)), columns=[*"abcdef"])
    truth, is_missing = 2 * frame["a"] + rng.normal(0, 0.5, 300), frame["a"] > 0.5
    frame = frame.assign(b=truth.mask(is_missing), kind=rng.choice([*"uvw"], 300))
    errors = sidefill.fit(frame, seed=1).completed().mean["b"] - truth
    assert abs(errors[is_missing].mean()) < 0.2  # The standard error of least squares is 0.09.
