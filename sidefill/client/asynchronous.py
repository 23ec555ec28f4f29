"""The client for asyncio."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import aclosing, closing
from typing import Any, Concatenate, Self

import httpx

from sidefill.client import operations
from sidefill.client.base import BaseClient, BaseJob, copy_signature
from sidefill.client.transport import Download, Operation, Step, build_http_arguments


def _create_method[Owner, **Parameters, T](
    operation: Callable[Concatenate[Owner, Parameters], Operation[T]],
) -> Callable[Concatenate[Owner, Parameters], Coroutine[Any, Any, T]]:
    async def run_operation(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with closing(operation(self, *arguments, **keywords)) as steps:
            outcome = None
            try:
                while True:
                    outcome = await _execute_step(self._http, steps.send(outcome))
            except StopIteration as stop:
                return stop.value

    return copy_signature(run_operation, operation)


async def _execute_step(http: httpx.AsyncClient, step: Step) -> Any:
    if not isinstance(step, httpx.Request | Download):
        return await (asyncio.to_thread(step) if callable(step) else asyncio.sleep(step))
    try:
        return await (_download_file(http, step) if isinstance(step, Download) else http.send(step))
    except httpx.TransportError as error:
        return error


async def _download_file(http: httpx.AsyncClient, download: Download) -> httpx.Response:
    async with aclosing(await http.send(download.request, stream=True)) as response:
        if not response.is_success:
            await response.aread()
            return response
        async for chunk in response.aiter_bytes():
            download.file.write(chunk)
    return response


class AsyncJob(BaseJob):
    """Like `Job`, with methods that are awaited."""

    info = _create_method(operations.fetch_info)
    wait = _create_method(operations.wait_for_job)
    result = _create_method(operations.fetch_result)
    update = _create_method(operations.update_job)
    cancel = _create_method(operations.cancel_job)
    delete = _create_method(operations.delete_job)


class AsyncClient(BaseClient[AsyncJob]):
    """Like `Client`, with methods that are awaited."""

    _http: httpx.AsyncClient

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 120,
        retries: int = 6,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        arguments = build_http_arguments(url, api_key, timeout)
        self._http, self._retries = httpx.AsyncClient(transport=transport, **arguments), retries

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        await self._http.aclose()

    def job(self, job_id: str) -> AsyncJob:
        return AsyncJob(job_id, self)

    fit = _create_method(operations.fit_dataset)
    submit = _create_method(operations.submit_job)
    add_observations = _create_method(operations.add_observations)
    jobs = _create_method(operations.list_jobs)
    datasets = _create_method(operations.list_datasets)
    delete_dataset = _create_method(operations.delete_dataset)
