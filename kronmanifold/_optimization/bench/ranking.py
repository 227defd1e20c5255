"""What is known of a run only beside its rivals: its excess cost and its place."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .trace import Trace, column, distinct_runs, outcome


def _standing(run: Trace) -> tuple[int, float]:
    """Less is better: converged runs by their evaluations, then others by cost, then failures."""
    if run.converged:
        return 0, outcome(run)["evaluations"]
    cost = outcome(run)["cost"]
    return (2, 0.0) if run.error or math.isnan(cost) else (1, cost)


def _is_same_method(run: Trace, other: Trace) -> bool:
    is_same_metric = run.metric == other.metric or not run.uses_metric
    return is_same_metric and (run.optimizer, run.scales) == (other.optimizer, other.scales)


def ranked(rivals: Sequence[Trace], least_cost: float) -> list[Trace]:
    """The runs on one cost, with their `excess` and `place`.

    Args:
        rivals: The runs, of every repeat. Those that tie share a place.
        least_cost: The cost at the optimum, or NaN. A run may have found a lower one.
    """
    costs = np.concatenate([[least_cost], *(column(run, "cost") for run in rivals)])
    finite = costs[np.isfinite(costs)]
    least = finite.min() if finite.size else math.nan
    standings = [(other, _standing(other)) for other in distinct_runs(rivals)]
    traces = []
    for run in rivals:
        own = _standing(run)
        ahead = sum(
            other.repeat == run.repeat and standing < own and not _is_same_method(run, other)
            for other, standing in standings
        )
        at_tolerance = run.at_tolerance
        if at_tolerance:
            at_tolerance = at_tolerance | {"excess": max(at_tolerance["cost"] - least, 0.0)}
        excess = column(run, "cost") - least
        traces.append(replace(run, excess=excess, place=ahead + 1, at_tolerance=at_tolerance))
    return traces
