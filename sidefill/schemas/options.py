"""The options of a fit."""

import secrets
from collections.abc import Mapping
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from sidefill.core.arrays import Bounds
from sidefill.core.config import FitConfig, TheoryConstants
from sidefill.core.families.registry import FAMILIES
from sidefill.core.mcmc.diagnostics import MIN_DRAWS
from sidefill.core.models.registry import MODELS
from sidefill.core.selection.requirements import resolve_model
from sidefill.schemas.base import (
    Number,
    Positive,
    Request,
    discriminate_by_type,
    document_choices,
    require_choice,
)

Limit = Annotated[Number, Field(ge=-1e100, le=1e100)]
_Range = Annotated[list[Limit], Field(min_length=2, max_length=2)]
_OpenRange = Annotated[list[Limit | None], Field(min_length=2, max_length=2)]


def _list_families() -> list[str]:
    return ["auto", *FAMILIES, "categorical"]


FamilyName = Annotated[str, require_choice(_list_families), document_choices(_list_families)]


def _list_models() -> list[str]:
    return ["auto", *MODELS]


def _to_bounds(low: float | None, high: float | None) -> Bounds:
    return -inf if low is None else low, inf if high is None else high


class CensoringOptions(Request):
    """A value at or beyond a limit is censored: the true value is at least that extreme."""

    below: Limit | None = None
    """The lower limit, such as a limit of detection."""
    above: Limit | None = None
    """The upper limit, such as where an instrument saturates."""

    @model_validator(mode="after")
    def _validate_limits(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("Set below, above or both")
        if self.limits[0] >= self.limits[1]:
            raise ValueError(f"below must be less than above, not {self.below} and {self.above}")
        return self

    @property
    def limits(self) -> Bounds:
        return _to_bounds(self.below, self.above)


_Censoring = Annotated[Literal["auto", "none"] | CensoringOptions, discriminate_by_type(str)]


class TheoryOptions(Request):
    """The constants of the paper's theorems, in Y's units."""

    c: Positive | None = None
    """C, a bound on the signal's size. By default that of `bounds`, or the largest |y|."""
    sigma: Positive | None = None
    """σ of the noise's moment condition. By default a pilot fit's noise sd."""
    xi: Positive | None = None
    """ξ of the noise's moment condition. By default σ."""
    delta: Positive = 1.0
    """δ, the oracle inequality's slack."""
    epsilon: Annotated[Positive, Field(lt=1)] = 0.05
    """ε, the probability that the bound fails."""


class FitOptions(Request):
    """All options are optional. A model-specific option, such as `tau`, selects that model."""

    purpose: Literal["auto", "choose", "explain", "fill"] = "auto"
    """What the report leads with: rankings (`choose`), effects (`explain`) or imputations
    (`fill`). It does not affect the fit."""
    model: Annotated[str, require_choice(_list_models), document_choices(_list_models)] = "auto"
    """`auto` compares the applicable models on held-out observations."""
    family: Annotated[dict[str, FamilyName] | FamilyName, discriminate_by_type(dict)] = "auto"
    """The likelihood family, or a mapping from column id to one. `auto` compares the families
    that the values allow on held-out observations."""
    column_scales: Literal["auto", "shared", "separate"] = "auto"
    """With `separate`, each column has its own center, scale, noise variance and family."""
    censoring: _Censoring = "auto"
    """`auto` detects a point mass at a floor or a ceiling, and keeps estimates within it. With set
    limits, estimates are of the true values, and may lie beyond them."""
    outliers: Literal["auto", "keep"] = "auto"
    """`auto` excludes detected outliers from the fit, and `keep` fits them."""
    covariates: Literal["auto", "linear", "kernel"] = "auto"
    """`auto` fits nonlinear effects where they help, `kernel` always, and `linear` never."""
    pattern: Annotated[Literal["auto"] | StrictBool, discriminate_by_type(str)] = "auto"
    """Whether the missingness pattern is used as side information. `auto` tests that
    on held-out observations, unless `covariates` is `linear`."""
    method: Literal["auto", "mala", "lmc", "gibbs"] = "auto"
    """The bilinear model's sampler: unadjusted Langevin Monte Carlo (`lmc`), the
    Metropolis-adjusted Langevin algorithm (`mala`) or `gibbs`. `auto` is `mala` for a complete or
    bounded Y, and otherwise `gibbs`. The other models always use `gibbs`."""
    tuning: Literal["learn", "cross_validation", "theory"] = "learn"
    """How the bilinear model's `temperature` and `tau` are set, if they are not given."""
    theory: TheoryOptions | None = None
    """Constants for `tuning="theory"`, which fits the matrices as given."""
    temperature: Positive | None = None
    """Fixes the quasi-posterior's inverse temperature λ. For m observations, λ = m / (2σ²)
    corresponds to Gaussian noise of sd σ in Y's units."""
    tau: Positive | None = None
    """Fixes the prior's scale τ."""
    gaps: Literal["random", "low", "high"] = "random"
    """The missingness mechanism. `random` is missing at random (MAR). `low` and `high` are missing
    not at random (MNAR), as beyond a detection limit, which is estimated."""
    bounds: Annotated[dict[str, _OpenRange] | _Range, discriminate_by_type(dict)] | None = None
    """[low, high], within which all estimates stay, or a mapping from column id to that. In a
    mapping, null leaves an end open."""
    intercept: bool = True
    """Fit a grand mean, and an intercept for each axis whose covariates have no constant."""
    standardize: bool = True
    """Scale Y and the covariates while fitting. Results are in your units either way."""
    precondition: bool = True
    """False runs the paper's unpreconditioned Langevin algorithms, which are far slower."""
    step_size: Positive | None = None
    """Fixes the Langevin step, which warm-up otherwise tunes."""
    rank: Annotated[int, Field(ge=1, le=256)] | None = None
    """Fixes the latent model's rank cap, its number of factors. By default it is adapted."""
    chains: Annotated[int, Field(ge=1, le=64)] | None = None
    """The number of MCMC chains. By default 4, or 2 if a sweep is costly."""
    warmup: Annotated[int, Field(ge=0, le=10_000_000)] | None = None
    """Sweeps per chain to discard. The mixture also discards some after each reclustering."""
    draws: Annotated[int, Field(ge=MIN_DRAWS, le=100_000_000)] | None = None
    """Sweeps per chain to use. By default, as many as convergence takes."""
    max_seconds: Positive | None = None
    """An approximate time limit. A fit that has one is not exactly reproducible."""
    seed: Annotated[int, Field(ge=0, le=2**53 - 1)] | None = None
    """The seed of the final chains. The same data, options and seed give the same numbers. By
    default it is random."""

    @model_validator(mode="before")
    @classmethod
    def _apply_theory_defaults(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and fields.get("tuning") == "theory":
            return {"intercept": False, "standardize": False} | fields
        return fields

    @field_validator("family", "bounds", mode="before")
    @classmethod
    def _convert_ids_to_text(cls, value: Any) -> Any:
        """A frame's columns may be labelled by integers."""
        return {str(id_): item for id_, item in value.items()} if hasattr(value, "items") else value

    @field_validator("bounds")
    @classmethod
    def _validate_bounds_order(cls, bounds: Any) -> Any:
        for limits in bounds.values() if isinstance(bounds, dict) else [bounds]:
            if limits is not None and (pair := _to_bounds(*limits))[0] >= pair[1]:
                raise ValueError(f"Input should be [low, high] with low < high, not {limits}")
        return bounds

    @model_validator(mode="after")
    def _reject_contradictions(self) -> Self:
        if self.method == "gibbs" and self.step_size is not None:
            raise ValueError("method gibbs takes no step_size. Leave one of them out")
        if self.method == "gibbs" and not self.precondition:
            raise ValueError("precondition=false needs method mala or lmc, not gibbs")
        if self.precondition and (self.step_size or 0) > 2:
            raise ValueError("step_size is at most 2, unless precondition is false")
        if self.theory is not None and self.tuning != "theory":
            raise ValueError("theory's constants apply only with tuning set to theory")
        if self.tuning == "theory" and (self.tau or self.temperature):
            raise ValueError("tuning by theory sets tau and temperature. Leave them out")
        if self.tuning == "theory" and (self.intercept or self.standardize):
            raise ValueError("the theorems hold for intercept=false and standardize=false only")
        if self.tuning == "cross_validation" and self.tau and self.temperature:
            raise ValueError("cross_validation has nothing to tune. Leave tau or temperature out")
        if self.to_config().is_by_column and self.column_scales == "shared":
            subject = "families" if isinstance(self.family, dict) else "bounds"
            raise ValueError(f"{subject} by column need separate scales. Leave column_scales out")
        return self

    @classmethod
    def from_previous(cls, previous: Mapping[str, Any], overrides: Mapping[str, Any]) -> Self:
        """Return a previous fit's options without its seed, updated with `overrides`."""
        defaults = cls().model_dump(mode="json")
        inherited = {
            name: value
            for name, value in previous.items()
            if name != "seed" and value != defaults.get(name)
        }
        return cls.parse_input(inherited | dict(overrides))

    def resolve_seed(self) -> Self:
        if self.seed is not None:
            return self
        return self.model_copy(update={"seed": secrets.randbelow(2**31)})

    @property
    def numeric_family(self) -> str | dict[str, str]:
        """`family` without the categorical columns, which are fitted separately."""
        if not isinstance(self.family, dict):
            return "auto" if self.family == "categorical" else self.family
        families = {id_: name for id_, name in self.family.items() if name != "categorical"}
        return families if families or not self.family else "auto"

    def to_config(self) -> FitConfig:
        theory = TheoryConstants(**self.theory.model_dump()) if self.theory else None
        bounds = _to_bounds(*self.bounds) if isinstance(self.bounds, list) else None
        censoring = self.censoring if isinstance(self.censoring, str) else self.censoring.limits
        excluded = {"theory", "bounds", "censoring", "max_seconds", "seed", "purpose"}
        fields = self.model_dump(exclude=excluded)
        fields["family"] = self.numeric_family
        if isinstance(self.bounds, dict) and self.bounds:
            fields["column_bounds"] = {id_: _to_bounds(*pair) for id_, pair in self.bounds.items()}
        return resolve_model(FitConfig(theory=theory, bounds=bounds, censoring=censoring, **fields))
