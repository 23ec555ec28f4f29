"""Locate input errors by JSON Pointer, and combine several into one `InputError`."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

from sidefill.errors import FieldError, InputError, TooLargeError

MAX_FIELD_ERRORS = 100
_MAX_ERRORS_IN_MESSAGE = 3
_SCHEMA_STEP = re.compile(r"<[a-z ]+>|\[key\]")  # in Pydantic's locations, but not in the input

type FieldPath = Sequence[str | int]


def format_path(path: FieldPath) -> str:
    """Format a path as in JavaScript, such as `y.values[2]`."""
    text = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return text.removeprefix(".")


def format_pointer(path: FieldPath) -> str:
    """Format a path as an RFC 6901 JSON Pointer, such as `/y/values/2`."""
    return "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in path)


def create_field_error(path: FieldPath, message: str, code: str = "invalid_argument") -> InputError:
    error = InputError(message, code=code)
    error.errors = [FieldError(format_pointer(path), code, message)]
    return error


def list_field_errors(error: InputError, parent: FieldPath = ()) -> list[FieldError]:
    """An error with no `errors` of its own is located at its table, or else at `parent`."""
    table = error.read_issue and error.read_issue.table
    pointer = f"/{table}" if table in ("y", "x", "z") else ""
    code = "invalid_argument" if error.code == "unclassified" else error.code
    return [
        replace(item, pointer=format_pointer(parent) + item.pointer)
        for item in error.errors or [FieldError(pointer, code, str(error))]
    ]


def convert_errors(errors: Iterable[Mapping[str, Any]]) -> InputError:
    """Convert Pydantic's errors. An `InputError` that a validator raised keeps its code."""
    items = [item for error in islice(errors, MAX_FIELD_ERRORS) for item in _convert_error(error)]
    is_structural = items[0].code in ("unknown_field", "missing_field")
    error = InputError(
        _join_details(items), code="invalid_argument" if is_structural else items[0].code
    )
    error.errors = items
    return error


def _convert_error(error: Mapping[str, Any]) -> list[FieldError]:
    path = [step for step in error["loc"] if not _SCHEMA_STEP.fullmatch(str(step))]
    pointer = format_pointer(path)
    prefix = f"{format_path(path)}: " if path else ""
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        items = list_field_errors(cause, path)
        return [replace(item, detail=prefix + item.detail) for item in items]
    if error["type"] == "extra_forbidden":
        return [FieldError(pointer, code="unknown_field", detail=f"{prefix}Unknown field.")]
    if error["type"] == "string_unicode":
        detail = f"{prefix}Input should be valid Unicode, with no lone surrogate."
        return [FieldError(pointer, code="invalid_argument", detail=detail)]
    detail = f"{prefix}{error['msg'].removeprefix('Value error, ').rstrip('.')}."
    is_missing = error["type"] == "missing"
    return [
        FieldError(
            pointer, code="missing_field" if is_missing else "invalid_argument", detail=detail
        )
    ]


def _join_details(items: Sequence[FieldError]) -> str:
    details = [item.detail for item in items[:_MAX_ERRORS_IN_MESSAGE]]
    if len(items) > len(details):
        details.append(f"Further errors: {len(items) - len(details)}.")
    return " ".join(details)


@contextmanager
def locate_errors(*parent: str) -> Iterator[None]:
    """`parent` is the path of the field that the block checks."""
    try:
        yield
    except InputError as error:
        error.errors = list_field_errors(error, parent)
        raise


class ErrorCollector:
    """Catches the errors of independent checks, and raises them as one on exit."""

    def __init__(self) -> None:
        self._errors: list[InputError] = []

    def __enter__(self) -> ErrorCollector:
        return self

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        if exception_type or not self._errors:
            return
        first = self._errors[0]
        if len(self._errors) > 1:
            first.errors = [item for error in self._errors for item in error.errors]
            first.args = (_join_details(first.errors),)
        raise first

    @contextmanager
    def catch_errors(self, *parent: str) -> Iterator[None]:
        try:
            with locate_errors(*parent):
                yield
        except TooLargeError:
            raise
        except InputError as error:
            self._errors.append(error)

    def add_error(self, name: str, message: str, code: str = "invalid_argument") -> None:
        self._errors.append(create_field_error([name], message, code))
