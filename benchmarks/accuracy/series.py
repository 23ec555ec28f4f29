"""A matrix of sensors by time, with no option given, beside the best published errors."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sidefill
from benchmarks.common import measure_cpu_seconds, report_table
from benchmarks.regression.support.environments import select_names

PUBLISHED_RMSES = {"cells": 24.97, "days": 37.86, "hours": 28.64}
"""The lowest in the notebooks of the repository xinychen/transdim, by what is held out."""


def score_holdout(directory: Path, holdout: str) -> dict[str, Any]:
    y = pd.read_csv(directory / "y.csv", index_col=0)
    is_held_out = np.loadtxt(directory / f"holdout_{holdout}.csv", delimiter=",") == 1
    with warnings.catch_warnings(action="ignore"):
        result, seconds = measure_cpu_seconds(lambda: sidefill.fit(y.mask(is_held_out), seed=1))
    completed, is_scored = result.completed(), is_held_out & y.notna().to_numpy()
    frames = y, completed.mean, completed.lower, completed.upper
    truth, mean, lower, upper = (frame.to_numpy()[is_scored] for frame in frames)
    rmse = np.sqrt(np.mean((mean - truth) ** 2))
    return {
        "holdout": holdout,
        "rmse": rmse,
        "ratio_to_published": rmse / PUBLISHED_RMSES[holdout],
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "converged": result.summary().diagnostics.converged,
        "trust": result.verdict.trust,
        "cpu_seconds": seconds,
    }


def run(arguments: Namespace) -> None:
    directory = arguments.data / "series" / "metro"
    holdouts = select_names(PUBLISHED_RMSES, arguments.only)
    scores = [score_holdout(directory, holdout) for holdout in holdouts]
    report_table(pd.DataFrame(scores), arguments.out, "series")
