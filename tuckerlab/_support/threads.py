"""Run work on several threads, or BLAS on one, and leave the process as it was."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def run_on_threads(work: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    """Call `work` on every item, from up to `threads` threads.

    They end with the call, also after an error or Ctrl-C, so a fork inherits no pool.
    """
    # Once the main thread has ended, Python is exiting, and no other can start.
    if min(threads, len(items)) < 2 or not threading.main_thread().is_alive():
        return list(map(work, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (This loads SciPy's own BLAS, so that it is found.)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def on_one_blas_thread(work: Callable[[], T], when: bool = True) -> T:
    """Call `work` with BLAS on one thread, which is faster on small matrices, then restore it.

    The setting belongs to the whole process, so only the main thread changes it: two threads
    would each take the other's value for the user's. This is no context manager, because Ctrl-C
    can strike between a manager's own code and its block.
    """
    if not when or threading.current_thread() is not threading.main_thread():
        return work()
    counts = [(library, library.get_num_threads() or 1) for library in _blas_libraries()]
    threaded = [(library, count) for library, count in counts if count > 1]
    if not threaded:
        return work()
    try:
        for library, _ in threaded:
            library.set_num_threads(1)
        return work()
    finally:
        try:
            _restore_threads(threaded)
        finally:  # Do it again, in case Ctrl-C struck during the first time.
            _restore_threads(threaded)


def _restore_threads(counts: list[tuple[Any, int]]) -> None:
    for library, count in counts:
        if library.get_num_threads() == 1:  # Any other value was set by the user meanwhile.
            library.set_num_threads(count)
    for library, _ in counts:
        # Since threadpoolctl 3.8, other threads' limits are ignored until the setter lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
