"""What is stored of each draw of the latent model, and the `Posterior` that is built from it."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, iterate_batches
from sidefill.core.models.interface import DrawBlock
from sidefill.core.models.latent.state import LatentState
from sidefill.core.models.latent.sweep import LatentSweep
from sidefill.core.models.latent.term_draws import add_term_draws
from sidefill.core.posterior.axis import AxisPosterior, LinkScales
from sidefill.core.posterior.posterior import Posterior, pop_draws
from sidefill.core.posterior.quantization import MAX_ROUNDING_SD
from sidefill.core.preprocessing.axis import Axis
from sidefill.core.runtime import RunContext

_UNOBSERVED_BATCH_SIZE = 256
_HALF_PRECISION_ERROR = 2.1e-4  # the root mean square, relative to the rounded value
_HALF_PRECISION_MAGNITUDES = 0.01, 100  # of the values, whose factors are then well within range


def compute_typical_sigma(state: LatentState) -> Array:
    rows, columns = ((1 / axis.noise_weights).mean(axis=1) for axis in state.axes)
    return state.sigma * np.sqrt(rows * columns)


def compute_tau(state: LatentState) -> Array:
    """The scales of the two axes trade off. Only their product, the signal's, is identified."""
    rows, columns = (axis.prior.residual.taus[:, 0] for axis in state.axes)
    return rows * columns


def count_half_precision_numbers(sweep: LatentSweep, state: LatentState) -> int:
    """Count the longer axis's factors, if float16 resolves each of its entities' mean signal."""
    axis, observations = _find_longer_axis(sweep), sweep.data.observations
    weights = observations.entity_counts[axis] * state.axes[axis].noise_weights
    weights *= state.axes[1 - axis].noise_weights.mean(axis=1, keepdims=True)
    if observations.weights is not None:
        weights *= observations.weights.max()
    min_posterior_sd = np.min(state.sigma / np.sqrt(weights.max(axis=1)))
    is_accurate = _HALF_PRECISION_ERROR * sweep.magnitude <= MAX_ROUNDING_SD * min_posterior_sd
    is_in_range = _HALF_PRECISION_MAGNITUDES[0] < sweep.magnitude < _HALF_PRECISION_MAGNITUDES[1]
    return state.axes[axis].factors[0].size if is_accurate and is_in_range else 0


def _find_longer_axis(sweep: LatentSweep) -> int:
    return int(np.argmax(sweep.data.observations.shape))


def extract_draws(
    rng: Generator, sweep: LatentSweep, state: LatentState, dtype: type[np.floating]
) -> DrawBlock:
    """If `dtype` is float16, it applies only to the longer axis's factors."""
    default_dtype = np.promote_types(dtype, np.float32)
    dtypes = {f"factors{_find_longer_axis(sweep)}": dtype}
    draws = {"sigma": compute_typical_sigma(state), "tau": compute_tau(state)}
    for axis, axis_state in enumerate(state.axes):
        prior, variances = sweep.axes[axis].factor_prior, 1 / axis_state.noise_weights
        roots = prior.compute_roots(axis_state.prior)
        prior_draws = [np.vecmat(rng.standard_normal(root.shape[:2]), root) for root in roots]
        arrays = {
            "factors": axis_state.factors,
            "loadings": prior.compute_loadings(axis_state.prior),
            "prior_draws": np.stack(prior_draws, axis=1),
            "noise": variances / variances.mean(axis=1, keepdims=True),
            "null_space_root": roots[0],
            "residual_root": roots[1],
        }
        for name, array in arrays.items():
            draws[f"{name}{axis}"] = array.astype(dtypes.get(f"{name}{axis}", default_dtype))
    for index, term in enumerate(state.terms):
        draws[f"effects{index}"] = term.effects.astype(default_dtype)
        draws[f"prior_sds{index}"] = np.exp(np.column_stack([term.log_common_sd, term.log_sds]))
    return draws


def assemble_posterior(
    context: RunContext, sweep: LatentSweep, blocks: list[DrawBlock]
) -> Posterior:
    """Empties `blocks` as it goes, to save memory."""
    data, chain_count = sweep.data, len(blocks[0]["sigma"])
    sigma = data.scale * pop_draws(blocks, "sigma")
    row_noise, column_noise = pop_draws(blocks, "noise0").mean(axis=0), pop_draws(blocks, "noise1")
    variances = column_noise.T * (sigma / sigma[0]) ** 2
    noise_draws = np.ones((data.columns.size, len(sigma)), np.float32)
    noise_draws[data.columns.observed] = variances / variances.mean(axis=1, keepdims=True)
    rows = _assemble_axis(context, sweep, 0, blocks, row_noise)
    columns = _assemble_axis(context, sweep, 1, blocks, column_noise.mean(axis=0))
    posterior = Posterior(
        rows=rows,
        columns=replace(columns, scales=LinkScales.from_data(data)),
        level=np.full(len(sigma), data.center),
        scale=data.scale,
        sigma=sigma,
        tau=pop_draws(blocks, "tau"),
        chains=chain_count,
        bounds=None,  # the families clip
        links=data.links,
        column_noise=noise_draws,
    )
    return add_term_draws(posterior, data, blocks)


def _assemble_axis(
    context: RunContext, sweep: LatentSweep, index: int, blocks: list[DrawBlock], mean_noise: Array
) -> AxisPosterior:
    axis = sweep.data.axes[index]
    prior_draws = pop_draws(blocks, f"prior_draws{index}")
    prior_draws -= prior_draws.mean(axis=0)  # their mean is exactly 0 but for Monte Carlo error

    def gather_draws(name: str, size: int, targets: Array, constant: Array | float) -> Array:
        """Return size × draws × width, whose rows at `targets` come from the blocks."""
        stops = np.cumsum([block[name].shape[1] for block in blocks])
        shape = size, len(blocks[0][name]), stops[-1], prior_draws.shape[2] + sweep.has_intercept
        out = np.empty(shape, blocks[0][name].dtype)

        def copy_block(_: RunContext, block_index: int) -> None:
            draws = sweep.insert_constant(index, blocks[block_index].pop(name), constant)
            stop = stops[block_index]
            out[targets, :, stop - draws.shape[1] : stop] = draws.transpose(2, 0, 1, 3)

        context.map_items(copy_block, range(len(blocks)))
        return out.reshape(size, len(prior_draws), -1)

    vectors = np.arange(blocks[0][f"loadings{index}"].shape[2])
    loadings = gather_draws(f"loadings{index}", len(vectors) + 2, vectors, vectors == 0)
    loadings[-2:] = sweep.insert_constant(index, prior_draws, 0).transpose(1, 0, 2)
    factors = gather_draws(f"factors{index}", axis.size, axis.observed, 1)
    _fill_unobserved_entities(factors, axis, loadings)

    noise = np.ones(axis.size)
    noise[axis.observed] = mean_noise
    return AxisPosterior(
        axis.design,
        None,
        loadings[:-1],
        factors,
        loadings[-1],
        noise,
        kernel_basis=axis.kernel_basis,
        linear_projection=axis.linear_projection,
        null_space_root=sweep.insert_constant(
            index, pop_draws(blocks, f"null_space_root{index}"), 0
        ),
        residual_root=sweep.insert_constant(index, pop_draws(blocks, f"residual_root{index}"), 0),
    )


def _fill_unobserved_entities(factors: Array, axis: Axis, loadings: Array) -> None:
    """Like a new entity, each gets its covariates' effect and a residual from the prior.

    The last two `loadings` are the prior draws for the null space and for the residual.
    """
    entities = axis.unobserved
    weights = np.ones((len(entities), len(loadings)), loadings.dtype)
    weights[:, -2] = 0
    if axis.features is not None:
        weights[:, :-2] = axis.features.coordinates[entities]
        weights[:, -2] = axis.features.residual_norm[entities]
    for batch in iterate_batches(len(entities), _UNOBSERVED_BATCH_SIZE):
        factors[entities[batch]] = np.tensordot(weights[batch], loadings, axes=1)
