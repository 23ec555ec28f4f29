"""Each pair of features occurs in some simulated table, on which every query is checked."""

from itertools import combinations, product

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sidefill
from tests.support.issues import list_codes

FAMILIES = {
    "gaussian": lambda z: 10 + z,
    "positive": lambda z: np.exp(z / 1.5),
    "binary": lambda z: 1.0 * (z > 0),
    "ordinal": lambda z: (3 + z).round().clip(1, 5),
    "count": lambda z: np.floor(np.exp(1 + z / 1.5)),
}
SWITCHES = ("weights", "censoring", "separate", "replicates", "outlier", "no_time")
N, Q, NOISE, OUTLIER_VALUE = 60, 10, 0.5, 5000
ROWS, COLUMNS = (
    np.array([f"{name}{k:02}" for k in range(size)]) for name, size in (("r", N), ("c", Q))
)


def generate_pairwise_cases():
    """Greedily add the case that covers the most uncovered pairs of settings."""
    cases = [
        {"family": family, **dict(zip(SWITCHES, switches, strict=True))}
        for family, *switches in product(FAMILIES, *[(False, True)] * len(SWITCHES))
    ]
    cases = [case for case in cases if not (case["family"] == "binary" and case["censoring"])]
    pairs = [set(combinations(case.items(), 2)) for case in cases]
    uncovered = set().union(*pairs)
    while uncovered:
        best = max(range(len(cases)), key=lambda index: len(pairs[index] & uncovered))
        uncovered -= pairs[best]
        yield cases[best]


def format_case_id(case):
    return "-".join([case["family"], *(name for name in SWITCHES if case[name])])


def simulate_table(case, rng):
    """Return the long table, X, the signal, and new values of unit weight for every cell."""
    x = rng.normal(size=N)
    signal = (0.8 * x + rng.normal(0, 0.6, N))[:, None] + rng.normal(0, 0.3, Q)
    signal += np.outer(rng.normal(size=N), rng.normal(0, 0.3, Q))
    i, j = np.nonzero(rng.random((N, Q)) < 0.75)
    if case["replicates"]:
        i, j = (np.append(indices, indices[::3]) for indices in (i, j))
    weights = np.where(case["weights"] & (rng.random(len(i)) < 0.3), 1 / 9, 1.0)
    is_scaled = case["separate"] and case["family"] in ("gaussian", "positive")
    units, inverse_link = 10.0 ** (np.arange(Q) % 3 * is_scaled), FAMILIES[case["family"]]
    values = units[j] * inverse_link(signal[i, j] + rng.normal(0, NOISE / np.sqrt(weights)))
    texts, ceilings = values.astype(str).astype(object), units[j] * inverse_link(np.array(1.2))
    if case["censoring"]:
        texts = np.where(values >= ceilings, [f">={ceiling}" for ceiling in ceilings], texts)
    if case["outlier"]:
        texts[np.flatnonzero((j == 0) & (weights == 1))[0]] = str(OUTLIER_VALUE)
    table = pd.DataFrame({"row": ROWS[i], "column": COLUMNS[j], "value": texts, "weight": weights})
    new_values = units * inverse_link(signal + rng.normal(0, NOISE, signal.shape))
    if case["censoring"] and case["family"] == "ordinal":  # which predicts only observed levels
        new_values = new_values.clip(max=ceilings.max())
    return table, pd.DataFrame({"x": x}, ROWS), signal, pd.DataFrame(new_values, ROWS, COLUMNS)


@pytest.mark.parametrize("case", list(generate_pairwise_cases()), ids=format_case_id)
@pytest.mark.slow
def test_queries_are_consistent_with_truth(case, tmp_path):
    table, x, signal, new_values = simulate_table(
        case, np.random.default_rng(list(format_case_id(case).encode()))
    )
    reading = {"y_columns": ["row", "column", "value"]}
    reading |= {"y_weights": "weight"} if case["weights"] else {}
    options = {"column_scales": "separate" if case["separate"] else "auto", "chains": 2}
    options |= {"draws": 300, "max_seconds": 1e-6 if case["no_time"] else None, "seed": 1}
    sidefill.fit(table, x, reading=reading, **options).save(tmp_path / "result.npz")
    result = sidefill.Result.load(tmp_path / "result.npz")
    counts = pd.crosstab(table.row, table.column)

    assert result.suspects().observed.tolist() == ([OUTLIER_VALUE] if case["outlier"] else [])
    codes = list_codes(result)
    assert ("steps_skipped" in codes) == ("not_validated" in codes) == case["no_time"]
    assert "holdout_too_small" not in codes
    assert case["no_time"] or (result.verdict.trust != "poor" and "low_coverage" not in codes)
    assert_cell_estimates(result, new_values, counts == 0, 0.8 if case["no_time"] else 0.88)
    assert_comparisons(result, x, signal)
    assert_next_cells_and_imputations(result, counts == 0, case)

    likelihood = result.to_arviz().log_likelihood.y
    assert likelihood.shape[-1] == len(table) - case["outlier"] and np.isfinite(likelihood).all()
    result.write_report(tmp_path / "report.html")
    assert result.verdict.headline in (tmp_path / "report.html").read_text()
    result.write_workbook(tmp_path / "result.xlsx")
    first_row = [
        cell.value for cell in openpyxl.load_workbook(tmp_path / "result.xlsx")["upper"][2]
    ]
    assert first_row[1:] == pytest.approx(result.completed().upper.loc[first_row[0]].tolist())


def assert_cell_estimates(result, new_values, is_missing, min_coverage):
    completed, fitted = result.completed(), result.fitted().mean
    lower, upper = (bound.loc[ROWS, COLUMNS] for bound in (completed.lower, completed.upper))
    assert ((lower <= new_values) & (new_values <= upper)).to_numpy()[
        is_missing
    ].mean() > min_coverage
    predictions = result.predict(ROWS[:Q], COLUMNS)
    assert predictions["mean"].tolist() == pytest.approx(
        np.diag(fitted.loc[ROWS[:Q], COLUMNS]), rel=1e-3
    )
    missing_means = fitted.loc[ROWS, "c00"][is_missing["c00"]]
    assert result.top(column="c00", limit=1).row[0] == missing_means.idxmax()


def assert_comparisons(result, x, signal):
    over = list(COLUMNS[::3])  # which share a unit
    ranking = result.ranking(over=over, weights=1)["mean"]
    assert ranking[ROWS].corr(pd.Series(signal[:, ::3].mean(axis=1), ROWS), "spearman") > 0.8
    best, worst = ({"rows": ranking.index[end], "columns": over} for end in (0, -1))
    assert result.contrasts(best, worst).mean == pytest.approx(np.ptp(ranking), rel=0.02)
    assert result.effects(over="c00").lower.iloc[0] > 0
    assert result.coefficients().mean.loc["x"].mean() > 0
    scores = result.patterns().rows.mean.loc[ROWS, 1]
    assert scores.corr(pd.Series(signal.mean(axis=1), ROWS)) > 0.8
    medians = result.fitted().median
    low, high = (
        result.predict(["new"], ["c00"], new_rows={"new": [0]}, observed={"new": row})["mean"][0]
        for row in (medians.loc[ranking.index[end], COLUMNS[1:]] for end in (-5, 5))
    )
    assert low < high


def assert_next_cells_and_imputations(result, is_missing, case):
    next_cells = result.next(int(is_missing.to_numpy().sum()))
    assert all(is_missing.loc[cell] for cell in zip(next_cells.row, next_cells.column, strict=True))
    assert next_cells.gain[next_cells.column == "c00"].median() > next_cells.gain.median() / 10 > 0
    assert len(result.next(3, "best", over="c00")) == 3
    completed = result.completed()
    draws = np.array([frame.loc[ROWS, COLUMNS] for frame in result.imputations(8)])
    lower, upper = (
        bound.loc[ROWS, COLUMNS].to_numpy() for bound in (completed.lower, completed.upper)
    )
    assert ((lower <= draws) & (draws <= upper))[:, is_missing].mean() > 0.9
    is_known = (completed.sd.loc[ROWS, COLUMNS] == 0).to_numpy() & ~is_missing
    assert np.allclose(draws[:, is_known], lower[is_known])
    if case["family"] in ("binary", "ordinal", "count"):
        assert not (draws[:, is_missing] % 1).any()
