"""Summaries from cumulants, against summaries of the sorted draws."""

from dataclasses import replace

import numpy as np
import pytest

from sidefill.core.families.gaussian import Gaussian
from sidefill.core.families.links import Links
from sidefill.core.posterior.axis import AxisPosterior
from sidefill.core.posterior.posterior import Posterior
from sidefill.core.predictive import Predictive, Summarizer, Summary
from sidefill.core.predictive.approximation import approximate_summaries
from tests.core.test_families import VALUES, create_family

SHAPE, DRAW_COUNT, RANK = (40, 30), 240, 3
FAMILIES = {name: create_family(name) for name in VALUES} | {"censored": Gaussian(floor=1.0)}


def build_posterior(family, sigma=0.6, dtype=np.float32):
    """The rows range from well determined to vague. A few are skewed, and a few bimodal."""
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(SHAPE[0], DRAW_COUNT, RANK))
    errors[::8] = rng.gamma(2, 0.7, errors[::8].shape) - 1.4
    errors[1::8, :, 0] += 6 * (rng.random(errors[1::8, :, 0].shape) < 0.1)
    rows = rng.normal(size=(SHAPE[0], 1, RANK))
    rows = rows + np.geomspace(0.03, 0.8, SHAPE[0])[:, None, None] * errors
    columns = rng.normal(0, 0.5, (SHAPE[1], 1, RANK))
    columns = columns + rng.normal(0, 0.1, (SHAPE[1], DRAW_COUNT, RANK))
    axes = (
        AxisPosterior(factors=factors.astype(dtype), noise=rng.lognormal(0, 0.2, len(factors)))
        for factors in (rows, columns)
    )
    return Posterior(
        *axes,
        level=rng.normal(1, 0.1, DRAW_COUNT),
        scale=1.0,
        sigma=sigma * rng.lognormal(0, 0.03, DRAW_COUNT),
        tau=np.ones(DRAW_COUNT),
        chains=1,
        bounds=None,
        links=Links((family,)),
    )


def list_pairs(predictive):
    i, j = np.indices(SHAPE).reshape(2, -1)
    return predictive.get_entities(0)[i], predictive.get_entities(1)[j]


def summarize_exactly(summarizer):
    statistics = np.empty((len(Summary._fields), np.prod(SHAPE)))
    for indices, cells in summarizer.predictive.iterate_pairs(*list_pairs(summarizer.predictive)):
        statistics[:, indices] = summarizer.summarize_cells(cells)
    return Summary(*statistics)


@pytest.mark.parametrize(("level", "step"), [(0.5, 1), (0.95, 1), (0.95, 8), (0.99, 3), (0.999, 1)])
@pytest.mark.parametrize("name", FAMILIES)
def test_error_is_under_tolerance(name, level, step):
    """A discrete quantile differs by a step where the CDF is within the tolerance of its level."""
    predictive = Predictive(build_posterior(FAMILIES[name]).thin_draws(step))
    tolerance = 0.05 * summarize_exactly(Summarizer(predictive, "predictive")).sd
    for target in ("predictive", "credible"):
        summarizer = Summarizer(predictive, target, level)
        actual = summarizer.summarize_pairs(*list_pairs(predictive))
        errors = np.abs(np.subtract(actual, summarize_exactly(summarizer)))
        for field, field_errors in zip(Summary._fields, errors, strict=True):
            is_quantile = field == "median" or (
                target == "predictive" and field in ("lower", "upper")
            )
            max_fraction = 0.01 if is_quantile and FAMILIES[name].is_discrete else 0
            assert np.mean(field_errors > tolerance) <= max_fraction, (target, field)


@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - {"gaussian"}))
def test_most_cells_are_approximated(name):
    predictive = Predictive(build_posterior(FAMILIES[name]))
    statistics = approximate_summaries(predictive, *list_pairs(predictive), False, 0.95)
    assert 0 < np.isnan(statistics).mean() < 0.3


@pytest.mark.parametrize("name", ["gaussian", "positive"])
def test_cell_is_independent_of_batch_target_and_level(name):
    predictive = Predictive(build_posterior(FAMILIES[name]))
    rows, columns = list_pairs(predictive)
    summarizer = Summarizer(predictive, "predictive")
    expected = np.array(summarizer.summarize_pairs(rows, columns))
    for indices in (np.array([7]), np.arange(0, 930, 31), np.arange(len(rows))[::-7]):
        actual = summarizer.summarize_pairs(rows[indices], columns[indices])
        assert np.array(actual) == pytest.approx(expected[:, indices], rel=1e-5, abs=1e-6)
    for other in (Summarizer(predictive, "credible"), replace(summarizer, level=0.999)):
        assert other.summarize_pairs(rows, columns).mean == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("scale", "offset", "sigma", "dtype"),
    [
        (1e-60, 0, 0.6, np.float32),
        (1e60, 0, 0.6, np.float32),
        (1, 1e9, 0.6, np.float32),
        (1, 0, 1e-7, np.float64),
    ],
)
def test_extreme_magnitudes_keep_precision(scale, offset, sigma, dtype):
    posterior = build_posterior(Gaussian(ceiling=1e99), sigma, dtype)
    level, sigmas = scale * posterior.level + offset, scale * posterior.sigma
    predictive = Predictive(replace(posterior, scale=scale, level=level, sigma=sigmas))
    summarizer = Summarizer(predictive, "predictive")
    expected = summarize_exactly(summarizer)
    errors = np.subtract(summarizer.summarize_pairs(*list_pairs(predictive)), expected)
    assert (np.abs(errors) < 0.05 * expected.sd).all()


def test_iterate_pairs_limits_batches_of_repeated_pairs():
    predictive = Predictive(build_posterior(Gaussian()))
    rows, columns = (entities[np.tile([0, 31], 5000)] for entities in list_pairs(predictive))
    expected = predictive.draw_signal(rows[:2], columns[:2])[[0, 1], [0, 1]]
    batches = list(predictive.iterate_pairs(rows, columns))
    assert max(len(indices) for indices, _ in batches) < 5000
    assert sorted(np.hstack([indices for indices, _ in batches])) == list(range(10_000))
    assert all(np.allclose(cells.draws, expected[indices % 2]) for indices, cells in batches)
