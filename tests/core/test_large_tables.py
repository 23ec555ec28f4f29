"""Blocks, batches and the sample for selection, which small limits make small tables use."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sidefill
from sidefill.core import arrays, thresholds
from sidefill.core.config import FamilySpec, FitConfig, LikelihoodSpec, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.models.interface import ProblemSize
from sidefill.core.models.latent import sweep
from sidefill.core.preprocessing import standardize
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.selection import outliers
from sidefill.core.selection.memory import estimate_bytes
from sidefill.serialization import archive
from tests.core.test_sweep import MIXED_FAMILIES, simulate_replicates
from tests.support.options import LATENT_GAUSSIAN


def simulate_table(shape, rng):
    """Return the signal, and the noisy values with a fifth of them missing."""
    signal = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    y = signal + 0.5 * rng.normal(size=shape)
    return signal, np.where(rng.random(shape) < 0.2, np.nan, y)


def test_from_arrays_sorts_by_cell_and_then_by_value():
    rows, columns, values = np.random.default_rng(0).integers(5, size=(3, 200))
    observations = Observations.from_arrays(rows, columns, values, (5, 5))
    actual = zip(observations.rows, observations.columns, observations.values, strict=True)
    assert list(actual) == sorted(zip(rows, columns, values, strict=True))


def test_get_values_at_matches_dense_matrix():
    y = simulate_table((9, 20), np.random.default_rng(0))[1]
    y[[0, 4, 8]] = np.nan
    values = Observations.from_matrix(y).get_values_at(*np.indices(y.shape).reshape(2, -1))
    np.testing.assert_array_equal(values, y.ravel())


def test_build_model_data_excluded_indices_match_subset():
    observations = Observations.from_matrix(simulate_table((20, 6), np.random.default_rng(0))[1])
    problem = Problem(observations, canonical_order=(np.arange(20)[::-1], np.arange(6)))
    is_excluded = (observations.rows == 3) | (observations.values > 1)
    data = build_model_data(problem, ModelSpec(), np.flatnonzero(is_excluded))
    expected = build_model_data(problem.select_subset(~is_excluded), ModelSpec())
    np.testing.assert_equal(vars(data.observations), vars(expected.observations))
    np.testing.assert_equal(vars(data.raw_observations), vars(expected.raw_observations))


def test_mask_extreme_values_block_size_invariance(monkeypatch):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((60, 30)) < np.linspace(0, 1, 30), np.nan, rng.standard_t(1, (60, 30)))
    expected = outliers.mask_extreme_values(Observations.from_matrix(y))
    monkeypatch.setattr(outliers, "BLOCK_SIZE", 100)
    assert expected.any()
    np.testing.assert_equal(outliers.mask_extreme_values(Observations.from_matrix(y)), expected)


@pytest.mark.parametrize("families", [MIXED_FAMILIES, ["binary"] * 12], ids=["mixed", "binary"])
def test_run_sweeps_block_size_invariance(monkeypatch, families):
    problem = Problem(simulate_replicates(families).source.pool_replicates()[0])
    problem = problem.select_subset(problem.observations.values % 1 == 0)
    likelihood = LikelihoodSpec(columns=tuple(map(FamilySpec, families)))

    def compute_signal():
        rng = np.random.default_rng(0)
        model = sweep.LatentSweep(build_model_data(problem, ModelSpec(likelihood=likelihood)), 2)
        state = model.run_sweeps(rng, model.init_state(rng, 1), [None] * 10)[0]
        return model.predict_observations(state)

    expected = compute_signal()
    monkeypatch.setattr(arrays, "BLOCK_SIZE", 50)
    monkeypatch.setattr(sweep, "BLOCK_SIZE", 50)
    np.testing.assert_allclose(compute_signal(), expected, atol=1e-3)


def test_memory_estimate_admits_100_million_observations_on_20_gb():
    assert 12e9 < estimate_bytes(ProblemSize(480_000, 18_000, 0, 0, 10**8), FitConfig()) < 18e9


def test_mapped_arrays_are_aligned(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "COPIED_BYTES", 100)
    written = {"x" * length: np.arange(100 + length) for length in range(1, 9)}
    with (tmp_path / "file").open("wb") as file:
        archive.write(file, "result", {}, written)
    mapped = archive.read(tmp_path / "file", "result", lazy=True)[1]
    np.testing.assert_equal(mapped, written)
    assert all(array.flags.aligned for array in mapped.values())


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(thresholds, "SAMPLE_SIZE", 4000)
    monkeypatch.setattr(thresholds, "SAMPLE_SIZE_PER_ENTITY", 10)
    monkeypatch.setattr(sweep, "_MAX_STORED_LATENT_VALUES", 100)
    monkeypatch.setattr(standardize, "_MAX_DOUBLE_PRECISION_INTERVALS", 100)


@pytest.mark.parametrize("shape", [(300, 50), (50, 300)], ids=["tall", "wide"])
@pytest.mark.slow
def test_fit_on_sample_finds_unsampled_outliers(small_limits, shape):
    rng = np.random.default_rng(0)
    signal, y = simulate_table(shape, rng)
    y[np.arange(40), np.arange(40)] = 300 + np.arange(40)  # more entities than the sample may add
    x, z = (rng.normal(size=(size, 2)) for size in shape)
    result = sidefill.fit(y, x, z, seed=0, **LATENT_GAUSSIAN)
    assert "selected_on_sample" in [issue.code for issue in result.issues]
    assert sorted(result.suspects()["observed"]) == list(range(300, 340))
    errors = (np.asarray(result.fitted().mean) - signal)[np.isnan(y)]
    assert np.sqrt(np.mean(errors**2)) < 0.2


@pytest.mark.slow
def test_fit_on_sample_without_stored_latent_values_is_calibrated(small_limits):
    rng = np.random.default_rng(0)
    signal, y = simulate_table((400, 50), rng)
    cutpoints = np.array([-1.5, -0.5, 0.5, 1.5])
    ratings = np.where(np.isnan(y), np.nan, 1 + np.searchsorted(cutpoints, y))
    result = sidefill.fit(pd.DataFrame(ratings), chains=2, draws=250, seed=0)
    truth = 1 + special.ndtr((signal[..., None] - cutpoints) / 0.5).sum(axis=-1)
    fitted = result.fitted()
    assert result.family == "ordinal"
    assert 0.92 < np.mean((fitted.lower <= truth) & (truth <= fitted.upper)) < 0.98


def test_compute_cell_keys_exceeds_32_bits():
    rows, columns = np.array([0, 479_999]), np.array([5, 17_999])
    observations = Observations.from_arrays(rows, columns, np.ones(2), (480_000, 18_000))
    assert observations.rows.itemsize == observations.columns.itemsize == 4
    assert observations.compute_cell_keys().tolist() == [5, 480_000 * 18_000 - 1]


def test_split_by_column_matches_subsets(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_SIZE", 7)
    y = simulate_table((9, 5), np.random.default_rng(0))[1]
    y[:, 2] = np.nan
    actual = Observations.from_matrix(y).split_by_column()
    expected = {column: y[~np.isnan(y[:, column]), column] for column in (0, 1, 3, 4)}
    np.testing.assert_equal({column: subset.values for column, subset in actual.items()}, expected)


def test_ordinal_table_holds_under_40_bytes_per_observation(small_limits):
    ratings = np.random.default_rng(0).integers(1, 6, (400, 250)).astype(float)
    spec = ModelSpec(likelihood=LikelihoodSpec(FamilySpec("ordinal")))
    tracemalloc.start()
    try:
        data = build_model_data(Problem(Observations.from_matrix(ratings)), spec)
        byte_count = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert byte_count / len(data.observations) < 40
