"""Decide whether this worker can complete a job. An unhealthy worker claims none."""

import asyncio
import socket
import time
from typing import NamedTuple

from sidefill.errors import FitError, UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.queue import Heartbeat, JobQueue
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.backend import ObjectStoreError
from sidefill.storage.file_store import FileStore
from sidefill.storage.keys import generate_id, get_checkpoint_key

_MIN_BACKOFF_SECONDS = 2.0
_MAX_BACKOFF_SECONDS = 30.0
_FOREIGN_STORAGE = (
    "Its data directory or bucket is not the one that the API uses. Check SIDEFILL_STORAGE_URL or "
    "SIDEFILL_DATA_DIR, and that the directory is mounted."
)


class WorkerFailure(NamedTuple):
    """An error that may be the worker's, so the job is requeued and the worker backs off."""

    message: str
    is_file_missing: bool = False
    job_error: FitError | None = None  # Fails the job if it recurs `max_attempts` times.


def classify_storage_error(files: FileStore, error: OSError) -> WorkerFailure:
    """Attribute `error` to the job only if the storage accepts another file."""
    is_file_missing = isinstance(error, FileNotFoundError)
    if is_file_missing or _probe_storage(files):
        return WorkerFailure(_describe_storage_error(error), is_file_missing)
    cause = error.strerror or error
    job_error = FitError(
        f"Workers could not read this job's data or write its result: {cause}. Submit it again "
        "once that is fixed.",
        code="storage_failed",
    )
    return WorkerFailure(f"It could not read or write a job's file: {cause}.", job_error=job_error)


def _probe_storage(files: FileStore) -> OSError | None:
    """Write and delete a file. If that is interrupted, the garbage collector deletes it."""
    key = get_checkpoint_key(generate_id())
    try:
        files.backend.check_access()
        files.backend.put_object(key, lambda file: file.write(b"probe"))
        files.backend.delete_object(key)
    except OSError as error:
        return error
    return None


def _describe_storage_error(error: OSError) -> str:
    if isinstance(error, ObjectStoreError):
        return f"{error}."
    return f"It cannot use its data directory: {error.strerror or error}."


class HealthCheck:
    def __init__(self, files: FileStore) -> None:
        self._files = files
        self._last_error = ""
        self._backoff_seconds = 0.0
        self._backoff_ends_at = 0.0

    async def find_error(self, queue: JobQueue, storage_id: str) -> str:
        """Return "" if the worker is healthy, which it is also before any API has started."""
        try:
            self._files.backend.check_access()
            if storage_id:
                self._files.local.require_free_space()
        except OSError as error:
            return _describe_storage_error(error)
        if await queue.is_foreign_storage(storage_id):
            return _FOREIGN_STORAGE
        return self._last_error if time.monotonic() < self._backoff_ends_at else ""

    async def confirm_recovery(self) -> bool:
        """After a failure, require a successful write, so that no further fit is wasted."""
        if self._last_error and (error := await asyncio.to_thread(_probe_storage, self._files)):
            self.record_failure(_describe_storage_error(error))
            return False
        return True

    def record_failure(self, message: str) -> None:
        """Back off, for twice as long after each consecutive failure."""
        backoff_seconds = max(2 * self._backoff_seconds, _MIN_BACKOFF_SECONDS)
        self._backoff_seconds = min(backoff_seconds, _MAX_BACKOFF_SECONDS)
        self._backoff_ends_at = time.monotonic() + self._backoff_seconds
        self._last_error = message

    def record_success(self) -> None:
        self._last_error, self._backoff_seconds = "", 0.0


def check_worker(settings: ServiceSettings) -> None:
    heartbeats = asyncio.run(_fetch_heartbeats(settings))
    errors = [heartbeat.error for heartbeat in heartbeats if heartbeat.host == socket.gethostname()]
    if not errors:
        raise UnavailableError("No worker on this host has sent a recent heartbeat to Redis.")
    if all(errors):
        raise UnavailableError(f"The worker on this host takes no jobs. {errors[0]}")


async def _fetch_heartbeats(settings: ServiceSettings) -> list[Heartbeat]:
    async with RedisConnection(settings.parse_redis_url()) as connection:
        return await JobQueue(connection, settings).list_heartbeats()
