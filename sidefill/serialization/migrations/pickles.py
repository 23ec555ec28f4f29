"""Convert the state in the pickles of earlier releases to the stored form.

Where a released class path still exists, pickle builds the present class rather than a proxy, and
fills it with the released state. So this module reads that state only through `vars` and tuple
positions, under the names of d27384f, of which a45478c has a subset. None may be changed.
"""

import math
from typing import Any, Self

import numpy as np

from sidefill.core.arrays import Array
from sidefill.serialization.fit_codec import decode_fit, load_fit
from sidefill.serialization.keys import build_group
from sidefill.stored_fit import StoredFit

_OBSERVATION_FIELDS = ("rows", "columns", "values", "weights", "censored")
_AXIS_FIELDS = ("loadings", "own", "fresh", "noise", "summary", "unseen_root", "own_root")
_DESIGN_FIELDS = ("centre", "weight", "own_constant", "directions")
_FEATURE_FIELDS = ("seen", "unseen", "constant", "common")
# The fields of each named tuple in order, by the prefix of its stored keys.
_TUPLE_FIELDS = {
    "suspects/": ("rows", "columns", "observed", "expected"),
    "units_": ("family", "centre", "spread"),
    "curves_": ("linear_weight", "landmarks", "whitener", "centre", "directions", "absorbed"),
    "kernel_": ("shares", "smooth", "rough"),
    "filler_": ("mean", "sd", "components", "residual"),
    "projection_": ("matrix", "mean", "variance", "length", "novelty", "is_kernel"),
    "reach_": ("low", "high", "variances", "radius", "far"),
    "sample_": ("lines", "values"),
}


class DataclassProxy:
    """Holds the fields of a released dataclass."""


class GaussianProxy(DataclassProxy): ...


class PositiveProxy(DataclassProxy): ...


class CountProxy(DataclassProxy): ...


class OrdinalProxy(DataclassProxy): ...


class BinaryProxy(DataclassProxy): ...


class TupleProxy(tuple[Any, ...]):
    """Holds the fields of a released named tuple."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


class ModelProxy:
    """Holds the fields of a released pydantic model."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["__dict__"])


class FitFileProxy:
    """The pickles of 5158140 call `read` with the bytes of a result file."""

    read = staticmethod(load_fit)


class FitProxy:
    """Becomes the present fit in place, because pickle already holds a reference to it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        fit = decode_fit(*_encode_fit(state))
        vars(self).update(vars(fit))
        self.__class__ = type(fit)  # type: ignore[assignment]


def load_result_state(state: bytes | dict[str, StoredFit]) -> StoredFit:
    """A pickled `Result` holds its file, except that a45478c pickled its attributes."""
    return load_fit(state) if isinstance(state, bytes) else state["_fit"]


def upgrade_imputer_state(state: dict[str, Any]) -> dict[str, Any]:
    """Add what the `Imputer` of an earlier release lacks. It modelled and kept every feature."""
    defaults: dict[str, Any] = {
        "sample_posterior": False,
        "missing_values": np.nan,
        "add_indicator": False,
        "keep_empty_features": True,
        "roles": None,
    }
    if "result_" in state and "_constants" not in state:
        defaults |= {
            "_examples": None,
            "_seeds": np.random.default_rng(state["result_"].options["seed"]),
            "_empty_features": [],
            "_incomplete_features": [],
            "_constants": {},
        }
    return defaults | state


def _encode_fit(fit: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the contents of the file that the pickle's release would have written."""
    posterior = vars(fit["posterior"])
    metadata = {"format": 1} | {key: posterior[key] for key in ("scale", "chains", "bounds")}
    metadata |= {key: _dump_models(fit[key]) for key in ("description", "options", "facts")}
    if "links" in posterior:
        metadata |= {
            "format": 2,
            "families": [_encode_family(family) for family in vars(posterior["links"])["families"]],
            "verdict": _dump_models(fit["verdict"]),
        }
    arrays = _select_fields(posterior, ("level", "sigma", "tau"))
    arrays |= _select_fields(fit, ("singular_values", "held_out"))
    arrays |= _encode_tuple("suspects/", fit.get("suspects"))
    for key in ("rows", "columns"):
        arrays |= build_group(f"{key}/", _encode_axis(vars(posterior[key])))
    arrays |= _select_fields(vars(fit["observed"]), ("rows", "columns", "values"), "observed/")
    for key in ("limits", "unpooled"):
        if fit.get(key) is not None:
            arrays |= _select_fields(vars(fit[key]), _OBSERVATION_FIELDS, f"{key}/")
    return metadata, arrays


def _encode_axis(state: dict[str, Any]) -> dict[str, Array]:
    arrays = _select_fields(state, _AXIS_FIELDS)
    if state["design"] is not None:
        arrays |= _select_fields(vars(state["design"]), _DESIGN_FIELDS)
    if state["features"] is not None:
        arrays |= _select_fields(vars(state["features"]), _FEATURE_FIELDS)
    if state.get("curves") is not None:
        kernel, *basis = state["curves"]
        arrays |= _encode_tuple("kernel_", kernel) | _encode_tuple("curves_", basis)
    if (embedding := state.get("embedding")) is not None:
        is_projection = len(embedding) == len(_TUPLE_FIELDS["projection_"])
        arrays |= _encode_tuple("projection_" if is_projection else "filler_", embedding)
    for key in ("units", "reach", "sample"):
        arrays |= _encode_tuple(f"{key}_", state.get(key))
    return arrays


def _encode_family(family: object) -> dict[str, Any]:
    stored = {key: np.array(value, float).tolist() for key, value in vars(family).items()}
    stored = {key: value for key, value in stored.items() if value not in (-math.inf, math.inf)}
    return stored | {"name": type(family).__name__.removesuffix("Proxy").lower()}


def _select_fields(
    state: dict[str, Any], fields: tuple[str, ...], prefix: str = ""
) -> dict[str, Array]:
    return build_group(prefix, {field: state.get(field) for field in fields})


def _encode_tuple(prefix: str, values: Any) -> dict[str, Array]:
    if values is None:
        return {}
    return build_group(prefix, dict(zip(_TUPLE_FIELDS[prefix], values, strict=True)))


def _dump_models(value: Any) -> Any:
    """Replace each pydantic model with its fields. Validation ignores its cached properties."""
    if isinstance(value, dict):
        return {key: _dump_models(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_dump_models(item) for item in value]
    return _dump_models(vars(value)) if hasattr(value, "__dict__") else value
