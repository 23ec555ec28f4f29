"""Map a `Dataset` to and from its file, and to the `source/` arrays of a result file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from sidefill.core.arrays import Array, Matrix
from sidefill.core.data import ABOVE, BELOW, Observations, Problem
from sidefill.errors import InputError
from sidefill.ingest.dataset import ContextColumn, Dataset, Description, Labels
from sidefill.ingest.text.tokens import MAX_MAGNITUDE, MIN_WEIGHT
from sidefill.schemas.preview import SourcePreview
from sidefill.schemas.reading import ReadOptions
from sidefill.serialization import archive
from sidefill.serialization.keys import KeyReader, build_group
from sidefill.serialization.migrations.previews import upgrade_preview

DATASET_MEDIA_TYPE = "application/vnd.sidefill.dataset"

_OBSERVATION_KEYS = ("rows", "columns", "values", "weights", "censored", "context")
_OPTIONAL_KEYS = ("x", "z", "graded", "weights", "censored", "context")
# Each group is either complete or absent.
_KEY_GROUPS = (
    ("rows", "columns", "values"),
    ("x/data", "x/indices", "x/indptr"),
    ("z/data", "z/indices", "z/indptr"),
    ("blanks/rows", "blanks/columns", "blanks/context"),
)
_INVALID_DESCRIPTION = "The data set file's ids and names are damaged."


def save_dataset(dataset: Dataset, file: IO[bytes], include_preview: bool = False) -> None:
    """Clients leave out the preview, because it shows the columns that were dropped."""
    metadata = dataset.description.model_dump(by_alias=True)
    if include_preview:
        metadata["as_read"] = dataset.source_preview.model_dump(by_alias=True)
    archive.write(file, "dataset", metadata, encode_dataset_arrays(dataset))


def load_dataset(source: Path | bytes | IO[bytes], include_preview: bool = True) -> Dataset:
    """Load a data set file of any format, and validate it fully, since clients upload these."""
    metadata, stored_arrays = archive.read(source, "dataset")
    try:
        description = Description.model_validate(metadata)
        ReadOptions.parse_input(description.reading or {})
    except (ValueError, InputError) as error:
        raise InputError(_INVALID_DESCRIPTION) from error
    with archive.translate_errors("dataset"):
        metadata_reader, array_reader = KeyReader(metadata), KeyReader(stored_arrays)
        description_keys = (field.alias or name for name, field in Description.model_fields.items())
        for key in (*archive.HEADER_KEYS, *description_keys, "as_read"):
            metadata_reader.get(key)
        arrays = _read_arrays(array_reader)
        metadata_reader.reject_unread_keys()
        array_reader.reject_unread_keys()
        preview = _decode_preview(metadata) if include_preview else SourcePreview()
    return replace(_decode_dataset(description, arrays), source_preview=preview)


def _decode_preview(metadata: dict[str, Any]) -> SourcePreview:
    preview = metadata.get("as_read", {})
    if preview and metadata["format"] <= 3:
        preview = upgrade_preview(preview, metadata["notes"])
    return SourcePreview.model_validate(preview)


def encode_dataset_arrays(dataset: Dataset) -> dict[str, Array]:
    problem = dataset.problem
    observations = _encode_observations(problem.observations)
    # The key order is fixed, because a data set's fingerprint is the hash of its file.
    arrays = {key: observations[key] for key in ("rows", "columns", "values")}
    arrays |= _encode_covariates("x", problem.x) | _encode_covariates("z", problem.z)
    arrays |= build_group("", {"graded": problem.is_ordinal}) | observations
    if records := problem.unobserved_records:
        arrays |= build_group(
            "blanks/",
            {"rows": records.rows, "columns": records.columns, "context": records.context},
        )
    return arrays


def encode_source_arrays(
    dataset: Dataset, include_observations: bool, max_bytes: float
) -> dict[str, Array]:
    """Return what a result needs to rebuild `dataset`, or nothing if it exceeds `max_bytes`."""
    arrays = encode_dataset_arrays(dataset)
    other_arrays = {key: array for key, array in arrays.items() if key not in _OBSERVATION_KEYS}
    if sum(array.nbytes for array in other_arrays.values()) > max_bytes:
        return {}
    # A result's notes start with these. Its verdict has the data set's warnings.
    notes = [issue for issue in dataset.description.issues if issue.severity == "info"]
    note_count = {"notes": np.array(len(notes))}
    return note_count | (arrays if include_observations else other_arrays)


def read_source_arrays(group: KeyReader) -> dict[str, Array]:
    return {} if group.is_empty() else {"notes": group.require("notes")} | _read_arrays(group)


def decode_source_arrays(
    source: Mapping[str, Array], description: Description, observations: Observations
) -> Dataset:
    """Rebuild a result's data set. `observations` are used unless `source` includes its own."""
    description = description.model_copy(
        update={"notes": description.notes[: int(source["notes"])]}
    )
    return _decode_dataset(description, _encode_observations(observations) | dict(source))


def _read_arrays(reader: KeyReader) -> dict[str, Array]:
    keys = [key for group in _KEY_GROUPS if reader.has_any(*group) for key in group]
    keys += [key for key in _OPTIONAL_KEYS if reader.has_any(key)]
    return {key: reader.require(key) for key in keys}


def _encode_observations(observations: Observations) -> dict[str, Array]:
    arrays = {
        "rows": observations.rows,
        "columns": observations.columns,
        "values": observations.values,
        "weights": observations.weights,
        "censored": observations.censored,
        "context": observations.context,
    }
    return build_group("", arrays)


def _encode_covariates(key: str, matrix: Matrix | None) -> dict[str, Array]:
    if not isinstance(matrix, sparse.csr_array):
        return build_group("", {key: matrix})
    arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    return build_group(f"{key}/", arrays)


def _decode_dataset(description: Description, arrays: dict[str, Array]) -> Dataset:
    shape = len(description.rows.ids), len(description.columns.ids)
    observations = _decode_observations(arrays, shape, description.context)
    _validate_categories(observations, description)
    for labels in description.sides:
        _validate_id_parts(labels)
    is_ordinal = None
    if "graded" in arrays:
        is_ordinal = _require_array(arrays, "graded", (shape[1],), "b", 0, 1).astype(bool)
    problem = Problem(
        observations=observations,
        x=_decode_covariates(arrays, "x", description.rows),
        z=_decode_covariates(arrays, "z", description.columns),
        is_ordinal=is_ordinal if is_ordinal is not None and is_ordinal.any() else None,
        unobserved_records=_decode_unobserved_records(arrays, shape, len(description.context)),
    )
    return Dataset(problem=problem, description=description)


def _decode_observations(
    arrays: dict[str, Array], shape: tuple[int, int], context_columns: list[ContextColumn]
) -> Observations:
    count = arrays["values"].size if "values" in arrays else 0
    weights = censored = None
    if "weights" in arrays:
        weights = _require_array(arrays, "weights", (count,), "f", MIN_WEIGHT, MAX_MAGNITUDE)
    if "censored" in arrays:
        censored = _require_array(arrays, "censored", (count,), "i", BELOW, ABOVE).astype(np.int8)
    return Observations.from_arrays(
        rows=_require_array(arrays, "rows", (count,), "i", 0, shape[0] - 1),
        columns=_require_array(arrays, "columns", (count,), "i", 0, shape[1] - 1),
        values=_require_array(arrays, "values", (count,)),
        shape=shape,
        weights=weights,
        censored=censored,
        context=_decode_context(arrays, count, context_columns),
    )


def _decode_context(
    arrays: dict[str, Array], count: int, columns: list[ContextColumn]
) -> Array | None:
    if not columns:
        return None
    context = _require_array(arrays, "context", (count, len(columns)), allow_nan=True)
    for column, values in zip(columns, context.T, strict=True):
        if column.role == "exposure" and not (values > 0).all():
            raise _build_array_error("context")
        is_valid_code = np.isnan(values) | np.isin(values, np.arange(len(column.levels)))
        if (column.levels or column.role == "group") and not is_valid_code.all():
            raise _build_array_error("context")
    return context


def _decode_unobserved_records(
    arrays: dict[str, Array], shape: tuple[int, int], context_width: int
) -> Observations | None:
    if "blanks/rows" not in arrays:
        return None
    count = arrays["blanks/rows"].size
    return Observations.from_arrays(
        rows=_require_array(arrays, "blanks/rows", (count,), "i", 0, shape[0] - 1),
        columns=_require_array(arrays, "blanks/columns", (count,), "i", 0, shape[1] - 1),
        values=np.zeros(count),
        shape=shape,
        context=_require_array(arrays, "blanks/context", (count, context_width), allow_nan=True),
    )


def _decode_covariates(arrays: dict[str, Array], key: str, labels: Labels) -> Matrix | None:
    if not labels.names:
        return None
    shape, anchors = (len(labels.ids), len(labels.names)), labels.anchors
    if f"{key}/data" in arrays and anchors is None:
        return _decode_sparse_matrix(arrays, key, shape)
    matrix = _require_array(arrays, key, shape, allow_nan=True)
    if anchors is not None and not np.array_equal(matrix[anchors], matrix[anchors].T):
        raise _build_array_error(key)
    return matrix


def _decode_sparse_matrix(arrays: dict[str, Array], key: str, shape: tuple[int, int]) -> Matrix:
    count = arrays[f"{key}/data"].size
    data = _require_array(arrays, f"{key}/data", (count,), allow_nan=True)
    indices = _require_array(arrays, f"{key}/indices", (count,), "i", 0, shape[1] - 1)
    indptr = _require_array(arrays, f"{key}/indptr", (shape[0] + 1,), "i", 0, count)
    if indptr[0] or indptr[-1] != count or (np.diff(indptr) < 0).any():
        raise _build_array_error(f"{key}/indptr")
    matrix = sparse.csr_array((data, indices, indptr), shape)
    if not matrix.has_canonical_format:
        raise _build_array_error(f"{key}/indices")
    return matrix


def _validate_categories(observations: Observations, description: Description) -> None:
    level_counts = np.zeros(observations.shape[1])
    for name, levels in description.categories.items():
        is_known = name in description.columns.position and name not in description.levels
        if not (is_known and len(set(levels)) == len(levels) > 0):
            raise InputError("The data set file's categories are damaged.")
        level_counts[description.columns.position[name]] = len(levels)
    if description.categories:
        codes = observations.select_subset(level_counts[observations.columns] > 0)
        is_in_range = (codes.values >= 0) & (codes.values < level_counts[codes.columns])
        if not is_in_range.all() or (codes.values % 1).any() or codes.relations.any():
            raise _build_array_error("values")


def _validate_id_parts(labels: Labels) -> None:
    for part in labels.parts:
        is_in_range = all(-1 <= code < len(part.levels) for code in part.codes)
        if len(part.codes) != len(labels.ids) or not is_in_range:
            raise InputError(_INVALID_DESCRIPTION)


def _require_array(
    arrays: dict[str, Array],
    key: str,
    shape: tuple[int, ...],
    dtype_kind: str = "f",
    min_value: float = -MAX_MAGNITUDE,
    max_value: float = MAX_MAGNITUDE,
    allow_nan: bool = False,
) -> Array:
    array = arrays.get(key)
    if array is not None and array.shape == shape and array.dtype.kind == dtype_kind:
        array = np.ascontiguousarray(array, float if dtype_kind == "f" else None)
        is_in_range = (array >= min_value) & (array <= max_value)
        if (is_in_range | np.isnan(array) if allow_nan else is_in_range).all():
            return array
    raise _build_array_error(key)


def _build_array_error(key: str) -> InputError:
    return InputError(f"The data set file's {key} array is missing or damaged.")
