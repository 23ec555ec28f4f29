"""Small simulated tables that together reach every model, sampler, family and term."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


@dataclass(frozen=True)
class Table:
    y: pd.DataFrame
    x: pd.DataFrame | sparse.csr_array | None = None
    z: pd.DataFrame | None = None
    reading: Mapping[str, Any] | None = None
    queries: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Further queries, as {"method" or "method:label": keyword arguments}."""


def simulate_matrix(
    rng: np.random.Generator, shape=(30, 8), missing_fraction=0.2
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return Y, X and Z, where Y has covariate effects, a latent factor and noise."""
    row_ids = [f"g{index}" for index in range(shape[0])]
    column_ids = [f"e{index}" for index in range(shape[1])]
    x = pd.DataFrame(rng.normal(size=(shape[0], 2)), row_ids, ["height", "depth"])
    z = pd.DataFrame(rng.normal(size=(shape[1], 1)), column_ids, ["rain"])
    values = np.outer(x.height, 1 + 0.6 * z.rain) + rng.normal(0, 0.4, shape)
    values += np.outer(rng.normal(size=shape[0]), rng.normal(0.5, 0.4, shape[1]))
    return mask_cells(rng, pd.DataFrame(values, row_ids, column_ids), missing_fraction), x, z


def mask_cells(rng: np.random.Generator, frame: pd.DataFrame, fraction: float) -> pd.DataFrame:
    return frame.mask(rng.random(frame.shape) < fraction)


def simulate_gaussian(rng):
    queries = {
        "predict:new_column": {
            "rows": ["g0", "g1"],
            "columns": ["new", "new"],
            "new_columns": {"new": {"rain": 0.3}},
        },
        "ranking:weights": {"weights": {"e0": 2, "e1": -1}, "order": "lowest"},
    }
    return Table(*simulate_matrix(rng), queries=queries)


def simulate_complete(rng):
    return Table(*simulate_matrix(rng, missing_fraction=0))


def simulate_bilinear(rng):
    """The covariates explain the whole signal, so `auto` selects the bilinear model."""
    y, x, z = simulate_matrix(rng, (20, 6))
    return Table(0 * y + np.outer(x.height, 1 + z.rain) + rng.normal(0, 0.4, y.shape), x, z)


def simulate_wide(rng):
    return Table(simulate_matrix(rng, (12, 60), 0.4)[0])


def simulate_outliers(rng):
    y, x, _ = simulate_matrix(rng)
    y.iloc[3, 2], y.iloc[11, 5] = 40.0, -35.0
    return Table(y, x)


def simulate_nonlinear(rng):
    y, x, z = simulate_matrix(rng, (36, 10))
    x["group"] = rng.choice(["a", "b", "c"], len(x))
    y += 2 * np.add.outer(np.sin(2.5 * x.depth.to_numpy()), np.cos(2 * z.rain.to_numpy()))
    y += np.outer(x.group == "a", 1 + z.rain)
    return Table(y, mask_cells(rng, x, 0.08), z)


def simulate_similarity(rng):
    y, x, _ = simulate_matrix(rng)
    features = np.column_stack([x, rng.normal(0, 0.2, (len(x), 40))])
    return Table(y, pd.DataFrame(features @ features.T, x.index, x.index))


def simulate_sparse_covariates(rng):
    """X stays sparse only above 10 million cells."""
    y = simulate_matrix(rng, (1001, 3))[0]
    entries = sparse.random_array((len(y), 12), density=0.3, rng=rng)
    x = sparse.hstack([entries, sparse.csr_array((len(y), 10_000))], format="csr")
    return Table(y, x)


def simulate_ratings(rng):
    y, x, _ = simulate_matrix(rng, (40, 10), 0)
    is_rated = rng.random(y.shape) < 0.55 + 0.3 * np.tanh(y)
    return Table((y + 3).round().clip(1, 5).where(is_rated), x)


def simulate_binary(rng):
    y, x, z = simulate_matrix(rng)
    return Table((y > 0).astype(float).where(y.notna()), x, z)


def simulate_positive(rng):
    y, x, z = simulate_matrix(rng)
    return Table(np.exp(0.7 * y), x, z)


def simulate_counts(rng):
    y, x, z = simulate_matrix(rng)
    x["effort"] = rng.uniform(1, 4, len(x))
    rates = np.exp(0.6 * y.fillna(0) + 0.5).mul(x.effort, axis=0)
    counts = pd.DataFrame(rng.poisson(rates), y.index, y.columns).where(y.notna())
    return Table(counts, x, z, reading={"exposure": "effort"})


def simulate_censored(rng):
    y, x, z = simulate_matrix(rng)
    text = y.round(3).astype(object).mask(y < -1, "<-1").mask(y > 2, ">2")
    return Table(text, x, z)


def simulate_clipped(rng):
    y, x, z = simulate_matrix(rng)
    return Table(y.clip(-1, 2), x, z)


def simulate_missing_low_values(rng):
    y, x, _ = simulate_matrix(rng, (40, 8), 0)
    return Table(y.mask(y + rng.normal(0, 0.3, y.shape) < -0.7), x)


def simulate_sums(rng):
    parts = np.exp(0.4 * simulate_matrix(rng, (40, 4), 0)[0])
    return Table(mask_cells(rng, 100 * parts.div(parts.sum(axis=1), axis=0), 0.15))


def simulate_time_series(rng):
    y = simulate_matrix(rng, (12, 16))[0] + 2 * np.sin(np.arange(16) / 2)
    return Table(y.set_axis(pd.date_range("2020-01-01", periods=16).strftime("%F"), axis=1))


def simulate_frame(rng, row_count=70):
    """Two clusters, with a column of each family."""
    cluster = rng.integers(2, size=row_count)
    factor = rng.normal(size=row_count)
    signal = (2 * cluster - 1) * (1.5 + np.outer([1, -1, 1, 1], factor))
    signal += rng.normal(0, 0.3, signal.shape)
    columns = {
        "species": np.array(["tern", "auk", "skua"])[cluster + (factor > 0.8) * cluster],
        "bill": 30 + 4 * signal[0],
        "mass": 100 * np.exp(0.4 * signal[1]),
        "eggs": rng.poisson(np.exp(1.5 + 0.4 * signal[2])),
        "sick": (signal[3] > 0.5).astype(float),
        "score": (3 + factor).round().clip(1, 5),
    }
    return Table(mask_cells(rng, pd.DataFrame(columns).rename(index="b{}".format), 0.12))


def simulate_small_frame(rng):
    return simulate_frame(rng, row_count=36)


def simulate_numeric_frame(rng):
    return Table(simulate_frame(rng, row_count=50).y[["bill", "mass", "eggs"]])


def simulate_weighted(rng):
    y, x, _ = simulate_matrix(rng, (20, 6))
    records = y.rename_axis("variety").reset_index().melt("variety", var_name="site").dropna()
    records = pd.concat([records, records.sample(frac=0.5, random_state=0)], ignore_index=True)
    records["weight"] = rng.uniform(0.5, 4, len(records))
    records["value"] += rng.normal(0, 0.3 / np.sqrt(records.weight))
    roles = {"variety": "row", "site": "column", "value": "value", "weight": "weight"}
    return Table(records, x, reading={"roles": roles})


def simulate_field_book(rng):
    variety_effects, records = rng.normal(size=12), []
    for site, year, replicate in product(["north", "south"], [2021, 2022], [0, 1]):
        block_effects = rng.normal(0, 0.5, 2)
        for plot, variety in enumerate(rng.permutation(12)):
            row, column = divmod(12 * replicate + plot, 4)
            stand, plot_effect = rng.normal(size=2)
            signal = variety_effects[variety] + block_effects[plot // 6] + np.sin(row)
            records.append(
                {"variety": f"v{variety}", "site": site, "year": year, "rep": replicate + 1}
                | {"block": plot // 6 + 1, "row": row + 1, "col": column + 1, "stand": stand}
                | {"yield": 8 + signal + 0.5 * (stand + plot_effect) + rng.normal(0, 0.2)}
                | {"oil": 40 - signal + 2 * plot_effect + rng.normal(0, 0.5)}
            )
    y = pd.DataFrame(records)
    y["yield"] = y["yield"].mask(rng.random(len(y)) < 0.1)
    roles = {"variety": "row", "site": "column", "year": "column", "rep": "group"}
    roles |= {"block": "group", "row": "position", "col": "position", "stand": "covariate"}
    cell = {"rows": ["v3"], "columns": ["north/2022/yield"]}
    queries = {
        "ranking:part": {"over": ["site=north", "trait=oil"]},
        "ranking:traits": {"weights": {"trait=yield": 2, "trait=oil": 1}},
        "predict:context": cell | {"context": {"rep": [1], "row": [2], "col": [3], "stand": [1]}},
        "predict:new_year": cell | {"columns": ["north/2023/yield"]},
    }
    roles |= {"yield": "value", "oil": "value"}
    return Table(y, reading={"roles": roles}, queries=queries)
