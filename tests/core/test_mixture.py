"""The mixture's predictions, and the selection steps that are specific to it."""

from dataclasses import replace

import numpy as np
import pytest

import sidefill
from sidefill.core.config import FamilySpec, LikelihoodSpec, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.mcmc.sampling import sample_posterior
from sidefill.core.models.interface import AdaptedModel
from sidefill.core.models.mixture.kernel_ridge import blend_kernel_ridge
from sidefill.core.predictive import Predictive
from sidefill.core.predictive.mixture import get_level_probabilities
from sidefill.core.preprocessing.category_encoder import CategoryEncoder
from sidefill.core.preprocessing.model_data import build_model_data
from sidefill.core.runtime import RunContext
from sidefill.core.selection.nominal_columns import find_nominal_columns
from sidefill.core.selection.outliers import Outliers
from sidefill.core.selection.sanity_check import sample_missing_cells
from sidefill.core.selection.scoring import HoldoutPredictions


@pytest.mark.slow
def test_predictions_are_calibrated_and_independent_of_cores():
    rng, n = np.random.default_rng(0), 700
    group, t = rng.integers(3, size=n), rng.uniform(-2, 2, n)
    y = (
        np.column_stack(
            [t, t**2, 2 * group + t * (group - 1), np.digitize(t + rng.normal(size=n), [-1, 0, 1])]
        )
        * 1.0
    )
    y[:, :3] += rng.normal(0, 0.3, (n, 3))
    table = np.column_stack([y, np.where(rng.random(n) < 0.7, group, rng.integers(3, size=n))])
    is_hidden, is_categorical = rng.random(table.shape) < 0.25, np.arange(5) == 4

    def select_cells(mask):
        return Observations.from_matrix(np.where(mask, table, np.nan))

    problem = Problem(
        select_cells(~is_hidden & ~is_categorical),
        categories=select_cells(~is_hidden & is_categorical),
    )
    families = (FamilySpec(),) * 3 + (FamilySpec("ordinal"), FamilySpec())
    spec = ModelSpec(
        model="mixture",
        likelihood=LikelihoodSpec(FamilySpec(), families),
        uses_normal_scores=True,
        chains=3,
        draws=30,
    )
    model = AdaptedModel(build_model_data(problem, spec), spec)
    fit = Predictive(sample_posterior(RunContext(), model).posterior)
    predictions = HoldoutPredictions.from_predictive(
        fit, select_cells(is_hidden & (np.arange(5) < 3))
    )
    assert 0.93 < predictions.coverage < 0.98
    assert np.std((predictions.observed - predictions.mean) / predictions.sd) == pytest.approx(
        1, abs=0.12
    )
    nonlinear = HoldoutPredictions.from_predictive(
        fit, select_cells(is_hidden & ~is_hidden[:, :1] & (np.arange(5) == 1))
    )
    assert (
        nonlinear.rmse < 0.85 < np.std(nonlinear.observed) / 1.2
    )  # which no straight line can reach
    probabilities = get_level_probabilities(fit)[4][1][is_hidden[:, 4]]
    is_correct = probabilities.argmax(axis=1) == table[is_hidden[:, 4], 4]
    assert is_correct.mean() == pytest.approx(
        probabilities.max(axis=1).mean(), abs=3 * 0.5 / len(probabilities) ** 0.5
    )
    assert is_correct.mean() > 0.5
    short_run = model._replace(spec=replace(spec, warmup=2, draws=8))
    one, two = (sample_posterior(RunContext(cores=cores), short_run).posterior for cores in (1, 2))
    assert np.array_equal(one.rows.factors, two.rows.factors)


def test_blend_kernel_ridge_ignores_leaked_categories():
    rng = np.random.default_rng(0)
    z, coin = rng.normal(size=(400, 3)), rng.integers(2, size=400)
    is_missing = rng.random(z.shape) < 0.4
    indicators = np.eye(2)[coin] * (np.arange(400) < 300)[:, None]
    z = np.where(is_missing, 2 * indicators[:, 1:] - 2 * indicators[:, :1], z)
    encoder = CategoryEncoder(np.array([3, 3]), np.arange(2.0))
    probabilities = blend_kernel_ridge(z, is_missing, indicators, np.full((400, 2), 0.5), encoder)
    assert probabilities == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("effects", "is_nominal"),
    [
        ([0, 3, 0], True),
        ([2, -2, 0, 3], True),
        ([0, 0.2, 4], False),
        ([0, 0, 0, 0], False),
        ([3, 1, 0], False),
        ([4, 1, 0, 0, 1, 4], False),
    ],
)
def test_find_nominal_columns_needs_nonmonotonic_effects(effects, is_nominal):
    rng = np.random.default_rng(0)
    codes = rng.integers(len(effects), size=120)
    y = np.column_stack([codes + 1, np.array(effects)[codes, None] + rng.normal(size=(120, 4))])
    y[rng.random(y.shape) < 0.15] = np.nan
    assert find_nominal_columns(Problem(Observations.from_matrix(y))) == [0] * is_nominal


def test_drop_clustered_keeps_isolated_outliers():
    observations = Observations.from_matrix(np.arange(40.0).reshape(10, 4))
    cells = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (5, 0), (7, 2), (7, 3)]
    outliers = Outliers(np.array([4 * row + column for row, column in cells]), np.zeros(9))
    kept = outliers.drop_clustered(observations, LikelihoodSpec())
    assert observations.rows[kept.indices].tolist() == [5, 7, 7]
    codes = replace(observations, values=np.full(40, -999))
    assert len(outliers.drop_clustered(codes, LikelihoodSpec()).indices) == 9


@pytest.mark.slow
def test_negative_count_in_cluster_of_outliers_stays_excluded():
    rng = np.random.default_rng(0)
    y = np.column_stack([rng.normal(size=(200, 7)), rng.negative_binomial(1, 0.3, 200)])
    y[:4, :2] += 40
    y[0, 7] = -14
    result = sidefill.fit(y, model="mixture", column_scales="separate", draws=10, seed=1)
    assert result.suspects()["observed"].tolist() == [-14]


def test_sample_missing_cells_pads_with_observed_cells():
    y = np.ones((50, 6))
    y[0, :2] = np.nan
    cells = sample_missing_cells(np.random.default_rng(0), Problem(Observations.from_matrix(y)))
    assert len(cells) == 100 and np.isnan(y[cells.indices]).sum() == 2
