"""Observations in a Dask array, read where they lie by the user's scheduler."""

import operator
import weakref
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from kronmanifold._checks import numeric_array
from kronmanifold._types import Array

from .blocks import Blocks, Combine, OnBlock, Stored, serial_total

# Each task of the tree combines this many results.
_FAN_IN = 8


def _on_chunk(function: OnBlock, combine: Combine, step: int, chunk: Array, offset: int) -> Any:
    """The total over one chunk, whose first observation has the position `offset`."""
    chunk = numeric_array(chunk, "data")
    return serial_total(chunk, function, combine, step, offset, range(0, len(chunk), step))


def _combine_all(combine: Combine, *results: Any) -> Any:
    return reduce(combine, results)


class _Processes:
    """One pool for all the passes. Dask's `processes` scheduler would start one for each."""

    @cached_property
    def _pool(self) -> ProcessPoolExecutor:
        import dask.multiprocessing

        workers = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        initializer = partial(
            dask.multiprocessing.initialize_worker_process,
            dask.config.get("multiprocessing.initializer", None),
        )
        pool = ProcessPoolExecutor(workers, dask.multiprocessing.get_context(), initializer)
        weakref.finalize(self, pool.shutdown)
        return pool

    def options(self) -> dict[str, ProcessPoolExecutor]:
        """The arguments of `compute`: this pool, if the user chose processes and gave no pool."""
        import dask.multiprocessing

        uses_processes = dask.base.get_scheduler() is dask.multiprocessing.get
        if uses_processes and not dask.config.get("pool", None):
            return {"pool": self._pool}
        return {}

    def __reduce__(self) -> tuple[type["_Processes"], tuple[()]]:
        """A pool cannot be pickled, so a copy starts without one."""
        return type(self), ()


class DaskBlocks(Blocks):
    """Each pass is one graph: a task for each chunk, and a tree that sums their results.

    Nothing is kept on the workers between passes, so the loss of one costs only a recomputation.
    """

    is_local = False

    def __init__(self, array: Stored, processes: _Processes | None = None) -> None:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if array.size and max(array.numblocks[1:]) > 1:
            # A block holds whole observations, so no mode may be split among chunks.
            unsplit_modes = dict.fromkeys(range(1, array.ndim), -1)
            array = array.rechunk({0: "auto", **unsplit_modes})
        super().__init__(array)
        self._processes = processes or _Processes()

    def _total(self, function: OnBlock, combine: Combine, step: int) -> Any:
        from dask.delayed import delayed

        # One node holds the task's arguments, so that the graph carries them once.
        task = delayed(partial(_on_chunk, function, combine, step), traverse=False, pure=False)
        chunks = self.array.to_delayed().ravel()
        chunk_counts = self.array.chunks[0]
        results = []
        offset = 0
        for chunk, count in zip(chunks, chunk_counts, strict=True):
            if count:
                results.append(delayed(operator.call)(task, chunk, offset))
            offset += count

        merge = delayed(partial(_combine_all, combine))
        while len(results) > 1:
            starts = range(0, len(results), _FAN_IN)
            results = [merge(*results[start : start + _FAN_IN]) for start in starts]
        return results[0].compute(**self._processes.options())

    def subset(self, rows: Array) -> Blocks:
        return DaskBlocks(self.array[rows], self._processes)
