"""Check Redis and the object store at startup, so that an invalid setting aborts it.

A server that is only unreachable may be starting too, so that is logged and tolerated.
"""

import asyncio
import logging
from queue import Empty

from redis import RedisError

from sidefill.errors import UnavailableError
from sidefill.jobs.connection import RedisConnection
from sidefill.jobs.redis_errors import MisconfiguredError, translate_redis_error
from sidefill.jobs.redis_url import REDIS_TIMEOUT, RedisUrl
from sidefill.storage.backend import PermanentObjectStoreError, TransientObjectStoreError
from sidefill.storage.file_store import FileStore
from sidefill.storage.keys import generate_id

log = logging.getLogger(__name__)


def check_redis(url: RedisUrl) -> None:
    try:
        asyncio.run(_check_script(url))
        check_broker(url)
    except MisconfiguredError:
        raise
    except UnavailableError as error:
        log.warning("starting without Redis", extra={"cause": str(error), "redis": repr(url)})


def check_object_store(files: FileStore) -> None:
    try:
        if files.bucket:
            files.bucket.check_access()
    except PermanentObjectStoreError as error:
        raise MisconfiguredError(f"{error}.") from error
    except TransientObjectStoreError as error:
        log.warning("starting without the object store", extra={"cause": str(error)})


def check_broker(url: RedisUrl) -> None:
    """Send and receive one message through Celery's connection."""
    from kombu.exceptions import KombuError  # `serve` with its own broker needs no Celery.

    from sidefill.jobs.broker import create_celery_app

    try:
        with create_celery_app(url).connection_for_write() as broker:
            broker.connect()
            buffer = broker.SimpleBuffer(f"probe:{generate_id()}")
            buffer.put("")
            buffer.get(timeout=REDIS_TIMEOUT)
            buffer.queue.delete()
    except (RedisError, KombuError, OSError, Empty) as error:
        raise translate_redis_error(error, url) from error


async def _check_script(url: RedisUrl) -> None:
    async with RedisConnection(url) as connection:
        await connection.check_writable()
