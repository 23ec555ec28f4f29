"""Limit BLAS to one thread, since more would change the order of sums, and so the draws."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_active_limits = ExitStack()
_reference_count = 0


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """The limit applies to the whole process, so it is lifted when the last context exits."""
    global _reference_count
    with _lock:
        controller = _create_controller(len(sys.modules))
        _active_limits.enter_context(controller.limit(limits=1, user_api="blas"))
        _reference_count += 1
    try:
        yield
    finally:
        with _lock:
            _reference_count -= 1
            if not _reference_count:
                _active_limits.close()


@lru_cache(maxsize=1)
def _create_controller(module_count: int) -> ThreadpoolController:
    """Scanning the loaded libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()
