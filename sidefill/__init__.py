"""Bayesian matrix completion: impute missing values from side information, with intervals."""

from importlib import import_module
from typing import TYPE_CHECKING

from sidefill.errors import (
    AuthenticationError,
    CancelledError,
    ConflictError,
    FitError,
    InputError,
    NotFoundError,
    QueueFullError,
    ServiceError,
    SidefillError,
    TooLargeError,
    TrustWarning,
    UnavailableError,
)
from sidefill.issues import Issue
from sidefill.serialization.migrations import class_paths as _class_paths

__version__ = "0.1.0"

_class_paths.install_import_hook()  # for the pickles of earlier releases

# By name, its module. These import pandas, scipy or httpx, so each is loaded on first use.
_LAZY_EXPORTS = {
    "AsyncClient": "client.asynchronous",
    "AsyncJob": "client.asynchronous",
    "Client": "client.sync",
    "Job": "client.sync",
    "fit": "api",
    "impute": "api",
    "pool": "result.pooling",
    "Biplot": "result.frames",
    "Estimate": "result.frames",
    "Result": "result.result",
}

if TYPE_CHECKING:
    from sidefill.api import fit, impute
    from sidefill.client.asynchronous import AsyncClient, AsyncJob
    from sidefill.client.sync import Client, Job
    from sidefill.result.frames import Biplot, Estimate
    from sidefill.result.pooling import pool
    from sidefill.result.result import Result
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY_EXPORTS:
            raise AttributeError(f"module 'sidefill' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"sidefill.{_LAZY_EXPORTS[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY_EXPORTS})


__all__ = [
    "AsyncClient",
    "AsyncJob",
    "AuthenticationError",
    "Biplot",
    "CancelledError",
    "Client",
    "ConflictError",
    "Estimate",
    "FitError",
    "InputError",
    "Issue",
    "Job",
    "NotFoundError",
    "QueueFullError",
    "Result",
    "ServiceError",
    "SidefillError",
    "TooLargeError",
    "TrustWarning",
    "UnavailableError",
    "fit",
    "impute",
    "pool",
]
