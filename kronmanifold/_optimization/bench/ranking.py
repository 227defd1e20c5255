"""What is known of a run only beside its rivals: its excess cost, its verdict and its place."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS

from .trace import MEASURES, WORK, Trace, column, distinct_runs, outcome

# Two costs that differ by this share of their size may be equal but for rounding.
_ROUNDING = 1e3 * EPS
_ELSEWHERE = "That is at another stationary point: the cost is clearly above the least known."


def _standing(run: Trace) -> tuple[int, float]:
    """Less is better: converged runs by their evaluations, then others by cost, then failures."""
    if run.converged:
        return 0, outcome(run)["evaluations"]
    cost = outcome(run)["cost"]
    return (2, 0.0) if run.error or math.isnan(cost) else (1, cost)


def _is_same_method(run: Trace, other: Trace) -> bool:
    is_same_metric = run.metric == other.metric or not run.uses_metric
    return is_same_metric and (run.optimizer, run.scales) == (other.optimizer, other.scales)


def with_excess(rivals: Sequence[Trace], least_cost: float) -> list[Trace]:
    """The runs on one cost, with their `excess`.

    Args:
        rivals: The runs, of every repeat.
        least_cost: The cost at the optimum, or NaN. A run may have found a lower one.
    """
    costs = np.concatenate([[least_cost], *(column(run, "cost") for run in rivals)])
    finite = costs[np.isfinite(costs)]
    least = finite.min() if finite.size else math.nan
    traces = []
    for run in rivals:
        at_tolerance = run.at_tolerance
        if at_tolerance:
            at_tolerance = at_tolerance | {"excess": max(at_tolerance["cost"] - least, 0.0)}
        traces.append(replace(run, excess=column(run, "cost") - least, at_tolerance=at_tolerance))
    return traces


def confirmed(run: Trace, tol: float, leeway: float) -> Trace:
    """A run whose residual met the tolerance, which counts only at an excess within the leeway.

    One that passed another stationary point on its way is judged by when it met both conditions.
    """
    excess = column(run, "excess")
    most = leeway + _ROUNDING * abs(column(run, "cost")[-1])
    if excess[-1] > most:
        return replace(
            run,
            converged=False,
            stopped_elsewhere=True,
            at_tolerance=None,
            stopping_criterion=f"{run.stopping_criterion} {_ELSEWHERE}",
        )
    if outcome(run)["excess"] > most:
        first = np.argmax((run.residual <= tol) & (excess <= most))
        row = {name: column(run, name)[first] for name in (*WORK, *MEASURES, "excess")}
        return replace(run, at_tolerance=row)
    return run


def with_places(rivals: Sequence[Trace]) -> list[Trace]:
    """The runs on one cost, each with its `place` in its repeat. Those that tie share one."""
    standings = [(other, _standing(other)) for other in distinct_runs(rivals)]
    traces = []
    for run in rivals:
        own = _standing(run)
        ahead = sum(
            other.repeat == run.repeat and standing < own and not _is_same_method(run, other)
            for other, standing in standings
        )
        traces.append(replace(run, place=ahead + 1))
    return traces
