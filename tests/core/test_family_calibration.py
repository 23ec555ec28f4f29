"""Each family against its own prior, by simulation, and against NumPyro on one small table."""

import numpy as np
import pytest
from scipy import stats

import sidefill
from harness.jobs import load_reference
from sidefill.core.config import ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.families.binary import Binary
from sidefill.core.families.count import Count
from sidefill.core.families.gaussian import Gaussian
from sidefill.core.families.link_transform import LinkTransform
from sidefill.core.families.links import Links
from sidefill.core.families.ordinal import Ordinal
from sidefill.core.families.positive import Positive
from sidefill.core.models.latent import noise_prior
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.preprocessing.model_data import ModelData, build_model_data

N, Q = 6, 4
REPLICATIONS, CHAINS, SWEEPS = 70, 9, 100
TRANSFORM = LinkTransform(np.array([0.0, 1, 2]), np.array([-0.5, 0.2, 0.6]))


def invert_transform(z):
    """TRANSFORM's inverse, written out."""
    return np.where(z < 0.2, (z + 0.5) / 0.7, 1 + (z - 0.2) / 0.4)


def compute_amount(z):
    """exp(t) up to 20, and its tangent beyond."""
    excess = invert_transform(z) - np.log(20)
    return 20 * np.where(excess < 0, np.exp(np.minimum(excess, 0)), 1 + excess)


FAMILIES = {
    "gaussian, with a floor": (Gaussian(floor=-0.2), lambda z: np.maximum(z, -0.2)),
    "positive": (Positive(transform=TRANSFORM, shift=0, top=20), compute_amount),
    "binary": (Binary(levels=np.array([0.0, 1])), lambda z: z > 0),
    "ordinal": (
        Ordinal(transform=TRANSFORM, levels=np.array([1.0, 2, 3, 4])),
        lambda z: 1 + np.searchsorted([-0.5, 0.2, 0.6], z),
    ),
    "count": (
        Count(transform=TRANSFORM, shift=0.5, top=19.5),
        lambda z: np.floor(compute_amount(z)),
    ),
}


def compute_truth_ranks(rng, family, observe):
    """At rank 1, with weights. The transform and the prior scales are fixed, not set from Y."""
    scales = np.abs(rng.normal(size=2)) / np.sqrt(rng.chisquare(3, 2))
    signal = np.outer(rng.normal(0, scales[0], N), rng.normal(0, scales[1], Q))
    sigma = 1.0 if family.name == "binary" else rng.rayleigh()
    weights = np.resize([0.25, 1, 4], N * Q)
    y = observe(signal.ravel() + sigma * rng.normal(size=N * Q) / np.sqrt(weights))
    observations = Observations.from_arrays(*np.divmod(np.arange(N * Q), Q), y, (N, Q), weights)
    spec = ModelSpec(intercept=False, standardize=False)
    data = build_model_data(Problem(observations), spec).replace_links(Links((family,)))
    chain = LatentSweep(data, rank=1)
    state, _ = chain.run_sweeps(rng, chain.init_state(rng, CHAINS), [None] * SWEEPS)
    cells = chain.predict_observations(state)[0][:, np.argsort(data.source_indices)]
    draws = np.column_stack([state.sigma, cells[:, 0], cells[:, 5], np.abs(cells).mean(axis=1)])
    truth = [sigma, signal[0, 0], signal[1, 1], np.abs(signal).mean()]
    return (draws < truth).sum(axis=0)[family.name == "binary" :]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_family_calibration_ranks_are_uniform(name, monkeypatch):
    monkeypatch.setattr(ModelData, "magnitude", 1.0)
    monkeypatch.setattr(noise_prior, "are_weights_identified", lambda *_: False)
    rng = np.random.default_rng(0)
    ranks = np.array([compute_truth_ranks(rng, *FAMILIES[name]) for _ in range(REPLICATIONS)])
    for quantity in ranks.T:
        assert stats.chisquare(np.bincount(quantity // 2, minlength=5)).pvalue > 0.002


@pytest.mark.parametrize("name", ["gaussian", "positive", "binary", "ordinal", "count"])
@pytest.mark.slow
def test_fitted_values_match_numpyro(name):
    """NumPyro samples the transform too, so this also bounds what holding it fixed costs."""
    case = load_reference("families")[name]
    options = case["options"] | {"column_scales": "shared", "outliers": "keep"}
    fitted = sidefill.fit(np.array(case["y"], float), rank=1, draws=600, seed=0, **options).fitted()
    errors, ratios = (
        (fitted.mean.to_numpy() - case["mean"]) / case["sd"],
        fitted.sd.to_numpy() / case["sd"],
    )
    assert np.sqrt(np.mean(errors**2)) < 0.12
    assert np.abs(errors).max() < 0.4
    assert np.allclose(np.quantile(ratios, [0.05, 0.5, 0.95]), 1, atol=[0.2, 0.1, 0.2])
