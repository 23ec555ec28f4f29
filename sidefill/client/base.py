"""The state that the blocking client and the asyncio client have in common."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import update_wrapper
from typing import IO, Any, get_args

import httpx

from sidefill.client.transport import Operation, send_request


class BaseClient[JobT](ABC):
    _http: httpx.Client | httpx.AsyncClient
    _retries: int

    @abstractmethod
    def job(self, job_id: str) -> JobT:
        """Return a handle to a job, without a request."""

    def _send_request(
        self, method: str, path: str, file: IO[bytes] | None = None, **arguments: Any
    ) -> Operation[httpx.Response]:
        request = self._http.build_request(method, path, **arguments)
        return send_request(request, self._retries, file)


@dataclass(frozen=True)
class BaseJob:
    id: str
    _client: BaseClient[Any] = field(repr=False)

    @property
    def _http(self) -> httpx.Client | httpx.AsyncClient:
        return self._client._http


def copy_signature(method: Callable[..., Any], operation: Callable[..., Any]) -> Any:
    """Make `help` and notebooks show `operation` as a method that returns its result."""
    signature = inspect.signature(operation)
    first, *others = signature.parameters.values()
    [result_type] = get_args(signature.return_annotation)
    method.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[first.replace(name="self", annotation=first.empty), *others],
        return_annotation=result_type,
    )
    return update_wrapper(method, operation, ("__name__", "__doc__"), ())
