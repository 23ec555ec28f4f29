"""The queue's background tasks. Every API and worker runs them, with no coordination."""

import asyncio
import logging
from contextlib import suppress

from kombu.exceptions import KombuError
from redis import RedisError

from sidefill.errors import UnavailableError
from sidefill.jobs.broker import WAKE_UP_QUEUE, WAKE_UP_TASK, create_celery_app
from sidefill.jobs.queue import JobQueue
from sidefill.jobs.redis_errors import translate_redis_error

log = logging.getLogger(__name__)

_POLL_INTERVAL = 0.5


class Dispatcher:
    """Reap expired leases, wake a worker for each claimable job, and deliver webhooks."""

    def __init__(self, queue: JobQueue) -> None:
        self._queue = queue
        self._celery = create_celery_app(queue.connection.url)
        self._has_new_job = asyncio.Event()
        self.last_error: str | None = None

    def notify_new_job(self) -> None:
        """Dispatch now, without waiting for the next poll."""
        self._has_new_job.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._poll_queue())
            if self._queue.settings.allowed_webhook_hosts:
                from sidefill.jobs.webhooks import WebhookSender  # It imports httpx.

                tasks.create_task(WebhookSender(self._queue.connection, self._queue.settings).run())

    async def _poll_queue(self) -> None:
        while True:
            self._has_new_job.clear()
            try:
                await self._dispatch_jobs()
                self.last_error = None
            except UnavailableError as error:
                if str(error) != self.last_error:
                    log.warning("dispatch blocked", extra={"cause": str(error)})
                self.last_error = str(error)
            except Exception:
                log.exception("dispatch failed, and will be retried")
                self.last_error = "The API cannot wake its workers. See its log."
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_new_job.wait(), _POLL_INTERVAL)

    async def _dispatch_jobs(self) -> None:
        for job_id in await self._queue.reap_expired_leases():
            log.warning("lease expired", extra={"job_id": job_id})
        if count := await self._queue.count_missing_wake_ups(WAKE_UP_QUEUE):
            await asyncio.to_thread(self._publish_wake_ups, count)

    def _publish_wake_ups(self, count: int) -> None:
        try:
            for _ in range(count):
                self._celery.send_task(WAKE_UP_TASK)
        except (RedisError, KombuError, OSError) as error:
            raise translate_redis_error(error, self._queue.connection.url) from error
