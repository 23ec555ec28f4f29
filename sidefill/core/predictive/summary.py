"""Means, sds and intervals of cells or coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import Observations
from sidefill.core.posterior.entities import Entities
from sidefill.core.predictive.approximation import approximate_summaries
from sidefill.core.predictive.cells import (
    CellDistribution,
    Summary,
    get_probabilities,
    summarize_draws,
)
from sidefill.core.predictive.predictive import Predictive
from sidefill.core.predictive.truncated import TruncatedCells

_STATISTIC_COUNT = len(Summary._fields)
_MIN_CELLS_TO_APPROXIMATE = 500  # in the fit, so that it is the same for every query


@dataclass(frozen=True)
class Summarizer:
    predictive: Predictive
    target: Literal["draws", "credible", "predictive"]  # the signal, E Y, or a new observation
    level: float = 0.95

    def summarize_pairs(self, rows: Entities, columns: Entities) -> Summary:
        if not (len(rows) and self._is_approximated):
            return Summary(*self._summarize_draws(rows, columns))
        is_credible = self.target == "credible"
        out = approximate_summaries(self.predictive, rows, columns, is_credible, self.level)
        needs_moments, needs_quantiles = np.isnan(out[0]), np.isnan(out[2:]).any(axis=0)
        selected = np.flatnonzero(needs_moments)
        out[:, selected] = self._summarize_draws(rows[selected], columns[selected])
        selected = np.flatnonzero(needs_quantiles & ~needs_moments)
        for batch, cells in self.predictive.iterate_pairs(rows[selected], columns[selected]):
            exact = cells.compute_quantiles(get_probabilities(self.level)).T
            quantiles = out[2:, selected[batch]]
            out[2:, selected[batch]] = np.where(np.isnan(quantiles), exact, quantiles)
        return Summary(*out)

    def summarize_censored(
        self, rows: Entities, columns: Entities, censored: Observations
    ) -> Summary:
        """Summarize the true values of `censored`, which indexes `rows` and `columns`."""
        out = np.empty((_STATISTIC_COUNT, len(censored)))
        rows, columns = rows[censored.rows], columns[censored.columns]
        for indices, cells in self.predictive.iterate_pairs(rows, columns, censored.weights):
            truncated = TruncatedCells.from_limits(cells, censored.select_subset(indices))
            out[:, indices] = truncated.summarize_observation(self.level)
        return Summary(*out)

    def summarize_cells(self, cells: CellDistribution | TruncatedCells) -> Summary:
        match self.target:
            case "draws":
                return summarize_draws(cells.draws, self.level)
            case "credible":
                return cells.summarize_mean(self.level)
            case "predictive":
                return cells.summarize_observation(self.level)

    @property
    def _is_approximated(self) -> bool:
        predictive = self.predictive
        if self.target == "draws" or predictive.has_bounds or predictive.is_batch_invariant:
            return False
        return predictive.cell_count >= _MIN_CELLS_TO_APPROXIMATE

    def _summarize_draws(self, rows: Entities, columns: Entities) -> Array:
        out = np.empty((_STATISTIC_COUNT, len(rows)))
        for indices, cells in self.predictive.iterate_pairs(rows, columns):
            out[:, indices] = self.summarize_cells(cells)
        return out
