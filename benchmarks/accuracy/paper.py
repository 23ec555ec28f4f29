"""The paper's 24 settings: its results, OLS, its configuration and the tuned fit. Resumable."""

import json
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sidefill
from benchmarks.common import ignore_trust_warnings, report_table
from benchmarks.paper_models import (
    PAPER_MODEL_OPTIONS,
    estimate_least_squares,
    simulate_paper_model,
)

REPLICATION_COUNT, AUTO_REPLICATION_COUNT = 30, 5
KEY = ["model", "n", "p", "missing"]
PAPER_SETTINGS = [
    dict(zip(KEY, values, strict=True))
    for values in product((1, 2), (100, 1000), (10, 100), (0.0, 0.1, 0.3))
]
VIOLATIONS: dict[str, dict[str, Any]] = {
    "Laplace noise": {"noise": "laplace"},
    "Student t(4) noise": {"noise": "t4"},
    "uneven missingness": {"uneven": True},
}
SMALL_SETTING = {"n": 100, "p": 10, "missing": 0.3}
MISSPECIFIED_SETTINGS = [
    SMALL_SETTING | {"model": model, "violation": name} for name in VIOLATIONS for model in (1, 2)
]
MISSPECIFIED_SETTINGS += [
    SMALL_SETTING | {"model": 0, "p": p, "violation": "pure noise"} for p in (10, 100)
]


def score_replication(case: dict[str, Any]) -> dict[str, Any]:
    """Simulate one data set, and return every method's errors on it."""
    setting = [case[name] for name in KEY]
    rng = np.random.default_rng([case["seed"], *setting[:3], round(100 * case["missing"])])
    simulation = simulate_paper_model(
        rng, *setting, **VIOLATIONS.get(case.get("violation", ""), {})
    )
    tables, options = (
        (simulation.y, simulation.x, simulation.z),
        PAPER_MODEL_OPTIONS | {"seed": case["seed"]},
    )
    result = sidefill.fit(*tables, **options, chains=2, warmup=150, draws=300)
    fitted = result.fitted()
    scores = {
        "coverage": (
            (fitted.lower <= simulation.signal) & (simulation.signal <= fitted.upper)
        ).mean(axis=None),
        "rank": result.rank,
        "sigma": result.sigma,
        "tau": result.summary().tau,
    }
    if "violation" in case:
        return case | scores | {"pred": ((fitted.mean - simulation.signal) ** 2).mean(axis=None)}
    options |= {"precondition": False, "tau": 1, "temperature": simulation.n_observed / 2}
    paper_result = sidefill.fit(*tables, **options, chains=1, warmup=1000, draws=9000)
    estimates = {
        "ols": estimate_least_squares(simulation),
        "paper_config": paper_result.coefficients().mean.to_numpy(),
        "sidefill": result.coefficients().mean.to_numpy(),
    }
    errors = {
        f"{k}_{name}": v
        for name, m in estimates.items()
        for k, v in simulation.compute_errors(m).items()
    }
    return case | scores | errors


def run_pending_cases(cases: list[dict[str, Any]], log: Path) -> pd.DataFrame:
    lines = log.read_text().split("\n")[:-1] if log.exists() else []  # the last may be truncated
    finished = [json.loads(line) for line in lines]

    def get_key(case: dict[str, Any]) -> tuple[Any, ...]:
        return tuple(case.get(field) for field in (*KEY, "violation", "seed"))

    rows_by_key = {get_key(row): row for row in finished}
    log.write_text("".join(f"{line}\n" for line in lines))
    with ProcessPoolExecutor(2, initializer=ignore_trust_warnings) as pool, log.open("a") as file:
        for row in pool.map(
            score_replication, [case for case in cases if get_key(case) not in rows_by_key]
        ):
            print(json.dumps(row), file=file, flush=True)
            rows_by_key[get_key(row)] = row
    return pd.DataFrame([rows_by_key[get_key(case)] for case in cases])


def score_default_fit(case: tuple[int, int, int]) -> dict[str, Any]:
    n, p, seed = case
    simulation = simulate_paper_model(np.random.default_rng(case), 1, n, p, missing=0.3)
    auto, bilinear = (
        sidefill.fit(simulation.y, simulation.x, simulation.z, seed=seed, **o)
        for o in ({}, PAPER_MODEL_OPTIONS)
    )
    auto_error, bilinear_error = (
        ((fit.fitted().mean - simulation.signal) ** 2).mean(axis=None) for fit in (auto, bilinear)
    )
    return {
        "n": n,
        "p": p,
        "selects_bilinear": auto.model == "bilinear",
        "auto": auto_error,
        "bilinear": bilinear_error,
    }


def plot_errors(table: pd.DataFrame) -> Figure:
    figure = Figure((9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (model, rows) in zip(panels, table.groupby("model"), strict=True):
        names = [f"n={r.n}, p={r.p}, {r.missing:.0%} missing" for r in rows.itertuples()]
        axes.plot(rows["paper_best"], names, "o", color="#a9b4bd", label="the paper's best")
        axes.plot(
            rows["paper_config"], names, "x", color="#e08a2e", label="the paper's set-up, rerun"
        )
        axes.plot(rows["sidefill"], names, "o", color="#17697a", label="sidefill")
        axes.set(xscale="log", xlabel="Pred (lower is better)", title=f"Model {'I' * model}")
        axes.grid(axis="y", color="#eef1f3")
    axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def run(arguments: Namespace) -> None:
    cases = [
        c | {"seed": seed}
        for seed in range(REPLICATION_COUNT)
        for c in PAPER_SETTINGS + MISSPECIFIED_SETTINGS
    ]
    runs = run_pending_cases(cases, arguments.out / "paper-runs.jsonl")

    paper = (
        pd.read_csv(arguments.data / "reference" / "paper-tables.csv")
        .set_index(["metric", *KEY])
        .min(axis=1)
    )
    means = runs[runs["violation"].isna()].groupby(KEY).mean(numeric_only=True)
    for metric in ("est", "nmse", "pred"):
        columns = {name: means[f"{metric}_{name}"] for name in ("ols", "paper_config", "sidefill")}
        table = pd.DataFrame({"paper_best": paper[metric]} | columns)
        table["ratio"] = table["sidefill"] / table["paper_best"]
        table = table.join(means[["coverage", "rank"]]) if metric == "pred" else table
        report_table(table.reset_index().assign(metric=metric), arguments.out, f"accuracy-{metric}")
    plot_errors(table.reset_index()).savefig(arguments.out / "accuracy.png", dpi=100)
    misspecified = runs.groupby(["violation", *KEY])[
        ["pred", "coverage", "rank", "sigma", "tau"]
    ].mean()
    report_table(misspecified.reset_index(), arguments.out, "accuracy-misspecified")
    with ProcessPoolExecutor(2, initializer=ignore_trust_warnings) as pool:
        cases = product((100, 1000), (10, 100), range(AUTO_REPLICATION_COUNT))
        auto = (
            pd.DataFrame(pool.map(score_default_fit, cases))
            .groupby(["n", "p"])
            .mean()
            .reset_index()
        )
    report_table(auto.assign(ratio=auto["auto"] / auto["bilinear"]), arguments.out, "auto-choice")
