"""Return freed memory to the operating system, which allocators otherwise keep for reuse."""

import ctypes
import sys


def trim_heap() -> None:
    """glibc keeps the freed blocks below any live one: gigabytes, after a large task."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
