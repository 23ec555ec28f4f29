"""The smallest bulk ESS over 300 cells per CPU second, against NUTS and the paper's MALA."""

from argparse import Namespace
from typing import Any

import arviz
import numpy as np
import pandas as pd

from benchmarks.common import (
    ignore_trust_warnings,
    measure_cpu_seconds,
    pin_to_one_core,
    report_table,
)
from benchmarks.paper_models import PAPER_MODEL_OPTIONS, Simulation, simulate_paper_model
from benchmarks.regression.support.environments import select_names
from sidefill import fit
from sidefill.core.arrays import Array

SIZES = {f"{n}x{p}": (n, p) for n, p in ((100, 10), (100, 100), (1000, 100))}
PAPER_MALA_OPTIONS: dict[str, Any] = {"precondition": False, "warmup": 2000}
# XLA's YNNPACK matrix products allocate memory at each iteration of a compiled loop, without
# bound. The Eigen products do not, and are no slower here.
XLA_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
Cells = tuple[Array, Array]


def compute_min_ess(draws: Array) -> float:
    """`draws` is cells × chains × draws."""
    return min(float(arviz.ess(cell)) for cell in draws)


def measure_sidefill(
    simulation: Simulation, cells: Cells, tau: float, **options: Any
) -> dict[str, float]:
    """Time the whole call, including decompositions, warm-up and diagnostics."""
    options |= PAPER_MODEL_OPTIONS | {
        "tau": tau,
        "temperature": simulation.n_observed / 2,
        "seed": 0,
    }
    result, seconds = measure_cpu_seconds(
        lambda: fit(simulation.y, simulation.x, simulation.z, **options)
    )
    signal = result._fit.predictive.on_link_scale
    draws = np.empty((len(cells[0]), signal.draw_count))
    for indices, distribution in signal.iterate_pairs(
        signal.get_entities(0)[cells[0]], signal.get_entities(1)[cells[1]]
    ):
        draws[indices] = distribution.draws
    return {
        "ess": compute_min_ess(draws.reshape(len(draws), signal.chain_count, -1)),
        "cpu": seconds,
    }


def measure_nuts(
    simulation: Simulation, cells: Cells, tau: float, dense_mass: bool = False
) -> dict[str, float]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer

    numpyro.enable_x64()  # in single precision the log determinant fails at small τ
    (p, k), observed, y = simulation.m.shape, np.isfinite(simulation.y), np.nan_to_num(simulation.y)

    def define_model() -> None:
        m = numpyro.sample(
            "m", distributions.ImproperUniform(distributions.constraints.real, (), (p, k))
        )
        scatter = tau**2 * jnp.eye(min(p, k)) + (m @ m.T if p < k else m.T @ m)
        numpyro.factor(
            "prior", -(p + k + 2) * jnp.log(jnp.diag(jnp.linalg.cholesky(scatter))).sum()
        )
        numpyro.factor(
            "risk", -jnp.sum(observed * (y - simulation.x @ (m @ simulation.z)) ** 2) / 2
        )

    def sample_posterior(key: Any) -> Any:
        kernel = infer.NUTS(define_model, dense_mass=dense_mass)
        sampler = infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()["m"]

    key = jax.random.key(0)
    compiled, compile_seconds = measure_cpu_seconds(
        lambda: jax.jit(sample_posterior).lower(key).compile(XLA_OPTIONS)
    )
    m, seconds = measure_cpu_seconds(lambda: np.asarray(compiled(key)))
    draws = np.einsum(
        "cp,spk,kc->cs", simulation.x[cells[0]], m, simulation.z[:, cells[1]], optimize=True
    )
    return {"ess": compute_min_ess(draws[:, None]), "cpu": seconds, "compile": compile_seconds}


def compare_samplers(n: int, p: int, tau: float = 1) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    simulation = simulate_paper_model(rng, 1, n, p, missing=0.3)
    cells = np.divmod(rng.choice(simulation.y.size, 300, replace=False), simulation.y.shape[1])
    runs = {
        "sidefill": measure_sidefill(simulation, cells, tau, draws=1000),
        "unpreconditioned MALA": measure_sidefill(
            simulation, cells, tau, **PAPER_MALA_OPTIONS, chains=1, draws=60_000
        ),
        "unpreconditioned MALA, 4 chains in a batch": measure_sidefill(
            simulation, cells, tau, **PAPER_MALA_OPTIONS, draws=30_000
        ),
    }
    runs["NUTS"] = measure_nuts(simulation, cells, tau)
    if (n, p) == min(SIZES.values()):
        runs["NUTS, dense mass"] = measure_nuts(simulation, cells, tau, dense_mass=True)
    table = pd.DataFrame([{"tau": tau, "n": n, "p": p, "sampler": s} | runs[s] for s in runs])
    table["ess_per_second"] = table["ess"] / table["cpu"]
    table["sidefill_speedup"] = table["ess_per_second"][0] / table["ess_per_second"]
    return table


def run(arguments: Namespace) -> None:
    ignore_trust_warnings()
    with pin_to_one_core():
        report_table(
            pd.concat(
                compare_samplers(*SIZES[name]) for name in select_names(SIZES, arguments.only)
            ),
            arguments.out,
            "speed",
        )
