"""Write the stored draws as a netCDF file for ArviZ."""

from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.predictive.likelihood import compute_log_likelihood
from sidefill.ingest.dataset import AXIS_NAMES
from sidefill.queries.averages import select_joint_entities
from sidefill.queries.matrices import build_matrix, drop_categorical_columns
from sidefill.stored_fit import StoredFit

_MAX_MATRIX_VALUES = 8_000_000
_MAX_LOG_LIKELIHOOD_VALUES = 32_000_000
# Above that limit. It is independent of the draw count, so that two fits can be compared.
_OBSERVATION_SAMPLE_SIZE = 8000
_DRAW_DIMENSIONS = ("chain", "draw")
_POSTERIOR_NOTE = (
    "A large matrix holds evenly spaced rows and columns only. fitted is Y's expected value. "
    "sigma and the coefficients are on the link scale."
)


def write_draws(fit: StoredFit, path: Path) -> None:
    select_joint_entities(fit, 1, [])  # raises if every column is categorical
    chain_count = fit.predictive.chain_count
    draw_shape = (chain_count, fit.predictive.draw_count // chain_count)
    with h5netcdf.File(path, "w") as file:
        _write_posterior(file, fit, draw_shape)
        if not fit.lacks.has_only_cell_means:
            _write_observations(file, fit, draw_shape)


def _write_posterior(file: Any, fit: StoredFit, draw_shape: tuple[int, int]) -> None:
    group = file.create_group("posterior")
    note = f"{_POSTERIOR_NOTE} {fit.lacks.joint_draws}".strip()
    group.attrs.update({"inference_library": "sidefill", "note": note})
    _add_draw_coordinates(group, draw_shape)
    for name, draws in fit.predictive.scalars.items():
        group.create_variable(name, _DRAW_DIMENSIONS, data=draws.reshape(draw_shape))
    fitted = build_matrix(fit, "fitted", jointly=True)
    matrices = {
        ("coefficients", "x", "z"): build_matrix(fit, "coefficients", jointly=True),
        ("fitted", "row", "column"): drop_categorical_columns(fitted, fit),
    }
    for (name, *axes), full_matrix in matrices.items():
        matrix = full_matrix.subsample_cells(_MAX_MATRIX_VALUES // fit.predictive.draw_count)
        for axis, labels in zip(axes, (matrix.row_labels, matrix.column_labels), strict=True):
            _add_coordinate(group, axis, _to_string_array(labels))
        draws = matrix.summarizer.predictive.draw_means(matrix.rows, matrix.columns)
        draws = np.moveaxis(draws, 2, 0).reshape(*draw_shape, *matrix.shape)
        group.create_variable(name, (*_DRAW_DIMENSIONS, *axes), data=draws)


def _write_observations(file: Any, fit: StoredFit, draw_shape: tuple[int, int]) -> None:
    observations = fit.training_observations
    total_count = len(observations)
    if total_count * fit.predictive.draw_count > _MAX_LOG_LIKELIHOOD_VALUES:
        sample = select_evenly_spaced(total_count, _OBSERVATION_SAMPLE_SIZE)
        observations = observations.select_subset(sample)
    data_group = file.create_group("observed_data")
    likelihood_group = file.create_group("log_likelihood")
    _add_draw_coordinates(likelihood_group, draw_shape)
    note = f"{len(observations):,} of the {total_count:,} observations that were fitted."
    for group in (data_group, likelihood_group):
        group.attrs["note"] = note
        _add_coordinate(group, "observation", np.arange(len(observations)))
    axes = zip(AXIS_NAMES, fit.description.sides, observations.indices, strict=True)
    for name, labels, indices in axes:
        ids = _to_string_array(labels.ids)[indices]
        data_group.create_variable(name, ("observation",), h5py.string_dtype(), data=ids)
    variable = data_group.create_variable("y", ("observation",), data=observations.values)
    variable.attrs["coordinates"] = "row column"
    log_likelihood = compute_log_likelihood(fit.predictive, observations).reshape(*draw_shape, -1)
    likelihood_group.create_variable("y", (*_DRAW_DIMENSIONS, "observation"), data=log_likelihood)


def _to_string_array(labels: list[str]) -> Array:
    """HDF5 strings cannot contain NUL."""
    return np.array([label.replace("\0", "") for label in labels], object)


def _add_draw_coordinates(group: Any, draw_shape: tuple[int, int]) -> None:
    for name, size in zip(_DRAW_DIMENSIONS, draw_shape, strict=True):
        _add_coordinate(group, name, np.arange(size))


def _add_coordinate(group: Any, name: str, values: Array) -> None:
    group.dimensions[name] = len(values)
    dtype = h5py.string_dtype() if values.dtype == object else values.dtype
    group.create_variable(name, (name,), dtype, data=values)
