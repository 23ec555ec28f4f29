"""A semaphore that no single owner can exhaust."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class FairSemaphore:
    """An owner gets a permit only while it holds fewer than are free, so at most half of them.

    Among the waiters, the owner with the lowest count goes first.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._permit_counts = Counter[str]()
        self._waiters: dict[asyncio.Event, str] = {}

    @asynccontextmanager
    async def acquire_permit(self, owner: str) -> AsyncIterator[None]:
        granted = asyncio.Event()
        self._waiters[granted] = owner
        self._grant_permits()
        try:
            await granted.wait()
            yield
        finally:
            if granted.is_set():
                self._permit_counts[owner] -= 1
            else:
                del self._waiters[granted]
            self._grant_permits()

    def _grant_permits(self) -> None:
        counts = self._permit_counts
        while self._waiters:
            granted, owner = min(self._waiters.items(), key=lambda waiter: counts[waiter[1]])
            if counts[owner] >= self._capacity - counts.total():
                return
            del self._waiters[granted]
            counts[owner] += 1
            granted.set()
