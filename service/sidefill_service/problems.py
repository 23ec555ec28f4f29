"""Convert every error to an RFC 9457 problem. docs/http.md lists the types."""

import errno
import logging
from collections.abc import Mapping
from dataclasses import replace
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from sidefill import errors
from sidefill.ingest.text.formatting import replace_surrogates
from sidefill.jobs.settings import ServiceSettings
from sidefill.schemas.field_errors import MAX_FIELD_ERRORS, convert_errors, list_field_errors
from sidefill.schemas.jobs import PROBLEM_TYPE, ProblemDetails
from sidefill.schemas.preview import Remark, RemarkPart
from sidefill.storage.backend import ObjectStoreError

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_RETRY_SECONDS = 2
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STATUS_BY_ERROR: dict[type, int] = {
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.TooLargeError: 413,
    errors.InputError: 422,
    errors.QueueFullError: 429,
    errors.DamagedError: 500,
    errors.UnavailableError: 503,
}
_DEFAULT_TYPES = {
    400: "bad-request",
    401: "no-key",
    403: "foreign-origin",
    404: "no-route",
    405: "wrong-method",
    413: "too-large",
    415: "wrong-media-type",
    416: "bad-range",
    422: "bad-input",
    500: "fault",
    503: "unavailable",
    507: "disk-full",
}


def create_problem(
    status: int,
    detail: str,
    headers: Mapping[str, str] | None = None,
    problem_type: str | None = None,
    **extensions: Any,
) -> Response:
    problem = ProblemDetails(
        type=PROBLEM_TYPE + (problem_type or _DEFAULT_TYPES.get(status, _DEFAULT_TYPES[400])),
        title=HTTPStatus(status).phrase,
        status=status,
        detail=replace_surrogates(detail),
        **extensions,
    )
    retry_header = {"Retry-After": str(_RETRY_SECONDS)} if status in (429, 503) else {}
    content = problem.model_dump_json(include=problem.model_fields_set)
    return Response(content, status, retry_header | dict(headers or {}), MEDIA_TYPE)


def describe_status(status: int, headers: Mapping[str, str], settings: ServiceSettings) -> Response:
    """Return the problem for a status that Starlette produced, with no explanation."""
    problem_type = None
    match status:
        case 400 | 416:
            detail = "The Range header is malformed, or exceeds the file. Send bytes=FIRST-LAST."
            problem_type = _DEFAULT_TYPES[416]
        case 404:
            detail = "There is no such route. /docs lists them all."
        case 405:
            detail = "This route does not support this method. The Allow header lists its methods."
        case 413:
            detail = (
                f"The body exceeds the limit of {settings.max_upload_mb:,g} MB. Send files gzipped "
                "or as Parquet, or raise SIDEFILL_MAX_UPLOAD_MB."
            )
        case _:
            detail = f"{HTTPStatus(status).description}."
    headers = {
        name: value for name, value in headers.items() if name.lower() in ("allow", "content-range")
    }
    return create_problem(status, detail, headers, problem_type)


def add_exception_handlers(app: FastAPI) -> None:
    for error_type in _STATUS_BY_ERROR:
        app.exception_handler(error_type)(_handle_sidefill_error)
    app.exception_handler(RequestValidationError)(_handle_validation_error)
    app.exception_handler(HTTPException)(_handle_http_exception)
    app.exception_handler(ClientDisconnect)(_handle_disconnect)
    app.exception_handler(OSError)(_handle_os_error)


async def _handle_sidefill_error(request: Request, error: errors.SidefillError) -> Response:
    status = next(_STATUS_BY_ERROR[cls] for cls in type(error).__mro__ if cls in _STATUS_BY_ERROR)
    extensions: dict[str, Any] = {"code": error.code}
    if error.issue.suggestions:
        extensions["issue"] = error.issue
    if isinstance(error, errors.DamagedError):
        log.error("stored file damaged", extra={"detail": str(error), "cause": error.args[1]})
    elif isinstance(error, errors.InputError):
        extensions |= _describe_reading_error(error)
        if status == 422:
            extensions["errors"] = [
                replace(item, detail=replace_surrogates(item.detail))
                for item in list_field_errors(error)[:MAX_FIELD_ERRORS]
            ]
    return create_problem(status, str(error), None, error.problem, **extensions)


def _describe_reading_error(error: errors.InputError) -> dict[str, Any]:
    if not (error.read_issue or error.heads):
        return {}
    issue = error.read_issue
    remark = issue.to_remark() if issue else Remark(table=None, parts=[RemarkPart(text=str(error))])
    extensions: dict[str, Any] = {"remark": remark, "heads": error.heads or {}}
    if error.arrangement:
        extensions["arrangement"] = error.arrangement
    answers = [answer for part in remark.parts for answer in part.answers]
    return extensions | ({"question": error.question, "answers": answers} if answers else {})


async def _handle_validation_error(request: Request, error: RequestValidationError) -> Response:
    # FastAPI's locations start with "query", "path", "header" or "body".
    details = (detail | {"loc": detail["loc"][1:]} for detail in error.errors())
    return await _handle_sidefill_error(request, convert_errors(details))


async def _handle_http_exception(request: Request, error: HTTPException) -> Response:
    status, headers = error.status_code, error.headers or {}
    if status not in (404, 405, 413):
        return create_problem(status, error.detail, headers)
    route_path = getattr(request.scope.get("route"), "path", None)
    if status == 405 and (operations := request.app.openapi()["paths"].get(route_path)):
        # FastAPI lists only the methods of the first route that has this path.
        methods = [*operations, "head"] if "get" in operations else operations
        headers = {"Allow": ", ".join(methods).upper()}
    return Response(None, status, headers)  # The middleware calls `describe_status`.


async def _handle_disconnect(request: Request, error: ClientDisconnect) -> Response:
    return create_problem(400, "The client disconnected. Send the request again.")


async def _handle_os_error(request: Request, error: OSError) -> Response:
    if isinstance(error, ObjectStoreError):
        log.warning("object store failed", extra={"cause": str(error)})
        return create_problem(503, f"{error}. Try again later.", problem_type="no-store")
    if error.errno not in _DISK_FULL_ERRNOS:
        raise error
    return create_problem(
        507,
        "The service's disk is full, and nothing was stored. Delete old jobs and data sets, or "
        "add disk space.",
    )
