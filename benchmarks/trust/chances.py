"""Calibration of the queries' intervals and posterior probabilities.

Each table is 60 × 10 with 40% missing. Two covariates explain half of the rows' main effects and
factors, 8 rows have no observation, and all options but `model` have their defaults.
"""

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import sidefill
from benchmarks import paper_models
from benchmarks.common import report_table
from sidefill.report.findings import Findings

N, Q, UNOBSERVED_ROW_COUNT, TOP_COUNT, TABLE_COUNT = 60, 10, 8, 6, 40
KINDS = ("gaussian", "count", "binary", "bilinear")
BINS = (0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1)


def simulate_table(kind: str, rng: np.random.Generator):
    """Return Y, X, Z, and Y's expected value."""
    x, z = rng.normal(size=(N, 2)), rng.normal(size=(Q, 3))
    u = (x @ rng.normal(size=(2, 3)) / 2**0.5 + rng.normal(size=(N, 3))) / 2**0.5
    signal = 0.7 * u[:, :1] + 0.5 * z[:, 0] + 0.4 * u[:, 1:] @ z[:, 1:].T
    if kind == "bilinear":  # X has more columns than observed rows, so M is not identified.
        x = rng.normal(size=(N, 70))
        signal = x @ rng.normal(size=(70, 2)) @ rng.normal(size=(2, 3)) @ z.T / 15
    noise = rng.normal(size=signal.shape)
    if kind == "count":
        truth = np.exp(1.5 + 0.7 * signal + 0.3**2 / 2)
        y = rng.poisson(np.exp(1.5 + 0.7 * signal + 0.3 * noise)) * 1.0
    elif kind == "binary":
        truth, y = special.ndtr(1.5 * signal), (1.5 * signal + noise > 0) * 1.0
    else:
        truth, y = signal, signal + 0.6 * noise
    y[rng.random(y.shape) < 0.4] = y[:UNOBSERVED_ROW_COUNT] = np.nan
    return y, x, z.T if kind == "bilinear" else None, truth


def score_simulation(task: tuple[str, int]) -> dict:
    warnings.simplefilter("ignore")
    kind, seed = task
    y, x, z, truth = simulate_table(kind, rng := np.random.default_rng(seed))
    result = sidefill.fit(y, x, z, model="bilinear" if kind == "bilinear" else "latent", seed=seed)
    means, ranking = (
        truth.mean(axis=1),
        result.ranking(top=TOP_COUNT, against=N - 1, weights=1).sort_index(),
    )
    ranks, contrasts = stats.rankdata(-means), []
    for row_count in (UNOBSERVED_ROW_COUNT, N) * 5:
        rows, columns = rng.permutation(row_count)[:6].reshape(2, 3), rng.permutation(Q)[:5]
        contrast = result.contrasts(*({"rows": block, "columns": columns} for block in rows))
        expected = np.subtract(*(truth[np.ix_(block, columns)].mean() for block in rows))
        contrasts.append(
            [contrast.lower <= expected <= contrast.upper, contrast.p_positive, expected > 0]
        )
    covered, probability, outcome = np.array(contrasts).T
    return {
        "kind": kind,
        "means": ((ranking.lower <= means) & (means <= ranking.upper)).mean(),
        "ranks": ((ranking.rank_lower <= ranks) & (ranks <= ranking.rank_upper)).mean(),
        "contrasts": covered[1::2].mean(),
        "unobserved_row_contrasts": covered[::2].mean(),
        "probabilities": {
            "p_top": (ranking.p_top, ranks <= TOP_COUNT),
            "p_beats": (ranking.p_beats[:-1], means[:-1] > means[-1]),
            "p_positive": (probability, outcome),
        },
    }


def score_weak_effects(case: tuple[int, int, float, int]) -> dict[str, Any]:
    """Simulate Model I, with noise sd 1, plus a random row effect with sd `effect_sd`."""
    n, p, effect_sd, seed = case
    simulation = paper_models.simulate_paper_model(
        rng := np.random.default_rng([n, p, seed]), 1, n, p, missing=0.3
    )
    effects = rng.normal(0, effect_sd, (n, 1))
    fit = sidefill.fit(simulation.y + effects, simulation.x, simulation.z, seed=seed)
    truth, ranking = (simulation.signal + effects).mean(axis=1), fit.ranking(weights=1).sort_index()
    covered = ((ranking.lower < truth) & (truth < ranking.upper)).mean()
    return {
        "p": p,
        "effect_sd": effect_sd,
        "selects_bilinear": fit.model == "bilinear",
        "covered": covered,
    }


def simulate_community(
    seed: int, affected_count: int
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.Series]:
    """Canopy raises the first `affected_count` of 30 species and lowers as many. Slope is null."""
    rng, species = np.random.default_rng(seed), [f"sp{k:02}" for k in range(30)]
    x = pd.DataFrame(rng.normal(size=(50, 2)), columns=["canopy", "slope"])
    effect = 0.8 * np.repeat([1, -1, 0], [affected_count, affected_count, 30 - 2 * affected_count])
    signal = rng.normal(1, 0.5, 30) + np.outer(x["canopy"], effect)
    signal += rng.normal(0, 0.3, (50, 2)) @ rng.normal(size=(2, 30))
    y = pd.DataFrame(rng.negative_binomial(5, 5 / (5 + np.exp(signal))), columns=species)
    return y, x, pd.DataFrame({"size": rng.normal(size=30)}, species), pd.Series(effect, species)


def count_discoveries(case: tuple[int, int]) -> dict[str, float]:
    """Count true and false discoveries, with FDR control and by 95% intervals alone."""
    y, x, _, effect = simulate_community(*case)
    effects = Findings(sidefill.fit(y, x, family="count", seed=case[0])._fit).entity_effects
    is_correct = np.sign(effects.effect_size) == np.sign([effect, 0 * effect])
    counts = {"affected": 2 * case[1]}
    for name, is_flagged in {
        "": effects.is_discovery,
        " by intervals": effects.is_significant,
    }.items():
        counts[f"true{name}"] = np.sum(is_flagged & is_correct)
        counts[f"false{name}"] = np.sum(is_flagged & ~is_correct)
    return counts


def tabulate_calibration(scores: list[dict]) -> pd.DataFrame:
    """The standard error is across tables, since one table's events are not independent."""
    events = pd.concat(
        pd.DataFrame(
            {
                "table": table,
                "quantity": name,
                "predicted": list(p),
                "true": np.array(outcomes, float),
            }
        )
        for table, score in enumerate(scores)
        for name, (p, outcomes) in score["probabilities"].items()
    )
    events["bin"] = pd.cut(events["predicted"], BINS, include_lowest=True)

    def summarize_bin(group: pd.DataFrame) -> pd.Series:
        excess = (group["true"] - group["predicted"]).groupby(group["table"]).sum()
        error = np.sqrt((excess**2).sum()) / len(group)
        return pd.Series({"events": len(group), **group[["predicted", "true"]].mean(), "se": error})

    return events.groupby(["quantity", "bin"], observed=True).apply(summarize_bin).reset_index()


def run(arguments: Namespace) -> None:
    with ProcessPoolExecutor(2) as pool:
        scores = list(pool.map(score_simulation, product(KINDS, range(TABLE_COUNT))))
        cases = product((100,), (2, 10, 100), (0, 0.1, 0.2, 0.4), range(5))
        weak_effects = pd.DataFrame(pool.map(score_weak_effects, cases))
        discovery_counts = pd.DataFrame(
            pool.map(count_discoveries, product(range(TABLE_COUNT), (0, 1, 3, 6)))
        )
    report_table(
        discovery_counts.groupby("affected").sum().reset_index(),
        arguments.out,
        "answers_discoveries",
    )
    coverage = pd.DataFrame(scores).drop(columns="probabilities").groupby("kind", sort=False).mean()
    report_table(coverage.reset_index(), arguments.out, "answers_coverage")
    report_table(tabulate_calibration(scores), arguments.out, "answers_calibration")
    report_table(
        weak_effects.groupby(["p", "effect_sd"]).mean().reset_index(),
        arguments.out,
        "answers_weak_effects",
    )
