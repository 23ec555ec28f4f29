"""Storage in an S3-compatible bucket, which must have atomic writes and read-after-write."""

import asyncio
import errno
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import IO

from obstore.exceptions import BaseError
from obstore.store import S3Store

from sidefill.storage.backend import (
    ObjectInfo,
    PermanentObjectStoreError,
    TransientObjectStoreError,
    Writer,
)
from sidefill.storage.keys import STORAGE_ID_KEY, generate_id
from sidefill.storage.s3_client import get_s3_client, translate_error

_PART_BYTES = 2**23
_MAX_CONCURRENT_PARTS = 4
_MIN_UPLOAD_BYTES_PER_SECOND = 2**14
_HEALTHY_PROBE_INTERVAL = 5.0
_UNHEALTHY_PROBE_INTERVAL = 0.5
_SHORT_RETRY_TIMEOUT = 1.0


@dataclass
class _ProbeState:
    """The outcome of this process's latest probe of a bucket."""

    storage_id: str = ""
    error: OSError | None = None
    may_initialize: bool = False
    next_probe_at: float = 0.0
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True)
class S3Storage:
    """It holds no connection and no secret, so it can be pickled for another process."""

    url: str
    scratch_directory: Path
    uses_role: bool
    read_timeout: float  # Seconds for which the store may send nothing.
    retry_timeout: float  # Seconds for which a failed request is retried.

    def prepare_access(self, *, initialize: bool) -> None:
        _get_probe_state(self).may_initialize = initialize
        self._probe_bucket()

    def get_storage_id(self) -> str:
        return self._get_latest_probe().storage_id

    def check_access(self) -> None:
        if error := self._get_latest_probe().error:
            raise type(error)(*error.args)

    def put_object(self, key: str, write: Writer) -> None:
        with tempfile.TemporaryFile(dir=self.scratch_directory) as file:
            write(file)
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            with self._translate_errors():
                asyncio.run(self._upload_file(key, file, size))

    def open_object(self, key: str) -> IO[bytes]:
        with ExitStack() as on_error:
            file = on_error.enter_context(tempfile.TemporaryFile(dir=self.scratch_directory))
            with self._translate_errors(key):
                for chunk in self._get_client().get(key).stream(_PART_BYTES):
                    file.write(chunk)
            file.seek(0)
            on_error.pop_all()
        return file

    def has_object(self, key: str) -> bool:
        try:
            with self._translate_errors(key):
                return bool(self._get_client().head(key))
        except FileNotFoundError:
            return False

    def delete_object(self, key: str) -> None:
        self.check_access()
        with self._translate_errors():
            self._get_client(_SHORT_RETRY_TIMEOUT).delete(key)

    def list_objects(self, prefix: str) -> Iterator[ObjectInfo]:
        with self._translate_errors():
            for page in self._get_client().list(prefix):
                for item in page:
                    yield ObjectInfo(item["path"], item["size"], item["last_modified"].timestamp())

    def _get_client(self, retry_timeout: float | None = None, send_seconds: float = 0) -> S3Store:
        read_timeout = self.read_timeout + send_seconds
        return get_s3_client(
            self.url, self.uses_role, read_timeout, retry_timeout or self.retry_timeout
        )

    async def _upload_file(self, key: str, file: IO[bytes], size: int) -> None:
        """Upload over a link of any speed, but fail once the store stops responding.

        obstore's read timeout includes the time to send the request. So the upload's timeout is
        extended by that time on a very slow link, and separate requests detect a frozen store.
        """
        # Rounding to a power of two bounds the number of cached clients.
        bytes_in_flight = min(2 ** size.bit_length(), _PART_BYTES * _MAX_CONCURRENT_PARTS)
        client = self._get_client(send_seconds=bytes_in_flight // _MIN_UPLOAD_BYTES_PER_SECOND)
        upload = asyncio.ensure_future(
            client.put_async(
                key, file, chunk_size=_PART_BYTES, max_concurrency=_MAX_CONCURRENT_PARTS
            )
        )
        try:
            while not upload.done():
                await asyncio.wait([upload], timeout=self.read_timeout / 4)
                if not upload.done():
                    with suppress(FileNotFoundError):
                        await self._get_client().head_async(STORAGE_ID_KEY)
            upload.result()
        finally:
            upload.cancel()

    @contextmanager
    def _translate_errors(self, requested_key: str | None = None) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            if requested_key is None:
                raise PermanentObjectStoreError(
                    "has no bucket with the name in SIDEFILL_STORAGE_URL"
                ) from error
            # A missing bucket is a 404 too, and a misrouted request must not fail a job.
            if requested_key == STORAGE_ID_KEY or self.has_object(STORAGE_ID_KEY):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
            raise TransientObjectStoreError("has none of sidefill's files") from error
        except BaseError as error:
            _get_probe_state(self).next_probe_at = 0
            raise translate_error(error) from error

    def _get_latest_probe(self) -> _ProbeState:
        """Refresh in the background, so that a slow store delays no heartbeat or request."""
        state = _get_probe_state(self)
        if time.monotonic() >= state.next_probe_at and not state.lock.locked():
            threading.Thread(target=self._probe_bucket, daemon=True).start()
        return state

    def _probe_bucket(self) -> None:
        state = _get_probe_state(self)
        with state.lock:
            try:
                state.storage_id, state.error = self._fetch_storage_id(state.may_initialize), None
                state.may_initialize = False  # A bucket that is empty later is the wrong one.
            except OSError as error:
                state.error = error
            is_healthy = state.storage_id and not state.error
            interval = _HEALTHY_PROBE_INTERVAL if is_healthy else _UNHEALTHY_PROBE_INTERVAL
            state.next_probe_at = time.monotonic() + interval

    def _fetch_storage_id(self, may_initialize: bool) -> str:
        """If two APIs initialize at once, the last write wins and adopts the other's jobs."""
        client = self._get_client(_SHORT_RETRY_TIMEOUT)
        try:
            with self._translate_errors(STORAGE_ID_KEY):
                return bytes(client.get(STORAGE_ID_KEY).bytes()).decode("ascii", "replace").strip()
        except FileNotFoundError:
            if not may_initialize:
                return ""
        storage_id = generate_id()
        with self._translate_errors():
            client.put(STORAGE_ID_KEY, storage_id.encode())
        return storage_id


@cache
def _get_probe_state(storage: S3Storage) -> _ProbeState:
    return _ProbeState()
