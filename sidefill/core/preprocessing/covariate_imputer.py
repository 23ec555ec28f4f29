"""Impute an entity's missing covariates from its others, by probabilistic PCA.

Standardized covariates are modeled as Wz + e, with z ~ N(0, I) and e ~ N(0, ψI).
"""

from typing import NamedTuple, Self

import numpy as np

from sidefill.core.arrays import Array, Matrix, iterate_batches
from sidefill.core.preprocessing.truncated_svd import compute_truncated_svd

_MAX_COMPONENTS = 100
_MAX_MULTIPLICATIONS = 2e10  # in one E step
_EM_ITERATIONS = 4
_BATCH_ELEMENTS = 2**22


class CovariateImputer(NamedTuple):
    mean: Array  # (p,)
    sd: Array  # (p,)
    components: Array  # (p, k) W
    residual_variance: Array  # scalar ψ

    @classmethod
    def from_covariates(cls, raw: Array) -> Self:
        """Fit by EM, with a diagonal approximation to the covariance of the imputations."""
        is_missing = np.isnan(raw)
        counts = np.maximum((~is_missing).sum(axis=0), 1)
        mean = np.nansum(raw, axis=0) / counts
        sd = np.sqrt(np.nansum((raw - mean) ** 2, axis=0) / counts)
        sd[sd <= 1e-12 * np.abs(mean)] = 0
        has_data = ~is_missing.all(axis=1)
        raw, is_missing = raw[has_data], is_missing[has_data]
        rank = int(np.clip((_MAX_MULTIPLICATIONS / max(raw.size, 1)) ** 0.5, 5, _MAX_COMPONENTS))
        completed, variance = np.where(is_missing, mean, raw), is_missing * sd**2
        for _ in range(_EM_ITERATIONS if is_missing.any() else 0):
            imputer = cls._from_completed(mean, sd, completed, variance, rank)
            completed, variance = imputer.embed_covariates(raw)
        return cls._from_completed(mean, sd, completed, variance, rank)

    @classmethod
    def _from_completed(
        cls, mean: Array, sd: Array, completed: Array, variance: Array, max_rank: int
    ) -> Self:
        """The M step."""
        weight, n, p = _invert_sds(sd), len(completed) or 1, int(np.count_nonzero(sd)) or 1
        scores = (completed - mean) * weight
        score_variance = variance.sum(axis=0) * weight**2
        total_variance = ((scores**2).sum() + score_variance.sum()) / n
        if len(mean) <= max_rank:  # otherwise ψ absorbs the imputation variance
            scores = np.vstack([scores, np.diag(score_variance**0.5)])
        directions, singular_values = compute_truncated_svd(scores, 0 * mean, max_rank)
        # Small samples show spurious correlations, so k components are shrunk by n / (n + k).
        explained = singular_values**2 / (n + len(singular_values))
        residual = max(total_variance - explained.sum(), 1e-6) / p
        return cls(mean, sd, directions * np.sqrt(explained), np.array(residual))

    def embed_covariates(self, raw: Matrix) -> tuple[Array, Array]:
        """Return the conditional mean and variance of each entry."""
        raw = raw if isinstance(raw, np.ndarray) else raw.toarray()
        completed, variance = raw.copy(), np.zeros(raw.shape)
        incomplete = np.flatnonzero(np.isnan(raw).any(axis=1))
        w, psi = self.components, self.residual_variance
        p, k = w.shape
        for batch in iterate_batches(len(incomplete), _BATCH_ELEMENTS // (p * max(k, 1))):
            entities = incomplete[batch]
            values = raw[entities]
            is_missing = np.isnan(values)
            scores = np.where(is_missing, 0, (values - self.mean) * _invert_sds(self.sd))
            # z | x ~ N(CWᵀx / ψ, C), where C⁻¹ = I + WᵀW / ψ over the observed entries.
            covariance = np.linalg.inv(np.eye(k) + (w.T * ~is_missing[:, None]) @ w / psi)
            z = np.matvec(covariance, scores @ w) / psi
            completed[entities] = np.where(is_missing, self.mean + self.sd * (z @ w.T), values)
            variance[entities] = is_missing * (np.vecdot(w @ covariance, w) + psi) * self.sd**2
        return completed, variance


def _invert_sds(sd: Array) -> Array:
    return np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
