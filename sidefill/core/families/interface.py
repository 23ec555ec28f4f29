"""The interface of a likelihood family.

A value y maps to t on the family's base scale, such as log y, and then to z = g(t) on the link
scale, where the noise is Gaussian. An observation confines z to an interval, which may be a point.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from enum import IntEnum, auto
from typing import ClassVar, Self

import numpy as np
from scipy import special

from sidefill.core.arrays import Array, Bounds
from sidefill.core.config import DEFAULT_FAMILY, FamilySpec
from sidefill.core.data import ABOVE, AT_LEAST, AT_MOST, BELOW, Observations
from sidefill.core.families.link_transform import LinkTransform, SignalDraws
from sidefill.core.families.profile import ValueProfile

# The trapezoid rule for a standard normal. Gauss–Hermite is less accurate at the knots of g.
_NODES = np.linspace(-4.4, 4.4, 23)
_NODE_WEIGHTS = special.softmax(-(_NODES**2) / 2)


class Plausibility(IntEnum):
    """How strongly values indicate a family. `auto` compares the families in the highest tier."""

    IMPLAUSIBLE = auto()
    # The first tier: the shape of the distribution suggests it.
    POSSIBLE = auto()
    DEFAULT = auto()
    LIKELY = auto()
    # The second tier: the set of values indicates it.
    STRONG = auto()
    VERY_STRONG = auto()
    # The third tier.
    CERTAIN = auto()


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """A family with its parameters. A new one is a module, and an entry in `registry.FAMILIES`.

    A subclass's fields are floats or float arrays, and a result file stores them by name.
    """

    name: ClassVar[str]  # in the `family` option and in result files
    support_description: ClassVar[str]  # completes "It supports …" in an error message
    selection_reason: ClassVar[str]  # a sentence on the values for which `auto` selects it
    support: ClassVar[Bounds] = (-np.inf, np.inf)  # which the link keeps Y within
    is_discrete: ClassVar[bool] = False  # so a mass at the minimum is no evidence of a floor
    has_levels: ClassVar[bool] = False  # Y takes one of a finite set of values
    is_binary: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = False  # so an exposure is an offset on the link scale
    keeps_units: ClassVar[bool] = False  # the link scale is in Y's units

    transform: LinkTransform = field(default_factory=LinkTransform.create_identity)  # g
    floor: float = -np.inf  # Y is clipped to [floor, ceiling]
    ceiling: float = np.inf

    @staticmethod
    @abstractmethod
    def assess_plausibility(profile: ValueProfile) -> Plausibility: ...

    @staticmethod
    def mask_supported(observations: Observations) -> Array:
        """Mask the observations that are in the family's support."""
        return np.ones(len(observations), bool)

    @classmethod
    def mask_supported_within(
        cls, observations: Observations, floor: Array | float, ceiling: Array | float
    ) -> Array:
        """An end of the support is possible too, where it is the floor or the ceiling."""
        y = observations.values
        is_at_limit = np.isin(y, cls.support) & ((y == floor) | (y == ceiling))
        return cls.mask_supported(observations) | is_at_limit

    @classmethod
    def from_observations(cls, observations: Observations, floor: float, ceiling: float) -> Self:
        """Initialize the parameters from the marginal distribution."""
        return cls(floor=floor, ceiling=ceiling)

    @classmethod
    def overlaps_bounds(cls, bounds: Bounds) -> bool:
        return bounds[0] < cls.support[1] and bounds[1] > cls.support[0]

    @classmethod
    def create_fallback(cls, floor: float, ceiling: float) -> FamilySpec:
        """Return a substitute that has no link to extrapolate along, but the same support."""
        if cls.has_levels:
            return FamilySpec(cls.name, floor, ceiling)
        return FamilySpec(DEFAULT_FAMILY, max(floor, cls.support[0]), min(ceiling, cls.support[1]))

    @abstractmethod
    def map_to_base(self, y: Array, inclusive: bool) -> Array:
        """Return the t below which Y < y, or Y ≤ y if `inclusive`, before clipping.

        It must be finite at a floor or a ceiling that is observed, even at an end of the support.
        """

    @abstractmethod
    def map_from_base(self, t: Array) -> Array:
        """Return Y at t, before clipping."""

    @property
    def is_identity(self) -> bool:
        """Whether Y equals z."""
        return False

    @property
    def has_unit_noise(self) -> bool:
        """Whether the noise sd is unidentified, and so is fixed at 1 on the link scale."""
        return False

    @property
    def is_rating(self) -> bool:
        """Whether Y has a few levels, and more than two."""
        return self.has_levels and len(self.discrete_values) > 2

    @property
    def discrete_values(self) -> Array:
        """The lowest values of a discrete Y, over which moments are summed exactly."""
        return np.zeros(0)

    def mask_unknown_levels(self, observations: Observations) -> Array:
        """Mask the supported values that the fitted scale has no level for."""
        return np.zeros(len(observations), bool)

    def drop_link_transform(self) -> Self:
        """Fix g at the identity, if it is optional."""
        return self

    def fit_normal_scores(self, observations: Observations) -> Self:
        """Fix g at a transform that shortens the tails, if the family does not learn one."""
        return self

    def extend_tail(self) -> Self:
        """Take the heaviest possible upper tail, to assess a value beyond the observed range."""
        return self

    def invert_link(self, z: Array) -> Array:
        return self.map_from_base(self.transform.apply_inverse(z)).clip(self.floor, self.ceiling)

    def compute_range(self) -> Array:
        """Return the minimum and the maximum of Y."""
        with np.errstate(over="ignore"):
            return self.invert_link(np.array([-1e300, 1e300]))

    def compute_cutpoint(self, y: Array, inclusive: bool) -> Array:
        """Return the z below which Y < y, or Y ≤ y if `inclusive`."""
        return self.transform.apply_forward(self._map_clipped_to_base(y, inclusive))

    def compute_intervals(self, observations: Observations) -> tuple[Array, Array]:
        low, high = self._compute_base_intervals(observations)
        return self.transform.apply_forward(low), self.transform.apply_forward(high)

    def fit_link_transform(
        self, observations: Observations, draws: SignalDraws, step: float
    ) -> Self:
        """The arrays of `draws` are (draws, observations)."""
        low, high = np.tile(self._compute_base_intervals(observations), len(draws.signal))
        flattened = SignalDraws._make(map(np.ravel, draws))
        return replace(self, transform=self.transform.fit_to_signal(low, high, flattened, step))

    def compute_moments(self, mean: Array, sd: Array, origin: Array) -> tuple[Array, Array]:
        """Return E(Y − origin) and E(Y − origin)², for z ~ N(mean, sd²).

        For discrete values l₀ … lₖ, E h(Y) = h(l₀) + Σ (h(lᵢ₊₁) − h(lᵢ)) P(Y > lᵢ), plus the
        excess over lₖ by quadrature. That integrates Y before rounding, since the result would
        otherwise jump whenever a node crosses a step.
        """
        mean, sd, origin = mean[..., None], sd[..., None], origin[..., None]
        if not len(self.discrete_values):
            nodes = self._evaluate_nodes(mean, sd) - origin
            return nodes @ _NODE_WEIGHTS, nodes**2 @ _NODE_WEIGHTS
        values = self.select_summed_values(mean + sd * _NODES[0]).clip(self.floor, self.ceiling)
        cutpoints, levels = self.compute_cutpoint(values, inclusive=True), values - origin
        survival = special.ndtr((mean - cutpoints[..., :-1]) / sd)
        first, second = (h[..., 0] + np.vecdot(np.diff(h), survival) for h in (levels, levels**2))
        if np.isfinite(cutpoints[..., -1]).any():
            last_level = levels[..., -1:]
            nodes = np.maximum(self._evaluate_nodes(mean, sd) - origin, last_level)
            first += (nodes - last_level) @ _NODE_WEIGHTS
            second += (nodes**2 - last_level**2) @ _NODE_WEIGHTS
        return first, second

    def select_summed_values(self, lowest_z: Array) -> Array:
        """Return consecutive discrete values along the last axis, from at most Y at `lowest_z`."""
        return self.discrete_values

    def interpolate_from_base(self, t: Array) -> Array:
        """Like `map_from_base`, but continuous: it passes through the middle of each step."""
        return self.map_from_base(t)

    def _evaluate_nodes(self, mean: Array, sd: Array) -> Array:
        t = self.transform.apply_inverse(mean + sd * _NODES)
        return self.interpolate_from_base(t).clip(self.floor, self.ceiling)

    def _compute_base_intervals(self, observations: Observations) -> tuple[Array, Array]:
        y, relations = observations.values.clip(self.floor, self.ceiling), observations.relations
        lower, upper = (self._map_clipped_to_base(y, inclusive) for inclusive in (False, True))
        # A strict inequality excludes y only if y is its limit, and Y can lie beyond it.
        is_limit = y == observations.values
        low = np.where((relations == ABOVE) & is_limit & (y < self.ceiling), upper, lower)
        high = np.where((relations == BELOW) & is_limit & (y > self.floor), lower, upper)
        return (
            np.where(relations <= AT_MOST, -np.inf, low),
            np.where(relations >= AT_LEAST, np.inf, high),
        )

    def _map_clipped_to_base(self, y: Array, inclusive: bool) -> Array:
        is_below = y < self.floor if inclusive else y <= self.floor
        is_above = y >= self.ceiling if inclusive else y > self.ceiling
        t = np.where(is_above, np.inf, self.map_to_base(y, inclusive))
        return np.where(is_below, -np.inf, t)
