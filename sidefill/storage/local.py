"""Storage in a local or shared directory, accessible only to the user that runs the service."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from sidefill.storage.backend import ObjectInfo, Writer
from sidefill.storage.keys import DATA_PREFIXES, STORAGE_ID_KEY, generate_id

PRIVATE_FILE_MODE = 0o600
_PRIVATE_DIRECTORY_MODE = 0o700
_MAX_RESERVED_BYTES = 64e6
_MAX_RESERVED_FRACTION = 0.02


@dataclass(frozen=True)
class LocalStorage:
    root: Path

    def prepare_access(self, *, initialize: bool) -> None:
        if initialize:
            self.create_directories(*DATA_PREFIXES)
            if not self.get_storage_id():
                self.put_object(STORAGE_ID_KEY, lambda file: file.write(generate_id().encode()))

    def create_directories(self, *names: str) -> None:
        """Create private subdirectories, or make existing ones private.

        An existing `root` keeps its mode, since it may hold the operator's other files.
        """
        self.root.mkdir(_PRIVATE_DIRECTORY_MODE, parents=True, exist_ok=True)
        for name in ("scratch", *names):
            directory = self.root / name
            directory.mkdir(_PRIVATE_DIRECTORY_MODE, exist_ok=True)
            with suppress(OSError):  # Another user owns it, or the file system has no modes.
                directory.chmod(_PRIVATE_DIRECTORY_MODE)

    def get_storage_id(self) -> str:
        try:
            return (self.root / STORAGE_ID_KEY).read_text("ascii", "replace").strip()
        except OSError:
            return ""

    def check_access(self) -> None:
        if not os.access(self.root / STORAGE_ID_KEY, os.F_OK):
            return
        for name in (*DATA_PREFIXES, "scratch"):
            if not os.access(self.root / name, os.R_OK | os.W_OK | os.X_OK):
                raise PermissionError(errno.EACCES, f"The subdirectory {name} is not writable")

    def require_free_space(self, byte_count: int = 0) -> None:
        """Keep a reserve for Redis, which needs disk space even to record a deletion."""
        disk = os.statvfs(self.root)
        free_bytes, total_bytes = disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize
        if free_bytes - byte_count < min(_MAX_RESERVED_BYTES, _MAX_RESERVED_FRACTION * total_bytes):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    @contextmanager
    def reserve_scratch_path(self) -> Iterator[Path]:
        """Yield an unused path, and delete any file at that path on exit."""
        path = self.root / "scratch" / generate_id()
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def put_object(self, key: str, write: Writer) -> None:
        path = self.root / key
        with self.reserve_scratch_path() as scratch_path:
            scratch_path.touch(PRIVATE_FILE_MODE)
            with scratch_path.open("w+b") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            self.require_free_space()
            scratch_path.replace(path)
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def open_object(self, key: str) -> IO[bytes]:
        return (self.root / key).open("rb")

    def has_object(self, key: str) -> bool:
        return (self.root / key).exists()

    def delete_object(self, key: str) -> None:
        if (path := self.root / key).is_dir():  # A killed process left a temporary directory.
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def list_objects(self, prefix: str) -> Iterator[ObjectInfo]:
        for path in (self.root / prefix).glob("*"):
            with suppress(FileNotFoundError):
                stat = path.stat()
                yield ObjectInfo(f"{prefix}/{path.name}", stat.st_size, stat.st_mtime)
