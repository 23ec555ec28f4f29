"""The released surface still holds, and the comparison detects each kind of breaking change."""

import json
from pathlib import Path
from typing import Literal

import pytest
import typer
from fastapi import FastAPI
from pydantic import Field, create_model

from tests.compatibility import record
from tests.compatibility.surface import find_breaking_changes, format_surface, parse_surface

RELEASED_PATH = Path(__file__).with_name("surface.txt")
FORMAT_FIELD = (Literal["json", "csv"], "json")
LIMIT_FIELD = (int, Field(20, ge=1, le=100))


@pytest.fixture(scope="module")
def openapi():
    return record.build_openapi()


def test_released_surface_has_no_breaking_changes(openapi):
    released = parse_surface(RELEASED_PATH.read_text("utf-8"))
    assert {"sidefill.fit()", "$ sidefill fit", "settings", "GET /metrics"} <= released.keys()
    assert list(find_breaking_changes(released, record.extract_surface(openapi))) == []


def test_openapi_document_matches_app(openapi):
    committed = json.loads(record.OPENAPI_PATH.read_text("utf-8"))
    assert committed == openapi, "Run python -m tests.compatibility.record"


def is_breaking(released, current):
    """Compare by way of the text format, as the check of surface.txt does."""
    return any(find_breaking_changes(parse_surface(format_surface(released)), current))


def build_route_surface(path="/jobs", model_name="Job", request=None, response=None):
    """`request` and `response` override the fields of each body. None removes a field."""

    def build_model(name, fields):
        return create_model(name, **{key: field for key, field in fields.items() if field})

    options = build_model(
        "Options", {"format": FORMAT_FIELD, "limit": LIMIT_FIELD} | (request or {})
    )
    request_model = build_model(f"{model_name}Request", {"options": (options, Field({}))})
    response_fields = {"id": (str, ...), "status": (Literal["queued", "failed"], ...)}
    response_model = build_model(model_name, response_fields | (response or {}))
    app = FastAPI()

    @app.post(path)
    def create_job(body: request_model) -> response_model: ...

    return record.extract_routes(app.openapi())


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"path": "/tasks"}, True),
        ({"request": {"limit": None}}, True),
        ({"request": {"format": (Literal["json", "xml"], "json")}}, True),
        ({"request": {"format": (Literal["json", "csv"], "csv")}}, True),
        ({"request": {"limit": (int, Field(20, ge=1, lt=100))}}, True),
        ({"request": {"seed": (int, ...)}}, True),
        ({"response": {"id": None}}, True),
        ({"response": {"id": (str | None, ...)}}, True),
        ({"response": {"status": (Literal["queued", "error"], ...)}}, True),
        ({"model_name": "Renamed"}, False),
        ({"request": {"seed": (int, 0)}}, False),
        ({"request": {"format": (Literal["json", "csv", "xml"], "json")}}, False),
        ({"request": {"limit": (float | None, Field(20, gt=0))}}, False),
        ({"response": {"name": (str, ...)}}, False),
        ({"response": {"status": (Literal["queued", "failed", "paused"], ...)}}, False),
    ],
)
def test_route_changes(change, expected):
    assert is_breaking(build_route_surface(), build_route_surface(**change)) == expected


@pytest.mark.parametrize(
    ("exports", "expected"),
    [
        ({}, True),
        ({"fit": lambda y, x=None: None}, True),
        ({"fit": lambda x, y=None, *, seed=0: None}, True),
        ({"fit": lambda y, *, x=None, seed=0: None}, True),
        ({"fit": lambda y, x=None, *, seed=1: None}, True),
        ({"fit": lambda y, x=None, *, rank, seed=0: None}, True),
        ({"fit": lambda y=None, x=None, seed=0, rank=None: None, "pool": lambda: None}, False),
    ],
)
def test_function_changes(exports, expected):
    released = record.extract_python("module", {"fit": lambda y, x=None, *, seed=0: None})
    assert is_breaking(released, record.extract_python("module", exports)) == expected


@pytest.mark.parametrize(
    ("base", "members", "expected"),
    [
        (ValueError, {}, True),
        (Exception, {"answers": ()}, True),
        (UnicodeError, {"answers": (), "question": None}, False),
    ],
)
def test_class_changes(base, members, expected):
    released = {"Error": type("Error", (ValueError,), {"answers": ()})}
    current = {"Error": type("Error", (base,), members)}
    surfaces = (record.extract_python("module", exports) for exports in (released, current))
    assert is_breaking(*surfaces) == expected


def build_command_surface(callback):
    app = typer.Typer(add_completion=False)
    app.command("fit")(callback)
    return record.extract_command("$ fit", typer.main.get_command(app))


@pytest.mark.parametrize(
    ("callback", "expected"),
    [
        (lambda output="out": None, True),
        (lambda out="results": None, True),
        (lambda path, out="out": None, True),
        (lambda out="out", name="": None, False),
    ],
)
def test_command_changes(callback, expected):
    released = build_command_surface(lambda out="out": None)
    assert is_breaking(released, build_command_surface(callback)) == expected


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, True),
        ({"port": (int, 80)}, True),
        ({"port": (int, 8000), "host": (str, ...)}, True),
        ({"port": (float, 8000.0), "host": (str, "")}, False),
    ],
)
def test_setting_changes(fields, expected):
    released = record.extract_settings(create_model("Settings", port=(int, 8000)))
    current = record.extract_settings(create_model("Settings", **fields))
    assert is_breaking(released, current) == expected
