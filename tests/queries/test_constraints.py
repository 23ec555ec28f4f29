"""Imputations respect the support of their columns, and the sums and orders within rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sidefill
from sidefill.core.data import Observations
from sidefill.core.preprocessing.constraints import ConstrainedRows, Order, build_constraint_systems
from sidefill.core.preprocessing.orders import find_orders
from sidefill.core.preprocessing.sums import find_sums
from tests.support.cases import CASES, case_table
from tests.support.issues import list_codes

QUICK = {"seed": 1, "draws": 100, "chains": 2}


def simulate_correlated(rng, n, q):
    return 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, q))


@pytest.mark.slow
def test_bounds_apply_only_to_named_column():
    y = case_table("bounds-for-one-column")
    result = sidefill.fit(y, bounds={"spo2": [0, 100]}, censoring="none", **QUICK)
    upper = result.completed().upper.where(y.isna())
    assert upper.spo2.max() <= 100 < upper.pulse.max()
    assert max(each.spo2.max() for each in result.imputations()) <= 100


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({"sp02": [0, 100]}, "sp02"), ({"spo2": [9, 1]}, "low < high"), ({"new": [0, 1]}, "no obs")],
)
def test_invalid_bounds_raise(bounds, message):
    with pytest.raises(sidefill.InputError, match=message):
        sidefill.fit(case_table("bounds-for-one-column").assign(new=np.nan), bounds=bounds)


@pytest.mark.slow
def test_proportions_stay_in_natural_range():
    rng = np.random.default_rng(0)
    z = simulate_correlated(rng, 120, 4)
    y = pd.DataFrame(
        {
            "germination %": 100 / (1 + np.exp(-2 - z[:, 0])),
            "prop_infected": 1 / (1 + np.exp(-1.5 * z[:, 1])),
            "height": 90 + 8 * z[:, 2],
            "change": z[:, 3],
        }
    ).mask(rng.random(z.shape) < 0.25)
    filled = sidefill.fit(y, **QUICK).completed()
    lower, upper = filled.lower.where(y.isna()).min(), filled.upper.where(y.isna()).max()
    assert upper.iloc[0] <= 100 < upper.height and upper.iloc[1] <= 1
    assert lower.change < 0 <= lower.iloc[1]


@pytest.mark.slow
def test_sum_determines_single_missing_part_and_divides_remainder(tmp_path):
    y = case_table("known-total-not-used")
    parts, two = y.columns[:4], y.dropna().index[:5]
    truth = y[parts].apply(lambda column: column.fillna(y.total - y[parts].sum(axis=1)))
    y.loc[two, parts[:2]] = np.nan
    sidefill.fit(y, **QUICK).save(tmp_path / "fit")
    result = sidefill.Result.load(tmp_path / "fit")
    filled = result.completed()
    assert (filled.mean[parts] - truth).drop(two).abs().max(axis=None) < 1e-9
    assert filled.upper[parts].le(y.total, axis=0).all(axis=None)
    assert (filled.lower < filled.upper).loc[two, parts[:2]].all(axis=None)
    for table in (filled.mean, *result.imputations(3)):
        assert np.allclose(table[parts].sum(axis=1), y.total) and table.min(axis=None) >= 0
    assert "sum_constraint" in list_codes(result)


def constrain_rows(observed, sums=(), orders=(), low=-np.inf, high=np.inf):
    observed = np.array(observed, float)
    minima = np.zeros(observed.shape[1])
    support = np.array([low + minima, high + minima])
    sums = [(np.array(signs), 0.0, 0.0) for signs in sums]
    [system] = build_constraint_systems(sums, [Order(*pair) for pair in orders], support, minima)
    return ConstrainedRows(system, observed)


def test_overlapping_sums_deduce_jointly():
    sums = [[1, 1, -1, 0, 0, 0, 0], [0, 0, 0, 1, 1, -1, 0], [0, 0, 1, 1, 1, 0, -1]]
    rows = constrain_rows([[np.nan, np.nan, 39, np.nan, np.nan, np.nan, 96]], sums)
    assert rows.known[0, 5] == 57 and np.isnan(rows.known).sum() == 4
    projected = rows.project_values(np.array([[10.0, 20, 0, 30, 40, 0, 0]]))
    assert projected.tolist() == [[13, 26, 39, 24, 33, 57, 96]]


def test_projection_respects_support_and_skips_infeasible_rows():
    observed = np.array([[np.nan, np.nan, 2, 11], [np.nan, np.nan, 2, 30], [np.nan, 5, 5, 7]])
    rows = constrain_rows(observed, [[1, 1, 1, -1]], low=1, high=np.array([5, 5, 5, np.inf]))
    assert np.array_equal(rows.known, observed, equal_nan=True)
    projected = rows.project_values(np.full(observed.shape, [4.5, 1.5, 0, 0]))
    assert projected[:, :2] == pytest.approx(np.array([[5, 4], [4.5, 1.5], [4.5, 5]]))
    assert [bound[0, 0] for bound in rows.compute_ranges()] == [4, 5]


def test_projection_onto_chain_of_orders_is_isotonic_regression():
    rng, orders = np.random.default_rng(0), [(k, k + 1) for k in range(5)]
    values = rng.normal(size=(200, 6)) + np.linspace(0, 2, 6)
    observed = np.full(values.shape, np.nan)
    projected = constrain_rows(observed, orders=orders).project_values(values)
    expected = [optimize.isotonic_regression(row).x for row in values]
    assert projected == pytest.approx(np.array(expected))
    observed[:, [0, 5]] = 0.5, 1.5
    rows = constrain_rows(observed, orders=orders)
    assert (np.diff(rows.project_values(values)) >= 0).all()
    low, high = rows.compute_ranges()
    assert (low[:, 1:5] == 0.5).all() and (high[:, 1:5] == 1.5).all()


def test_order_and_sum_hold_together_unless_value_is_unreliable():
    observed = [[np.nan, np.nan, 10, 7], [np.nan, np.nan, 10, np.inf]]
    rows = constrain_rows(observed, [[1, 1, -1, 0]], [(3, 0)])
    projected = rows.project_values(np.full((2, 4), 4.5))
    assert projected[:, :2] == pytest.approx(np.array([[7, 3], [5, 5]]))
    assert rows.compute_ranges()[1][:, 1].tolist() == [3, 10]


@pytest.mark.slow
def test_end_dates_follow_start_dates(tmp_path):
    y = case_table("end-date-before-start")
    sidefill.fit(CASES / "end-date-before-start" / "y.csv", **QUICK).save(tmp_path / "fit")
    result = sidefill.Result.load(tmp_path / "fit")
    completed, is_missing = result.completed(), y.end_date.isna()
    start = completed.mean.start_date
    for table in (completed.mean, completed.lower, *result.imputations(20)):
        assert (table.end_date >= start + 1)[is_missing].all()
    assert (completed.upper.end_date > start + 5)[is_missing].all()
    stays = np.array([(table.end_date - start)[is_missing] for table in result.imputations(20)])
    assert np.mean(stays < 1.01) < 0.01


def test_order_with_frequent_ties_covers_tied_values():
    """A patient with no recurrence has the same time in both columns."""
    rng = np.random.default_rng(0)
    follow_up, has_recurred = rng.gamma(6, 400, 400), rng.random(400) < 0.5
    recurrence = follow_up * np.where(has_recurred, rng.uniform(0.2, 0.9, 400), 1)
    y = np.column_stack([recurrence, follow_up, has_recurred])
    y[:150, 0] = np.nan
    result = sidefill.fit(y, **QUICK)
    completed, tied = result.completed(), np.flatnonzero(~has_recurred[:150])
    assert np.mean(completed.upper.iloc[tied, 0] == follow_up[tied]) > 0.95
    imputed = np.array(result.imputations(10))[:, :150, 0]
    assert (imputed <= follow_up[:150]).all()
    assert np.isclose(imputed[:, tied], follow_up[tied]).mean() > 0.3


def test_order_truncates_predictive_distribution():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 10, (150, 1)) + rng.exponential(4, (150, 2)).cumsum(axis=1)
    y[:20, 1] = y[20:25] = np.nan
    options = {"model": "latent", "family": "gaussian", "rank": 1, "outliers": "keep"}
    result = sidefill.fit(y, **options, **QUICK)
    unordered = sidefill.Result(replace(result._fit, orders=())).completed()
    mean, sd = unordered.mean.iloc[:20, 1], unordered.sd.iloc[:20, 1]
    expected = stats.truncnorm((y[:20, 0] - mean) / sd, np.inf, mean, sd)
    assert stats.norm.cdf(y[:20, 0], mean, sd).mean() > 0.05, "The order does not bind."
    completed, tolerance = result.completed(0.8), {"abs": 0.15 * sd.mean()}
    assert completed.mean.iloc[:20, 1].to_numpy() == pytest.approx(expected.mean(), **tolerance)
    assert completed.lower.iloc[:20, 1].to_numpy() == pytest.approx(expected.ppf(0.1), **tolerance)
    imputations = np.array(result.imputations(100))
    assert stats.kstest(expected.cdf(imputations[:, :20, 1]).ravel(), "uniform").statistic < 0.04
    assert np.mean(np.diff(imputations[:, :25]) < 0.01) < 0.01


@pytest.mark.parametrize("row_count", [5, 12, 25, 40, 200])
def test_find_orders_rejects_spurious_orders(row_count):
    rng = np.random.default_rng(row_count)
    independent = rng.normal(size=(row_count, 40)) + np.linspace(0, 8, 40)
    rare_events = 1.0 * (rng.random((row_count, 40)) < np.geomspace(0.01, 0.99, 40))
    for y in (independent, rare_events, simulate_correlated(rng, row_count, 40)):
        assert find_orders(Observations.from_matrix(y), []) == []


def test_find_orders_returns_chain_without_implied_orders():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 300, (700, 1)) + rng.exponential(8, (700, 4)).cumsum(axis=1)
    y = np.where(rng.random(y.shape) < 0.2, np.nan, y)[:, [2, 0, 3, 1]]
    assert find_orders(Observations.from_matrix(y), []) == [(0, 2), (1, 3), (3, 0)]
    y[-1] = np.nan, 5, np.nan, 4  # One violation, outside the rows that are screened.
    assert find_orders(Observations.from_matrix(y), []) == [(0, 2), (1, 0), (3, 0)]


@pytest.mark.slow
def test_kept_outlier_determines_part():
    y = case_table("known-total-not-used")
    y.iloc[0] = [np.nan, 8, 7, 9, 22_000]
    result = sidefill.fit(y, **QUICK | {"outliers": "keep"})
    assert 22_000 in result.suspects().observed.tolist()
    assert result.completed().mean.iloc[0, 0] == 22_000 - 24


@pytest.mark.slow
def test_outlier_in_total_does_not_affect_part():
    y = case_table("known-total-not-used")
    y.iloc[0] = [np.nan, 8, 7, 9, 22_000]
    result = sidefill.fit(y, **QUICK)
    assert 22_000 in result.suspects().observed.tolist()
    assert result.completed().upper.iloc[0, 0] < y.iloc[:, 0].max()
    assert result.next(3).row.tolist()[0] == y.index[0]


@pytest.mark.slow
def test_percent_signs_bound_column(tmp_path):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(
        (85 + 5 * simulate_correlated(rng, 60, 3)).clip(0, 97).round(1), columns=list("abc")
    )
    y = y.assign(c=6 * y.c).mask(rng.random(y.shape) < 0.3)
    y.assign(a=y.a.map("{}%".format, na_action="ignore")).to_csv(tmp_path / "y.csv")
    limits = sidefill.fit(tmp_path / "y.csv", **QUICK).completed(level=0.9999).upper.max()
    assert limits.a <= 100 < limits.b


def test_find_sums_accepts_one_hot_and_rejects_rare_events():
    rng = np.random.default_rng(0)
    chosen, rare = np.eye(3)[rng.integers(3, size=60)], np.eye(400, 12)
    [constraint] = find_sums(Observations.from_matrix(chosen))
    assert (constraint.signs.tolist(), constraint.constant) == ([1, 1, 1], 1)
    assert find_sums(Observations.from_matrix(rare)) == []


def test_find_sums_locates_only_exact_sums():
    rng = np.random.default_rng(0)
    y = rng.gamma(3, 10, (60, 7))
    gaps = np.where(rng.random(y.shape) < 0.05, np.nan, 0)

    def list_signs(table):
        return [
            constraint.signs.tolist()
            for constraint in find_sums(Observations.from_matrix(table + gaps))
        ]

    assert list_signs(y) == []
    y[:, 1] = y[:, 3] + y[:, 6]
    assert list_signs(y) == [[0, -1, 0, 1, 0, 0, 1]]
    y[:, 1] += rng.normal(0, 3, 60)
    assert list_signs(y) == []
    assert list_signs((100 * y / y.sum(axis=1, keepdims=True)).round(2)) == [[1] * 7]
