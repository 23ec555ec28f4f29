"""Derive a command's flags from the fields of a request model, and name them in messages."""

import re
from collections.abc import Collection, Iterable
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from sidefill.schemas.base import Request

_PYTHON_TYPES = {"string": str, "integer": int, "number": float, "boolean": bool}
_FIELD_NAME_PATTERN = re.compile(
    r"""
    (?<!\w)(?:'[^']*'|"[^"]*")  # quoted data, which is skipped
    | (?<!\S)(?P<name>
        [a-z]+_[a-z_]+(?=[.,:]?(?:\s|$))
        | [a-z]{2,}(?=(?:\[\d+\])?:\ )
        | (?<=[Ss]et\ )[a-z]+(?=\ to\ )
        | (?<=\ in\ )(?:over|against|observed|context)\b
    )
    """,
    re.VERBOSE,
)


def format_flag(field_name: str) -> str:
    return "--" + field_name.replace("_", "-")


def replace_field_names(message: str, flags: Collection[str]) -> str:
    """Write a field as its flag, wherever the name cannot be an ordinary word."""

    def replace_name(match: re.Match[str]) -> str:
        flag = match["name"] and format_flag(match["name"])
        return flag if flag in flags else match[0]

    return _FIELD_NAME_PATTERN.sub(replace_name, message)


def build_flag_parameters(request_model: type[Request]) -> dict[str, Parameter]:
    """Return a keyword parameter for each field, annotated as typer expects."""
    schema = request_model.model_json_schema()
    properties = schema["properties"]
    return {
        name: _build_parameter(name, field, name in schema.get("required", ()), properties)
        for name, field in properties.items()
    }


def _build_parameter(
    name: str, field: dict[str, Any], is_required: bool, field_names: Iterable[str]
) -> Parameter:
    branches = field.get("anyOf", [field])
    item = next((branch["items"] for branch in branches if "items" in branch), None)
    scalar = item or branches[0]
    value_type: Any = _PYTHON_TYPES[scalar.get("type", "string")]
    default = None if field.get("default") == [] else field.get("default")
    flag = format_flag(name)
    option = Option(
        f"{flag}/--no-{flag[2:]}" if default is True else flag,
        help=_format_help(field.get("description", ""), field_names),
        metavar="|".join(scalar.get("enum", ())) or (f"<{value_type.__name__}>" if item else None),
    )
    return Parameter(
        name,
        Parameter.KEYWORD_ONLY,
        default=Parameter.empty if is_required else default,
        annotation=Annotated[(list[value_type] if item else value_type) | None, option],
    )


def _format_help(description: str, field_names: Iterable[str]) -> str:
    """Write each field that `description` quotes as its flag."""
    flags = {name: format_flag(name) for name in field_names}
    text = re.sub("`(.+?)`", lambda match: flags.get(match[1], match[1]), description)
    return " ".join(text.split())
