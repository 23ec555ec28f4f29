"""Default fits of simulated tables, by missingness mechanism, family and shape."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

import sidefill
from benchmarks.common import report_table
from benchmarks.regression.support.environments import select_names
from sidefill.core.arrays import Array

NOISE_SD, SEED_COUNT = 0.7, 10
SHAPES = {"tall": (120, 9), "square": (48, 24), "wide": (24, 48)}
FAMILIES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda z: 10 + z,
    "positive": lambda z: np.exp(z / 2),
    "binary": lambda z: 1.0 * (z > 0),
    "ordinal": lambda z: (3 + z).round().clip(1, 5),
    "count": lambda z: np.floor(np.exp(1 + z / 2)),
}


def mask_at_random(rng: Generator, y: Array) -> Array:
    return rng.random(y.shape) < 0.3


def mask_blocks(rng: Generator, y: Array) -> Array:
    """Three groups of rows in four each lack a different third of the columns."""
    n, q = y.shape
    return (rng.permutation(n) % 4)[:, None] == np.arange(q) * 3 // q


def mask_whole_rows(rng: Generator, y: Array) -> Array:
    return np.broadcast_to((rng.permutation(len(y)) < len(y) / 5)[:, None], y.shape)


def mask_dropout(rng: Generator, y: Array) -> Array:
    """A row may drop out after any column, with higher probability after a low value."""
    n, q = y.shape
    scores = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-9)
    drops_out = rng.random((n, q)) < special.expit(-1.5 * scores - 0.5) * 2 / q
    return np.cumsum(drops_out, axis=1) - drops_out > 0


def mask_staged_selection(rng: Generator, y: Array) -> Array:
    """In three stages, the half of the rows with the higher running means continue."""
    (n, q), is_missing = y.shape, np.zeros(y.shape, bool)
    retained = np.arange(n)
    for stage in (q // 3, 2 * q // 3):
        means = y[retained, :stage].mean(axis=1) + 1e-9 * rng.random(len(retained))
        retained, dropped = np.array_split(retained[np.argsort(-means)], 2)
        is_missing[dropped, stage:] = True
    return is_missing


def mask_yearly_selection(rng: Generator, y: Array) -> Array:
    """New rows enter in each of three years, and the better half stay for the next."""
    (n, q), is_missing = y.shape, np.ones(y.shape, bool)
    entry, tested = rng.permutation(n) % 3, np.zeros(0, int)
    for year, columns in enumerate(np.array_split(np.arange(q), 3)):
        tested = np.append(tested, np.flatnonzero(entry == year))
        is_missing[np.ix_(tested, columns)] = False
        means = y[np.ix_(tested, columns)].mean(axis=1) + 1e-9 * rng.random(len(tested))
        tested = tested[np.argsort(-means)[: len(tested) // 2]]
    return is_missing


def mask_by_value(rng: Generator, y: Array) -> Array:
    """About the lowest quarter of the values are missing, by a noisy threshold."""
    scores = special.ndtri((np.argsort(np.argsort(y, None)) + 0.5) / y.size).reshape(y.shape)
    tied = pd.Series(scores.ravel()).groupby(y.ravel()).transform("mean").to_numpy()
    return tied.reshape(y.shape) + rng.normal(0, 0.3, y.shape) < -0.7


# The keys seed the simulations.
MECHANISMS = {
    "at random": mask_at_random,
    "blocks": mask_blocks,
    "whole rows": mask_whole_rows,
    "dropout": mask_dropout,
    "selection": mask_staged_selection,
    "yearly selection": mask_yearly_selection,
    "by value": mask_by_value,
}


class Table(NamedTuple):
    y: Array
    x: Array | None
    full: Array
    row_means: Array  # of Y's expected values


def simulate_table(mechanism: str, family: str, shape: str, seed: int) -> Table:
    """Simulate main effects and two factors. Only the mechanism `whole rows` has a covariate."""
    rng, (n, q) = (
        np.random.default_rng([seed, *f"{mechanism}{family}{shape}".encode()]),
        SHAPES[shape],
    )
    x = rng.normal(size=(n, 1))
    signal = 0.6 * x + rng.normal(0, 0.5, (n, 1)) + rng.normal(0, 0.4, q)
    signal += rng.normal(size=(n, 2)) @ rng.normal(0, 0.25, (2, q))
    full = FAMILIES[family](signal + rng.normal(0, NOISE_SD, (n, q)))
    normals = special.ndtri((np.arange(200) + 0.5) / 200)
    means = FAMILIES[family](signal[..., None] + NOISE_SD * normals).mean(axis=(1, 2))
    y = np.where(MECHANISMS[mechanism](rng, full), np.nan, full)
    return Table(y, x if mechanism == "whole rows" else None, full, means)


def score_simulation(
    mechanism: str, family: str, shape: str, seed: int, **options: Any
) -> dict[str, Any]:
    table = simulate_table(mechanism, family, shape, seed)
    with warnings.catch_warnings(action="ignore"):
        result = sidefill.fit(table.y, table.x, seed=seed, **options)
    completed, is_missing = result.completed(), np.isnan(table.y)
    ranking = result.ranking(weights=1).sort_index()
    is_covered = (completed.lower.to_numpy() <= table.full) & (
        table.full <= completed.upper.to_numpy()
    )
    return {
        "mechanism": mechanism + "".join(f", {name}={value}" for name, value in options.items()),
        "family": family,
        "shape": shape,
        "good": result.verdict.trust == "good",
        "cell_coverage": is_covered[is_missing].mean(),
        "mean_coverage": (
            (ranking.lower <= table.row_means) & (table.row_means <= ranking.upper)
        ).mean(),
        "bias": (completed.mean.to_numpy() - table.full)[is_missing].mean() / table.full.std(),
        "pattern": result.summary().pattern,
        "reason": "".join(result.verdict.reasons[:1])[:60],
    }


def _score_case(case: tuple[Any, ...]) -> dict[str, Any]:
    return score_simulation(*case[1:], **case[0])


def summarize_runs(runs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Coverage is over the fits whose verdict is `good`."""
    covered = runs[runs.good].groupby(by, sort=False)[["cell_coverage", "mean_coverage"]].mean()
    fractions = runs.groupby(by, sort=False).agg(fits=("good", "size"), good=("good", "mean"))
    return fractions.join(covered).join(runs.groupby(by).bias.mean()).reset_index()


def run(arguments: Namespace) -> None:
    cases = [
        ({}, *case)
        for case in product(
            select_names(MECHANISMS, arguments.only), FAMILIES, SHAPES, range(SEED_COUNT)
        )
    ]
    cases += [({"gaps": "low"}, *case[1:]) for case in cases if case[1] == "by value"]
    with ProcessPoolExecutor(2) as pool:
        runs = pd.DataFrame(pool.map(_score_case, cases, chunksize=2))
    report_table(
        summarize_runs(runs, ["mechanism", "family"]), arguments.out, "missingness-by-family"
    )
    report_table(
        summarize_runs(runs, ["mechanism", "shape"]), arguments.out, "missingness-by-shape"
    )
    report_table(summarize_runs(runs, ["mechanism"]), arguments.out, "missingness")
    runs.to_csv(arguments.out / "missingness-runs.csv", index=False)
