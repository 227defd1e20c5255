"""`python -m tests.benchmarks [NAME ...]` prints the tables that the manual quotes."""

import sys

from . import fitting, resources, statistics

BENCHMARKS = {
    "textbook": fitting.against_textbook,
    "autograd": fitting.against_autograd,
    "gibbs": fitting.against_gibbs,
    "draws": fitting.against_scipy,
    "million": resources.million_cells,
    "memmap": resources.memmap,
    "dask": resources.dask_passes,
    "reading": resources.reading,
    "held-out": statistics.held_out,
    "intervals": statistics.intervals,
    "missing": statistics.missing_cells,
    "few": statistics.few_observations,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"No benchmark is named {min(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
