"""The families' arithmetic, against SciPy and brute force."""

import numpy as np
import pytest
from scipy import special, stats

from sidefill.core.data import ABOVE, AT_LEAST, AT_MOST, BELOW, EXACT, Observations
from sidefill.core.families import truncated_normal
from sidefill.core.families.link_transform import LinkTransform, SignalDraws
from sidefill.core.families.registry import FAMILIES
from sidefill.core.predictive.cells import LinkedCells, Noise
from sidefill.core.selection.scoring import HoldoutPredictions

ENDPOINTS = np.array([[-np.inf, 0.3], [1, 2], [-1, 4], [9, np.inf], [-31, -30], [-np.inf, np.inf]])
VALUES = {
    "gaussian": [0.5, 1.5, 4, 7],
    "positive": np.geomspace(0.2, 9, 40),
    "binary": [0, 1],
    "ordinal": [1, 2, 2, 2, 3, 5],
    "count": np.repeat([0, 1, 2, 3, 5, 8, 13, 40], 5),
}


def build_column(values, censored=None):
    values, censored = np.array(values, float), censored and np.array(censored, np.int8)
    rows = np.arange(len(values))
    return Observations(rows, 0 * rows, values, (len(values), 1), None, censored)


def create_family(name, floor=-np.inf, ceiling=np.inf):
    return FAMILIES[name].from_observations(build_column(VALUES[name]), floor, ceiling)


def test_truncated_normal_matches_scipy():
    reference = stats.truncnorm(*ENDPOINTS.T)
    first, second = truncated_normal.compute_moments(*ENDPOINTS.T)
    assert np.allclose([first, second - first**2], reference.stats(), atol=1e-6)
    quantiles = [
        truncated_normal.compute_quantile(*ENDPOINTS.T, np.full(len(ENDPOINTS), probability))
        for probability in (0.1, 0.9)
    ]
    assert np.allclose(np.sort(quantiles, axis=0), [reference.ppf(0.1), reference.ppf(0.9)])
    tail_medians = truncated_normal.compute_quantile(
        np.array([50.0, -np.inf]), np.array([np.inf, -70]), np.full(2, 0.5)
    )
    assert np.allclose(tail_medians, [50, -70], atol=0.02)


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (1, 3)])
@pytest.mark.parametrize("name", VALUES)
def test_compute_intervals_contains_latent_value(name, limits):
    family, z = create_family(name, *limits), np.random.default_rng(0).normal(1, 3, 500)
    low, high = family.compute_intervals(build_column(family.invert_link(z)))
    assert ((low - 1e-9 <= z) & (z <= high + 1e-9)).all()
    assert (np.diff(family.invert_link(np.sort(z))) >= 0).all()


def test_compute_intervals_censored_count_respects_strictness():
    family, z = create_family("count"), np.linspace(-4, 4, 401) + 1e-4
    low, high = family.compute_intervals(
        build_column([3] * 5, [BELOW, AT_MOST, EXACT, AT_LEAST, ABOVE])
    )
    y = family.invert_link(z)
    assert np.array_equal(
        (low[:, None] < z) & (z < high[:, None]), [y < 3, y <= 3, y == 3, y >= 3, y > 3]
    )


@pytest.mark.parametrize("name", VALUES)
def test_linked_cell_summaries_match_brute_force(name):
    """The signal's draws are skewed, so a normal approximation would fail."""
    rng, family = (
        np.random.default_rng(0),
        create_family(name, ceiling=6 if name == "gaussian" else np.inf),
    )
    signal = np.array([[-0.5], [1.5], [3.0]]) + 0.6 - rng.gamma(2, 0.4, (3, 2000))
    noise = np.array([0.2, 1.0, 0.5])
    normals = special.ndtri((np.arange(400) + 0.5) / 400)
    y = family.invert_link(signal[..., None] + np.sqrt(noise)[:, None, None] * normals)
    cells, expected, y = (
        LinkedCells(signal, Noise(np.ones(1), noise), family),
        y.mean(axis=2),
        y.reshape(3, -1),
    )
    tolerance = {"rel": 0.03, "abs": 0.01}
    predictive, credible = cells.summarize_observation(0.9), cells.summarize_mean(0.9)
    assert predictive.mean == pytest.approx(y.mean(axis=1), rel=0.01, abs=0.003)
    assert predictive.sd == pytest.approx(y.std(axis=1), **tolerance)
    assert np.array(predictive[2:]) == pytest.approx(
        np.quantile(y, [0.05, 0.95, 0.5], axis=1), rel=0.04, abs=0.03
    )
    assert credible.sd == pytest.approx(expected.std(axis=1), rel=0.05, abs=0.003)
    assert np.array(credible[2:4]) == pytest.approx(
        np.quantile(expected, [0.05, 0.95], axis=1), **tolerance
    )
    assert cells.compute_cdf(np.ones(3), inclusive=False) == pytest.approx(
        (y < 1).mean(axis=1), abs=0.005
    )
    assert cells.compute_cdf(np.ones(3), inclusive=True) == pytest.approx(
        (y <= 1).mean(axis=1), abs=0.005
    )


@pytest.mark.parametrize("sd", [0.01, 0.03, 0.07, 0.2])
def test_count_moments_match_sum_over_all_counts(sd):
    family, counts = FAMILIES["count"](shift=0.5, top=1e4), np.arange(400)
    means = np.log(np.linspace(1, 60, 300))
    edges = np.append(-np.inf, np.log(counts + 1))
    masses = np.diff(stats.norm.cdf(edges, means[:, None], sd))
    first, second = family.compute_moments(means, np.full(300, sd), np.exp(means))
    deviations = counts - np.exp(means)[:, None]
    assert first == pytest.approx(np.vecdot(masses, deviations), abs=0.02)
    assert second == pytest.approx(np.vecdot(masses, deviations**2), rel=0.03, abs=1e-3)


def test_mean_of_many_ordinal_levels_matches_sum_over_all_levels():
    family = FAMILIES["ordinal"](levels=np.arange(60.0))
    means = np.linspace(0, 59, 500)
    expected = stats.norm.sf(np.arange(59), means[:, None], 1.25).sum(axis=1)
    first, _ = family.compute_moments(means, np.full(500, 1.25), np.zeros(500))
    assert first == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("rounded", [False, True])
def test_fit_to_signal_recovers_transform(rounded):
    rng, knots = np.random.default_rng(0), np.array([0.0, 1, 2, 4])
    true_transform = LinkTransform(knots, np.array([0, 2, 2.5, 4]))
    signal = rng.normal(2, 1.3, 4000)
    t = true_transform.apply_inverse(signal + 0.5 * rng.normal(size=4000))
    low, high = (np.floor(2 * t) / 2, np.ceil(2 * t) / 2) if rounded else (t, t)
    low, high = np.where(t < 0, -np.inf, low), np.where(t < 0, 0, high)
    draws = SignalDraws(signal, np.full(4000, 0.5), np.ones(4000))
    assert LinkTransform.create_identity(knots).fit_to_signal(
        low, high, draws
    ).heights == pytest.approx(true_transform.heights, abs=0.04)


def test_crps_matches_normal_closed_form():
    y, sd = np.array([-3.0, 0, 0.7, 5]), 2.0
    r = y / sd
    exact = sd * (r * (2 * stats.norm.cdf(r) - 1) + 2 * stats.norm.pdf(r) - np.pi**-0.5)
    predictions = HoldoutPredictions.from_normal(np.zeros(4), np.full(4, sd), build_column(y), None)
    assert predictions.crps == pytest.approx(exact, rel=0.002)
    assert predictions.is_covered.tolist() == [True, True, True, False]


@pytest.mark.parametrize("name", ["gaussian", "positive", "count"])
def test_compute_intervals_limit_outside_bounds_is_uninformative(name):
    low, high = create_family(name, 1, 3).compute_intervals(build_column([9, 0.5], [BELOW, ABOVE]))
    assert (low == -np.inf).all() and (high == np.inf).all()
