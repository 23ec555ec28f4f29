"""A toy model, defined outside the package: Y is constant along each diagonal, plus noise."""

from typing import NamedTuple

import numpy as np

from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import AdaptedModel, SpecProposal
from sidefill.core.posterior.from_factors import build_factor_posterior
from sidefill.core.posterior.posterior import pop_draws

description = "each diagonal has its own mean"
capabilities = Capability.SHARED_SCALE | Capability.WIDE_TABLES
screen_outliers = sampler_defaults = None


class ToeplitzState(NamedTuple):
    sigma: np.ndarray  # (chains,)


class ToeplitzSampler:
    """Gibbs sampling, with standard normal priors on the means of the standardized diagonals."""

    method, is_compiled, warnings = "gibbs", False, ()

    def __init__(self, data):
        self.data, self._values = data, data.observations.values
        row_count, column_count = data.raw_observations.shape
        self._cell_diagonals = np.add.outer(np.arange(row_count), np.arange(column_count)[::-1])
        self._diagonals = self._cell_diagonals[data.raw_observations.indices]
        self._counts, self._sums = (
            np.bincount(self._diagonals, weights, row_count + column_count - 1)
            for weights in (None, self._values)
        )
        self.numbers_per_draw = row_count * column_count

    def init_state(self, rng, chains):
        return ToeplitzState(rng.uniform(0.5, 2, chains))

    def run_chunk(self, rng, state, chunk, cores):
        sigma, traces, blocks = state.sigma[:, None], [], []
        for is_traced, is_stored in zip(chunk.is_traced, chunk.is_stored, strict=True):
            variances = 1 / (1 + self._counts / sigma**2)
            means = rng.normal(variances * self._sums / sigma**2, variances**0.5)
            squares = np.square(self._values - means[:, self._diagonals]).sum(axis=1)
            sigma = np.sqrt(squares / rng.chisquare(len(self._values), len(squares)))[:, None]
            if is_traced:
                traces.append(np.hstack([sigma, np.ones_like(sigma), means])[:, None])
            if is_stored:
                blocks.append({"means": means[:, None], "sigma": sigma})
        return ToeplitzState(sigma[:, 0]), traces, blocks

    def build_posterior(self, context, blocks):
        chain_count = len(blocks[0]["sigma"])
        means, sigma = pop_draws(blocks, "means"), pop_draws(blocks, "sigma")
        # A row's factors are its cells' means, and the columns' factors select one of them.
        observed = np.ix_(self.data.rows.observed, self.data.columns.observed)
        rows = means[:, self._cell_diagonals[observed]].swapaxes(0, 1)
        factors = rows, np.eye(rows.shape[2])[:, None]
        return build_factor_posterior(context.create_rng(), self.data, factors, sigma, chain_count)


def propose_specs(problem, config, likelihoods):
    return [SpecProposal()]


def estimate_sweep_seconds(data, spec):
    return 1e-4 + 1e-8 * len(data.observations)


def estimate_memory(size, spec):
    return size.n * size.q, size.observed


def get_signal_shape(data):
    return data.observations.shape


def adapt_model(context, data, spec):
    return AdaptedModel(data, spec)


def create_sampler(context, data, spec):
    return ToeplitzSampler(data)
