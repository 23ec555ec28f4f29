"""Write tests/reference/terms.json: NumPyro's posterior for a small trial with every kind of term.

The model is written from docs/method.md, and takes nothing from sidefill.
"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import infer

from benchmarks.references.families import sample_axis
from harness.field_books import simulate_field_book
from sidefill.core.arrays import Array
from sidefill.core.data import Observations

GAMMA_SHAPES = np.array([2.0, 3, 5, 8, 12, 20, 40, 80, 200, 1000])


def sample_scales(name: str, count: int) -> Any:
    common = numpyro.sample(f"{name}_common", dist.HalfNormal())
    return common * jnp.exp(0.5 * numpyro.sample(f"{name}_sizes", dist.Normal(jnp.zeros(count))))


def sample_normals(name: str, *shape: int) -> Any:
    return numpyro.sample(name, dist.Normal(jnp.zeros(shape)))


def sample_column_effects(name: str, columns: Array, *fields: Array) -> Any:
    """Return effects that sum to 0 over each column's levels, for each observation."""
    levels, level_indices = np.unique(
        np.column_stack([columns, *fields]), axis=0, return_inverse=True
    )
    column = levels[:, 0].astype(int)
    is_same_column, uncentered = column[:, None] == column, sample_normals(name, len(levels))
    return (
        sample_scales(name, column.max() + 1)[column]
        * (uncentered - is_same_column @ uncentered / is_same_column.sum(axis=1))
    )[level_indices]


def sample_surface(name: str, field_row: Array, field_column: Array) -> Any:
    """Its precision is (I + ℓ²L) ⊗ (I + ℓ²L). It is centred, with a mean variance of 1."""
    factors, positions = (
        [],
        [(coordinate - coordinate.min()).astype(int) for coordinate in (field_row, field_column)],
    )
    for position, log_length in zip(
        positions, 1.5 + sample_normals(f"{name}_lengths", 2), strict=True
    ):
        steps = np.diff(np.eye(position.max() + 1), axis=0)
        precision = np.eye(position.max() + 1) + jnp.exp(2 * log_length) * (steps.T @ steps)
        factors.append(jnp.linalg.inv(jnp.linalg.cholesky(precision)).T)
    factor = jnp.kron(*factors)
    factor -= factor.mean(axis=0)
    field = factor @ sample_normals(name, len(factor)) / jnp.sqrt(jnp.sum(factor**2) / len(factor))
    return field[positions[0] * len(factors[1]) + positions[1]]


def define_model(observations: Observations) -> None:
    assert observations.context is not None
    (n, q), (rep, block, field_row, field_column, stand, area) = (
        observations.shape,
        observations.context.T,
    )
    offset = np.log(area) - np.log(area).mean()
    z, (site, year) = np.log(observations.values) - offset, np.divmod(np.arange(q), 2)
    (u, row_variances), (v, column_variances) = (
        sample_axis(name, size, GAMMA_SHAPES) for name, size in (("u", n), ("v", q))
    )
    signal = jnp.outer(u[:, 0], v[:, 0]) + u[:, 1:] + v[:, 1]
    for name, level in (("cell", np.arange(q)), ("site", site), ("year", year)):
        signal += sample_scales(name, 1) * sample_normals(name, n, level.max() + 1)[:, level]
    plots = signal[observations.indices]
    groups = {"rep": [rep], "block": [rep, block], "row": [field_row], "col": [field_column]}
    for name, fields in groups.items():
        plots += sample_column_effects(name, observations.columns, *fields)
    for column, size in enumerate(sample_scales("surface", q)):
        indices = np.flatnonzero(observations.columns == column)
        plots = plots.at[indices].add(
            size * sample_surface(f"surface{column}", field_row[indices], field_column[indices])
        )
    departures = sample_normals("departures", q)
    slopes = sample_scales("departures", 1) * (departures - departures.mean())
    slopes += sample_scales("slope", 1) * sample_normals("slope", 1)
    plots += slopes[observations.columns] * (stand - stand.mean()) / stand.std()
    variance = (
        numpyro.sample("variance", dist.Exponential(0.5))
        * jnp.outer(row_variances, column_variances)[observations.indices]
    )
    numpyro.sample("z", dist.Normal(plots, jnp.sqrt(variance)), obs=(z - z.mean()) / z.std())
    numpyro.deterministic("cells", z.mean() + z.std() * signal.ravel())
    numpyro.deterministic("plots", z.mean() + z.std() * plots + offset)


def run(arguments: Namespace) -> None:
    numpyro.enable_x64()
    observations = simulate_field_book(np.random.default_rng(0), "positive").observations
    kernel = infer.NUTS(
        define_model,
        target_accept_prob=0.9,
        max_tree_depth=8,
        init_strategy=infer.init_to_uniform(radius=0.3),
    )
    sampler = infer.MCMC(kernel, num_warmup=700, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0), observations)
    reference: dict[str, Any] = {"values": observations.values.round(4).tolist()}
    for name in ("cells", "plots"):
        draws = np.asarray(sampler.get_samples()[name])
        ess = numpyro.diagnostics.effective_sample_size(draws[None])
        print(f"{name}: smallest effective sample size {ess.min():.0f}", flush=True)
        reference[name] = [
            statistic.round(4).tolist() for statistic in (draws.mean(axis=0), draws.std(axis=0))
        ]
    path = Path(__file__).parents[2] / "tests" / "reference" / "terms.json"
    path.write_text(json.dumps(reference, separators=(",", ":")))
