"""`python -m tests.benchmarks [NAME ...]` prints the tables that the manual quotes."""

import sys

from . import (
    beside,
    correlations,
    diagnoses,
    effects,
    exact_gaps,
    fitting,
    noise,
    optima,
    parameters,
    prediction,
    refits,
    resources,
    solvers,
    statistics,
    stochastic,
    sweep,
)

BENCHMARKS = {
    "beside": beside.beside_a_commit,
    "textbook": fitting.against_textbook,
    "autograd": fitting.against_autograd,
    "gibbs": fitting.against_gibbs,
    "draws": fitting.against_scipy,
    "million": resources.million_cells,
    "memmap": resources.memmap,
    "dask": resources.dask_passes,
    "reading": resources.reading,
    "options": refits.against_plain_fits,
    "many-gaps": refits.very_many_gaps,
    "long": refits.long_modes,
    "threads": refits.in_threads,
    "pitfalls": refits.pitfall_checks,
    "solvers": solvers.race,
    "scales": solvers.scales,
    "splits": solvers.splits,
    "stochastic": stochastic.three_passes,
    "parameters": parameters.parameters,
    "effects": effects.effects,
    "jackknife": correlations.jackknife,
    "diagnose": diagnoses.diagnoses,
    "diagnose-noise": diagnoses.with_and_without_noise,
    "select": diagnoses.selections,
    "select-cells": diagnoses.by_hidden_cells,
    "structures": statistics.structures,
    "overfitting": statistics.many_gaps,
    "contamination": statistics.contamination,
    "held-out": statistics.held_out,
    "intervals": statistics.intervals,
    "missing": statistics.missing_cells,
    "exact-gaps": exact_gaps.exact_gaps,
    "few": statistics.few_observations,
    "seldom": statistics.seldom_observed,
    "noise-intervals": noise.intervals,
    "noise-detection": noise.detection,
    "noise-gains": noise.gains,
    "noise-cost": noise.cost,
    "noise-solvers": noise.solvers,
    "optima": optima.optima,
    "prediction": prediction.stations,
    "prediction-intervals": prediction.intervals,
    "sweep": sweep.sweep,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"No benchmark is named {min(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
