"""Threads over blocks in place of threads inside BLAS.

NumPy and SciPy each bring a BLAS thread pool whose idle threads spin, so they slow each other
and any thread of ours. Factor-sized products gain little from them. While we compute, both
pools are held to one thread, and we use as many threads as BLAS was allowed.
"""

import contextvars
import itertools
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas_pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _limit(pools: Sequence[LibController], limits: Sequence[int]) -> None:
    # From 3.8, threadpoolctl's setter obeys only the first thread that called it, for as long as
    # that thread lives. Our hold is counted across threads, so it needs the setter underneath.
    for pool, limit in zip(pools, limits, strict=True):
        getattr(pool, "_real_set_num_threads", pool.set_num_threads)(limit)


@cache
def _pools(per_thread: bool) -> list[LibController]:
    """The pools whose limit belongs to each calling thread, or else to the whole process."""

    def is_per_thread(pool: LibController) -> bool:
        return pool.internal_api == "mkl" or getattr(pool, "threading_layer", "") == "openmp"

    return [pool for pool in _blas_pools() if is_per_thread(pool) == per_thread]


def _hold(pools: Sequence[LibController]) -> Callable[[], None]:
    """Limit the pools to one thread, and give the function that undoes it."""
    allowed = [pool.num_threads for pool in pools]
    _limit(pools, [1] * len(pools))
    return partial(_limit, pools, allowed)


class _Takeover:
    """BLAS's threads, held by one or more callers at once."""

    def __init__(self) -> None:
        self.holders: Counter[int] = Counter()  # How deep each thread's hold is nested.
        self.threads: int = min((pool.num_threads for pool in _blas_pools()), default=1)
        self._release = _hold(_pools(per_thread=False))

    @cached_property
    def helpers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads, initializer=lambda: _hold(_pools(per_thread=True)))

    def give_back(self) -> None:
        self._release()
        if "helpers" in vars(self):
            self.helpers.shutdown()

    def keep_own_thread(self) -> None:
        """After a fork, only the thread that forked is left: no helper, and no other holder."""
        vars(self).pop("helpers", None)
        own = threading.get_ident()
        self.holders = Counter({own: self.holders[own]})


_lock = threading.Lock()
_current: _Takeover | None = None


def _after_fork() -> None:
    """Give a forked child a free lock, and BLAS's threads unless it holds them itself."""
    global _lock, _current
    _lock = threading.Lock()
    if _current is None:
        return
    _current.keep_own_thread()
    if not _current.holders.total():
        _current.give_back()
        _current = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def serial_blas() -> Iterator[_Takeover]:
    """Hold BLAS to one thread. It nests, also across threads."""
    global _current
    thread = threading.get_ident()
    with _lock:
        if _current is None:
            _current = _Takeover()
        takeover = _current
        takeover.holders[thread] += 1
    release = _hold(_pools(per_thread=True))
    try:
        yield takeover
    finally:
        release()
        with _lock:
            takeover.holders[thread] -= 1
            if not takeover.holders.total():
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
