"""Threads over blocks in place of threads inside BLAS.

NumPy and SciPy each bring a BLAS thread pool whose idle threads spin, so they slow each other
and any thread of ours. Factor-sized products gain little from them. While we compute, both
pools are held to one thread, and we use as many threads as BLAS was allowed.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_allowed: list[int] = []


@cache
def _blas_pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many it had. Nests, also across threads."""
    global _holders, _allowed
    with _lock:
        if not _holders:
            _allowed = [pool.num_threads for pool in _blas_pools()]
            for pool in _blas_pools():
                pool.set_num_threads(1)
        _holders += 1
    try:
        yield min(_allowed, default=1)
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                for pool, threads in zip(_blas_pools(), _allowed, strict=True):
                    pool.set_num_threads(threads)


def map_stripes(
    function: Callable[[Sequence[Item]], Result], items: Sequence[Item]
) -> list[Result]:
    """Deal the items out to the threads, and call `function` on each thread's share."""
    if len(items) == 1:
        return [function(items)]
    with serial_blas() as allowed:
        threads = min(allowed, len(items))
        with ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(function, items[i::threads]) for i in range(1, threads)]
            return [function(items[::threads]), *(future.result() for future in others)]
