"""Operations on sampler states, which are nested tuples whose leaves are arrays and scalars."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sidefill.core.arrays import Array


def list_leaves(state: Any) -> list[Array]:
    if not isinstance(state, tuple):
        return [state]
    return [leaf for child in state for leaf in list_leaves(child)]


def map_leaves(function: Callable[..., Array], *states: Any) -> Any:
    """Call `function` with the corresponding leaves of `states`, which have the same structure."""
    if not isinstance(states[0], tuple):
        return function(*states)
    children = [map_leaves(function, *group) for group in zip(*states, strict=True)]
    return getattr(states[0], "_make", tuple)(children)


def make_contiguous[T](state: T) -> T:
    """Give arrays the memory layout of a loaded checkpoint, because layout affects rounding."""
    return map_leaves(lambda leaf: np.ascontiguousarray(leaf) if np.ndim(leaf) else leaf, state)
