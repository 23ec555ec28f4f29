"""Serialize the core's state records. Only the build that wrote a file reads it back."""

import hashlib
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from sidefill import core
from sidefill.core.arrays import Array
from sidefill.core.families.registry import FAMILIES
from sidefill.errors import InputError
from sidefill.serialization import archive

# Computed at import, because an upgrade may replace the files under a running worker.
_SOURCES = sorted(Path(core.__file__).parent.rglob("*.py"))
SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


def write_state(file: IO[bytes], kind: str, build: list[str], value: Any) -> None:
    arrays: dict[str, Array] = {}
    archive.write(file, kind, {"build": build, "value": _encode_value(value, arrays)}, arrays)


def read_state(source: Path | bytes | IO[bytes], kind: str, build: list[str]) -> Any:
    """Return None if the file is absent, damaged or from another build."""
    try:
        metadata, arrays = archive.read(source, kind)
        if metadata["build"] == build:
            return _decode_value(metadata["value"], arrays)
    except OSError, InputError, LookupError, TypeError, ValueError:
        pass
    return None


def _encode_value(value: Any, arrays: dict[str, Array]) -> Any:
    """Return JSON in which each list starts with a type tag. Add any arrays to `arrays`."""
    if isinstance(value, np.ndarray | np.generic):
        key = str(len(arrays))
        arrays[key] = np.asarray(value)
        return ["array" if isinstance(value, np.ndarray) else "scalar", key]
    if isinstance(value, dict):
        return ["dict", *(_encode_value(item, arrays) for item in value.items())]
    value_type = type(value)
    if value_type in (tuple, list):
        return [value_type.__name__, *(_encode_value(item, arrays) for item in value)]
    if is_dataclass(value) or isinstance(value, tuple):
        names = (
            [field.name for field in fields(value)] if is_dataclass(value) else value_type._fields
        )
        attributes = _encode_value({name: getattr(value, name) for name in names}, arrays)
        return ["record", value_type.__module__, value_type.__name__, attributes]
    return value


def _decode_value(value: Any, arrays: dict[str, Array]) -> Any:
    match value:
        case ["array", key]:
            return arrays[key].copy(order="K")  # a view of the file's bytes may be misaligned
        case ["scalar", key]:
            return arrays[key][()]
        case ["record", module, name, attributes]:
            return _get_record_type(module, name)(**_decode_value(attributes, arrays))
        case [tag, *items]:
            container = {"dict": dict, "tuple": tuple, "list": list}[tag]
            return container(_decode_value(item, arrays) for item in items)
    return value


def _get_record_type(module: str, name: str) -> Any:
    """Allow only registered families and the core's records, so that a file cannot run code."""
    target = vars(sys.modules[module])[name]
    is_record = isinstance(target, type) and (is_dataclass(target) or issubclass(target, tuple))
    is_trusted = is_record and target.__module__.startswith(f"{core.__name__}.")
    if not (is_trusted or any(target is family for family in FAMILIES.values())):
        raise TypeError(name)
    return target
