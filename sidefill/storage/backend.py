"""The interface that local and S3 storage implement, and its errors."""

from collections.abc import Callable, Iterator
from typing import IO, NamedTuple, Protocol

type Writer = Callable[[IO[bytes]], object]


class ObjectInfo(NamedTuple):
    key: str
    size: int
    modified_at: float


class ObjectStoreError(OSError):
    """An S3 request failed. The argument completes a sentence about the object store."""

    def __str__(self) -> str:
        return f"The object store {self.args[0]}"


class TransientObjectStoreError(ObjectStoreError):
    """A retry may succeed."""


class PermanentObjectStoreError(ObjectStoreError):
    """A retry would fail in the same way."""


class StorageBackend(Protocol):
    """Every failure is an `OSError`. `FileNotFoundError` means that the key is certainly absent."""

    def prepare_access(self, *, initialize: bool) -> None:
        """Prepare for use. With `initialize`, assign a storage id if there is none."""

    def get_storage_id(self) -> str:
        """Return the storage id without blocking, or "" if the storage is uninitialized."""

    def check_access(self) -> None:
        """Raise without blocking if the storage is known to be unusable."""

    def put_object(self, key: str, write: Writer) -> None:
        """Store the output of `write` atomically and durably."""

    def open_object(self, key: str) -> IO[bytes]:
        """Return a local file, which stays readable even if `key` is deleted."""

    def has_object(self, key: str) -> bool: ...

    def delete_object(self, key: str) -> None: ...

    def list_objects(self, prefix: str) -> Iterator[ObjectInfo]: ...
