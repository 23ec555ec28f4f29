"""Map a likelihood family to and from its stored JSON."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from sidefill.core.families.interface import Family
from sidefill.core.families.link_transform import LinkTransform
from sidefill.core.families.registry import FAMILIES
from sidefill.errors import InputError
from sidefill.serialization.keys import KeyReader


def encode_family(family: Family) -> dict[str, Any]:
    stored: dict[str, Any] = {
        "name": family.name,
        "curve": np.array([family.transform.knots, family.transform.heights], float).tolist(),
    }
    # JSON has no infinity, so an infinite bound is omitted.
    bounds = {"floor": family.floor, "ceiling": family.ceiling}
    stored |= {key: float(bound) for key, bound in bounds.items() if math.isfinite(bound)}
    for key in _list_parameters(type(family)):
        stored[key] = np.array(getattr(family, key), float).tolist()
    return stored


def decode_family(stored: dict[str, Any]) -> Family:
    reader = KeyReader(stored)
    name = reader.require("name")
    if name not in FAMILIES:
        raise InputError(f"This result has the unknown family {name!r}.", code="unknown_family")
    family_type = FAMILIES[name]
    knots, heights = reader.require("curve")
    parameters = {}
    for key in _list_parameters(family_type):
        value = reader.require(key)
        parameters[key] = np.array(value) if isinstance(value, list) else value
    family = family_type(
        transform=LinkTransform(knots=np.array(knots), heights=np.array(heights)),
        floor=reader.get("floor", -math.inf),
        ceiling=reader.get("ceiling", math.inf),
        **parameters,
    )
    reader.reject_unread_keys()
    return family


def _list_parameters(family_type: type[Family]) -> list[str]:
    """Return the fields that a family adds to the base class. Their names are the stored keys."""
    return [field.name for field in fields(family_type) if field not in fields(Family)]
