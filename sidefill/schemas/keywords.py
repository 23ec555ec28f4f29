"""The fit options as Python keywords, for type checkers. `FitOptions` validates them."""

import inspect
from annotationlib import Format
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from sidefill.schemas.options import FitOptions


class Options(TypedDict, total=False):
    purpose: Literal["auto", "choose", "explain", "fill"]
    model: str
    family: str | Mapping[Any, str]
    column_scales: Literal["auto", "shared", "separate"]
    censoring: Literal["auto", "none"] | Mapping[str, float | None]
    outliers: Literal["auto", "keep"]
    covariates: Literal["auto", "linear", "kernel"]
    pattern: Literal["auto"] | bool
    method: Literal["auto", "mala", "lmc", "gibbs"]
    tuning: Literal["learn", "cross_validation", "theory"]
    theory: Mapping[str, float | None] | None
    temperature: float | None
    tau: float | None
    gaps: Literal["random", "low", "high"]
    bounds: Sequence[float] | Mapping[Any, Sequence[float | None]] | None
    intercept: bool
    standardize: bool
    precondition: bool
    step_size: float | None
    rank: int | None
    chains: int | None
    warmup: int | None
    draws: int | None
    max_seconds: float | None
    seed: int | None


def add_option_signature[F: Callable[..., Any]](function: F) -> F:
    """Add `Options` to the signature, since `help` and notebooks do not expand `Unpack`."""
    signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
    *named, variadic = signature.parameters.values()
    options = [
        variadic.replace(
            name=name,
            kind=variadic.KEYWORD_ONLY,
            annotation=annotation,
            default=FitOptions.model_fields[name].default,
        )
        for name, annotation in Options.__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=[*named, *options, variadic])  # type: ignore[attr-defined]
    return function
