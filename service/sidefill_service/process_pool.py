"""Run CPU-bound functions in subprocesses, since a thread would hold the GIL."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from anyio import BrokenWorkerProcess, CapacityLimiter, move_on_after, to_process
from starlette.requests import ClientDisconnect
from starlette.types import Receive

from sidefill.errors import TooLargeError, UnavailableError
from sidefill.storage.file_store import FileStore
from sidefill.system.garbage_collection import pause_garbage_collection
from sidefill_service.fair_semaphore import FairSemaphore
from sidefill_service.spooling import SpooledBody, build_and_spool

_PRELOADED_MODULES = "sidefill_service.dataset_tasks", "sidefill.ingest.json_body"
_POOL_SIZE = 8
_GRACE_SECONDS = 0.3  # A task that ends this soon costs less than replacing its process.

_semaphore = FairSemaphore(_POOL_SIZE)
_limiter = CapacityLimiter(_POOL_SIZE)


@dataclass(frozen=True)
class Executor:
    """One request's access to the pool. The request's body must have been read.

    A task is killed when the client disconnects, or after `timeout` seconds.
    """

    owner: str
    receive: Receive
    files: FileStore
    timeout: float

    async def run[*Arguments, T](
        self, function: Callable[[*Arguments], T], *arguments: *Arguments
    ) -> T:
        task = asyncio.create_task(self._run_with_permit(function, *arguments))
        disconnect = asyncio.create_task(self._wait_for_disconnect())
        try:
            await asyncio.wait([task, disconnect], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
            task.cancel()  # This kills its process.
            await asyncio.wait([task])
            raise disconnect.exception() or ClientDisconnect
        finally:
            task.cancel()
            disconnect.cancel()

    async def build_body[*Arguments](
        self, function: Callable[[*Arguments], bytes], *arguments: *Arguments
    ) -> SpooledBody:
        with self.files.local.reserve_scratch_path() as path:
            content = await self.run(build_and_spool, self.files.local, path, function, arguments)
            return SpooledBody(path if content is None else content)

    async def _run_with_permit[*Arguments, T](
        self, function: Callable[[*Arguments], T], *arguments: *Arguments
    ) -> T:
        async with _semaphore.acquire_permit(self.owner):
            with move_on_after(self.timeout):
                return await _run_in_process(function, *arguments)
        raise TooLargeError(
            f"The request timed out after {self.timeout:,g} seconds. Reduce its size, or raise "
            "SIDEFILL_MAX_REQUEST_SECONDS.",
            problem="too-much-work",
        )

    async def _wait_for_disconnect(self) -> None:
        while (await self.receive())["type"] != "http.disconnect":
            pass
        await asyncio.sleep(_GRACE_SECONDS)


async def start_pool() -> None:
    """Start one process now, so that the first request does not wait for its imports."""
    await _run_in_process(_import_task_modules)


async def _run_in_process[*Arguments, T](
    function: Callable[[*Arguments], T], *arguments: *Arguments
) -> T:
    try:
        return await to_process.run_sync(function, *arguments, cancellable=True, limiter=_limiter)
    except MemoryError as error:
        raise TooLargeError(
            "The service ran out of memory. Reduce the request's size.", problem="out-of-memory"
        ) from error
    except BrokenWorkerProcess as error:
        raise UnavailableError(
            "The subprocess for this request died, possibly out of memory. Retry, or reduce the "
            "request's size.",
            problem="helper-died",
        ) from error


def _import_task_modules() -> None:
    with pause_garbage_collection():
        for name in _PRELOADED_MODULES:
            import_module(name)
