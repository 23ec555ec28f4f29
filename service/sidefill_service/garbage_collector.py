"""Delete expired records, and the files that no record refers to."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import batched

from sidefill.errors import UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.settings import ServiceSettings
from sidefill.storage.backend import StorageBackend, TransientObjectStoreError
from sidefill.storage.file_store import FileStore, run_storage_call
from sidefill.storage.keys import DATA_PREFIXES, generate_id

log = logging.getLogger(__name__)

_BATCH_SIZE = 200
_RETRY_INTERVAL = 1


@dataclass(frozen=True)
class GarbageCollector:
    connection: RedisConnection
    files: FileStore
    settings: ServiceSettings

    async def run(self) -> None:
        """The tasks are independent, so a slow bucket does not delay purging the cache."""
        await asyncio.gather(
            _run_periodically(self._expire_records, self.settings.purge_interval),
            _run_periodically(self._purge_cache, self.settings.purge_interval),
            _run_periodically(self._collect_files, self.settings.sweep_seconds / 4),
        )

    async def _expire_records(self) -> None:
        max_ages = {"unused-uploads": 3600 * self.settings.temporary_upload_hours}
        if self.settings.retention_days:
            max_ages["idle"] = 86_400 * self.settings.retention_days
        for index, max_age in max_ages.items():
            has_more = True
            while has_more:
                arguments = index, max_age, _BATCH_SIZE
                has_more, keys = await self.connection.run("expire_records", *arguments)
                await self.files.delete_files(*keys)

    async def _purge_cache(self) -> None:
        """Delete the cached results of jobs that another API deleted."""
        await self._delete_unreferenced_files(self.files.cache, math.inf)

    async def _collect_files(self) -> None:
        """Delete what crashes left. A newer file may be in use, or be about to get its record."""
        min_age = self.settings.sweep_seconds
        await run_storage_call(self.files.delete_stale_scratch_files, min_age)
        if not self.files.backend.get_storage_id():
            return
        # With an empty or a foreign database, every file would be unreferenced.
        database_id, modified_before = await self._get_database_id(), time.time() - min_age
        if await run_storage_call(self.files.pair_with_database, database_id):
            await self._delete_unreferenced_files(self.files.backend, modified_before, database_id)
        else:
            log.warning("not collecting files: the storage was used with another Redis")

    async def _get_database_id(self) -> str:
        [database_id] = await self.connection.run("get_database_id", generate_id())
        return database_id

    async def _delete_unreferenced_files(
        self, storage: StorageBackend, modified_before: float, database_id: str | None = None
    ) -> None:
        def list_keys() -> list[str]:
            items = (item for prefix in DATA_PREFIXES for item in storage.list_objects(prefix))
            return [item.key for item in items if item.modified_at < modified_before]

        for keys in batched(await run_storage_call(list_keys), _BATCH_SIZE, strict=False):
            unreferenced = await self.connection.run("filter_unreferenced_files", *keys)
            if database_id and await self._get_database_id() != database_id:
                return  # Redis was emptied or replaced during the listing.
            for key in unreferenced:
                await run_storage_call(storage.delete_object, key)


async def _run_periodically(task: Callable[[], Awaitable[None]], interval: float) -> None:
    while True:
        try:
            await task()
        except UnavailableError, TransientObjectStoreError:
            await asyncio.sleep(_RETRY_INTERVAL)
            continue
        except Exception:
            log.exception("garbage collection failed, and will be retried")
        await asyncio.sleep(interval)
