"""False positives and power in designed experiments, with default options, against lme4.

lme4 is given the true model and each test's degrees of freedom. It needs `Rscript` on the PATH.
"""

import io
import subprocess
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import sidefill
from benchmarks.common import report_table
from benchmarks.experiment_designs import EXPERIMENT_DESIGNS
from benchmarks.regression.support.environments import select_names

SIMULATION_COUNT = 100
_LME4_SCRIPT = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
tables <- read.csv(file("stdin"), colClasses = c(y = "numeric"))
for (name in setdiff(names(tables), "y")) {
  tables[[name]] <- factor(tables[[name]], unique(tables[[name]]))
}
for (table in split(tables, tables$seed)) {
  fit <- suppressWarnings(suppressMessages(lmer(as.formula(arguments[1]), table)))
  design <- model.matrix(fit)
  for (name in arguments[-1]) {
    means <- rowsum(design, table[[name]]) / as.vector(table(table[[name]]))
    for (pair in combn(nrow(means), 2, simplify = FALSE)) {
      weights <- means[pair[1], ] - means[pair[2], ]
      score <- sum(weights * fixef(fit)) / sqrt(as.numeric(weights %*% vcov(fit) %*% weights))
      cat(name, pair[2] < nrow(means), score, "\n")
    }
  }
}
"""

type Interval = tuple[str, str, str, float, float]
"""A query, two levels, and the ends of the interval of their difference."""


def simulate_table(design: str, seed: int) -> pd.DataFrame:
    return EXPERIMENT_DESIGNS[design].simulate_table(np.random.default_rng(seed))


def iterate_intervals(
    result: sidefill.Result, table: pd.DataFrame, factor: str
) -> Iterator[Interval]:
    for pair in result.compare_means(factor).itertuples():
        yield "compare_means", pair.first, pair.second, pair.lower, pair.upper
    for effect in result.effects(limit=50).itertuples():
        name, _, levels = effect.Index.partition(": ")
        if name == factor and effect.kind == "difference" and "," not in levels:
            yield "effects", *levels.split(" − "), effect.lower, effect.upper
    levels, fitted = list(map(str, table[factor].unique())), result.fitted().mean
    side = "rows" if set(levels) == set(fitted.index.astype(str)) else "columns"
    if side == "columns" and set(levels) != set(fitted.columns.astype(str)):
        return  # The factor is not an axis of Y.
    for first, second in combinations(levels, 2):
        contrast = result.contrasts({side: [first]}, {side: [second]})
        yield "contrasts", first, second, contrast.lower, contrast.upper
    ranking = result.ranking(side, against=levels[0])
    for row in ranking.drop(levels[0], errors="ignore").itertuples():
        yield "ranking", levels[0], str(row.Index), row.difference_lower, row.difference_upper


def assess_simulation(name: str, seed: int) -> list[dict[str, Any]]:
    table, design = simulate_table(name, seed), EXPERIMENT_DESIGNS[name]
    with warnings.catch_warnings(action="ignore"):
        result = sidefill.fit(table.rename(columns={"y": "yield"}), seed=seed)
        return [
            {
                "design": name,
                "factor": factor,
                "query": query,
                "is_null": str(design.levels[factor][-1]) not in (first, second),
                "excludes_zero": lower > 0 or upper < 0,
            }
            for factor in design.degrees_of_freedom
            for query, first, second, lower, upper in iterate_intervals(result, table, factor)
        ]


def assess_lme4(name: str) -> pd.DataFrame:
    design = EXPERIMENT_DESIGNS[name]
    tables = [simulate_table(name, seed).assign(seed=seed) for seed in range(SIMULATION_COUNT)]
    command = ["Rscript", "-e", _LME4_SCRIPT, design.formula, *design.degrees_of_freedom]
    text = pd.concat(tables).to_csv(index=False)
    output = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    tests = pd.read_csv(io.StringIO(output), sep=r"\s+", names=["factor", "is_null", "score"])
    critical_values = stats.t.ppf(0.975, tests["factor"].map(design.degrees_of_freedom))
    excludes_zero = tests.pop("score").abs() > critical_values
    return tests.assign(design=name, query="lme4", excludes_zero=excludes_zero)


def summarize_rates(intervals: pd.DataFrame) -> pd.DataFrame:
    keys = ["design", "factor", "query", "is_null"]
    rates = intervals.groupby(keys)["excludes_zero"].mean().unstack()
    return rates.rename(columns={False: "power", True: "false_positives"}).reset_index()


def compare_with_references(data_directory: Path) -> pd.DataFrame:
    references = pd.read_csv(
        data_directory / "reference" / "designs.csv", dtype={"first": str, "second": str}
    )
    records = []
    for name, rows in references.groupby("dataset"):
        result = sidefill.fit(data_directory / "designs" / str(name) / "y.csv", seed=1)
        for row in rows.itertuples():
            pairs = result.compare_means(row.treatment).set_index(["first", "second"])
            pair = pairs.loc[row.first, row.second]
            error = (pair["difference"] - row.difference) / row.sed
            records.append((name, row.treatment, error, pair["sd"] / row.sed))
    return pd.DataFrame(records, columns=["data", "factor", "error_in_seds", "sd_over_sed"])


def run(arguments: Namespace) -> None:
    report_table(compare_with_references(arguments.data), arguments.out, "designs-real")
    tables = []
    with ProcessPoolExecutor(2) as pool:
        for name in select_names(EXPERIMENT_DESIGNS, arguments.only):
            seeds = range(SIMULATION_COUNT)
            runs = pool.map(assess_simulation, [name] * SIMULATION_COUNT, seeds)
            tables += [*map(pd.DataFrame, runs), assess_lme4(name)]
    report_table(summarize_rates(pd.concat(tables)), arguments.out, "designs-simulated")
