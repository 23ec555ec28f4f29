"""Run independent numpy tasks on the usable cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

from sidefill.system.blas import limit_blas_threads
from sidefill.system.machine import count_usable_cores

_MAX_THREADS = 4  # More would mostly wait for the GIL, and each needs its own temporaries.


def map_in_threads[T, U](function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """The first error, or an interrupt, cancels the items that have not started."""
    if len(items) <= 1 or (thread_count := min(count_usable_cores(), _MAX_THREADS)) == 1:
        return [function(item) for item in items]
    context = copy_context()  # It holds numpy's error state.
    with limit_blas_threads(), ThreadPoolExecutor(thread_count) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
