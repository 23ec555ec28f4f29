"""The API's shared state, and the FastAPI dependencies that provide it to routes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from sidefill.errors import UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.dispatcher import Dispatcher
from sidefill.jobs.queue import JobQueue
from sidefill.jobs.repository import Repository
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.file_store import FileStore
from sidefill_service.auth import AccessPolicy
from sidefill_service.garbage_collector import GarbageCollector
from sidefill_service.job_watcher import JobWatcher
from sidefill_service.orphaned_jobs import recover_orphaned_jobs
from sidefill_service.process_pool import Executor

_TASK_TIMEOUT_FACTOR = 5  # A multiple of the limit on a request's estimated time.


@dataclass(frozen=True)
class Context:
    settings: ServiceSettings
    access: AccessPolicy
    connection: RedisConnection
    files: FileStore
    queue: JobQueue
    dispatcher: Dispatcher
    watcher: JobWatcher

    def require_storage_id(self) -> str:
        """Return the id of the data directory or bucket, or raise if it is unavailable."""
        self.files.backend.check_access()
        if not (storage_id := self.files.backend.get_storage_id()):
            raise UnavailableError(
                "The API's data directory or bucket is missing. Restore it, or restart the API.",
                problem="no-directory",
            )
        return storage_id


@asynccontextmanager
async def open_context(settings: ServiceSettings, access: AccessPolicy) -> AsyncIterator[Context]:
    """Connect to Redis, and run the background tasks until exit."""
    async with RedisConnection(settings.parse_redis_url()) as connection:
        files, queue = settings.create_file_store(), JobQueue(connection, settings)
        dispatcher, watcher = Dispatcher(queue), JobWatcher(connection)
        coroutines = (
            dispatcher.run(),
            watcher.run(),
            GarbageCollector(connection, files, settings).run(),
            recover_orphaned_jobs(queue, files.backend),
        )
        tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
        try:
            yield Context(settings, access, connection, files, queue, dispatcher, watcher)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)


async def _get_context(request: Request) -> Context:
    return request.app.state.context


WithContext = Annotated[Context, Depends(_get_context)]
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def require_key(context: WithContext, bearer: _Bearer) -> str:
    """Return the owner that the request's API key identifies."""
    return context.access.authenticate_key(bearer.credentials if bearer else None)


_Owner = Annotated[str, Depends(require_key)]


async def _create_repository(context: WithContext, owner: _Owner) -> Repository:
    return Repository(context.connection, owner)


async def _create_executor(request: Request, context: WithContext, owner: _Owner) -> Executor:
    timeout = _TASK_TIMEOUT_FACTOR * max(context.settings.max_request_seconds, 60)
    return Executor(owner, request.receive, context.files, timeout)


WithRepository = Annotated[Repository, Depends(_create_repository)]
WithExecutor = Annotated[Executor, Depends(_create_executor)]
