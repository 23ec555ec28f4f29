"""Extract the current public surface. As a script, regenerate docs/openapi.json.

With --print-surface, print the current surface in the syntax of surface.txt instead.
"""

import argparse
import inspect
import json
import re
from annotationlib import Format
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer

import sidefill
from sidefill.jobs.settings import PREFIX, ServiceSettings
from sidefill.schemas.reading import ReadOptions
from sidefill.sklearn import Imputer
from sidefill_cli.commands import create_app as create_cli_app
from sidefill_service.app import create_app
from tests.compatibility.surface import Field, format_surface

OPENAPI_PATH = Path(__file__).parents[2] / "docs" / "openapi.json"
OPAQUE_SCOPES = {"GET /v1/jobs/{id}/findings 200.json"}
MEDIA_TYPE_ALIASES = {"application/json": "json", "multipart/form-data": "form"}
LOWER_BOUND_KEYWORDS = ("exclusiveMinimum", "minimum", "minLength", "minItems")
UPPER_BOUND_KEYWORDS = ("exclusiveMaximum", "maximum", "maxLength", "maxItems")


def build_openapi():
    return create_app(ServiceSettings()).openapi()


def extract_surface(openapi):
    exports = {name: getattr(sidefill, name) for name in sidefill.__all__}
    reading_schema = ReadOptions.model_json_schema()
    return {
        **extract_python("sidefill", exports),
        **extract_python("sidefill.sklearn", {"Imputer": Imputer}),
        **extract_command("$ sidefill", typer.main.get_command(create_cli_app())),
        **extract_settings(ServiceSettings),
        **SchemaExtractor(reading_schema).extract_object("reading", reading_schema),
        **extract_routes(openapi),
    }


def format_value(value):
    """Return JSON, with 5.0 written as 5 so that equal numbers compare equal."""
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        value = int(value)
    return json.dumps(value, separators=(",", ":"), default=str)


def extract_python(module_name, exports):
    surface = {module_name: []}
    for name, value in exports.items():
        scope, bases = f"{module_name}.{name}", getattr(value, "__mro__", ())
        surface[module_name].append(Field(name, tuple(base.__name__ for base in bases[1:-1])))
        if not bases or inspect.isfunction(value.__init__):
            surface[f"{scope}()"] = extract_parameters(value)
        if not bases:
            continue
        members = set(dir(value))
        for base in bases:
            members.update(getattr(base, "__static_attributes__", ()))
            members.update(inspect.get_annotations(base, format=Format.FORWARDREF))
        public_members = sorted(member for member in members if not member.startswith("_"))
        surface[scope] = [Field(member) for member in public_members]
        for member in public_members:
            method = getattr(value, member, None)
            if inspect.isfunction(method) or inspect.ismethod(method):
                surface[f"{scope}.{member}()"] = extract_parameters(method)
        surface[scope] += [Field(name) for name in ("__enter__", "__aenter__") if name in members]
    return surface


def extract_parameters(function):
    signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
    fields = []
    for parameter in signature.parameters.values():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if is_variadic or parameter.name == "self":
            continue
        position = () if parameter.kind == parameter.KEYWORD_ONLY else (f"#{len(fields)}",)
        is_required = parameter.default is parameter.empty
        default = None if is_required else format_value(parameter.default)
        fields.append(Field(parameter.name, position, default, is_required))
    return fields


def extract_command(scope, command):
    fields, argument_count = [], 0
    for parameter in command.params:
        if getattr(parameter, "hidden", False):
            continue
        annotation = parameter.type_descriptor.annotation
        types = (
            tuple(map(format_value, get_args(annotation)))
            if get_origin(annotation) is Literal
            else ()
        )
        if parameter.param_type_name == "argument":
            types += (f"#{argument_count}",)
            argument_count += 1
        elif parameter.is_flag:
            types += ("flag",)
        else:
            types = (types or ("string",)) + (("repeated",) if parameter.multiple else ())
        default = None if parameter.default is None else format_value(parameter.default)
        fields += [Field(name, types, default, parameter.required) for name in parameter.opts]
    surface = {scope: fields}
    for name in getattr(command, "commands", {}):
        _, subcommand, _ = command.resolve_command(typer.Context(command), [name])
        surface |= extract_command(f"{scope} {name}", subcommand)
    return surface


def extract_settings(settings_class):
    fields = []
    for name, info in settings_class.model_fields.items():
        has_default = not (info.is_required() or info.default_factory)
        default = format_value(info.default) if has_default else None
        fields.append(Field(PREFIX + name.upper(), (), default, info.is_required()))
    return {"settings": fields}


def extract_routes(openapi):
    requests, responses = SchemaExtractor(openapi), SchemaExtractor(openapi, is_output=True)
    surface = {}
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {re.sub(r'{\w+}', '{id}', path)}"
            inputs = {"properties": {}, "required": []}
            for parameter in operation.get("parameters", []):
                if parameter["in"] != "path":
                    prefix = "?" if parameter["in"] == "query" else f"{parameter['in']}."
                    inputs["properties"][prefix + parameter["name"]] = parameter["schema"]
                    if parameter.get("required"):
                        inputs["required"].append(prefix + parameter["name"])
            if body := operation.get("requestBody"):
                inputs["properties"] |= get_media_schemas("body", body)
            outputs = {"properties": {}}
            for status, response in operation["responses"].items():
                if status.startswith("2"):
                    outputs["properties"] |= get_media_schemas(status, response)
                else:  # All routes share one error schema.
                    for schema in get_media_schemas(status, response).values():
                        surface |= responses.extract_object("error", schema)
            request = requests.extract_object(route, inputs)
            response = responses.extract_object(route, outputs)
            body_fields = [Field("body", is_required=body.get("required", False))] if body else []
            surface[route] = body_fields + request.pop(route) + response.pop(route)
            surface |= request | response
    return surface


def get_media_schemas(prefix, message):
    schemas = {
        f"{prefix}.{MEDIA_TYPE_ALIASES.get(media_type, media_type)}": media.get("schema", {})
        for media_type, media in message.get("content", {}).items()
    }
    return schemas or {prefix: {}}


class SchemaExtractor:
    """Flatten JSON schemas into scopes named by property path, never by component name."""

    def __init__(self, document, is_output=False):
        self.document, self.is_output = document, is_output

    def extract_object(self, scope, schema):
        schema = self.resolve_reference(schema)
        surface = {scope: []}
        for name, property_schema in schema.get("properties", {}).items():
            alternatives = list(self.list_alternatives(property_schema))
            types = tuple(dict.fromkeys(type_name for type_name, _ in alternatives))
            # A nested object's default would list its properties, and so change on an addition.
            is_nested = "properties" in self.resolve_reference(property_schema)
            has_default = "default" in property_schema and not (self.is_output or is_nested)
            default = format_value(property_schema["default"]) if has_default else None
            is_required = name in schema.get("required", ()) and not self.is_output
            surface[scope].append(Field(name, types, default, is_required, self.is_output))
            child_scope = f"{scope} {name}"
            for _, alternative in alternatives:
                if "properties" in alternative and child_scope not in OPAQUE_SCOPES:
                    surface |= self.extract_object(child_scope, alternative)
        return surface

    def resolve_reference(self, schema):
        if "$ref" not in schema:
            return schema
        target = self.document
        for key in schema["$ref"].split("/")[1:]:
            target = target[key]
        return target

    def list_alternatives(self, schema, prefix=""):
        """Yield (type name, schema) for each member of a union, and for the elements of each."""
        schema = self.resolve_reference(schema)
        if branches := schema.get("anyOf") or schema.get("oneOf"):
            for branch in branches:
                yield from self.list_alternatives(branch, prefix)
        elif "enum" in schema or "const" in schema:
            for value in schema.get("enum") or [schema["const"]]:
                yield prefix + format_value(value), schema
        elif schema.get("type") == "array":
            if not self.is_output:
                yield f"{prefix}list{self.format_range(schema)}", schema
            for item_schema in schema.get("prefixItems") or [schema.get("items", {})]:
                yield from self.list_alternatives(item_schema, f"{prefix}list/")
        elif isinstance(value_schema := schema.get("additionalProperties"), dict):
            yield from self.list_alternatives(value_schema, f"{prefix}map/")
        else:
            yield prefix + schema.get("type", "any") + self.format_range(schema), schema

    def format_range(self, schema):
        """Return the interval of an input's value or length, or "" if it is unconstrained."""
        lower = [schema[keyword] for keyword in LOWER_BOUND_KEYWORDS if keyword in schema]
        upper = [schema[keyword] for keyword in UPPER_BOUND_KEYWORDS if keyword in schema]
        if self.is_output or not (lower or upper):
            return ""
        opening = "(" if "exclusiveMinimum" in schema else "["
        closing = ")" if "exclusiveMaximum" in schema else "]"
        lower_text = format_value(lower[0]) if lower else "-inf"
        upper_text = format_value(upper[0]) if upper else "inf"
        return f"{opening}{lower_text},{upper_text}{closing}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--print-surface", action="store_true")
    if parser.parse_args().print_surface:
        print(format_surface(extract_surface(build_openapi())), end="")
    else:
        document = json.dumps(build_openapi(), indent=1, ensure_ascii=False)
        OPENAPI_PATH.write_text(document + "\n", "utf-8")
