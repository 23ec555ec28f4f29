"""CPU time against SMURFF's, on one core.

For effective draws, both models are Gaussian and linear in the covariates, with the same rank and
sweep count. A whole default fit is then compared with one SMURFF run of 1,000 sweeps at that rank.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import arviz
import numpy as np
import pandas as pd

from benchmarks.common import (
    compute_geometric_mean,
    measure_cpu_seconds,
    pin_to_one_core,
    report_table,
)
from benchmarks.peers import BURN_IN, SAMPLE_COUNT, create_smurff_session, standardize_covariates
from benchmarks.real_sets import (
    build_holdout_mask,
    fit_observations,
    load_dataset,
    select_datasets,
)
from sidefill.core.arrays import Array
from sidefill.core.data import Observations, Problem
from sidefill.ingest.dataset import Dataset

DATASETS = ("george_wheat", "yeast_cell_cycle", "pm10_germany")
RANK, CHAIN_COUNT, WARMUP, DRAW_COUNT, CELL_COUNT = 16, 2, 200, 2000, 300
MAX_SMURFF_SECONDS = 3  # of sweeps, after which the time of the rest is extrapolated
MATCHED_OPTIONS: dict[str, Any] = {
    "family": "gaussian",
    "column_scales": "shared",
    "covariates": "linear",
    "rank": RANK,
}


def sample_sidefill(
    dataset: Dataset, training: Observations, test: Observations
) -> tuple[Array, float]:
    """Time the whole fit, including outlier screening and diagnostics."""
    sweeps = {"chains": CHAIN_COUNT, "warmup": WARMUP, "draws": DRAW_COUNT}
    fit, seconds = measure_cpu_seconds(
        lambda: fit_observations(dataset, training, seed=0, **MATCHED_OPTIONS, **sweeps)
    )
    draws = np.empty((len(test), fit.predictive.draw_count))
    for indices, cells in fit.predictive.iterate_observations(test):
        draws[indices] = cells.draws
    return draws.reshape(len(test), CHAIN_COUNT, -1), seconds


def standardize_problem(dataset: Dataset, training: Observations) -> Problem:
    values = (training.values - training.values.mean()) / training.values.std()
    observations = Observations(training.rows, training.columns, values, training.shape)
    return Problem(
        observations,
        standardize_covariates(dataset.problem.x),
        standardize_covariates(dataset.problem.z),
    )


def sample_smurff(
    dataset: Dataset, training: Observations, test: Observations
) -> tuple[Array, float]:
    """Time only the sampling steps."""
    problem = standardize_problem(dataset, training)
    draws, seconds = np.empty((len(test), CHAIN_COUNT, DRAW_COUNT)), 0.0
    for chain in range(CHAIN_COUNT):
        session = create_smurff_session(problem, test, RANK, WARMUP, DRAW_COUNT, seed=chain + 1)
        for sweep in range(-WARMUP, DRAW_COUNT):
            seconds += measure_cpu_seconds(session.step)[1]
            if sweep >= 0:
                draws[:, chain, sweep] = [
                    cell.pred_1sample for cell in session.getTestPredictions()
                ]
    return draws, seconds


def compare_samplers(directory: Path) -> dict[str, Any]:
    dataset = load_dataset(directory)
    observations, is_held_out = (
        dataset.problem.observations,
        build_holdout_mask(directory, dataset, "holdout", 0),
    )
    monitored = np.sort(
        np.random.default_rng(0).permutation(np.flatnonzero(is_held_out))[:CELL_COUNT]
    )
    row: dict[str, Any] = {"data": directory.name}
    for name, sampler in {"sidefill": sample_sidefill, "smurff": sample_smurff}.items():
        draws, seconds = sampler(
            dataset, observations.select_subset(~is_held_out), observations.select_subset(monitored)
        )
        ess = np.quantile([float(arviz.ess(cell)) for cell in draws], 0.05)
        row |= {f"{name}_ess": ess, f"{name}_s": seconds}
    return row


def measure_smurff_seconds(dataset: Dataset) -> float:
    """SMURFF predicts one cell, so that its time is that of sampling. Its sweeps cost the same."""
    observations = dataset.problem.observations
    problem, cell = (
        standardize_problem(dataset, observations),
        observations.select_subset(np.arange(1)),
    )
    session, setup_seconds = measure_cpu_seconds(
        lambda: create_smurff_session(problem, cell, RANK, BURN_IN, SAMPLE_COUNT)
    )
    seconds, sweep_count = 0.0, 0
    while sweep_count < BURN_IN + SAMPLE_COUNT and seconds < MAX_SMURFF_SECONDS:
        seconds += measure_cpu_seconds(session.step)[1]
        sweep_count += 1
    return setup_seconds + seconds * (BURN_IN + SAMPLE_COUNT) / sweep_count


def compare_default_fit(directory: Path) -> dict[str, Any]:
    dataset = load_dataset(directory)
    observations = dataset.problem.observations
    fit, seconds = measure_cpu_seconds(lambda: fit_observations(dataset, observations, seed=0))
    row = {
        "data": directory.name,
        "converged": fit.facts.diagnostics.converged,
        "sidefill_s": seconds,
        "smurff_s": measure_smurff_seconds(dataset),
    }
    print(row, flush=True)
    return row


def run(arguments: Namespace) -> None:
    directories = select_datasets(arguments, "data", "hard")
    with pin_to_one_core():
        samplers = [compare_samplers(path) for path in directories if path.name in DATASETS]
        fits = pd.DataFrame(map(compare_default_fit, directories))
    if samplers:
        formula = "ratio = sidefill_ess / sidefill_s / (smurff_ess / smurff_s)"
        report_table(pd.DataFrame(samplers).eval(formula), arguments.out, "latent-speed")
    fits["ratio"] = fits["smurff_s"] / fits["sidefill_s"]
    report_table(fits, arguments.out, "default-speed")
    mean_ratio, slower_count = compute_geometric_mean(fits["ratio"]), (fits["ratio"] < 1).sum()
    print(f"By geometric mean: {mean_ratio:.2f}. Slower on {slower_count} of {len(fits)}.")
