"""Restore the interactions and squared terms that the mixture's imputations would attenuate.

A mixture of normals approximates a product of columns in linear pieces, and shrinks it. So the
distribution of a response y, given the rest of its row, is tilted by exp(y · θᵀφ), where φ is a
quadratic in a few predictors. θ is drawn so that the tilted residuals are uncorrelated with φ, and
is near 0 where the mixture already fits. A component with a variance v moves by v · θᵀφ.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sidefill.core.arrays import Array, iterate_batches, select_evenly_spaced
from sidefill.core.posterior.components import RowDraws

type RowSampler = Callable[[Array, Array], RowDraws]
"""Draws the table's rows at some indices, given their values, under one draw of the mixture."""

_MAX_RESPONSES, _MAX_PREDICTORS = 3, 4
_MIN_FIRST_Z_SCORE, _MIN_FURTHER_Z_SCORE = 4, 2.5  # of a product. A false one does little harm.
_MIN_OBSERVED_ROWS, _MAX_SEARCH_ROWS = 60, 2000
_MAX_PREDICTOR_MAGNITUDE = 4  # in sds, since a quadratic extrapolates badly
_MIN_MISFIT = 0.02  # the R² of the mixture's errors, beyond twice that of noise
_CANDIDATE_COUNT = 4
_RESAMPLING_BATCH_SIZE = 2048  # rows, whose candidates stay in the cache


class Quadratic(NamedTuple):
    """The fields are columns of the mixture's table."""

    response: int
    predictors: tuple[int, ...]

    def compute_features(self, values: Array) -> Array:
        """Return φ: a constant, the predictors, and their products and squares."""
        limit = _MAX_PREDICTOR_MAGNITUDE
        factors = [np.ones(len(values)), *values.T[list(self.predictors)].clip(-limit, limit)]
        return np.array([a * b for a, b in combinations_with_replacement(factors, 2)]).T

    def compute_errors(
        self, draw_rows: RowSampler, completed: Array, rows: Array
    ) -> tuple[Array, Array]:
        """Return the mixture's errors in the response of `rows`, and its variances.

        The response is hidden, or the draw of its row's component would reveal it.
        """
        values = completed[rows]
        values[:, self.response] = np.nan
        predicted = draw_rows(rows, values)
        errors = completed[rows, self.response] - predicted.means[:, self.response]
        return errors, predicted.variances[:, self.response]

    def is_misfit(self, samplers: list[RowSampler], completed: Array, is_observed: Array) -> bool:
        """Whether φ predicts the errors of the mixture, averaged over `samplers`."""
        rows = np.flatnonzero(is_observed[:, self.response])
        errors = np.mean([self.compute_errors(draw, completed, rows)[0] for draw in samplers], 0)
        features = self.compute_features(completed[rows])
        fitted = features @ np.linalg.lstsq(features, errors)[0]
        return bool(fitted.var() > (_MIN_MISFIT + 2 * features.shape[1] / len(rows)) * errors.var())


def find_quadratics(samplers: list[RowSampler], values: Array, responses: Array) -> list[Quadratic]:
    """Find those that the mixture misfits. `responses` are the columns that may be tilted."""
    completed, is_observed = samplers[0](np.arange(len(values)), values).values, ~np.isnan(values)
    candidates = _search_quadratics(completed, is_observed, responses)
    return [item for item in candidates if item.is_misfit(samplers, completed, is_observed)]


def _search_quadratics(completed: Array, is_observed: Array, responses: Array) -> list[Quadratic]:
    """Select among `responses` those that a product predicts best, beyond the linear effects.

    A product also predicts its own factors, but more weakly. Tilting both ways would cancel out,
    so no response is a predictor.
    """
    rows = select_evenly_spaced(len(completed), _MAX_SEARCH_ROWS)
    values, is_observed = completed[rows] - completed[rows].mean(axis=0), is_observed[rows]
    responses = responses[is_observed[:, responses].sum(axis=0) >= _MIN_OBSERVED_ROWS]
    residuals = values @ np.linalg.pinv(values.T @ values, hermitian=True)  # each up to a factor
    z_scores = np.zeros((values.shape[1],) * 3)
    for response in responses:
        mask = is_observed[:, response]
        z_scores[response] = _score_products(residuals[mask, response], values[mask])
        z_scores[response, response] = z_scores[response, :, response] = 0
    quadratics: list[Quadratic] = []
    while len(quadratics) < _MAX_RESPONSES and z_scores.max(initial=0) > _MIN_FIRST_Z_SCORE:
        response, *pair = map(int, np.unravel_index(z_scores.argmax(), z_scores.shape))
        excluded = [response, *(quadratic.response for quadratic in quadratics)]
        quadratic = Quadratic(response, tuple({*pair}))
        quadratics.append(_add_predictors(quadratic, values[is_observed[:, response]], excluded))
        z_scores[[response, *quadratics[-1].predictors]] = 0
        z_scores[:, response] = z_scores[:, :, response] = 0
    return quadratics


def _score_products(residuals: Array, values: Array) -> Array:
    """Return √n times the absolute correlation of `residuals` with each product of two columns."""
    residuals, squares = residuals - residuals.mean(), values**2
    scatters = squares.T @ squares - (values.T @ values) ** 2 / len(values)
    variances = np.maximum(scatters, 1e-6 * len(values)) * np.mean(residuals**2)
    return np.abs((values.T * residuals) @ values) / np.sqrt(variances + 1e-300)


def _add_predictors(quadratic: Quadratic, values: Array, excluded: list[int]) -> Quadratic:
    """Add columns, one at a time, that interact with the predictors or have a squared term."""
    others = np.delete(values, quadratic.response, axis=1)
    while len(quadratic.predictors) < _MAX_PREDICTORS:
        design = np.column_stack([quadratic.compute_features(values), others])
        columns = np.setdiff1d(np.arange(values.shape[1]), [*excluded, *quadratic.predictors])
        partners = [values[:, columns], *(values[:, [j]] for j in quadratic.predictors)]
        targets = np.column_stack(
            [values[:, quadratic.response], *(partners[0] * p for p in partners)]
        )
        residuals = targets - design @ np.linalg.lstsq(design, targets)[0]
        residuals /= np.linalg.norm(residuals, axis=0) + 1e-6
        degrees = max(len(values) - design.shape[1], 0)
        z_scores = np.abs(residuals[:, 0] @ residuals[:, 1:]) * degrees**0.5
        if not z_scores.max(initial=0) > _MIN_FURTHER_Z_SCORE:
            break
        column = int(columns[z_scores.argmax() % len(columns)])
        quadratic = quadratic._replace(predictors=(*quadratic.predictors, column))
    return quadratic


class TiltedImputer:
    """Tilts consecutive draws of the rows. Each starts from the θ of the previous one."""

    def __init__(self, rng: Generator, quadratics: list[Quadratic], is_observed: Array) -> None:
        self._rng, self._quadratics, self._is_observed = rng, quadratics, is_observed
        self._coefficients: dict[Quadratic, Array] = {}
        needs_resampling = np.zeros(len(is_observed), bool)
        for response, predictors in quadratics:
            needs_resampling |= is_observed[:, response] & ~is_observed[:, predictors].all(axis=1)
        self._resampled_rows = np.flatnonzero(needs_resampling)

    def tilt_rows(self, draw_rows: RowSampler, values: Array, rows: RowDraws) -> None:
        """Tilt the imputations and the labels of `rows`, drawn given `values`, in place."""
        if not self._quadratics:
            return
        if not self._coefficients:
            self._sample_coefficients(draw_rows, rows.values)
        for batch in iterate_batches(len(self._resampled_rows), _RESAMPLING_BATCH_SIZE):
            self._resample_predictors(draw_rows, values, rows, self._resampled_rows[batch])
        self._sample_coefficients(draw_rows, rows.values)
        for quadratic, coefficients in self._coefficients.items():
            cells = ~self._is_observed[:, quadratic.response], quadratic.response
            tilts = quadratic.compute_features(rows.values[cells[0]]) @ coefficients
            rows.values[cells] += rows.variances[cells] * tilts

    def _resample_predictors(
        self, draw_rows: RowSampler, values: Array, rows: RowDraws, indices: Array
    ) -> None:
        """Choose among each row's draw and some new ones, by their likelihood ratios, in place."""
        repeated = indices.repeat(_CANDIDATE_COUNT - 1)
        candidates = draw_rows(repeated, values[repeated])
        scores = self._score_candidates(candidates, repeated).reshape(len(indices), -1)
        current = RowDraws(*(array[indices] for array in rows))
        replaced = np.flatnonzero(scores.max(axis=1) > self._score_candidates(current, indices))
        choices = replaced * scores.shape[1] + scores[replaced].argmax(axis=1)
        for output, array in zip(rows, candidates, strict=True):
            output[indices[replaced]] = array[choices]

    def _score_candidates(self, candidates: RowDraws, indices: Array) -> Array:
        """Return log likelihood ratios plus Gumbel noise, whose maximum is a weighted draw."""
        log_ratios = np.zeros(len(indices))
        for quadratic, coefficients in self._coefficients.items():
            column = quadratic.response
            tilts = quadratic.compute_features(candidates.values) @ coefficients
            tilts *= self._is_observed[indices, column]
            residuals = candidates.values[:, column] - candidates.means[:, column]
            log_ratios += tilts * (residuals - candidates.variances[:, column] * tilts / 2)
        # To first order, a choice among K candidates keeps only 1 − 1/K of a tilt.
        log_ratios /= 1 - 1 / _CANDIDATE_COUNT
        return log_ratios - np.log(self._rng.standard_exponential(len(indices)))

    def _sample_coefficients(self, draw_rows: RowSampler, completed: Array) -> None:
        for quadratic in self._quadratics:
            rows = np.flatnonzero(self._is_observed[:, quadratic.response])
            errors, variances = quadratic.compute_errors(draw_rows, completed, rows)
            errors += np.sqrt(variances) * self._rng.standard_normal(len(rows))
            features = quadratic.compute_features(completed[rows])
            gram = (features.T * variances) @ features
            self._coefficients[quadratic] = np.linalg.lstsq(gram, features.T @ errors, 1e-8)[0]
