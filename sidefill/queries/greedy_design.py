"""Greedy optimal design: select each cell where measuring it most reduces the targets' variance.

Measuring a cell c lowers the variance of a target t by Cov(t, c)² / (Var c + noise), whatever its
value. So a square-root ensemble Kalman filter can update the draws before the next selection.

A few hundred draws have spurious covariances between any two cells, which over a whole matrix would
dominate the real ones. So covariances are localized to a row or a column, except along the leading
eigenvectors (the modes) of the draws.
"""

from collections.abc import Iterator

import numpy as np

from sidefill.core.arrays import Array

_MAX_MODES = 40
_MIN_EIGENVALUE_OVER_MEDIAN = 4


class GreedyDesign:
    """`draws` is rows × columns × draws, and is overwritten. `noise` is each cell's variance.

    The targets are `scores` (rows × draws), or else the cells. Each row and each column then
    represents `multiplicity` of them.
    """

    def __init__(
        self, draws: Array, noise: Array, multiplicity: tuple[float, float], scores: Array | None
    ) -> None:
        row_count, column_count, draw_count = draws.shape
        self._local = _normalize_deviations(draws)  # The modes are subtracted below.
        self._noise, self._multiplicity = noise, multiplicity
        flat = self._local.reshape(-1, draw_count)
        eigenvalues, modes = np.linalg.eigh(flat.T @ flat)
        is_mode = eigenvalues > _MIN_EIGENVALUE_OVER_MEDIAN * np.median(eigenvalues)
        modes = modes[:, is_mode][:, -_MAX_MODES:]
        self._loadings = flat @ modes  # cells × modes
        # `_metric` is modes × modes, and maps the modes' variance to that of the targets.
        if scores is None:
            self._total_variance = eigenvalues.sum() * np.prod(multiplicity)
            self._metric = self._loadings.T @ self._loadings * np.float32(np.prod(multiplicity))
            self._scores = None
        else:
            scores = _normalize_deviations(scores)
            score_loadings = scores @ modes
            self._total_variance = np.square(scores).sum()
            self._metric = score_loadings.T @ score_loadings
            self._scores = scores - score_loadings @ modes.T
        for row, loadings in zip(self._local, np.split(self._loadings, row_count), strict=True):
            row -= loadings @ modes.T
        self._local_variance = np.vecdot(self._local, self._local)
        self._row_gain = np.array([self._compute_row_gain(i) for i in range(row_count)])
        self._column_gain = np.array([self._compute_column_gain(j) for j in range(column_count)]).T

    def iterate_cells(self, is_candidate: Array) -> Iterator[tuple[int, int, float]]:
        """Yield each cell's row and column, and the fraction of the variance that it removes."""
        is_candidate, shape = is_candidate.copy(), is_candidate.shape
        mode_variance = np.vecdot(self._loadings, self._loadings).reshape(shape)
        mode_gain = np.vecdot(self._loadings @ self._metric, self._loadings).reshape(shape)
        covariance = np.eye(len(self._metric), dtype=np.float32)  # P, of the modes
        while is_candidate.any():
            variance = self._local_variance + mode_variance.clip(0) + self._noise
            gains = (self._row_gain + self._column_gain + mode_gain) / variance
            gains = np.where(is_candidate, gains, -np.inf)
            i, j = divmod(int(gains.argmax()), shape[1])
            yield i, j, float(max(gains[i, j], 0) / (self._total_variance or 1))
            is_candidate[i, j] = False
            # P loses kkᵀ, so for loadings g, gᵀPg loses (g·k)², and gᵀPMPg follows likewise.
            k = covariance @ self._loadings[i * shape[1] + j] / np.float32(variance[i, j] ** 0.5)
            metric_k = self._metric @ k
            projections = self._loadings @ np.column_stack([k, covariance @ metric_k])
            along_k, cross_term = projections.T.reshape(2, *shape)
            mode_gain += along_k * (along_k * (k @ metric_k) - 2 * cross_term)
            mode_variance -= along_k**2
            covariance -= np.outer(k, k)
            self._update_local_draws(i, j, float(variance[i, j]))

    def _update_local_draws(self, i: int, j: int, variance: float) -> None:
        """With δ = `variance`, D loses (Dd) dᵀ / (δ + √(δ(δ − d·d))), so DDᵀ loses (Dd)(Dd)ᵀ/δ."""
        cell = self._local[i, j].copy()
        step = cell / np.float32(variance + (variance * max(variance - cell @ cell, 0)) ** 0.5)
        neighbours = [self._local[i], self._local[:i, j], self._local[i + 1 :, j]]
        if self._scores is not None:
            neighbours.append(self._scores[i : i + 1])
        for draws in neighbours:
            draws -= np.outer(draws @ cell, step)
        for cells in (np.s_[i, :], np.s_[:, j]):
            self._local_variance[cells] = np.vecdot(self._local[cells], self._local[cells])
        self._row_gain[i] = self._compute_row_gain(i)
        self._column_gain[:, j] = self._compute_column_gain(j)

    def _compute_row_gain(self, i: int) -> Array:
        """Return Σ Cov(t, c)² over the targets t of row `i`, for each of its cells c."""
        if self._scores is not None:
            return (self._local[i] @ self._scores[i]) ** 2
        off_diagonal = _sum_squared_covariances(self._local[i])
        return self._multiplicity[1] * off_diagonal + self._local_variance[i] ** 2

    def _compute_column_gain(self, j: int) -> Array:
        if self._scores is not None:
            return np.zeros(len(self._local))
        return self._multiplicity[0] * _sum_squared_covariances(self._local[:, j])


def _normalize_deviations(draws: Array) -> Array:
    """Center and scale `draws` in place, so that their inner products are covariances."""
    draws -= draws.mean(axis=-1, keepdims=True)
    draws /= draws.shape[-1] ** 0.5
    return draws.astype(np.float32, copy=False)


def _sum_squared_covariances(cells: Array) -> Array:
    """Sum each cell's squared covariances with the other `cells`, minus their sampling bias."""
    variances = np.vecdot(cells, cells)
    squares = np.vecdot(np.linalg.multi_dot([cells, cells.T, cells]), cells) - variances**2
    return np.maximum(squares - variances * (variances.sum() - variances) / cells.shape[1], 0)
