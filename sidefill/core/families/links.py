"""A table's fitted families: one for the whole table, or one for each column or trait."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sidefill.core.arrays import Array, iterate_blocks, iterate_groups
from sidefill.core.config import FamilySpec, LikelihoodSpec
from sidefill.core.data import Observations
from sidefill.core.families.gaussian import Gaussian
from sidefill.core.families.interface import Family
from sidefill.core.families.link_transform import LinkTransform, SignalDraws
from sidefill.core.families.registry import FAMILIES
from sidefill.core.families.series_power import estimate_series_power

_MAX_TRAINING_VALUES = 8000  # per family: enough for a few parameters
_TARGET_VALUE_DRAWS = 16_000  # values × draws, so that a transform hardly varies with the seed
_DIFFERENCE_STEP = 0.5  # on the link scale
_MIN_EXPOSURE_SLOPE = 0.2


@dataclass(frozen=True)
class Links:
    """Under separate scales, the first family serves the columns that have no observation."""

    families: tuple[Family, ...] = (Gaussian(),)
    family_indices: Array | None = None  # (columns,) in `families`. None under a shared scale
    exposure_slopes: Array | None = None  # (columns,) of the signal, per unit of log exposure

    @classmethod
    def from_observations(
        cls, observations: Observations, likelihood: LikelihoodSpec, learns_transform: bool = True
    ) -> Self:
        def create_family(spec: FamilySpec, subset: Observations) -> Family:
            family = FAMILIES[spec.family].from_observations(subset, spec.floor, spec.ceiling)
            return family if learns_transform else family.drop_link_transform()

        families, family_indices = [create_family(likelihood.default, observations)], None
        if likelihood.columns is not None:
            column_scales = np.array(likelihood.traits or range(observations.shape[1]))
            scale_families = np.zeros(observations.shape[1], np.intp)
            for scale, indices in iterate_groups(column_scales[observations.columns]):
                scale_families[scale] = len(families)
                subset = observations.select_subset(indices)
                spec = likelihood.get_family_spec(subset.columns[0])
                families.append(create_family(spec, subset))
            family_indices = scale_families[column_scales]
        links = cls(tuple(families), family_indices)
        if not any(family.transform.is_nonlinear for family in families):
            return links
        # A transform starts as the one that makes its values marginally normal. A shared one moves
        # only halfway there, since the columns' effects also shape the marginal distribution.
        ones, step = np.ones((1, len(observations))), 0.5 if family_indices is None else 1
        return links.fit_link_transforms(observations, SignalDraws(0 * ones, ones, ones), step)

    @property
    def are_separate(self) -> bool:
        return self.family_indices is not None

    @property
    def has_learned_parameters(self) -> bool:
        families = self.families[self.are_separate :]
        return self.exposure_slopes is not None or any(f.transform.is_nonlinear for f in families)

    def get_family_indices(self, columns: Array) -> Array:
        if self.family_indices is None:
            return np.zeros(len(columns), np.intp)
        return self.family_indices[columns]

    def has_all_scales(self, observations: Observations) -> bool:
        """Whether each observed column was observed when the families were fitted too."""
        if self.family_indices is None:
            return True
        return bool(self.family_indices[observations.list_observed_entities(1)].all())

    def compute_support(self, column_count: int) -> Array:
        """Return the minimum and the maximum of Y in each column, as (2, column_count)."""
        limits = np.array([family.compute_range() for family in self.families], float)
        return limits[self.get_family_indices(np.arange(column_count))].T

    def compute_intervals(self, observations: Observations) -> tuple[Array, Array]:
        """Return each observation's interval on the link scale."""
        low, high = np.empty((2, len(observations)))
        for family, members, subset in self._iterate_subsets(observations):
            low[members], high[members] = family.compute_intervals(subset)
        return low, high

    def mask_supported(self, observations: Observations) -> Array:
        mask = np.empty(len(observations), bool)
        for family, members, subset in self._iterate_subsets(observations):
            mask[members] = family.mask_supported_within(subset, family.floor, family.ceiling)
        return mask

    def mask_impossible(self, observations: Observations) -> Array:
        """Mask the observations that have probability 0 under the fitted families."""
        mask = ~self.mask_supported(observations)
        for family, members, subset in self._iterate_subsets(observations):
            low, high = family.compute_intervals(subset)
            mask[members] |= (low == np.inf) | (high == -np.inf)
            mask[members] |= family.mask_unknown_levels(subset)
        return mask

    def extend_tails(self) -> Self:
        return replace(self, families=tuple(family.extend_tail() for family in self.families))

    def fit_normal_scores(self, observations: Observations) -> Self:
        families = list(self.families)
        for index, members in self._group_by_family(observations):
            families[index] = families[index].fit_normal_scores(observations.select_subset(members))
        return replace(self, families=tuple(families))

    def fit_series_power(self, observations: Observations, time_axis: int, days: Array) -> Self:
        """Reset a shared count family's transform to the power that stabilizes the variance."""
        family = self.families[0]
        if self.are_separate or not (family.is_count and family.transform.is_nonlinear):
            return self
        series, times = observations.indices[1 - time_axis], days[observations.indices[time_axis]]
        power = estimate_series_power(np.log(observations.values.clip(0) + 0.5), series, times)
        knots = family.transform.knots
        transform = LinkTransform.from_shape(knots, np.exp(power * knots))
        return replace(self, families=(replace(family, transform=transform),))

    def fit_link_transforms(
        self, observations: Observations, draws: SignalDraws, step: float = 1
    ) -> Self:
        """The arrays of `draws` are (draws, observations), on the link scale."""
        families = list(self.families)
        for index, members in self._group_by_family(observations):
            if not families[index].transform.is_nonlinear:
                continue
            fraction = min(_MAX_TRAINING_VALUES / len(members), 1)
            draw_count = int(np.clip(_TARGET_VALUE_DRAWS // len(members), 1, len(draws.signal)))
            members = members[generate_golden_sequence(len(members)) < fraction]
            signal, sd, weight = (array[-draw_count:].take(members, axis=1) for array in draws)
            thinned = SignalDraws(signal, sd, weight / (draw_count * fraction))
            subset = observations.select_subset(members)
            families[index] = families[index].fit_link_transform(subset, thinned, step)
        slopes = None
        if self.exposure_slopes is not None:
            slopes = self._fit_exposure_slopes(observations, draws)
        return replace(self, families=tuple(families), exposure_slopes=slopes)

    def _fit_exposure_slopes(self, observations: Observations, draws: SignalDraws) -> Array:
        """Return E Y / (d E Y / dz), which makes expected values proportional to the exposure.

        It is 1 for amounts and large counts. The mean of a rare count rises faster than exp z.
        """
        step = _DIFFERENCE_STEP
        totals = np.zeros((2, observations.shape[1]))
        for index, members in self._group_by_family(observations):
            family = self.families[index].extend_tail()
            fraction = _MAX_TRAINING_VALUES * 4 / len(members)
            members = members[generate_golden_sequence(len(members)) < fraction]
            signal, sd = draws.signal[-1, members], draws.sd[-1, members]
            for total, offset in zip(totals, (-step / 2, step / 2), strict=True):
                means = family.compute_moments(signal + offset, sd, 0 * sd)[0]
                total += np.bincount(observations.columns[members], means, len(total))
        log_ratios = np.log(np.maximum(totals[1], 1e-300)) - np.log(np.maximum(totals[0], 1e-300))
        return np.where(totals[0] > 0, step / log_ratios.clip(step, step / _MIN_EXPOSURE_SLOPE), 1)

    def _iterate_subsets(
        self, observations: Observations
    ) -> Iterator[tuple[Family, Array | slice, Observations]]:
        """Yield each family with the indices and the subset of its observations, block by block."""
        for block in iterate_blocks(len(observations)):
            subset = observations.select_subset(block)
            if not self.are_separate:
                yield self.families[0], block, subset
                continue
            for index, members in self._group_by_family(subset):
                yield self.families[index], block.start + members, subset.select_subset(members)

    def _group_by_family(self, observations: Observations) -> Iterator[tuple[int, Array]]:
        return iterate_groups(self.get_family_indices(observations.columns))


def generate_golden_sequence(count: int, start: int = 0) -> Array:
    """Return a low-discrepancy sequence on [0, 1), for subsampling without a generator."""
    multiples = np.arange(start, start + count) * (5**0.5 - 1) / 2
    return multiples - np.floor(multiples)
