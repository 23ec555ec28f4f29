"""Map stored keys to the fields of objects, and track which keys have been read."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from sidefill.core.arrays import Array


class KeyReader:
    """Reads the keys under a prefix, and tracks which keys no decoder has read.

    `archive.translate_errors` turns its exceptions into an `InputError`.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self._unread_keys = set(values)
        self._prefix = ""

    def select_group(self, prefix: str) -> Self:
        """Return a reader of the keys under `prefix`, which shares this reader's tracking."""
        group = copy(self)
        group._prefix += prefix
        return group

    def is_empty(self) -> bool:
        return not any(key.startswith(self._prefix) for key in self._values)

    def has_any(self, *keys: str) -> bool:
        return any(self._prefix + key in self._values for key in keys)

    def require(self, key: str) -> Any:
        self._unread_keys.discard(self._prefix + key)
        return self._values[self._prefix + key]

    def get(self, key: str, default: Any = None) -> Any:
        return self.require(key) if self.has_any(key) else default

    def reject_unread_keys(self) -> None:
        if self._unread_keys:
            raise ValueError(f"it has the unknown key {min(self._unread_keys)!r}")


def build_group(prefix: str, values: Mapping[str, Any]) -> dict[str, Array]:
    """Prefix each key, convert each value to an array, and omit the values that are None."""
    return {prefix + key: np.asarray(value) for key, value in values.items() if value is not None}


@dataclass(frozen=True)
class GroupCodec[T]:
    """Maps the fields of an object to a group of arrays, which is complete or absent.

    `required` and `optional` map each stored key to its field. A stored key never changes.
    """

    constructor: Callable[..., T]
    prefix: str
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)
    nested: Mapping[str, GroupCodec[Any]] = field(default_factory=dict)  # required, by field

    def encode(self, value: T | None) -> dict[str, Array]:
        if value is None:
            return {}
        fields = {**self.required, **self.optional}
        arrays = {key: getattr(value, name) for key, name in fields.items()}
        arrays = build_group(self.prefix, arrays)
        for name, codec in self.nested.items():
            arrays |= codec.encode(getattr(value, name))
        return arrays

    def decode(self, arrays: KeyReader, **other_fields: Any) -> T:
        group = arrays.select_group(self.prefix)
        fields = {name: group.require(key) for key, name in self.required.items()}
        fields |= {name: group.get(key) for key, name in self.optional.items()}
        fields |= {name: codec.decode(arrays) for name, codec in self.nested.items()}
        return self.constructor(**fields, **other_fields)

    def decode_if_present(self, arrays: KeyReader, **other_fields: Any) -> T | None:
        is_present = arrays.select_group(self.prefix).has_any(*self.required, *self.optional)
        return self.decode(arrays, **other_fields) if is_present else None
