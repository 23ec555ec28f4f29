"""Whether mixed models of imputed clustered frames, pooled by Rubin's rules, recover the truth."""

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

import sidefill
from benchmarks.common import report_table
from benchmarks.regression.support.environments import select_names

_IMPUTATION_COUNT, _SEED_COUNT = 20, 200
SLOPES = {"within": 0.5, "between": 1.0, "beds": 0.4}


class Design(NamedTuple):
    cluster_count: int
    min_size: int
    max_size: int
    cluster_variance: float  # of the score, whose residual variance is 1


DESIGNS = {
    "clinics": Design(60, 10, 10, 1.0),
    "unequal schools": Design(30, 5, 35, 0.2),
    "repeated measures": Design(150, 4, 4, 1.0),
}


class MixedModel(NamedTuple):
    slopes: pd.Series[float]
    slope_variances: pd.Series[float]
    cluster_variance: float
    residual_variance: float


def simulate_frame(rng: np.random.Generator, design: Design) -> pd.DataFrame:
    """`beds` is a cluster-level column, and the mean of `dose` differs between clusters."""
    count = design.cluster_count
    clinic = np.repeat(np.arange(count), rng.integers(design.min_size, design.max_size + 1, count))
    beds, age = rng.normal(size=count)[clinic], rng.normal(size=len(clinic))
    dose = 0.3 * beds + rng.normal(0, 0.7, count)[clinic] + 0.3 * age + rng.normal(size=len(clinic))
    frame = pd.DataFrame({"clinic": clinic + 1, "age": age, "beds": beds, "dose": dose})
    signal = _build_predictors(frame) @ pd.Series(SLOPES | {"age": 0.5, "intercept": 0})
    effects = rng.normal(0, design.cluster_variance**0.5, count)
    return frame.assign(score=signal + effects[clinic] + rng.normal(size=len(clinic)))


def delete_cells(rng: np.random.Generator, frame: pd.DataFrame) -> pd.DataFrame:
    """Delete at random given `age`. A tenth of the clusters lack `dose`, and a tenth `beds`."""
    incomplete = frame.copy()
    for name, log_odds in {"score": frame.age - 0.6, "dose": -frame.age - 2, "beds": -2}.items():
        is_missing = rng.random(len(frame)) < special.expit(log_odds)
        if name != "score":
            is_missing |= (rng.random(frame.clinic.max() + 1) < 0.1)[frame.clinic]
        incomplete[name] = frame[name].mask(is_missing)
    return incomplete


def _build_predictors(frame: pd.DataFrame) -> pd.DataFrame:
    between = frame.groupby("clinic").dose.transform("mean")
    return frame[["age", "beds"]].assign(within=frame.dose - between, between=between, intercept=1)


def fit_random_intercepts(y: Any, predictors: pd.DataFrame, clusters: Any) -> MixedModel:
    """Fit by REML. Subtracting a fraction of each cluster's mean makes the errors independent."""
    table = pd.DataFrame(np.column_stack([predictors, y]))
    _, labels, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    values, means = table.to_numpy(), table.groupby(labels).transform("mean").to_numpy()
    degrees = len(values) - predictors.shape[1]

    def compute_r_factor(ratio: float) -> Any:
        fractions = 1 - (1 + ratio * sizes[labels, None]) ** -0.5
        return np.linalg.qr(values - fractions * means, mode="r")

    def compute_deviance(ratio: float) -> float:
        *pivots, residual = np.log(compute_r_factor(ratio).diagonal() ** 2)
        return float(degrees * residual + sum(pivots) + np.log1p(ratio * sizes).sum())

    ratio = optimize.minimize_scalar(compute_deviance, bounds=(0, 20), options={"xatol": 1e-3}).x
    upper = compute_r_factor(ratio)
    inverse, variance = np.linalg.inv(upper[:-1, :-1]), upper[-1, -1] ** 2 / degrees
    return MixedModel(
        pd.Series(inverse @ upper[:-1, -1], predictors.columns),
        pd.Series(variance * np.vecdot(inverse, inverse), predictors.columns),
        ratio * variance,
        variance,
    )


def analyze_frames(frames: list[pd.DataFrame], design: Design) -> dict[str, float]:
    """Return the pooled variances over their true values, and each slope's error and coverage."""
    models = [
        fit_random_intercepts(frame.score, _build_predictors(frame), frame.clinic)
        for frame in frames
    ]
    slopes, slope_variances, cluster_variances, residual_variances = zip(*models, strict=True)
    scores = {
        "cluster_variance": np.mean(cluster_variances) / design.cluster_variance,
        "residual_variance": np.mean(residual_variances),
    }
    for name, truth in SLOPES.items():
        degrees = (
            len(frames[0]) - design.cluster_count if name == "within" else design.cluster_count - 3
        )
        pooled = sidefill.pool(slopes, slope_variances, df=degrees).loc[name]
        scores[f"{name}_bias"] = pooled["estimate"] - truth
        scores[f"{name}_covered"] = pooled["lower"] < truth < pooled["upper"]
    return scores


def score_simulation(name: str, seed: int) -> list[dict[str, Any]]:
    rng, design = np.random.default_rng([list(DESIGNS).index(name), seed]), DESIGNS[name]
    frame = simulate_frame(rng, design)
    with warnings.catch_warnings(action="ignore"):
        imputed = sidefill.impute(delete_cells(rng, frame), count=_IMPUTATION_COUNT, seed=seed)
    return [
        {"design": name, "data": source} | analyze_frames(frames, design)
        for source, frames in {"imputed": imputed, "before deletion": [frame, frame]}.items()
    ]


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(2) as pool:
        cases = zip(
            *product(select_names(DESIGNS, arguments.only), range(_SEED_COUNT)), strict=True
        )
        runs = pd.DataFrame([row for rows in pool.map(score_simulation, *cases) for row in rows])
    report_table(runs.groupby(["data", "design"]).mean().reset_index(), arguments.out, "clusters")
