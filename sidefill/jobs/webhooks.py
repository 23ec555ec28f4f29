"""Deliver jobs' webhooks according to the Standard Webhooks specification."""

import asyncio
import base64
import hmac
import json
import logging
import random
import ssl
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from http import HTTPStatus

import httpx

from sidefill.errors import InputError, UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.repository import JobRecord, parse_job
from sidefill.jobs.settings import ServiceSettings
from sidefill.schemas.jobs import JobInfo

log = logging.getLogger(__name__)

_BACKOFF_SECONDS = (2, 4, 8, 15, 30, 60, 300, 1800, 7200, 18_000, 36_000, 86_400)
_RESPONSE_TIMEOUT = 15
_LEASE_SECONDS = 18  # After this time, another process may claim the delivery.
_POLL_INTERVAL = 0.25
_MAX_CONCURRENCY = 200
_MAX_CONCURRENCY_PER_HOST = 40
_MAX_CONCURRENCY_PER_PATH = 10


def resolve_receiver(url: str, owner: str, settings: ServiceSettings) -> str:
    """Return HOST:PORT/PATH, or raise if the jobs of `owner` may not call `url`."""
    try:
        parsed = httpx.URL(url)  # The library that sends the request must be the one to parse it.
        host = parsed.raw_host.decode()
    except httpx.InvalidURL, UnicodeError:
        parsed, host = httpx.URL(), ""
    port = parsed.port or (443 if parsed.scheme == "https" else 80)
    is_http = parsed.scheme in ("http", "https")
    if not (is_http and host and 0 < port < 2**16) or parsed.userinfo:
        message = (
            "webhook must be a URL such as https://example.org/done, with no user name or password."
        )
    elif not {(host, port), (host, None)} & settings.allowed_webhook_hosts:
        message = (
            "The webhook's host is not allowed. The service's operator can add HOST or HOST:PORT "
            "to SIDEFILL_WEBHOOK_HOSTS."
        )
    elif not settings.get_signing_keys(owner):
        message = (
            "This API key has no webhook secret. The service's operator can add NAME:SECRET to "
            "SIDEFILL_WEBHOOK_SECRET."
        )
    else:
        return f"{host}:{port}{parsed.path}"
    raise InputError(message, problem="bad-webhook")


def build_signed_request(url: str, job: JobInfo, signing_keys: Sequence[bytes]) -> httpx.Request:
    """Every attempt has the same id and body, a new timestamp, and one signature for each key."""
    data = job.model_dump(mode="json", exclude={"webhook", "links", "progress"})
    event = {"type": f"job.{job.status}", "timestamp": data["finished_at"], "data": data}
    message_id, timestamp, body = f"msg_{job.id}", int(time.time()), json.dumps(event).encode()
    content = f"{message_id}.{timestamp}.".encode() + body
    signatures = [base64.b64encode(hmac.digest(key, content, "sha256")) for key in signing_keys]
    headers = {
        "webhook-id": message_id,
        "webhook-timestamp": str(timestamp),
        "webhook-signature": " ".join(f"v1,{signature.decode()}" for signature in signatures),
        "content-type": "application/json",
        "user-agent": "sidefill",
    }
    return httpx.Request("POST", url, headers=headers, content=body)


class WebhookSender:
    """The schedule is in Redis, so a delivery survives the death of any process."""

    def __init__(self, connection: RedisConnection, settings: ServiceSettings) -> None:
        self._connection, self._settings = connection, settings
        self._receivers_by_task: dict[asyncio.Task[None], str] = {}
        # A bare transport follows no redirect, stores no cookie and uses no proxy.
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
        self._transport = httpx.AsyncHTTPTransport(ssl.create_default_context(), limits=limits)

    async def run(self) -> None:
        async with self._transport:
            while True:
                try:
                    with suppress(UnavailableError):
                        await self._start_due_deliveries()
                except Exception:
                    log.exception("webhook delivery failed, and will be retried")
                await asyncio.sleep(_POLL_INTERVAL)

    async def _start_due_deliveries(self) -> None:
        while len(self._receivers_by_task) < _MAX_CONCURRENCY:
            excluded = self._list_saturated_receivers()
            if not (
                reply := await self._connection.run("claim_webhook", _LEASE_SECONDS, *excluded)
            ):
                return
            receiver, record = reply
            task = asyncio.create_task(self._deliver_webhook(parse_job(record)))
            self._receivers_by_task[task] = receiver
            task.add_done_callback(self._receivers_by_task.pop)

    def _list_saturated_receivers(self) -> list[str]:
        paths = Counter(self._receivers_by_task.values())
        hosts = Counter(path.partition("/")[0] for path in paths.elements())
        return [
            *(path for path, count in paths.items() if count >= _MAX_CONCURRENCY_PER_PATH),
            *(host for host, count in hosts.items() if count >= _MAX_CONCURRENCY_PER_HOST),
        ]

    async def _deliver_webhook(self, job: JobRecord) -> None:
        assert job.info.webhook is not None
        attempt = job.info.webhook.attempts
        http_status, error = await self._send_request(job.info.webhook.url, job)
        status, backoff = "failed" if error else "delivered", 0.0
        if error and http_status != HTTPStatus.GONE and attempt <= len(_BACKOFF_SECONDS):
            status, backoff = "pending", _BACKOFF_SECONDS[attempt - 1] * random.uniform(0.8, 1.2)
        context = {"job_id": job.info.id, "attempt": attempt, "cause": error}
        log.info(f"webhook {status}", extra=context)
        with suppress(UnavailableError):  # The lease then expires, and the webhook is resent.
            outcome = status, http_status, error, backoff
            await self._connection.run("record_delivery", job.info.id, attempt, *outcome)

    async def _send_request(self, url: str, job: JobRecord) -> tuple[int, str]:
        """Return the HTTP status or 0, and an error message or "". The body is never read."""
        try:
            resolve_receiver(url, job.owner, self._settings)  # The settings may have changed.
            request = build_signed_request(
                url, job.info, self._settings.get_signing_keys(job.owner)
            )
            async with asyncio.timeout(_RESPONSE_TIMEOUT):
                response = await self._transport.handle_async_request(request)
                await response.aclose()
        except InputError as error:
            return 0, str(error)
        except TimeoutError:
            return 0, f"The receiver did not respond within {_RESPONSE_TIMEOUT} seconds."
        except (httpx.HTTPError, OSError) as error:
            if "CERTIFICATE" in str(error):
                return 0, "The receiver's certificate cannot be verified."
            return 0, "The connection to the receiver failed."
        if response.is_success:
            return response.status_code, ""
        note = " Redirects are not followed." if response.is_redirect else ""
        return response.status_code, f"The receiver returned {response.status_code}.{note}"
