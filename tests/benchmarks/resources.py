"""The kernel's rate, memory, scaling, passes over the data, and reading a large table."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from dask.callbacks import Callback

import kronmanifold as km
from tests.support import simulate, with_gaps

from .timing import heading, medians, peak_bytes, row
from .workloads import WORKLOADS


def million_cells():
    heading("A million cells", "measure", "value")
    Y, square = WORKLOADS["a million cells"](), np.random.default_rng(0).normal(size=(2000, 2000))
    bound = km.VariationalProblem(Y).objective.bound
    product, kernel = medians(
        lambda: square @ square, partial(bound.scatter.statistics, bound.start)
    )
    # Per cell and level: 1 flop in a triangular product, and 1 in a Gram matrix.
    rates = 2 * 2000**3 / product / 1e9, 2 * Y.size * sum(Y.shape[1:]) / kernel / 1e9
    row(
        "float64 kernel over matrix multiply",
        f"{rates[1]:.0f} / {rates[0]:.0f} Gflop/s = {rates[1] / rates[0]:.2f}",
    )
    row(
        "peak memory beyond the input, over the input",
        f"{peak_bytes(partial(km.fit, Y)) / Y.nbytes:.2f}",
    )
    few, many = medians(partial(km.fit, Y), partial(km.fit, simulate(Y.shape[1:], 100)), rounds=3)
    row("time for 100 observations over that for 10", f"{many / few:.1f}")


def memmap():
    heading("A memory-mapped file", "shape", "file GB", "peak MB allocated")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.npy"
        Y = np.lib.format.open_memmap(path, "w+", float, (31_000, 64, 128))
        block = simulate((64, 128), 1000)
        for start in range(0, len(Y), len(block)):
            Y[start : start + len(block)] = block * (1 + start / len(Y))
        peak = peak_bytes(partial(km.fit, np.load(path, mmap_mode="r")))
        row(Y.shape, f"{Y.nbytes / 1e9:.2f}", f"{peak / 1e6:.0f}")


def dask_passes():
    heading("Passes over a Dask array", "data", "passes")
    cases = {
        "(300; 64, 128)": simulate((64, 128), 300),
        "(5,000; 64, 128)": simulate((64, 128), 5000),
        "(60; 8, 6, 5), 20% missing": with_gaps(simulate((8, 6, 5), 60), 0.2),
    }
    for name, Y in cases.items():
        passes = []
        with Callback(start=passes.append):
            km.fit(da.from_array(Y, {0: len(Y) // 4}))
        row(name, len(passes))


def reading():
    heading("Reading 5 million rows", "table", "`pandas.read_csv` s", "`read` s", "ratio")
    rng, places = np.random.default_rng(0), [f"place {index}" for index in range(100)]
    keys = pd.MultiIndex.from_product([range(500), places, places], names=["day", "from", "to"])
    table = pd.DataFrame({"flow": rng.normal(size=len(keys)).round(6)}, keys).sample(
        frac=1, random_state=0
    )
    gappy = table.mask(rng.random(table.shape) < 0.1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, frame, style in [
            ("plain", table, {}),
            ("semicolons, decimal commas, missing values", gappy, {"sep": ";", "decimal": ","}),
        ]:
            frame.to_csv(path, **style)
            read = partial(km.read, path, sample="day", modes=["from", "to"], value="flow")
            theirs, ours = medians(partial(pd.read_csv, path, **style), read, rounds=3)
            row(name, f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.1f}")


def importing():
    compileall.compile_dir(Path(km.__file__).parent, quiet=1)  # As pip does when it installs.
    statements = "import pymanopt, scipy.linalg", "import kronmanifold"
    runs = [partial(subprocess.run, [sys.executable, "-c", one], check=True) for one in statements]
    theirs, ours = medians(*runs, rounds=9)
    heading("Starting Python and importing", "pymanopt and SciPy ms", "kronmanifold ms", "ratio")
    row(f"{1e3 * theirs:.0f}", f"{1e3 * ours:.0f}", f"{ours / theirs:.2f}")
