"""Run the operations of the Lua script, and raise its errors as sidefill's."""

import asyncio
from collections.abc import AsyncIterator
from importlib import resources
from typing import Any, Self

from redis import RedisError
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from sidefill.errors import (
    ConflictError,
    InputError,
    NotFoundError,
    QueueFullError,
    SidefillError,
    UnavailableError,
)
from sidefill.jobs.redis_errors import translate_redis_error
from sidefill.jobs.redis_url import REDIS_TIMEOUT, RedisUrl

SCRIPT = "\n".join(
    resources.files(__package__).joinpath("lua", f"{name}.lua").read_text("utf-8")
    for name in ("state", "repository", "queue", "webhooks", "workers")
)
# Near maxmemory, Redis rejects records while it still accepts small commands.
_MIN_FREE_BYTES = 2**18
# An operation reports an error by returning its problem type as a string.
_ERRORS = {
    "no-job": (NotFoundError, "No job has this id. It may have been deleted."),
    "no-dataset": (NotFoundError, "No data set has this id. It may have been deleted."),
    "in-use": (
        ConflictError,
        "A queued or running job uses this resource. Wait for that job to end, or cancel it.",
    ),
    "queue-full": (
        QueueFullError,
        "You have as many jobs queued as SIDEFILL_MAX_QUEUED_JOBS allows. Wait, or cancel some.",
    ),
    "key-reused": (
        InputError,
        "This Idempotency-Key was used for a different request. Send a new key.",
    ),
    "newer": (UnavailableError, "A newer sidefill wrote this record. Upgrade this installation."),
}


def build_problem_error(problem: str) -> SidefillError:
    error_class, message = _ERRORS[problem]
    return error_class(message, problem=problem)


def pair_fields(reply: list[str]) -> dict[str, str]:
    """Convert a flat list of names and values, as HGETALL returns it."""
    return dict(zip(reply[::2], reply[1::2], strict=True))


class RedisConnection:
    def __init__(self, url: RedisUrl) -> None:
        self.url = url
        pool = BlockingConnectionPool(
            connection_class=url.get_connection_class(asynchronous=True),
            max_connections=32,
            retry=Retry(NoBackoff(), 0),
            decode_responses=True,
            encoding_errors="replace",
            **url.options,
        )
        self._redis = Redis.from_pool(pool)
        self._script = self._redis.register_script(SCRIPT)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._redis.aclose()

    async def run(self, operation: str, *arguments: str | float) -> Any:
        """An operation that must first migrate a batch of records asks to be called again."""
        reply: Any = "incomplete"
        try:
            while reply == "incomplete":
                async with asyncio.timeout(REDIS_TIMEOUT):
                    reply = await self._script(args=[operation, *arguments])
        except (RedisError, OSError) as error:
            raise translate_redis_error(error, self.url) from error
        if isinstance(reply, str):
            raise build_problem_error(reply)
        return reply

    async def check_writable(self) -> None:
        """Raise if Redis would reject a new record, for lack of permission, memory or disk."""
        await self.run("probe_writes", " " * _MIN_FREE_BYTES)

    async def subscribe_to_ended_jobs(self) -> AsyncIterator[str]:
        """Yield the id of each job that ends, until the connection is lost."""
        try:
            async with self._redis.pubsub(ignore_subscribe_messages=True) as subscription:
                await subscription.subscribe("sidefill:ended")
                while True:
                    if message := await subscription.get_message(timeout=30):
                        yield message["data"]
        except RedisError, OSError:
            return
