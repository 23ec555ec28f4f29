"""Control Python's cyclic garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def pause_garbage_collection() -> Iterator[None]:
    """Imports make many objects but little garbage, so the collector never scans those."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
