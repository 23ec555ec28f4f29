"""A fitted mixed model. Given the variances, adjusted means are generalized least squares."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from sidefill.core.arrays import Array, iterate_batches
from sidefill.core.data import EXACT
from sidefill.core.mixed.design import MixedDesign
from sidefill.core.mixed.equations import FLAT_PRIOR_SD, MixedEquations
from sidefill.core.mixed.sampler import sample_variances
from sidefill.core.terms.strata import Factor

_DRAW_RANGE = 10, 300
_SOLVE_SECONDS = 0.25
_MAX_STRATIFYING_CONTRASTS = 20
_MAX_SUMMARIZED_NUMBERS = 1e6  # draws × estimates
_BATCH_ELEMENTS = 2**22


class NormalMixture(NamedTuple):
    """Estimates that are normal given the variances. Both arrays are draws × estimates."""

    means: Array
    variances: Array

    @property
    def mean(self) -> Array:
        return self.means.mean(axis=0)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.variances.mean(axis=0) + self.means.var(axis=0))

    @property
    def p_positive(self) -> Array:
        return special.ndtr(self.means / np.sqrt(self.variances)).mean(axis=0)

    def compute_quantile(self, probability: float) -> Array:
        from scipy.optimize import elementwise  # slow to import

        sds, indices = np.sqrt(self.variances), np.arange(self.means.shape[1])
        quantiles = self.means + sds * special.ndtri(probability)
        center, scale = self.mean, self.sd

        def compute_error(score: Array, index: Array) -> Array:
            offsets = center[index] + scale[index] * score - self.means[:, index]
            return special.ndtr(offsets / sds[:, index]).mean(axis=0) - probability

        scores = (quantiles - center) / scale
        bracket = scores.min(axis=0) - 1e-3, scores.max(axis=0) + 1e-3
        root = elementwise.find_root(
            compute_error, bracket, args=(indices,), tolerances={"xatol": 1e-7}
        )
        return center + scale * root.x


class MarginalMeans(NamedTuple):
    """The means of the combinations of some fixed factors, as linear functions of the effects."""

    codes: Array  # means × factors, in lexicographic order
    weights: sparse.csr_array  # means × effects


class MixedModel:
    def __init__(self, design: MixedDesign) -> None:
        self.design, self._equations = design, MixedEquations(design.components, design.precisions)
        self._center, self._scale = float(design.values.mean()), float(design.values.std()) or 1.0
        self._values = (design.values - self._center) / self._scale
        rng = np.random.default_rng(0)
        self._draws = sample_variances(rng, design, self._equations, self._values)

    @property
    def max_estimable_sd(self) -> float:
        """An estimate with a larger sd rests on the flat prior, so the design confounds it."""
        return self._scale * FLAT_PRIOR_SD / 30

    @property
    def variance_draws(self) -> dict[str, Array]:
        """The variance of each random component and of the residual, coarsest first."""
        *draws, residual = self._scale**2 * self._draws.variances.T
        pairs = reversed(list(zip(self.design.components, draws, strict=True)))
        random = {item.name: variances for item, variances in pairs if item.prior != "flat"}
        return random | {"residual": residual}

    def build_marginal_means(self, factors: Sequence[Factor]) -> MarginalMeans:
        """Average with equal weights over the other fixed factors."""
        grid_codes = np.column_stack([self.design.grid[factor] for factor in factors])
        codes, owners, counts = np.unique(
            grid_codes, axis=0, return_inverse=True, return_counts=True
        )
        blocks = []
        for component in self.design.components:
            shape = len(codes), component.design.shape[1]
            if component.grid_codes is None:
                blocks.append(sparse.csr_array(shape))
            else:
                entries = 1 / counts[owners], (owners, component.grid_codes)
                blocks.append(sparse.csr_array(entries, shape))
        return MarginalMeans(codes, sparse.hstack(blocks, "csr"))

    def estimate_means(self, weights: sparse.csr_array) -> NormalMixture:
        count, size = weights.shape
        batches = list(iterate_batches(count, _BATCH_ELEMENTS // size))
        means, variances = [], []
        for effects, multiply_covariance in self._iterate_conditionals(weights, count):
            means.append(self._center + effects @ weights.T)
            blocks = (weights[batch].toarray().T for batch in batches)
            products = [np.vecdot(block, multiply_covariance(block), axis=-2) for block in blocks]
            variances.append(np.hstack(products))
        return NormalMixture(np.vstack(means), np.vstack(variances))

    def estimate_differences(self, weights: sparse.csr_array) -> NormalMixture:
        """Return each mean minus each later one, in the order of `np.triu_indices`."""
        first, second = np.triu_indices(weights.shape[0], 1)
        means, covariances = self._compute_moments(weights, len(first))
        diagonals = covariances.diagonal(axis1=1, axis2=2)
        variances = diagonals[:, first] + diagonals[:, second] - 2 * covariances[:, first, second]
        return NormalMixture(means[:, first] - means[:, second], variances.clip(1e-300))

    def compute_p_value(self, contrasts: sparse.csr_array) -> float:
        """Average a Wald test over the variances, which for a balanced design is the F test."""
        means, covariances = self._compute_moments(contrasts, contrasts.shape[0] ** 2)
        statistics = np.vecdot(means, np.linalg.solve(covariances, means[..., None])[..., 0])
        return float(special.chdtrc(contrasts.shape[0], statistics).mean())

    def _compute_moments(
        self, weights: sparse.csr_array, estimate_count: int
    ) -> tuple[Array, Array]:
        dense, used, means, covariances = weights.toarray(), np.unique(weights.indices), [], []
        for effects, multiply_covariance in self._iterate_conditionals(weights, estimate_count):
            means.append(effects @ dense.T)
            covariances.append(dense[:, used] @ multiply_covariance(dense.T)[:, used])
        return np.concatenate(means), np.concatenate(covariances)

    def _iterate_conditionals(
        self, weights: sparse.csr_array, estimate_count: int
    ) -> Iterator[tuple[Array, Callable[[Array], Array]]]:
        """Yield the effects' means in a batch of draws, and the product with their covariances.

        Both are in Y's units.
        """
        equations, solve_count = self._equations, weights.shape[0]
        seconds = equations.factorization_seconds + solve_count * equations.solve_seconds
        count = min(_SOLVE_SECONDS / seconds, _MAX_SUMMARIZED_NUMBERS / estimate_count)
        indices = self._stratify_draws(weights, int(np.clip(count, *_DRAW_RANGE)))
        variances, censored_values = (array[indices] for array in self._draws)
        for batch, sds, solve in equations.iterate_solvers(variances, solve_count):
            values = np.tile(self._values, (len(batch), 1))
            values[:, self.design.relations != EXACT] = censored_values[batch]
            sums = (equations.weighted_transpose @ values.T).T / variances[batch, -1:]
            scaled = self._scale * sds[..., None]
            yield (
                self._scale * sds * solve(sds * sums),
                lambda matrix, scaled=scaled, solve=solve: scaled * solve(scaled * matrix),  # type: ignore[misc]
            )

    def _stratify_draws(self, weights: sparse.csr_array, count: int) -> Array:
        """Select draws at evenly spaced quantiles of the variance of the means' differences.

        That variance is linearized in the components' variances, at their posterior means.
        """
        variances = self._draws.variances
        contrasts = weights[: _MAX_STRATIFYING_CONTRASTS + 1].toarray()
        contrasts = np.diff(contrasts, axis=0) if len(contrasts) > 1 else contrasts
        typical = variances.mean(axis=0).clip(1e-300)
        [(_, sds, solve)] = self._equations.iterate_solvers(typical[None])
        rhs = (sds * contrasts).T
        solution = solve(rhs)
        contributions = [np.sum(solution[levels] ** 2) for levels in self._equations.slices]
        contributions.append(np.sum(rhs * solution) - sum(contributions))
        order, count = np.argsort(variances / typical @ contributions), min(count, len(variances))
        return order[((np.arange(count) + 0.5) * len(order) / count).astype(np.intp)]
