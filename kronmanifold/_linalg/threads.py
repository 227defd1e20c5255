"""Threads over blocks in place of threads inside BLAS.

NumPy and SciPy each bring a BLAS thread pool whose idle threads spin, so they slow each other
and any thread of ours. Factor-sized products gain little from them. While we compute, both
pools are held to one thread, and we use as many threads as BLAS was allowed.
"""

import contextvars
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, cached_property
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _pools(per_thread: bool) -> list[LibController]:
    """The BLAS pools whose limit belongs to each calling thread, or else to the whole process."""

    def is_per_thread(pool: LibController) -> bool:
        return pool.internal_api == "mkl" or getattr(pool, "threading_layer", "") == "openmp"

    return [pool for pool in _blas_pools() if is_per_thread(pool) == per_thread]


@cache
def _blas_pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Hold:
    """Pools that are limited to one thread, with the number that each was `allowed`."""

    def __init__(self, pools: Sequence[LibController]) -> None:
        self._pools = pools
        self.allowed: list[int] = [pool.num_threads for pool in pools]
        self._limit([1] * len(pools))

    def _limit(self, limits: Sequence[int]) -> None:
        # From 3.8, threadpoolctl's setter obeys only the first thread that called it, for as long
        # as that thread lives. Our hold is shared by threads, so it needs the setter underneath.
        for pool, limit in zip(self._pools, limits, strict=True):
            getattr(pool, "_real_set_num_threads", pool.set_num_threads)(limit)

    def release(self) -> None:
        self._limit(self.allowed)


class _Takeover:
    """The process's BLAS threads, while one or more threads of ours hold them."""

    def __init__(self, own: _Hold) -> None:
        self.holders: set[int] = set()
        self._hold = _Hold(_pools(per_thread=False))
        self.threads = min(own.allowed + self._hold.allowed, default=1)

    @cached_property
    def helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads, initializer=lambda: _Hold(_pools(per_thread=True)))

    def give_back(self) -> None:
        self._hold.release()
        if "helpers" in vars(self):
            self.helpers.shutdown()


_lock = threading.Lock()
_current: _Takeover | None = None


def _after_fork() -> None:
    """Only the thread that forked is left, so the child has no helper and no other holder."""
    global _lock, _current
    _lock = threading.Lock()
    if _current is None:
        return
    vars(_current).pop("helpers", None)
    _current.holders &= {threading.get_ident()}
    if not _current.holders:
        _current.give_back()
        _current = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def serial_blas() -> Iterator[_Takeover]:
    """Hold BLAS to one thread. It nests at no cost, and several threads may hold it at once."""
    global _current
    thread = threading.get_ident()
    takeover = _current
    if takeover is not None and thread in takeover.holders:
        yield takeover
        return
    own = _Hold(_pools(per_thread=True))
    with _lock:
        takeover = _current = _current or _Takeover(own)
        takeover.holders.add(thread)
    try:
        yield takeover
    finally:
        own.release()
        with _lock:
            takeover.holders.remove(thread)
            if not takeover.holders:
                _current = None
                takeover.give_back()


def map_stripes(
    function: Callable[[Sequence[Item]], Result], items: Sequence[Item]
) -> list[Result]:
    """Split the items into a run for each thread, and give `function` of each run, in order."""
    if len(items) == 1:
        return [function(items)]
    with serial_blas() as takeover:
        threads = min(takeover.threads, len(items))
        ends = [len(items) * thread // threads for thread in range(threads + 1)]
        own_share, *other_shares = (items[start:stop] for start, stop in itertools.pairwise(ends))
        # The context carries the caller's withheld warnings and NumPy's error state.
        others = [
            takeover.helpers.submit(contextvars.copy_context().run, function, share)
            for share in other_shares
        ]
        try:
            return [function(own_share), *(future.result() for future in others)]
        finally:
            wait(others)  # After an error too, no helper may go on writing.
