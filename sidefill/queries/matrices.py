"""The coefficient, fitted and completed matrices, summarized in blocks of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Literal

import numpy as np

from sidefill.assessment.warnings import build_convergence_notes
from sidefill.core.arrays import Array, iterate_batches, select_evenly_spaced
from sidefill.core.data import Observations
from sidefill.core.predictive import Covariates, Entities, Summarizer, Summary
from sidefill.core.predictive.mixture import (
    LevelProbabilities,
    get_level_probabilities,
    summarize_levels,
)
from sidefill.errors import InputError
from sidefill.ingest.dataset import Labels
from sidefill.issues import Issue
from sidefill.queries.postprocessing import PostProcessor
from sidefill.schemas.base import MAX_LEVEL
from sidefill.schemas.results import Statistic
from sidefill.stored_fit import LEGACY_FIT_TEXT, StoredFit, build_limitation_issue
from sidefill.system.threads import map_in_threads

MatrixKind = Literal["coefficients", "fitted", "completed"]

# A thread's task. It has fewer columns on separate scales, where each one has a fixed cost.
_TASK_CELLS, _TASK_WIDTH, _SEPARATE_TASK_WIDTH = 2**17, 300, 20
_CENSORED_TASK_CELLS = 2**12


@dataclass(frozen=True)
class ResultMatrix:
    """A block of one of the matrices. The fields from `postprocessor` on are for Y's cells."""

    row_labels: list[str]
    column_labels: list[str]
    rows: Entities
    columns: Entities
    row_indices: Array  # in the whole matrix
    column_indices: Array
    summarizer: Summarizer
    postprocessor: PostProcessor | None = None
    observed: Observations | None = None  # reported as they are, and indexed within the block
    censored: Observations | None = None  # the censored replicates of those cells
    category_probabilities: LevelProbabilities = field(default_factory=dict)  # of the whole matrix
    levels: dict[str, list[str]] = field(default_factory=dict)  # by column id, in code order

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def select_block(self, rows: Array, columns: Array) -> ResultMatrix:
        return replace(
            self,
            row_labels=[self.row_labels[row] for row in rows],
            column_labels=[self.column_labels[column] for column in columns],
            rows=self.rows[rows],
            columns=self.columns[columns],
            row_indices=self.row_indices[rows],
            column_indices=self.column_indices[columns],
            observed=self.observed and self.observed.select_block(rows, columns),
            censored=self.censored and self.censored.select_block(rows, columns),
        )

    def select_rows(self, rows: slice) -> ResultMatrix:
        return self.select_block(np.arange(len(self.rows))[rows], np.arange(len(self.columns)))

    def subsample_cells(self, max_cells: int) -> ResultMatrix:
        """Keep evenly spaced rows and columns."""
        row_count, column_count = self.shape
        height = min(row_count, max(int(max_cells**0.5), max_cells // column_count))
        rows = select_evenly_spaced(row_count, height)
        return self.select_block(rows, select_evenly_spaced(column_count, max_cells // height))

    def iterate_row_blocks(self, max_cells: int) -> Iterator[slice]:
        size = max(max_cells // max(len(self.columns), 1), 1)
        return (slice(start, start + size) for start in range(0, len(self.rows), size))

    def get_context_pairs(self) -> tuple[Entities, Entities] | None:
        """Return each cell's row and column in the cell's context, or None if there is none."""
        if not self._has_context:
            return None
        return self._get_pairs(*np.indices(self.shape).reshape(2, -1))

    def summarize_rows(self, rows: slice) -> Summary:
        block = self.select_rows(rows)
        summary = block.summarize_model_cells(self.summarizer)
        block.finalize_statistics(summary._asdict())
        return summary

    def compute_statistic(self, rows: slice, statistic: Statistic) -> Array:
        if statistic != "mean":
            return getattr(self.summarize_rows(rows), statistic)
        block, predictive = self.select_rows(rows), self.summarizer.predictive
        if predictive.is_linear and not self._has_context:
            mean = predictive.compute_means(block.rows, block.columns)
        else:  # This summary has the same means, and sorts no draws.
            mean = block.summarize_model_cells(Summarizer(predictive, "predictive")).mean
        block.finalize_statistics({"mean": mean})
        return mean

    @property
    def _has_context(self) -> bool:
        return self.postprocessor is not None and self.postprocessor.get_context is not None

    def _get_pairs(self, i: Array, j: Array) -> tuple[Entities, Entities]:
        if self.postprocessor and self._has_context:
            return self.postprocessor.get_pairs(self.row_indices[i], self.column_indices[j])
        return self.rows[i], self.columns[j]

    def summarize_model_cells(self, summarizer: Summarizer) -> Summary:
        """Skip the observed and the categorical cells, which `finalize_statistics` writes."""
        is_modeled = np.ones(self.shape, bool)
        is_modeled[:, np.isin(self.column_indices, list(self.category_probabilities))] = False
        if self.observed:
            is_modeled[self.observed.indices] = False
        statistics = np.empty((len(Summary._fields), *self.shape))
        max_width = _SEPARATE_TASK_WIDTH if self.columns.family.any() else _TASK_WIDTH
        width = int(np.clip(self.shape[1], 1, max_width))
        height = _TASK_CELLS // width

        def summarize_task(origin: tuple[int, int]) -> None:
            cells = np.s_[origin[0] : origin[0] + height, origin[1] : origin[1] + width]
            i, j = np.nonzero(mask := is_modeled[cells])
            summary = summarizer.summarize_pairs(*self._get_pairs(origin[0] + i, origin[1] + j))
            for values, task_values in zip(statistics, summary, strict=True):
                values[cells][mask] = task_values

        origins = product(range(0, self.shape[0], height), range(0, self.shape[1], width))
        map_in_threads(summarize_task, list(origins))
        return Summary(*statistics)

    def finalize_statistics(self, statistics: dict[str, Array]) -> None:
        """Overwrite the adjusted, the categorical and the observed cells, in place."""
        if self.postprocessor:
            cells = self.row_indices[:, None], self.column_indices
            self.postprocessor.adjust_statistics(statistics, *cells, self.summarizer)
        for index, column in enumerate(self.column_indices.tolist()):
            if column in self.category_probabilities:
                codes, probabilities = self.category_probabilities[column]
                level = self.summarizer.level
                summary = summarize_levels(codes, probabilities[self.row_indices], level)
                for name, values in statistics.items():
                    values[:, index] = getattr(summary, name)
        if self.observed:
            for name, values in statistics.items():
                values[self.observed.indices] = 0 if name == "sd" else self.observed.values
        if censored := self.censored:
            assert censored.cell_fractions is not None
            batches = iterate_batches(len(censored), _CENSORED_TASK_CELLS)
            summarize = partial(self.summarizer.summarize_censored, self.rows, self.columns)
            summaries = map_in_threads(summarize, list(map(censored.select_subset, batches)))
            summary = Summary(*np.hstack(summaries))
            for name, values in statistics.items():
                # Replace each limit with its estimate, in the mean of the cell's replicates.
                changes = getattr(summary, name) - (0 if name == "sd" else censored.values)
                np.add.at(values, censored.indices, censored.cell_fractions * changes)


def build_matrix(
    fit: StoredFit, kind: MatrixKind, level: float = 0.95, jointly: bool = False
) -> ResultMatrix:
    require_level(level)
    if kind == "coefficients":
        return _build_coefficient_matrix(fit, level, jointly)
    is_completion = kind == "completed"
    postprocessor = PostProcessor.from_matrix_kind(fit, is_completion, jointly)
    rows, columns = postprocessor.entities
    return ResultMatrix(
        row_labels=fit.description.rows.ids,
        column_labels=fit.description.columns.ids,
        rows=rows,
        columns=columns,
        row_indices=np.arange(len(rows)),
        column_indices=np.arange(len(columns)),
        summarizer=Summarizer(fit.predictive, "predictive" if is_completion else "credible", level),
        postprocessor=postprocessor,
        observed=fit.known_cells if is_completion else None,
        censored=fit.censored if is_completion else None,
        category_probabilities=(
            get_level_probabilities(fit.category_predictive) if fit.categories else {}
        ),
        levels=fit.description.categories,
    )


def _build_coefficient_matrix(fit: StoredFit, level: float, jointly: bool) -> ResultMatrix:
    rows, columns = (fit.predictive.get_coefficients(axis, jointly) for axis in (0, 1))
    column_covariates = Covariates(fit.predictive, 1)
    matrix = ResultMatrix(
        row_labels=_name_coefficients(fit.description.rows, Covariates(fit.predictive, 0)),
        column_labels=_name_coefficients(fit.description.columns, column_covariates),
        rows=rows,
        columns=columns,
        row_indices=np.arange(len(rows)),
        column_indices=np.arange(len(columns)),
        summarizer=Summarizer(fit.predictive.on_link_scale, "draws", level),
    )
    return matrix if column_covariates.exist else drop_categorical_columns(matrix, fit)


def list_matrix_issues(fit: StoredFit, kind: MatrixKind) -> list[Issue]:
    quantities = {"coefficients": ["effects"], "fitted": ["noise"], "completed": []}
    issues = build_convergence_notes(fit.facts.diagnostics, *quantities[kind])
    if fit.lacks.clamped_imputations and kind == "completed":
        message = f"{LEGACY_FIT_TEXT}. The imputations that it clamped are no longer clamped."
        issues.append(build_limitation_issue(message))
    return issues


def drop_categorical_columns(matrix: ResultMatrix, fit: StoredFit) -> ResultMatrix:
    if not fit.categories:
        return matrix
    return matrix.select_block(np.arange(matrix.shape[0]), fit.numeric_columns)


def require_level(level: float) -> None:
    if not 0 < level <= MAX_LEVEL:
        raise InputError(
            f"level is a probability up to {MAX_LEVEL}, such as 0.95, not {level}.",
            code="invalid_argument",
        )


def _name_coefficients(labels: Labels, covariates: Covariates) -> list[str]:
    if not covariates.exist:
        return labels.ids
    if not covariates.has_added_intercept:
        return labels.names
    intercept = "intercept"
    while intercept in labels.names:
        intercept = f"({intercept})"
    return [intercept, *labels.names]
