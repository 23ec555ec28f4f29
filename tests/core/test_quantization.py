"""Quantized factor draws, against the draws that they stand for."""

import io

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.core.posterior import quantization
from sidefill.core.posterior.quantization import QuantizedFactors, quantize_factors
from sidefill.core.predictive import Predictive
from sidefill.serialization.fit_codec import save_fit


@pytest.fixture(autouse=True)
def quantize_small_arrays(monkeypatch):
    monkeypatch.setattr(quantization, "_MIN_QUANTIZED_BYTES", 0)


@pytest.mark.parametrize(("sd", "expected_bytes"), [(0.5, 1), (2e-3, 2), (2e-6, 4)])
def test_quantize_factors_resolves_most_certain_entity(sd, expected_bytes):
    """Each draw has its own rotation, so the factors vary far more than their products."""
    rng, sds = np.random.default_rng(0), np.append(np.ones(49), sd)[:, None, None]
    rotations = np.linalg.qr(rng.normal(size=(100, 4, 4))).Q
    rows = rng.normal(size=(50, 1, 4)) + sds * rng.normal(size=(50, 100, 4))
    rows = np.vecmat(rows, rotations).astype(np.float32)
    columns = np.vecmat(rng.normal(size=(8, 1, 4)), rotations)
    stored = quantize_factors(rows, lambda: columns)
    assert getattr(stored, "codes", stored).itemsize == expected_bytes
    expected, actual = (np.vecdot(item[np.arange(50)][:, None], columns) for item in (rows, stored))
    assert ((actual - expected).std(axis=2) <= 0.05 * expected.std(axis=2)).all()


@pytest.mark.parametrize("model", ["latent", "mixture"])
@pytest.mark.slow
def test_quantized_fit_keeps_summaries_and_round_trips(model, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    values = np.exp(
        rng.normal(size=(80, 2)) @ rng.normal(0, 0.5, (2, 6)) + rng.normal(0, 0.3, (80, 6))
    )
    table = pd.DataFrame(values).mask(rng.random(values.shape) < 0.2)
    options = {"model": model, "chains": 2, "warmup": 50, "draws": 100, "seed": 0}
    result = sidefill.fit(table, **options)
    monkeypatch.setattr(Predictive, "quantize_draws", lambda predictive: predictive)
    exact = sidefill.fit(table, **options)

    actual, expected = result.completed(), exact.completed()
    for name in ("mean", "sd", "lower", "upper"):
        errors = (getattr(actual, name) - getattr(expected, name)).abs()
        assert (errors <= 0.05 * expected.sd).all(axis=None)
    pd.testing.assert_frame_equal(result.fitted().sd, exact.fitted().sd, rtol=0.02)

    result.save(path := tmp_path / "result.npz")
    save_fit(exact._fit, buffer := io.BytesIO())
    loaded = sidefill.Result.load(path)
    factors = loaded._fit.predictive._posterior.rows.factors
    assert isinstance(factors, QuantizedFactors)
    assert path.stat().st_size < buffer.tell() - factors.codes.size
    pd.testing.assert_frame_equal(loaded.completed().upper, actual.upper, check_exact=True)
    indices = np.arange(len(factors))
    assert np.array_equal(factors[:, 1::3][indices], factors[indices][:, 1::3])
