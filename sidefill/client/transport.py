"""Send requests with retries, and convert error responses. No function here does I/O.

An operation is a generator that both clients can run. It yields a step, and is sent the outcome:

- a request or a `Download`: its response, or its transport error
- a number of seconds to sleep
- a blocking function: its return value
"""

import os
import random
import time
import uuid
from collections.abc import Callable, Generator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import IO, Any, NamedTuple

import httpx

from sidefill import errors
from sidefill.schemas.jobs import PROBLEM_TYPE


class Download(NamedTuple):
    """A request whose successful response is streamed to `file`."""

    request: httpx.Request
    file: IO[bytes]


type Step = httpx.Request | Download | float | Callable[[], Any]
type Operation[T] = Generator[Step, Any, T]
type _Outcome = httpx.Response | httpx.TransportError

_MIN_BACKOFF_SECONDS = 0.25
_MAX_BACKOFF_SECONDS = 8.0
_MAX_RETRY_AFTER_SECONDS = 300.0
_TRANSIENT_STATUSES = (429, 502, 503, 504)
_UNSENT_ERRORS = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_ERROR_BY_STATUS: dict[int, type[errors.SidefillError]] = {
    401: errors.AuthenticationError,
    404: errors.NotFoundError,
    409: errors.ConflictError,
    413: errors.TooLargeError,
    422: errors.InputError,
    **dict.fromkeys(_TRANSIENT_STATUSES, errors.UnavailableError),
    429: errors.QueueFullError,
}


def build_http_arguments(url: str, api_key: str | None, timeout: float) -> dict[str, Any]:
    key = (os.environ.get("SIDEFILL_API_KEY", "") if api_key is None else api_key).strip()
    if not (key.isascii() and key.isprintable()):
        raise errors.InputError("The API key must be printable ASCII. Copy it again.")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    with suppress(httpx.InvalidURL):
        if httpx.URL(url).scheme in ("http", "https"):
            return {"base_url": url, "headers": headers, "timeout": timeout}
    raise errors.InputError(f"{url!r} is not a URL such as http://127.0.0.1:8000.")


def send_request(
    request: httpx.Request, retries: int, file: IO[bytes] | None = None
) -> Operation[httpx.Response]:
    """Raise unless the request succeeds. Stream the response's body to `file`, if there is one."""
    # All attempts share the key, so a request whose response was lost creates nothing twice.
    request.headers["Idempotency-Key"] = uuid.uuid4().hex
    attempt, may_be_executed = 0, False
    while True:
        outcome = yield (request if file is None else Download(request, file))
        if isinstance(outcome, httpx.Response) and outcome.is_success:
            return outcome
        error = _convert_outcome(request, outcome)
        is_absent = error.problem in ("no-job", "no-dataset")
        if request.method == "DELETE" and is_absent and may_be_executed:
            return outcome  # A previous attempt deleted it.
        if not isinstance(error, errors.UnavailableError) or attempt >= retries:
            raise error
        may_be_executed |= is_outcome_unknown(error) and not isinstance(outcome, _UNSENT_ERRORS)
        yield _compute_backoff(outcome, attempt)
        attempt += 1
        if file is not None:
            file.seek(0)
            file.truncate()


def is_outcome_unknown(error: errors.SidefillError) -> bool:
    """Return whether the service may have executed the request that raised `error`."""
    return isinstance(error, errors.UnavailableError) and error.problem in (None, "unavailable")


def _compute_backoff(outcome: _Outcome, attempt: int) -> float:
    backoff = min(_MIN_BACKOFF_SECONDS * 2 ** min(attempt, 10), _MAX_BACKOFF_SECONDS)
    backoff *= random.uniform(0.7, 1)
    header = outcome.headers.get("Retry-After", "") if isinstance(outcome, httpx.Response) else ""
    with suppress(ValueError):
        seconds = (
            int(header)
            if header.isdigit()
            else parsedate_to_datetime(header).timestamp() - time.time()
        )
        return max(backoff, float(min(seconds, _MAX_RETRY_AFTER_SECONDS)))
    return backoff


def _convert_outcome(request: httpx.Request, outcome: _Outcome) -> errors.SidefillError:
    if isinstance(outcome, httpx.Response):
        return _parse_problem(outcome)
    origin = f"{request.url.scheme}://{request.url.netloc.decode()}"
    error = errors.UnavailableError(
        f"Cannot reach {origin} ({str(outcome) or type(outcome).__name__}). Is sidefill running "
        "there?"
    )
    error.__cause__ = outcome
    return error


def _parse_problem(response: httpx.Response) -> errors.SidefillError:
    error_type = _ERROR_BY_STATUS.get(response.status_code, errors.ServiceError)
    with suppress(ValueError, KeyError, TypeError):  # A proxy's error has another format.
        body = response.json()
        detail = str(body["detail"])
        _, prefix, problem = str(body.get("type")).partition(PROBLEM_TYPE)
        code = str(body.get("code", "unclassified"))
        error = error_type(detail, problem=problem if prefix else None, code=code)
        if isinstance(error, errors.InputError):
            error.question = body.get("question")
            error.answers = [answer["option"] for answer in body.get("answers") or []]
            error.errors = [
                errors.FieldError(item["pointer"], item["code"], item["detail"])
                for item in body.get("errors") or []
            ]
        return error
    return error_type(f"The server responded {response.status_code} {response.reason_phrase}.")
