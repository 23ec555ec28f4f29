"""Liveness and readiness probes, and metrics."""

from typing import Literal

from fastapi import APIRouter, Depends, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from sidefill.errors import UnavailableError
from sidefill.schemas.base import ResponseModel
from sidefill_service import openapi
from sidefill_service.context import WithContext, require_key
from sidefill_service.metrics import MetricsCollector

router = APIRouter(tags=["operating"])

_MAX_STALL_SECONDS = 5


class Health(ResponseModel):
    status: Literal["ok"] = "ok"
    """Always `ok`. A failed check returns a 503 problem instead."""


@router.get("/healthz")
async def check_health() -> Health:
    """Liveness probe: returns 200 while this process responds."""
    return Health()


@router.get("/readyz")
async def check_readiness(context: WithContext) -> Health:
    """Readiness probe: returns 200 if Redis is writable and a healthy worker shares the storage."""
    storage_id = context.require_storage_id()
    await context.connection.check_writable()
    heartbeats = await context.queue.list_heartbeats()
    if not heartbeats:
        raise _build_worker_error("No worker is running. Start one with `sidefill worker`.")
    if not any(beat.storage_id == storage_id and not beat.error for beat in heartbeats):
        cause = max(beat.error for beat in heartbeats) or "It has another data directory."
        raise _build_worker_error(f"No worker takes jobs. {cause}")
    if context.dispatcher.last_error:
        raise UnavailableError(context.dispatcher.last_error)
    if (seconds := await context.queue.get_stall_seconds(storage_id)) > _MAX_STALL_SECONDS:
        raise _build_worker_error(f"An idle worker has not responded for {seconds} s. Restart it.")
    return Health()


@router.get(
    "/metrics",
    response_class=Response,
    responses=openapi.describe_response("text/plain", "sidefill_queue_depth 0.0\n"),
    dependencies=[Depends(require_key)],
)
async def get_metrics(context: WithContext) -> Response:
    """The queue's depth, jobs' outcomes and durations, and live workers, for Prometheus."""
    text = generate_latest(MetricsCollector(await context.queue.get_counters()))
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _build_worker_error(message: str) -> UnavailableError:
    return UnavailableError(message, problem="no-worker")
