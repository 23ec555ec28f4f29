"""Validate and repair a square table of kinships, similarities or distances."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.errors import InputError
from sidefill.ingest.build.cells import mask_unparsed, parse_numbers
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import create_default_ids, quote_text
from sidefill.ingest.text.labels import find_labels, normalize_id
from sidefill.schemas.datasets import Covariate

_ZERO_TOLERANCE, _ROUNDING_TOLERANCE = 1e-7, 1e-4  # relative to the largest entry
_MAX_REPAIR = 0.25  # the norm of a repair, relative to the norm of the centered entries
_EUCLIDEAN_TOLERANCE = 2e-3  # the most negative eigenvalue, relative to the largest
_MAX_EIGENVALUE_SIZE, _MAX_CHOLESKY_SIZE = 800, 5000


class SimilarityError(Exception):
    """Why a table is no similarity matrix, and whether it appears to be intended as one."""

    def __init__(self, cause: str, advice: str, is_intended: bool = False) -> None:
        self.cause, self.advice, self.is_intended = cause, advice, is_intended

    def to_input_error(self) -> InputError:
        return create_error(
            "invalid_similarity",
            f"this is read as a similarity matrix, but {self.cause}. {self.advice}",
            Suggestion("Are these ordinary covariates?", "similarity", False),
        )


def encode_similarity(
    table: RawTable, ids: list[str], schema: ReadSchema, mirror_zeros: bool = True
) -> tuple[list[Covariate], Array]:
    """`ids` name the table's rows as Y does. Raise `SimilarityError`."""
    if table.shape[0] != table.shape[1]:
        cause = "it has {:,} rows and {:,} columns of values".format(*table.shape)
        raise SimilarityError(cause, "It must be square.")
    order = _match_columns(table, ids)
    numbers = parse_numbers(table, schema)
    if (is_text := mask_unparsed(table, numbers)).any():
        cause = f"{table.describe_cell(*np.argwhere(is_text)[0].tolist())} is not a number"
        raise SimilarityError(cause, "Correct it.", is_text.mean() < 0.5)
    matrix = _symmetrize_matrix(
        _complete_triangle(numbers[:, np.argsort(order)], mirror_zeros), ids
    )
    fields: dict[str, Any] = {}
    if matrix.min() == matrix.max():
        raise SimilarityError("all entries are equal", "Leave the table out.")
    if (is_zero := np.abs(matrix) <= _ZERO_TOLERANCE * np.abs(matrix).max()).diagonal().all():
        matrix[is_zero] = 0
        scale, power = _choose_distance_kernel(matrix)
        matrix = convert_distances(matrix, scale, power)
        fields = {"distance_scale": scale, "distance_power": power}
        report_issue(
            "similarity",
            "the diagonal is 0, so the entries are read as distances d, and become the "
            f"similarities exp(−(d / {scale:.4g}){'²' if power == 2 else ''}).",
        )
    _check_semidefinite(matrix)
    matrix = matrix[:, order]
    return [
        Covariate(name=ids[row], kind="similarity", fill=[mean], **fields)
        for row, mean in zip(order, matrix.mean(axis=0).tolist(), strict=True)
    ], matrix


def convert_distances(distances: Array, scale: float, power: int) -> Array:
    return np.exp(-((distances / scale) ** power))


def are_names(labels: list[str] | None) -> bool:
    """pandas numbers both axes of any table from 0, and R from 1."""
    numbers = create_default_ids(len(labels or []) + 1)
    return labels is not None and labels not in (numbers[:-1], numbers[1:])


def find_all_ids(ids: list[str], labels: list[str]) -> list[int] | None:
    """Return each id's index among `labels`, which R may have respelled, if all are there."""
    indices = find_labels(ids, labels, normalize_id)
    return indices if -1 not in indices and len(set(indices)) == len(indices) else None


def label_rows(table: RawTable, ids: list[str]) -> RawTable:
    """In JSON, a matrix has names for its columns, and only Y has ids."""
    has_only_headers = table.headers and not table.ids and find_all_ids(ids, table.headers)
    return replace(table, ids=ids) if has_only_headers else table


def _match_columns(table: RawTable, ids: list[str]) -> Array:
    """Return the row of each column's entity."""
    table = label_rows(table, ids)
    if table.ids and table.headers:
        if (indices := find_all_ids(table.headers, table.ids)) is not None:
            return np.array(indices)
        unmatched = sorted(set(table.headers) - set(table.ids))
        if not unmatched or are_names([name.lstrip("VXvx") for name in table.headers]):
            cause = (
                f"column {quote_text(unmatched[0])} has no row" if unmatched else "an id repeats"
            )
            raise SimilarityError(cause, "Give both axes the same ids.")
    return np.arange(table.shape[0])


def _complete_triangle(matrix: Array, mirror_zeros: bool) -> Array:
    lower = np.tri(len(matrix), k=-1, dtype=bool)
    is_missing = np.isnan(matrix)
    for is_blank in (is_missing, is_missing | (matrix == 0) & mirror_zeros):
        for unused in (lower, lower.T):
            if is_blank[unused].all() and not is_blank[unused.T].all():
                report_issue("similarity", "only one triangle is filled in, and is mirrored.")
                return np.where(unused, matrix.T, matrix)
    return matrix


def _symmetrize_matrix(matrix: Array, ids: list[str]) -> Array:
    if (is_missing := np.isnan(matrix)).any():
        first, second = (quote_text(ids[index]) for index in np.argwhere(is_missing)[0])
        filled = np.where(is_missing | is_missing.T, np.nanmin(matrix, initial=0), matrix)
        raise SimilarityError(
            f"{is_missing.sum():,} cells are missing, the first between {first} and {second}",
            "Fill them in, or remove those ids from both axes.",
            _resembles_similarity(filled),
        )
    differences, scale = np.abs(matrix - matrix.T), np.abs(matrix).max()
    row, column = np.unravel_index(differences.argmax(), matrix.shape)
    if (largest := differences[row, column]) > _ROUNDING_TOLERANCE * scale:
        example = (
            f"{quote_text(ids[row])} to {quote_text(ids[column])} is {matrix[row, column]:.4g}, "
            f"and the reverse is {matrix[column, row]:.4g}"
        )
        if largest > scale / 20 and (
            largest > scale / 2 or _compute_asymmetry(matrix) > _MAX_REPAIR
        ):
            advice = "Correct it, or average the matrix with its transpose."
            cause = f"it is far from symmetric: {example}"
            raise SimilarityError(cause, advice, _resembles_similarity(matrix))
        report_issue(
            "similarity", f"the matrix is slightly asymmetric, and is averaged: {example}."
        )
    return (matrix + matrix.T) / 2


def _compute_asymmetry(matrix: Array) -> float:
    """‖(A − Aᵀ) / 2‖ / ‖A − mean‖ off the diagonal: 0 if symmetric, and 0.71 for noise."""
    off_diagonal = ~np.eye(len(matrix), dtype=bool)
    sd = matrix[off_diagonal].std()
    return float((matrix - matrix.T)[off_diagonal].std() / 2 / sd) if sd else 0.0


def _resembles_similarity(matrix: Array) -> bool:
    return _has_dominant_diagonal(matrix) or _compute_asymmetry(matrix) < 0.4


def _has_dominant_diagonal(matrix: Array) -> bool:
    diagonal = matrix.diagonal()
    is_largest = (diagonal >= matrix.max(axis=1)) & (diagonal > 0)
    return bool(is_largest.mean() > 0.8 or diagonal.min() == diagonal.max() > max(matrix.mean(), 0))


def _choose_distance_kernel(distances: Array) -> tuple[float, int]:
    """Return the scale and the power. A Gaussian keeps linear trends, but needs Euclidean input."""
    # Entities at distance 0 are equally far from all others, which fails in an adjacency matrix.
    twins = np.argmax(distances == 0, axis=1)
    if distances.min() < 0 or np.abs(distances - distances[twins]).mean() > 0.1 * distances.mean():
        raise SimilarityError(
            "its diagonal is 0 though the entries are not distances, as in an adjacency matrix",
            "Put each id's similarity to itself on the diagonal.",
        )
    median = float(np.median(distances[distances > 0]))
    squares = (_sample_submatrix(distances, _MAX_EIGENVALUE_SIZE) / median) ** 2
    means = squares.mean(axis=0)
    eigenvalues = linalg.eigvalsh(means + means[:, None] - means.mean() - squares)  # Gower
    is_euclidean = eigenvalues[0] > -_EUCLIDEAN_TOLERANCE * eigenvalues[-1]
    return (2 * median, 2) if is_euclidean else (median, 1)


def _check_semidefinite(matrix: Array) -> None:
    """Try a Cholesky factorization first, which costs a tenth of the eigenvalues."""
    sample = _sample_submatrix(matrix, _MAX_CHOLESKY_SIZE)
    sample[np.diag_indices(len(sample))] += _ROUNDING_TOLERANCE * np.abs(sample).max()
    if linalg.lapack.dpotrf(sample.T, overwrite_a=True)[1] == 0:
        return
    sample = _sample_submatrix(matrix, _MAX_EIGENVALUE_SIZE)
    eigenvalues, norm = linalg.eigvalsh(sample), np.linalg.norm(sample - sample.mean())
    negative_norm = np.linalg.norm(eigenvalues.clip(max=0))
    if negative_norm > _MAX_REPAIR * norm or -eigenvalues[0] > _MAX_REPAIR * eigenvalues[-1]:
        raise SimilarityError(
            "it is far from positive semidefinite, with large negative eigenvalues",
            "Check that each id is most similar to itself, and that both axes have the same order.",
            _has_dominant_diagonal(matrix),
        )
    message = "the matrix is slightly indefinite, so its negative eigenvalues are dropped."
    report_issue("similarity", message)


def _sample_submatrix(matrix: Array, max_size: int) -> Array:
    indices = select_evenly_spaced(len(matrix), max_size)
    return matrix[np.ix_(indices, indices)]
