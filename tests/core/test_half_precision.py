"""Draws in half precision, which a tiny storage budget makes a small table use."""

from dataclasses import replace

import numpy as np
import pytest

from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.mcmc import chunks
from sidefill.core.mcmc.sampling import sample_posterior
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.posterior import quantization
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext

SPEC = ModelSpec(model="latent", rank=3, chains=2, warmup=40, draws=20)


def sample_table(shape, noise_sd, spec=SPEC):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    y += noise_sd * rng.normal(size=shape)
    y[0] = y[:, 0] = np.nan
    data = build_model_data(Problem(Observations.from_matrix(y)), spec)
    return sample_posterior(RunContext(), AdaptedModel(data, spec)).posterior


def compute_signal(posterior):
    factors = (axis.get_entities().compute_factors() for axis in posterior.axes)
    return np.einsum("isk,jsk->ijs", *factors)


@pytest.mark.parametrize("axis", [0, 1])
def test_half_precision_error_is_far_below_posterior_sd(monkeypatch, axis):
    shape = (20, 90) if axis else (90, 20)
    expected = compute_signal(sample_table(shape, 0.5))
    monkeypatch.setattr(chunks, "_STORED_BYTES", 1)
    monkeypatch.setattr(quantization, "_MIN_QUANTIZED_BYTES", 1)
    posterior = sample_table(shape, 0.5)
    assert posterior.axes[axis].factors.dtype == np.float16
    assert posterior.axes[1 - axis].factors.dtype == np.float32
    assert posterior.axes[axis].get_entities().factors(np.arange(2)).dtype == np.float32
    for stored in (posterior, posterior.quantize_draws()):
        errors = (compute_signal(stored) - expected) / expected.std(axis=2, keepdims=True)
        assert 0 < np.sqrt(np.mean(errors**2)) < quantization.MAX_ROUNDING_SD


def test_precise_table_keeps_single_precision(monkeypatch):
    monkeypatch.setattr(chunks, "_STORED_BYTES", 1)
    assert sample_table((90, 20), 0.01).rows.factors.dtype == np.float32


def test_half_precision_stores_more_draws(monkeypatch):
    monkeypatch.setattr(chunks, "_STORED_BYTES", 1)
    monkeypatch.setattr(chunks, "_EXTENDED_BYTES", 4e5)  # 31 draws in single precision
    assert len(sample_table((600, 20), 0.5).sigma) == 2 * SPEC.draws
    assert len(sample_table((600, 20), 0.5, replace(SPEC, draws=30)).sigma) < 2 * 30
