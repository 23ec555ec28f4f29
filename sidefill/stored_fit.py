"""Everything that a fit produces, and the values derived from it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sidefill.assessment.outliers import OutlierCells
from sidefill.core.arrays import Array
from sidefill.core.data import Clustering, Observations
from sidefill.core.families.interface import Family
from sidefill.core.predictive import Predictive
from sidefill.core.preprocessing.clusters import copy_cluster_values, find_clusterings
from sidefill.core.preprocessing.column_scaler import ColumnScaler
from sidefill.core.preprocessing.constraints import ConstraintSystem, build_constraint_systems
from sidefill.core.preprocessing.orders import describe_order
from sidefill.core.preprocessing.sums import SumConstraint
from sidefill.core.terms.cell_context import CellContext
from sidefill.errors import InputError
from sidefill.ingest.dataset import AXIS_NAMES, Description
from sidefill.ingest.nouns import Names
from sidefill.ingest.text.formatting import format_label, quote_list
from sidefill.issues import Issue
from sidefill.schemas.results import FitFacts
from sidefill.schemas.verdict import Verdict

LEGACY_FIT_TEXT = "This fit is from an earlier release"
_MAX_CACHED_VALUES = 16


def build_limitation_issue(message: str) -> Issue:
    return Issue("earlier_release", "notice", message)


@dataclass(frozen=True)
class Limitations:
    """What a fit of an earlier release cannot compute. Each message is empty if it can."""

    # By axis and index, the ids of the unobserved entities that share one prior draw.
    shared_draw_ids: tuple[dict[int, str], ...] = ({}, {})
    has_only_cell_means: bool = False  # and not the individual observations
    # What format 3 clamped imputations to. It is not applied, but saving the fit keeps it.
    clamped_imputations: Observations | None = None
    joint_draws: str = ""
    new_observations: str = ""
    future_ranking: str = ""
    bounded_effects: str = ""
    covariate_fraction: str = ""
    postprocessing: str = ""  # which then applies only to the completed table and to imputations

    def exclude_shared_draws(self, axis: int, indices: Array, issues: list[Issue]) -> Array:
        if excluded := list(self.shared_draw_ids[axis]):
            reason = self._explain_shared_draws(axis, excluded)
            issues.append(build_limitation_issue(f"{reason} They are omitted. Fit again."))
        return np.setdiff1d(indices, np.array(excluded, np.intp))

    def require_joint_draws(self, axis: int, indices: Array) -> None:
        if len(shared := np.intersect1d(indices, list(self.shared_draw_ids[axis]))) > 1:
            reason = self._explain_shared_draws(axis, shared.tolist())
            raise InputError(f"{reason} Fit again, or omit them.", code="earlier_release")

    def _explain_shared_draws(self, axis: int, indices: list[int]) -> str:
        ids = quote_list([self.shared_draw_ids[axis][index] for index in indices])
        return (
            f"{LEGACY_FIT_TEXT}, which cannot take {AXIS_NAMES[axis]}s with no observation "
            f"together: {ids}."
        )


@dataclass(frozen=True)
class StoredFit:
    description: Description
    options: dict[str, Any]
    facts: FitFacts
    verdict: Verdict
    predictive: Predictive
    observed: Observations  # each observed numeric cell once, with the mean of its replicates
    raw_observations: Observations | None  # before pooling, if pooling loses information
    censored: Observations | None  # the censored observations, with their fractions of `observed`
    outliers: OutlierCells
    singular_values: Array  # draws × values
    held_out: Array | None  # 2 × sample size: held-out values and predictions, standardized
    column_scores: Array | None = None  # 3 × columns: held-out count, error and skill
    soft_limits: Observations | None = None  # the missing cells that were treated as censored
    sums: Sequence[SumConstraint] = ()
    # Pairs of a lower and a higher column. None if the release did not search for them.
    orders: Sequence[tuple[int, int]] | None = ()
    unobserved_records: Observations | None = None  # records with a context and no value
    categories: Observations | None = None  # the observations of categorical columns
    separate_category_predictive: Predictive | None = None  # unless `predictive` is a mixture
    category_fit_imputes_numbers: bool = False  # to keep interactions, and always in format 3
    source: Mapping[str, Array] = field(default_factory=dict)  # the data set's other arrays
    warm_start_state: Array | None = None  # a serialized `WarmStartState`
    lacks: Limitations = field(default_factory=Limitations)

    def limit_draws(self, max_count: int) -> Self:
        return replace(self, predictive=self.predictive.limit_draws(max_count))

    @cached_property
    def names(self) -> Names:
        return Names.from_description(self.description)

    @property
    def reading(self) -> dict[str, Any]:
        """The resolved reading options, which are empty for a fit of arrays."""
        return self.description.reading or {}

    @property
    def observations(self) -> Observations:
        """Every numeric observation, with each replicate separate."""
        return self.raw_observations or self.observed

    @cached_property
    def training_observations(self) -> Observations:
        """The observations without any excluded outliers, and with relative weights."""
        observations = self.observations
        if self.facts.outliers == "auto" and len(self.outliers.rows):
            indices, _ = self.outliers.match_observations(observations)
            observations = observations.select_subset(
                np.delete(np.arange(len(observations)), indices)
            )
        return observations.normalize_weights(observations)

    @cached_property
    def training_cells(self) -> Observations:
        """`observed` without any excluded outliers."""
        return (
            self.training_observations.pool_replicates()[0]
            if len(self.outliers.rows)
            else self.observed
        )

    @property
    def category_predictive(self) -> Predictive:
        return self.separate_category_predictive or self.predictive

    @cached_property
    def categorical_columns(self) -> Array:
        return np.unique(self.categories.columns) if self.categories else np.zeros(0, np.intp)

    @cached_property
    def numeric_columns(self) -> Array:
        return np.setdiff1d(np.arange(self.observed.shape[1]), self.categorical_columns)

    @property
    def numeric_ids(self) -> list[str]:
        return [self.description.columns.ids[column] for column in self.numeric_columns]

    def decode_levels(self, column: int, codes: Array) -> list[str]:
        """Return the levels of a categorical column. Those of integer codes are the codes."""
        levels = self.description.categories.get(self.description.columns.ids[column])
        return [levels[int(code)] if levels else format_label(code) for code in codes.tolist()]

    @cached_property
    def families(self) -> list[Family]:
        """The families of the observed numeric columns."""
        links = self.predictive.links
        return [
            links.families[index]
            for index in np.unique(links.get_family_indices(np.unique(self.observed.columns)))
        ]

    @cached_property
    def all_observed(self) -> Observations:
        """`observed` and `categories` together."""
        return self.observed.merge_with(self.categories) if self.categories else self.observed

    @cached_property
    def clusterings(self) -> tuple[Clustering, ...]:
        if not (self.description.clusters and self.categories):
            return ()
        observations = self.observations.merge_with(self.categories)
        return find_clusterings(observations, self.description.cluster_columns)

    @cached_property
    def known_cells(self) -> Observations:
        """`all_observed`, and the cluster-level cells that another row of their cluster has."""
        if not self.clusterings:
            return self.all_observed
        matrix = self.all_observed.to_matrix()
        copy_cluster_values(matrix, self.all_observed, self.clusterings)
        return Observations.from_matrix(matrix)

    @cached_property
    def cell_context(self) -> CellContext:
        return CellContext.from_observations(
            self.description.fields, self.observations, self.unobserved_records
        )

    @cached_property
    def _query_cache(self) -> dict[Hashable, Any]:
        return {}

    def compute_once[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Cache a costly value that several queries share, and evict the least recently used."""
        cache = self._query_cache
        if (value := cache.pop(key, None)) is None:
            value = compute()
        cache[key] = value
        for stale_key in list(cache)[:-_MAX_CACHED_VALUES]:
            cache.pop(stale_key, None)
        return value

    @cached_property
    def column_ranges(self) -> tuple[Array, Array, Array]:
        return self.training_cells.compute_column_ranges()

    @cached_property
    def connected_components(self) -> Array:
        return self.training_cells.find_connected_components()

    @cached_property
    def column_scaler(self) -> ColumnScaler:
        return ColumnScaler.from_observations(
            self.training_cells, self.predictive.has_separate_scales
        )

    @cached_property
    def constraints(self) -> list[ConstraintSystem]:
        if not (self.sums or self.orders):
            return []
        links = self.predictive.links
        support = links.compute_support(self.observed.shape[1])
        if isinstance(bounds := self.options.get("bounds"), list):
            support = support.clip(*bounds)
        minima = self.column_ranges[1]
        orders = []
        for lower, higher in self.orders or ():
            indices = links.get_family_indices(np.array([lower, higher]))
            is_discrete = all(links.families[index].is_discrete for index in indices)
            orders.append(describe_order(self.training_cells, lower, higher, is_discrete))
        return build_constraint_systems(self.sums, orders, support, minima)
