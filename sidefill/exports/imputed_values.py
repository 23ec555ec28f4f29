"""The imputed values of Y's cells, before they are formatted."""

from typing import Literal, NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.errors import InputError
from sidefill.exports.csv_output import BLOCK_CELLS
from sidefill.queries.matrices import build_matrix
from sidefill.queries.predictions import predict_cells
from sidefill.schemas.predictions import PredictionRequest
from sidefill.stored_fit import StoredFit

FillStatistic = Literal["mean", "median"]


class ImputedValues(NamedTuple):
    medians: Array  # or draws: values in the support, which categories and booleans always use
    means: Array | None = None  # if given, numbers use these

    @classmethod
    def from_fit(cls, fit: StoredFit, statistic: FillStatistic) -> ImputedValues:
        """Return the completed matrix."""
        matrix = build_matrix(fit, "completed")
        medians, means = np.empty(matrix.shape), np.empty(matrix.shape)
        for rows in matrix.iterate_row_blocks(BLOCK_CELLS):
            summary = matrix.summarize_rows(rows)
            medians[rows], means[rows] = summary.median, summary.mean
        return cls(medians, means if statistic == "mean" else None)

    @property
    def is_mean(self) -> bool:
        return self.means is not None

    @property
    def values(self) -> Array:
        return self.medians if self.means is None else self.means

    def select_cells(self, rows: Array, column: int) -> ImputedValues:
        means = None if self.means is None else self.means[rows, column]
        return ImputedValues(self.medians[rows, column], means)


def estimate_censored(fit: StoredFit, statistic: FillStatistic) -> Array:
    """Estimate the true value of each observation in `fit.censored`."""
    if not fit.censored:
        return np.empty(0)
    matrix = build_matrix(fit, "completed")
    summary = matrix.summarizer.summarize_censored(matrix.rows, matrix.columns, fit.censored)
    return summary.mean if statistic == "mean" else summary.median


def predict_column(
    fit: StoredFit, rows: Array, column_id: str, statistic: FillStatistic
) -> ImputedValues | None:
    """Predict a column that the fit lacks from the parts of its id, such as a site and a trait.

    Return None if the fit does not determine it.
    """
    row_ids = [fit.description.rows.ids[row] for row in rows]
    request = PredictionRequest.parse_input(
        {"rows": row_ids, "columns": [column_id], "every_pair": True, "interval": "predictive"}
    )
    try:
        predictions = predict_cells(fit, request)
    except InputError:
        return None
    if any(issue.code == "column_scale_unknown" for issue in predictions.issues):
        return None
    means = np.array(predictions.mean) if statistic == "mean" else None
    return ImputedValues(np.array(predictions.median), means)


def require_statistic(statistic: str) -> None:
    if statistic not in ("mean", "median"):
        raise InputError(
            f"statistic must be 'mean' or 'median', not {statistic!r}.", code="invalid_argument"
        )
