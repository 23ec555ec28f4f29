"""Field books with default options: against lme4, in simulated trials, and one year ahead.

The comparison with lme4 requires `Rscript` on the PATH.
"""

import io
import shutil
import subprocess
import tempfile
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import sidefill
from benchmarks.common import measure_cpu_seconds, pin_to_one_core, report_table
from benchmarks.trial_designs import DESIGNS, simulate_trial

SEED_COUNT, _TIMED_SEEDS = 20, range(1, 6)
# Each book's environment, the context of its plots, and lme4's additional terms.
BOOKS = {
    "soy": (["loc", "year"], ["rep"], "loc year gen:loc gen:year env:rep"),
    "oats": (["loc", "year"], ["block"], "loc year gen:loc gen:year env:block"),
    "corn_lattice": (
        ["county"],
        ["rep", "block", "row", "col"],
        "env:rep env:rep:block env:row env:col",
    ),
}
_LME4 = """
suppressMessages(library(lme4))
book <- read.csv(commandArgs(TRUE)[1], colClasses = "factor")
book$yield <- as.numeric(as.character(book$yield))
is_held_out <- book$held_out == "1"
fit <- lmer(as.formula(commandArgs(TRUE)[2]), book[!is_held_out, ])
cat(predict(fit, book[is_held_out, ], allow.new.levels = TRUE), sep = "\n")
"""


def fit_book(book: pd.DataFrame, seed: int = 1) -> sidefill.Result:
    with warnings.catch_warnings(action="ignore"):
        return sidefill.fit(book, seed=seed)


def join_columns(book: pd.DataFrame, names: list[str]) -> pd.Series[str]:
    return book[names].astype(str).agg("/".join, axis=1)


def get_yield_columns(result: sidefill.Result, environments: pd.Series[str]) -> pd.Series[str]:
    has_traits = str(result.fitted(rows=slice(1)).mean.columns[0]).count("/") > environments.iloc[
        0
    ].count("/")
    return environments + "/yield" if has_traits else environments


def compute_rmse(predicted: Any, observed: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(observed)) ** 2)))


def predict_with_lme4(book: pd.DataFrame, terms: str) -> Any:
    if not shutil.which("Rscript"):
        return np.nan
    formula = "yield ~ " + " + ".join(
        f"(1 | {term})" for term in f"gen env gen:env {terms}".split()
    )
    with tempfile.TemporaryDirectory() as directory:
        book.to_csv(table := Path(directory, "book.csv"), index=False)
        (script := Path(directory, "fit.R")).write_text(_LME4)
        process = subprocess.run(
            ["Rscript", script, table, formula], capture_output=True, text=True, check=True
        )
    return np.loadtxt(io.StringIO(process.stdout))


def score_held_out_plots(directory: Path, name: str, split_kind: str) -> dict[str, Any]:
    (environment, context, terms), book = BOOKS[name], pd.read_csv(directory / name / "y.csv")
    is_held_out = pd.read_csv(directory / name / "holdout.csv")[split_kind] == 1
    book = book[book["yield"].notna()]
    training, test = book[~is_held_out[book.index]], book[is_held_out[book.index]]
    results, seconds = measure_cpu_seconds(
        lambda: [fit_book(training, seed) for seed in _TIMED_SEEDS]
    )
    with mock.patch("sidefill.core.preprocessing.model_data.build_terms", return_value=()):
        baseline_seconds = measure_cpu_seconds(
            lambda: [fit_book(training, seed) for seed in _TIMED_SEEDS]
        )[1]
    result = results[0]
    columns, y = (
        get_yield_columns(result, join_columns(test, environment)),
        test["yield"].to_numpy(),
    )
    predictions = result.predict(test["gen"], columns, context=test[context], interval="predictive")
    lme4_predictions = predict_with_lme4(
        book.assign(env=join_columns(book, environment), held_out=is_held_out.astype(int)), terms
    )
    return {
        "data": name,
        "held_out": split_kind,
        "sidefill": compute_rmse(predictions["mean"], y),
        "lme4": compute_rmse(lme4_predictions, y),
        "covered": ((predictions.lower < y) & (y < predictions.upper)).mean(),
        "trust": result.verdict.trust,
        "time_ratio_to_no_terms": seconds / baseline_seconds,
    }


def score_simulation(case: tuple[str, int]) -> dict[str, Any]:
    book, truth = simulate_trial(np.random.default_rng(case[1]), case[0])
    result = fit_book(book, case[1])
    ranking = result.ranking().loc[truth.index]
    return {
        "design": case[0],
        "covered": ((ranking.lower < truth) & (truth < ranking.upper)).mean(),
        "rmse": compute_rmse(ranking["mean"], truth),
        "raw_means_rmse": compute_rmse(book.groupby("variety")["yield"].mean()[truth.index], truth),
        "good": result.verdict.trust == "good",
    }


def score_next_year(case: tuple[Path, str, int]) -> list[dict[str, Any]]:
    """Compare each variety with each of the most widely grown, at the sites that they share."""
    directory, name, year = case
    book = pd.read_csv(directory / name / "y.csv").dropna(subset="yield")
    training, test = book[book["year"] < year], book[book["year"] == year]
    result, replicate = fit_book(training), "rep" if "rep" in book else "block"
    test = test.assign(
        level=test["yield"] - test.groupby(["loc", replicate])["yield"].transform("mean")
    )
    cells = test.groupby(["gen", "loc"])["level"]
    errors = (cells.var().groupby("loc").mean() / cells.size()).unstack()  # in the test year
    means = cells.mean().unstack()
    means = means.loc[means.index.isin(training["gen"]), means.columns.isin(training["loc"])]
    records = []
    for check in means.count(axis=1).nlargest(8).index:
        differences = (means - means.loc[check]).drop(check)
        for is_shared, candidates in differences.groupby(differences.notna().apply(tuple, axis=1)):
            if not len(sites := differences.columns[list(is_shared)]):
                continue
            weights = {f"loc={site}": 1.0 for site in sites}
            ranking = result.ranking(weights=weights, against=check, future=True).loc[
                candidates.index
            ]
            error_variance = (errors.loc[candidates.index, sites] + errors.loc[check, sites]).mean(
                axis=1
            ) / len(sites)
            half_width = np.hypot(
                (ranking.difference_upper - ranking.difference_lower) / 2,
                1.96 * error_variance**0.5,
            )
            is_covered = (candidates[sites].mean(axis=1) - ranking.difference).abs() < half_width
            records += [{"data": name, "year": year, "covered": covered} for covered in is_covered]
    return records


def score_multiple_traits(case: tuple[Path, int]) -> dict[str, Any]:
    book = pd.read_csv(case[0] / "barley_traits" / "y.csv")
    is_held_out = (np.random.default_rng(case[1]).random(len(book)) < 0.2) & book["yield"].notna()
    training, test = book.assign(**{"yield": book["yield"].mask(is_held_out)}), book[is_held_out]
    scores = {"split": case[1] * 1.0}
    for name, table in (
        ("all_traits", training),
        ("yield_only", training[["gen", "env", "yield"]]),
    ):
        result = fit_book(table)
        predictions = result.predict(test["gen"], get_yield_columns(result, test["env"]))
        scores[name] = compute_rmse(predictions["mean"], test["yield"])
    return scores


def run(arguments: Namespace) -> None:
    directory = arguments.data / "trials"
    with ProcessPoolExecutor(2) as pool:
        runs = pd.DataFrame(pool.map(score_simulation, product(DESIGNS, range(SEED_COUNT))))
        report_table(
            runs.groupby("design").mean().reset_index(), arguments.out, "field-books-simulated"
        )
        cases = [
            (directory, name, year)
            for name in ("oats", "maize_texas")
            for year in sorted(set(pd.read_csv(directory / name / "y.csv")["year"]))[1:][-3:]
        ]
        pairs = pd.DataFrame(
            [item for records in pool.map(score_next_year, cases) for item in records]
        )
        coverage = pairs.groupby(["data", "year"])["covered"].agg(["size", "mean"])
        report_table(coverage.reset_index(), arguments.out, "field-books-future")
        splits = pd.DataFrame(pool.map(score_multiple_traits, product([directory], range(3))))
        report_table(splits, arguments.out, "field-books-traits")
    with pin_to_one_core():
        rows = [
            score_held_out_plots(directory, *item) for item in product(BOOKS, ("plots", "cells"))
        ]
    report_table(pd.DataFrame(rows), arguments.out, "field-books")
