"""Create, watch, cancel and delete jobs."""

import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.sse import EventSourceResponse, ServerSentEvent

from sidefill.errors import ConflictError
from sidefill.schemas.jobs import InlineJobRequest, JobInfo, JobPage, JobRequest
from sidefill.storage.keys import get_checkpoint_key
from sidefill_service import openapi, uploads
from sidefill_service.context import WithContext, WithExecutor, WithRepository
from sidefill_service.forms import JobForm
from sidefill_service.parameters import JobId, JobListQuery, WaitQuery
from sidefill_service.submission import JobSubmitter

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_DISCONNECT_CHECK_SECONDS = 10
_LINKED_ROUTES = (
    "ranking",
    "effects",
    "next",
    "patterns",
    "imputations",
    "result",
    "completed",
    "fitted",
    "coefficients",
    "suspects",
    "report",
    "draws",
    "archive",
)
_JOB_CONTENT = {
    uploads.JSON: openapi.describe_model(InlineJobRequest, JobRequest),
    uploads.MULTIPART: openapi.describe_model(JobForm),
}


@router.post("", status_code=202, openapi_extra=openapi.describe_request(_JOB_CONTENT))
async def create_job(
    request: Request,
    response: Response,
    context: WithContext,
    repository: WithRepository,
    executor: WithExecutor,
    idempotency_key: uploads.IdempotencyKey = None,
) -> JobInfo:
    """Start a fit of a JSON `dataset`, of a stored `dataset_id`, or of the files in a form."""
    async with uploads.receive_upload(request, context, JobForm) as upload:
        submitter = JobSubmitter(context, repository, executor, idempotency_key)
        info = await submitter.submit_upload(upload)
    response.headers["Location"] = _get_job_path(request, info)
    return _add_links(request, info)


@router.get("")
async def list_jobs(
    request: Request, repository: WithRepository, query: Annotated[JobListQuery, Query()]
) -> JobPage:
    """List jobs, newest first."""
    page = await repository.list_jobs(query.cursor, query.limit, query.status, query.dataset_id)
    return page.model_copy(update={"items": [_add_links(request, info) for info in page.items]})


@router.get("/{job_id}")
async def get_job(
    job_id: JobId,
    request: Request,
    context: WithContext,
    repository: WithRepository,
    query: Annotated[WaitQuery, Query()],
) -> JobInfo:
    """Get a job's state. With `wait`, this is a long poll that returns when the job ends."""
    deadline = time.monotonic() + query.wait
    while True:
        remaining = deadline - time.monotonic()
        info = await context.watcher.wait_for_job(
            repository, job_id, min(remaining, _DISCONNECT_CHECK_SECONDS)
        )
        is_timeout = remaining <= _DISCONNECT_CHECK_SECONDS
        if info.has_ended or is_timeout or await request.is_disconnected():
            return _add_links(request, info)


async def _start_stream(
    job_id: JobId,
    repository: WithRepository,
    response: Response,
    last_event_id: Annotated[
        str | None, Header(description="The `id` of the last event received, on reconnecting.")
    ] = None,
) -> JobInfo | None:
    """Set the status and headers, which a generator cannot. Return None if no event is left."""
    info = (await repository.get_job(job_id)).info
    if info.has_ended and last_event_id == info.status:
        response.status_code = 204  # Only this stops an EventSource from reconnecting.
        return None
    response.headers["Cache-Control"] = "no-transform"  # A proxy that compresses also buffers.
    return info


@router.get(
    "/{job_id}/events",
    response_class=EventSourceResponse,
    responses={
        200: openapi.describe_events(JobInfo),
        204: {"description": "The client has already received the final event."},
    },
)
async def follow_job(
    request: Request,
    context: WithContext,
    repository: WithRepository,
    initial: Annotated[JobInfo | None, Depends(_start_stream)],
) -> AsyncIterator[ServerSentEvent]:
    """Stream the job on every change until it ends, as server-sent events with its status as id."""
    if initial:
        async for info in context.watcher.stream_changes(repository, initial):
            yield ServerSentEvent(data=_add_links(request, info), id=info.status)


@router.post("/{job_id}/cancel")
async def cancel_job(job_id: JobId, context: WithContext, repository: WithRepository) -> JobInfo:
    """Stop a queued or running job. Returns 409 if it has already succeeded or failed."""
    info = (await repository.cancel_job(job_id)).info
    if info.status != "cancelled":
        raise ConflictError(
            f"The job has already {info.status}, so it cannot be cancelled.", problem="ended"
        )
    await context.files.delete_files(get_checkpoint_key(info.id))
    return info


@router.delete("/{job_id}", status_code=204)
async def delete_job(job_id: JobId, context: WithContext, repository: WithRepository) -> None:
    """Delete a job and its result, cancelling it first if it has not ended.

    Returns 409 while it is the `start_from` of a queued or running job.
    """
    await context.files.delete_files(*await repository.delete_job(job_id))


def _get_job_path(request: Request, info: JobInfo) -> str:
    return f"{request.scope['root_path']}{router.prefix}/{info.id}"


def _add_links(request: Request, info: JobInfo) -> JobInfo:
    if info.status != "succeeded":
        return info
    path = _get_job_path(request, info)
    return info.model_copy(update={"links": {name: f"{path}/{name}" for name in _LINKED_ROUTES}})
