"""Simulated tables of every family, from 240 to 9 million cells, as arguments of `fit`."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

type FitArguments = dict[str, Any]


def draw_values(rng: Generator, shape: tuple[int, int], rank: int, noise_sd: float) -> np.ndarray:
    rows, columns = (rng.normal(size=(size, rank)) for size in shape)
    effects = rng.normal(0, 0.4, (shape[0], 1)) + rng.normal(0, 0.4, shape[1])
    return rows @ columns.T / rank**0.5 + effects + rng.normal(0, noise_sd, shape)


def observe_cells(rng: Generator, values: np.ndarray, fraction: float) -> FitArguments:
    return {"y": pd.DataFrame(np.where(rng.random(values.shape) < fraction, values, np.nan))}


def simulate_ratings(rng: Generator) -> FitArguments:
    return observe_cells(
        rng, np.round(3.4 + draw_values(rng, (6000, 1500), 5, 0.7)).clip(1, 5), 0.04
    )


def simulate_amounts(rng: Generator) -> FitArguments:
    return observe_cells(rng, np.exp(0.8 * draw_values(rng, (8000, 40), 4, 0.5)), 0.7)


def simulate_binary(rng: Generator) -> FitArguments:
    return observe_cells(rng, draw_values(rng, (1500, 300), 4, 0.8) > 0.3, 0.4)


def simulate_bilinear(rng: Generator) -> FitArguments:
    x, z = rng.normal(size=(2000, 100)), rng.normal(size=(200, 50))
    coefficients = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 50)) / 120
    y = observe_cells(rng, rng.normal(x @ coefficients @ z.T), 0.2)
    return y | {"x": pd.DataFrame(x), "z": pd.DataFrame(z), "model": "bilinear"}


def simulate_frame(rng: Generator) -> FitArguments:
    groups = rng.integers(3, size=20_000)
    values = draw_values(rng, (len(groups), 12), 3, 0.5) + rng.normal(0, 2, (3, 12))[groups]
    frame = pd.DataFrame(values[:, :7] * np.geomspace(1, 1000, 7)).add_prefix("measure")
    frame = frame.assign(
        income=np.exp(10 + values[:, 7] / 2),
        cost=np.exp(values[:, 8] / 2),
        visits=rng.poisson(np.exp(0.4 * values[:, 9])),
        grade=np.round(3 + values[:, 10] / 2).clip(1, 5),
        hand=np.where(values[:, 11] > 0, "left", "right"),
        region=np.array(["north", "south", "east"])[groups],
    )
    return {"y": frame.mask(rng.random(frame.shape) < 0.15)}


def simulate_counts(rng: Generator) -> FitArguments:
    return observe_cells(
        rng, rng.poisson(np.exp(1 + 0.8 * draw_values(rng, (600, 200), 3, 0))), 0.15
    )


def simulate_precise_amounts(rng: Generator) -> FitArguments:
    """Most of a missing cell's variance is the signal's, so its quantiles need sorted draws."""
    return observe_cells(rng, np.exp(0.6 * draw_values(rng, (600, 150), 5, 0.15)), 0.1)


def simulate_gaussian(rng: Generator) -> FitArguments:
    return observe_cells(rng, draw_values(rng, (1000, 300), 6, 0.3), 0.08)


def simulate_censored(rng: Generator) -> FitArguments:
    y = observe_cells(rng, draw_values(rng, (800, 60), 3, 0.5).clip(-0.7), 0.6)
    return y | {"censoring": {"below": -0.7}}


def simulate_field_book(rng: Generator) -> FitArguments:
    """Each of 48 trials has 90 of the 300 varieties in two blocks, and a plot covariate."""
    variety_effects = rng.normal(size=(300, 1)) + rng.normal(0, 0.5, (300, 12))
    plots = []
    for site, year in product(range(12), range(2020, 2024)):
        varieties = rng.choice(300, 90, replace=False)
        means = rng.normal(rng.normal(10, 2) + variety_effects[varieties, site], 0.4)
        for block in ("R1", "R2"):
            stand = rng.normal(50, 5, len(varieties))
            values = rng.normal(means + rng.normal(0, 0.4) + stand / 20, 0.6)
            labels = {"variety": [f"G{index}" for index in varieties], "site": f"S{site}"}
            fields = {"year": year, "rep": block, "stand": stand, "yield": values}
            plots.append(pd.DataFrame(labels | fields))
    return {"y": pd.concat(plots, ignore_index=True), "reading": {"roles": {"stand": "covariate"}}}


def simulate_small_amounts(rng: Generator) -> FitArguments:
    return observe_cells(rng, np.exp(0.6 * draw_values(rng, (100, 20), 2, 0.4)), 0.6)


def simulate_small_gaussian(rng: Generator) -> FitArguments:
    return observe_cells(rng, draw_values(rng, (30, 8), 2, 0.4), 0.7)


TABLES: dict[str, Callable[[Generator], FitArguments]] = {
    "ratings": simulate_ratings,
    "amounts": simulate_amounts,
    "binary": simulate_binary,
    "bilinear": simulate_bilinear,
    "frame": simulate_frame,
    "counts": simulate_counts,
    "precise_amounts": simulate_precise_amounts,
    "gaussian": simulate_gaussian,
    "censored": simulate_censored,
    "field_book": simulate_field_book,
    "small_amounts": simulate_small_amounts,
    "small_gaussian": simulate_small_gaussian,
}
