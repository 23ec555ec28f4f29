"""Spool large response bodies to disk, so that a slow client costs the API no memory."""

import io
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any

from anyio import to_thread
from starlette.responses import Response, StreamingResponse

from sidefill.storage.local import LocalStorage

_CHUNK_BYTES = 2**18


def build_and_spool(
    local: LocalStorage, scratch: Path, function: Callable[..., bytes], arguments: tuple[Any, ...]
) -> bytes | None:
    return spool_body(local, scratch, function(*arguments))


def spool_body(local: LocalStorage, scratch: Path, body: bytes) -> bytes | None:
    """Write a large `body` to `scratch` and return None, or else return it."""
    if len(body) <= _CHUNK_BYTES:
        return body
    try:
        local.require_free_space(len(body))
        scratch.write_bytes(body)
    except OSError:  # Results must stay readable on a full disk.
        return body
    return None


class SpooledBody:
    """A response body in memory or in a file. The file is opened at once, so it may be unlinked."""

    def __init__(self, source: bytes | Path) -> None:
        self._file = io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
        self._size = self._file.seek(0, io.SEEK_END)
        self._file.seek(0)

    async def iter_chunks(self) -> AsyncIterator[bytes]:
        with self._file:
            while chunk := await to_thread.run_sync(self._file.read, _CHUNK_BYTES):
                yield chunk

    def to_response(self, media_type: str, headers: Mapping[str, str] | None = None) -> Response:
        if self._size <= _CHUNK_BYTES:
            with self._file:
                return Response(self._file.read(), 200, headers, media_type)
        headers = {"Content-Length": str(self._size), **(headers or {})}
        return StreamingResponse(self.iter_chunks(), 200, headers, media_type)
