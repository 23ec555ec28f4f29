"""Transfer a previous fit's selection to a problem with more data, if it is still valid there."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Array
from sidefill.core.config import AdaptationResult, Kernel, Kernels
from sidefill.core.data import EXACT, Observations, Problem
from sidefill.core.families.links import Links
from sidefill.core.predictive import Predictive
from sidefill.core.selection.candidates import Candidate
from sidefill.core.selection.comparison import Comparison, compute_column_sds
from sidefill.core.selection.kernel_search import KernelSearchResult
from sidefill.core.selection.outliers import (
    Outliers,
    compute_prediction_errors,
    mask_extreme_values,
    rank_outliers,
)


class WarmStartState(NamedTuple):
    """What a fit stores for a later one."""

    observation_count: int  # when the model was selected
    changed_count: int  # of the observations added or removed since
    comparison: Comparison
    kernels: KernelSearchResult
    rank: int | None
    links: Links
    category_validation: Any


class WarmStart(NamedTuple):
    """A previous fit, aligned with a problem that has all of its rows and columns."""

    previous: WarmStartState
    predictive: Predictive
    index_maps: tuple[Array, Array]  # the current index of each previous row, and column
    is_known: tuple[Array, Array]  # for each current row, and column: whether it was observed
    covariates: tuple[Array, Array]  # for each encoded column of x, and of z: its previous index
    is_added: Array  # for each observation
    outliers: Outliers  # the previous ones, indexed into the current observations
    has_same_context_codes: bool

    def screen_added_values(self, observations: Observations) -> Outliers | None:
        """Test the previous fit on the added values. Return all outliers, or None if it fails."""
        if np.mean(~self.is_known[1][observations.columns]) > thresholds.MAX_NEW_COLUMN_FRACTION:
            return None
        indices = np.flatnonzero(self._mask_known_entities(observations))
        is_tested = self.is_added[indices] & (observations.relations[indices] == EXACT)
        if not is_tested.any():
            return self.outliers
        aligned = self._to_previous_indices(
            observations.normalize_weights(observations).select_subset(indices)
        )
        errors = compute_prediction_errors(
            self.predictive.limit_draws(thresholds.DRIFT_TEST_DRAWS),
            aligned.select_subset(is_tested),
        )
        if np.isinf(errors.error).any():  # Another family may support such a value.
            return None
        drift_count = np.count_nonzero(errors.error > thresholds.DRIFT_SDS * errors.sd)
        max_count = max(thresholds.MIN_DRIFT_COUNT, thresholds.MIN_DRIFT_FRACTION * is_tested.sum())
        if drift_count > max_count:
            return None
        added = rank_outliers(aligned, is_tested, self.predictive, errors)
        added = added._replace(indices=indices[added.indices])
        return self.outliers.merge_with(added, observations)

    def flag_extremes_on_new_entities(self, observations: Observations) -> Array:
        is_new = self.is_added & ~self._mask_known_entities(observations)
        if not is_new.any():
            return is_new
        return is_new & mask_extreme_values(observations, thresholds.NEW_ENTITY_EXTREME_SDS)

    def transfer_comparison(
        self, problem: Problem, candidates: list[Candidate]
    ) -> Comparison | None:
        """Reassign the scores to `candidates`. None if they lack the winner, or one is new."""
        previous = self.previous.comparison.reindex_columns(self.index_maps[1])
        matches = {
            candidate: self._match_candidate(candidate, candidates)
            for candidate in (previous.winner, *previous.candidates)
        }
        winner = matches[previous.winner]
        new_structures = set(map(_get_structure, candidates)) - set(map(_get_structure, matches))
        if winner is None or new_structures:
            return None
        # Candidates may have the same match. The winner's scores then come last, and are kept.
        scored = (*previous.predictions, *{previous.winner} & previous.predictions.keys())
        return replace(
            previous,
            winner=winner,
            candidates=list(dict.fromkeys(filter(None, map(matches.get, previous.candidates)))),
            predictions={
                match: previous.predictions[candidate]
                for candidate in scored
                if (match := matches[candidate])
            },
            column_sds=compute_column_sds(problem, previous.candidates),
        )

    def transfer_kernels(self, problem: Problem) -> KernelSearchResult:
        def reindex_kernel(kernel: Kernel | None, axis: int) -> Kernel | None:
            covariates = (problem.x, problem.z)[axis]
            if kernel is None or covariates is None:
                return kernel
            weights, *scales = kernel
            if problem.layouts[axis].has_common_unit:  # The number of directions may have changed.
                width = covariates.shape[1]
                return Kernel(weights, *(np.full(width, row.mean()) for row in scales))
            return Kernel(weights, *(row[self.covariates[axis]] for row in scales))

        def reindex_kernels(kernels: Kernels) -> Kernels:
            return tuple(map(reindex_kernel, kernels, (0, 1), strict=True))

        without_pattern, with_pattern, _ = self.previous.kernels
        return KernelSearchResult(
            reindex_kernels(without_pattern), with_pattern and reindex_kernels(with_pattern)
        )

    def transfer_adaptation(self, winner: Candidate, column_count: int) -> AdaptationResult | None:
        """The link transforms stay valid unless they are per column and the columns changed."""
        links = self.previous.links
        has_same_columns = self.is_known[1].all() and np.array_equal(
            self.index_maps[1], np.arange(column_count)
        )
        is_shared = links.family_indices is None and links.exposure_slopes is None
        has_same_likelihood = winner.likelihood == self.previous.comparison.winner.likelihood
        if has_same_likelihood and (has_same_columns or is_shared):
            return AdaptationResult(winner.likelihood, self.previous.rank, links)
        return None

    def _match_candidate(
        self, previous: Candidate, candidates: list[Candidate]
    ) -> Candidate | None:
        previous_columns = np.flatnonzero(self.is_known[1][self.index_maps[1]])

        def list_families(candidate: Candidate, columns: Array) -> Array:
            return np.array([candidate.likelihood.get_family_spec(j).family for j in columns])

        def compute_agreement(candidate: Candidate) -> float:
            if _get_structure(candidate) != _get_structure(previous):
                return 0
            families = list_families(candidate, self.index_maps[1][previous_columns])
            return float(np.mean(families == list_families(previous, previous_columns)))

        best = max(candidates, key=compute_agreement)
        if compute_agreement(best) < thresholds.MIN_FAMILY_AGREEMENT:
            return None
        return best._replace(pattern=previous.pattern)

    def _mask_known_entities(self, observations: Observations) -> Array:
        return self.is_known[0][observations.rows] & self.is_known[1][observations.columns]

    def _to_previous_indices(self, observations: Observations) -> Observations:
        indices = []
        for axis, index_map in enumerate(self.index_maps):
            inverse = np.zeros(observations.shape[axis], np.intp)
            inverse[index_map] = np.arange(len(index_map))
            indices.append(inverse[observations.indices[axis]])
        return replace(
            observations,
            rows=indices[0],
            columns=indices[1],
            shape=(len(self.index_maps[0]), len(self.index_maps[1])),
            context=observations.context if self.has_same_context_codes else None,
        )


def _get_structure(candidate: Candidate) -> tuple[str, str]:
    return candidate.model, candidate.likelihood.scales
