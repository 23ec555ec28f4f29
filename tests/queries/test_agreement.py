"""Every query reports the same value for a missing cell, whatever adjusts that cell."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import sidefill
from sidefill.exports.imputed_values import ImputedValues
from sidefill.sklearn import Imputer
from tests.support.issues import list_codes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sidefill.TrustWarning")]

OPTIONS = {"model": "latent", "rank": 2, "chains": 2, "draws": 150, "family": "gaussian"}
ROW_COUNT = 90


def simulate_sum(rng):
    parts = 20 + 2 * rng.normal(size=(ROW_COUNT, 1)) + 2 * rng.normal(size=(ROW_COUNT, 3))
    other = parts[:, 0] + rng.normal(size=ROW_COUNT)
    truth = np.column_stack([parts, parts.sum(axis=1), other])
    return truth, rng.random(truth.shape) < 0.2, {}


def simulate_ordered_counts(rng):
    """Each column is a binomial sample of the next."""
    counts = [rng.poisson(rng.lognormal(2, 0.6, ROW_COUNT))]
    for _ in range(2):
        counts.insert(0, rng.binomial(counts[0], 0.82))
    truth = np.column_stack(counts) * 1.0
    return truth, rng.random(truth.shape) < 0.15, {"family": "count"}


def simulate_soft_limit(rng):
    """It has more rows, so that the mean of one random imputation varies by only about 0.05."""
    truth = 1.5 * rng.normal(size=(3 * ROW_COUNT, 1)) + rng.normal(size=(3 * ROW_COUNT, 6))
    is_missing = truth + 0.3 * rng.normal(size=truth.shape) < -1
    is_missing[:, 0] = False
    return truth, is_missing, {"gaps": "low", "column_scales": "separate"}


def simulate_extreme_total(rng):
    """Row 0 is high on each item, so its missing total lies far outside the observed ones."""
    items = rng.normal(size=(300, 12))
    items[0] = 1.9
    total = items @ rng.uniform(0.7, 1.3, 12) + rng.normal(0, 0.5, 300)
    truth = np.column_stack([items, total])
    is_missing = np.zeros(truth.shape, bool)
    is_missing[:5, -1] = True
    return truth, is_missing, {"model": "mixture", "rank": None}


SIMULATORS = [simulate_sum, simulate_ordered_counts, simulate_soft_limit, simulate_extreme_total]


class Case(NamedTuple):
    truth: np.ndarray
    y: np.ndarray
    imputer: Imputer
    result: sidefill.Result
    cells: tuple  # the rows and the columns of the missing cells
    mean: np.ndarray  # in the completed table
    sd: np.ndarray


@pytest.fixture(scope="module")
def cases():
    cases = {}
    for simulate in SIMULATORS:
        truth, is_missing, options = simulate(np.random.default_rng(0))
        y, cells = np.where(is_missing, np.nan, truth), np.nonzero(is_missing)
        imputer = Imputer(options=OPTIONS | options, random_state=0).fit(y)
        completed = imputer.result_.completed()
        mean, sd = completed.mean.to_numpy(), completed.sd.to_numpy()
        cases[simulate] = Case(truth, y, imputer, imputer.result_, cells, mean, sd)
    return cases


@pytest.fixture(params=SIMULATORS)
def case(request, cases):
    return cases[request.param]


def name_cells(rows, columns):
    return rows.tolist(), columns.tolist()


def test_cell_queries_equal_completed(case):
    result, expected = case.result, pytest.approx(case.mean[case.cells], abs=1e-6)
    assert result.fitted().mean.to_numpy()[case.cells] == expected
    assert ImputedValues.from_fit(result._fit, "mean").values[case.cells] == expected
    for interval, estimate in (("credible", result.fitted()), ("predictive", result.completed())):
        predictions = result.predict(*name_cells(*case.cells), interval=interval)
        for name in ("mean", "sd", "lower", "upper", "median"):
            values = getattr(estimate, name).to_numpy()[case.cells]
            assert predictions[name].to_numpy() == pytest.approx(values, abs=1e-6), name
    column = case.cells[1][0]
    best = np.sort(case.mean[np.isnan(case.y[:, column]), column])[::-1][:4]
    assert result.top(column=column, limit=4)["mean"].to_numpy() == pytest.approx(best, abs=1e-6)
    cells = result.next(5)
    expected = case.mean[cells.row.astype(int), cells.column.astype(int)]
    assert cells["mean"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_top_and_next_use_exposure_of_each_row():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"effort": rng.lognormal(2, 1, 30), "moisture": rng.normal(size=30)})
    y = rng.poisson(x[["effort"]].to_numpy() * rng.lognormal(0, 0.4, (30, 1)), (30, 6))
    y = np.where(rng.random(y.shape) < 0.3, np.nan, y)
    options = OPTIONS | {"family": "count", "draws": 50, "seed": 1}
    result = sidefill.fit(pd.DataFrame(y), x, reading={"exposure": "effort"}, **options)
    mean, cells = result.fitted().mean.to_numpy(), result.next(5)
    assert cells["mean"].to_numpy() == pytest.approx(mean[cells.row, cells.column])
    expected = np.sort(mean[np.isnan(y[:, 0]), 0])[::-1][:5]
    assert result.top(column=0, limit=5)["mean"].to_numpy() == pytest.approx(expected)


def test_averages_equal_means_of_fitted_cells(case):
    fitted, column = case.result.fitted(), case.cells[1][0]
    mean, tolerance = (
        fitted.mean.to_numpy(),
        {"abs": 0.01 * np.nanstd(case.y[:, column]), "rel": 0.01},
    )
    ranking = case.result.ranking(over=[column]).sort_index()
    assert ranking["mean"].to_numpy() == pytest.approx(mean[:, column], **tolerance)
    expected = sidefill.Result(replace(case.result._fit, soft_limits=None)).fitted()
    assert ranking.sd.to_numpy() == pytest.approx(expected.sd.iloc[:, column], **tolerance)
    for side, axis in (("rows", 1), ("columns", 0)):
        ranking = case.result.ranking(side, weights=1).rename(index=int).sort_index()
        assert ranking["mean"].to_numpy() == pytest.approx(mean.mean(axis=axis), **tolerance)
    rows = np.flatnonzero(np.isnan(case.y[:, column]))[:3]
    first, second = ({"rows": ids.tolist(), "columns": [column]} for ids in (rows[:1], rows[1:]))
    expected = mean[rows[0], column] - mean[rows[1:], column].mean()
    assert case.result.contrasts(first, second).mean == pytest.approx(expected, **tolerance)


def test_imputations_and_probabilities_match_completed(case):
    imputations = np.array(case.result.imputations(150))[:, *case.cells]
    errors = np.abs(imputations.mean(axis=0) - case.mean[case.cells])
    assert (errors <= 0.5 * case.sd[case.cells] + 1e-9).all()
    threshold = float(np.median(case.mean[case.cells])) + 0.25
    for event, frequency in (
        ("above", imputations > threshold),
        ("below", imputations < threshold),
    ):
        predictions = case.result.predict(*name_cells(*case.cells), **{event: threshold})
        errors = np.abs(predictions.probability - frequency.mean(axis=0))
        assert errors.mean() < 0.05 and errors.max() < 0.2  # A frequency's sd is up to 0.04.


def test_imputer_matches_completed(case):
    """A transformed row is conditioned anew, which is close to its posterior in the fit."""
    is_informed = ~np.isnan(case.y).all(axis=1)[case.cells[0]]
    errors = np.abs(case.imputer.transform(case.y) - case.mean)[case.cells][is_informed]
    sd = case.sd[case.cells][is_informed]
    assert errors[sd == 0] == pytest.approx(0, abs=1e-9)
    assert np.mean(errors[sd > 0] / sd[sd > 0]) < 0.2


def list_tables(case):
    sampler = copy(case.imputer).set_params(sample_posterior=True)
    completed = case.result.completed()
    tables = [completed.mean, completed.median, *case.result.imputations(20)]
    return np.array([*tables, case.imputer.transform(case.y), sampler.transform(case.y)])


def test_sum_holds_in_every_table(cases):
    tables = list_tables(cases[simulate_sum])
    assert tables[..., :3].sum(axis=2) == pytest.approx(tables[..., 3])


def test_order_holds_in_every_table_and_interval(cases):
    case = cases[simulate_ordered_counts]
    assert "order_constraint" in list_codes(case.result)
    tables = list_tables(case)
    assert (np.diff(tables, axis=2) >= 0).all() and not (tables[2:22] % 1).any()
    completed = case.result.completed()
    observed_below = pd.DataFrame(case.y).ffill(axis=1).fillna(0)
    observed_above = pd.DataFrame(case.y).bfill(axis=1).fillna(np.inf)
    assert (completed.lower.to_numpy() >= observed_below).all(axis=None)
    assert (completed.upper.to_numpy() <= observed_above).all(axis=None)


def test_soft_limit_lowers_imputations_without_biasing_averages(cases):
    case = cases[simulate_soft_limit]
    biases = (list_tables(case) - case.truth)[:, *case.cells].mean(axis=1)
    assert np.abs(biases).max() < 0.4
    low_rows = np.isnan(case.y).any(axis=1)
    means = case.result.ranking(weights=1).sort_index()["mean"].to_numpy()
    assert np.mean((means - case.truth.mean(axis=1))[low_rows]) == pytest.approx(0, abs=0.12)


def test_imputer_accepts_soft_limit_on_binary_columns():
    truth, is_missing, options = simulate_soft_limit(np.random.default_rng(0))
    y = np.where(is_missing, np.nan, truth > 0)
    imputer = Imputer(options=OPTIONS | options | {"family": "binary"}, random_state=0)
    mean = imputer.fit_transform(y)[is_missing].mean()
    expected = imputer.result_.completed().mean.to_numpy()[is_missing].mean()
    assert mean == pytest.approx(expected, abs=0.15) and mean < np.nanmean(y) / 2


def test_extreme_imputation_is_not_clamped(cases):
    case = cases[simulate_extreme_total]
    assert case.truth[0, -1] > 2 * np.nanmax(case.y[:, -1])
    assert case.mean[0, -1] == pytest.approx(case.truth[0, -1], rel=0.2)
    assert np.std([table.iloc[0, -1] for table in case.result.imputations(10)]) > 0.3


def test_matrices_are_independent_of_paging_and_threads(case, monkeypatch):
    expected = {query: query() for query in (case.result.completed, case.result.fitted)}
    monkeypatch.setattr("sidefill.system.threads.count_usable_cores", lambda: 2)
    for name, value in {"_TASK_CELLS": 200, "_TASK_WIDTH": 2, "_SEPARATE_TASK_WIDTH": 5}.items():
        monkeypatch.setattr(f"sidefill.queries.matrices.{name}", value)
    for query, estimate in expected.items():
        for name, page in vars(query(rows=slice(3, None))).items():
            values = getattr(estimate, name).to_numpy()[3:]
            assert page.to_numpy() == pytest.approx(values, rel=1e-5, abs=1e-6), name
