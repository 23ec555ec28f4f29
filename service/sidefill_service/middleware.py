"""Give each request an id, check its Host and Origin, format any error, and log it."""

import logging
import re
import time
from typing import Any
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.keys import generate_id
from sidefill_service import problems, proxy
from sidefill_service.auth import AccessPolicy

log = logging.getLogger(__name__)

_REQUEST_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
_JOB_PATH = re.compile(r"/v1/jobs/([0-9a-f]{24})")


class RequestMiddleware:
    def __init__(self, app: ASGIApp, access: AccessPolicy, settings: ServiceSettings) -> None:
        self._app, self._access, self._settings = app, access, settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        headers, start_time = Headers(scope=scope), time.monotonic()
        request_id = headers.get("x-request-id", "")
        if not _REQUEST_ID.fullmatch(request_id):
            request_id = generate_id()
        log_fields = {"request_id": request_id, "method": scope["method"]}
        scope = proxy.apply_root_path(scope, self._settings.root_path)
        writer = _ResponseWriter(scope, send, self._settings, log_fields)
        try:
            if origin_error := self._access.find_origin_error(headers):
                await writer.send_response(problems.create_problem(403, origin_error))
            else:
                await self._app(scope, receive, writer.send_message)
        except Exception:
            log.exception("request crashed", extra=log_fields)
            if "status" in log_fields:  # The response has started.
                raise
            detail = f"Internal error. The log has the cause, under request_id {request_id}."
            await writer.send_response(problems.create_problem(500, detail))
        finally:
            # The path is not logged, since it could contain a secret.
            log_fields["route"] = getattr(scope.get("route"), "path", None)
            log_fields["seconds"] = round(time.monotonic() - start_time, 4)
            log.info("request", extra=log_fields)


class _ResponseWriter:
    """Adds headers, and replaces the plain-text errors that Starlette sends with problems."""

    def __init__(
        self, scope: Scope, send: Send, settings: ServiceSettings, log_fields: dict[str, Any]
    ) -> None:
        self._scope, self._send, self._settings = scope, send, settings
        self._log_fields = log_fields
        self._is_complete = False

    async def send_message(self, message: Message) -> None:
        if self._is_complete:
            return
        if message["type"] == "http.response.start":
            status, headers = message["status"], MutableHeaders(scope=message)
            if status >= 400 and headers.get("content-type") != problems.MEDIA_TYPE:
                await self.send_response(problems.describe_status(status, headers, self._settings))
                return
            self._finalize_headers(status, headers)
        await self._send(message)

    async def send_response(self, response: Response) -> None:
        status, headers = response.status_code, response.raw_headers
        await self.send_message(
            {"type": "http.response.start", "status": status, "headers": headers}
        )
        await self._send({"type": "http.response.body", "body": response.body})
        self._is_complete = True

    def _finalize_headers(self, status: int, headers: MutableHeaders) -> None:
        headers["X-Request-ID"] = self._log_fields["request_id"]
        headers["X-Content-Type-Options"] = "nosniff"
        if location := headers.get("location"):  # Behind a proxy, the host may be internal.
            headers["Location"] = urlsplit(location)._replace(scheme="", netloc="").geturl()
        self._log_fields["status"] = status
        if match := _JOB_PATH.search(location or self._scope["path"]):
            self._log_fields["job_id"] = match[1]
