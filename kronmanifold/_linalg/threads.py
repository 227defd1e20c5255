"""Threads over blocks in place of threads inside BLAS.

NumPy and SciPy each bring a BLAS thread pool whose idle threads spin, so they slow each other
and any thread of ours. Factor-sized products gain little from them. While we compute, both
pools are held to one thread, and we use as many threads as BLAS was allowed.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas_pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Takeover:
    """BLAS's threads, held by one or more callers at once."""

    def __init__(self) -> None:
        self.holders = 0
        self._allowed = [pool.num_threads for pool in _blas_pools()]
        self.threads: int = min(self._allowed, default=1)
        for pool in _blas_pools():
            pool.set_num_threads(1)

    @cached_property
    def helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads)

    def give_back(self) -> None:
        for pool, threads in zip(_blas_pools(), self._allowed, strict=True):
            pool.set_num_threads(threads)
        if "helpers" in vars(self):
            self.helpers.shutdown()


_lock = threading.Lock()
_current: _Takeover | None = None


@contextmanager
def serial_blas() -> Iterator[_Takeover]:
    """Hold BLAS to one thread. It nests, also across threads."""
    global _current
    with _lock:
        takeover = _current = _current or _Takeover()
        takeover.holders += 1
    try:
        yield takeover
    finally:
        with _lock:
            takeover.holders -= 1
            if not takeover.holders:
                _current = None
                takeover.give_back()


def map_stripes(
    function: Callable[[Sequence[Item]], Result], items: Sequence[Item]
) -> list[Result]:
    """Deal the items out to the threads, and call `function` on each thread's share."""
    if len(items) == 1:
        return [function(items)]
    with serial_blas() as takeover:
        threads = min(takeover.threads, len(items))
        others = [takeover.helpers.submit(function, items[i::threads]) for i in range(1, threads)]
        try:
            return [function(items[::threads]), *(future.result() for future in others)]
        finally:
            wait(others)  # After an error too, no helper may go on writing.
