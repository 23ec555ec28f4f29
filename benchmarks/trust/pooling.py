"""Bias and coverage of analyses of imputed frames, pooled by Rubin's rules.

Values are missing at random given other columns, and odd seeds add ten auxiliary columns.
The peer is chained equations, with scikit-learn's Bayesian ridge.
"""

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as models
from scipy import special
from sklearn.impute import IterativeImputer

import sidefill
from benchmarks.common import report_table

_ROW_COUNT, _IMPUTATION_COUNT, _SEED_COUNT = 300, 20, 200
# For each quantity, its analysis, its name there, and its true value.
_QUANTITIES = {
    "slope": ("response ~ x + w + group", "x", 0.5),
    "category's effect": ("response ~ x + w + group", "group[T.c]", 0.8),
    "logistic coefficient": ("event ~ x + w", "x", 0.8),
    "interaction": ("curvilinear ~ x * w + I(x**2)", "x:w", 0.4),
    "squared term": ("curvilinear ~ x * w + I(x**2)", "I(x ** 2)", 0.3),
}


def simulate_frame(rng: np.random.Generator, auxiliary_count: int) -> pd.DataFrame:
    """The auxiliary columns are correlated with each other, and no analysis uses them."""
    w, group = rng.normal(size=_ROW_COUNT), rng.integers(3, size=_ROW_COUNT)
    x = 0.5 * w + 0.4 * group + rng.normal(size=_ROW_COUNT)
    frame = pd.DataFrame({"x": x, "w": w, "group": np.array(list("abc"))[group]})
    frame["response"] = (
        0.5 * x + 0.3 * w + np.array([0, -0.4, 0.8])[group] + rng.normal(size=_ROW_COUNT)
    )
    frame["event"] = 1.0 * (rng.random(_ROW_COUNT) < special.expit(0.8 * x - 0.5 * w - 0.3))
    frame["curvilinear"] = 0.5 * x + 0.4 * x * w + 0.3 * x**2 + rng.normal(size=_ROW_COUNT)
    for name, cause in (("x", frame["response"]), ("group", w), ("event", -w), ("curvilinear", w)):
        is_missing = rng.random(_ROW_COUNT) < special.expit(0.8 * (cause - cause.mean()) - 1.3)
        frame[name] = frame[name].mask(is_missing)
    auxiliary = rng.normal(size=(_ROW_COUNT, 3)) @ rng.normal(size=(3, auxiliary_count))
    auxiliary += rng.normal(size=auxiliary.shape)
    return frame.join(pd.DataFrame(auxiliary).add_prefix("other")).set_axis(
        [f"r{row}" for row in range(_ROW_COUNT)]
    )


def impute_with_chained_equations(frame: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
    """Encode `group` as indicators, and decode it as the largest imputed one."""
    indicators = pd.get_dummies(frame["group"], dtype=float).mask(frame["group"].isna())
    numeric, frames = frame.drop(columns="group").join(indicators[["b", "c"]]), []
    for index in range(_IMPUTATION_COUNT):
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=5, random_state=seed * _IMPUTATION_COUNT + index
        )
        imputed = pd.DataFrame(imputer.fit_transform(numeric), numeric.index, numeric.columns)
        group = imputed[["b", "c"]].assign(a=1 - imputed["b"] - imputed["c"]).idxmax(axis=1)
        frames.append(imputed.assign(group=group, event=1.0 * (imputed["event"] > 0.5)))
    return frames


def score_simulation(seed: int) -> list[dict[str, Any]]:
    auxiliary_count = 10 * (seed % 2)
    frame, records = simulate_frame(np.random.default_rng(seed), auxiliary_count), []
    with warnings.catch_warnings(action="ignore"):
        imputations = (
            sidefill.impute(frame, count=_IMPUTATION_COUNT, seed=seed),
            impute_with_chained_equations(frame, seed),
        )
    for method, tables in zip(("sidefill", "chained equations"), imputations, strict=True):
        pooled = {}
        for formula in {formula for formula, _, _ in _QUANTITIES.values()}:
            model = models.logit if formula.startswith("event") else models.ols
            pooled[formula] = sidefill.pool([model(formula, table).fit(disp=0) for table in tables])
        for quantity, (formula, name, truth) in _QUANTITIES.items():
            row = pooled[formula].loc[name]
            scores = {
                "bias": row["estimate"] - truth,
                "covered": row["lower"] < truth < row["upper"],
            }
            records.append(
                {"quantity": quantity, "method": method, "columns": frame.shape[1]} | scores
            )
    return records


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(2) as pool:
        runs = pd.DataFrame(
            [
                record
                for records in pool.map(score_simulation, range(_SEED_COUNT))
                for record in records
            ]
        )
    for name, keys in {"pooling": [], "pooling-by-width": ["columns"]}.items():
        report_table(
            runs.groupby(["quantity", "method", *keys]).mean().reset_index(), arguments.out, name
        )
