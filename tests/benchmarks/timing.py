"""Timing and printing for the benchmarks."""

import time
import tracemalloc

import numpy as np

# BLAS threads spin for a while after a call, and would slow whatever is timed next.
SETTLE_SECONDS = 0.15


def medians(*functions, rounds=5):
    """The median seconds of each function, with their runs interleaved."""
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, record in zip(functions, times, strict=True):
            time.sleep(SETTLE_SECONDS)
            deadline = time.perf_counter() + 0.2
            while (start := time.perf_counter()) < deadline:
                function()
                record.append(time.perf_counter() - start)
    return [float(np.median(record)) for record in times]


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def heading(title, *columns):
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
