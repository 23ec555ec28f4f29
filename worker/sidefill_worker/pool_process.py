"""One process of the worker's pool, which sends heartbeats and runs queued jobs when woken."""

import asyncio
import logging
import os
import signal
import socket
import threading
from contextlib import suppress

from sidefill.errors import UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.queue import Heartbeat, JobQueue
from sidefill.jobs.settings import ServiceSettings
from sidefill.native.loader import describe_sweep
from sidefill.system.machine import get_memory_pools
from sidefill_worker.attempt import Attempt
from sidefill_worker.health import HealthCheck

log = logging.getLogger(__name__)

_HEARTBEAT_INTERVAL = 0.5
_HEARTBEAT_TTL_SECONDS = 5.0
_NICENESS = 5  # Fits yield to an API on the same machine.


class PoolProcess:
    def __init__(self, settings: ServiceSettings, stop_signal: signal.Signals) -> None:
        self._settings = settings
        self._redis_url = settings.parse_redis_url()
        self._files = settings.create_file_store(settings.storage_timeout_seconds, use_cache=False)
        self._memory_pools = get_memory_pools(1e6 * settings.worker_memory_mb)
        self._health = HealthCheck(self._files)
        self._is_stopping = False
        self._files.attach_storage()
        signal.signal(stop_signal, self._request_stop)
        os.nice(_NICENESS)
        log.info("worker started", extra={"sweep": describe_sweep()})
        threading.Thread(target=asyncio.run, args=[self._send_heartbeats()], daemon=True).start()

    async def drain_queue(self) -> None:
        async with RedisConnection(self._redis_url) as connection:
            queue = JobQueue(connection, self._settings)
            try:
                while not self._is_stopping and await self._run_next_job(queue):
                    pass
            except UnavailableError as error:  # Another wake-up follows when Redis is back.
                if error.problem == "newer":
                    self._health.record_failure(str(error))

    async def _run_next_job(self, queue: JobQueue) -> bool:
        """Return whether a job was claimed."""
        storage_id = self._files.backend.get_storage_id()
        if await self._health.find_error(queue, storage_id):
            return False
        if not await self._health.confirm_recovery():
            return False
        if not (job := await queue.claim_job(storage_id, self._memory_pools)):
            return False
        if failure := await Attempt(queue, self._files, job, lambda: self._is_stopping).run():
            self._health.record_failure(failure.message)
        else:
            self._health.record_success()
        return True

    async def _send_heartbeats(self) -> None:
        host, logged_error = socket.gethostname(), ""
        async with RedisConnection(self._redis_url) as connection:
            queue = JobQueue(connection, self._settings)
            while not self._is_stopping:
                with suppress(UnavailableError):
                    storage_id = self._files.backend.get_storage_id()
                    error = await self._health.find_error(queue, storage_id)
                    if error != logged_error:
                        self._log_health(error)
                        logged_error = error
                    heartbeat = Heartbeat(host, storage_id, error)
                    await queue.send_heartbeat(os.getpid(), heartbeat, _HEARTBEAT_TTL_SECONDS)
                await asyncio.sleep(_HEARTBEAT_INTERVAL)

    def _log_health(self, error: str) -> None:
        if error:
            data_dir = str(self._files.root.absolute())
            log.error("worker unhealthy", extra={"cause": error, "data_dir": data_dir})
        else:
            log.info("worker healthy")

    def _request_stop(self, *_: object) -> None:
        self._is_stopping = True
