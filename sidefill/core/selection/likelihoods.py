"""Propose the families, limits and column scales that the values and the options allow."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sidefill.core import thresholds
from sidefill.core.arrays import Bounds
from sidefill.core.config import DEFAULT_FAMILY, FamilySpec, FitConfig, LikelihoodSpec
from sidefill.core.data import EXACT, Observations, Problem
from sidefill.core.families.interface import Family
from sidefill.core.families.registry import FAMILIES
from sidefill.core.selection.column_profiles import ColumnProfiles
from sidefill.core.selection.family_inference import (
    find_boundary_masses,
    infer_natural_range,
    infer_rate_family,
)
from sidefill.core.selection.requirements import is_extrapolated_frame
from sidefill.core.terms.context import build_exposure_key
from sidefill.core.terms.groupings import compute_trait_indices

_UNBOUNDED = (-np.inf, np.inf)


class LikelihoodProposer:
    """Implements `LikelihoodProposals`, lazily. `column=None` means the whole table."""

    def __init__(self, problem: Problem, config: FitConfig) -> None:
        self._problem, self._config, self._observations = problem, config, problem.observations
        self._has_exposure = build_exposure_key(problem) is not None
        self._uses_raw_scale = not (config.intercept and config.standardize)
        self._is_proportion = np.zeros(self._observations.shape[1], bool)
        if problem.is_proportion is not None:
            self._is_proportion = problem.is_proportion

    @cached_property
    def specs(self) -> list[LikelihoodSpec]:
        specs = _propose_by_trait(self._problem, self._config) or self._propose_specs()
        can_compare = len(self._observations) >= thresholds.MIN_VALUES_FOR_COMPARISON
        return specs if can_compare else specs[:1]

    @cached_property
    def gaussian_column_spec(self) -> LikelihoodSpec:
        if not len(self._observations):
            return LikelihoodSpec(columns=(FamilySpec(),) * self._observations.shape[1])
        specs, columns = self.propose_separate_specs(), []
        for column in range(self._observations.shape[1]):
            inferred, spec = specs[0].get_family_spec(column), specs[-1].get_family_spec(column)
            if spec.family != inferred.family:
                spec = FAMILIES[inferred.family].create_fallback(spec.floor, spec.ceiling)
            columns.append(spec)
        return LikelihoodSpec(specs[0].default, tuple(columns))

    @property
    def is_continuous(self) -> bool:
        return not self.family.is_discrete

    @property
    def allows_gaussian(self) -> bool:
        is_unbounded = self.boundary_masses == self.natural_range == _UNBOUNDED
        return is_unbounded and DEFAULT_FAMILY in self.families and not self.columns.are_mixed

    @property
    def prefers_gaussian(self) -> bool:
        return self.families[0] == DEFAULT_FAMILY

    @cached_property
    def boundary_masses(self) -> Bounds:
        return self._find_boundary_masses(self._observations)

    @cached_property
    def natural_range(self) -> Bounds:
        return self._infer_range(self._observations, slice(None))

    @cached_property
    def columns(self) -> ColumnProfiles:
        return ColumnProfiles(self._problem, self.boundary_masses)

    @cached_property
    def families(self) -> list[str]:
        return self._filter_families(self.columns.table_families, self._observations, None)

    @property
    def family(self) -> type[Family]:
        """The most plausible one for the table."""
        return FAMILIES[self.families[0]]

    def _propose_specs(self) -> list[LikelihoodSpec]:
        config, column_count = self._config, len(self.columns.subsets)
        shared = [
            LikelihoodSpec(self._build_spec(name, self._observations, self.boundary_masses, None))
            for name in self.families
        ]
        if config.column_scales == "separate" or config.is_by_column:
            return self.propose_separate_specs()
        if config.column_scales == "shared" or column_count < 2:
            return shared
        if (self.columns.are_mixed and config.family == "auto") or self._has_column_ranges():
            return self.propose_separate_specs()
        if self._uses_raw_scale or self.family.is_binary:
            return shared
        sd_ratio = max(self.columns.compute_sd_ratio(), self._compute_limit_ratio())
        prefers_separate = sd_ratio >= thresholds.SD_RATIO_TO_PREFER_SEPARATE
        # Equal noise would flatten a trend between columns, which validation cannot show.
        prefers_separate = prefers_separate or is_extrapolated_frame(self._problem)
        # The size of a count or a rating does not depend on units.
        if prefers_separate and not self.family.is_discrete:
            separate = self.propose_separate_specs()
            if sd_ratio >= thresholds.SD_RATIO_TO_FORCE_SEPARATE:
                return separate
            is_wide = column_count > thresholds.MAX_SEPARATE_COLUMNS
            return shared + separate if is_wide else separate + shared
        max_columns = min(
            thresholds.MAX_SEPARATE_COLUMNS, len(self._observations) / thresholds.MIN_COLUMN_VALUES
        )
        tries_separate = prefers_separate or sd_ratio >= thresholds.SD_RATIO_TO_TRY_SEPARATE
        if column_count <= max_columns and (tries_separate or self._has_column_limits()):
            return shared + self.propose_separate_specs()[:1]
        return shared

    def propose_separate_specs(self) -> list[LikelihoodSpec]:
        """Give each column its most plausible family, and in a second spec a Gaussian."""
        default = self._build_spec(self.families[0], self._observations, _UNBOUNDED, None)
        inferred = [default] * self._observations.shape[1]
        gaussian = inferred.copy()
        for column, observations in self.columns.subsets.items():
            names = self._filter_families(self.columns.get_families(column), observations, column)
            # A limit of the whole table, such as an assay's, holds in each column that reaches it.
            floor, ceiling = (
                table_limit if table_limit in observations.values else column_limit
                for column_limit, table_limit in zip(
                    self._find_boundary_masses(observations), self.boundary_masses, strict=True
                )
            )
            inferred[column] = self._build_spec(names[0], observations, (floor, ceiling), column)
            name = DEFAULT_FAMILY if DEFAULT_FAMILY in names else names[0]
            gaussian[column] = self._build_spec(name, observations, (floor, ceiling), column)
        specs = (LikelihoodSpec(default, tuple(columns)) for columns in (inferred, gaussian))
        return list(dict.fromkeys(specs))

    def _filter_families(
        self, names: list[str], observations: Observations, column: int | None
    ) -> list[str]:
        explicit_name = self._config.family
        if isinstance(explicit_name, Mapping):
            explicit_name = explicit_name.get(column, "auto")
        if explicit_name != "auto":
            return [explicit_name]
        if self._has_exposure:
            return [infer_rate_family(observations)]
        allowed = [name for name in names if self._allows_link(name, observations, column)]
        return allowed or [DEFAULT_FAMILY]

    def _allows_link(self, name: str, observations: Observations, column: int | None) -> bool:
        """Whether the options allow a family, if it transforms continuous values."""
        family = FAMILIES[name]
        if family.is_discrete or family.keeps_units:
            return True
        # A value at an end of the support is possible only as a floor or a ceiling.
        needs_limit = np.isin(observations.values, family.support).any()
        if self._uses_raw_scale or (needs_limit and self._config.censoring == "none"):
            return False
        return family.overlaps_bounds(self._config.get_bounds(column))

    def _build_spec(
        self, name: str, observations: Observations, boundary_masses: Bounds, column: int | None
    ) -> FamilySpec:
        family = FAMILIES[name]
        support_low, support_high = family.support
        low, high = self._config.get_bounds(column)
        if (low, high) == _UNBOUNDED and not family.has_levels:
            ends = self.natural_range if column is None else self._infer_range(observations, column)
            # The link already keeps Y within the support.
            low = ends[0] if ends[0] > support_low else -np.inf
            high = ends[1] if ends[1] < support_high else np.inf
        floor = -np.inf if family.is_discrete else boundary_masses[0]
        ceiling = np.inf if family.has_levels else boundary_masses[1]
        if not family.is_discrete:
            floor = support_low if support_low in observations.values else floor
            ceiling = support_high if support_high in observations.values else ceiling
        floor, ceiling = max(floor, low), min(ceiling, high)
        return FamilySpec(name, floor, ceiling) if floor < ceiling else FamilySpec(name, low, high)

    def _find_boundary_masses(self, observations: Observations) -> Bounds:
        if self._config.censoring != "auto":
            return _UNBOUNDED
        return find_boundary_masses(observations)

    def _infer_range(self, observations: Observations, columns: int | slice) -> Bounds:
        if self._config.censoring != "auto" or self._config.bounds or self._uses_raw_scale:
            return _UNBOUNDED
        return infer_natural_range(observations, bool(self._is_proportion[columns].all()))

    def _has_column_ranges(self) -> bool:
        """Whether a column of proportions has a narrower range than the table."""
        ranges = (
            self._infer_range(observations, column)
            for column, observations in self.columns.subsets.items()
            if self._is_proportion[column]
        )
        table_low, table_high = self.natural_range
        return not self.family.has_levels and any(
            low > table_low or high < table_high for low, high in ranges
        )

    def _compute_limit_ratio(self) -> float:
        """Columns whose detection limits are far apart are likely to be in different units."""
        values = self._observations.values
        limits = values[(self._observations.relations < EXACT) & (values > 0)]
        if not len(limits):
            return 1.0
        return min(limits.max() / limits.min(), thresholds.SD_RATIO_TO_PREFER_SEPARATE)

    def _has_column_limits(self) -> bool:
        """Whether columns differ in their boundary masses, or in their highest ordinal level."""
        long_columns = [
            observations
            for observations in self.columns.subsets.values()
            if len(observations) >= 3 * thresholds.MIN_COLUMN_VALUES
        ]
        if self.family.has_levels:
            return len({observations.values.max() for observations in long_columns}) > 1
        return any(
            np.isfinite(np.setdiff1d(limits, self.boundary_masses)).any()
            for limits in map(self._find_boundary_masses, long_columns)
        )


def _propose_by_trait(problem: Problem, config: FitConfig) -> list[LikelihoodSpec]:
    """Give the columns of a trait one family and scale, unless the options distinguish them."""
    traits, observations = compute_trait_indices(problem), problem.observations
    if not traits.any() or config.column_scales != "auto":
        return []
    first_columns = np.unique(traits, return_index=True)[1]
    for option in ("family", "column_bounds"):
        if not isinstance(by_column := getattr(config, option), Mapping):
            continue
        pairs = enumerate(first_columns[traits])
        if any(by_column.get(column) != by_column.get(first) for column, first in pairs):
            return []
        by_trait: Any = {
            trait: by_column[column]
            for trait, column in enumerate(first_columns)
            if column in by_column
        }
        config = replace(config, **{option: by_trait})
    is_ordinal, is_proportion = (
        None if flags is None else flags[first_columns]
        for flags in (problem.is_ordinal, problem.is_proportion)
    )
    # Each trait becomes one column, in which a row's values are replicates.
    shape = observations.shape[0], len(first_columns)
    pooled = observations.reindex_cells(observations.rows, traits[observations.columns], shape)
    problem = replace(
        problem, observations=pooled, is_ordinal=is_ordinal, is_proportion=is_proportion
    )
    column_traits = tuple(traits.tolist())
    return [
        LikelihoodSpec(spec.default, tuple(map(spec.get_family_spec, traits)), column_traits)
        for spec in LikelihoodProposer(problem, config).propose_separate_specs()
    ]
