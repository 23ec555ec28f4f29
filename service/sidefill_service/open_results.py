"""Each pool process caches the fit that it last opened, until that fit's file changes."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, NamedTuple

from sidefill.errors import NotFoundError
from sidefill.ingest.limits import Limits
from sidefill.queries.costs import Cost
from sidefill.serialization.fit_codec import load_fit
from sidefill.storage.file_store import StoredFile, get_file_version
from sidefill.stored_fit import StoredFit

_EVICTION_INTERVAL = 0.5


class _CacheEntry(NamedTuple):
    fit: StoredFit
    path: Path
    file_version: tuple[int, ...]

    def is_current(self) -> bool:
        try:
            return get_file_version(self.path.stat()) == self.file_version
        except OSError:
            return False


_cache: dict[str, _CacheEntry] = {}  # It has at most one entry.


@dataclass(frozen=True)
class ResultSource:
    """A job's result, whose fit is accessible only with an estimate of the request's cost."""

    result: StoredFile
    limits: Limits

    def open_fit[*Arguments](
        self,
        estimate_cost: Callable[[StoredFit, *Arguments], Cost],
        *arguments: *Arguments,
        advice: str = "",
    ) -> StoredFit:
        fit = _load_cached_fit(self.result)
        self.limits.check_cost(*estimate_cost(fit, *arguments), advice)
        return fit


@contextmanager
def open_result_file(result: StoredFile) -> Iterator[IO[bytes]]:
    try:
        with result.files.open_verified(result.key) as file:
            yield file
    except FileNotFoundError:
        raise NotFoundError(
            "This job's result file is missing. Check that the API and the workers share one "
            "data directory or bucket, or submit the job again.",
            problem="no-file",
            code="file_missing",
        ) from None


def _load_cached_fit(result: StoredFile) -> StoredFit:
    if (entry := _cache.get(result.key)) and entry.is_current():
        return entry.fit
    _start_eviction_thread()
    _cache.clear()
    with open_result_file(result) as file:
        file_version = get_file_version(os.fstat(file.fileno()))
        fit = load_fit(file, lazy=True)
        _cache[result.key] = _CacheEntry(fit, Path(str(file.name)), file_version)
    return fit


@cache
def _start_eviction_thread() -> None:
    threading.Thread(target=_evict_stale_entries, daemon=True).start()


def _evict_stale_entries() -> None:
    """A memory-mapped file keeps its data on disk even after it is deleted."""
    while True:
        time.sleep(_EVICTION_INTERVAL)
        if not all(map(_CacheEntry.is_current, list(_cache.values()))):
            _cache.clear()
