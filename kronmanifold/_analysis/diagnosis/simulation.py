"""The p-values of a fit's statistics, from data that are simulated under it."""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._inference.solving.solution import Solution
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, withheld

from .by_rotation import ByRotation
from .refits import ByRounds
from .statistics import TINY, Gauge, Measured, Statistics

# Once each statistic has been exceeded in this share of the draws, none can end up significant.
_ENOUGH = 0.075


class ByTest(NamedTuple):
    """A number for each test."""

    covariance: float
    tails: float
    independence: float
    volatility: float
    correlation: float


class Simulated(NamedTuple):
    """What the data show, and how that compares with the simulations."""

    observed: Measured
    p_values: ByTest
    mean_alignment: float
    draws: int


def _exceedances(table: Array) -> ByTest:
    """How many draws are at least as extreme as the data, whose statistics are the first row.

    The covariance's two statistics make one test: each is standardised over the data and the draws
    alike, and the larger counts.
    """
    columns = dict(zip(Statistics._fields, table.T, strict=True))
    both = np.array([columns["alignment"], columns["variances"]])
    spreads = np.maximum(both.std(axis=1, keepdims=True), TINY)
    columns["covariance"] = ((both - both.mean(axis=1, keepdims=True)) / spreads).max(axis=0)
    counts = {test: int((columns[test][1:] >= columns[test][0]).sum()) for test in ByTest._fields}
    return ByTest(**counts)


def simulate(
    solution: Solution, draws: int, rng: np.random.Generator, progress: bool | None
) -> Simulated:
    """Measure the data, and normal data that are drawn under their fit and refitted alike."""
    refits = ByRotation.of(solution) or ByRounds(solution)
    gauge = Gauge(solution.data)
    observed = gauge.measure(refits.observed)
    enough = math.ceil(_ENOUGH * (draws + 1))
    table = np.array([observed.statistics])
    with progress_bar(progress, "diagnose", draws) as tick, withheld(RankWarning):
        while len(table) <= draws and min(_exceedances(table)) < enough:
            table = np.vstack([table, gauge.measure(refits.drawn(rng)).statistics])
            tick("")
    p_values = ByTest(*((1 + count) / len(table) for count in _exceedances(table)))
    # Only a wrong covariance can part the two correlations, so that test must reject as well.
    p_values = p_values._replace(correlation=max(p_values.correlation, p_values.covariance))
    typical = Statistics._make(table[1:].mean(axis=0))
    return Simulated(observed, p_values, float(typical.alignment), len(table) - 1)
