"""The blocking client."""

from collections.abc import Callable
from contextlib import closing
from time import sleep
from typing import Any, Concatenate, Self

import httpx

from sidefill.client import operations
from sidefill.client.base import BaseClient, BaseJob, copy_signature
from sidefill.client.transport import Download, Operation, Step, build_http_arguments


def _create_method[Owner, **Parameters, T](
    operation: Callable[Concatenate[Owner, Parameters], Operation[T]],
) -> Callable[Concatenate[Owner, Parameters], T]:
    def run_operation(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with closing(operation(self, *arguments, **keywords)) as steps:
            outcome = None
            try:
                while True:
                    outcome = _execute_step(self._http, steps.send(outcome))
            except StopIteration as stop:
                return stop.value

    return copy_signature(run_operation, operation)


def _execute_step(http: httpx.Client, step: Step) -> Any:
    if not isinstance(step, httpx.Request | Download):
        return step() if callable(step) else sleep(step)
    try:
        return _download_file(http, step) if isinstance(step, Download) else http.send(step)
    except httpx.TransportError as error:
        return error


def _download_file(http: httpx.Client, download: Download) -> httpx.Response:
    with closing(http.send(download.request, stream=True)) as response:
        if not response.is_success:
            response.read()
            return response
        for chunk in response.iter_bytes():
            download.file.write(chunk)
    return response


class Job(BaseJob):
    """A handle to a job on a server."""

    info = _create_method(operations.fetch_info)
    wait = _create_method(operations.wait_for_job)
    result = _create_method(operations.fetch_result)
    update = _create_method(operations.update_job)
    cancel = _create_method(operations.cancel_job)
    delete = _create_method(operations.delete_job)


class Client(BaseClient[Job]):
    """A client of a sidefill service. `api_key` defaults to the variable SIDEFILL_API_KEY.

    A transient error is retried `retries` times, with backoff. `timeout` is per request.
    """

    _http: httpx.Client

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 120,
        retries: int = 6,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        arguments = build_http_arguments(url, api_key, timeout)
        self._http, self._retries = httpx.Client(transport=transport, **arguments), retries

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def job(self, job_id: str) -> Job:
        return Job(job_id, self)

    fit = _create_method(operations.fit_dataset)
    submit = _create_method(operations.submit_job)
    add_observations = _create_method(operations.add_observations)
    jobs = _create_method(operations.list_jobs)
    datasets = _create_method(operations.list_datasets)
    delete_dataset = _create_method(operations.delete_dataset)
