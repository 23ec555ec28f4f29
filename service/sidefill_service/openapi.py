"""The parts of the OpenAPI document that FastAPI cannot infer from the routes."""

import json
from functools import cache, partial
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from sidefill.schemas.jobs import ProblemDetails
from sidefill_service import problems
from sidefill_service.examples import EXAMPLES

type Responses = dict[int | str, dict[str, Any]]

BINARY = {"schema": {"type": "string", "format": "binary"}}
_REFERENCE = "#/components/schemas/{model}"
_ERROR_DESCRIPTIONS = {
    "4XX": "The request is invalid.",
    "5XX": "The service failed or is unavailable.",
}

_request_models: dict[str, type[BaseModel]] = {}


def describe_model(*models: type[BaseModel]) -> dict[str, Any]:
    """Describe a request body that its route parses itself, as any one of `models`."""
    _request_models.update({model.__name__: model for model in models})
    references = [_create_reference(model) for model in models]
    media: dict[str, Any] = {"schema": {"anyOf": references} if models[1:] else references[0]}
    if example := EXAMPLES.get(models[0].__name__):
        media["example"] = example
    return media


def describe_request(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}


def describe_response(media_type: str, example: str) -> Responses:
    """Describe a response that is not JSON."""
    return {200: {"content": {media_type: {"schema": {"type": "string"}, "example": example}}}}


def describe_events(model: type[BaseModel]) -> dict[str, Any]:
    """Describe a stream of server-sent events, whose data are instances of `model`."""
    data = {
        "type": "string",
        "description": "The whole object, in its current state.",
        "contentMediaType": "application/json",
        "contentSchema": _create_reference(model),
    }
    event_id = {"type": "string", "description": "Send it as Last-Event-ID on reconnecting."}
    event = {"type": "object", "properties": {"data": data, "id": event_id}}
    media = {
        "schema": {"type": "array", "items": event},
        "example": [{"data": json.dumps(EXAMPLES[model.__name__])}],
    }
    return {"content": {"text/event-stream": media}}


def install_document(app: FastAPI) -> None:
    """Build the document on first use, which shortens the API's startup."""
    app.openapi = cache(partial(_build_document, app))  # type: ignore[method-assign]


def _build_document(app: FastAPI) -> dict[str, Any]:
    document = FastAPI.openapi(app)
    schemas = document["components"]["schemas"]
    del schemas["HTTPValidationError"], schemas["ValidationError"]
    schemas |= _build_schemas(ProblemDetails)
    request_schemas = schemas | _build_schemas(*_request_models.values())
    error_content = {problems.MEDIA_TYPE: {"schema": _create_reference(ProblemDetails)}}
    for operations in document["paths"].values():
        for operation in operations.values():
            responses = operation["responses"]
            responses.pop("422", None)
            for status, description in _ERROR_DESCRIPTIONS.items():
                responses[status] = {"description": description, "content": error_content}
            for response in responses.values():
                for media in response.get("content", {}).values():
                    if "itemSchema" in media:  # FastAPI's describes any event.
                        media["itemSchema"] = media["schema"]["items"]
                    if "example" not in media and (reference := media["schema"].get("$ref")):
                        media["example"] = EXAMPLES[reference.rpartition("/")[2]]
            for media in operation.get("requestBody", {}).get("content", {}).values():
                media["schema"] = _inline_references(media["schema"], request_schemas)
    return document


def _create_reference(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model.__name__)}


def _build_schemas(*models: type[BaseModel]) -> dict[str, Any]:
    inputs: Any = [(model, "validation") for model in models]
    return models_json_schema(inputs, ref_template=_REFERENCE)[1]["$defs"]


def _inline_references(node: Any, schemas: dict[str, Any]) -> Any:
    """In a shared component, openapi-typescript makes each field with a default required."""
    if isinstance(node, list):
        return [_inline_references(item, schemas) for item in node]
    if not isinstance(node, dict):
        return node
    target = schemas[node["$ref"].rpartition("/")[2]] if "$ref" in node else {}
    siblings = {key: value for key, value in node.items() if key != "$ref"}
    if target:
        return _inline_references(target | siblings, schemas)
    return {key: _inline_references(value, schemas) for key, value in siblings.items()}
