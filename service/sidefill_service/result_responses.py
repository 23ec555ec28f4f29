"""Locate a job's result file, and send responses that are built from it."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from fastapi import Depends, Response
from fastapi.responses import FileResponse, StreamingResponse
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from sidefill.errors import ConflictError
from sidefill.jobs.repository import JobRecord
from sidefill.storage.file_store import StoredFile
from sidefill.storage.keys import get_result_key
from sidefill_service.context import WithContext, WithRepository
from sidefill_service.open_results import ResultSource, open_result_file
from sidefill_service.parameters import JobId
from sidefill_service.process_pool import Executor
from sidefill_service.result_bodies import get_block
from sidefill_service.spooling import SpooledBody

MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}
_NO_RESULT_REASONS = {
    "queued": "is still queued. GET it with ?wait=60 to wait until it ends.",
    "running": "is still running. GET it with ?wait=60 to wait until it ends.",
    "cancelled": "was cancelled, so it has no result. Submit it again.",
}


def require_succeeded(job: JobRecord, subject: str = "The job") -> JobRecord:
    if job.info.status != "succeeded":
        reason = _NO_RESULT_REASONS.get(job.info.status, f"failed. {job.info.error}")
        problem = job.info.status if job.info.has_ended else "not-ended"
        raise ConflictError(f"{subject} {reason}", problem=problem)
    return job


async def _locate_result(
    job_id: JobId, context: WithContext, repository: WithRepository
) -> ResultSource:
    job = require_succeeded(await repository.get_job(job_id))
    context.files.require_reachable(key := get_result_key(job.info.id, job.attempt))
    return ResultSource(StoredFile(context.files, key), context.settings.limits)


WithSource = Annotated[ResultSource, Depends(_locate_result)]


class OpenFileResponse(FileResponse):
    """Serves the file that was verified through its descriptor, even if it is then deleted."""

    def __init__(self, result: StoredFile, media_type: str, filename: str) -> None:
        with open_result_file(result) as file:
            self._file = os.fdopen(descriptor := os.dup(file.fileno()), "rb")
        headers = {"etag": f'"{Path(result.key).stem}"'}  # the same from every API's copy
        super().__init__(
            f"/dev/fd/{descriptor}", 200, headers, media_type, None, filename, os.fstat(descriptor)
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._file:
            await super().__call__(scope, receive, send)


def build_attachment_header(filename: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{filename}"'}


async def stream_csv(
    executor: Executor,
    build_block: Callable[[slice, bool], bytes],
    block_starts: range,
    filename: str,
) -> Response:
    """`build_block` takes a slice of rows, and whether to write the header."""

    async def iterate_chunks(body: SpooledBody) -> AsyncIterator[bytes]:
        with suppress(ClientDisconnect):
            for index in range(len(block_starts)):
                if index:
                    body = await executor.build_body(
                        build_block, get_block(block_starts, index), False
                    )
                async for chunk in body.iter_chunks():
                    yield chunk

    # The first block is built before the response starts, so that its error sets the status.
    first_block = await executor.build_body(build_block, get_block(block_starts), True)
    headers = build_attachment_header(filename)
    return StreamingResponse(iterate_chunks(first_block), 200, headers, MEDIA_TYPES["csv"])
