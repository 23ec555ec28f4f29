"""Summarize the held-out predictions of model comparison, as a result reports them."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sidefill.assessment.reasons import explain_model
from sidefill.core import thresholds
from sidefill.core.arrays import Array, select_evenly_spaced
from sidefill.core.data import EXACT, Observations
from sidefill.core.fit import FitOutput
from sidefill.core.preprocessing.column_scaler import ColumnScaler
from sidefill.core.selection.comparison import Comparison
from sidefill.core.selection.scoring import HoldoutPredictions, compute_column_scores
from sidefill.core.selection.steps import Selection
from sidefill.schemas.results import Score, Validation

_MAX_STORED_PREDICTIONS = 2000


class ExcludedOutliers(NamedTuple):
    """Outliers are removed before cells are held out, yet missing cells can be outliers too.

    Each was predicted by a fit without it, so its error joins the held-out errors.
    """

    errors: Observations  # whose values are the prediction errors
    training: Observations  # without any excluded outliers

    @classmethod
    def from_selection(cls, selection: Selection) -> Self:
        training = selection.inliers.observations
        observations = selection.problem.observations.normalize_weights(training)
        errors = observations.select_subset(selection.outliers.indices)
        errors = replace(errors, values=errors.values - selection.outliers.expected)
        is_included = np.zeros(len(errors), bool)
        if selection.comparison.predictions and len(training) < len(observations):
            is_included = (errors.relations == EXACT) & ~_mask_typos(errors, selection.comparison)
        return cls(errors.select_subset(is_included), training.normalize_weights(training))


def compute_score(comparison: Comparison, predictions: HoldoutPredictions) -> Score:
    crps = comparison.compute_mean_crps(predictions)
    return Score(rmse=predictions.rmse, coverage=predictions.coverage, crps=crps)


def build_validation(selection: Selection) -> Validation | None:
    comparison, has_numbers = selection.comparison, len(selection.problem.observations) > 0
    if has_numbers and selection.config.model != "auto" and not comparison.predictions:
        return None
    outliers = ExcludedOutliers.from_selection(selection)
    scores = {
        candidate.model: _compute_full_score(comparison, predictions, outliers)
        for candidate, predictions in comparison.predictions.items()
        if predictions is comparison.get_best_predictions(candidate.model)
    }
    baseline = comparison.baseline
    return Validation(
        n_held_out=len(baseline.observed) if baseline else 0,
        reason=explain_model(selection),
        baseline=_compute_full_score(comparison, baseline, outliers) if baseline else None,
        scores=scores,
        **scores,  # A model with no field of its own is ignored here.
    )


def sample_holdout_predictions(comparison: Comparison, training: Observations) -> Array | None:
    """Return 2 × sample size: held-out values and their predictions, standardized by column."""
    if (predictions := comparison.winner_predictions) is None:
        return None
    has_separate_scales = comparison.winner.likelihood.columns is not None
    scaler = ColumnScaler.from_observations(training, has_separate_scales)
    pairs = np.array([predictions.observed, predictions.mean])
    pairs = scaler.standardize_values(pairs, predictions.columns)
    return pairs[:, select_evenly_spaced(pairs.shape[1], _MAX_STORED_PREDICTIONS)]


def build_column_scores(fit: FitOutput) -> Array | None:
    """Return 3 × columns: the held-out count, the error, and the skill over the column's mean.

    The error is the RMSE for a numeric column, and the error rate for a categorical one.
    """
    comparison, category_validation = fit.selection.comparison, fit.category_fit.validation
    category_scores = category_validation.by_column if category_validation else None
    if (predictions := comparison.winner_predictions) is None:
        return category_scores
    errors, training = ExcludedOutliers.from_selection(fit.selection)
    columns = predictions.columns[predictions.is_exact]
    observed = predictions.observed[predictions.is_exact]
    squared_errors = (observed - predictions.mean[predictions.is_exact]) ** 2
    baseline_errors = (observed - ColumnScaler.from_observations(training).mean[columns]) ** 2
    scores = compute_column_scores(
        columns, squared_errors, squared_errors, baseline_errors, training.shape[1]
    )
    counts, outlier_counts = training.entity_counts[1], errors.entity_counts[1]
    outlier_squares = np.bincount(errors.columns, errors.values**2, len(counts))
    total_squares = counts * scores[1] + outlier_squares
    scores[1] = np.sqrt(total_squares / np.maximum(counts + outlier_counts, 1))
    if category_scores is None:
        return scores
    return np.where(category_scores[0] > 0, category_scores, scores)


def _compute_full_score(
    comparison: Comparison, predictions: HoldoutPredictions, outliers: ExcludedOutliers
) -> Score:
    """Average the held-out score, which represents the training data, with the outliers' scores."""
    errors, training = outliers
    crps = comparison.compute_mean_crps(predictions)
    # Far in a tail, the CRPS is the absolute error minus the CRPS that is expected.
    outlier_crps = np.maximum(_scale_errors(errors, comparison) - crps, 0)
    mean_square = np.average(
        [predictions.rmse**2, *errors.values**2],
        weights=[training.all_weights.sum(), *errors.all_weights],
    )
    total_count = len(training) + len(errors)
    return Score(
        rmse=np.sqrt(mean_square),
        coverage=predictions.coverage * (len(training) / total_count),
        crps=(len(training) * crps + outlier_crps.sum()) / total_count,
    )


def _scale_errors(errors: Observations, comparison: Comparison) -> Array:
    """Return absolute errors on the scale of the comparison's CRPS."""
    column_sds = comparison.column_sds[errors.columns]
    return np.abs(errors.values) * np.sqrt(errors.all_weights) / column_sds


def _mask_typos(errors: Observations, comparison: Comparison) -> Array:
    """Mask the errors that are far above the next smaller one, unlike heavy-tailed noise."""
    sizes = _scale_errors(errors, comparison)
    # The largest CRPS is nearly the largest absolute error.
    tail_end = comparison.scale_crps(comparison.predictions[comparison.winner]).max()
    for size in np.sort(sizes):
        if size <= thresholds.TYPO_ERROR_RATIO * tail_end:
            tail_end = max(tail_end, size)
    return sizes > tail_end
