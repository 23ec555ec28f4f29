"""Parse options as people type them, such as `y.missing = -, ?`, for every interface."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from sidefill.errors import InputError


def parse_assignments(lines: Iterable[str]) -> dict[str, Any]:
    """Parse lines of NAME=VALUE, or of JSON. A value of spaces is kept: it may be a delimiter."""
    options: dict[str, Any] = {}
    for line in filter(str.strip, lines):
        if line.lstrip().startswith("{"):
            with suppress(ValueError, RecursionError):
                options |= json.loads(line)
                continue
        name, separator, text = line.rstrip("\r").partition("=")
        if not separator:
            raise InputError(f"{line!r} is not of the form NAME=VALUE.", code="invalid_argument")
        options[name.strip()] = text.strip() or text[-1:]
    return options


def nest_options(options: Mapping[str, Any], groups: Collection[str]) -> dict[str, Any]:
    """Move `y.decimal` under `y`. The name after a group's may contain dots."""
    nested: dict[str, Any] = {}
    for path, value in options.items():
        group, separator, name = str(path).partition(".")
        key, value = (group, {name: value}) if separator and group in groups else (path, value)
        if key == "missing" and key in nested:  # for all columns, and for some by name
            nested[key], value = (
                codes if isinstance(codes, Mapping) else {"*": codes}
                for codes in (nested[key], value)
            )
        if key == "roles" and key in nested:  # as JSON, and one by one
            nested[key], value = parse_list(nested[key]), parse_list(value)
        if isinstance(nested.get(key), Mapping) and isinstance(value, Mapping):
            value = {**nested[key], **value}
        nested[key] = value
    return nested


def parse_list(value: Any) -> Any:
    """Parse JSON, a comma-separated list, or a single value."""
    if isinstance(value, int | float):
        return [value]
    if not isinstance(value, str):
        return value
    for text in (value, f"[{value}]") if value.lstrip().startswith(("[", "{", '"')) else ():
        with suppress(ValueError, RecursionError):
            if isinstance(parsed := json.loads(text), list | dict):
                return parsed
    return [part.strip() for part in value.split(",")] if value else []


def parse_scalar(value: Any) -> Any:
    """Remove the quotes that a message shows around a value."""
    if isinstance(value, str) and (value.startswith('"') or value == "null"):
        with suppress(ValueError):
            return json.loads(value)
    return value


def parse_assignment(assignment: str) -> dict[str, Any]:
    """Parse a suggested NAME=VALUE, whose value is JSON. A column's name may contain `=`."""
    for separator in re.finditer("=", assignment):
        with suppress(ValueError):
            name, value = assignment[: separator.start()], json.loads(assignment[separator.end() :])
            return nest_options({name: value}, {"y", "x", "z"})
    raise InputError(f"{assignment!r} is not of the form NAME=JSON.", code="invalid_argument")
