"""Let requests wait for a job to end, with one Redis subscription for the whole process."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from weakref import WeakValueDictionary

from sidefill.errors import NotFoundError, UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.repository import Repository
from sidefill.schemas.jobs import JobInfo

_PROGRESS_INTERVAL = 0.5
_POLL_INTERVAL = 0.8  # Notifications are lost while the subscription is down.


class JobWatcher:
    def __init__(self, connection: RedisConnection) -> None:
        self._connection = connection
        self._end_events: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    async def run(self) -> None:
        while True:
            async for job_id in self._connection.subscribe_to_ended_jobs():
                if end_event := self._end_events.pop(job_id, None):
                    end_event.set()
            await asyncio.sleep(_POLL_INTERVAL)

    async def wait_for_job(self, repository: Repository, job_id: str, timeout: float) -> JobInfo:
        """Return the job once it has ended, or after `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while True:
            end_event = self._end_events.setdefault(job_id, asyncio.Event())
            info = (await repository.get_job(job_id)).info
            remaining_seconds = deadline - time.monotonic()
            if info.has_ended or remaining_seconds <= 0:
                return info
            with suppress(TimeoutError):
                await asyncio.wait_for(end_event.wait(), min(remaining_seconds, _POLL_INTERVAL))

    async def stream_changes(self, repository: Repository, info: JobInfo) -> AsyncIterator[JobInfo]:
        """Yield the job whenever it changes, until it has ended or is deleted."""
        previous = None
        while True:
            if info != previous:
                yield info
            if info.has_ended:
                return
            previous = info
            try:
                info = await self.wait_for_job(repository, info.id, _PROGRESS_INTERVAL)
            except UnavailableError:
                await asyncio.sleep(_POLL_INTERVAL)
            except NotFoundError:
                return
