"""Wall time of fits: core count, `max_seconds`, checkpoints and the remaining-time estimate."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import pin_to_one_core, report_table
from benchmarks.real_sets import load_dataset, select_datasets
from sidefill.fitting.checkpoint import Checkpoint
from sidefill.fitting.clock import CheckpointPolicy
from sidefill.fitting.progress import ProgressReporter
from sidefill.fitting.run import fit_dataset
from sidefill.ingest.dataset import Dataset
from sidefill.schemas.options import FitOptions
from sidefill.storage.keys import get_checkpoint_key
from sidefill.storage.local import LocalStorage

MIN_SECONDS_FOR_SPEEDUP, MIN_SECONDS_FOR_ESTIMATES = 3, 2


def measure_wall_seconds(
    dataset: Dataset,
    checkpoint_policy: CheckpointPolicy | None = None,
    report_progress: ProgressReporter = lambda _: None,
    **options: Any,
) -> float:
    started = time.perf_counter()
    fit_dataset(dataset, FitOptions(seed=0, **options), report_progress, checkpoint_policy)
    return time.perf_counter() - started


def measure_fit_times(directory: Path) -> dict[str, Any]:
    dataset, reports = load_dataset(directory), []
    seconds = measure_wall_seconds(
        dataset,
        report_progress=lambda progress: reports.append(
            (time.perf_counter(), progress.seconds_left)
        ),
    )
    record = {"data": directory.name, "all_cores_s": seconds}
    if seconds > MIN_SECONDS_FOR_ESTIMATES:
        record["accurate_estimate_fraction"] = score_time_estimates(reports, time.perf_counter())
    if seconds > MIN_SECONDS_FOR_SPEEDUP:
        record["ratio_to_limit"] = measure_wall_seconds(dataset, max_seconds=seconds / 2) / (
            seconds / 2
        )
        with pin_to_one_core():
            record["speedup"] = measure_wall_seconds(dataset) / seconds
    print(record, flush=True)
    return record


def score_time_estimates(reports: list[tuple[float, float | None]], end_time: float) -> float:
    """Return the fraction of a fit's middle half in which `seconds_left` is within twofold."""
    times, estimates = np.array(reports, float).T
    sample_times = np.interp(np.linspace(0.25, 0.75, 100), [0, 1], [times[0], end_time])
    ratios = estimates[np.searchsorted(times, sample_times) - 1] / (end_time - sample_times)
    return float(np.mean((ratios >= 0.5) & (ratios <= 2)))


def measure_checkpoints(directory: Path) -> dict[str, Any]:
    """Time a fit that `max_seconds` stops after about two checkpoints at the default interval."""
    save_seconds = []
    with tempfile.TemporaryDirectory() as root:
        (storage := LocalStorage(Path(root))).create_directories("checkpoints")

        def save(checkpoint: Checkpoint) -> None:
            started = time.perf_counter()
            storage.put_object(get_checkpoint_key("0"), checkpoint.write)
            save_seconds.append(time.perf_counter() - started)

        seconds = measure_wall_seconds(
            load_dataset(directory), CheckpointPolicy(save, 30), draws=10**8, max_seconds=70
        )
        megabytes = next(storage.list_objects("checkpoints")).size / 1e6
    return {
        "data": directory.name,
        "save_count": len(save_seconds),
        "mb": megabytes,
        "time_fraction": sum(save_seconds) / seconds,
    }


def run(arguments: Namespace) -> None:
    directories = select_datasets(arguments, "data", "frames", "trials")
    report_table(pd.DataFrame(map(measure_fit_times, directories)), arguments.out, "clock")
    if records := [measure_checkpoints(path) for path in directories if path.name == "bfi"]:
        report_table(pd.DataFrame(records), arguments.out, "checkpoints")
