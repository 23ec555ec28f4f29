"""`bounds` hold in every estimate, or the fit is refused."""

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.core.config import FitConfig
from sidefill.core.data import Observations
from sidefill.core.selection.bounds import mask_out_of_bounds

LATENT = {"model": "latent", "rank": 1, "outliers": "keep"}
SHORT_RUN = {"chains": 2, "draws": 50, "seed": 1}
README_TABLE = pd.DataFrame(
    [
        [4.0, 5.1, 6.0, None],
        [3.1, None, 5.0, 6.0],
        [6.0, 7.0, None, 9.1],
        [None, 3.0, 4.1, 5.0],
        [5.0, 6.1, 6.9, 8.0],
        [1.0, 2.0, 2.9, 4.0],
    ],
    index=["ada", "bea", "cyd", "dot", "eve", "fay"],
    columns=["dry", "mild", "wet", "soaked"],
)


def assert_rejects_cell(cell, fit, *tables, **options):
    with pytest.raises(sidefill.InputError) as error:
        fit(*tables, **options)
    assert error.value.code == "value_outside_bounds"
    assert all(repr(id_) in str(error.value) for id_ in cell)


def replace_cell(row, column, value):
    table = README_TABLE.astype(object)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize("model", ["auto", "latent", "mixture", "bilinear"])
def test_contradicted_bounds_raise_under_each_model(model):
    options = {"bounds": [0, 3], "model": model}
    assert_rejects_cell(("ada", "dry"), sidefill.fit, README_TABLE, **options)
    assert_rejects_cell(("dry",), sidefill.impute, README_TABLE, **options)


@pytest.mark.parametrize("family", ["gaussian", "positive", "binary", "ordinal", "count"])
def test_contradicted_bounds_raise_under_each_family(family):
    table = replace_cell("dot", "wet", 1).where(README_TABLE == 4.1, 0)
    assert_rejects_cell(("dot", "wet"), sidefill.fit, table, bounds=[0, 0.5], family=family)


@pytest.mark.parametrize(
    ("bounds", "cell"),
    [
        ([1.5, 20], ("fay", "dry")),
        ({"soaked": [None, 9]}, ("cyd", "soaked")),
        ({"dry": [1, 6], "wet": [3, None]}, ("fay", "wet")),
    ],
)
def test_single_value_outside_bounds_raises(bounds, cell):
    assert_rejects_cell(cell, sidefill.fit, README_TABLE, bounds=bounds)


@pytest.mark.parametrize("value", [">11", "<-1"])
def test_censored_value_outside_bounds_raises(value):
    table = replace_cell("bea", "wet", value)
    assert_rejects_cell(("bea", "wet"), sidefill.fit, table, bounds=[0, 10])


@pytest.mark.parametrize("value", ["<11", ">-1", ">10", "<0", 10 + 2e-15, -1e-17])
def test_compatible_value_is_accepted_and_estimates_stay_within_bounds(value):
    result = sidefill.fit(replace_cell("bea", "wet", value), bounds=[0, 10], **LATENT, **SHORT_RUN)
    completed = result.completed()
    assert completed.lower.min(axis=None) >= -1e-12 and completed.upper.max(axis=None) <= 10 + 1e-12


@pytest.mark.parametrize("model", ["auto", "mixture"])
@pytest.mark.parametrize("bounds", [[0, 1], {0: [0, 1]}])
@pytest.mark.slow
def test_imputations_stay_within_bounds_that_values_reach(model, bounds):
    rng = np.random.default_rng(0)
    y = (rng.normal(0.5, 0.4, (60, 1)) + rng.normal(0, 0.1, (60, 3))).clip(0, 1)
    y[:20, 0] = np.nan
    result = sidefill.fit(y, bounds=bounds, model=model, censoring="none", **SHORT_RUN)
    imputed = np.array([table.iloc[:20, 0] for table in result.imputations(10)])
    assert (imputed.min(), imputed.max()) == (0, 1)


def test_censoring_option_applies_before_bounds_are_checked():
    table = replace_cell("fay", "dry", -99)
    result = sidefill.fit(table, bounds=[0, 10], censoring={"below": 1.5}, **SHORT_RUN)
    assert 0 <= result.completed().mean.loc["fay", "dry"] <= 1.5


def test_update_with_value_outside_bounds_raises():
    result = sidefill.fit(README_TABLE, bounds=[0, 10], **LATENT, **SHORT_RUN)
    added = pd.DataFrame([[7, 8, 9, 10.5]], ["gus"], README_TABLE.columns)
    assert_rejects_cell(("gus", "soaked"), result.update, added)


def simulate_clipped_signal(rng, shape):
    return np.outer(rng.normal(1, 0.5, shape[0]), rng.normal(0, 2, shape[1])).clip(-1, 1)


@pytest.mark.slow
def test_bilinear_accepts_noise_beyond_bounds_and_clips_estimates():
    rng = np.random.default_rng(0)
    signal = simulate_clipped_signal(rng, (30, 8))
    is_missing = rng.random(signal.shape) < 0.2
    y = np.where(is_missing, np.nan, signal + rng.normal(0, 0.3, signal.shape))
    assert np.sum(np.abs(y) > 1) > 30
    result = sidefill.fit(y, model="bilinear", bounds=[-1, 1], **SHORT_RUN)
    imputed = result.completed().mean.to_numpy()[is_missing]
    assert np.abs(imputed).max() <= 1
    assert np.sqrt(np.mean((imputed - signal[is_missing]) ** 2)) < 0.3


@pytest.mark.parametrize("options", [{"model": "bilinear"}, {"method": "mala", "tau": 1.0}])
def test_bilinear_rejects_bounds_that_only_single_cells_contradict(options):
    rng = np.random.default_rng(0)
    signal = np.outer(np.linspace(-2, 2, 30), np.linspace(-2, 2, 8))  # all its means are 0
    y = signal + rng.normal(0, 0.1, signal.shape)
    assert_rejects_cell(("0",), sidefill.fit, y, bounds=[-2, 2], **options)


@pytest.mark.parametrize("shape", [(6, 4), (100, 10), (10, 300), (200, 3)])
def test_mask_out_of_bounds_bilinear_separates_noise_from_shifted_column(shape):
    rng, config = np.random.default_rng(0), FitConfig(model="bilinear", bounds=(-1, 1))
    for _ in range(30):
        y = simulate_clipped_signal(rng, shape) + 0.3 * rng.standard_t(3, shape)
        assert not mask_out_of_bounds(Observations.from_matrix(y), config).any()
        y[:, 2] += 6
        observations = Observations.from_matrix(y)
        mask = mask_out_of_bounds(observations, config).reshape(shape)
        assert np.array_equal(mask[:, 2], y[:, 2] > 1)
