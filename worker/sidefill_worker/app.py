"""The Celery worker, whose one task runs queued jobs until none is left.

The pool's processes are spawned on every platform, as macOS requires. They inherit only the
environment, and initialize themselves through the app's loader.
"""

import asyncio
import os
import signal
import socket
import threading
from contextlib import suppress

import billiard
from billiard import semaphore_tracker
from celery import current_app, shared_task, signals
from celery.loaders.app import AppLoader

from sidefill.jobs.broker import WAKE_UP_TASK, create_celery_app
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.dispatcher import Dispatcher
from sidefill.jobs.logs import configure_logs
from sidefill.jobs.preflight import check_object_store
from sidefill.jobs.queue import JobQueue
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.keys import generate_id
from sidefill.system.garbage_collection import pause_garbage_collection

_STOP_SIGNAL = signal.SIGUSR2  # It makes a pool process release its job.
_PROCESS_START_TIMEOUT = 120  # Imports are slow on a busy machine.


class Loader(AppLoader):
    def on_worker_process_init(self) -> None:
        with pause_garbage_collection():  # The parent does not need the core, which this imports.
            from sidefill_worker.pool_process import PoolProcess

        configure_logs()
        self.pool_process = PoolProcess(ServiceSettings.load(), _STOP_SIGNAL)


@shared_task(name=WAKE_UP_TASK)
def run_queued_jobs() -> None:
    assert isinstance(current_app.loader, Loader)
    asyncio.run(current_app.loader.pool_process.drain_queue())


@signals.worker_shutting_down.connect
def _stop_pool_processes(**_: object) -> None:
    for pid in filter(None, (child.pid for child in billiard.active_children())):
        with suppress(ProcessLookupError):
            os.kill(pid, _STOP_SIGNAL)


@signals.setup_logging.connect
def _disable_celery_logging(**_: object) -> None:
    """Celery configures logging unless this signal has a receiver."""


def run_worker(settings: ServiceSettings) -> None:
    files = settings.create_file_store()
    files.attach_storage()
    check_object_store(files)
    app = create_celery_app(settings.parse_redis_url(), Loader)
    app.conf.update(
        worker_pool_start_method="spawn", worker_proc_alive_timeout=_PROCESS_START_TIMEOUT
    )
    _enable_semaphore_tracker_restart()
    threading.Thread(target=asyncio.run, args=[_run_dispatcher(settings)], daemon=True).start()
    app.Worker(  # `worker_main` would import Celery's whole command line.
        hostname=f"{generate_id()}@{socket.gethostname()}",
        concurrency=settings.workers,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()


async def _run_dispatcher(settings: ServiceSettings) -> None:
    async with RedisConnection(settings.parse_redis_url()) as connection:
        await Dispatcher(JobQueue(connection, settings)).run()


def _enable_semaphore_tracker_restart() -> None:
    """billiard cannot spawn a process once its tracker has died, and has no API to restart it."""
    tracker = semaphore_tracker._semaphore_tracker  # type: ignore[attr-defined]
    send = tracker._send

    def send_or_restart(*message: str) -> None:
        try:
            send(*message)
        except BrokenPipeError:
            os.close(tracker._fd)
            tracker._fd = None
            send(*message)

    tracker._send = send_or_restart
