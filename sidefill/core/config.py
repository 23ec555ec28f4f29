"""The options of a fit, and the fully resolved spec of a model that selection makes of them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from sidefill.core.arrays import Array, Bounds

DEFAULT_FAMILY = "gaussian"
"""The family that every model supports, and the fallback of the others."""


@dataclass(frozen=True)
class TheoryConstants:
    c: float | None = None
    sigma: float | None = None
    xi: float | None = None
    delta: float = 1.0
    epsilon: float = 0.05


class FamilySpec(NamedTuple):
    """A family's name, and the floor and ceiling to which Y is clipped."""

    family: str = DEFAULT_FAMILY
    floor: float = -np.inf
    ceiling: float = np.inf


class LikelihoodSpec(NamedTuple):
    """With `columns`, each column has its own scale, and `default` is for new columns."""

    default: FamilySpec = FamilySpec()
    columns: tuple[FamilySpec, ...] | None = None
    traits: tuple[int, ...] | None = None  # of each column, where a trait's columns share a scale

    @property
    def scales(self) -> str:
        return "shared" if self.columns is None else "separate"

    @property
    def scale_count(self) -> int:
        return len(set(self.traits)) if self.traits else len(self.columns or ()) or 1

    def get_family_spec(self, column: int) -> FamilySpec:
        return self.default if self.columns is None else self.columns[column]


LINEAR, SMOOTH, ROUGH, PATTERN = range(4)
"""The indices of a kernel's components in its weights."""


class Kernel(NamedTuple):
    """k = w₀ · linear + w₁ exp(−d₁²) + w₂ exp(−d₂) + w₃ · pattern of observation."""

    weights: Array  # w, which sums to 1
    smooth: Array  # d₁² = Σ smooth · (difference in a covariate)²
    rough: Array  # likewise for d₂²

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.weights[[SMOOTH, ROUGH]].any())

    @property
    def has_pattern(self) -> bool:
        return bool(self.weights[PATTERN])


Kernels = tuple[Kernel | None, ...]
"""Of the rows and of the columns. None means the linear design."""


class AdaptationResult(NamedTuple):
    """What adaptation learned under `likelihood`, which later fits reuse."""

    likelihood: LikelihoodSpec
    rank: int | None
    links: Any  # a `Links` with fitted transforms, or None
    chain: Any = None  # the model's record of its last state, from which other chains may start


@dataclass(frozen=True)
class SamplerConfig:
    """The options that a sampler reads. `schemas.FitOptions` says what each means."""

    method: str = "auto"
    temperature: float | None = None
    tau: float | None = None
    bounds: Bounds | None = None
    intercept: bool = True
    standardize: bool = True
    precondition: bool = True
    step_size: float | None = None
    rank: int | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None


@dataclass(frozen=True)
class ModelSpec(SamplerConfig):
    """One way to fit a problem, with every choice made."""

    model: str = "latent"
    likelihood: LikelihoodSpec = LikelihoodSpec()  # noqa: RUF009 (a tuple)
    kernels: Kernels = (None, None)
    adaptation: AdaptationResult | None = None
    is_pilot: bool = False  # which allows a lower rank cap and approximate solves
    uses_normal_scores: bool = False  # as a fixed link transform of Gaussian columns
    learns_link_transform: bool = True  # of amounts and counts, instead of a plain log

    @property
    def has_pattern(self) -> bool:
        return any(kernel and kernel.has_pattern for kernel in self.kernels)

    def list_nonlinear_axes(self) -> list[int]:
        return [axis for axis, kernel in enumerate(self.kernels) if kernel and kernel.is_nonlinear]


@dataclass(frozen=True)
class FitConfig(SamplerConfig):
    """The user's options. `selection` resolves those that are "auto", and makes a `ModelSpec`."""

    model: str = "auto"
    tuning: str = "learn"
    theory: TheoryConstants | None = None
    family: str | Mapping[Any, str] = "auto"  # keyed by column id, and after validation by index
    column_scales: str = "auto"
    censoring: str | Bounds = "auto"
    outliers: str = "auto"
    covariates: str = "auto"
    pattern: str | bool = "auto"
    gaps: str = "random"
    column_bounds: Mapping[Any, Bounds] | None = None  # keyed like `family`

    @property
    def is_by_column(self) -> bool:
        return isinstance(self.family, Mapping) or self.column_bounds is not None

    @property
    def allows_pattern(self) -> bool:
        """Missing cells that are fitted as soft limits must not count a second time."""
        is_allowed = self.covariates != "linear" and self.gaps == "random"
        return is_allowed if self.pattern == "auto" else bool(self.pattern)

    def get_bounds(self, column: int | None) -> Bounds:
        return (self.column_bounds or {}).get(column) or self.bounds or (-np.inf, np.inf)

    def to_spec(self, model: str) -> ModelSpec:
        return ModelSpec(
            model=model,
            # A learned transform would mistake a soft limit for the end of the support.
            learns_link_transform=self.gaps == "random",
            **{field.name: getattr(self, field.name) for field in fields(SamplerConfig)},
        )
