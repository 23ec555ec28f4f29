"""Simulated experiments with several error strata.

Of each compared factor, the last level is better by 2.8 true SEDs, and the others are equal.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

EFFECT_IN_SEDS = 2.8  # which gives a power of 80% if the variances are known
RESIDUAL_SD = 0.5


class ExperimentDesign(NamedTuple):
    levels: dict[str, list[str] | list[int]]  # of the fully crossed columns
    strata: dict[str, float]  # the sd of each crossing, written as in lme4
    fixed_formula: str
    degrees_of_freedom: dict[str, int]  # of each compared factor's error term
    unit_ids: dict[str, str] = {}  # columns whose labels are unique to a crossing

    @property
    def formula(self) -> str:
        return " + ".join([f"y ~ {self.fixed_formula}", *(f"(1|{name})" for name in self.strata)])

    def compute_sed(self, factor: str) -> float:
        sds = self.strata | {":".join(self.levels): RESIDUAL_SD}
        variances = [
            sd**2 / np.prod([len(self.levels[name]) for name in names if name != factor])
            for crossing, sd in sds.items()
            if factor in (names := crossing.split(":"))
        ]
        return float(np.sqrt(2 * sum(variances)))

    def simulate_table(self, rng: Generator, effect: float = EFFECT_IN_SEDS) -> pd.DataFrame:
        table = pd.DataFrame(product(*self.levels.values()), columns=list(self.levels))
        values = 20 + rng.normal(0, RESIDUAL_SD, len(table))
        for crossing, sd in self.strata.items():
            codes = table.groupby(crossing.split(":")).ngroup()
            values += rng.normal(0, sd, codes.max() + 1)[codes]
        for factor in self.degrees_of_freedom:
            values += effect * self.compute_sed(factor) * (table[factor] == self.levels[factor][-1])
        for name, crossing in self.unit_ids.items():
            table[name] = 101 + table.groupby(crossing.split(":")).ngroup()
        return table.assign(y=np.round(values, 3))


def _list_labels(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{index}" for index in range(1, count + 1)]


_BLOCKS, _DOSES = _list_labels("B", 4), [0, 40, 80, 120]

EXPERIMENT_DESIGNS = {
    "split plot": ExperimentDesign(
        {"block": _BLOCKS, "variety": _list_labels("V", 4), "nitrogen": _DOSES},
        {"block": 0.5, "block:variety": 0.6},
        "variety * nitrogen",
        {"variety": 9, "nitrogen": 36},
    ),
    "strip plot": ExperimentDesign(
        {"block": _BLOCKS, "variety": _list_labels("V", 5), "nitrogen": _DOSES},
        {"block": 0.5, "block:variety": 0.5, "block:nitrogen": 0.4},
        "variety * nitrogen",
        {"variety": 12, "nitrogen": 9},
    ),
    "split-split plot": ExperimentDesign(
        {
            "block": _BLOCKS[:3],
            "sowing": ["early", "mid", "late"],
            "nitrogen": _DOSES,
            "variety": _list_labels("V", 3),
        },
        {"block": 0.5, "block:sowing": 0.4, "block:sowing:nitrogen": 0.3},
        "sowing * nitrogen * variety",
        {"sowing": 4, "nitrogen": 18},
    ),
    "subsamples": ExperimentDesign(
        {"rep": [1, 2, 3], "variety": _list_labels("V", 6), "plant": [1, 2, 3, 4, 5]},
        {"rep": 0.3, "rep:variety": 0.5},
        "variety",
        {"variety": 10},
        {"plot": "rep:variety"},
    ),
    "perennial plots": ExperimentDesign(
        {"variety": _list_labels("V", 6), "block": _BLOCKS, "year": [2021, 2022, 2023, 2024]},
        {"year": 1.0, "block": 0.3, "block:year": 0.2, "block:variety": 0.5},
        "variety",
        {"variety": 15},
    ),
    "repeated measures": ExperimentDesign(
        {"subject": [*range(8)], "treatment": ["A", "B", "C"], "week": [2, 4, 6, 8]},
        {"subject:treatment": 0.7},
        "treatment * week",
        {"treatment": 21},
        {"subject": "subject:treatment"},
    ),
    "pens": ExperimentDesign(
        {"diet": ["A", "B", "C", "D"], "pen": [1, 2, 3, 4], "animal": [*range(6)]},
        {"diet:pen": 0.4},
        "diet",
        {"diet": 12},
        {"animal": "diet:pen:animal", "pen": "diet:pen"},
    ),
}
