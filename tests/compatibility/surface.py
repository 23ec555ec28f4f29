"""Parse, format and compare public surfaces. The header of surface.txt gives the syntax."""

import re
import textwrap
from collections import defaultdict
from typing import NamedTuple

BLOCK_PATTERN = re.compile(r"(?m)((?:^[^\s#].*\n)+)((?:^ .*\n)*)")
FIELD_PATTERN = re.compile(
    r'(?P<name>[^!:=]+)(?P<required>!)?(?::(?P<types>(?:"[^"]*"|[^=])+))?(?:=(?P<default>.+))?'
)
TYPE_PATTERN = re.compile(r'(?:"[^"]*"|[^|])+')
RANGE_PATTERN = re.compile(r"(.+)([(\[])([^,]+),([^,]+)([)\]])")


class Field(NamedTuple):
    """A parameter, flag, setting, attribute or JSON property."""

    name: str
    types: tuple[str, ...] = ()
    default: str | None = None  # as JSON
    is_required: bool = False
    is_output: bool = False  # not stored in surface.txt


type Surface = dict[str, list[Field]]  # by scope, such as "GET /v1/jobs"


def parse_field(token):
    match = FIELD_PATTERN.fullmatch(token)
    types = tuple(TYPE_PATTERN.findall(match["types"] or ""))
    return Field(match["name"], types, match["default"], bool(match["required"]))


def format_field(field):
    required = "!" if field.is_required else ""
    types = ":" + "|".join(field.types) if field.types else ""
    default = "" if field.default is None else f"={field.default}"
    return field.name + required + types + default


def parse_surface(text) -> Surface:
    surface = defaultdict(list)
    for scopes, fields in BLOCK_PATTERN.findall(text):
        for scope in scopes.splitlines():
            surface[scope] += map(parse_field, fields.split())
    return dict(surface)


def format_surface(surface: Surface):
    """Write one block for all the scopes that have the same fields."""
    scopes_by_fields = defaultdict(list)
    for scope, fields in surface.items():
        scopes_by_fields[" ".join(map(format_field, fields))].append(scope)
    wrapper = textwrap.TextWrapper(120, "  ", "  ", break_long_words=False, break_on_hyphens=False)
    lines = []
    for fields, scopes in scopes_by_fields.items():
        lines += scopes + (wrapper.wrap(fields) or [""])
    return "\n".join(lines) + "\n"


def find_breaking_changes(released: Surface, current: Surface):
    """Yield a message for each change that could break a client of `released`."""
    for scope, released_fields in released.items():
        if scope not in current:
            yield f"{scope}: removed"
            continue
        already_required = set()
        for released_field in released_fields:
            field = find_field(current[scope], released_field.name)
            if field is None:
                yield f"{scope}: {released_field.name} was removed"
                continue
            if released_field.is_required:
                already_required.add(field.name)
            if not is_compatible(released_field, field):
                yield f"{scope}: {format_field(released_field)} became {format_field(field)}"
        for field in current[scope]:
            if field.is_required and field.name not in already_required:
                yield f"{scope}: {field.name} became required"


def find_field(fields, name):
    """Look up a field by name, or by position if `name` is such as "#0"."""
    is_position = name.startswith("#")
    matches = (field for field in fields if name in (field.types if is_position else [field.name]))
    return next(matches, None)


def is_compatible(released, current):
    """An input may accept more types, and an output may return fewer. Enums may only grow."""
    if released.default not in (None, current.default):
        return False
    if not current.is_output:
        return all(is_subtype(name, current.types) for name in released.types)
    enum_values = {name for name in released.types if erase_enum_value(name) != name}
    released_types = [erase_enum_value(name) for name in released.types]
    return enum_values <= set(current.types) and all(
        is_subtype(name, released_types) for name in current.types
    )


def erase_enum_value(type_name):
    return re.sub(r"\d+$", "integer", re.sub(r'".*"', "string", type_name))


def is_subtype(type_name, union):
    """Return whether a member of `union` admits every value of `type_name`."""
    base, lower, upper = split_range(type_name)
    supertypes = {base, erase_enum_value(base), re.sub(r"integer$", "number", base)}
    return any(
        (other in supertypes or (other.endswith("any") and base.startswith(other[:-3])))
        and other_lower <= lower
        and upper <= other_upper
        for other, other_lower, other_upper in map(split_range, union)
    )


def split_range(type_name):
    """Return the base type and its two bounds, as tuples that sort by value and then openness."""
    match = RANGE_PATTERN.fullmatch(type_name) or RANGE_PATTERN.fullmatch(f"{type_name}[-inf,inf]")
    base, opening, lower, upper, closing = match.groups()
    return base, (float(lower), opening == "("), (float(upper), closing == "]")
