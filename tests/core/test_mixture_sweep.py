"""The mixture's compiled sweep, against closed forms and against its own prior."""

import numpy as np
import pytest
from scipy import sparse, special, stats

from sidefill.core.models.mixture.sweep import MixtureState, MixtureSweep
from sidefill.core.models.mixture.table import IntervalCells, MixtureTable
from sidefill.core.posterior.components import COMPONENT_COUNT, Components, draw_rows
from sidefill.core.preprocessing.category_encoder import CategoryEncoder

ROW_COUNT, DIM = 40, 3
FREQUENCIES = np.array([0.5, 0.3, 0.2])


def condition_normal(mean, covariance, values, targets, given):
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, targets)])
    reduction = covariance[np.ix_(targets, given)] @ slopes
    return mean[targets] + (values - mean)[given] @ slopes, covariance[
        np.ix_(targets, targets)
    ] - reduction


def test_draw_rows_matches_normal_conditionals():
    """Row i has i missing values."""
    rng, dim = np.random.default_rng(0), 13
    means = rng.normal(0, 0.3, (COMPONENT_COUNT, dim))
    covariances = stats.wishart(30, np.eye(dim) / 30).rvs(COMPONENT_COUNT, rng)
    weights = rng.dirichlet(np.ones(COMPONENT_COUNT))
    level_probabilities = rng.dirichlet(np.ones(3), COMPONENT_COUNT)
    is_missing = rng.random((dim + 1, dim)).argsort(axis=1) < np.arange(dim + 1)[:, None]
    values = np.where(is_missing, np.nan, rng.normal(size=dim))
    indicators = np.eye(4)[np.arange(dim + 1) % 4, :3]
    normals, uniforms = rng.normal(size=values.shape), rng.random(dim + 1)
    log_weights = np.log(weights) - np.linalg.slogdet(covariances)[1] / 2
    components = Components(log_weights, means, np.linalg.inv(covariances), level_probabilities)
    rows = draw_rows(
        components, values, sparse.csr_array(indicators), uniforms, normals[is_missing]
    )

    for i, (probabilities, label, completed, row_means, variances) in enumerate(
        zip(*rows, strict=True)
    ):
        missing, observed = is_missing[i], ~is_missing[i]
        log_joint = np.log(weights) + np.log(level_probabilities) @ indicators[i]
        for k in range(COMPONENT_COUNT if observed.any() else 0):
            marginal = stats.multivariate_normal(
                means[k, observed], covariances[k][np.ix_(observed, observed)]
            )
            log_joint[k] += marginal.logpdf(values[i, observed])
        assert probabilities == pytest.approx(special.softmax(log_joint), abs=1e-4)
        assert label == np.searchsorted(special.softmax(log_joint).cumsum(), uniforms[i])

        mean, covariance = condition_normal(
            means[label], covariances[label], completed, missing, observed
        )
        assert row_means[missing] == pytest.approx(mean)
        assert variances[missing] == pytest.approx(covariance.diagonal())
        noise = completed[missing] - mean
        assert noise @ np.linalg.solve(covariance, noise) == pytest.approx(
            np.sum(normals[i, missing] ** 2)
        )
        for target in np.eye(dim, dtype=bool)[observed]:
            mean, covariance = condition_normal(
                means[label], covariances[label], completed, target, ~target
            )
            assert row_means[target] == pytest.approx(mean)
            assert variances[target] == pytest.approx(covariance[0])


def test_draw_rows_reuses_probabilities_only_for_equal_rows():
    rng = np.random.default_rng(0)
    components = Components(
        np.zeros(COMPONENT_COUNT),
        rng.normal(size=(COMPONENT_COUNT, 3)),
        np.tile(np.eye(3), (COMPONENT_COUNT, 1, 1)),
        rng.dirichlet(np.ones(2), COMPONENT_COUNT),
    )
    values = np.array([[1, np.nan, 0]] * 3 + [[2, np.nan, 0]] * 2)
    indicators = sparse.csr_array(np.eye(2)[[0, 0, 1, 1, 1]])
    uniforms, normals = rng.random(5), rng.normal(size=5)
    together = draw_rows(components, values, indicators, uniforms, normals)
    for row in ([index] for index in range(5)):
        alone = draw_rows(components, values[row], indicators[row], uniforms[row], normals[row])
        for actual, expected in zip(together, alone, strict=True):
            np.testing.assert_array_equal(actual[row], expected)


@pytest.mark.slow
def test_warmup_on_sample_assigns_every_row():
    rng, row_count = np.random.default_rng(0), 6000
    signs = rng.choice([-1, 1], row_count)
    values = signs[:, None] + 0.1 * rng.normal(size=(row_count, 3))
    values[::3, 0] = values[1::3, 2] = np.nan
    rows = np.arange(2, row_count, 3, dtype=np.int32)
    intervals = IntervalCells(rows, 0 * rows, values[rows, 0] - 0.1, values[rows, 0] + 0.1)
    encoder = CategoryEncoder(np.zeros(0, np.intp), np.zeros(0))
    indicators, offsets = sparse.csr_array((row_count, 0)), np.zeros(values.shape)
    sweep = MixtureSweep(
        MixtureTable(
            np.arange(row_count),
            values,
            np.arange(3),
            3,
            intervals,
            offsets[0, :0],
            encoder,
            indicators,
        )
    )
    state = sweep.init_state(rng, offsets)
    sweep.reset_labels(rng, state)
    sweep.run_warmup(rng, state, offsets, 20)
    assert sweep.is_long
    assert np.mean(np.sign(state.components.means[state.labels, 1]) == signs) > 0.99
    assert np.median(np.abs(state.values[::3, 0] - signs[::3])) < 0.1


def test_warmup_on_sample_assigns_rows_by_their_category():
    """The numeric column is noise, so only its level tells which component a row belongs to."""
    rng, row_count = np.random.default_rng(0), 6000
    levels, values = rng.integers(4, size=row_count), rng.normal(size=(row_count, 1))
    no_cells = np.zeros(0, np.int32)
    sweep = MixtureSweep(
        MixtureTable(
            np.arange(row_count),
            values,
            np.arange(1),
            1,
            IntervalCells(no_cells, no_cells, np.zeros(0), np.zeros(0)),
            np.zeros(0),
            CategoryEncoder(np.ones(4, np.intp), np.arange(4.0)),
            sparse.csr_array(np.eye(4)[levels]),
        )
    )
    state = sweep.init_state(rng, 0 * values)
    state.labels[:] = levels
    sweep.run_warmup(rng, state, 0 * values, 2)
    assert sweep.is_long
    assert state.components.level_probabilities[state.labels, levels].mean() > 0.9


def draw_from_prior(rng):
    """Return a state, and each row's level of one categorical column."""
    degrees = DIM + 1 + np.exp(rng.uniform(np.log(0.5), np.log(1000)))
    concentration = np.exp(rng.uniform(np.log(0.03), np.log(1000)))
    weight_concentration = np.exp(rng.uniform(np.log(0.02), 0))
    mean_precision, scale = stats.wishart.rvs(DIM + 1, np.eye(DIM), 2, rng)
    scale /= DIM + 1
    precisions = stats.wishart.rvs(degrees, np.linalg.inv(degrees * scale), COMPONENT_COUNT, rng)
    means = rng.multivariate_normal(np.zeros(DIM), np.linalg.inv(mean_precision), COMPONENT_COUNT)
    level_probabilities = rng.dirichlet(concentration * FREQUENCIES, COMPONENT_COUNT)
    weights = rng.dirichlet(np.full(COMPONENT_COUNT, weight_concentration)) + 1e-20
    labels = rng.choice(COMPONENT_COUNT, ROW_COUNT, p=weights).astype(np.int32)
    roots = np.linalg.cholesky(np.linalg.inv(precisions))
    values = means[labels] + np.matvec(roots[labels], rng.normal(size=(ROW_COUNT, DIM)))
    components = Components(np.log(weights), means, precisions, level_probabilities)
    state = MixtureState(
        labels,
        values,
        components,
        np.array(degrees),
        scale,
        mean_precision,
        np.array([concentration]),
        np.array(weight_concentration),
    )
    return state, rng.multinomial(1, level_probabilities[labels]).astype(float)


def build_sweep(rng, values, indicators):
    """Only the sign of column 0 is observed, and a fifth of the other values is missing."""
    is_missing = (rng.random(values.shape) < 0.2) & (np.arange(DIM) > 0)
    lower, upper = np.where(values[:, 0] > 0, [[0], [np.inf]], [[-np.inf], [0]])
    intervals = IntervalCells(
        np.arange(ROW_COUNT, dtype=np.int32), np.zeros(ROW_COUNT, np.int32), lower, upper
    )
    encoder = CategoryEncoder(np.full(3, DIM), np.arange(3.0))
    table = MixtureTable(
        np.arange(ROW_COUNT),
        np.where(is_missing, np.nan, values),
        np.arange(DIM),
        DIM,
        intervals,
        np.zeros(0),
        encoder,
        sparse.csr_array(indicators),
    )
    sweep = MixtureSweep(table)
    sweep.ridges, sweep.frequencies = np.zeros(DIM), FREQUENCIES  # so that the prior is exact
    return sweep


def compute_statistics(state, indicators):
    _, means, precisions, level_probabilities = state.components
    deviations = state.values - means[state.labels]
    return [
        np.log(state.degrees - DIM - 1),
        np.log(state.concentrations[0]),
        np.log(state.weight_concentration),
        np.linalg.slogdet(state.covariance_scale)[1],
        np.linalg.slogdet(state.mean_precision)[1],
        *np.mean(precisions @ state.covariance_scale, axis=0).diagonal(),
        np.mean(np.vecdot(means @ state.mean_precision, means)),
        np.mean(np.vecdot(np.matvec(precisions[state.labels], deviations), deviations)),
        np.mean(np.vecdot(level_probabilities[state.labels], indicators)),
        len(np.unique(state.labels)),
    ]


@pytest.mark.slow
def test_sweeps_preserve_joint_distribution():
    """Parameters and data from the prior remain so after any number of sweeps (Geweke, 2004)."""
    rng, changes = np.random.default_rng(0), []
    for _ in range(600):
        state, indicators = draw_from_prior(rng)
        before = compute_statistics(state, indicators)
        sweep = build_sweep(rng, state.values, indicators)
        sweep.run_sweeps(rng, state, np.zeros((ROW_COUNT, DIM)), 20)
        changes.append(np.subtract(compute_statistics(state, indicators), before))
    assert np.abs(stats.ttest_1samp(changes, 0).statistic).max() < 3.5
