"""Adopt or fail the queued jobs that no worker on this API's storage can claim.

Such a job comes from an older release or from an API on another storage, or was released by a
worker that could not find its file.
"""

import asyncio
import logging
from contextlib import suppress

from sidefill.errors import FitError, UnavailableError
from sidefill.jobs.queue import JobQueue, OrphanedJob
from sidefill.storage.backend import ObjectStoreError, StorageBackend
from sidefill.storage.file_store import run_storage_call

log = logging.getLogger(__name__)

_POLL_INTERVAL = 0.5
_EXTRA_INTERVAL_PER_JOB = 0.005


async def recover_orphaned_jobs(queue: JobQueue, storage: StorageBackend) -> None:
    blocked_count = 0
    while True:
        try:
            with suppress(UnavailableError, ObjectStoreError):
                previous_count, blocked_count = blocked_count, await _resolve_jobs(queue, storage)
                if blocked_count > previous_count:
                    log.warning("jobs blocked on missing files", extra={"count": blocked_count})
        except Exception:
            log.exception("recovery of orphaned jobs failed, and will be retried")
        await asyncio.sleep(_POLL_INTERVAL + blocked_count * _EXTRA_INTERVAL_PER_JOB)


async def _resolve_jobs(queue: JobQueue, storage: StorageBackend) -> int:
    """Return the number of jobs whose files are neither here nor on any worker's storage."""
    storage_id = storage.get_storage_id()
    if not storage_id or not (jobs := await queue.list_orphaned_jobs(storage_id)):
        return 0
    served_storage_ids = {beat.storage_id for beat in await queue.list_heartbeats()} - {""}
    have_files = await run_storage_call(
        lambda: [all(map(storage.has_object, job.required_keys)) for job in jobs]
    )
    blocked_count = 0
    for job, has_files in zip(jobs, have_files, strict=True):
        if has_files:
            await queue.adopt_job(job, storage_id)
        elif job.storage_id == storage_id == storage.get_storage_id():  # It is still mounted.
            await queue.fail_queued_job(job, _build_missing_file_error(job))
        elif job.storage_id not in served_storage_ids:
            await queue.set_queued_stage(job, "waiting for a data directory that has its file")
            blocked_count += 1
    return blocked_count


def _build_missing_file_error(job: OrphanedJob) -> FitError:
    message = "The data set's file is missing. Upload it again."
    if job.start_from:
        message = (
            "The data set's file or the result of start_from is missing. Upload the data again, "
            "and omit start_from."
        )
    return FitError(message, code="file_missing")
