"""Verified access to the stored files, with this host's scratch space and result cache."""

import asyncio
import hashlib
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from sidefill.errors import DamagedError, InputError, UnavailableError
from sidefill.storage.backend import StorageBackend
from sidefill.storage.keys import DATABASE_ID_KEY
from sidefill.storage.local import PRIVATE_FILE_MODE, LocalStorage

_MARKER_DIRECTORY = "checked"
# Our ids, and the names that `tempfile` gives. An existing directory may hold the operator's files.
_SCRATCH_KEY = re.compile(r"scratch/([0-9a-f]{24}|(tmp|openpyxl\.)[a-z0-9_]{8})")
_executor = ThreadPoolExecutor(32)  # A slow store would exhaust the event loop's default executor.


async def run_storage_call[*Arguments, T](
    function: Callable[[*Arguments], T], *arguments: *Arguments
) -> T:
    """Run a function that may block on storage, without blocking the event loop."""
    return await asyncio.get_running_loop().run_in_executor(_executor, function, *arguments)


def get_file_version(stat: os.stat_result) -> tuple[int, ...]:
    """Return a value that changes whenever the file is modified or replaced."""
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def read_database_id(backend: StorageBackend) -> str:
    """Return the id of the Redis database that `backend` was first used with, or ""."""
    with suppress(FileNotFoundError), backend.open_object(DATABASE_ID_KEY) as file:
        return file.read().decode(errors="replace")
    return ""


@dataclass(frozen=True)
class FileStore:
    root: Path  # The data directory.
    bucket: StorageBackend | None = None
    max_cache_bytes: float = 0

    @property
    def local(self) -> LocalStorage:
        return LocalStorage(self.root)

    @property
    def backend(self) -> StorageBackend:
        return self.bucket or self.local

    @property
    def cache(self) -> LocalStorage:
        """Local copies of the bucket's results, which are immutable."""
        return LocalStorage(self.root / "cache")

    def initialize_storage(self) -> None:
        """Prepare for an API, which creates the storage if it is empty."""
        self.local.create_directories(_MARKER_DIRECTORY)
        if self.bucket:
            self.local.create_directories("cache")
            self.cache.create_directories("results")
        self.backend.prepare_access(initialize=True)

    def attach_storage(self) -> None:
        """Prepare for a worker, which must not initialize an unmounted directory."""
        if self.bucket:
            self.local.create_directories(_MARKER_DIRECTORY)
        self.backend.prepare_access(initialize=False)

    def pair_with_database(self, database_id: str) -> bool:
        """Store `database_id` unless one is stored, and return whether the stored id matches."""
        if not self.backend.has_object(DATABASE_ID_KEY):
            self.backend.put_object(DATABASE_ID_KEY, lambda file: file.write(database_id.encode()))
        return read_database_id(self.backend) == database_id

    async def delete_files(self, *keys: str) -> None:
        """Ignore errors, since the garbage collector deletes whatever remains."""
        for key in keys:
            with suppress(OSError):
                self.cache.delete_object(key)
                await run_storage_call(self.backend.delete_object, key)

    @contextmanager
    def open_verified(self, key: str) -> Iterator[IO[bytes]]:
        """Yield a file with valid checksums. An `InputError` in the block also means damage."""
        try:
            with self._open_through_cache(key) as file:
                yield file
        except InputError as error:
            if error.problem == "newer":
                raise UnavailableError(str(error), problem="newer") from error
            with suppress(OSError):
                self.cache.delete_object(key)
            advice = "Submit the job again" if key.startswith("results/") else "Upload it again"
            raise DamagedError(
                f"The stored file {key} is damaged. {advice}, or restore the file from a backup.",
                str(error),
                problem="damaged-file",
                code="file_damaged",
            ) from error

    def require_reachable(self, key: str) -> None:
        """Fail fast, so that requests to a frozen store do not occupy the whole process pool."""
        if self.bucket and not self.cache.has_object(key):
            self.bucket.check_access()

    def delete_stale_scratch_files(self, max_age_seconds: float) -> None:
        cutoff = time.time() - max_age_seconds
        for storage, prefix in (
            (self.local, "scratch"),
            (self.local, _MARKER_DIRECTORY),
            (self.cache, "scratch"),
        ):
            for item in storage.list_objects(prefix):
                is_collectable = prefix == _MARKER_DIRECTORY or _SCRATCH_KEY.fullmatch(item.key)
                if is_collectable and item.modified_at < cutoff:
                    storage.delete_object(item.key)

    def _open_through_cache(self, key: str) -> IO[bytes]:
        if not (self.bucket and self.max_cache_bytes and key.startswith("results/")):
            return self._verify_file(self.backend.open_object(key))
        with suppress(OSError, InputError):  # A missing or damaged copy is downloaded again.
            return self._verify_file(self.cache.open_object(key))
        with ExitStack() as stack:
            download = stack.enter_context(self.bucket.open_object(key))
            with suppress(OSError):  # Results must stay readable without space for a copy.
                self._add_to_cache(key, download)
                return self._verify_file(self.cache.open_object(key))
            stack.pop_all()
        return self._verify_file(download)

    def _add_to_cache(self, key: str, file: IO[bytes]) -> None:
        """Evict the oldest copies. A file that exceeds the cache's size evicts all others."""
        free_bytes = self.max_cache_bytes - os.fstat(file.fileno()).st_size
        for item in sorted(self.cache.list_objects("results"), key=lambda item: -item.modified_at):
            free_bytes -= item.size
            if free_bytes < 0:
                self.cache.delete_object(item.key)
        self.cache.put_object(key, lambda copy: shutil.copyfileobj(file, copy))

    def _verify_file(self, file: IO[bytes]) -> IO[bytes]:
        """Verify checksums. A marker file lets other processes skip a large, verified file."""
        from sidefill.serialization import archive  # It imports numpy.

        with ExitStack() as on_error:
            stat = os.fstat(on_error.enter_context(file).fileno())
            digest = hashlib.sha256(repr(get_file_version(stat)).encode()).hexdigest()
            marker = self.root / _MARKER_DIRECTORY / digest
            if not marker.exists():
                archive.verify_checksums(file)
                if stat.st_nlink and stat.st_size > archive.COPIED_BYTES:
                    with suppress(OSError):
                        marker.touch(PRIVATE_FILE_MODE)
            file.seek(0)
            on_error.pop_all()
        return file


@dataclass(frozen=True)
class StoredFile:
    """A picklable reference to one stored file."""

    files: FileStore
    key: str
