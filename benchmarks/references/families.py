"""Write tests/reference/families.json: NumPyro's posterior for a small table of each family.

The model is written from docs/method.md. It takes only the knots, center and scale from
sidefill, and samples the link transforms that sidefill holds fixed.
"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from numpyro import distributions as dist
from numpyro import infer
from scipy import special

from sidefill.core.arrays import Array
from sidefill.core.config import FamilySpec, LikelihoodSpec, ModelSpec
from sidefill.core.data import Observations, Problem
from sidefill.core.preprocessing.model_data import ModelData, build_model_data

N, Q = 30, 8
GAMMA_SHAPES = np.array([8.0, 12, 20, 40, 80, 200, 1000])
CENSORING_LIMIT = 4.0  # of the Gaussian table
QUADRATURE_NODES = special.ndtri((np.arange(200) + 0.5) / 200)


def simulate_table(family: str) -> Array:
    rng = np.random.default_rng(0)
    z = np.outer(rng.normal(size=N), rng.normal(0, 0.8, Q)) + rng.normal(0, 0.6, (N, Q))
    z += rng.normal(0, 0.6, (N, 1)) + rng.normal(0, 0.5, Q)
    y = {
        "gaussian": np.maximum(5 + 2 * z, CENSORING_LIMIT),
        "positive": np.exp(0.6 * z),
        "binary": z > 0,
        "ordinal": 1 + np.searchsorted([-1.2, -0.2, 0.3, 1.4], z),
        "count": rng.poisson(np.exp(0.7 + 0.6 * z)),
    }[family]
    return np.where(rng.random((N, Q)) < 0.15, np.nan, np.round(y.astype(float), 3))


def sample_axis(name: str, count: int, shapes: Array | None) -> tuple[Any, Any]:
    """Return each entity's [factor, main effect], and its noise variance."""
    tau = numpyro.sample(f"{name}_tau", dist.HalfNormal(jnp.ones(2)))
    diagonal = jnp.sqrt(numpyro.sample(f"{name}_chi", dist.Chi2(jnp.array([4.0, 3.0]))))
    bartlett = jnp.diag(diagonal).at[1, 0].set(numpyro.sample(f"{name}_off", dist.Normal()))
    gain = jnp.exp(numpyro.sample(f"{name}_gain", dist.Normal(0, 3)) / 2)
    mean = gain * numpyro.sample(f"{name}_mean", dist.Normal(jnp.zeros(2)))
    residuals = numpyro.sample(f"{name}_residuals", dist.Normal(jnp.zeros((count, 2))))
    factors = (mean + residuals) @ jnp.linalg.inv(bartlett) * tau
    if shapes is None:
        return factors, jnp.ones(count)
    positive = dist.ImproperUniform(dist.constraints.positive, (), (count,))
    weights = numpyro.sample(f"{name}_weights", positive)
    densities = dist.Gamma(shapes[:, None], shapes[:, None] - 1).log_prob(weights)
    numpyro.factor(f"{name}_shape", logsumexp(densities.sum(axis=1)))
    return factors, 1 / weights


def interpolate_linearly(x: Any, knots: Any, heights: Any) -> Any:
    return jnp.interp(x, knots, heights, left="extrapolate", right="extrapolate")


def define_model(family: str, observations: Observations, model_data: ModelData) -> None:
    shapes = None if family == "binary" else GAMMA_SHAPES
    (u, row_variances), (v, column_variances) = (
        sample_axis(n, size, shapes) for n, size in (("u", N), ("v", Q))
    )
    signal = model_data.center + model_data.scale * (
        jnp.outer(u[:, 0], v[:, 0]) + u[:, 1:] + v[:, 1]
    )
    sd = jnp.ones((N, Q))
    if family != "binary":
        sigma = jnp.sqrt(numpyro.sample("variance", dist.Exponential(0.5)))
        sd = model_data.scale * sigma * jnp.sqrt(jnp.outer(row_variances, column_variances))
    knots = heights = model_data.links.families[0].transform.knots
    if len(knots) > 2:
        log_slope_changes = numpyro.sample("changes", dist.Normal(jnp.zeros(len(knots) - 2)))
        numpyro.factor("curvature", norm.logpdf(jnp.diff(log_slope_changes), 0, 0.7).sum())
        increments = jnp.exp(jnp.cumsum(jnp.append(0.0, log_slope_changes))) * np.diff(knots)
        heights = (
            knots[0] + np.ptp(knots) * jnp.cumsum(jnp.append(0.0, increments)) / increments.sum()
        )
    y, f, s = (
        observations.values,
        signal[observations.rows, observations.columns],
        sd[observations.rows, observations.columns],
    )

    def compute_cdf(t: Array) -> Any:
        return norm.cdf((interpolate_linearly(t, knots, heights) - f) / s)

    t = interpolate_linearly(
        (signal[..., None] + sd[..., None] * QUADRATURE_NODES).ravel(), heights, knots
    )
    if family == "gaussian":
        log_likelihood = jnp.where(
            y > CENSORING_LIMIT, norm.logpdf(y, f, s), norm.logcdf(CENSORING_LIMIT, f, s)
        )
    elif family == "positive":
        slopes = (jnp.diff(heights) / np.diff(knots))[np.searchsorted(knots[1:-1], np.log(y))]
        log_likelihood = norm.logpdf(
            interpolate_linearly(np.log(y), knots, heights), f, s
        ) + jnp.log(slopes)
    else:
        low, high = (
            (np.log(y.clip(1)), np.log1p(y))
            if family == "count"
            else (y - y.min() - 1, y - y.min())
        )
        maximum = np.inf if family == "count" else y.max()
        mass = jnp.where(y < maximum, compute_cdf(high), 1) - jnp.where(
            y > y.min(), compute_cdf(low), 0
        )
        log_likelihood = jnp.log(mass + 1e-300)
    numpyro.factor("fit", log_likelihood.sum())
    values = t
    if family in ("positive", "count"):
        maximum = y.max() + (family == "count")
        values = jnp.where(t < np.log(maximum), jnp.exp(t), maximum * (1 + t - np.log(maximum)))
        values = jnp.floor(values) if family == "count" else values
    elif family != "gaussian":
        values = (y.min() + jnp.ceil(t)).clip(y.min(), y.max())
    numpyro.deterministic("expected", values.reshape(N, Q, -1).mean(axis=2))


def compute_reference(family: str) -> dict[str, Any]:
    y = simulate_table(family)
    observations = censored = Observations.from_matrix(y)
    options: dict[str, Any] = {"family": family, "censoring": "none"}
    if family == "gaussian":
        censored, options["censoring"] = (
            observations.apply_censoring(CENSORING_LIMIT, np.inf),
            {"below": CENSORING_LIMIT},
        )
    model_data = build_model_data(
        Problem(censored), ModelSpec(likelihood=LikelihoodSpec(FamilySpec(family)))
    )
    kernel = infer.NUTS(
        define_model,
        target_accept_prob=0.9,
        max_tree_depth=10 if family == "binary" else 8,
        init_strategy=infer.init_to_uniform(radius=0.3),
    )
    sampler = infer.MCMC(kernel, num_warmup=700, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(0), family, observations, model_data)
    draws = np.asarray(sampler.get_samples()["expected"])
    ess = numpyro.diagnostics.effective_sample_size(draws[None])
    print(f"{family}: smallest effective sample size {ess.min():.0f}", flush=True)
    return {
        "y": np.where(np.isnan(y), None, y).tolist(),
        "options": options,
        "mean": draws.mean(axis=0).round(4).tolist(),
        "sd": draws.std(axis=0).round(4).tolist(),
    }


def run(arguments: Namespace) -> None:
    numpyro.enable_x64()
    families = ("gaussian", "positive", "binary", "ordinal", "count")
    path = Path(__file__).parents[2] / "tests" / "reference" / "families.json"
    path.write_text(
        json.dumps({name: compute_reference(name) for name in families}, separators=(",", ":"))
    )
